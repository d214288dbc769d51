"""How many animals each row of histories stands for: one, several, or a part of one."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.histories.codes import Captures, one_code_each
from jaxcr.data.histories.nests import nest_column
from jaxcr.data.tables import roles
from jaxcr.data.tables.animals import read_tags
from jaxcr.data.tables.cells import fold, to_number
from jaxcr.data.tables.columns import read_labels
from jaxcr.data.tables.table import Table

_ENOUGH_ROWS = 4  # For a count that equals each row's captures to be more than chance.
_TRUSTED_ROWS = 8  # With fewer, a column called freq is not doubted for that.
# The pairs of rows that would be alike if each row were one animal, for there being none to prove
# a tally: under a header that suggests one, and under any other.
_ALIKE_IF_HINTED, _ALIKE_OTHERWISE = 1.5, 8


def frequency_column(captures: Captures, others: list[str]) -> str | None:
    """Which of the `others` columns, if any, holds the animals in each row.

    A header alone proves little: a count may be of ticks, and a frequency a collar's.
    """
    table = captures.table
    chosen = roles.given(table, "freq")
    if chosen is not None:
        return next(iter(chosen), None)
    named = [name for name in roles.sure(table, "freq") if name in others]
    hinted = [name for name in roles.likely(table, "freq") if name in others]
    names = roles.find(table, "animal") or nest_column(table)
    if names and table.cells[names].nunique() > len(table.cells) / 2:
        return _beside_names(captures, names, [name for name in named + hinted if name != names])
    for name in named:
        values = _values(table, name)
        if len(values) >= _TRUSTED_ROWS and _counts_captures(captures, name):
            continue
        if _could_be_tags(captures, values) and (name != "freq" or len(values) >= _TRUSTED_ROWS):
            raise _either(table, name)
        return name
    hinted = [name for name in hinted if _may_count_animals(captures, name)]
    for name in hinted:
        rest = [other for other in others if other != name]
        is_tally = _is_tally(captures, rest, _ALIKE_IF_HINTED * (not roles.find(table, "history")))
        are_labels = all(table.cells[other].nunique() <= _few(table) for other in rest)
        if is_tally and are_labels and not _could_be_tags(captures, _values(table, name)):
            return name
        if fold(name) == "count" or _is_tally(captures, rest, 0):
            raise _either(table, name)
    if len(table.cells) <= 5000:
        labels = [name for name in others if table.cells[name].nunique() <= 3]
        for name in (k for k in others if k not in labels and _may_count_animals(captures, k)):
            if _is_tally(captures, labels, _ALIKE_OTHERWISE):
                raise _either(table, name)
    return None


def _beside_names(captures: Captures, names: str, candidates: list[str]) -> str | None:
    """A table that names each animal has no frequencies, though -1 may still mark a removal."""
    table = captures.table
    for name in candidates:
        values, is_called_so = _values(table, name), fold(name).startswith("freq")
        if is_called_so and (np.abs(values) == 1).all():
            return name
        if not _may_count_animals(captures, name) or _could_be_tags(captures, values):
            continue
        are_row_numbers = (_values(table, names) == np.arange(len(values)) + 1).all()
        if fold(name) == "freq" or (are_row_numbers and _is_tally(captures, [], _ALIKE_IF_HINTED)):
            raise _either(table, name)
    return None


def _either(table: Table, name: str) -> Exception:
    return roles.either(table, "freq", name, "hold the number of animals in each row")


def _few(table: Table) -> float:
    return max(len(table.cells) / 3, 3)


def _is_tally(captures: Captures, labels: list[str], pairs_alike: float) -> bool:
    """Whether no two rows are alike, though so many pairs would be if each were one animal."""
    keys = pd.DataFrame(captures.codes).join(captures.table.cells[labels].reset_index(drop=True))
    if keys.duplicated().any():
        return False
    chance = np.prod([(keys[name].value_counts(normalize=True) ** 2).sum() for name in keys])
    histories = pd.Index(map("".join, captures.codes))
    is_sorted = histories.is_monotonic_increasing or histories.is_monotonic_decreasing
    is_likely = pairs_alike == _ALIKE_IF_HINTED and is_sorted and len(keys) > _ENOUGH_ROWS
    return bool(is_likely or chance * len(keys) * (len(keys) - 1) / 2 >= pairs_alike)


def _could_be_tags(captures: Captures, values: np.ndarray) -> bool:
    """Counts come again, and rare histories have small ones, unless nearly all histories occur."""
    rows, occasions = captures.codes.shape
    are_distinct = len(np.unique(values)) > 0.9 * rows > _ENOUGH_ROWS
    is_sparse = rows < 2 ** min(occasions, 30) / 2 or not _is_tally(captures, [], 0)
    return bool(values.min() > 100_000 or (are_distinct and values.min() > 10 and is_sparse))


def _may_count_animals(captures: Captures, name: str) -> bool:
    values = _values(captures.table, name)
    if (values % 1 != 0).any() or (len(values) > 2 and (np.diff(values) == 1).all()):
        return False
    return bool((values != 1).any() and not _counts_captures(captures, name))


def _counts_captures(captures: Captures, name: str) -> bool:
    """Whether a column is each row's captures, or recaptures; or nearly, since sums have slips."""
    values, times = _values(captures.table, name), (~np.isin(captures.codes, ["0", "."])).sum(1)
    if len(values) < _ENOUGH_ROWS or (values == values[0]).all():
        return False
    several = times > 1
    agree = [values == times, values == times - 1]
    return any(
        column.mean() >= 0.9 and several.any() and column[several].mean() >= 0.8 for column in agree
    )


