"""`read_spatial`: captures and detectors, joined and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data import roles
from jaxcr.data.animals import animal_column, identified, read_tags
from jaxcr.data.columns import frame_of, one_for_each, read_covariates, read_whole_numbers
from jaxcr.data.hints import Columns, Hints, Missing, checked_hints
from jaxcr.data.periods import Period, checked_period
from jaxcr.data.sources import Source, content_of
from jaxcr.data.spatial import camtrap_dp, projection
from jaxcr.data.spatial import captures as rows
from jaxcr.data.spatial.calendar import Calendar, Clock, find_clock, read_calendar
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.detectors import (
    Detectors,
    concatenated,
    from_table,
    on_a_plane,
    plain_names,
)
from jaxcr.data.spatial.surveys import (
    all_surveys,
    in_order,
    laid_out,
    survey_labels,
    survey_lengths,
)
from jaxcr.data.spatial.tables import open_spatial
from jaxcr.data.table import Table
from jaxcr.data.text import cell_text
from jaxcr.data.units import KILOMETRES, checked_unit
from jaxcr.data.unknowns import with_unknowns
from jaxcr.data.workbook import is_workbook
from jaxcr.errors import DataError, DataWarning, suggest, warn

KINDS = ("proximity", "count", "multi", "single")
_ROLES = (
    *("animal", "occasion", "date", "time", "detector", "x", "y", "longitude", "latitude"),
    *("survey", "count", "detected", "species", "usage", "effort", "setup", "retrieval"),
)
_MOST_OFF = 0.25  # The share of dated records that may fall when their camera was off.


class _Asked(NamedTuple):
    """Those of the arguments that concern the captures."""

    detector: str
    occasions: Any
    species: str | Sequence[str] | None
    given_crs: str | None  # Of the places in the files.


def read_spatial(
    captures: Source,
    detectors: Source | Sequence[Source] | Mapping[Any, Source] | None = None,
    *,
    detector: str,
    occasions: int | Mapping[Any, int] | Sequence[Any] | None = None,
    unit: str | None = None,
    covariates: Sequence[str] | None = None,
    detector_covariates: Sequence[str] | None = None,
    form: str | None = None,
    columns: Columns = None,
    missing: Missing = None,
    period: Period = None,
    date_order: str | None = None,
    species: str | Sequence[str] | None = None,
    tags: str | None = None,
    crs: Any = None,
) -> Spatial:
    """Read captures and detectors. Print the result to see how they were understood.

    Args:
        captures, detectors: DataFrames, tables or secr's text files. A workbook may hold both,
            and so does the folder of a Camtrap DP. Each survey may have its own detectors: give a
            list, in the order of the surveys' names, or a dict by name.
        detector: "proximity", "count", "multi" or "single".
        occasions: Their number, or that in each survey; for dated captures, perhaps their dates.
            By default as many as the detectors' usage or dates give, or else the last on which
            anything was detected.
        unit: Of x and y: "m" or "km". By default that in their headers, or else "m".
        covariates, detector_covariates: Names for those in secr's files, which have no header.
        form: "detector" or "xy", if secr's captures could be read either way.
        columns: Which header plays which role, in either table. The roles are animal, occasion,
            date, time, detector, x, y, longitude, latitude, survey, count, detected, species,
            usage, effort, setup and retrieval.
        missing, date_order, species, tags: As in `read_histories`.
        period: Groups dates into occasions, which are otherwise days. Effort is in days.
        crs: The coordinate reference system of x and y, such as "EPSG:32633". It is needed only to
            use a habitat that is in another, or for degrees that are headed x and y.

    Raises:
        DataError: A source is wrong or ambiguous. The message says where, and what settles it.

    Warns:
        DataWarning: A reading may not be what was meant. The result keeps these in `warnings`.
    """
    detector, period = checked_kind(detector), checked_period(period)
    unit = None if unit is None else checked_unit(unit)
    crs = None if crs is None else projection.checked_crs(crs, "crs=")
    if form not in (None, "detector", "xy"):
        raise DataError(f"form= is 'detector' or 'xy', not {form!r}.")
    hints = checked_hints(roles.checked_columns(columns, _ROLES), missing, date_order, tags)
    table, arrays = _open(captures, detectors, hints)
    rows.check_width(table, form)

    cameras = any(own.has_header and roles.find(own, "setup") for own in arrays.values())
    clock = find_clock(table, period, cameras)
    table, labels = survey_labels(clock.table, clock.columns, dated=clock.dated is not None)
    table, found = _detectors(table, arrays, labels, clock, occasions, _names(detector_covariates))
    table = rows.with_header(table, found.names, found.places, form, _names(covariates))
    roles.check_hints(table, found.table, *arrays.values())
    layout = on_a_plane(found, unit, crs)
    labels, surveys = all_surveys(table, labels, layout)
    calendar = read_calendar(clock._replace(table=table), labels, layout, period, occasions)
    asked = _Asked(detector, occasions, species, crs or found.crs)
    data = _joined(calendar, clock.columns, labels, surveys, asked)
    warn(data.warnings, DataWarning)
    return data


def checked_kind(detector: object) -> str:
    if not isinstance(detector, str) or detector not in KINDS:
        raise DataError(f"There is no kind of detector {detector!r}. {suggest(detector, KINDS)}")
    return detector


def _names(given: Any) -> list[str] | None:
    if given is None:
        return None
    if not np.iterable(given):
        raise DataError(f"Covariates are named by a list of names, not {given!r}.")
    return [given] if isinstance(given, str) else [*map(str, given)]


def _open(captures: Any, detectors: Any, hints: Hints) -> tuple[Table, dict[str | int, Table]]:
    """The captures, and each table of detectors by its survey's name or its place in a list."""
    if package := camtrap_dp.package_files(captures):
        captures, detectors = package[0], package[1] if detectors is None else detectors
    if detectors is None:
        if isinstance(captures, pd.DataFrame) or not is_workbook(content_of(captures)):
            raise DataError(
                "Give the detectors' file too, as detectors=. Only a workbook holds both."
            )
        detectors = captures
    if isinstance(detectors, Mapping):
        sources: dict[str | int, Any] = {cell_text(name): own for name, own in detectors.items()}
    else:
        sources = dict(enumerate(detectors if isinstance(detectors, list | tuple) else [detectors]))
    if not sources:
        raise DataError("detectors= is empty. Give a file, or one for each survey.")
    arrays = {key: open_spatial(source, "detectors", hints) for key, source in sources.items()}
    table = open_spatial(captures, "captures", hints)
    if list(arrays) == [0] and camtrap_dp.is_package(table, arrays[0]):
        table, arrays[0] = camtrap_dp.by_station(table, arrays[0])
    return table, arrays


