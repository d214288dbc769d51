"""Simulate an open population, animal by animal."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxcr.contracts.model import Simulator, StudyDesign, Truth
from jaxcr.data.histories.container import Histories, simulated, with_origin
from jaxcr.errors import ModelError, whole_number
from jaxcr.hmm.chain import chain_of
from jaxcr.hmm.layout import OpenLayout
from jaxcr.hmm.rates import OpenRateMap
from jaxcr.hmm.settings import OpenSettings
from jaxcr.hmm.simulated_chains import pick, simulated_histories
from jaxcr.hmm.timetable import EARLIER, JUST_CAUGHT
from jaxcr.individuals.drawn_covariates import as_columns, draw_covariates, implied_variables
from jaxcr.individuals.empirical import until_seen
from jaxcr.individuals.truths import (
    MOST_ANIMALS,
    check_design,
    occasion_table,
    stand_in_truth,
    total_name,
    true_totals,
    unpack,
)
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.labels import as_labels, levels_of
from jaxcr.parameters.rate_map import Resolved


class SimulatedAnimals(NamedTuple):
    label_index: np.ndarray  # These two are those of `draw_covariates`.
    numbers: Values
    start: np.ndarray
    first_event: np.ndarray
    sampled: Bool[np.ndarray, "#animals occasions"]


def simulator(truth: Truth, settings: OpenSettings, design: StudyDesign) -> Simulator:
    truth = {**settings.fixed, **truth}
    for name in (
        settings.formulas.keys() - settings.rates.keys()
    ) & truth.keys():  # A whole matrix has its own cells.
        truth = {key: x for key, x in truth.items() if not key.startswith(f"{name}[")}
    layout, shared = layout_for(settings.changed(priors={}, fixed=truth), truth, design)
    is_grouped = bool(layout.variables.groups)
    total = [total_name(is_grouped)] if settings.has_entries else []
    needed = [name for name, shares in layout.shares.items() if shares.shape[-1] > 1]
    values, rate_map = layout.true_values(*total, *needed)
    for name, shares in layout.shares.items():
        if (values.setdefault(name, np.ones(shares.shape)) * ~shares.mask).any():
            raise ModelError(f"The true {name} must be 0 for the moves that are forbidden.")
    if settings.has_entries:
        numbers = np.reshape(true_totals(truth, is_grouped), (-1, 1, 1))
    elif settings.fieldwork.has_sites:
        sites = whole_number("sites", design["sites"], 1, MOST_ANIMALS)
        numbers = np.full((layout.variables.sizes[0], 1, 1), sites)
    else:
        numbers = _releases(layout, design["releases"])
    settings.fieldwork.schedule(design, np.zeros((0, len(shared)), int), np.zeros(0))
    return partial(_simulate, layout, rate_map, values, numbers, shared, design)


def truths(
    settings: OpenSettings, design: StudyDesign, count: int, rng: np.random.Generator
) -> list[dict]:
    return layout_for(settings, stand_in_truth(settings), design)[0].truths(count, rng)


def layout_for(
    settings: OpenSettings, truth: dict[str, Any], design: StudyDesign
) -> tuple[OpenLayout, pd.DataFrame]:
    """The truth's dicts by label become lists."""
    optional = ["occasion_covariates", *(["states"] if settings.has_states else [])]
    optional += settings.fieldwork.design
    if settings.has_entries:
        check_design(design, ["occasions"], optional)
        groups = unpack(truth, "N_group") if "N_group" in truth else []
    else:
        size = "sites" if settings.fieldwork.has_sites else "releases"
        check_design(design, ["occasions", size], [*optional, "groups"])
        groups = _labels("groups", design["groups"], 2) if "groups" in design else []
    states = design.get("states", _last_length(truth.get("psi"))) if settings.has_states else 1
    if "states" not in design and states is not None:
        states -= settings.process.hidden_states
    if states is None:
        raise ModelError("The truth needs a matrix for psi, or the design needs states=.")
    occasions = whole_number("occasions", design["occasions"], 1) + settings.fieldwork.has_fates
    shared = occasion_table({**design, "occasions": occasions})
    variables = implied_variables(settings, truth, shared, groups)
    sampled = np.tile(settings.fieldwork.sampled(occasions), (variables.sizes[0], 1))
    process = settings.process.for_codes(tuple(_labels("states", states, 1)))
    labels, chain = tuple(range(1, occasions + 1)), chain_of(process, settings.models_first_records)
    return OpenLayout(settings, variables, labels, chain, sampled, variables.kinds), shared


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
    timetable, marks = layout.timetable, layout.chain.marks
    if (
        layout.chain.marks_by_chance or layout.chain.has_entry
    ):  # Then it is not the user who shares them out.
        marks = np.arange(len(marks)) == np.argmax(marks)
    steps = len(timetable.labels)
    states = marks.sum()
    try:
        numbers = np.asarray(given, dtype=float)
        numbers = (
            np.full(steps - (not timetable.is_robust), numbers) if not numbers.ndim else numbers
        )
        numbers = np.broadcast_to(numbers.T, (states, len(numbers))).T
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if len(numbers) not in (steps - 1, steps) or (numbers < 0).any() or (numbers % 1 != 0).any():
        raise ModelError(
            "releases= is the animals newly marked in each group and state: one whole number, "
            f"one for each occasion, or a row by state for each occasion; not {given!r}."
        )
    whole_number("The sum of releases=", numbers.sum(), 1, MOST_ANIMALS)
    by_event = np.zeros((steps, len(marks)), dtype=int)
    by_event[np.ix_(np.arange(len(numbers)), marks)] = numbers
    return np.tile(by_event, (layout.variables.sizes[0], 1, 1))


