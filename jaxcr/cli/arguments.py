"""The commands' flags. Nothing heavy is imported here, so that --help is instant."""

import argparse
from collections.abc import Callable

from jaxcr import __version__
from jaxcr.cli.families import FAMILIES

_METHODS = (
    "auto, exact, marginal, nuts, gibbs, mcwm, mcmh, gimh, augmentation, rjmcmc, markov-basis"
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxcr", description="Bayesian capture-recapture in seconds.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxcr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        # With abbreviations, a flag added later could break a script that worked.
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    _run_flags(command("demo", "Simulate a trapping study, and estimate its population."))
    describe = command("describe", "Show how a file is understood.")
    _file_flags(describe)
    describe.add_argument("--m-array", action="store_true", help="show the histories' m-array too")
    fit = command("fit", "Fit a model to capture histories, spatial captures or distances.")
    _file_flags(fit)
    _model_flags(fit)
    _run_flags(fit)
    _study_flags(command("study", "Run a simulation study, or resume one."))
    return parser


def _file_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", help="a text table, an .xlsx workbook, or a file of MARK or secr, or a Camtrap DP"
    )
    parser.add_argument(
        "--model", type=_family, choices=FAMILIES, help="default: closed, or scr with --detector"
    )
    add = parser.add_argument_group("reading (only where the file does not say)").add_argument
    add("--occasions", type=_names, metavar="N|A,B", help="how many occasions, or their columns")
    add("--groups", type=_names, metavar="N|A,B", help="the column of groups; .inp: their names")
    add("--covariates", type=_names, metavar="A,B", help="the covariates to keep, or their names")
    add("--sheet", help="the sheet of a workbook")
    _pairs(add, "--column", "ROLE=HEADER", 'such as "animal=Tag No."; with no header, none does')
    add(
        "--missing",
        action="append",
        metavar="[HEADER=]A,B",
        help="further codes for an unknown value, in one column or all (repeatable)",
    )
    add("--period", help="groups dates: day, night, week, month, year, burst or a number of days")
    add("--date-order", choices=["dmy", "mdy", "ymd"])
    add("--species", help="the one to keep")
    add("--tags", choices=["exact", "loose"], help="whether 007 and 7 are two animals, or one")
    add("--layout", help="live, if the histories only look like another type of data")
    add(
        "--occasion-covariate",
        type=_series,
        action="append",
        metavar="NAME=V1,V2",
        help="a value for each occasion (repeatable)",
    )
    add = parser.add_argument_group("reading spatial captures and distances").add_argument
    add(
        "--detectors",
        action="append",
        metavar="[SURVEY=]FILE",
        help="where the detectors stood (repeatable, for a file to each survey)",
    )
    add("--crs", metavar="EPSG:N", help="the coordinate reference system of x and y")
    add("--detector", metavar="KIND", help="proximity, count, multi or single")
    add("--detector-covariates", type=_names, metavar="A,B", help="their names, in secr's file")
    add("--form", choices=["detector", "xy"], help="of secr's captures, if it could be either")
    add("--unit", choices=["m", "km"], help="of coordinates or distances (default: m)")
    add("--effort", type=float, help="the lines' total length, or the visits to points")
    add("--effort-unit", choices=["m", "km"], help="of that length (default: --unit)")
    add("--area-unit", choices=["km2", "ha", "m2"], help="of the strata's areas (default: km2)")
    add(
        "--bands",
        type=_lengths,
        metavar="0,10,25",
        help="put distances into bands with these edges",
    )


