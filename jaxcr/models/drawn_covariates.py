"""The covariates of simulated animals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.design.arrays import Values
from jaxcr.errors import ModelError
from jaxcr.models.truths import categories, unpack
from jaxcr.models.variables import Request, Variables, checked_groups, occasion_values


def implied_variables(
    request: Request, truth: dict[str, Any], shared: pd.DataFrame, groups: list[str]
) -> Variables:
    """What a truth implies about each variable. Its dicts by label become lists."""
    check_simulable(request.kinds)
    kinds, labels, by_occasion = {}, {}, {}
    for name in request.names:
        if name in shared:
            by_occasion[name] = occasion_values(request, shared[name], name)
        elif name not in (*request.built_in, "group"):
            implied = "categorical" if f"{name}_prob" in truth else "normal"
            implied = "random-walk" if f"{name}_step_sd" in truth else implied
            kinds[name] = request.kind(name, implied)
            if kinds[name] == "categorical":
                labels[name] = unpack(truth, f"{name}_prob")
    return checked_groups(
        request, Variables(groups, kinds, labels, by_occasion, request.independent)
    )


def check_simulable(kinds: Mapping[str, str]) -> None:
    for name in (name for name, kind in kinds.items() if kind == "empirical"):
        raise ModelError(
            f"{name} is empirical, so it has no distribution to simulate from. Simulate from a "
            "model that gives it one, and fit this model to those data."
        )


def draw_covariates(
    variables: Variables, values: Values, group: np.ndarray, ages: Any, rng: np.random.Generator
) -> tuple[np.ndarray, Values]:
    """`Carried.places`, and each number as (animals,) or (animals, occasions).

    `ages` are those of `RandomWalk.moments`.
    """
    labels = [categories(values[f"{name}_prob"], group, rng) for name in variables.labels]
    places, numbers = np.column_stack([group, *labels]), {}
    classes = variables.class_of(places)
    if variables.statics.names:
        mean, factor = variables.statics.moments(values, classes, np)
        numbers = variables.statics.named(mean + rng.standard_normal(mean.shape) @ factor.T, np)
    for walk in variables.random_walks:
        mean, variance = walk.moments(values, classes, ages, np)
        steps = np.sqrt(np.diff(variance, prepend=0)) * rng.standard_normal(mean.shape)
        numbers[walk.name] = mean + steps.cumsum(axis=1)
    return places, numbers


def as_columns(
    variables: Variables, places: np.ndarray, numbers: Values, caught: np.ndarray
) -> dict[str, Any]:
    """What would be recorded of those that were ever caught."""
    seen = caught.any(axis=1)
    columns = {name: numbers[name][seen] for name in variables.statics.names}
    axes = {"group": variables.groups} | variables.labels
    for (name, levels), place in zip(axes.items(), places[seen].T, strict=True):
        if levels:
            columns[name] = pd.Series(np.array(levels, dtype=object)[place], dtype=object)
    for name in variables.walks:
        measured = np.where(caught[seen], numbers[name][seen], np.nan)
        stem = name + ("_" if name[-1].isdigit() else "")
        columns |= {f"{stem}{t + 1}": values for t, values in enumerate(measured.T)}
    return columns
