"""The columns of a detectors' table that say how much each was used on each occasion."""

import re
from typing import NamedTuple

import numpy as np

from jaxcr.data import roles
from jaxcr.data.columns import read_numbers
from jaxcr.data.dates import header_dates, is_date_header
from jaxcr.data.series import numbered
from jaxcr.data.table import Table
from jaxcr.data.text import MISSING, fold, to_number
from jaxcr.errors import DataError, listed

_SURE_STEMS = ("effort", "usage")
# R puts an X before a header that is a number, and a V where there is none.
_TIME_STEMS = re.compile(
    r"|x|v|[dknost]|so|occ(asion)?|day|night|week|visit|check|op(er(ation(al)?)?)?|active|used?|on"
)
_OFF_AND_ON = {"off": "0", "on": "1", "-": "0", "x": "1"}


class Usage(NamedTuple):
    table: Table
    columns: list[str]
    effort: np.ndarray  # (detectors, occasions), or (detectors,) if it is the same on all
    days: np.ndarray | None = None  # Each occasion's, if dates head the columns.


def read_usage(table: Table, free: list[str], last: int | None) -> Usage:
    """From among the `free` columns. `last` is the last occasion on which anything was caught."""
    if (chosen := _chosen(table, free)) is not None:
        return _from_columns(table, chosen)
    series = {stem: own for stem, own in numbered(free).items() if fold(stem) in _SURE_STEMS}
    usage, constant = (roles.find(table, role) for role in ("usage", "effort"))
    if len(series) + bool(usage) + bool(constant) > 1:
        raise DataError(
            f"{table.source} gives both usage and effort, or one twice. Choose one, with "
            f"{roles.advice('effort', constant or next(iter(series)))}."
        )
    if usage:
        return _from_digits(table, usage)
    for own in series.values():
        if [number for number, _ in own] != list(range(1, len(own) + 1)):
            raise DataError(f"{table.source}: number the columns of effort from 1, with no gap.")
        return _from_columns(table, [name for _, name in own], by_occasion=True)
    found = _unnamed(table, free)
    if found.columns or not constant:
        return found if found.columns else _total(found.table, free, last)
    return _from_columns(found.table, [constant])


def _chosen(table: Table, free: list[str]) -> list[str] | None:
    """Those in `columns=`, which may give the stem of numbered ones."""
    headers = table.hints.columns.get("effort")
    if headers and len(headers) == 1 and table.find(headers[0]) is None:
        for stem, own in numbered(free).items():
            if fold(stem) == fold(headers[0]):
                return [name for _, name in own]
    return roles.given(table, "effort")


def _unnamed(table: Table, free: list[str]) -> Usage:
    """Columns that are headed by their occasions' numbers or dates, as in oSCR and SPACECAP."""
    slashes = [k for k, name in enumerate(free) if (table.cells[name] == "/").all()]
    before = free[: slashes[0]] if slashes else free  # oSCR's covariates follow a column of /.
    dated = [name for name in before if is_date_header(name)]
    if len(dated) > 1 and _hold_efforts(table, dated):
        return _from_columns(table, dated)
    doubts = []
    for stem, own in numbered(before).items():
        numbers, names = [number for number, _ in own], [name for _, name in own]
        if len(own) < 2 or (np.diff(numbers) != 1).any() or not _hold_efforts(table, names):
            continue
        is_time = bool(_TIME_STEMS.fullmatch(fold(stem))) and numbers[0] == 1
        binary = np.isin(_efforts(table, names), [0, 1]).all()
        if is_time and (binary or fold(stem) != "v"):
            return _from_columns(table, names)
        if binary or is_time:
            doubts.append(
                f"the columns {listed(names, 4)} were taken as covariates. If they say when each "
                f"detector worked, give {roles.advice('effort', stem or names)}; if not, "
                f"{roles.advice('effort', None)}."
            )
    return Usage(table.doubting(*doubts[:1]), [], np.ones(len(table.cells)))


def _total(table: Table, free: list[str], last: int | None) -> Usage:
    """One column with a name such as "Trap nights". With one occasion it can be nothing else."""
    for name in (name for name in roles.likely(table, "effort") if name in free):
        choices = f"{roles.advice('effort', name)}; if not, {roles.advice('effort', None)}"
        if last == 1:
            doubt = f"column {name!r} was taken as the effort. If it is, give {choices}."
            return _from_columns(table.doubting(doubt), [name])
        if table.cells[name].nunique() > 1 and not roles.find(table, "setup"):
            doubt = f"column {name!r} was taken as a covariate. If it is effort, give {choices}."
            return Usage(table.doubting(doubt), [], np.ones(len(table.cells)))
    return Usage(table, [], np.ones(len(table.cells)))


def _from_columns(table: Table, names: list[str], by_occasion: bool = False) -> Usage:
    if not names:
        return Usage(table, [], np.ones(len(table.cells)))
    several = len(names) > 1
    dates = header_dates(names, table.hints.date_order, "the headers") if several else None
    for name in names if several else ():
        table = table.with_column(name, _as_numbers(table, name))
    efforts = [read_numbers(table, name, "an effort") for name in names]
    for name, effort in zip(names, efforts, strict=True):
        table.reject(name, effort < 0, "is a negative effort.")
    effort = np.column_stack(efforts) if several or by_occasion else efforts[0]
    if dates is None:
        return Usage(table, names, effort)
    return Usage(table.doubting(dates.doubt), names, effort, dates.days)


def _from_digits(table: Table, column: str) -> Usage:
    texts = table.cells[column].str.replace(r"\s", "", regex=True)
    table.reject(column, ~texts.str.fullmatch("[0-9]+").to_numpy(bool), "is not like 1101.")
    lengths = texts.str.len().to_numpy()
    reason = f"is shorter than the longest usage, of {lengths.max()}. Were zeros stripped?"
    table.reject(column, lengths < lengths.max(), reason)
    digits = np.array([[*map(float, text)] for text in texts])
    if digits.max() > 1:
        table = table.doubting(
            "its usage has digits above 1, which were taken to mean only that a detector was in "
            "use, as secr takes them. If they are amounts of effort, put spaces between them, or "
            "give each its own column."
        )
    return Usage(table, [column], np.minimum(digits, 1))


def _as_numbers(table: Table, column: str) -> np.ndarray:
    """An empty cell, or NA, is a detector that was not yet set."""

    def number(text: str) -> str:
        flag = roles.to_flag(text)
        if text in MISSING or flag is not None:
            return "1" if flag else "0"
        return _OFF_AND_ON.get(text.casefold(), text)

    cells = table.cells[column]
    return cells.map({text: number(text) for text in set(cells)}).to_numpy(object)


def _efforts(table: Table, names: list[str]) -> np.ndarray:
    return np.array([to_number(x) for name in names for x in set(_as_numbers(table, name))])


def _hold_efforts(table: Table, names: list[str]) -> bool:
    return bool(np.mean(_efforts(table, names) >= 0) > 0.8)
