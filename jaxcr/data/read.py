"""`read_histories`: from any supported source, through a table, to `Histories`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.data import long, mark, wide
from jaxcr.data.assemble import assemble
from jaxcr.data.codes import Captures
from jaxcr.data.columns import MISSING
from jaxcr.data.histories import Histories, numbered
from jaxcr.data.sources import open_source
from jaxcr.data.table import Table, fold
from jaxcr.errors import DataError, listed

_HISTORY = ("ch", "history", "capture_history", "encounter_history")


def read_histories(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    occasions: int | Sequence[Any] | None = None,
    groups: int | str | Sequence[str] | None = None,
    covariates: int | str | Sequence[str] | None = None,
    occasion_covariates: Mapping[str, Sequence[Any]] | pd.DataFrame | None = None,
    sheet: str | None = None,
) -> Histories:
    """Read capture histories. Print the result to see how they were understood.

    Args:
        source: A DataFrame, or the path of a text table, .xlsx workbook or MARK .inp file.
        occasions: Needed only where the source does not show them. The columns that are
            occasions, or how many there are; with a row per capture, every sampled occasion.
        groups: The column that divides the animals into groups, each with its own N (by
            default, one called `group`). For an .inp file, the groups' names or their number.
        covariates: The columns to keep as covariates (by default, all the others). For a file
            with no header, the names of the columns after the histories.
        occasion_covariates: A value for each occasion, such as `{"effort": [20, 20, 35]}`.
        sheet: The sheet to read, if a workbook has several.

    Raises:
        DataError: The source is wrong or ambiguous. The message says where, and what settles it.
    """
    spans, grouping, names = map(
        _count_or_list, ("occasions", "groups", "covariates"), (occasions, groups, covariates)
    )
    table = _open(source, sheet)
    if isinstance(table, str):
        table, grouping, names = mark.read_mark(table, str(source), grouping, names), None, None
    if isinstance(grouping, int) or isinstance(names, int):
        raise DataError("For a table, groups= and covariates= take names, not a number.")
    if not table.has_header:
        (table, spans), names = _name_columns(table, spans, names), None
    if grouping:
        table = _with_groups(table, grouping)
    captures = _find_captures(table, spans, _kept(table, names))
    others = [name for name in captures.table.names if name not in captures.columns]
    dropped = set(table.names) - set(_kept(table, names))
    return assemble(captures, [name for name in others if name not in dropped], occasion_covariates)


def _count_or_list(argument: str, value: Any) -> Any:
    if value is None:
        return None
    if isinstance(value, str):
        return [value]
    if isinstance(value, int | np.integer) and value >= (argument != "covariates"):
        return int(value)
    if np.iterable(value) and (len(items := list(value)) or argument != "occasions"):
        return items
    raise DataError(f"{argument}= takes a list of names or a positive number, not {value!r}.")


def _open(source: object, sheet: str | None) -> Table | str:
    """A table, or the text of a MARK file."""
    opened = open_source(source, sheet)
    if isinstance(opened, Table):
        return opened
    is_mark = opened.source.lower().endswith(".inp") or mark.looks_like_mark(opened.text)
    return opened.text if is_mark else opened.table()


def _name_columns(table: Table, occasions: Any, names: Sequence[str] | None) -> tuple[Table, Any]:
    """Give a header to a file that has none."""
    if isinstance(occasions, list):
        raise DataError(f"{table.source} has no header, so occasions= takes a number.")
    if table.cells.iloc[:, 0].str.fullmatch(r"[0-9A-Z.]{2,}(?<!\.0)").all():
        table = replace(table, cells=table.cells.rename(columns={table.names[0]: "ch"}))
        if names is None:
            wide.refuse_unnamed_frequencies(wide.read_ch(table, "ch", occasions))
        return wide.name_headerless(table, 1, names), occasions
    if not isinstance(occasions, int):
        raise DataError(
            f"{table.source} seems to have no header: {table.row_word} {table.cells.index[0]} "
            f"holds {listed(table.cells.iloc[0], most=10)}. Give the number of leading columns "
            "that are occasions in occasions=, and the names of the rest in covariates=."
        )
    if names is None:
        wide.refuse_unnamed_frequencies(wide.read_leading(table, occasions))
    leading = wide.read_leading(table, occasions).columns
    return wide.name_headerless(table, occasions, names), list(leading)


def _with_groups(table: Table, columns: Sequence[str]) -> Table:
    """Add the column `group`, which crosses the given ones."""
    columns = [table.require(name) for name in columns]
    if (existing := table.find("group")) and [existing] != columns:
        raise DataError(f"{table.source} has a column {existing!r} besides groups=. Rename it.")
    if existing:
        return table
    parts = table.cells[columns]
    for name in columns:
        table.reject(name, parts[name].isin(MISSING).to_numpy(), "names no group.")
    crossed = np.array([" ".join(row) for row in parts.to_numpy()], dtype=object)
    return replace(table, cells=table.cells.assign(group=crossed).astype(object))


def _kept(table: Table, covariates: Sequence[str] | None) -> list[str]:
    """The columns to read. Frequencies and groups stay, whatever the list of covariates."""
    if covariates is None:
        return table.names
    series = {fold(stem): columns for stem, columns in numbered(table.names).items()}
    kept = {table.find("freq", "frequency"), table.find("count"), table.find("group")}
    for name in covariates:
        if table.find(str(name)) is None and fold(str(name)) in series:
            kept.update(column for _, column in series[fold(str(name))])
        else:
            kept.add(table.require(name))
    return [name for name in table.names if name in kept]


def _find_captures(table: Table, occasions: Any, keep: list[str]) -> Captures:
    names = isinstance(occasions, list)
    if (ch := table.find(*_HISTORY)) and not names:
        return wide.read_ch(table, ch, occasions)
    animal, occasion = table.first_of(long.ANIMAL), table.first_of(long.OCCASION)
    is_long = animal and occasion
    if names and (not is_long or all(table.find(str(name)) for name in occasions)):
        return wide.read_columns(table, [table.require(name) for name in occasions])
    if not names and (found := wide.find_occasions(table)) and occasions in (None, len(found)):
        return wide.read_columns(table, found)
    if animal and occasion:
        return long.read_long(table, animal, occasion, occasions, keep)
    if occasions is not None:
        return wide.read_leading(table, occasions)
    raise DataError(
        f"{table.source}: found no capture histories among the columns {listed(table.names)}. "
        "Name the occasions y1, y2, ... or list them in occasions=; or give a column ch; or, "
        "for a row per capture, the columns animal and occasion."
    )
