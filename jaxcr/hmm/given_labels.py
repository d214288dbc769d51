"""Labels that a model of survival takes as given, and so need no distribution.

They are the factors of random effects, the age at marking, and labels that change from one occasion
to the next. For the last, an animal's label here is its whole sequence of them.
"""

import re

import numpy as np
import pandas as pd

from jaxcr.data.histories.container import Histories, individual, time_varying
from jaxcr.data.tables.cells import fold, to_number
from jaxcr.errors import DataError, ModelError, listed, suggest
from jaxcr.hmm.settings import OpenSettings
from jaxcr.individuals.variables import Carried, Changing, Variables, matching
from jaxcr.parameters.labels import as_labels, levels_of, places_of

INITIAL_AGE = "_initial_age"
_YOUNG = r"young|y|juv|juveniles?|j|chicks?|nestlings?|fledglings?|pull(us|i)|hy|calf|pup|cub"
_ADULT = r"adults?|ad|a|ahy|old"


def given_columns(settings: OpenSettings, data: Histories) -> dict[str, str]:
    """The column of each such variable in the formulas. The unseen would need distributions."""
    if settings.counted:
        return {}
    series, found = time_varying(data), {}
    in_fixed = {name for formula in settings.formulas.values() for name in formula.fixed_variables}
    for name in (name for name in settings.names if name not in (*settings.built_in, "group")):
        column = matching(name, [*individual(data), *series])
        if column in series:
            are_numbers = data.covariates[series[column]].to_numpy().dtype == float
            is_given = not are_numbers or settings.kind(name, "") == "categorical"
        else:
            is_given = name not in in_fixed
        if column is not None and is_given:
            found[name] = column
    return found


def with_given_labels(
    settings: OpenSettings, data: Histories, variables: Variables, carried: Carried
) -> tuple[Variables, Carried]:
    """They come after all the other labels."""
    series, columns, changing = time_varying(data), {}, {}
    for name, column in given_columns(settings, data).items():
        if column in series:
            changing[name], columns[f"_{name}"] = _sequences(
                data, name, series[column], settings.fieldwork.has_sites
            )
        else:
            columns[name] = _complete(data, column, f"a random effect of {name}")
    if settings.initial_age is not None:
        column = matching(settings.initial_age, individual(data)) or ""
        if not column:
            hint = suggest(settings.initial_age, individual(data))
            raise ModelError(f"initial_age={settings.initial_age!r} is not a column. {hint}")
        columns[INITIAL_AGE] = _complete(data, column, "initial_age=")
    if not columns:
        return variables, carried
    labels = {name: levels_of(values) for name, values in columns.items()}
    label_index = np.column_stack(
        [carried.label_index, *(places_of(columns[k], labels[k]) for k in labels)]
    )
    variables = variables._replace(
        labels=variables.labels | labels,
        given=tuple(labels),
        changing=changing,
        initial_age=INITIAL_AGE if settings.initial_age else "",
    )
    each = zip(("group", *variables.labels), np.unique(label_index, axis=0).T, strict=True)
    occurring = {name: index for name, index in each if (index >= 0).all()}
    return variables._replace(occurring=occurring), carried._replace(label_index=label_index)


def ages_meant(labels: list[str]) -> np.ndarray:
    """Numbers; or else 0 for the young and 1 for adults, which is in occasions."""
    numbers = np.array(list(map(to_number, labels)))
    if (numbers >= 0).all():
        return numbers
    young, adult = (
        [bool(re.fullmatch(pattern, fold(x))) for x in labels] for pattern in (_YOUNG, _ADULT)
    )
    if not np.logical_or(young, adult).all():
        raise ModelError(
            f"initial_age= needs a column of ages from 0 up, or of young and adult, not "
            f"{listed(labels, 6)}."
        )
    return np.array(adult, dtype=int)


def _complete(data: Histories, column: str, use: str) -> np.ndarray:
    if column in data._origin.conflicts:
        raise DataError(f"{data._origin.conflicts[column]} Correct it, to use it in a formula.")
    labels = as_labels(data.covariates[column].to_numpy())
    for row in np.flatnonzero(pd.isna(labels)):
        raise DataError(f"{data._origin.where(int(row), column)} is missing, but {use} needs it.")
    return labels


def _sequences(
    data: Histories, name: str, columns: list[str], are_sites: bool
) -> tuple[Changing, np.ndarray]:
    """The distinct ones, and which each row has. Only an animal at large needs a label."""
    labels = np.column_stack([as_labels(data.covariates[column].to_numpy()) for column in columns])
    caught = data.histories > 0
    to_come = caught[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    is_needed = are_sites | (caught.cumsum(axis=1) > 0) & (to_come | ~data.removed[:, None])
    for row, occasion in np.argwhere(is_needed & pd.isna(labels)):
        raise DataError(
            f"{data._origin.where(row, columns[occasion])} is missing. A label that changes must "
            f"be known on every occasion from marking on. If {name} is known only at capture, "
            "write it in the histories as a state, and use Multistate."
        )
    levels = levels_of(labels[is_needed])
    index = places_of(labels.ravel(), levels).reshape(labels.shape) * is_needed
    table, of_rows = np.unique(index, axis=0, return_inverse=True)
    return Changing(levels, table), as_labels(of_rows.ravel())
