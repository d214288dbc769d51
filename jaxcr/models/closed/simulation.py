"""Simulate a closed population, animal by animal."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcr.contracts.model import Simulator, StudyDesign, Truth
from jaxcr.data.histories.container import Histories, simulated
from jaxcr.individuals.drawn_covariates import as_columns, draw_covariates, implied_variables
from jaxcr.individuals.truths import (
    check_design,
    occasion_table,
    stand_in_truth,
    total_name,
    true_totals,
    unpack,
)
from jaxcr.models.closed.layout import (
    ClosedLayout,
    ClosedSettings,
)
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.matrix import linear_predictor


def simulator(settings: ClosedSettings, truth: Truth, design: StudyDesign) -> Simulator:
    shared = _by_occasion(design)
    truth = {**settings.fixed, **truth}
    layout = layout_for(settings.changed(priors={}, fixed=truth), truth, shared)
    is_grouped = bool(layout.variables.groups)
    values, _ = layout.true_values(total_name(is_grouped))
    return partial(simulate, layout, true_totals(truth, is_grouped), values, shared)


def truths(
    settings: ClosedSettings, design: StudyDesign, count: int, rng: np.random.Generator
) -> list[dict]:
    return layout_for(settings, stand_in_truth(settings), _by_occasion(design)).truths(count, rng)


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
    label_index, numbers = draw_covariates(layout.variables, values, group, ages, rng)
    caught = captures(layout, values, label_index, numbers, rng)
    columns = as_columns(layout.variables, label_index, numbers, caught)
    return simulated(caught[caught.any(axis=1)], columns, shared)


def layout_for(
    settings: ClosedSettings, truth: dict[str, Any], shared: pd.DataFrame
) -> ClosedLayout:
    """What the truth implies about each variable. Its dicts by label become lists."""
    groups = unpack(truth, "N_group") if "N_group" in truth else []
    variables = implied_variables(settings, truth, shared, groups)
    sampled = np.ones((variables.sizes[0], len(shared)), dtype=bool)
    return ClosedLayout(settings, variables, tuple(range(1, len(shared) + 1)), sampled)


def captures(
    layout: ClosedLayout,
    values: Values,
    label_index: np.ndarray,
    numbers: Values,
    rng: np.random.Generator,
) -> np.ndarray:
    """(animals, occasions) for animals with the covariates that `draw_covariates` gives."""
    classes, sampled = layout.variables.class_of(label_index), layout.sampled[label_index[:, 0]]
    predictor = layout.predictor
    slopes = layout.basis @ predictor.vector(predictor.with_effects(values, rng))
    effect = values["p_sd"] * rng.standard_normal(len(classes)) if "p_sd" in values else 0.0
    caught = np.zeros((len(layout.occasions), len(classes)), dtype=bool)
    before = np.zeros(len(classes), dtype=bool)
    for t in range(len(caught)):
        now = {name: x[:, t] if x.ndim == 2 else x for name, x in numbers.items()}
        now_slopes = slopes[classes, layout.condition(t, before, caught[t - 1] & before)]
        logits = linear_predictor(now_slopes, predictor.monomials, now, np)
        caught[t] = sampled[:, t] & (rng.random(len(classes)) < expit(logits + effect))
        before |= caught[t]
    return caught.T
