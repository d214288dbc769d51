"""`read_spatial`: captures and detectors, joined and checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.data.columns import frame_of, read_covariates, read_whole_numbers
from jaxcr.data.limits import LIMITS, check_limit
from jaxcr.data.sources import Source, content_of
from jaxcr.data.spatial import captures as rows
from jaxcr.data.spatial import tables
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.detectors import Detectors, read_detectors, read_names
from jaxcr.data.table import Table, cell_text
from jaxcr.data.units import checked_unit
from jaxcr.data.workbook import is_workbook
from jaxcr.errors import DataError, listed, suggest

KINDS = ("proximity", "count", "multi", "single")


def read_spatial(
    captures: Source,
    detectors: Source | None = None,
    *,
    detector: str,
    occasions: int | Mapping[Any, int] | None = None,
    unit: str = "m",
    covariates: Sequence[str] | None = None,
    detector_covariates: Sequence[str] | None = None,
    form: str | None = None,
) -> Spatial:
    """Read captures and detectors. Print the result to see how they were understood.

    Args:
        captures, detectors: DataFrames, tables or secr's text files. A workbook may hold both.
        detector: "proximity", "count", "multi" or "single".
        occasions: Their number, or that in each survey. By default as many as the detectors' usage
            has, or else the last on which anything was detected.
        unit: Of x and y: "m" or "km".
        covariates, detector_covariates: Names for those in secr's files, which have no header.
        form: "detector" or "xy", if secr's captures could be read either way.

    Raises:
        DataError: A source is wrong or ambiguous. The message says where, and what settles it.
    """
    detector, unit = checked_kind(detector), checked_unit(unit)
    if form not in (None, "detector", "xy"):
        raise DataError(f"form= is 'detector' or 'xy', not {form!r}.")
    if detectors is None and (
        isinstance(captures, pd.DataFrame) or not is_workbook(content_of(captures))
    ):
        raise DataError("Give the detectors' file too, as detectors=. Only a workbook holds both.")
    source = captures if detectors is None else detectors
    layout = read_detectors(source, unit, _names(detector_covariates))
    table = tables.open_captures(captures)
    table = rows.with_header(table, layout.names, layout.places, form, _names(covariates))
    return _joined(table, layout, occasions, detector, unit)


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


def _joined(table: Table, layout: Detectors, occasions: Any, detector: str, unit: str) -> Spatial:
    animal, occasion = rows.required(table, tables.ANIMAL), rows.required(table, tables.OCCASION)
    table, labels, surveys = _surveys(table, layout)
    times = read_whole_numbers(table, occasion, "an occasion's number")
    table.reject(occasion, times == 0, "is no occasion: they count from 1.")
    too_late = f"is beyond the limit of {LIMITS['occasions']:,}. Number the occasions from 1."
    table.reject(occasion, np.abs(times) > LIMITS["occasions"], too_late)
    lengths, notes = _lengths(surveys, pd.Series(np.abs(times), labels), layout, occasions)
    for survey, length in lengths.items():
        late = (labels == survey) & (np.abs(times) > length)
        table.reject(occasion, late, f"is after the last occasion, which is {length}.")
    detectors, detector_covariates, effort = laid_out(layout, lengths)

    count = table.find("count")
    counts = read_whole_numbers(table, count, "a count") if count else np.ones(len(times), int)
    table.reject(count or animal, counts < 0, "is a negative count.")
    real = (table.cells[animal] != "NONE").to_numpy() & (counts > 0)
    table, labels, times, counts = table.select(real), labels[real], times[real], counts[real]
    places, used = rows.find_detectors(table, labels, detectors)
    off = effort[places, np.abs(times) - 1] == 0
    table.reject(used[0], off, "has a capture, but that detector was off on that occasion.")
    table, names = read_names(table, animal)
    keys = pd.MultiIndex.from_arrays([labels, names])
    animals = pd.factorize(keys)[0] if len(keys) else np.zeros(0, dtype=int)
    found = pd.DataFrame(
        {"animal": animals, "occasion": np.abs(times), "detector": places, "count": counts}
    )
    rows.check_captures(table, found, times < 0, detector, animal)

    taken = {animal, occasion, count, table.find(*tables.SURVEY), *used}
    columns = read_covariates(table, (n for n in table.names if n not in taken and len(found)))
    columns = {name: rows.by_animal(table, name, own, animals) for name, own in columns.items()}
    first = np.unique(animals, return_index=True)[1]
    seen = {"survey": labels[first], "animal": names[first]}
    every = layout.covariates | columns
    notes += [own.note for own in every.values() if own.note]
    return Spatial(
        captures=found.groupby(["animal", "occasion", "detector"], as_index=False).sum(),
        animals=frame_of(seen | {"removed": np.bincount(animals, times < 0) > 0}, len(first)),
        covariates=frame_of({name: own.values for name, own in columns.items()}, len(first)),
        detectors=detectors,
        detector_covariates=detector_covariates,
        effort=effort,
        surveys=surveys,
        detector=detector,
        unit=unit,
        _source=table.source,
        _notes=tuple(dict.fromkeys([*table.notes, *layout.table.notes, *notes])),
        _problems={name: own.problem for name, own in every.items() if own.problem},
    )


def _surveys(table: Table, layout: Detectors) -> tuple[Table, np.ndarray, tuple[str, ...]]:
    """Each capture's survey, and all of them. One that only the detectors name caught nothing."""
    known = () if layout.surveys is None else tuple(dict.fromkeys(layout.surveys))
    if not table.find(*tables.SURVEY):
        if len(known) > 1:
            raise DataError(f"{table.source} needs a column survey, since the detectors have one.")
        only = known or ("1",)
        return table, np.full(len(table.cells), only[0], dtype=object), only
    column = rows.required(table, tables.SURVEY)
    table, labels = read_names(table, column)
    if known:
        reason = f"is a survey with no detectors. Theirs are: {listed(known)}."
        table.reject(column, ~np.isin(labels, known), reason)
    surveys = known or tuple(dict.fromkeys(labels))
    check_limit(table.source, "surveys", len(surveys))
    return table, labels, surveys


