"""Counts by release and later occasion: an m-array, or a matrix of dead recoveries.

An m-array is held as a short history for each cell: the release, and the next capture, after which
the animal is removed and counted among that occasion's releases. Recoveries become LDLD pairs.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.histories import layouts
from jaxcr.data.histories.assemble import ByOccasion, as_frame, read_by_occasion
from jaxcr.data.histories.container import Histories, Origin
from jaxcr.data.histories.layouts import M_ARRAY
from jaxcr.data.tables.cells import MISSING, fold, to_number
from jaxcr.data.tables.columns import frame_of
from jaxcr.data.tables.table import Table, check_limit
from jaxcr.errors import DataError

RELEASED = r"(number|no|n)?(of)?(released|releases|rel|ringed|banded|marked)|r|ri|rt"
NEVER = r"(never|not).*|lost|unseen"
TOTAL = r"(total|sum).*|recaptured|recovered"
OCCASION = (
    r"(release|ringing|banding)?(occasion|year|time|period|cohort)s?|release|i|t|"
    r"year(ringed|banded)"
)
_FORM = (
    "An m-array has a row for each release and a column for each later occasion. It also needs "
    "a last column of those never seen again, or one headed 'released'."
)


def read_m_array(table: Table, occasion_covariates: ByOccasion) -> Histories:
    """Several can stand one below the other, with a column `group`."""
    group = table.find("group")
    labels = table.cells[group].to_numpy() if group else np.zeros(len(table.cells))
    members = [np.flatnonzero(labels == label) for label in pd.unique(labels)]
    releases = len(members[0])
    if any(len(rows) != releases for rows in members):
        raise DataError(f"{table.source}: each group needs a row for every release.")
    recaptures, never, occasions, note = _columns(table, group, members[0])
    release_of = np.empty(len(labels), dtype=int)
    release_of[np.concatenate(members)] = np.tile(np.arange(releases), len(members))
    too_soon = (np.arange(releases) < release_of[:, None]) & (recaptures.to_numpy() > 0)
    for name, wrong in zip(recaptures, too_soon.T, strict=True):
        table.refuse(name, wrong, f"would be a recapture no later than its release. {_FORM}")

    if releases > 2 and not recaptures.to_numpy()[np.arange(len(labels)), release_of].any():
        raise DataError(
            f"{table.source}: no animal was caught next on the very next occasion. If the "
            f"first column is that of the first occasion, take it out. {_FORM}"
        )

    cells = np.column_stack([recaptures, never])
    rows, columns = np.nonzero(cells)
    if not len(rows):
        raise DataError(f"{table.source} has no animal that was released.")
    check_limit(table.source, "animals", int(cells.sum()))
    histories, found = np.zeros((len(rows), releases + 1), dtype=np.int64), columns < releases
    histories[np.arange(len(rows)), release_of[rows]] = 1
    histories[found, columns[found] + 1] = 1
    by_occasion = read_by_occasion(occasion_covariates, releases + 1)
    return Histories(
        histories=histories,
        counts=cells[rows, columns].astype(np.int64),
        covariates=frame_of({"group": labels[rows]} if group else {}, len(rows)),
        occasions=occasions,
        states=("1",),
        sampled=np.ones(histories.shape, dtype=bool),
        removed=found,
        occasion_covariates=as_frame(by_occasion, releases + 1),
        _origin=Origin(
            source=table.source,
            lines=table.cells.index.to_numpy()[rows],
            columns=tuple(map(str, occasions)),
            row_word=table.row_word,
            notes=(*table.notes, note),
            doubts=table.doubts,
            layout=M_ARRAY,
            left_out=table.left_out,
            parts=table.parts,
        ),
    )


def _columns(
    table: Table, group: str | None, first_rows: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray, tuple[int, ...], str]:
    """The recaptures; those never seen again; the occasions' labels; and a note of the reading."""
    released, never, when, totals = (headed(table, x) for x in (RELEASED, NEVER, OCCASION, TOTAL))
    others = [k for k in table.names if k not in (group, *released, *never, *when, *totals)]
    releases = len(first_rows)
    if not when and len(others) > releases and _counts_up(table, others[0], first_rows):
        when, others = others[:1], others[1:]
    if len(others) == releases + 1 and not never:
        is_first_full = counts_in(table, others[0])[first_rows[1:]].any()
        if is_first_full and not released:
            released, others = others[:1], others[1:]
        else:
            never, others = others[-1:], others[:-1]
    elif len(others) == releases + 2 and not (never or released):
        released, never, others = others[:1], others[-1:], others[1:-1]
    if len(others) != releases or not (released or never) or max(map(len, (released, never))) > 1:
        raise DataError(
            f"{table.source} has {releases} releases and {len(table.names)} columns. {_FORM}"
        )

    recaptures = pd.DataFrame({name: counts_in(table, name) for name in others})
    found = recaptures.to_numpy().sum(axis=1)
    lost = counts_in(table, never[0]) if never else counts_in(table, released[0]) - found
    if released:
        wrong = (lost < 0) | (lost + found != counts_in(table, released[0]))
        table.refuse(
            released[0], wrong, "released is not the sum of its row's recaptures and losses."
        )
    source = f"column {never[0]!r}" if never else f"{released[0]!r} less the recaptures"
    note = f"an m-array, in which those never seen again are {source}"
    return recaptures, lost, _occasions(table, when, others, first_rows), note