def _values(table: Table, name: str) -> np.ndarray:
    return np.nan_to_num(table.each(name, to_number, float), nan=0.5, posinf=0.5, neginf=0.5)


def joined_by_animal(captures: Captures) -> Captures:
    """One row for an animal that has several. The user must say that they are one animal's."""
    table = captures.table
    column = roles.find(table, "animal") or next(iter(roles.likely(table, "animal")), None)
    if column is None:
        return captures
    is_given = bool(roles.given(table, "animal"))
    if is_given or table.hints.same_animal or table.hints.tags == "loose":
        table, names = read_tags(table, column)
    elif roles.find(table, "freq") and len(set(table.cells[roles.sure(table, "freq")[0]])) > 1:
        return captures
    else:
        names = read_labels(table, column).values
    keys = pd.DataFrame({"name": names, "row": np.where(pd.isna(names), np.arange(len(names)), -1)})
    if group := table.find("group"):
        keys["group"] = read_labels(table, group).values
    again = keys.duplicated().to_numpy()
    if not again.any() or (again.mean() > 0.75 and not is_given):  # Or it is a type of tag.
        return captures._replace(table=table)
    if not (is_given or table.hints.same_animal or table.hints.tags == "loose"):
        raise table.unsure(
            f"{again.sum():,} row(s) repeat an earlier name in column {column!r}, such as "
            f"{names[again][0]!r} on {table.row_word} {table.line_of(int(np.argmax(again)))[1]}",
            {
                "a name's rows are one animal's": roles.advice("animal", column),
                "each row is another animal": roles.advice("animal", None),
            },
        )
    animals = keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    return _joined(captures._replace(table=table), column, animals)


def _joined(captures: Captures, column: str, animals: np.ndarray) -> Captures:
    table, codes = captures.table, captures.codes
    first = np.unique(animals, return_index=True)[1]
    rows, occasions = np.indices(codes.shape).reshape(2, -1)
    shape = len(first), codes.shape[1]
    joined = one_code_each(table, animals[rows], occasions, codes.ravel(), shape, rows)
    cells, conflicts = table.cells.iloc[first].copy(), dict(table.conflicts)
    for name in set(table.names) - {column, *captures.columns}:
        labels = pd.Series(read_labels(table, name).values, dtype=object)
        known = labels.groupby(animals).first().to_numpy(object)
        cells[name] = np.where(pd.isna(known), "", known)
        differs = labels.notna().to_numpy() & (labels != known[animals]).to_numpy()
        if differs.any():
            reason = "differs from this animal's earlier row."
            conflicts[name] = table.complaint(name, differs, reason)
    note = f"joined {len(codes) - len(first):,} row(s) to an earlier one of the same animal"
    table = replace(table, cells=cells.astype(object), conflicts=conflicts).noting(note)
    removed = None if captures.removed is None else np.bincount(animals, captures.removed) > 0
    return captures._replace(table=table, codes=joined, removed=removed)
