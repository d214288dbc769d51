"""Captures joined to their detectors and occasions, and checked against them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.spatial import captures as rows
from jaxcr.data.spatial import projection
from jaxcr.data.spatial.calendar import Calendar
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.detectors import Detectors, plain_names
from jaxcr.data.spatial.surveys import laid_out, survey_lengths
from jaxcr.data.tables import roles
from jaxcr.data.tables.animals import animal_column, identified, read_tags
from jaxcr.data.tables.cells import to_flag, to_number
from jaxcr.data.tables.columns import frame_of, one_for_each, read_covariates, read_whole_numbers
from jaxcr.data.tables.table import Table
from jaxcr.data.tables.unknowns import with_unknowns
from jaxcr.errors import DataError

_MOST_OFF = 0.25  # The share of dated records that may fall when their camera was off.
_MOST_REPEATS = 1000
_MANY_ROWS = 8  # For a count that equals its animal's rows to be more than chance.


class Asked(NamedTuple):
    """Those of the arguments that concern the captures."""

    detector: str
    occasions: Any
    given_crs: str | None  # Of the places in the files.


class _Detections(NamedTuple):
    """The rows of the captures that are of known animals, at detectors that worked."""

    table: Table
    animal: str  # Its column.
    used: set[str]  # The columns that played a role.
    rows: np.ndarray  # Of the whole table.
    detectors: np.ndarray
    counts: np.ndarray


def joined(
    calendar: Calendar,
    clock: list[str],
    labels: np.ndarray,
    surveys: tuple[str, ...],
    asked: Asked,
) -> Spatial:
    """`clock` is the columns that gave the occasions, and `labels` each capture's survey."""
    layout, occasions = calendar.layout, pd.Series(np.abs(calendar.occasions), labels)
    lengths, note = survey_lengths(surveys, occasions, layout, asked.occasions)
    ends = occasions.index.map(lengths).to_numpy()
    late = occasions.to_numpy() > ends
    if late.any():
        reason = f"is after the last occasion, which is {ends[late][0]}."
        calendar.table.reject(clock[0], late, reason)
    detectors, detector_covariates, effort = laid_out(layout, lengths)
    seen = _detections(calendar, labels, detectors, effort, lengths, asked)

    table, names = read_tags(seen.table.noting(note), seen.animal)
    labels, times = labels[seen.rows], calendar.occasions[seen.rows]
    names = plain_names(pd.Series(names, dtype=object))
    keys = pd.MultiIndex.from_arrays([labels, names])
    animals = pd.factorize(keys)[0] if len(keys) else np.zeros(0, dtype=int)
    found = pd.DataFrame({"animal": animals, "occasion": np.abs(times)})
    found = found.assign(detector=seen.detectors, count=seen.counts)
    table, found = _as_recorded(seen._replace(table=table), found, calendar, asked.detector)
    if asked.detector == "binomial":
        table, found = _within_trials(table, seen, found, effort, calendar)
    array = layout.table.doubting(rows.check_strays(layout, found, detectors))

    others = [name for name in table.names if name not in {*seen.used, *clock} and len(found)]
    table = with_unknowns(table, others).with_remarks_of(array)
    columns = read_covariates(table, others)
    columns = {
        k: one_for_each(table, k, column, animals, "animal") for k, column in columns.items()
    }
    first = np.unique(animals, return_index=True)[1]
    named = {"survey": labels[first], "animal": names[first]}
    every = layout.covariates | columns
    return Spatial(
        captures=found.groupby(["animal", "occasion", "detector"], as_index=False).sum(),
        animals=frame_of(named | {"removed": np.bincount(animals, times < 0) > 0}, len(first)),
        covariates=frame_of({name: column.values for name, column in columns.items()}, len(first)),
        detectors=detectors,
        detector_covariates=detector_covariates,
        effort=effort,
        surveys=surveys,
        detector=asked.detector,
        unit=str(layout.unit),
        _source=table.source,
        _notes=tuple(
            dict.fromkeys(table.noting(*(column.note for column in every.values())).notes)
        ),
        _problems={name: column.problem for name, column in every.items() if column.problem},
        crs=layout.crs,
        warnings=tuple(dict.fromkeys(table.doubts)),
        _given_crs=asked.given_crs,
        _left_out=table.left_out,
    )


def _detections(
    calendar: Calendar,
    labels: np.ndarray,
    detectors: pd.DataFrame,
    effort: np.ndarray,
    lengths: Mapping[str, int],
    asked: Asked,
) -> _Detections:
    table, animal = animal_column(calendar.table)
    table, count, counts = _counts(table, animal, calendar, asked.detector)
    is_none = pd.Series(table.cells[animal].to_numpy() == "NONE")  # secr's empty survey
    if is_none.any():
        is_none = is_none.groupby(labels).transform("all")
    real = ~is_none.to_numpy() & (counts > 0)
    table, known = identified(table.without(~real, "no detection"), animal)
    kept = np.flatnonzero(real)[known]
    to_plane = partial(_to_plane, calendar.layout, asked.given_crs)
    table, places, where = rows.find_detectors(table, labels[kept], detectors, to_plane)
    table, working = _while_working(table, where[0], calendar, kept, places, effort, lengths)
    used = {name for name in (animal, count, roles.find(table, "survey"), *where) if name}
    kept = kept[working]
    return _Detections(table, animal, used, kept, places[working], counts[kept])