def _model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--p", metavar="FORMULA", help='for capture probability, such as "~ mass"')
    add(
        "--heterogeneity",
        nargs="?",
        const=True,
        choices=["p", "phi", "both"],
        help="give each animal a random effect; in open models, say on what",
    )
    _pairs(add, "--distribution", "NAME=KIND", "of a covariate, such as mass=lognormal")
    _pairs(add, "--prior", "NAME=PRIOR", 'such as "p_mass=Normal(0, 1)" or N=flat')
    _pairs(add, "--fixed", "NAME=VALUE", "a known value, such as p_Intercept=0")
    add = parser.add_argument_group("open populations").add_argument
    add("--phi", metavar="FORMULA", help='for survival, such as "~ time"')
    add("--psi", metavar="FORMULA", help="for the moves between states")
    add("--entry", metavar="FORMULA", help="for recruitment, or none")
    add("--intervals", type=_lengths, metavar="T1,T2", help="the time between occasions")
    add("--typical-interval", type=float, metavar="T", help="that phi's formula and priors are for")
    add("--age-classes", type=int, metavar="N", help="how many levels age has")
    add("--forbidden", type=_moves, metavar="A:C,C:A", help="moves that no animal makes")
    add = parser.add_argument_group("misidentification").add_argument
    add("--validation", type=_sample, metavar="8/9", help="known animals read correctly, of all")
    add = parser.add_argument_group("spatial and distance models").add_argument
    add("--detection", type=str.upper, metavar="CURVE", help="HN, HR; scr: EX, HHN, HEX, HHR too")
    add("--baseline", metavar="FORMULA", help='for the curve\'s height, such as "~ b"')
    add("--sigma", metavar="FORMULA", help='for its scale, such as "~ sex"')
    add("--density", metavar="FORMULA", help="over survey and the habitat's covariates")
    add("--habitat", type=_place, metavar="FILE|X0,Y0,X1,Y1", help="polygons, cells or a rectangle")
    add("--habitat-crs", metavar="EPSG:N", help="if it differs, and its file does not say")
    _pairs(add, "--habitat-column", "ROLE=HEADER", "x, y or habitat, in its table")
    add("--buffer", type=float, help="keep the habitat within this distance of a detector")
    add("--spacing", type=float, help="the side of the habitat's cells")
    add("--truncation", type=_lengths, metavar="[LEFT,]RIGHT", help="the distances that are used")
    add("--transect", choices=["line", "point"])
    add("--surface", metavar="FILE.csv", help="save the density in each cell of the habitat")
    add("--centres", metavar="FILE.csv", help="save each animal's activity centre")


def _run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add("--method", default="auto", help=_METHODS)
    add("--seed", type=int, help="the same seed gives the same result")
    add("--chains", type=int, help="by default, 4 on a CPU and 32 on a GPU")
    add("--draws", type=int, help="kept in each chain")
    add("--warmup", type=int, help="discarded in each chain")
    add("--dtype", choices=["float64", "float32"], default="float64", help="float32 is for GPUs")
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="FIT.nc", help="save the fit")
    add("--plot", metavar="FILE.png", help="save a picture of the posterior")
    add("--report", metavar="FILE.html", help="save a web page with the estimates and their checks")
    add("--json", action="store_true", help="print JSON instead of a report")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on long runs")


def _study_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("spec", metavar="SPEC.toml", help="the truths, designs, models and methods")
    add("--out", metavar="DIR", required=True, help="for checkpoints, tables and figures")
    add("--batch", type=int, help="the most data sets in one call to a device")
    add("--processes", type=int, help="how many share the work on a CPU")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on long runs")
    add = parser.add_argument_group("a job array").add_argument
    add("--shard", type=_share, metavar="I/N", help="do only the I-th of N shares, from 1/N to N/N")
    add("--merge", nargs="*", metavar="DIR", help="finish from the shards in --out and in these")
    add = parser.add_argument_group("one job on several hosts").add_argument
    add("--distributed", action="store_true", help="join the processes of a Slurm or Open MPI job")
    add("--coordinator", metavar="HOST:PORT", help="otherwise: where the first process listens")
    add("--process", type=_share, metavar="I/N", help="and which process this is, from 1/N to N/N")


def _share(text: str) -> tuple[int, int]:
    place, _, count = text.partition("/")
    if not (place.isdecimal() and count.isdecimal() and 1 <= int(place) <= int(count)):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form I/N, with I from 1 to N")
    return int(place), int(count)


def _sample(text: str) -> tuple[int, int]:
    right, _, read = text.partition("/")
    if not (right.isdecimal() and read.isdecimal()):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form 8/9")
    return int(right), int(read)


def _pairs(add: Callable[..., object], flag: str, form: str, text: str) -> None:
    flags = [flag, f"{flag}s"] if flag.endswith("column") else [flag]  # As the argument is spelt.
    add(*flags, type=_pair, action="append", default=[], metavar=form, help=f"{text} (repeatable)")


def _names(text: str) -> int | list[str]:
    return int(text) if text.isdecimal() else [name.strip() for name in text.split(",")]


def _family(text: str) -> str:
    return text.lower().replace("-", "").replace("_", "")


def _lengths(text: str) -> float | list[float]:
    try:
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers") from None


def _moves(text: str) -> list[list[str]]:
    return [[state.strip() for state in move.split(":")] for move in text.split(",")]


def _place(text: str) -> str | list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return text


def _series(text: str) -> tuple[str, list[str]]:
    name, values = _pair(text)
    return name, values.split(",")


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip()