def _simulate(
    layout: OpenLayout,
    rate_map: OpenRateMap,
    values: Values,
    numbers: np.ndarray,
    shared: pd.DataFrame,
    design: StudyDesign,
    rng: np.random.Generator,
) -> Histories:
    resolved = layout.resolved(rate_map, layout.with_effects(values, rng))
    group, start, first_event = np.repeat(np.argwhere(numbers >= 0), numbers.ravel(), axis=0).T

    def animals(rows: np.ndarray) -> SimulatedAnimals:
        ages = layout.timetable.ages(start[rows])
        label_index, carried = draw_covariates(
            layout.variables, resolved.values, group[rows], ages, rng
        )
        since_marking = np.arange(len(layout.occasions)) - start[rows, None]
        sampled = layout.settings.fieldwork.schedule(
            design, since_marking, _left(layout, label_index)
        )
        return SimulatedAnimals(label_index, carried, start[rows], first_event[rows], sampled)

    must_be_seen = layout.settings.has_pools
    lived = simulated_animals(layout, rate_map, resolved, animals, len(start), must_be_seen, rng)
    return recorded(layout, *lived, shared)


def _left(layout: OpenLayout, label_index: np.ndarray) -> np.ndarray:
    """The intervals from each one's marking to the end of the time that survival is wanted for."""
    if not layout.settings.overall:
        return np.full(len(label_index), len(layout.occasions))
    return layout.settings.overall - layout.formula_grids.ages_at_marking(label_index)


def simulated_animals(
    layout: OpenLayout,
    rate_map: OpenRateMap,
    resolved: Resolved,
    animals: Callable[[np.ndarray], SimulatedAnimals],
    count: int,
    must_be_seen: bool,
    rng: np.random.Generator,
) -> tuple[SimulatedAnimals, np.ndarray]:
    """So many animals and their histories.

    Args:
        animals: Draws one for each of some places among them.
        must_be_seen: Whether one that is never seen is drawn again.
    """
    tries: list[tuple[SimulatedAnimals, np.ndarray]] = []

    def numbered(rows: np.ndarray) -> np.ndarray:
        """Each one's number among those that were seen in all the tries, or 0."""
        drawn = animals(rows)
        histories = _histories(layout, rate_map, resolved, drawn, rng)
        is_kept = histories.any(axis=1) | (not must_be_seen)
        so_far = sum(len(earlier) for _, earlier in tries)
        drawn = drawn._replace(sampled=np.broadcast_to(drawn.sampled, histories.shape))
        tries.append(jax.tree.map(lambda x: x[is_kept], (drawn, histories)))
        return is_kept * (so_far + np.cumsum(is_kept))

    numbers = until_seen(count, numbered) if count else numbered(np.arange(0))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[numbers[numbers > 0] - 1], *tries)


def recorded(
    layout: OpenLayout, animals: SimulatedAnimals, histories: np.ndarray, shared: pd.DataFrame
) -> Histories:
    """The data of those that were seen, or of all sites."""
    fieldwork = layout.settings.fieldwork
    is_measured = (histories > 0) | fieldwork.has_sites
    seen = is_measured.any(axis=1)
    columns = as_columns(layout.variables, animals.label_index, animals.numbers, is_measured)
    data = replace(
        simulated(histories[seen], columns, shared),
        states=layout.chain.codes,
        sampled=(animals.sampled[seen] > 0) | (histories[seen] == 1),
    )
    secondary = layout.settings.secondary or None
    return with_origin(data, layout=fieldwork.layouts[0], secondary=secondary)


def _histories(
    layout: OpenLayout,
    rate_map: OpenRateMap,
    resolved: Resolved,
    animals: SimulatedAnimals,
    rng: np.random.Generator,
) -> np.ndarray:
    """Where entry is modelled, they start when they enter."""
    label_index, numbers, start, first_event, sampled = animals
    carried = {name: values[..., None] for name, values in numbers.items()}
    sds = {name: resolved.values[f"{name}_sd"] for name in layout.settings.effects}
    effects = {name: rng.normal(0, sd, (len(start), 1)) for name, sd in sds.items()}

    def linked(response: int) -> Values:
        each = rate_map.linked(resolved, layout.index(label_index, start, response), carried, np)
        return each | {name: each[name] + effect for name, effect in effects.items()}

    in_periods, responds = layout.in_periods, layout.responds and not layout.in_periods
    each = [linked(response) for response in [0] + [EARLIER, JUST_CAUGHT] * responds]
    chances, entered = [rate_map.chances(x, layout.trials(sampled), np) for x in each], start
    if layout.settings.has_entries or rate_map.enters_by_period:
        entered = pick(rate_map.entries(each[0], np)[:, 0, :, 0], rng.random(len(start)))
    events = simulated_histories(
        layout.chain, chances[0], entered, first_event, rng, chances[1:], layout.timetable.responses
    )
    if layout.settings.has_pools:  # One that is first caught in another period is of another pool.
        events *= (np.argmax(events > 0, axis=1) == start)[:, None]
    return (
        in_periods.simulated(events, each[0]["p"][..., 0], sampled, rng) if in_periods else events
    )
