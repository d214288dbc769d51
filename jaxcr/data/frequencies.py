"""How many animals each row of histories stands for: one, several, or a part of one."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxcr.data import roles
from jaxcr.data.animals import read_tags
from jaxcr.data.codes import Captures
from jaxcr.data.columns import read_labels
from jaxcr.data.table import Table
from jaxcr.data.text import fold, to_number
from jaxcr.errors import DataError

_ENOUGH_ROWS = 4  # For a count that equals each row's captures to be more than chance.
_TALLIED_ROWS = 8  # And for histories that never repeat.


def frequency_column(captures: Captures, others: list[str]) -> tuple[Table, str | None]:
    """Which of the `others` columns, if any, holds the animals in each row."""
    table = captures.table
    chosen = roles.given(table, "freq")
    if chosen is not None:
        return table, next(iter(chosen), None)
    named = [name for name in roles.sure(table, "freq") if name in others]
    # A column that is called freq needs more rows to be doubted.
    trusted = len(table.cells) < _TALLIED_ROWS
    doubted = [name for name in named if not (trusted and fold(name).startswith("freq"))]
    for name in filter(partial(_counts_captures, captures), doubted):
        named.remove(name)
        table = table.doubting(
            f"column {name!r} is each row's number of captures, so it was not taken as a number of "
            f"animals. Confirm it with {roles.advice('freq', None)}, or give "
            f"{roles.advice('freq', name)}."
        )
    if len(named) > 1:
        raise DataError(
            f"{table.source}: columns {named[0]!r} and {named[1]!r} mean the same thing. Say which "
            f"holds the animals in each row, as with {roles.advice('freq', named[0])}."
        )
    if named or _names_each_row(table):
        return table, next(iter(named), None)
    return _unnamed(captures._replace(table=table), others)


def joined_by_animal(captures: Captures) -> Captures:
    """One row for an animal that has several, if the user has named the animals' column."""
    table = captures.table
    column = roles.find(table, "animal") or next(iter(roles.likely(table, "animal")), None)
    if column is None:
        return captures
    if roles.given(table, "animal"):
        table, names = read_tags(table, column)
    elif roles.find(table, "freq") and len(set(table.cells[roles.sure(table, "freq")[0]])) > 1:
        return captures
    else:
        names = read_labels(table, column).values
    keys = pd.DataFrame({"name": names, "row": np.where(pd.isna(names), np.arange(len(names)), -1)})
    group = table.find("group")
    if group:
        keys["group"] = read_labels(table, group).values
    again = keys.duplicated().to_numpy()
    if not again.any():
        return captures._replace(table=table)
    if roles.given(table, "animal"):
        animals = keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
        return _joined(captures._replace(table=table), column, animals)
    if again.mean() > 0.75:  # A type of tag, not an animal's own.
        return captures
    return captures._replace(
        table=table.doubting(
            f"{again.sum():,} row(s) repeat an earlier name in column {column!r}, such as "
            f"{names[again][0]!r} on {table.row_word} {table.cells.index[again][0]}, and each was "
            f"taken as another animal. To join them, give {roles.advice('animal', column)}; if "
            f"they do differ, {roles.advice('animal', None)}."
        )
    )


def _joined(captures: Captures, column: str, animals: np.ndarray) -> Captures:
    table, codes = captures.table, captures.codes
    first = np.unique(animals, return_index=True)[1]
    joined = codes[first].copy()
    for code_is in (codes == "0", ~np.isin(codes, ["0", "."])):  # A capture overrules a miss.
        rows, occasions = np.nonzero(code_is)
        joined[animals[rows], occasions] = codes[rows, occasions]
    clash = (~np.isin(codes, ["0", "."]) & (joined[animals] != codes)).any(axis=1)
    table.reject(column, clash, "has another state for the same occasion on another row.")
    cells, conflicts = table.cells.iloc[first].copy(), dict(table.conflicts)
    for name in set(table.names) - {column, *captures.columns}:
        labels = pd.Series(read_labels(table, name).values, dtype=object)
        known = labels.groupby(animals).first().to_numpy(object)
        cells[name] = np.where(pd.isna(known), "", known)
        differs = labels.notna().to_numpy() & (labels != known[animals]).to_numpy()
        if differs.any():
            conflicts[name] = table.complaint(
                name, differs, "differs from this animal's earlier row."
            )
    note = f"joined {len(codes) - len(first):,} row(s) to an earlier one of the same animal"
    table = replace(table, cells=cells.astype(object), conflicts=conflicts).noting(note)
    return captures._replace(table=table, codes=joined)


def _unnamed(captures: Captures, others: list[str]) -> tuple[Table, str | None]:
    """A column whose name only hints at frequencies, or whose contents alone do."""
    table = captures.table
    hinted = [name for name in roles.likely(table, "freq") if name in others]
    whole = [name for name in hinted or others if _may_count_animals(captures, name, bool(hinted))]
    if not whole:
        return table, None
    name = whole[0]
    rest = table.cells[[other for other in others if other != name]].reset_index(drop=True)
    tallied = not pd.DataFrame(captures.codes).join(rest).duplicated().any()
    choices = (
        f"{roles.advice('freq', name)}; if each row is one animal, {roles.advice('freq', None)}"
    )
    if hinted and tallied and rest.empty and len(table.cells) >= _TALLIED_ROWS:
        return table, name
    if hinted and tallied:
        doubt = f"column {name!r} was taken as the animals in each row. Confirm it with {choices}."
        return table.doubting(doubt), name
    if hinted or tallied:
        doubt = f"column {name!r} was taken as a covariate. If it counts animals, give {choices}."
        return table.doubting(doubt), None
    return table, None


def _may_count_animals(captures: Captures, name: str, hinted: bool) -> bool:
    """Without a hint in the name, the histories must be too many to differ by chance."""
    rows, occasions = captures.codes.shape
    if not hinted and not max(_TALLIED_ROWS, 2 ** min(occasions, 20) / 4) <= rows <= 5000:
        return False
    values = _values(captures.table, name)
    if (values % 1 != 0).any() or (np.diff(values) == 1).all() or _counts_captures(captures, name):
        return False
    if hinted:
        return bool(np.abs(values).max() > 1)
    labels = [k for k in captures.table.names if k not in (*captures.columns, name)]
    labels = [k for k in labels if captures.table.cells[k].nunique() <= 3]
    keys = pd.DataFrame(captures.codes).join(captures.table.cells[labels].reset_index(drop=True))
    return bool(values.min() >= 0 and values.max() > 3 and not keys.duplicated().any())


def _counts_captures(captures: Captures, name: str) -> bool:
    """Whether a column is each row's captures, or recaptures; or nearly, since sums have slips."""
    values, times = (
        _values(captures.table, name),
        (~np.isin(captures.codes, ["0", "."])).sum(axis=1),
    )
    if len(values) < _ENOUGH_ROWS or (values == values[0]).all():
        return False
    several = times > 1
    agree = [values == times, values == times - 1]
    return any(own.mean() >= 0.9 and several.any() and own[several].mean() >= 0.8 for own in agree)


def _values(table: Table, name: str) -> np.ndarray:
    places, texts = pd.factorize(table.cells[name].to_numpy())
    return np.nan_to_num([to_number(text) for text in texts], nan=0.5, posinf=0.5, neginf=0.5)[
        places
    ]


def _names_each_row(table: Table) -> bool:
    column = roles.find(table, "animal")
    return column is not None and table.cells[column].nunique() > len(table.cells) / 2
