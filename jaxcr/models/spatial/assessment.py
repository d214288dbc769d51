"""A spatial model's replicates of its data, and its likelihood animal by animal."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxcr.contracts.assessment import Assessment, Itemised
from jaxcr.data.spatial.container import Spatial
from jaxcr.design.abundance import totals_in
from jaxcr.design.arrays import Values
from jaxcr.models import assessment, tallies
from jaxcr.models.described import Described, describe
from jaxcr.models.spatial.binding import join, labelled
from jaxcr.models.spatial.checks import rates_at
from jaxcr.models.spatial.gridded import Gridded, Resolution
from jaxcr.models.spatial.layout import SpatialLayout, SpatialSettings
from jaxcr.models.spatial.population import Core
from jaxcr.models.spatial.simulation import simulate
from jaxcr.models.variables import Carried

_ADVICE = {
    "counts by animal": (
        "Try mixture, b or a class such as sex in the formulas for baseline and sigma."
    ),
    "counts by detector": (
        "Try a covariate of the detectors in baseline, or of the habitat in density."
    ),
    "movements": "Try detection='HEX', or mixture in the formula for sigma.",
}


def assess(settings: SpatialSettings, data: Spatial) -> Assessment:
    layout, core, side, _ = join(settings, data)
    target = Gridded.build(core, layout, Resolution.first(layout, side, layout.spread))
    coefficients, places = core.predictors.coefficients, np.arange(len(data.animals))
    sources = partial(assessment.sources, layout.linears.values(), coefficients, core.space.fixed)
    rows = pd.Series(np.ones_like(places)), places, np.asarray(core.animals.groups)[places]
    removed = data.animals["removed"].to_numpy()
    rates = assessment.removal_rates(_caught(data), removed)

    def replicate(values: Values, rng: np.random.Generator) -> Spatial:
        totals = totals_in(values)
        drawn = simulate(layout, rates_at(layout, core, values), totals, rng)
        free = assessment.removals(_caught(drawn), rates, rng)[0]
        return replace(drawn, captures=drawn.captures[free[_cells(drawn)]])

    detectors = data.detectors[["x", "y"]].to_numpy()
    return Assessment(
        subject=f"the detections at {data.detector} detectors",
        records=(data.captures.to_numpy(), removed, detectors, data.effort, data.unit),
        described=_described(layout, core),
        counted=(layout.settings.buffer, f"{core.areas.sum():.3g}"),
        itemised=Itemised(target, *rows, sources, Gridded.log_records),
        replicate=replicate,
        tallies=tallies.spatial(data),
        advice=_ADVICE,
    )


def _described(layout: SpatialLayout, core: Core) -> tuple[Described, ...]:
    (variables, places), count = labelled(layout), len(layout.data.animals)
    carried = Carried(places, np.zeros((count, 0)), np.zeros((count, 0, 0)))
    return describe(core.space, variables, carried, np.ones(count))


def _cells(data: Spatial) -> tuple[np.ndarray, np.ndarray]:
    return data.captures["animal"].to_numpy(int), data.captures["occasion"].to_numpy(int) - 1


def _caught(data: Spatial) -> np.ndarray:
    caught = np.zeros((len(data.animals), data.effort.shape[1]), dtype=bool)
    caught[_cells(data)] = True
    return caught
