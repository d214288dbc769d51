"""The commands' flags. Nothing heavy is imported here, so that --help is instant."""

import argparse
import difflib
import re
import sys
from collections.abc import Callable, Iterable
from itertools import takewhile
from typing import Any

from jaxcr import __version__
from jaxcr.cli.outputs import STANDARD_OUTPUT
from jaxcr.errors import suggest
from jaxcr.families import FAMILIES
from jaxcr.flags import Flag

_METHODS = (
    "auto, exact, marginal, hmc, nuts, gibbs, mcwm, mcmh, gimh, augmentation, rjmcmc, markov-basis"
)


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A command's own parser refuses a flag that it lacks, and suggests the nearest."""
        words = sys.argv[1:] if args is None else list(args)
        known = self._option_string_actions
        for word in takewhile("--".__ne__, words) if self._subparsers is None else ():
            flag = word.partition("=")[0]
            if re.fullmatch(r"--?[^\W\d][\w-]*", flag) and flag not in known:
                self.exit(
                    2, f"{self.prog}: error: there is no flag {flag}. {self._nearest(flag)}\n"
                )
        return super().parse_known_args(words, namespace)

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            raise argparse.ArgumentError(
                action, f"there is no {value!r}. {suggest(value, action.choices)}"
            )

    def _nearest(self, flag: str) -> str:
        by_word = {name.lstrip("-").lower(): name for name in reversed(self._option_string_actions)}
        word = flag.lstrip("-").lower().replace("_", "-")
        longer = [option for option in by_word if len(word) > 2 and option.startswith(word)]
        near = [
            *difflib.get_close_matches(word, by_word, n=1, cutoff=0.8),
            *longer,
            *difflib.get_close_matches(word, by_word, n=1),
        ]
        return f"Did you mean {by_word[near[0]]}?" if near else f"{self.prog} --help lists them."


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxcr", description="Bayesian capture-recapture in seconds.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxcr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        # With abbreviations, a flag added later could break a script that worked.
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    _run_flags(command("demo", "Simulate a trapping study, and estimate its population."))
    examples = command("examples", "Write the simulated files that the manual uses.")
    examples.add_argument("folder", nargs="?", default=".", help="by default, this one")
    describe = command("describe", "Show how a file is understood.")
    _file_flags(describe)
    describe.add_argument("--m-array", action="store_true", help="show the histories' m-array too")
    fit = command("fit", "Fit a model to capture histories, spatial captures or distances.")
    _file_flags(fit)
    _add(
        fit,
        (flag for family in FAMILIES.values() for flag in (*family.model_flags, *family.tables)),
    )
    _run_flags(fit)
    _compare_flags(command("compare", "Rank saved fits; or a set of models, from a file of data."))
    _saved_fit_commands(command)
    _study_flags(command("study", "Run a simulation study, or resume one."))
    return parser


def _file_flags(parser: argparse.ArgumentParser, instead: str = "") -> None:
    parser.add_argument(
        "file",
        nargs="+",
        help=f"{instead}a text table, an .xlsx workbook, a file of MARK, E-SURGE or secr, or a "
        "Camtrap DP; or several tables of one study",
    )
    usable = {name.lower(): family for name, family in FAMILIES.items() if family.reader.name}
    names = list(usable)
    default = f"default: {names[0]}" + "".join(
        f", or {name} with {family.reader.implied_by[-1].names[0]}"
        for name, family in usable.items()
        if family.reader.implied_by
    )
    parser.add_argument("--model", type=_family, choices=names, help=default)
    _add(parser, (flag for family in FAMILIES.values() for flag in family.reader.flags))


def _add(parser: argparse.ArgumentParser, flags: Iterable[Flag], repeatable: bool = False) -> None:
    """Each once, under its heading."""
    sections = {}
    for flag in dict.fromkeys(flags):
        if flag.section not in sections:
            sections[flag.section] = parser.add_argument_group(flag.section)
        options: dict[str, Any] = {"action": "append"} if repeatable else {}
        sections[flag.section].add_argument(*flag.names, **options | dict(flag.options))


def _run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add("--method", default="auto", help=_METHODS)
    add("--target-acceptance", type=float, metavar="SHARE", help="for hmc and nuts, such as 0.95")
    add("--dispersion", type=float, default=1.0, metavar="C", help="the overdispersion, c-hat")
    add("--seed", type=int, help="the same seed gives the same result")
    add("--chains", type=int, help="by default, 4 on a CPU and 32 on a GPU")
    add("--draws", type=int, help="kept in each chain")
    add("--warmup", type=int, help="discarded in each chain")
    add("--dtype", choices=["float64", "float32"], default="float64", help="float32 is for GPUs")
    add("--device", choices=["cpu", "gpu"], help="by default, a GPU only for a large fit")
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="FIT.nc", help="save the fit")
    add("--plot", metavar="FILE.png", help="save a picture of the posterior")
    add("--report", metavar="FILE.html", help="save a web page with the estimates and their checks")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on long runs")
    _table_flags(add)


def _compare_flags(parser: argparse.ArgumentParser) -> None:
    """A flag of the model that is given twice or more has a choice in each."""
    _file_flags(parser, "saved fits; or, with --model or any of its flags, ")
    for_a_set = (flag for family in FAMILIES.values() for flag in family.model_flags)
    _add(parser, for_a_set, repeatable=True)
    add = parser.add_argument_group("ranking").add_argument
    criteria = ["aicc", "evidence", "loo", "waic"]
    add("--by", choices=criteria, help="default: loo, beside the evidence")
    add("--average", action="store_true", help="after --by aicc, fit and average the models too")
    add("--dispersion", type=float, metavar="C", help="the overdispersion, c-hat")
    add("--seed", type=int, help="by default, the first fit's")
    add = parser.add_argument_group("output").add_argument
    add("--plot", metavar="FILE.png", help="save a picture of the weights")
    add("--report", metavar="FILE.html", help="save a web page with the table and the averages")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on long runs")
    _table_flags(add)


def _saved_fit_commands(command: Callable[[str, str], argparse.ArgumentParser]) -> None:
    add = command("check", "Show whether a saved fit's model suits its data.").add_argument
    add("fit", metavar="FIT.nc")
    add("--replicates", type=int, help="the data sets to simulate (default: 125 to 500)")
    add("--seed", type=int, help="by default, the fit's")
    add("--plot", metavar="FILE.png", help="save a picture of the data beside the model")
    _table_flags(add)
    add = command("report", "Show a saved fit, or write it as a web page.").add_argument
    add("fit", metavar="FIT.nc")
    add("page", metavar="FILE.html", nargs="?", help="the web page to write")
    add("--out", "--report", metavar="FILE.html", help="the same")
    add("--plot", metavar="FILE.png", help="save a picture of the posterior")
    _table_flags(add)


def _table_flags(add: Callable[..., argparse.Action]) -> None:
    add("--json", action="store_true", help="print JSON instead of a report")
    add("--overwrite", action="store_true", help="even a file that jaxcr did not write")
    text = "save the table of results; with no file, print it instead of a report"
    add("--csv", "--summary", metavar="FILE.csv", nargs="?", const=STANDARD_OUTPUT, help=text)


def _study_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("spec", metavar="SPEC.toml", help="the truths, designs, models and methods")
    add("--out", metavar="DIR", required=True, help="for checkpoints, tables and figures")
    add("--device", choices=["cpu", "gpu"], help="by default, the GPU if there is one")
    add("--batch", type=int, help="the most data sets in one call to a device")
    add("--processes", type=int, help="how many share the work, and any GPU")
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
