"""Capture histories as a closed model sees them: checked, tallied by condition and merged."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.histories import Histories, individual, time_varying
from jaxcr.design.labels import as_labels, levels_of, places_of
from jaxcr.errors import DataError, ModelError, listed, suggest
from jaxcr.models.closed.layout import BUILT_IN, Layout, Settings
from jaxcr.models.linear import MOST_LEVELS, matching


class Records(NamedTuple):
    """One row for each distinct animal, in an order that does not depend on the file's."""

    counts: np.ndarray  # (rows,)
    places: np.ndarray  # (rows, 1 + labels): the group, then each label; -1 if missing
    statics: np.ndarray  # (rows, covariates), NaN if missing
    walks: np.ndarray  # (rows, covariates, occasions), likewise
    successes: np.ndarray  # (rows, conditions)
    trials: np.ndarray  # (rows, conditions)

    def select(self, rows: np.ndarray) -> "Records":
        return Records(*(array[rows] for array in self))


def read_records(settings: Settings, data: Histories) -> tuple[Layout, Records]:
    check_histories(data)
    columns, kinds, by_occasion = {}, {}, {}
    for name in settings.formula.variables:
        if name in BUILT_IN or name == "group":
            _check_built_in(settings, data, name)
            continue
        column = _find(settings, data, name)
        if column in data.occasion_covariates:
            by_occasion[name] = _occasion_values(settings, data, name, column)
        else:
            kinds[name], columns[name] = _individual_values(settings, data, name, column)
    labels = {name: levels_of(columns[name]) for name in kinds if kinds[name] == "categorical"}
    group = as_labels(data.covariates.get("group", np.zeros(len(data.counts))))
    groups = levels_of(group)
    places = [places_of(group, groups), *(places_of(columns[n], labels[n]) for n in labels)]
    sampled = sampled_by_group(data, places[0])
    groups = groups if len(groups) > 1 else []
    layout = Layout(settings, data.occasions, sampled, groups, kinds, labels, by_occasion)
    rows, occasions = data.histories.shape
    records = Records(
        data.counts,
        np.column_stack(places),
        np.reshape([columns[name] for name in layout.statics], (-1, rows)).T,
        np.reshape([columns[name] for name in layout.walks], (-1, rows, occasions)).swapaxes(0, 1),
        *tally(layout, data.histories > 0, _available(data) & data.sampled),
    )
    return layout, _merged(records)


