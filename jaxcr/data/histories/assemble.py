"""The last step of reading, shared by every form: counts, groups and covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxcr.data.histories import layouts
from jaxcr.data.histories.codes import Captures, to_states
from jaxcr.data.histories.container import Histories, Origin, by_occasion, time_varying, with_origin
from jaxcr.data.histories.frequencies import frequency_column
from jaxcr.data.histories.live_dead import are_lettered_pairs, with_deaths
from jaxcr.data.histories.other_types import question_type
from jaxcr.data.tables.cells import fold
from jaxcr.data.tables.columns import (
    Covariate,
    frame_of,
    read_covariate,
    read_labels,
    read_whole_numbers,
)
from jaxcr.data.tables.framing import from_frame
from jaxcr.data.tables.table import Table, check_limit
from jaxcr.errors import DataError

ByOccasion: TypeAlias = Mapping[str, Sequence[Any]] | pd.DataFrame | None


def assemble(captures: Captures, others: list[str], layout: str | None) -> Histories:
    """Combine the histories with the `others` columns of their table.

    Args:
        layout: What the user says that they are. That which their table shows comes first.
    """
    is_lettered = layout in (None, layouts.LIVE_DEAD) and are_lettered_pairs(captures.codes)
    layout = layouts.LIVE_DEAD if is_lettered else layout
    histories, states = to_states(captures, may_mix=is_lettered)
    table, frequency = captures.table, frequency_column(captures, others)
    counts = np.ones(len(histories), dtype=np.int64)
    if frequency is not None:
        counts = read_whole_numbers(table, frequency, "a number of animals")
        table = table.noting(f"column {frequency!r} gives the animals per row")
    check_limit(table.source, "animals", int(np.abs(counts).sum(dtype=float)))
    caught, lack = histories.max(axis=1) > 0, "never caught"
    if layout == layouts.OCCUPANCY:
        caught, lack = (captures.codes != ".").any(axis=1), "never visited"
        table.reject(frequency or "", counts < 0, "is not a number of sites.")
    kept = caught & (counts != 0)
    if not kept.any():
        raise DataError(f"{table.source} has no animal that was caught.")
    removed = counts < 0 if captures.removed is None else (counts < 0) | captures.removed
    if not (table.layout or layout):
        table = question_type(table, captures, np.abs(counts), removed)
    table = table.without(~caught, lack).without(counts[caught] == 0, "a frequency of 0")
    columns = _covariates(table, [name for name in others if name != frequency])
    notes = [column.note for column in columns.values() if column.note]
    shared = _shared_by_all(columns, captures.occasions)
    problems = {name: c.problem for name, c in (columns | shared).items() if c.problem}
    layout = table.layout or layout or layouts.LIVE
    if layout in (layouts.NEST, layouts.FATE_LOG):
        states = layouts.FATES  # Even if none has died.
    data = Histories(
        histories=histories[kept],
        counts=np.abs(counts[kept]),
        covariates=as_frame(columns, kept.sum()),
        occasions=captures.occasions,
        states=states or ("1",),
        sampled=captures.codes[kept] != ".",
        removed=removed[kept],
        occasion_covariates=as_frame(shared, len(captures.occasions)),
        _origin=Origin(
            source=table.source,
            lines=table.cells.index.to_numpy(),
            columns=captures.columns,
            row_word=table.row_word,
            notes=(*table.notes, *notes),
            problems=problems,
            conflicts={name: why for name, why in table.conflicts.items() if name in columns},
            doubts=tuple(dict.fromkeys(table.doubts)),
            intervals=captures.timeline.intervals,
            interval_unit=captures.timeline.unit,
            layout=layout,
            left_out=table.left_out,
            parts=table.parts,
            at_risk=None if captures.at_risk is None else captures.at_risk[kept],
        ),
    )
    return with_deaths(data) if layout == layouts.LIVE_DEAD else data


def with_occasion_covariates(data: Histories, values: ByOccasion) -> Histories:
    """With those that the user gave, beside any that the source has."""
    given, origin = read_by_occasion(values, len(data.occasions)), data._origin
    taken = *data.covariates, *data.occasion_covariates, *time_varying(data)
    for name in (name for name in given if fold(name) in map(fold, taken)):
        raise DataError(f"{name!r} is both in {origin.source} and in occasion_covariates=.")
    if not given:
        return data
    frame = data.occasion_covariates.join(as_frame(given, len(data.occasions)))
    problems = origin.problems | {
        name: given_values.problem for name, given_values in given.items() if given_values.problem
    }
    return with_origin(replace(data, occasion_covariates=frame), problems=problems)


def read_by_occasion(values: ByOccasion, occasions: int) -> dict[str, Covariate]:
    """Covariates that the user gave with one value for each occasion, or for each interval.

    An interval has the value of the occasion that starts it, so the last occasion then has none.
    """
    if values is None:
        return {}
    try:
        frame = pd.DataFrame(
            {name: _to_the_last(list(column), occasions) for name, column in values.items()}
        )
    except (AttributeError, TypeError, ValueError):
        frame = None
    if frame is None or (len(frame) != occasions and len(frame.columns)):
        raise DataError(
            f"occasion_covariates= must map each name to {occasions} values, or to "
            f"{occasions - 1} for the intervals."
        )
    if frame.empty:
        return {}
    table = from_frame(frame, "occasion_covariates")
    return {name: read_covariate(table, name) for name in table.names}


def _to_the_last(values: list, occasions: int) -> list:
    return [*values, None] if 0 < len(values) == occasions - 1 else values


def as_frame(columns: Mapping[str, Covariate], rows: int) -> pd.DataFrame:
    return frame_of({name: column.values for name, column in columns.items()}, rows)


def _covariates(table: Table, names: list[str]) -> dict[str, Covariate]:
    columns = {name: read_covariate(table, name) for name in names if fold(name) != "group"}
    group = next((name for name in names if fold(name) == "group"), None)
    if group:
        table.require_names(group, "group")
        columns["group"] = read_labels(table, group)
        check_limit(table.source, "groups", len(set(columns["group"].values)))
    return columns


def _shared_by_all(
    columns: dict[str, Covariate], occasions: tuple[int, ...]
) -> dict[str, Covariate]:
    """Take out series such as effort1..effort5 that are the same for every animal."""
    shared = {}
    for stem, names in by_occasion(columns, occasions).items():
        series = [columns[name].values for name in names]
        filled = [values for values in series if not pd.isna(values).all()]
        if filled and all((values == values[0]).all() for values in filled):
            problems = [columns.pop(name).problem for name in names]
            numeric = all(values.dtype == float for values in filled)
            first = np.array([values[0] for values in series], float if numeric else object)
            shared[stem] = Covariate(first, next(filter(None, problems), None))
    return shared
