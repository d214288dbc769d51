"""The commands' flags. Nothing heavy is imported here, so that --help is instant."""

import argparse
from collections.abc import Iterable

from jaxcr import __version__
from jaxcr.families import FAMILIES
from jaxcr.flags import Flag

_METHODS = (
    "auto, exact, marginal, hmc, nuts, gibbs, mcwm, mcmh, gimh, augmentation, rjmcmc, markov-basis"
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
    _add(fit, (flag for own in FAMILIES.values() for flag in (*own.model_flags, *own.tables)))
    _run_flags(fit)
    _study_flags(command("study", "Run a simulation study, or resume one."))
    return parser


def _file_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", help="a text table, an .xlsx workbook, or a file of MARK or secr, or a Camtrap DP"
    )
    names = [name.lower() for name in FAMILIES]
    default = f"default: {names[0]}" + "".join(
        f", or {name} with {family.reader.implied_by[-1].names[0]}"
        for name, family in zip(names, FAMILIES.values(), strict=True)
        if family.reader.implied_by
    )
    parser.add_argument("--model", type=_family, choices=names, help=default)
    _add(parser, (flag for family in FAMILIES.values() for flag in family.reader.flags))


def _add(parser: argparse.ArgumentParser, flags: Iterable[Flag]) -> None:
    """Each once, under its heading."""
    sections = {}
    for flag in dict.fromkeys(flags):
        if flag.section not in sections:
            sections[flag.section] = parser.add_argument_group(flag.section)
        sections[flag.section].add_argument(*flag.names, **flag.options)


def _run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add("--method", default="auto", help=_METHODS)
    add("--target-acceptance", type=float, metavar="SHARE", help="for hmc and nuts, such as 0.95")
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


def _family(text: str) -> str:
    return text.lower().replace("-", "").replace("_", "")
