"""`read_spatial`: captures and detectors, joined and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.data.spatial import camtrap_dp, projection
from jaxcr.data.spatial import captures as rows
from jaxcr.data.spatial.calendar import Clock, find_clock, read_calendar
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.detectors import (
    Detectors,
    concatenated,
    from_table,
    on_a_plane,
)
from jaxcr.data.spatial.joining import Asked, joined
from jaxcr.data.spatial.over_time import OverTime, with_covariates
from jaxcr.data.spatial.surveys import (
    all_surveys,
    in_order,
    stated_length,
    survey_labels,
)
from jaxcr.data.spatial.tables import open_spatial
from jaxcr.data.tables import roles
from jaxcr.data.tables.accounting import Skip, accounted_for
from jaxcr.data.tables.animals import SameAnimal, checked_same_animal
from jaxcr.data.tables.cells import cell_text
from jaxcr.data.tables.hints import Columns, Hints, Missing, Period, checked_hints
from jaxcr.data.tables.sources import Source, content_of, is_workbook
from jaxcr.data.tables.table import Table
from jaxcr.data.tables.units import checked_unit
from jaxcr.errors import DataError, DataWarning, suggest, warn

KINDS = ("proximity", "count", "binomial", "multi", "single")
_ROLES = (
    *("animal", "occasion", "date", "time", "detector", "x", "y", "longitude", "latitude"),
    *("survey", "count", "detected", "species", "usage", "effort", "setup", "retrieval"),
)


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
    occasion_covariates: OverTime = None,
    survey_covariates: OverTime = None,
    same_animal: SameAnimal = None,
    skip: Skip = None,
) -> Spatial:
    """Read captures and detectors. Print the result to see how they were understood.

    Args:
        captures, detectors: DataFrames, tables or secr's text files. A workbook may hold both,
            and so does the folder of a Camtrap DP. Each survey may have its own detectors: give a
            list, in the order of the surveys' names, or a dict by name.
        detector: "proximity", "count", "binomial", "multi" or "single". A binomial count is of
            the trials, such as days, with a detection; the effort is their number.
        occasions: Their number, or that in each survey; for dated captures, perhaps their dates.
            By default as many as the detectors' usage or dates give, or else the last on which
            anything was detected.
        unit: Of x and y: "m" or "km". By default that in their headers, or else "m".
        covariates, detector_covariates: Names for those in secr's files, which have no header.
        form: "detector" or "xy", if secr's captures could be read either way.
        columns: Which header plays which role, in either table. The roles are animal, occasion,
            date, time, detector, x, y, longitude, latitude, survey, count, detected, species,
            usage, effort, setup and retrieval.
        missing, date_order, species, tags, same_animal: As in `read_histories`.
        skip: Likewise. A list of lines is of the captures.
        period: Groups dates into occasions, which are otherwise days. Effort is in days.
        crs: The coordinate reference system of x and y, such as "EPSG:32633". It is needed only to
            use a habitat that is in another, or for degrees that are headed x and y.
        occasion_covariates: A table with a column `occasion`, and `survey` if they differ by
            survey; or a dict with a list for each name, such as `{"rain": [0, 4, 1]}`.
        survey_covariates: A table with a column `survey`; or a dict such as
            `{"mast": {"2019": 0.2, "2020": 1.4}}`, or with lists in the surveys' order of time.

    Returns:
        A `Spatial`.

    Raises:
        DataError: A source is wrong or ambiguous. The message says where, and what settles it.

    Warns:
        DataWarning: A reading may not be what was meant. The result keeps these in `warnings`.

    Example:
        >>> files = "captures.csv", "detectors.csv"
        >>> data = jaxcr.read_spatial(*files, detector="proximity", unit="km")
    """
    detector = checked_kind(detector)
    unit = None if unit is None else checked_unit(unit)
    crs = None if crs is None else projection.checked_crs(crs, "crs=")
    if form not in (None, "detector", "xy"):
        raise DataError(f"form= is 'detector' or 'xy', not {form!r}.")
    headers = roles.checked_columns(columns, _ROLES)
    hints = checked_hints(headers, missing, species, period, date_order, tags)
    names = _names(covariates), _names(detector_covariates)

    def read(hints: Hints) -> Spatial:
        table, arrays = _open(captures, detectors, hints)
        rows.check_width(table, form)
        cameras = any(array.has_header and roles.find(array, "setup") for array in arrays.values())
        clock = find_clock(table, hints.heed("period"), cameras)
        table, labels = survey_labels(clock.table, clock.columns, dated=clock.dated is not None)
        table, found = _detectors(table, arrays, labels, clock, occasions, names[1])
        table = rows.with_header(table, found.names, found.places, form, names[0])
        roles.check_hints(table, found.table, *arrays.values())
        layout = on_a_plane(found, unit, crs)
        labels, surveys = all_surveys(table, labels, layout)
        clock = clock._replace(table=table)
        calendar = read_calendar(clock, labels, layout, hints.period, occasions)
        asked = Asked(detector, occasions, crs or found.crs)
        data = joined(calendar, clock.columns, labels, surveys, asked)
        return with_covariates(data, occasion_covariates, survey_covariates, hints)

    data = accounted_for(read, replace(hints, same_animal=checked_same_animal(same_animal)), skip)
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
    package = camtrap_dp.package_files(captures)
    if package:
        captures, detectors = package[0], package[1] if detectors is None else detectors
    if detectors is None:
        if isinstance(captures, pd.DataFrame) or not is_workbook(content_of(captures)):
            raise DataError(
                "Give the detectors' file too, as detectors=. Only a workbook holds both."
            )
        detectors = captures
    if isinstance(detectors, Mapping):
        sources: dict[str | int, Any] = {cell_text(name): part for name, part in detectors.items()}
    else:
        sources = dict(enumerate(detectors if isinstance(detectors, list | tuple) else [detectors]))
    if not sources:
        raise DataError("detectors= is empty. Give a file, or one for each survey.")
    others = hints.for_other_tables
    arrays = {key: open_spatial(source, "detectors", others) for key, source in sources.items()}
    arrays = {key: roles.with_joined_names(array) for key, array in arrays.items()}
    table = roles.with_joined_names(open_spatial(captures, "captures", hints))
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
        stated = stated_length(occasions, survey)
        if stated:
            return stated
        if clock.numbers is None:
            return None
        survey_occasions = (
            clock.numbers if survey is None or labels is None else clock.numbers[labels == survey]
        )
        return int(np.abs(survey_occasions).max()) if len(survey_occasions) else None

    if list(arrays) == [0]:
        return table, from_table(arrays[0], covariates, last(None))
    surveys = [str(key) for key in arrays]
    if 0 in arrays:
        table, surveys = in_order(table, labels, len(arrays))
    parts = {
        survey: from_table(array, covariates, last(survey))
        for survey, array in zip(surveys, arrays.values(), strict=True)
    }
    for survey, part in parts.items():
        if last(survey) is None and part.effort.ndim == 1:
            raise DataError(f"Nothing shows how long survey {survey!r} ran. Give occasions=.")
    return table, concatenated(parts, {survey: last(survey) or 0 for survey in surveys})
