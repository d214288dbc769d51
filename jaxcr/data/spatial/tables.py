"""Captures or detectors as a table with a header, whatever form their file has."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.delimited import split_rows
from jaxcr.data.sources import Text, content_of, open_source
from jaxcr.data.table import NUMBER, Row, Table, fold, from_rows
from jaxcr.data.text import decode
from jaxcr.data.workbook import is_workbook, read_sheets
from jaxcr.errors import DataError, listed

SURVEY = ("survey", "session")
ANIMAL = ("animal", "animal_id", "individual", "individual_id", "ind", "id")
OCCASION = ("occasion", "occ")
DETECTOR = ("detector", "detector_id", "trap", "trap_id", "station", "site")
X, Y = ("x", "easting", "utm_x"), ("y", "northing", "utm_y")
DEGREES = ("lon", "long", "longitude", "lat", "latitude")


def open_captures(source: object) -> Table:
    """`has_header` is false for secr's text, whose columns after the third are still unnamed."""
    return _open(source, "captures", _heads_captures)


def open_detectors(source: object, covariates: Sequence[str] | None) -> Table:
    table = _open(source, "detectors", _heads_detectors)
    if table.has_header:
        return table
    if len(table.names) < 3:
        raise DataError(f"{table.where(0)}: with no header, a detector is its name, x and y.")
    slashes = (table.cells == "/").to_numpy()
    split = int(np.argmax(slashes.any(axis=0))) if slashes.any() else len(table.names)
    if slashes.any():
        table.reject(table.names[split], ~slashes[:, split], "stands where other rows have a /.")
    if split < 3:
        raise DataError(f"{table.where(0)}: a detector's name, x and y come before the /.")
    used = table.cells.iloc[:, 3:split]
    is_usage = used.shape[1] == 1 and used.iloc[:, 0].str.fullmatch("[01]{2,}").any()
    efforts = ["usage"] if is_usage else [f"effort{t + 1}" for t in range(used.shape[1])]
    table = replace(table, cells=table.cells.drop(columns=table.names[split : split + 1]))
    return named(table, ["detector", "x", "y", *efforts], covariates, "detector_covariates")


def named(
    table: Table, leading: list[str], covariates: Sequence[str] | None, argument: str
) -> Table:
    """Give secr's columns their names. Its covariates are V1, V2, ... unless they are named."""
    extra = len(table.names) - len(leading)
    names = [f"V{k + 1}" for k in range(extra)] if covariates is None else list(covariates)
    if len(names) != extra or len({*map(fold, leading + names)}) != len(table.names):
        raise DataError(
            f"{table.source} has {extra} covariate(s) after {listed(leading)}, so {argument}= "
            f"takes as many different names, not {listed(names) or 'none'}."
        )
    return replace(table, cells=table.cells.set_axis(leading + names, axis=1), has_header=True)


def _heads_captures(cells: Sequence[str]) -> bool:
    return (
        _has(cells, ANIMAL)
        and _has(cells, (*OCCASION, *SURVEY, *DETECTOR))
        and not (_heads_detectors(cells) and not _has(cells, ANIMAL[:-1]))
    )


def _heads_detectors(cells: Sequence[str]) -> bool:
    return (_has(cells, X) or _has(cells, DEGREES)) and not _has(cells, OCCASION)


def _has(cells: Sequence[str], names: Sequence[str]) -> bool:
    return bool({*map(fold, cells)} & {*map(fold, names)})


def _open(source: object, role: str, heads: Callable[[Sequence[str]], bool]) -> Table:
    if isinstance(source, pd.DataFrame):
        table = open_source(source)
        assert isinstance(table, Table)
        return replace(table, source=f"The DataFrame of {role}")
    content = content_of(source)
    if is_workbook(content):
        return _sheet(content, str(source), role, heads)
    text = Text(str(source), *decode(content, str(source)))
    bare = re.sub(r"(?m)^[ \t\"]*#.*$", "", text.text)
    first = re.split(r"[\s,;|\"]+", "\n".join(bare.strip().split("\n", 5)[:5]))
    if _has(first, (*X, *Y, *DEGREES)) if role == "detectors" else _has(first, OCCASION + DETECTOR):
        table = text._replace(text=bare).table()
        if table.has_header and (heads(table.names) or role == "captures"):
            lines = enumerate(text.text.replace('"', "").split("\n"), 1)
            marked = ((k, x.strip().split(table.separator)) for k, x in lines if "#" in x)
            return _no_row_lost(table, marked)
    return _secr(text._replace(text=bare), role)


def _sheet(content: bytes, source: str, role: str, heads: Callable[[Sequence[str]], bool]) -> Table:
    whole = read_sheets(content, source)
    sheets = {name: [row for row in rows if row[1][0][:1] != "#"] for name, rows in whole.items()}
    found = [name for name, rows in sheets.items() if any(heads(row[1]) for row in rows[:5])]
    if len(found) != 1:
        wanted = "animal, occasion and detector" if role == "captures" else "detector, x and y"
        raise DataError(
            f"{source} must have one sheet of {role}, headed {wanted}; it has "
            f"{len(found)} among {listed(sheets) or 'its empty sheets'}."
        )
    table = from_rows(f"{source}, sheet {found[0]!r}", sheets[found[0]], row_word="row")
    return _no_row_lost(table, whole[found[0]])


def _no_row_lost(table: Table, rows: Iterable[Row]) -> Table:
    """Under a header, what looks like a comment may be the row of an animal called #12."""
    for line, cells in rows:
        filled = list(filter(None, map(str.strip, cells)))
        like_data = len(filled) >= 3 and any(map(NUMBER.fullmatch, filled[1:]))
        if like_data and re.match(r"#[^\s#]", cells[0]):
            raise DataError(
                f"{table.source}, {table.row_word} {line}: {cells[0]!r} may begin a comment, or be "
                "a name. For a comment, write a space after the #; for a name, leave the # out."
            )
    return table


def _secr(text: Text, role: str) -> Table:
    rows, separator = split_rows(re.sub(r"(?m)[ \t]+#.*$", "", text.text), text.source)
    rows = [(line, _parted(cells) if role == "detectors" else cells) for line, cells in rows]
    rows = [(line, _trimmed(cells)) for line, cells in rows if any(cells)]
    if not rows:
        raise DataError(f"{text.source} has no rows of data.")
    _check_widths(text.source, rows, role)
    width = max(len(cells) for _, cells in rows)
    cells = pd.DataFrame(
        [cells + [""] * (width - len(cells)) for _, cells in rows],
        index=[line for line, _ in rows],
        columns=[f"column {k + 1}" for k in range(width)],
        dtype=object,
    )
    return Table(text.source, cells, has_header=False, separator=separator)


def _check_widths(source: str, rows: list[Row], role: str) -> None:
    """The row that marks a survey with no detections may be short."""
    full = [row for row in rows if role != "captures" or row[1][1:2] != ["NONE"]]
    for line, cells in full:
        if len(cells) != len(full[0][1]):
            raise DataError(
                f"{source}, line {line}: {len(cells)} cells, where line {full[0][0]} has "
                f"{len(full[0][1])}. Write NA for a missing value, and # before a comment."
            )


def _parted(cells: list[str]) -> list[str]:
    """With the / before a detector's covariates in a cell of its own. A name may hold one too."""
    for place, cell in enumerate(cells[2:], 2):
        before, slash, after = map(str.strip, cell.partition("/"))
        if slash:
            return [*cells[:place], *filter(None, (before, slash, after)), *cells[place + 1 :]]
    return cells


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(place for place, cell in enumerate(cells, 1) if cell)]
