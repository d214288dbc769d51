"""Counts that stand for LDLD pairs: a recovery matrix, and MARK's summary of known fates."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data import layouts
from jaxcr.data.m_array import NEVER, OCCASION, RELEASED, TOTAL, counts_in, headed
from jaxcr.data.table import Table
from jaxcr.data.text import to_number
from jaxcr.errors import DataError

_FORM = (
    "A recovery matrix has a row for each year of marking and a column for each year of recovery. "
    "It also needs a column headed 'released', or one of those never found."
)


class Cohort(NamedTuple):
    """The animals that were marked together."""

    line: int
    group: str
    occasion: int  # From 0
    released: int
    recovered: Sequence[int]  # In each interval from its own on


def as_pairs(table: Table, cohorts: Iterable[Cohort], intervals: int) -> Table:
    """With the columns ch, freq, and perhaps group, in place of its own."""
    rows, lines = [], []
    for line, group, occasion, released, recovered in cohorts:
        if sum(recovered) > released:
            raise DataError(
                f"{table.source}, {table.row_word} {line}: {sum(recovered):,} were found dead, "
                f"but only {released:,} were released."
            )
        fates = {2 * interval + 1: count for interval, count in enumerate(recovered, occasion)}
        for place, count in (fates | {2 * occasion: released - sum(recovered)}).items():
            pairs = "".join("01"[k in (2 * occasion, place)] for k in range(2 * intervals))
            if count:
                rows.append((pairs, str(count), group))
                lines.append(line)
    if not rows:
        raise DataError(f"{table.source} has no animal that was released.")
    cells = pd.DataFrame(rows, lines, ["ch", "freq", "group"], dtype=object)
    return Table(
        table.source,
        cells if cells["group"].nunique() > 1 else cells.drop(columns="group"),
        row_word=table.row_word,
        notes=table.notes,
        doubts=table.doubts,
        layout=layouts.LIVE_DEAD,
    )


def read_recovery_matrix(table: Table) -> Table:
    """From a table. Several can stand one below the other, with a column `group`."""
    group, released, never = table.find("group"), headed(table, RELEASED), headed(table, NEVER)
    apart = group, *released, *never, *headed(table, TOTAL), *headed(table, OCCASION)
    years = [name for name in table.names if name not in apart]
    if not (released or never) or not years:
        raise DataError(f"{table.source} does not say how many were released. {_FORM}")
    labels = table.cells[group].to_numpy() if group else np.full(len(table.cells), "")
    occasions = pd.Series(labels).groupby(labels).cumcount().to_numpy()
    _check_years(table, occasions)
    if occasions.max() >= len(years):
        raise DataError(f"{table.source} has more releases than years of recovery. {_FORM}")
    found = np.column_stack([counts_in(table, name) for name in years]).astype(int)
    for place, name in enumerate(years):
        too_soon = (place < occasions) & (found[:, place] > 0)
        table.reject(name, too_soon, f"would be a recovery before the release. {_FORM}")
    totals = found.sum(axis=1) + counts_in(table, never[0]) if never else None
    if released:
        stated = counts_in(table, released[0])
        wrong = stated != (stated if totals is None else totals)
        table.reject(released[0], wrong, "is not the sum of its row.")
        totals = stated
    assert totals is not None
    cohorts = (
        Cohort(line, label, occasion, int(total), row[occasion:].tolist())
        for line, label, occasion, total, row in zip(
            table.cells.index, labels, occasions, totals, found, strict=True
        )
    )
    return as_pairs(table.noting("read as a recovery matrix"), cohorts, len(years))


def _check_years(table: Table, occasions: np.ndarray) -> None:
    """The rows are taken as one year after another, so any column of years must agree."""
    for name in headed(table, OCCASION):
        firsts = table.cells[name].map(to_number).to_numpy(float) - occasions
        table.reject(
            name,
            np.isfinite(firsts) & (firsts != firsts[0]) & np.isfinite(firsts[0]),
            "is out of step. Give each year a row, with 0 released if none was.",
        )
