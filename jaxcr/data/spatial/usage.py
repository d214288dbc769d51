"""The columns of a detectors' table that say how much each was used on each occasion."""

import re
from typing import NamedTuple

import numpy as np

from jaxcr.data.spatial.secr import SECR
from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import MISSING, fold, numbered, to_flag, to_number
from jaxcr.data.tables.columns import read_numbers
from jaxcr.data.tables.dates import header_dates, is_date_header
from jaxcr.data.tables.table import Table
from jaxcr.errors import DataError, listed

_SURE_STEMS = ("effort", "usage")
# R puts an X before a header that is a number, and a V where there is none.
_TIME_STEMS = re.compile(
    r"|x|v|[dknost]|so|occ(asion)?|day|night|week|visit|check|op(er(ation(al)?)?)?|active|used?|on|eff|trap(night|day)"
)
_OFF_AND_ON = {"off": "0", "on": "1", "-": "0", "x": "1"}


class Usage(NamedTuple):
    table: Table
    columns: list[str]
    effort: np.ndarray  # (detectors, occasions), or (detectors,) if it is the same on all
    days: np.ndarray | None = None  # Each occasion's, if dates head the columns.


def read_usage(table: Table, free: list[str], last: int | None) -> Usage:
    """From among the `free` columns. `last` is the last occasion on which anything was caught."""
    chosen = _chosen(table, free)
    if chosen is not None:
        return _from_columns(table, chosen)
    series = {
        stem: members for stem, members in numbered(free).items() if fold(stem) in _SURE_STEMS
    }
    usage, constant = (roles.find(table, role) for role in ("usage", "effort"))
    if len(series) + bool(usage) + bool(constant) > 1:
        raise DataError(
            f"{table.source} gives both usage and effort, or one twice. Choose one, with "
            f"{roles.advice('effort', constant or next(iter(series)))}."
        )
    if usage:
        return _from_digits(table, usage)
    for members in series.values():
        if [number for number, _ in members] != list(range(1, len(members) + 1)):
            raise DataError(f"{table.source}: number the columns of effort from 1, with no gap.")
        return _from_columns(table, [name for _, name in members], by_occasion=True)
    if table.layout == SECR:
        return _from_columns(table, [constant] if constant else [])
    found = _unnamed(table, free, last)
    if found.columns or not constant:
        return found if found.columns else _total(found.table, free, last)
    return _from_columns(found.table, [constant])


def _chosen(table: Table, free: list[str]) -> list[str] | None:
    """Those in `columns=`, which may give the stem of numbered ones."""
    headers, named = table.hints.columns.get("effort"), roles.given(table, "effort")
    if headers and len(headers) == 1 and table.find(headers[0]) is None:
        for stem, members in numbered(free).items():
            if fold(stem) == fold(headers[0]):
                return [name for _, name in members]
    return named


def _unnamed(table: Table, free: list[str], last: int | None) -> Usage:
    """Columns that are headed by their occasions' numbers or dates, as in oSCR and SPACECAP."""
    slashes = [k for k, name in enumerate(free) if (table.cells[name] == "/").all()]
    before = free[: slashes[0]] if slashes else free  # oSCR's covariates follow a column of /.
    dated = [name for name in before if is_date_header(name)]
    if len(dated) > 1 and _hold_efforts(table, dated):
        return _from_columns(table, dated)
    doubts = []
    for stem, members in numbered(before).items():
        numbers, names = [number for number, _ in members], [name for _, name in members]
        if len(members) < 2 or (np.diff(numbers) != 1).any() or not _hold_efforts(table, names):
            continue
        is_time = bool(_TIME_STEMS.fullmatch(fold(stem))) and numbers[0] == 1
        binary = np.isin(_efforts(table, names), [0, 1]).all()
        if is_time and (binary or fold(stem) != "v"):
            return _from_columns(table, names)
        if binary or is_time:
            doubts.append(_may_be_usage(names, stem or names))
    flags = [
        k
        for k in before
        if np.isin(_efforts(table, [k]), [0, 1]).all() and not table.blank(k).all()
    ]
    if last is not None and len(flags) >= max(last, 4):
        doubts.append(_may_be_usage(flags, flags))
    if not doubts and (ranges := _from_ranges(table, free, last)):
        return ranges
    return Usage(table.doubting(*doubts[:1]), [], np.ones(len(table.cells)))


def _may_be_usage(names: list[str], argument: str | list[str]) -> str:
    return (
        f"the columns {listed(names, 4)} were taken as covariates. If they say when each detector "
        f"worked, give {roles.advice('effort', argument)}; if not, {roles.advice('effort', None)}."
    )


def _from_ranges(table: Table, free: list[str], last: int | None) -> Usage | None:
    """Columns such as "Start" and "End" that hold each detector's first and last occasion."""
    names = []
    for role in ("setup", "retrieval"):
        chosen = roles.given(table, role)
        named = [name for name in free if roles.heads([name], [role])] if chosen is None else chosen
        names += [name for name in named if table.cells[name].str.fullmatch("[0-9]{1,3}").all()][:1]
    if len(names) < 2 or last is None:
        return None
    first, final = (table.cells[name].to_numpy(int)[:, None] for name in names)
    if (first > final).any() or first.min() != 1 or final.max() < last:
        return None
    if not roles.given(table, "setup"):
        table = table.doubting(
            f"each detector was taken to work from occasion {names[0]!r} to {names[1]!r}. Confirm "
            f"it with {roles.advice('setup', names[0])}, or give {roles.advice('setup', None)}."
        )
    occasions = np.arange(1, final.max() + 1)
    return Usage(table, names, ((first <= occasions) & (occasions <= final)).astype(float))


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
    table.refuse(column, lengths < lengths.max(), reason)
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
        flag = to_flag(text)
        if text in MISSING or flag is not None:
            return "1" if flag else "0"
        return _OFF_AND_ON.get(text.casefold(), text)

    cells = table.cells[column]
    return cells.map({text: number(text) for text in set(cells)}).to_numpy(object)


def _efforts(table: Table, names: list[str]) -> np.ndarray:
    return np.array([to_number(x) for name in names for x in set(_as_numbers(table, name))])


def _hold_efforts(table: Table, names: list[str]) -> bool:
    return bool(np.mean(_efforts(table, names) >= 0) > 0.8)
