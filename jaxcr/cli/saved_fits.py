"""The commands that review fits: those that `jaxcr fit --out` has saved, or a set's."""

import json
import math
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import jaxcr
from jaxcr.cli import commands, outputs
from jaxcr.errors import DataError, FitWarning, ModelError


def check(arguments: Namespace) -> None:
    from jaxcr.results.writing import write_figure

    outputs.claim(arguments, [arguments.fit], arguments.csv)
    result = _loaded(arguments.fit).check(arguments.replicates, seed=arguments.seed)
    if arguments.plot:
        write_figure(result.plot(), Path(arguments.plot))
    plain = {"statistics": _rows(result.table), "flagged": result.flagged, "advice": result.advice}
    c_hat = result.c_hat if math.isfinite(result.c_hat) else None
    plain |= {"c_hat": c_hat, "tests": _rows(result.tests)}
    outputs.show(arguments, result, result.table.rename_axis("statistic"), lambda: plain)


def compare(arguments: Namespace) -> None:
    inputs = *arguments.file, *commands.input_files(arguments)
    outputs.claim(arguments, inputs, arguments.csv, arguments.report)
    if commands.describes_models(arguments):
        entries, data = commands.models_from(arguments), commands.read(arguments)
        outputs.warn(data.warnings)
    else:
        entries, data = _by_name(arguments.file), None
    settings = {k: getattr(arguments, k) for k in ("by", "dispersion", "seed", "progress")}
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # The table has them.
        table = jaxcr.compare(entries, data, **settings)
    is_averaged = arguments.by != "aicc" or arguments.average or arguments.report
    plain = {"models": _rows(table), "average": _rows(table.average) if is_averaged else None}
    plain |= {"notes": table.notes, "warnings": table.warnings}
    try:
        outputs.save_pictures(table, arguments.plot, arguments.report)
    finally:
        outputs.show(arguments, table, table, lambda: plain, table.warnings)


def _by_name(files: list[str]) -> dict[str, Any]:
    if len({Path(file).resolve() for file in files}) < max(len(files), 2):
        raise ModelError(
            "compare takes two or more different fits; or a file of data, with --model and a flag "
            "such as --p for each choice."
        )
    stems = [Path(file).stem for file in files]
    names = stems if len(set(stems)) == len(stems) else files
    return {name: _loaded(file) for name, file in zip(names, files, strict=True)}


def report(arguments: Namespace) -> None:
    page = arguments.out or arguments.page
    if arguments.out and arguments.page:
        raise ModelError("Name the web page once.")
    if page and Path(page).suffix.lower() == ".nc":
        raise OSError(f"Will not write a web page to {page}: report takes one fit.")
    outputs.claim(arguments, [arguments.fit], page, arguments.csv)
    fit = _loaded(arguments.fit)
    outputs.save_pictures(fit, arguments.plot, page)
    outputs.show_fit(arguments, fit)


def _loaded(file: str) -> Any:
    fit = jaxcr.load(file)
    if not isinstance(fit, jaxcr.Fit):
        raise DataError(f"{file} holds a study, and not a fit.")
    return fit


def _rows(table: Any) -> Any:
    return json.loads(table.to_json(orient="index", double_precision=15))