def _lengths(
    surveys: tuple[str, ...], times: pd.Series, layout: Detectors, given: Any
) -> tuple[dict[str, int], list[str]]:
    """The occasions in each survey, and a note if they had to be inferred."""
    if given is None and layout.effort.ndim == 2:
        return dict.fromkeys(surveys, len(layout.effort.T)), []
    if given is not None:
        return checked_lengths(surveys, given, layout), []
    last = times.groupby(level=0).max()
    if absent := [survey for survey in surveys if survey not in last]:
        raise DataError(f"Nothing shows how long survey {absent[0]!r} ran. Give occasions=.")
    lengths = {survey: int(last[survey]) for survey in surveys}
    note = f"took the last capture's occasion ({listed(lengths.values())}) as the last of all"
    return lengths, [note]


def checked_lengths(surveys: Sequence[str], given: Any, layout: Detectors) -> dict[str, int]:
    given = given if isinstance(given, Mapping) else dict.fromkeys(surveys, given)
    lengths = {cell_text(survey): length for survey, length in given.items()}
    whole = all(isinstance(n, int | np.integer) and n > 0 for n in lengths.values())
    if not whole or set(lengths) != set(surveys):
        raise DataError(f"occasions= is a positive number, or one for each of: {listed(surveys)}.")
    check_limit("occasions=", "occasions", max(lengths.values()))
    if layout.effort.ndim == 2 and max(lengths.values()) != layout.effort.shape[1]:
        raise DataError(
            f"occasions= gives {max(lengths.values())}, but {layout.table.source} has the usage "
            f"or effort of {layout.effort.shape[1]}."
        )
    return {survey: int(lengths[survey]) for survey in surveys}


def laid_out(
    layout: Detectors, lengths: Mapping[str, int]
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Each survey's detectors, one after another, with their covariates and effort."""
    parts = [layout.within(survey) for survey in lengths]
    own, sizes, most = np.concatenate(parts), [*map(len, parts)], max(lengths.values())
    check_limit(layout.table.source, "detectors", len(own))
    check_limit(layout.table.source, "cells", len(own) * most)
    running = np.arange(most) < np.repeat([*lengths.values()], sizes)[:, None]
    columns = {
        "survey": np.repeat(np.array([*lengths], dtype=object), sizes),
        "detector": layout.names[own],
        "x": layout.places[own, 0],
        "y": layout.places[own, 1],
    }
    covariates = {name: column.values[own] for name, column in layout.covariates.items()}
    effort = layout.effort[own].reshape(len(own), -1) * running
    return frame_of(columns, len(own)), frame_of(covariates, len(own)), effort
