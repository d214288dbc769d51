"""Simulate an open population, animal by animal."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxcr.contracts.model import Simulator, StudyDesign, Truth
from jaxcr.data.histories import Histories, simulated
from jaxcr.design.arrays import Values
from jaxcr.design.labels import as_labels, levels_of
from jaxcr.design.parameters import Declaration
from jaxcr.design.priors import Fixed, Priors
from jaxcr.errors import ModelError, whole_number
from jaxcr.models.covariates import Spread
from jaxcr.models.drawn_covariates import as_columns, draw_covariates, implied_variables
from jaxcr.models.open.chain import chain_of
from jaxcr.models.open.layout import OpenLayout
from jaxcr.models.open.lives import pick, simulated_histories
from jaxcr.models.open.predictors import OpenPredictors, Resolved
from jaxcr.models.open.settings import OpenSettings
from jaxcr.models.truths import (
    MOST_ANIMALS,
    check_design,
    checked_truth,
    numbered_labels,
    occasion_table,
    total_name,
    true_totals,
    truths_from_priors,
    unpack,
)


class SimulatedAnimals(NamedTuple):
    places: np.ndarray  # These two are those of `draw_covariates`.
    numbers: Values
    start: np.ndarray
    first_event: np.ndarray
    sampled: Bool[np.ndarray, "#animals occasions"]


def simulator(settings: OpenSettings, truth: Truth, design: StudyDesign) -> Simulator:
    truth = {**settings.fixed, **truth}
    for name in {"psi", "entry"} & truth.keys():  # A whole matrix has its own cells.
        truth = {key: x for key, x in truth.items() if not key.startswith(f"{name}[")}
    layout, shared = _layout(settings._replace(priors={}, fixed=truth), truth, design)
    for grid in layout.linears.values():
        truth = grid.predictor.as_truth(truth)
    declared, predictors = _declare(layout, {}, truth, "The truth")
    is_grouped = bool(layout.variables.groups)
    total = [total_name(is_grouped)] if settings.counted else []
    needed = [name for name, own in layout.shares.items() if own.shape[-1] > 1]
    values = checked_truth(truth, declared, *total, *needed)
    for name, own in layout.shares.items():
        if (values.setdefault(name, np.ones(own.shape)) * ~own.mask).any():
            raise ModelError(f"The true {name} must be 0 for the moves that are forbidden.")
    if settings.counted:
        numbers = np.reshape(true_totals(truth, is_grouped), (-1, 1, 1))
    else:
        numbers = _releases(layout, design["releases"])
    return partial(_simulate, layout, predictors, values, numbers, shared)


def truths(
    settings: OpenSettings, design: StudyDesign, count: int, rng: np.random.Generator
) -> list[dict]:
    priors, fixed = settings.priors, settings.fixed
    layout, _ = _layout(settings, {**priors, **fixed, **numbered_labels(priors, fixed)}, design)
    declared, predictors = _declare(layout, priors, fixed, "fixed=")
    maps = predictors.coefficients.values()
    drawn = truths_from_priors(declared, maps, priors, fixed, count, rng, settings.counted)
    return [
        {name: x for name, x in truth.items() if name[0] != "_"}
        | {name: own(truth, np) for name, own in layout.shares.items()}
        for truth in drawn
    ]


def _declare(
    layout: OpenLayout, priors: Priors, fixed: Fixed, role: str
) -> tuple[list[Declaration], OpenPredictors]:
    """With stand-ins for what the data would scale. A truth is per unit of time."""
    spreads: Mapping[str, Spread] = defaultdict(Spread)
    return layout.declare(
        lambda grid: grid.predictor.unscaled, spreads, priors, fixed, role, per_unit=True
    )


def _layout(
    settings: OpenSettings, truth: dict[str, Any], design: StudyDesign
) -> tuple[OpenLayout, pd.DataFrame]:
    """The truth's dicts by label become lists."""
    optional = ["occasion_covariates", *(["states"] if settings.has_states else [])]
    if settings.counted:
        check_design(design, ["occasions"], optional)
        groups = unpack(truth, "N_group") if "N_group" in truth else []
    else:
        check_design(design, ["occasions", "releases"], [*optional, "groups"])
        groups = _labels("groups", design["groups"], 2) if "groups" in design else []
    states = design.get("states", _last_length(truth.get("psi"))) if settings.has_states else 1
    if states is None:
        raise ModelError("The truth needs a matrix for psi, or the design needs states=.")
    shared = occasion_table(design)
    variables = implied_variables(settings.request, truth, shared, groups)
    sampled = np.ones((variables.sizes[0], len(shared)), dtype=bool)
    process = settings.process.for_codes(tuple(_labels("states", states, 1)))
    occasions, chain = tuple(range(1, len(shared) + 1)), chain_of(process, settings.counted)
    return OpenLayout(settings, occasions, chain, sampled, variables, variables), shared