def _as_recorded(
    seen: _Detections, found: pd.DataFrame, calendar: Calendar, detector: str
) -> tuple[Table, pd.DataFrame]:
    """With a count of 0 for each repeat that this kind of detector does not record."""
    table, dated = seen.table, calendar.moments is not None
    if calendar.moments is not None:
        table, found = _without_twins(table, found, calendar.moments[seen.rows])
    if detector == "proximity":
        table, found = rows.once_each(table, found, seen.animal, dated)
    counted, removed = (found["count"] > 0).to_numpy(), calendar.occasions[seen.rows] < 0
    rows.check_captures(
        table.select(counted), found[counted], removed[counted], detector, seen.animal
    )
    return table, found


def _within_trials(
    table: Table, seen: _Detections, found: pd.DataFrame, effort: np.ndarray, calendar: Calendar
) -> tuple[Table, pd.DataFrame]:
    """A binomial count cannot exceed the effort. Where there are dates, a trial is a day."""
    cell = ["animal", "occasion", "detector"]
    if calendar.daily is not None:
        again = found[cell].assign(day=calendar.daily[1][seen.rows]).duplicated().to_numpy()
        note = f"{again.sum():,} repeat(s) at one detector on one day count once"
        table, found = table.noting(note * bool(again.any())), found.assign(count=1 - again)
    trials = np.ceil(effort[found["detector"], found["occasion"] - 1])
    table.reject(
        seen.animal,
        (found.groupby(cell)["count"].transform("sum") > trials).to_numpy(),
        "is detected more often than its detector had trials on that occasion. Give the number of "
        "trials as the detectors' effort, or use detector='count'.",
    )
    return table, found


def _counts(
    table: Table, animal: str, calendar: Calendar, detector: str
) -> tuple[Table, str | None, np.ndarray]:
    """The detections in each row, and the column that gave them. A count may be of ticks, too."""
    ones, column = np.ones(len(table.cells), dtype=int), roles.find(table, "count")
    can_repeat = detector in ("count", "binomial")
    if column is None and (flag := roles.find(table, "detected")):
        return table, flag, table.each(flag, lambda text: to_flag(text) is not False, int)
    if column is None:
        for name in roles.likely(table, "count") if can_repeat else ():
            if 1 < table.each(name, to_number, float).max() < _MOST_REPEATS:
                raise roles.either(table, "count", name, "count the detections in each row")
        return table, None, ones
    counts = read_whole_numbers(table, column, "a count")
    table.reject(column, counts < 0, "is a negative count.")
    if roles.given(table, "count") or (counts == 1).all():
        return table, column, counts
    by_animal = pd.Series(counts).groupby(pd.factorize(table.cells[animal].to_numpy())[0])
    if len(counts) >= _MANY_ROWS and (counts == by_animal.transform("size")).all():
        return table.noting(f"column {column!r} is each animal's number of rows"), column, ones
    if len(counts) - by_animal.ngroups >= _MANY_ROWS and (by_animal.nunique() == 1).all():
        return table, None, ones  # It never changes, so it is a fact about the animal.
    is_timed = calendar.moments is not None and not np.isnat(calendar.moments).all()
    if (is_timed and can_repeat) or (counts.max() > 1 and counts.min() == 0 and not can_repeat):
        raise roles.either(table, "count", column, "count the detections in each row")
    return table, column, counts.clip(max=1) if is_timed else counts


def _to_plane(layout: Detectors, given_crs: str | None, points: np.ndarray) -> np.ndarray:
    if given_crs is None or layout.crs in (None, given_crs):
        return points
    moved = projection.on_plane(points, given_crs, str(layout.crs), str(layout.unit))
    return np.nan_to_num(moved, posinf=1e30)  # A place that is off the Earth is near no detector.


def _while_working(
    table: Table,
    column: str,
    calendar: Calendar,
    kept: np.ndarray,
    places: np.ndarray,
    effort: np.ndarray,
    lengths: Mapping[str, int],
) -> tuple[Table, np.ndarray]:
    """Which captures fall while their detector worked. A few dated ones may not; they go."""
    if calendar.daily is None:
        off = effort[places, np.abs(calendar.occasions[kept]) - 1] == 0
        table.reject(column, off, "has a capture, but that detector was off on that occasion.")
        return table, ~off
    daily, days = calendar.daily
    sources = np.concatenate([calendar.layout.within(survey) for survey in lengths])
    off = (days[kept] < 0) | (daily[sources[places], days[kept]] == 0)
    if not off.any():
        return table, ~off
    complaint = table.complaint(column, off, "has a record from a day on which it was off.")
    advice = f"Check the clock, and the dates in {calendar.layout.table.source}"
    if off.sum() > max(_MOST_OFF * len(off), 1):
        raise DataError(f"{complaint} So are {off.sum():,} in all. {advice}, or give date_order=.")
    doubt = f"{complaint} All {off.sum():,} such record(s) were dropped. {advice}."
    table = table.without(off, "its detector was off")
    return replace(table, doubts=(*table.doubts, doubt)), ~off


def _without_twins(
    table: Table, found: pd.DataFrame, moments: np.ndarray
) -> tuple[Table, pd.DataFrame]:
    """Two cameras at a station may picture one animal in the same second."""
    twins = found.assign(moment=moments).duplicated().to_numpy() & ~np.isnat(moments)
    note = f"{twins.sum():,} record(s) that repeat another to the second count once"
    return table.noting(note if twins.any() else ""), found.assign(count=found["count"] * ~twins)
