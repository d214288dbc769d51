"""Files that are written whole or not at all."""

import csv
import io
import os
import uuid
from pathlib import Path
from typing import Any

import pandas as pd


def write_atomically(path: Path, content: bytes) -> None:
    """Write beside `path` and then rename, so that it is never seen half written."""
    path = Path(os.path.realpath(os.path.expanduser(path)))
    if path.exists() and not path.is_file():
        raise OSError(f"Cannot write {path}: it exists, and is not a file.")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def write_figure(figure: Any, path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150)
    write_atomically(path, picture.getvalue())


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    write_atomically(path, as_csv(frame).encode())


def as_csv(frame: pd.DataFrame, line_end: str = "\r\n") -> str:
    """A spreadsheet would run a label that starts like a formula, so it gains an apostrophe."""
    safe = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        safe[name] = frame[name].str.replace(r"^(?=[\t\r]|\s*[=+\-@])", "'", regex=True)
    return safe.to_csv(
        index=False, float_format="%.10g", quoting=csv.QUOTE_MINIMAL, lineterminator=line_end
    )
