"""Simulate a closed population, animal by animal."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcr.contracts.model import Simulator, StudyDesign, Truth
from jaxcr.data.histories.container import Histories, simulated
from jaxcr.individuals.covariates import Spread
from jaxcr.individuals.drawn_covariates import as_columns, draw_covariates, implied_variables
from jaxcr.individuals.truths import (
    check_design,
    checked_truth,
    numbered_labels,
    occasion_table,
    total_name,
    true_totals,
    truths_from_priors,
    unpack,
)
from jaxcr.models.closed.layout import (
    ClosedLayout,
    ClosedSettings,
    declare_population,
    parameter_names,
)
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.matrix import linear_predictor
from jaxcr.parameters.space import check_names


def simulator(settings: ClosedSettings, truth: Truth, design: StudyDesign) -> Simulator:
    shared = _by_occasion(design)
    truth = {**settings.fixed, **truth}
    layout, truth = _layout(settings._replace(priors={}, fixed=truth), truth, shared)
    return partial(simulate, layout, *_checked(layout, layout.predictor.as_truth(truth)), shared)


def truths(
    settings: ClosedSettings, design: StudyDesign, count: int, rng: np.random.Generator
) -> list[dict]:
    """Groups and labels are numbered from 1, and are as many as their priors' shapes say."""
    priors, fixed = settings.priors, settings.fixed
    labelled = numbered_labels(priors, fixed)
    layout, _ = _layout(settings, {**priors, **fixed, **labelled}, _by_occasion(design))
    declared = declare_population(layout, defaultdict(Spread))
    check_names("priors=", priors, parameter_names(layout, declared))
    own, coefficients = layout.predictor.declare(layout.predictor.unscaled, priors, fixed)
    return truths_from_priors([*own, *declared], [coefficients], priors, fixed, count, rng)


def _by_occasion(design: StudyDesign) -> pd.DataFrame:
    check_design(design, ["occasions"], ["occasion_covariates"])
    return occasion_table(design)


def simulate(
    layout: ClosedLayout,
    totals: list[int],
    values: Values,
    shared: pd.DataFrame,
    rng: np.random.Generator,
) -> Histories:
    group = np.repeat(np.arange(len(totals)), totals)
    ages = np.arange(len(shared))[None]
    places, numbers = draw_covariates(layout.variables, values, group, ages, rng)
    caught = captures(layout, values, places, numbers, rng)
    columns = as_columns(layout.variables, places, numbers, caught)
    return simulated(caught[caught.any(axis=1)], columns, shared)


def _layout(
    settings: ClosedSettings, truth: dict[str, Any], shared: pd.DataFrame
) -> tuple[ClosedLayout, dict[str, Any]]:
    """What the truth implies about each variable, and the truth with its dicts as lists."""
    groups = unpack(truth, "N_group") if "N_group" in truth else []
    variables = implied_variables(settings.request, truth, shared, groups)
    sampled = np.ones((variables.sizes[0], len(shared)), dtype=bool)
    return ClosedLayout(settings, tuple(range(1, len(shared) + 1)), sampled, variables), truth


def _checked(layout: ClosedLayout, truth: dict[str, Any]) -> tuple[list[int], Values]:
    declared = declare_population(layout, defaultdict(Spread))
    names = parameter_names(layout, declared)
    check_names("The truth", truth, names)
    is_grouped = bool(layout.variables.groups)
    declared = [*layout.predictor.declare(layout.predictor.unscaled, (), truth)[0], *declared]
    values = checked_truth(truth, declared, total_name(is_grouped))
    return true_totals(truth, is_grouped), values


def captures(
    layout: ClosedLayout,
    values: Values,
    places: np.ndarray,
    numbers: Values,
    rng: np.random.Generator,
) -> np.ndarray:
    """(animals, occasions) for animals with the covariates that `draw_covariates` gives."""
    classes, sampled = layout.variables.class_of(places), layout.sampled[places[:, 0]]
    predictor = layout.predictor
    slopes = layout.basis @ predictor.vector(predictor.with_effects(values, rng))
    effect = values["p_sd"] * rng.standard_normal(len(classes)) if "p_sd" in values else 0.0
    caught = np.zeros((len(layout.occasions), len(classes)), dtype=bool)
    before = np.zeros(len(classes), dtype=bool)
    for t in range(len(caught)):
        now = {name: x[:, t] if x.ndim == 2 else x for name, x in numbers.items()}
        own = slopes[classes, layout.condition(t, before, caught[t - 1] & before)]
        logits = linear_predictor(own, predictor.monomials, now, np)
        caught[t] = sampled[:, t] & (rng.random(len(classes)) < expit(logits + effect))
        before |= caught[t]
    return caught.T
