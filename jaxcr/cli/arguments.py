"""The commands' flags. Nothing heavy is imported here, so that --help is instant."""

import argparse
from collections.abc import Callable

from jaxcr import __version__

_METHODS = "auto, exact, marginal, nuts, gibbs, mcwm, mcmh, gimh, augmentation or rjmcmc"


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
    _file_flags(command("describe", "Show how a file is understood."))
    fit = command("fit", "Fit a model to a file of capture histories.")
    _file_flags(fit)
    _model_flags(fit)
    _run_flags(fit)
    _study_flags(command("study", "Run a simulation study, or resume one."))
    return parser


def _file_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a text table, an .xlsx workbook or a MARK .inp file")
    add = parser.add_argument_group("reading (only where the file does not say)").add_argument
    add("--occasions", type=_names, metavar="N|A,B", help="how many occasions, or their columns")
    add("--groups", type=_names, metavar="N|A,B", help="the column of groups; .inp: their names")
    add("--covariates", type=_names, metavar="A,B", help="the covariates to keep, or their names")
    add("--sheet", help="the sheet of a workbook")
    _pairs(add, "--occasion-covariate", "NAME=V1,V2", "a value for each occasion")


def _model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--model", type=str.lower, choices=["closed", "hypergeometric"], default="closed")
    add("--p", metavar="FORMULA", help='for capture probability, such as "~ mass"')
    add("--heterogeneity", action="store_true", help="give each animal a random effect")
    _pairs(add, "--distribution", "NAME=KIND", "of a covariate, such as mass=lognormal")
    _pairs(add, "--prior", "NAME=PRIOR", 'such as "p_mass=Normal(0, 1)" or N=flat')
    _pairs(add, "--fixed", "NAME=VALUE", "a known value, such as p_Intercept=0")


def _run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add("--method", default="auto", help=_METHODS)
    add("--seed", type=int, help="the same seed gives the same result")
    add("--chains", type=int, default=4)
    add("--draws", type=int, help="kept in each chain")
    add("--warmup", type=int, help="discarded in each chain")
    add("--dtype", choices=["float64", "float32"], default="float64", help="float32 is for GPUs")
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="FIT.nc", help="save the fit")
    add("--plot", metavar="FILE.png", help="save a picture of the posterior")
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


def _pairs(add: Callable[..., object], flag: str, form: str, text: str) -> None:
    add(flag, type=_pair, action="append", default=[], metavar=form, help=f"{text} (repeatable)")


def _names(text: str) -> int | list[str]:
    return int(text) if text.isdecimal() else [name.strip() for name in text.split(",")]


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip()