def _last_length(matrix: Any) -> int | None:
    while isinstance(matrix, list | tuple) and matrix and np.iterable(matrix[0]):
        matrix = matrix[0]
    if isinstance(matrix, list | tuple):
        return len(matrix)
    return matrix.shape[-1] if isinstance(matrix, np.ndarray) and matrix.ndim else None


def _labels(name: str, given: Any, least: int) -> list[str]:
    """From their number, or the labels in the order that a fit would give them."""
    if not np.iterable(given):
        return [str(k + 1) for k in range(whole_number(name, given, least, 200))]
    labels = as_labels(list(given))
    if len(labels) < least or labels.tolist() != levels_of(labels):
        raise ModelError(f"{name}= takes {least} or more distinct labels, in alphabetical order.")
    return labels.tolist()


def _releases(layout: OpenLayout, given: Any) -> np.ndarray:
    """(groups, occasions, events). None is marked on the last occasion unless the user says so."""
    steps, marks = len(layout.occasions), layout.chain.marks
    states = marks.sum()
    try:
        numbers = np.asarray(given, dtype=float)
        numbers = np.full(steps - 1, numbers) if not numbers.ndim else numbers
        numbers = np.broadcast_to(numbers.T, (states, len(numbers))).T
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if len(numbers) not in (steps - 1, steps) or (numbers < 0).any() or (numbers % 1 != 0).any():
        raise ModelError(
            "releases= is the animals newly marked in each group and state: one whole number, "
            f"one for each occasion, or a row by state for each occasion; not {given!r}."
        )
    whole_number("The sum of releases=", numbers.sum(), 1, MOST_ANIMALS)
    by_event = np.zeros((layout.variables.sizes[0], steps, len(marks)), dtype=int)
    by_event[:, : len(numbers), marks] = numbers
    return by_event


def _simulate(
    layout: OpenLayout,
    predictors: OpenPredictors,
    values: Values,
    numbers: np.ndarray,
    shared: pd.DataFrame,
    rng: np.random.Generator,
) -> Histories:
    resolved = layout.resolved(predictors, layout.with_effects(values, rng))
    group, start, first_event = np.repeat(np.argwhere(numbers >= 0), numbers.ravel(), axis=0).T
    ages = layout.clock - layout.clock[start, None]
    places, carried = draw_covariates(layout.variables, resolved.values, group, ages, rng)
    animals = SimulatedAnimals(places, carried, start, first_event, layout.sampled[:1])
    histories = live(layout, predictors, resolved, animals, rng)
    columns = as_columns(layout.variables, places, carried, histories > 0)
    data = simulated(histories[histories.any(axis=1)], columns, shared)
    return replace(data, states=layout.chain.codes)


def live(
    layout: OpenLayout,
    predictors: OpenPredictors,
    resolved: Resolved,
    animals: SimulatedAnimals,
    rng: np.random.Generator,
) -> np.ndarray:
    """Their histories. If first captures are modelled, they start when they enter."""
    places, numbers, start, first_event, sampled = animals
    own = {name: values[..., None] for name, values in numbers.items()}
    sds = {name: resolved.values[f"{name}_sd"] for name in layout.settings.effects}
    effects = {name: rng.normal(0, sd, (len(start), 1)) for name, sd in sds.items()}

    def linked(caught_last: bool) -> Values:
        each = predictors.linked(resolved, layout.places(places, start, caught_last), own, np)
        return each | {name: each[name] + effect for name, effect in effects.items()}

    usual = linked(caught_last=False)
    chances, after_capture = predictors.chances(usual, sampled.T, np), None
    if layout.by_last_capture:
        after_capture = predictors.chances(linked(caught_last=True), sampled.T, np)
    if layout.settings.counted:
        start = pick(usual["entry"][:, 0, :, 0], rng.random(len(start)))
    return simulated_histories(layout.chain, chances, start, first_event, rng, after_capture)
