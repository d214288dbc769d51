"""Simulated distances, and truths drawn from the priors."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxcr.data.columns import frame_of
from jaxcr.data.distances import Distances
from jaxcr.data.units import checked_unit
from jaxcr.design.arrays import Values
from jaxcr.errors import ModelError, positive_number, whole_number
from jaxcr.models.base import Simulator, check_design
from jaxcr.models.covariates import Spread
from jaxcr.models.curves import log_curve
from jaxcr.models.distance.binding import covered_area
from jaxcr.models.distance.layout import Layout, Settings
from jaxcr.models.drawn_covariates import check_simulable, draw_covariates
from jaxcr.models.linear import numbered_labels, truths_from_priors
from jaxcr.models.truths import MOST_ANIMALS, checked_truth, total_of, unpack


def simulator(settings: Settings, truth: Mapping[str, Any], design: Mapping[str, Any]) -> Simulator:
    check_design(design, [], ["effort", "effort_unit", "unit"])
    if settings.truncation is None:
        raise ModelError("To simulate, the model needs truncation=, within which N animals lie.")
    unit, effort = checked_unit(design.get("unit", "m")), design.get("effort")
    effort = None if effort is None else positive_number("effort", effort)
    scales = unit, effort, checked_unit(design.get("effort_unit", unit), "effort_unit")
    layout, truth = _layout(settings, {**settings.fixed, **truth})
    if "D" in truth:
        if (area := covered_area(settings.power, settings.truncation, *scales)) is None:
            raise ModelError("For a true D, the design needs effort=.")
        truth["N"] = total_of(truth, area)
    declared, _ = layout.declare(_unscaled(layout), defaultdict(Spread), {}, truth, "The truth")
    values = checked_truth(truth, declared, "N")
    return partial(simulate, layout, whole_number("N", truth["N"], 0, MOST_ANIMALS), values, scales)


def truths(settings: Settings, count: int, rng: np.random.Generator) -> list[dict]:
    given = settings.priors, settings.fixed
    layout, _ = _layout(settings, numbered_labels(*given))
    declared, coefficients = layout.declare(_unscaled(layout), defaultdict(Spread), *given)
    return truths_from_priors(declared, [coefficients], *given, count, rng)


def _layout(settings: Settings, truth: dict[str, Any]) -> tuple[Layout, dict[str, Any]]:
    check_simulable(settings.kinds)
    kinds = {
        name: settings.request.kind(name, "categorical" if f"{name}_prob" in truth else "normal")
        for name in settings.formula.variables
    }
    labels = {name: unpack(truth, f"{name}_prob") for name in kinds if kinds[name] == "categorical"}
    return Layout(settings, kinds, labels, 1.0), truth


def _unscaled(layout: Layout) -> np.ndarray:
    return np.eye(len(layout.sigma.terms.design.columns))


def detections(
    settings: Settings, log_sigma: np.ndarray, values: Values, rng: np.random.Generator
) -> np.ndarray:
    """The distance of each animal that lies anywhere within the truncation; 0 if it is missed."""
    count = len(log_sigma)
    distances = np.multiply(settings.truncation or 0, rng.random(count) ** (1 / settings.power))
    chances = np.exp(log_curve(settings.curve, distances, log_sigma, values.get("z"), np))
    return distances * (rng.random(count) < chances)


def simulate(
    layout: Layout,
    total: int,
    values: Values,
    scales: tuple[str, Any, str],
    rng: np.random.Generator,
) -> Distances:
    group = np.zeros(total, dtype=int)
    places, columns = draw_covariates(layout.variables, values, group, None, rng)
    columns |= dict(zip(layout.labels, places.T[1:], strict=True))
    log_sigma = layout.sigma.rows(columns, total) @ layout.sigma.terms.vector(values)
    distances = detections(layout.settings, log_sigma, values, rng)
    seen = distances > 0
    for name, levels in layout.labels.items():
        columns[name] = np.array(levels, dtype=object)[columns[name]]
    covariates = frame_of({name: x[seen] for name, x in columns.items()}, seen.sum())
    lines = np.arange(1, seen.sum() + 1)
    return Distances(distances[seen], covariates, *scales, "Simulated data", lines, (), {})
