"""A distance model's replicates of its data, and its likelihood detection by detection."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxcr.data.distances import Distances
from jaxcr.design.arrays import Values
from jaxcr.models import assessment, tallies
from jaxcr.models.assessment import Assessment
from jaxcr.models.described import describe, describe_together
from jaxcr.models.distance.binding import bind, used
from jaxcr.models.distance.layout import Settings
from jaxcr.models.distance.simulation import detections, simulate
from jaxcr.models.empirical import until_seen
from jaxcr.models.variables import Carried


def assess(settings: Settings, data: Distances) -> Assessment:
    by_detection: Any = bind(settings, data).itemised
    target = by_detection.target
    (layout, width, rows, columns), space = used(settings, data), target.space
    layout, places = replace(layout, settings=settings._replace(truncation=width)), 0 * rows
    formulas = [(layout.sigma.terms, target.population.coefficients)]
    sources = partial(assessment.sources, formulas, space.fixed)
    labels = np.column_stack([places, *(columns[name] for name in layout.labels)])
    carried = Carried(labels, target.population.numbers[: len(rows)], np.zeros((len(rows), 0, 0)))
    covariates = space, layout.described, carried, np.ones(len(rows))

    def replicate(values: Values, rng: np.random.Generator) -> Distances:
        scales, values = (data.unit, data.effort, data.effort_unit), space.fixed | values
        if not settings.request.empirical:
            return simulate(layout, values["N"], values, scales, rng)
        log_sigma = layout.sigma.rows(columns, len(rows)) @ layout.sigma.terms.vector(values)
        again = until_seen(
            len(rows), lambda at: detections(layout.settings, log_sigma[at], values, rng)
        )
        return replace(within(data), distances=again)

    def within(own: Distances) -> Distances:
        near = own.distances <= width
        return replace(own, distances=own.distances[near], covariates=own.covariates[near])

    def distances(own: Distances) -> tallies.Tallies:
        edges, axis = tallies.edges_over([0, width]), f"distance ({data.unit})"
        return {"distances": tallies.histogram(own.distances, edges, "detections", axis)}

    tally = tallies.together(
        distances, tallies.covariates(layout.described.statics.names, within(data))
    )
    source = "lines" if settings.power == 1 else "points"
    return Assessment(
        subject=f"the distances from {source}, within {width:.10g} {data.unit}",
        records=(data.distances[rows],),
        described=describe(*covariates),
        together=describe_together(*covariates),
        itemised=by_detection._replace(sources=sources),
        replicate=replicate,
        tallies=lambda own: tally(within(own)),
    )
