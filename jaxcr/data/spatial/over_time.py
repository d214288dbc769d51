"""The order of a spatial study's surveys, and covariates of its surveys and its occasions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.detectors import plain_names
from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import cell_text, numbered, season_start, to_number
from jaxcr.data.tables.columns import frame_of, read_covariates, read_whole_numbers
from jaxcr.data.tables.framing import from_frame
from jaxcr.data.tables.hints import Hints
from jaxcr.data.tables.sources import Source, open_table
from jaxcr.data.tables.table import Table
from jaxcr.data.tables.unknowns import with_unknowns
from jaxcr.errors import DataError, listed

OverTime: TypeAlias = Source | Mapping[str, Any] | None
"""A table, or the values of each covariate by its name."""

_YEARS = 1900, 2100
_FROM_LISTS = "occasion_covariates="


def survey_times(surveys: Sequence[str]) -> np.ndarray:
    """From 0 at the first: in years if they are named by years, and otherwise 1 apart."""
    numbers = _numbers_in(surveys)
    if numbers is None:
        return np.arange(len(surveys), dtype=float)
    are_years = ((numbers >= _YEARS[0]) & (numbers <= _YEARS[1]) & (numbers % 1 == 0)).all()
    return numbers - numbers.min() if are_years else numbers.argsort().argsort() * 1.0


def doubts_of_order(surveys: Sequence[str]) -> tuple[str, ...]:
    """Names with no number keep the file's order, which may be only that of its first animals."""
    if _numbers_in(surveys) is not None or list(surveys) == sorted(surveys, key=str.casefold):
        return ()
    return (
        f"The surveys were taken to follow in the order {listed(surveys)}, in which the files "
        "first name them. To be sure of their order, name them by numbers or by years.",
    )