def headed(table: Table, pattern: str) -> list[str]:
    return [name for name in table.names if re.fullmatch(pattern, fold(name))]


def counts_in(table: Table, name: str) -> np.ndarray:
    """A cell that is empty, or holds a dash or a dot, has none."""
    texts = table.cells[name]
    numbers = texts.map(to_number).to_numpy(float)
    numbers = np.where(texts.isin([*MISSING, "-", "\N{EN DASH}", "."]), 0, numbers)
    table.refuse(
        name,
        ~((numbers >= 0) & (numbers < 1e15) & (numbers == np.floor(numbers))),
        "is not a number of animals.",
    )
    return numbers


def _counts_up(table: Table, name: str, rows: np.ndarray) -> bool:
    numbers = table.cells[name].map(to_number).to_numpy(float)[rows]
    return len(rows) > 1 and bool(np.isnan(numbers).all() or (np.diff(numbers) == 1).all())


def _occasions(
    table: Table, when: list[str], later: list[str], rows: np.ndarray
) -> tuple[int, ...]:
    """The releases' labels and the last column's, such as years, if those are numbers that rise."""
    if when or table.row_names is not None:
        texts = table.cells[when[0]] if when else pd.Series(table.row_names).astype(str)
        first = texts.map(to_number).to_numpy(float)[rows]
        last = to_number(re.sub(r"^\D+", "", later[-1]))
        labels = np.r_[first, last if last > first[-1] else first[-1] + 1]
        if (np.diff(labels) > 0).all() and not (labels % 1).any():
            return tuple(labels.astype(int).tolist())
    years = np.array([to_number(re.sub(r"^\D+", "", name)) for name in later])
    if years[0] > 1000 and (np.diff(years) > 0).all():
        return tuple(np.r_[years[0] - 1, years].astype(int).tolist())
    return tuple(range(1, len(later) + 2))


_RECOVERY_FORM = (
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
    cells = cells if cells["group"].nunique() > 1 else cells.drop(columns="group")
    hints = table.hints.with_role("freq", "freq")
    return replace(table, cells=cells, hints=hints, has_header=True, layout=layouts.LIVE_DEAD)


def read_recovery_matrix(table: Table) -> Table:
    """From a table. Several can stand one below the other, with a column `group`."""
    group, released, never = table.find("group"), headed(table, RELEASED), headed(table, NEVER)
    apart = group, *released, *never, *headed(table, TOTAL), *headed(table, OCCASION)
    years = [name for name in table.names if name not in apart]
    if not (released or never) or not years:
        raise DataError(f"{table.source} does not say how many were released. {_RECOVERY_FORM}")
    labels = table.cells[group].to_numpy() if group else np.full(len(table.cells), "")
    occasions = pd.Series(labels).groupby(labels).cumcount().to_numpy()
    _check_years(table, occasions)
    if occasions.max() >= len(years):
        raise DataError(
            f"{table.source} has more releases than years of recovery. {_RECOVERY_FORM}"
        )
    found = np.column_stack([counts_in(table, name) for name in years]).astype(int)
    for place, name in enumerate(years):
        too_soon = (place < occasions) & (found[:, place] > 0)
        table.refuse(name, too_soon, f"would be a recovery before the release. {_RECOVERY_FORM}")
    totals = found.sum(axis=1) + counts_in(table, never[0]) if never else None
    if released:
        stated = counts_in(table, released[0])
        wrong = stated != (stated if totals is None else totals)
        table.refuse(released[0], wrong, "is not the sum of its row.")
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
        table.refuse(
            name,
            np.isfinite(firsts) & (firsts != firsts[0]) & np.isfinite(firsts[0]),
            "is out of step. Give each year a row, with 0 released if none was.",
        )
