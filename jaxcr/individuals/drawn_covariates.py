"""The covariates of simulated animals."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.errors import ModelError
from jaxcr.individuals.reading_variables import occasion_values
from jaxcr.individuals.truths import categories, mixture_in, unpack
from jaxcr.individuals.variables import Variables, checked_groups, mixture_levels
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.design_data import MIXTURE
from jaxcr.parameters.settings import Settings


def implied_variables(
    settings: Settings, truth: dict[str, Any], shared: pd.DataFrame, groups: list[str]
) -> Variables:
    """What a truth implies about each variable. Its dicts by label become lists."""
    check_simulable(settings.kinds)
    kinds, labels, by_occasion = {}, {}, {}
    built_in = [
        k for k in settings.optional if k in settings.names and not _is_column(k, truth, shared)
    ]
    for name in settings.names:
        if name == MIXTURE and name in built_in:
            kinds[name], labels[name] = "categorical", mixture_in(truth, mixture_levels(settings))
        elif name in shared:
            by_occasion[name] = occasion_values(settings, shared[name], name)
        elif name not in (*settings.built_in, *built_in, "group"):
            implied = "categorical" if f"{name}_prob" in truth else "normal"
            implied = "random-walk" if f"{name}_step_sd" in truth else implied
            kinds[name] = settings.kind(name, implied)
            if kinds[name] == "categorical":
                labels[name] = unpack(truth, f"{name}_prob")
    initial_age = settings.initial_age or ""
    if initial_age and initial_age not in labels:
        kinds[initial_age], labels[initial_age] = (
            "categorical",
            unpack(truth, f"{initial_age}_prob"),
        )
    observed = usual_values(kinds, truth)
    variables = Variables(
        groups, kinds, labels, by_occasion, settings.independent, tuple(built_in), observed
    )
    return checked_groups(settings, variables._replace(initial_age=initial_age))


def usual_values(kinds: Mapping[str, str], truth: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """For a smooth's knots: values of each number whose true mean and sd are given."""
    normals, found = np.random.default_rng(0).standard_normal((len(kinds), 200)), {}
    for (name, kind), normal in zip(kinds.items(), normals, strict=True):
        with suppress(KeyError, TypeError, ValueError):
            mean, sd = (np.mean(np.array(truth[f"{name}_{x}"], float)) for x in ("mean", "sd"))
            found[name] = np.exp(mean + sd * normal) if kind == "lognormal" else mean + sd * normal
    return found


def _is_column(name: str, truth: Mapping[str, Any], shared: pd.DataFrame) -> bool:
    shares = truth.get(f"{name}_prob")
    if name == MIXTURE and isinstance(shares, Mapping):
        return not all(str(label).isdecimal() for label in shares)
    return name in shared or f"{name}_mean" in truth or (name != MIXTURE and shares is not None)


def check_simulable(kinds: Mapping[str, str]) -> None:
    for name in (name for name, kind in kinds.items() if kind == "empirical"):
        raise ModelError(
            f"{name} is empirical, so it has no distribution to simulate from. Simulate from a "
            "model that gives it one, and fit this model to those data."
        )


def draw_covariates(
    variables: Variables, values: Values, group: np.ndarray, ages: Any, rng: np.random.Generator
) -> tuple[np.ndarray, Values]:
    """`Carried.label_index`, and each number as (animals,) or (animals, occasions).

    `ages` are those of `RandomWalk.moments`.
    """
    labels = [categories(values[f"{name}_prob"], group, rng) for name in variables.labels]
    label_index, numbers = np.column_stack([group, *labels]), {}
    classes = variables.class_of(label_index)
    if variables.statics.names:
        mean, factor = variables.statics.moments(values, classes, np)
        numbers = variables.statics.named(mean + rng.standard_normal(mean.shape) @ factor.T, np)
    for walk in variables.random_walks:
        mean, variance = walk.moments(values, classes, ages, np)
        steps = np.sqrt(np.diff(variance, prepend=0)) * rng.standard_normal(mean.shape)
        numbers[walk.name] = mean + steps.cumsum(axis=1)
    return label_index, numbers


def as_columns(
    variables: Variables, label_index: np.ndarray, numbers: Values, caught: np.ndarray
) -> dict[str, Any]:
    """What would be recorded of those that were ever caught."""
    seen = caught.any(axis=1)
    columns = {name: numbers[name][seen] for name in variables.statics.names}
    axes = {"group": variables.groups} | variables.labels
    for (name, levels), place in zip(axes.items(), label_index[seen].T, strict=True):
        if levels and name not in variables.built_in:
            columns[name] = pd.Series(np.array(levels, dtype=object)[place], dtype=object)
    for name in variables.walks:
        measured = np.where(caught[seen], numbers[name][seen], np.nan)
        stem = name + ("_" if name[-1].isdigit() else "")
        columns |= {f"{stem}{t + 1}": values for t, values in enumerate(measured.T)}
    return columns