def _detectors(
    table: Table,
    arrays: dict[str | int, Table],
    labels: np.ndarray | None,
    clock: Clock,
    occasions: Any,
    covariates: list[str] | None,
) -> tuple[Table, Detectors]:
    """How to read a detector's usage may depend on how many occasions its survey had."""

    def last(survey: str | None) -> int | None:
        stated = occasions
        if isinstance(occasions, Mapping):
            stated = {cell_text(name): length for name, length in occasions.items()}.get(
                str(survey)
            )
        if isinstance(stated, int | np.integer) and stated > 0:
            return int(stated)
        if clock.numbers is None:
            return None
        own = clock.numbers if survey is None or labels is None else clock.numbers[labels == survey]
        return int(np.abs(own).max()) if len(own) else None

    if list(arrays) == [0]:
        return table, from_table(arrays[0], covariates, last(None))
    surveys = [str(key) for key in arrays]
    if 0 in arrays:
        table, surveys = in_order(table, labels, len(arrays))
    parts = {
        survey: from_table(own, covariates, last(survey))
        for survey, own in zip(surveys, arrays.values(), strict=True)
    }
    for survey, own in parts.items():
        if last(survey) is None and own.effort.ndim == 1:
            raise DataError(f"Nothing shows how long survey {survey!r} ran. Give occasions=.")
    return table, concatenated(parts, {survey: last(survey) or 0 for survey in surveys})