def tally(layout: Layout, caught: np.ndarray, at_risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Captures, and chances of capture, as (rows, conditions), from two (rows, occasions)."""
    rows, conditions = len(caught), layout.conditions
    before = np.cumsum(caught, axis=1) > caught
    places = layout.condition(np.arange(caught.shape[1]), before)
    places += conditions * np.arange(rows)[:, None]
    successes, trials = (
        np.bincount(places[mask], minlength=rows * conditions).reshape(rows, -1).astype(float)
        for mask in (caught, at_risk)
    )
    return successes, trials


def check_histories(data: object) -> None:
    """Refuse what is not histories with one code: a second is a slip, or is for another model."""
    if not isinstance(data, Histories):
        raise DataError(
            f"This model takes what jaxcr.read_histories returns, not a {type(data).__name__}."
        )
    if not len(data.counts):
        raise DataError("No animal was caught, so there is nothing to fit.")
    if len(data.states) > 1:
        totals = np.bincount(data.histories.ravel())[1:]
        usual = data.states.index("1") if "1" in data.states else np.argmax(totals)
        row, occasion = np.argwhere((data.histories > 0) & (data.histories != usual + 1))[0]
        raise DataError(
            f"{data._origin.where(row, data._origin.columns[occasion])}: "
            f"{data.states[data.histories[row, occasion] - 1]!r} on occasion "
            f"{data.occasions[occasion]}. A closed population has 0 for unseen and one code for "
            f"caught, but these histories hold {listed(data.states)}."
        )


def _check_built_in(settings: Settings, data: Histories, name: str) -> None:
    if name in settings.kinds:
        raise ModelError(f"{name} is built in, so it takes no distribution in covariates=.")
    if name != "group" and name in _columns(data):
        raise ModelError(f"In a formula {name} is built in, but so is a column named. Rename it.")


def _columns(data: Histories) -> list[str]:
    return [*individual(data), *time_varying(data), *data.occasion_covariates.columns]


def _find(settings: Settings, data: Histories, name: str) -> str:
    """The column that a variable means. Case and spacing may differ, if only one then fits."""
    columns = _columns(data)
    if (found := matching(name, columns)) is None:
        raise ModelError(
            f"The formula {settings.formula.text!r} uses {name!r}, which is not a covariate in "
            f"{data._origin.source}. {suggest(name, [*columns, *BUILT_IN])}"
        )
    for column in time_varying(data).get(found, [found]):
        if column in data._origin.problems and settings.kind(name, "") != "categorical":
            raise DataError(data._origin.problems[column])
    return found


def _occasion_values(settings: Settings, data: Histories, name: str, column: str) -> np.ndarray:
    if name in settings.kinds:
        raise ModelError(f"{name} varies by occasion alone, so it takes no distribution.")
    values = data.occasion_covariates[column].to_numpy()
    return as_labels(values) if values.dtype != float or settings.as_factor(name) else values


def _individual_values(
    settings: Settings, data: Histories, name: str, column: str
) -> tuple[str, np.ndarray]:
    """A covariate's distribution and its values."""
    series = time_varying(data).get(column)
    values = data.covariates[series or column].to_numpy()
    numeric = values.dtype == float
    if series and not numeric:
        raise ModelError(f"{name} has labels that change over time; only numbers may do so.")
    suitable = ["normal", "lognormal", "categorical"] if numeric else ["categorical"]
    suitable = ["random-walk"] if series else suitable
    kind = settings.kind(name, suitable[0])
    if kind not in suitable:
        raise ModelError(f"{name} cannot be {kind}: its values suit {' or '.join(suitable)}.")
    distinct = len(pd.unique(values[~pd.isna(values)]))
    if distinct < 2:
        state = "constant" if distinct else "always missing"
        raise ModelError(f"{name} is {state} in these data. Take it out of the formula.")
    if kind == "categorical":
        if distinct > MOST_LEVELS:
            raise ModelError(f"{name} has {distinct:,} labels; the limit is {MOST_LEVELS}.")
        return kind, as_labels(values)

    def reject(wrong: np.ndarray, reason: str) -> None:
        if wrong.any():
            row, *occasion = np.argwhere(wrong)[0]
            where = data._origin.where(row, series[occasion[0]] if series else column)
            raise DataError(f"{where}: {values[wrong][0]:g} {reason}")

    reject(np.abs(values) > 1e100, "is too large.")
    if kind == "lognormal":
        reject(values <= 0, f"is not positive, so {name} cannot be lognormal.")
    if series:
        unmeasured = (data.histories == 0) & ~np.isnan(values)
        reject(unmeasured, "is given for an animal that was not caught then. Leave it empty.")
    return kind, values


def _available(data: Histories) -> np.ndarray:
    """(rows, occasions): False once an animal has been removed."""
    to_come = np.cumsum(data.histories[:, ::-1], axis=1)[:, ::-1] > 0
    return to_come | ~data.removed[:, None]


def sampled_by_group(data: Histories, group: np.ndarray) -> np.ndarray:
    """(groups, occasions). The animals never seen must have had their group's chances."""
    sampled = np.array([data.sampled[group == g].any(axis=0) for g in range(group.max() + 1)])
    partial = sampled[group] & ~data.sampled & _available(data)
    if partial.any():
        row, occasion = np.argwhere(partial)[0]
        raise DataError(
            f"{data._origin.where(row, data._origin.columns[occasion])}: occasion "
            f"{data.occasions[occasion]} is missing (not sampled) for this animal, but not for "
            "others. In a closed population, a whole group is sampled or it is not. Write 0 if "
            "the animal was not caught, or give a negative frequency if it had been removed."
        )
    return sampled


def _merged(records: Records) -> Records:
    keys = np.hstack([array.reshape(len(array), array[0].size) for array in records[1:]])
    first, inverse = distinct_rows(np.nan_to_num(keys, nan=np.inf))
    return records.select(first)._replace(counts=np.bincount(inverse, records.counts))


def distinct_rows(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One place of each distinct row, in sorted order, and each row's rank among those."""
    order = np.lexsort(keys.T[::-1])
    new = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)]
    inverse = np.empty_like(order)
    inverse[order] = np.cumsum(new) - 1
    return order[new], inverse
