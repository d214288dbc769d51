"""The surveys of a spatial study: whose each capture is, and their detectors and occasions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.data.spatial.detectors import Detectors, read_names
from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import cell_text, to_number
from jaxcr.data.tables.columns import frame_of
from jaxcr.data.tables.table import Table, check_limit
from jaxcr.errors import DataError, listed


def survey_labels(table: Table, clock: list[str], dated: bool) -> tuple[Table, np.ndarray | None]:
    """Each capture's survey, if a column says. `clock` is the columns that give its occasion."""
    column = roles.find(table, "survey")
    if column and column not in clock:
        table.require_names(column, "survey")
        return read_names(table, column)
    for name in roles.likely(table, "survey") if not dated else ():
        if name not in clock and 1 < table.cells[name].nunique() <= len(table.cells) / 3:
            # If the occasions run on through its values, nothing is counted twice.
            if (table.cells.groupby(clock[0])[name].nunique() > 1).any():
                raise roles.either(table, "survey", name, "divide the captures into surveys")
            return table.doubting(
                f"all captures were taken as one survey, though column {name!r} has "
                f"{listed(pd.unique(table.cells[name]), 6)}. If those are surveys, give "
                f"{roles.advice('survey', name)}; if not, {roles.advice('survey', None)}."
            ), None
    return table, None


def in_order(table: Table, labels: np.ndarray | None, files: int) -> tuple[Table, list[str]]:
    """The survey of each file of detectors. As in secr, they go by the order of their names."""
    met = ["1"] if labels is None else list(dict.fromkeys(labels))
    if len(met) != files:
        raise DataError(
            f"detectors= lists {files} files, but {table.source} has the surveys {listed(met)}. "
            "Give one for each, or a dict by the surveys' names."
        )
    numeric = np.isfinite([to_number(name) for name in met]).all()
    ordered = sorted(met, key=to_number if numeric else str.casefold)  # type: ignore
    if ordered != met:
        table = table.doubting(
            f"the files of detectors were taken as those of the surveys {listed(ordered)}, in that "
            "order. To be sure, give detectors= as a dict by the surveys' names."
        )
    return table, ordered


def all_surveys(
    table: Table, labels: np.ndarray | None, layout: Detectors
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each capture's survey, and all of them. One that only the detectors name caught nothing."""
    known = () if layout.surveys is None else tuple(dict.fromkeys(layout.surveys))
    if labels is None:
        if len(known) > 1:
            raise DataError(
                f"{table.source} needs a column survey, since the detectors have one. Name it "
                f"with {roles.advice('survey', 'its header')}."
            )
        only = known or ("1",)
        return np.full(len(table.cells), only[0], dtype=object), only
    if known:
        reason = f"is a survey with no detectors. Theirs are: {listed(known)}."
        table.reject(
            str(roles.find(table, "survey")), ~pd.Series(labels).isin(known).to_numpy(), reason
        )
    surveys = known or tuple(dict.fromkeys(labels))
    check_limit(table.source, "surveys", len(surveys))
    return labels, surveys


def survey_lengths(
    surveys: tuple[str, ...], times: pd.Series, layout: Detectors, given: Any
) -> tuple[dict[str, int], str]:
    """The occasions in each survey, and a note if they had to be inferred."""
    if isinstance(given, int | np.integer | Mapping) or (given is not None and not layout.lengths):
        return checked_lengths(surveys, given, layout), ""
    if layout.lengths is None and layout.effort.ndim == 2:
        return dict.fromkeys(surveys, len(layout.effort.T)), ""
    last = layout.lengths or times.groupby(level=0).max()
    absent = [survey for survey in surveys if survey not in last]
    if absent:
        raise DataError(f"Nothing shows how long survey {absent[0]!r} ran. Give occasions=.")
    lengths = {survey: int(last[survey]) for survey in surveys}
    note = f"took the last capture's occasion ({listed(lengths.values())}) as the last of all"
    return lengths, "" if layout.effort.ndim == 2 else note


def stated_length(given: Any, survey: str | None) -> int | None:
    """The occasions that `occasions=` gives a survey, if it gives a number."""
    if isinstance(given, Mapping):
        given = {cell_text(name): length for name, length in given.items()}.get(str(survey))
    return int(given) if isinstance(given, int | np.integer) and given > 0 else None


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
    joined, sizes, most = np.concatenate(parts), [*map(len, parts)], max(lengths.values())
    check_limit(layout.table.source, "detectors", len(joined))
    check_limit(layout.table.source, "cells", len(joined) * most)
    running = np.arange(most) < np.repeat([*lengths.values()], sizes)[:, None]
    columns = {
        "survey": np.repeat(np.array([*lengths], dtype=object), sizes),
        "detector": layout.names[joined],
        "x": layout.places[joined, 0],
        "y": layout.places[joined, 1],
    }
    covariates = {name: column.values[joined] for name, column in layout.covariates.items()}
    effort = layout.effort[joined].reshape(len(joined), -1) * running
    return frame_of(columns, len(joined)), frame_of(covariates, len(joined)), effort