def _joined(
    calendar: Calendar,
    clock: list[str],
    labels: np.ndarray,
    surveys: tuple[str, ...],
    asked: _Asked,
) -> Spatial:
    table, layout, times = calendar.table, calendar.layout, calendar.occasions
    lengths, note = survey_lengths(
        surveys, pd.Series(np.abs(times), labels), layout, asked.occasions
    )
    late = np.abs(times) > pd.Series(labels).map(lengths).to_numpy()
    if late.any():
        table.reject(
            clock[0], late, f"is after the last occasion, which is {lengths[labels[late][0]]}."
        )
    detectors, detector_covariates, effort = laid_out(layout, lengths)

    table, animal = animal_column(table.noting(note))
    table, count, counts = _counts(table, calendar)
    real = (table.cells[animal] != "NONE").to_numpy() & (counts > 0)
    table, known = identified(
        table.select(real), animal, asked.species, calendar.moments is not None
    )
    kept = np.flatnonzero(real)[known]
    to_plane = partial(_to_plane, layout, asked.given_crs)
    table, places, used = rows.find_detectors(
        table.select(known), labels[kept], detectors, to_plane
    )
    table, working = _while_working(table, used[0], calendar, kept, places, effort, lengths)
    table, kept, places = table.select(working), kept[working], places[working]

    table, names = read_tags(table, animal)
    labels, times, names = labels[kept], times[kept], plain_names(pd.Series(names, dtype=object))
    keys = pd.MultiIndex.from_arrays([labels, names])
    animals = pd.factorize(keys)[0] if len(keys) else np.zeros(0, dtype=int)
    found = pd.DataFrame(
        {"animal": animals, "occasion": np.abs(times), "detector": places, "count": counts[kept]}
    )
    if calendar.moments is not None:
        table, found = _without_twins(table, found, calendar.moments[kept])
    if asked.detector == "proximity":
        table, found = rows.once_each(table, found, animal, dated=calendar.moments is not None)
    counted = (found["count"] > 0).to_numpy()
    rows.check_captures(
        table.select(counted), found[counted], times[counted] < 0, asked.detector, animal
    )
    array = layout.table.doubting(rows.check_strays(layout, found, detectors))

    taken = {animal, *clock, count, roles.find(table, "survey"), *used}
    others = [name for name in table.names if name not in taken and len(found)]
    table = with_unknowns(table, others).with_remarks_of(array)
    columns = read_covariates(table, others)
    columns = {k: one_for_each(table, k, own, animals, "animal") for k, own in columns.items()}
    first = np.unique(animals, return_index=True)[1]
    seen = {"survey": labels[first], "animal": names[first]}
    every = layout.covariates | columns
    return Spatial(
        captures=found.groupby(["animal", "occasion", "detector"], as_index=False).sum(),
        animals=frame_of(seen | {"removed": np.bincount(animals, times < 0) > 0}, len(first)),
        covariates=frame_of({name: own.values for name, own in columns.items()}, len(first)),
        detectors=detectors,
        detector_covariates=detector_covariates,
        effort=effort,
        surveys=surveys,
        detector=asked.detector,
        unit=str(layout.unit),
        _source=table.source,
        _notes=tuple(dict.fromkeys(table.noting(*(own.note for own in every.values())).notes)),
        _problems={name: own.problem for name, own in every.items() if own.problem},
        crs=layout.crs,
        warnings=tuple(dict.fromkeys(table.doubts)),
        _given_crs=asked.given_crs,
    )


def _counts(table: Table, calendar: Calendar) -> tuple[Table, str | None, np.ndarray]:
    """The detections in each row. In timed records a count is of the animals in the picture."""
    timed = calendar.moments is not None and not np.isnat(calendar.moments).all()
    column = roles.find(table, "count")
    if column is None and (flag := roles.find(table, "detected")):
        return table, flag, table.cells[flag].map(roles.to_flag).ne(False).to_numpy(int)
    if column is None or (timed and not roles.given(table, "count")):
        for name in roles.likely(table, "count")[:1] if not timed else ():
            table = table.doubting(
                f"column {name!r} was taken as a covariate. If it counts detections, give "
                f"{roles.advice('count', name)}; if not, {roles.advice('count', None)}."
            )
        return table, column, np.ones(len(table.cells), dtype=int)
    counts = read_whole_numbers(table, column, "a count")
    table.reject(column, counts < 0, "is a negative count.")
    return table, column, counts


def _to_plane(layout: Detectors, given_crs: str | None, points: np.ndarray) -> np.ndarray:
    if given_crs is None or layout.crs in (None, given_crs):
        return points
    metres = 1000 * KILOMETRES[str(layout.unit)]
    native = points if projection.is_geographic(given_crs) else points * metres
    return np.nan_to_num(
        projection.transformed(native, given_crs, str(layout.crs)) / metres, posinf=1e30
    )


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
    return replace(table, doubts=(*table.doubts, doubt)), ~off


def _without_twins(
    table: Table, found: pd.DataFrame, moments: np.ndarray
) -> tuple[Table, pd.DataFrame]:
    """Two cameras at a station may picture one animal in the same second."""
    twins = found.assign(moment=moments).duplicated().to_numpy() & ~np.isnat(moments)
    note = f"{twins.sum():,} record(s) that repeat another to the second count once"
    return table.noting(note if twins.any() else ""), found.assign(count=found["count"] * ~twins)
