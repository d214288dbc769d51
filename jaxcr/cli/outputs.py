"""Where a command's results go. Nothing heavy is imported until it is needed."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from jaxcr.cli.advice import with_flags

STANDARD_OUTPUT = "-"
_PICTURES = ("png", "pdf", "svg")


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"jaxcr: warning: {with_flags(message)}", file=sys.stderr)


def check_paths(
    inputs: Iterable[str | None], *files: str | None, picture: str | None = None
) -> None:
    """Refuse now what would otherwise fail, or destroy the data, after a long run."""
    taken = _paths(inputs)
    taken += [own for path in taken if os.path.isdir(path) for own in path.glob("*.csv")]
    for path in _paths([*files, picture]):
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise OSError(f"Cannot write {path}: name a file in a folder that can be written to.")
        if path.resolve() in [other.resolve() for other in taken]:
            raise OSError(f"Will not write over {path}, which this command also uses.")
        taken.append(path)
    if picture and Path(picture).suffix[1:].lower() not in _PICTURES:
        raise OSError(f"--plot takes a name that ends in .{', .'.join(_PICTURES)}.")


def save_pictures(fit: Any, picture: str | None, page: str | None) -> None:
    from jaxcr.results.writing import write_figure

    if picture:
        write_figure(fit.plot(), Path(picture))
    if page:
        fit.report(page)


def show_fit(arguments: Namespace, fit: Any, said: Iterable[str] = ()) -> None:
    """`said` are the warnings that have been given already."""
    from jaxcr.results.report import as_plain_data, with_units

    table = with_units(fit.summary(), fit).rename_axis("parameter")
    doubts = [warning for warning in fit.warnings if warning not in said]
    show(arguments, fit, table, lambda: as_plain_data(fit), doubts)


def show(
    arguments: Namespace,
    result: object,
    table: Any,
    as_plain_data: Callable[[], Any],
    doubts: Iterable[str] = (),
) -> None:
    """Print a result as text, JSON or CSV, and save its table if that is asked for."""
    from jaxcr.results.writing import as_csv, write_csv

    is_text = not (arguments.json or arguments.csv == STANDARD_OUTPUT)
    try:
        if is_text or arguments.json:
            print(result if is_text else json.dumps(as_plain_data(), indent=2))
        else:
            print(as_csv(table.reset_index(), "\n"), end="")
    finally:  # A reader that stops early, as `head` does, must cost no file and no warning.
        if arguments.csv not in (None, STANDARD_OUTPUT):
            write_csv(table.reset_index(), Path(arguments.csv))
        if not (is_text and sys.stdout.isatty()):  # Someone may read only the numbers.
            warn(doubts)


def _paths(names: Iterable[str | None]) -> list[Path]:
    return [Path(name).expanduser() for name in names if name and name != STANDARD_OUTPUT]
