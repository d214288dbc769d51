"""An m-array: for each release, how many were next caught on each later occasion.

It is held as a short history for each cell: the release, and the next capture, after which the
animal is removed and counted among that occasion's releases.
"""

import re

import numpy as np
import pandas as pd

from jaxcr.data.assemble import ByOccasion, as_frame, read_by_occasion
from jaxcr.data.columns import frame_of
from jaxcr.data.histories import Histories, Origin
from jaxcr.data.layouts import M_ARRAY
from jaxcr.data.limits import check_limit
from jaxcr.data.table import Table
from jaxcr.data.text import MISSING, fold, to_number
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
        table.reject(name, wrong, f"would be a recapture no later than its release. {_FORM}")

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
        table.reject(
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
    table.reject(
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
