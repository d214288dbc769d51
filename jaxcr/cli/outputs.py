"""Where a command's results go. Nothing heavy is imported until it is needed."""

import hashlib
import json
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

from jaxcr.cli.advice import with_flags

STANDARD_OUTPUT = "-"
_PICTURES = ("png", "pdf", "svg")


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"jaxcr: warning: {with_flags(message)}", file=sys.stderr)


def claim(arguments: Namespace, inputs: Iterable[str | None], *files: str | None) -> None:
    """Refuse now what would otherwise fail, or destroy someone's work, after a long run."""
    picture, claimed = getattr(arguments, "plot", None), {}
    taken = _paths(inputs)
    taken += [file for path in taken if os.path.isdir(path) for file in path.glob("*.csv")]
    for path in _paths([*files, picture]):
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise OSError(f"Cannot write {path}: name a file in a folder that can be written to.")
        if path.resolve() in [other.resolve() for other in taken]:
            raise OSError(f"Will not write over {path}, which this command also uses.")
        taken.append(path)
        if path.is_file() and not (arguments.overwrite or _is_ours(path)):
            raise OSError(
                f"Will not write over {path}, which jaxcr did not write, or which has changed "
                "since. Name another file, or give --overwrite."
            )
        claimed[path] = _stamp(path)
    arguments.claimed = claimed
    if picture and Path(picture).suffix[1:].lower() not in _PICTURES:
        raise OSError(f"--plot takes a name that ends in .{', .'.join(_PICTURES)}.")


def remember(arguments: Namespace) -> None:
    """Keep a checksum of each file that the command wrote, so that a later one may replace it."""
    for path, before in getattr(arguments, "claimed", {}).items():
        if _stamp(path) not in (before, None):
            with suppress(OSError):  # Then the later command asks for --overwrite.
                _record_of(path).parent.mkdir(parents=True, exist_ok=True, mode=0o700)
                _record_of(path).touch()


def _is_ours(path: Path) -> bool:
    """A saved fit says so itself, at its end."""
    return b"\njaxcr sha256 " in path.read_bytes()[-100:] or _record_of(path).exists()


def _record_of(path: Path) -> Path:
    checksum = hashlib.sha256(path.read_bytes()).hexdigest()
    return platformdirs.user_state_path("jaxcr") / "written" / checksum


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.is_file() else None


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