def in_order_of_time(data: Spatial) -> Spatial:
    order = np.argsort(survey_times(data.surveys))
    occasions = data.effort.shape[1]

    def reordered(frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
        return frame if frame.empty else frame.iloc[rows.ravel()].reset_index(drop=True)

    return replace(
        data,
        surveys=tuple(data.surveys[place] for place in order),
        survey_covariates=reordered(data.survey_covariates, order),
        occasion_covariates=reordered(
            data.occasion_covariates, order[:, None] * occasions + np.arange(occasions)
        ),
    )


def with_covariates(
    data: Spatial, by_occasion: OverTime, by_survey: OverTime, hints: Hints | None = None
) -> Spatial:
    """From the arguments `occasion_covariates=` and `survey_covariates=`."""
    hints = replace(hints or Hints(), columns={}, skipped={})
    if by_occasion is not None:
        table = replace(_occasion_table(by_occasion, data), hints=hints)
        data = _added(data, "occasion_covariates", *_rows_of_occasions(table, data))
    if by_survey is not None:
        table = replace(_survey_table(by_survey, data.surveys), hints=hints)
        column = _survey_column(table, data.surveys)
        if column is None:
            raise DataError(f"{table.source} needs a column survey, to say whose each row is.")
        index = _survey_places(table, column, data.surveys)
        table.reject(column, pd.Series(index).duplicated().to_numpy(), "has a row already.")
        data = _added(data, "survey_covariates", table, [column], index, len(data.surveys))
    return data


def _numbers_in(surveys: Sequence[str]) -> np.ndarray | None:
    """Those of names such as 3, 2015/16 or S12, if each has one of its own."""
    numbers = [season_start(name) or to_number(name) for name in surveys]
    series = list(numbered(surveys).values())
    if np.isnan(numbers).any() and len(series) == 1:
        by_name = {name: number for number, name in series[0]}
        numbers = [by_name.get(name, np.nan) for name in surveys]
    are_distinct = not np.isnan(numbers).any() and len(set(numbers)) == len(numbers)
    return np.array(numbers, dtype=float) if are_distinct else None


def _occasion_table(given: Any, data: Spatial) -> Table:
    """A dict gives each covariate a list, or a list for each survey by its name."""
    if not isinstance(given, Mapping):
        return _opened(given, "The table of occasion_covariates=")
    if not any(isinstance(values, Mapping) for values in given.values()):
        return from_frame(_frame(given, _FROM_LISTS), _FROM_LISTS)
    frames = []
    for survey in data.surveys:
        columns = {
            name: _by_name(values).get(survey, []) if isinstance(values, Mapping) else values
            for name, values in given.items()
        }
        frames.append(_frame(columns, f"For survey {survey}, occasion_covariates="))
    whole = pd.concat(frames, keys=data.surveys, names=["survey", None]).reset_index("survey")
    return from_frame(whole, _FROM_LISTS)


def _survey_table(given: Any, surveys: tuple[str, ...]) -> Table:
    """A dict gives each covariate a dict by survey, or a list in the surveys' order of time."""
    if not isinstance(given, Mapping) or "survey" in given:
        return _opened(given, "survey_covariates=")
    in_order = [surveys[place] for place in np.argsort(survey_times(surveys))]
    columns, doubts = {"survey": in_order}, dict[str, None]()
    for name, values in given.items():
        if isinstance(values, Mapping):
            columns[name] = [_by_name(values).get(survey) for survey in in_order]
        else:
            columns[name] = values
            doubts |= dict.fromkeys(doubts_of_order(surveys))
    argument = f"For the surveys {listed(in_order)}, survey_covariates="
    return from_frame(_frame(columns, argument), "survey_covariates=").doubting(*doubts)


def _opened(given: Any, argument: str) -> Table:
    if isinstance(given, Mapping):
        return from_frame(_frame(given, argument), argument)
    return open_table(given, Hints(), name=argument)


def _frame(columns: Mapping[str, Any], argument: str) -> pd.DataFrame:
    are_lists = all(
        np.iterable(column) and not isinstance(column, str) for column in columns.values()
    )
    if not are_lists or len({len(column) for column in columns.values()}) != 1:
        raise DataError(f"{argument} must give each name a list, and all of one length.")
    return pd.DataFrame({name: list(values) for name, values in columns.items()})


def _by_name(values: Mapping[Any, Any]) -> dict[str, Any]:
    return {cell_text(survey): value for survey, value in values.items()}


def _survey_column(table: Table, surveys: tuple[str, ...]) -> str | None:
    """That which is headed so, or else any that names every survey and nothing else."""
    named = (name for name in table.names if set(plain_names(table.cells[name])) == set(surveys))
    are_counted = set(surveys) == {str(place + 1) for place in range(len(surveys))}
    return roles.find(table, "survey") or (None if are_counted else next(named, None))


def _survey_places(table: Table, column: str, surveys: tuple[str, ...]) -> np.ndarray:
    known = {survey.casefold(): place for place, survey in enumerate(surveys)}
    names = plain_names(table.cells[column])
    index = np.array([known.get(name.casefold(), -1) for name in names], dtype=int)
    table.reject(column, index < 0, f"is none of the surveys, which are {listed(surveys)}.")
    return index


def _rows_of_occasions(table: Table, data: Spatial) -> tuple[Table, list[str], np.ndarray, int]:
    """The table, the columns that say when, and each row's place among (surveys, occasions)."""
    surveys, occasions = len(data.surveys), data.effort.shape[1]
    survey, occasion = _survey_column(table, data.surveys), roles.find(table, "occasion")
    owners = np.zeros(len(table.cells), dtype=int)
    if survey:
        owners = _survey_places(table, survey, data.surveys)
    occasion = occasion or _numbering(table, owners, occasions)
    if occasion:
        times = read_whole_numbers(table, occasion, "an occasion") - 1
        table.reject(occasion, (times < 0) | (times >= occasions), f"is not 1 to {occasions}.")
        is_again = pd.DataFrame({"survey": owners, "time": times}).duplicated().to_numpy()
        table.reject(occasion, is_again, "has a row already.")
    elif roles.find(table, "date"):
        raise DataError(
            f"{table.source} needs a column occasion, numbered from 1, beside its dates."
        )
    else:
        times = pd.Series(owners).groupby(owners).cumcount().to_numpy()
        if times.max(initial=0) + 1 != occasions:
            raise DataError(
                f"{table.source} gives {times.max(initial=0) + 1} values of each covariate, but "
                f"there are {occasions} occasions."
            )
    index = owners * occasions + times
    if not survey:  # Every survey has the same.
        index = np.arange(surveys)[:, None] * occasions + times
    return table, [name for name in (survey, occasion) if name], index, surveys * occasions


def _numbering(table: Table, owners: np.ndarray, occasions: int) -> str | None:
    """A column of a file, such as Night, that numbers each survey's rows from 1 in any order."""

    def numbers_them(name: str) -> bool:
        numbers = pd.Series(list(map(to_number, table.cells[name])))
        ranks = numbers.groupby(owners).rank(method="first")
        return bool((numbers == ranks).all() and numbers.max() == occasions)

    guesses = table.names[: 1 + bool(owners.any())] if len(table.names) > 1 else []
    guesses = [] if table.source == _FROM_LISTS else [*roles.likely(table, "occasion"), *guesses]
    return next(filter(numbers_them, guesses), None)


def _added(
    data: Spatial, field: str, table: Table, keys: list[str], index: np.ndarray, rows: int
) -> Spatial:
    """With the table's other columns as this field. What it lacks is missing."""
    names = [name for name in table.names if name not in keys]
    table = with_unknowns(table, names)
    covariates, columns = read_covariates(table, names), {}
    for name, (values, *_) in covariates.items():
        columns[name] = np.full(rows, np.nan if values.dtype == float else None, values.dtype)
        columns[name][index] = values
    table = table.noting(*(column.note for column in covariates.values()))
    frames: dict[str, Any] = {field: frame_of(columns, rows)}
    return replace(
        data,
        **frames,
        _notes=(*data._notes, *table.notes),
        _problems=data._problems
        | {k: column.problem for k, column in covariates.items() if column.problem},
        warnings=(*data.warnings, *table.doubts),
    )
