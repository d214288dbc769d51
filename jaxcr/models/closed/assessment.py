"""A closed model's replicates of its data, and its likelihood animal by animal."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxcr.contracts.assessment import Assessment, Itemised
from jaxcr.contracts.integrated import Integrated
from jaxcr.data.histories.container import Histories, simulated
from jaxcr.individuals import assessment, tallies
from jaxcr.individuals.described import describe, describe_together
from jaxcr.individuals.empirical import until_seen
from jaxcr.models.closed.binding import as_hidden, join
from jaxcr.models.closed.layout import ClosedLayout, ClosedRecords, ClosedSettings
from jaxcr.models.closed.simulation import captures, simulate
from jaxcr.parameters.abundance import totals_in
from jaxcr.parameters.arrays import Values

_ADVICE = {
    "capture frequencies": "Try mixture or (1 | animal) in the formula for p, or a covariate.",
    "catch by occasion": "Try time or (1 | time) in the formula for p.",
    "first captures": "Try b in the formula for p; or the population may not be closed.",
}


def assess(settings: ClosedSettings, data: Histories) -> Assessment:
    layout, distinct, record_index, population, strata, _ = join(settings, data)
    records, space = replace(distinct.select(record_index), counts=data.counts), population.space
    groups = records.label_index[:, 0]
    whole = replace(
        population, known=None, hidden=as_hidden(layout, distinct), counts=distinct.counts
    )
    sources = partial(layout.sources, population.rate_map, space.fixed)
    rates = assessment.removal_rates(data.histories > 0, data.removed, data.counts)

    def replicate(draw: Values, rng: np.random.Generator) -> Histories:
        values, by_occasion = space.fixed | draw, data.occasion_covariates
        if strata:
            drawn = simulated(_caught_again(layout, distinct, values, rng), {}, by_occasion)
        else:
            drawn = simulate(layout, totals_in(draw), values, by_occasion, rng)
        free, removed = assessment.removals(drawn.histories > 0, rates, rng)
        return replace(drawn, histories=drawn.histories * free, removed=removed)

    described = layout.described
    covariates = space, described, records.carried, data.counts, population.structure.ages
    histograms = tallies.covariates(described.statics.names, data)
    unseen_like = strata.of_rows[record_index] if strata else groups
    return Assessment(
        subject=assessment.CAUGHT + (", by group" if described.groups else ""),
        records=(*assessment.records_of(data), groups),
        described=describe(*covariates),
        together=describe_together(*covariates),
        itemised=Itemised(
            Integrated.build(whole), pd.Series(data.counts), record_index, unseen_like, sources
        ),
        replicate=replicate,
        tallies=tallies.together(tallies.frequencies, tallies.by_occasion, histograms),
        advice=_ADVICE,
        sample_size=data.counts @ layout.sampled.sum(axis=1)[groups],
    )


def _caught_again(
    layout: ClosedLayout, records: ClosedRecords, values: Values, rng: np.random.Generator
) -> np.ndarray:
    """A new history for each animal seen, with its own covariates, given that it is caught."""
    animals = records.one_each()

    def draw(rows: np.ndarray) -> np.ndarray:
        numbers = layout.variables.statics.named(animals.statics[rows], np)
        return captures(layout, values, animals.label_index[rows], numbers, rng)

    caught = until_seen(len(animals.counts), draw)
    return caught[caught.any(axis=1)]
