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
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="FIT.nc", help="save the fit")
    add("--plot", metavar="FILE.png", help="save a picture of the posterior")
    add("--json", action="store_true", help="print JSON instead of a report")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on long runs")


def _pairs(add: Callable[..., object], flag: str, form: str, text: str) -> None:
    add(flag, type=_pair, action="append", default=[], metavar=form, help=f"{text} (repeatable)")


def _names(text: str) -> int | list[str]:
    return int(text) if text.isdecimal() else [name.strip() for name in text.split(",")]


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip()
