"""Find each variable of a model's formulas in capture histories, and check its values."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxcr.data.histories.container import Histories, individual, time_varying
from jaxcr.data.histories.layouts import LIVE, M_ARRAY, OCCUPANCY
from jaxcr.data.histories.live_dead import of_another_type
from jaxcr.errors import DataError, ModelError, listed, suggest
from jaxcr.individuals.variables import (
    Carried,
    Variables,
    checked_groups,
    matching,
    mixture_levels,
)
from jaxcr.parameters.design_data import MIXTURE
from jaxcr.parameters.labels import as_labels, levels_of, places_of
from jaxcr.parameters.matrix import MOST_LEVELS
from jaxcr.parameters.settings import Settings


def check_histories(
    data: object, one_state: bool = True, whole: bool = True, layouts: Collection[str] = (LIVE,)
) -> None:
    """A second code is a slip, or is for another model. An m-array has no `whole` histories."""
    if not isinstance(data, Histories):
        raise DataError(
            f"This model takes what jaxcr.read_histories returns, not a {type(data).__name__}."
        )
    if not len(data.counts):
        raise DataError("No animal was caught, so there is nothing to fit.")
    if whole and data._origin.layout == M_ARRAY:
        raise DataError(
            f"{data._origin.source} is an m-array, which does not say which animal was which. That "
            "suits CJS by time and group, but no estimate of N, mixture or effect of animals. Ages "
            "need one m-array for those marked young and one for adults, who include the young "
            "once caught again; and in the model, age_classes=2 and initial_age='group'."
        )
    if data._layout not in layouts:
        advice = "If their rows are sites, read them with layout='occupancy'."
        raise of_another_type(data, advice if OCCUPANCY in layouts else "")
    if one_state and len(data.states) > 1:
        totals = np.bincount(data.histories.ravel())[1:]
        usual = data.states.index("1") if "1" in data.states else np.argmax(totals)
        row, occasion = np.argwhere((data.histories > 0) & (data.histories != usual + 1))[0]
        raise DataError(
            f"{data._origin.where(row, data._origin.columns[occasion])}: "
            f"{data.states[data.histories[row, occasion] - 1]!r} on occasion "
            f"{data.occasions[occasion]}. This model has 0 for unseen and one code for caught, "
            f"but these histories hold {listed(data.states)}. Multistate takes several, as do "
            "other models with psi='~ 1'."
        )


def read_variables(
    settings: Settings,
    data: Histories,
    grouped: bool = True,
    watched: np.ndarray | None = None,
    apart: Collection[str] = (),
) -> tuple[Variables, Carried]:
    """A time-varying covariate is measured at captures, or else wherever `watched` is true.

    The family reads the variables that are set `apart`.
    """
    columns, kinds, by_occasion = {}, {}, {}
    built_in = [
        k for k in settings.optional if k in settings.names and not matching(k, _columns(data))
    ]
    for name in (name for name in settings.names if name not in apart):
        if name in (*settings.built_in, *built_in, "group"):
            _check_built_in(settings, data, name)
            continue
        column = _find(settings, data, name)
        if column in data.occasion_covariates:
            by_occasion[name] = occasion_values(settings, data.occasion_covariates[column], name)
        else:
            kinds[name], columns[name] = _individual_values(settings, data, name, column, watched)
    rows, occasions = data.histories.shape
    labels = {name: levels_of(columns[name]) for name in kinds if kinds[name] == "categorical"}
    if MIXTURE in built_in:
        kinds[MIXTURE], labels[MIXTURE] = "categorical", mixture_levels(settings)
        columns[MIXTURE] = np.full(rows, None)
    group = as_labels(data.covariates.get("group" if grouped else None, np.zeros(rows)))
    groups = levels_of(group)
    label_index = [places_of(group, groups), *(places_of(columns[n], labels[n]) for n in labels)]
    observed = {name: columns[name] for name in kinds if name not in labels}
    variables = Variables(
        groups if len(groups) > 1 else [],
        kinds,
        labels,
        by_occasion,
        settings.independent,
        tuple(built_in),
        observed,
    )
    checked_groups(settings, variables)
    statics = np.reshape([columns[name] for name in variables.statics.names], (-1, rows)).T
    walks = np.reshape([columns[name] for name in variables.walks], (-1, rows, occasions))
    normal = variables.statics.to_normal(statics)
    return variables, Carried(np.column_stack(label_index), normal, walks.swapaxes(0, 1))


def _check_built_in(settings: Settings, data: Histories, name: str) -> None:
    if name in settings.kinds:
        raise ModelError(f"{name} is built in, so it takes no distribution in covariates=.")
    if name in settings.built_in and name in _columns(data) and name != settings.initial_age:
        raise ModelError(f"In a formula {name} is built in, but so is a column named. Rename it.")


def _columns(data: Histories) -> list[str]:
    return [*individual(data), *time_varying(data), *data.occasion_covariates.columns]


def _find(settings: Settings, data: Histories, name: str) -> str:
    """The column that a variable means. Case and spacing may differ, if only one then fits."""
    columns = _columns(data)
    found = matching(name, columns)
    if found is None:
        hint = suggest(name, [*columns, *settings.built_in, *settings.optional])
        raise ModelError(
            f"The formula {settings.names[name].text!r} uses {name!r}, which is not a covariate in "
            f"{data._origin.source}. {hint}"
        )
    for column in time_varying(data).get(found, [found]):
        if column in data._origin.conflicts:
            raise DataError(f"{data._origin.conflicts[column]} Correct it, to use it in a formula.")
        if column in data._origin.problems and settings.kind(name, "") != "categorical":
            raise DataError(data._origin.problems[column])
    return found


def occasion_values(settings: Settings, column: pd.Series, name: str) -> np.ndarray:
    if settings.kinds.get(name, "categorical") != "categorical":
        raise ModelError(f"{name} varies by occasion alone, so it takes no distribution.")
    values = column.to_numpy()
    is_label = values.dtype != float or settings.kind(name, "") == "categorical"
    return as_labels(values) if is_label else values


def _individual_values(
    settings: Settings, data: Histories, name: str, column: str, watched: np.ndarray | None
) -> tuple[str, np.ndarray]:
    """A covariate's distribution and its values."""
    series = time_varying(data).get(column)
    values = data.covariates[series or column].to_numpy()
    numeric = values.dtype == float
    if series and not numeric:
        raise ModelError(
            f"{name} has labels that change over time, which are unknown for the animals "
            "never seen. CJS and Multistate take such labels."
        )
    if series and settings.empirical:
        raise ModelError(
            f"{name} varies in time, so it is unknown whenever an animal was missed, and the "
            "covariates cannot be empirical. Give one value for each animal."
        )
    suitable = ["normal", "lognormal", "empirical", "categorical"] if numeric else ["categorical"]
    suitable = ["random-walk"] if series else suitable
    kind = settings.kind(name, suitable[0])
    if kind not in suitable:
        raise ModelError(f"{name} cannot be {kind}: its values suit {' or '.join(suitable)}.")
    distinct = len(pd.unique(values[~pd.isna(values)]))
    if distinct < 2:
        state = "constant" if distinct else "always missing"
        raise ModelError(f"{name} is {state} in these data. Take it out of the formula.")
    if settings.empirical and pd.isna(values).any():
        raise DataError(
            f"{data._origin.where(int(np.argmax(pd.isna(values))), column)}: {name} is missing, "
            "and empirical covariates cannot be. Give a value, or give them a distribution."
        )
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
    if series and (watched is None or np.isnan(values[watched]).any()):
        unmeasured = (data.histories == 0) & ~np.isnan(values)
        reject(unmeasured, "is given for an animal that was not caught then. Leave it empty.")
    return kind, values
