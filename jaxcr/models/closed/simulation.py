"""Simulate a closed population, animal by animal."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcr.data.assemble import as_frame, read_by_occasion
from jaxcr.data.histories import Histories, simulated
from jaxcr.data.limits import LIMITS
from jaxcr.design.arrays import Values
from jaxcr.design.labels import as_labels
from jaxcr.design.matrix import predictor
from jaxcr.design.parameters import check_names
from jaxcr.errors import whole_number
from jaxcr.models.base import Simulator, check_design
from jaxcr.models.closed import parameters
from jaxcr.models.closed.layout import BUILT_IN, Layout, Settings
from jaxcr.models.covariates import RandomWalk, Spread
from jaxcr.models.linear import numbered_labels, truths_from_priors
from jaxcr.models.truths import MOST_ANIMALS, categories, checked_truth, unpack


def simulator(settings: Settings, truth: Mapping[str, Any], design: Mapping[str, Any]) -> Simulator:
    shared = _by_occasion(design)
    layout, truth = _layout(settings, {**settings.fixed, **truth}, shared)
    return partial(_simulate, layout, *_checked(layout, truth), shared)


def truths(
    settings: Settings, design: Mapping[str, Any], count: int, rng: np.random.Generator
) -> list[dict]:
    """Groups and labels are numbered from 1, and are as many as their priors' shapes say."""
    priors, fixed = settings.priors, settings.fixed
    labelled = numbered_labels(priors, fixed)
    layout, _ = _layout(settings, {**priors, **fixed, **labelled}, _by_occasion(design))
    declared = parameters.declare_population(layout, defaultdict(Spread))
    check_names("priors=", priors, parameters.parameter_names(layout, declared))
    own, coefficients = layout.terms.declare(_unscaled(layout), 0.0, priors, fixed)
    return truths_from_priors([*own, *declared], [coefficients], priors, fixed, count, rng)


def _unscaled(layout: Layout) -> np.ndarray:
    """A stand-in for the sample of the design that scales default priors."""
    return np.eye(len(layout.terms.design.columns))


def _by_occasion(design: Mapping[str, Any]) -> pd.DataFrame:
    check_design(design, ["occasions"], ["occasion_covariates"])
    occasions = whole_number("occasions", design["occasions"], 1, LIMITS["occasions"])
    return as_frame(read_by_occasion(design.get("occasion_covariates"), occasions), occasions)


def _simulate(
    layout: Layout,
    totals: list[int],
    values: Values,
    shared: pd.DataFrame,
    rng: np.random.Generator,
) -> Histories:
    group = np.repeat(np.arange(len(totals)), totals)
    places = [group, *(categories(values[f"{name}_prob"], group, rng) for name in layout.labels)]
    numbers = _numbers(layout, values, group, rng)
    caught = _captures(layout, values, layout.class_of(np.column_stack(places)), numbers, rng)

    seen = caught.any(axis=1)
    axes = {"group": layout.groups} | layout.labels
    columns = {name: numbers[name][seen] for name in layout.statics}
    for (name, levels), place in zip(axes.items(), places, strict=True):
        if levels:
            columns[name] = pd.Series(np.array(levels, dtype=object)[place[seen]], dtype=object)
    for name in layout.walks:
        measured = np.where(caught[seen], numbers[name][seen], np.nan)
        stem = name + "_" * name[-1].isdigit()
        columns |= {f"{stem}{t + 1}": measured[:, t] for t in range(len(shared))}
    return simulated(caught[seen], columns, shared)


def _layout(
    settings: Settings, truth: dict[str, Any], shared: pd.DataFrame
) -> tuple[Layout, dict[str, Any]]:
    """What the truth implies about each variable, and the truth with its dicts as lists."""
    kinds, labels, by_occasion, occasions = {}, {}, {}, len(shared)
    groups = unpack(truth, "N_group") if "N_group" in truth else []
    for name in settings.formula.variables:
        if name in shared:
            values = shared[name].to_numpy()
            by_occasion[name] = as_labels(values) if settings.as_factor(name) else values
        elif name not in (*BUILT_IN, "group"):
            implied = "categorical" if f"{name}_prob" in truth else "normal"
            implied = "random-walk" if f"{name}_step_sd" in truth else implied
            kinds[name] = settings.kind(name, implied)
            if kinds[name] == "categorical":
                labels[name] = unpack(truth, f"{name}_prob")
    sampled = np.ones((max(len(groups), 1), occasions), dtype=bool)
    counted = tuple(range(1, occasions + 1))
    return Layout(settings, counted, sampled, groups, kinds, labels, by_occasion), truth


def _checked(layout: Layout, truth: dict[str, Any]) -> tuple[list[int], Values]:
    declared = parameters.declare_population(layout, defaultdict(Spread))
    names = parameters.parameter_names(layout, declared)
    check_names("The truth", truth, names)
    total = "N_group" if layout.groups else "N"
    declared = [*layout.terms.declare(_unscaled(layout), 0.0, (), truth)[0], *declared]
    values = checked_truth(truth, declared, total)
    sizes = np.ravel(truth[total]) if layout.groups else [truth[total]]
    return [whole_number(total, size, 0, MOST_ANIMALS) for size in sizes], values


def _numbers(layout: Layout, values: Values, group: np.ndarray, rng: np.random.Generator) -> Values:
    """Each animal's static covariates, (animals,), and time-varying ones, (animals, occasions)."""
    numbers = {}
    if layout.statics:
        statics = parameters.joint_normal(layout)
        mean, factor = statics.moments(values, group, np)
        numbers = statics.named(mean + rng.standard_normal(mean.shape) @ factor.T, np)
    for name in layout.walks:
        mean, variance = RandomWalk(name).moments(values, group, len(layout.occasions), np)
        steps = np.sqrt(np.diff(variance, prepend=0)) * rng.standard_normal(mean.shape)
        numbers[name] = mean + steps.cumsum(axis=1)
    return numbers


def _captures(
    layout: Layout, values: Values, classes: np.ndarray, numbers: Values, rng: np.random.Generator
) -> np.ndarray:
    slopes, monomials = layout.basis @ layout.terms.vector(values), layout.terms.design.monomials
    effect = values["p_sd"] * rng.standard_normal(len(classes)) if "p_sd" in values else 0.0
    caught = np.zeros((len(layout.occasions), len(classes)), dtype=bool)
    before = np.zeros(len(classes), dtype=bool)
    for t in range(len(caught)):
        now = {name: x[:, t] if x.ndim == 2 else x for name, x in numbers.items()}
        logits = predictor(slopes[classes, layout.condition(t, before)], monomials, now, np)
        caught[t] = rng.random(len(classes)) < expit(logits + effect)
        before |= caught[t]
    return caught.T
