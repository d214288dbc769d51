"""A distance model's replicates of its data, and its likelihood detection by detection."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.data.distances import Distances
from jaxcr.design.arrays import Array, Values
from jaxcr.models import assessment, tallies
from jaxcr.models.assessment import Assessment, Itemised
from jaxcr.models.described import describe
from jaxcr.models.distance.binding import bind, used
from jaxcr.models.distance.layout import Settings
from jaxcr.models.distance.simulation import simulate
from jaxcr.models.variables import Carried


def assess(settings: Settings, data: Distances) -> Assessment:
    target: Any = bind(settings, data).offers.marginal
    (layout, width, rows, columns), space = used(settings, data), target.space
    layout, places = replace(layout, settings=settings._replace(truncation=width)), 0 * rows
    formulas = [(layout.sigma.terms, target.population.coefficients)]
    sources = partial(assessment.sources, formulas, space.fixed)
    labels = np.column_stack([places, *(columns[name] for name in layout.labels)])
    carried = Carried(labels, target.population.numbers[: len(rows)], np.zeros((len(rows), 0, 0)))
    animals = pd.Series(places + 1, rows)

    def replicate(values: Values, rng: np.random.Generator) -> Distances:
        scales = data.unit, data.effort, data.effort_unit
        return simulate(layout, values["N"], space.fixed | values, scales, rng)

    def within(own: Distances) -> Distances:
        near = own.distances <= width
        return replace(own, distances=own.distances[near], covariates=own.covariates[near])

    def distances(own: Distances) -> tallies.Tallies:
        edges, axis = tallies.edges_over([0, width]), f"distance ({data.unit})"
        return {"distances": tallies.histogram(own.distances, edges, "detections", axis)}

    tally = tallies.together(distances, tallies.covariates(layout.statics.names, within(data)))
    source = "lines" if settings.power == 1 else "points"
    return Assessment(
        subject=f"the distances from {source}, within {width:.10g} {data.unit}",
        records=(data.distances[rows],),
        described=describe(space, layout.variables, carried, animals.to_numpy()),
        itemised=Itemised(target, animals, np.arange(len(rows)), places, sources, _log_records),
        replicate=replicate,
        tallies=lambda own: tally(within(own)),
    )


def _log_records(target: Any, values: Values) -> Array:
    return target.population.log_records(values)
