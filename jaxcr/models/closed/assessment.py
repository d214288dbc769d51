"""A closed model's replicates of its data, and its likelihood animal by animal."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.contracts.integrated import Integrated
from jaxcr.data.histories import Histories
from jaxcr.design.abundance import totals_in
from jaxcr.design.arrays import Values
from jaxcr.models import assessment, tallies
from jaxcr.models.assessment import Assessment, Itemised
from jaxcr.models.closed.binding import as_hidden, bind
from jaxcr.models.closed.layout import Settings
from jaxcr.models.closed.records import read_records
from jaxcr.models.closed.simulation import simulate
from jaxcr.models.described import describe


def assess(settings: Settings, data: Histories) -> Assessment:
    population: Any = bind(settings, data).offers.population
    (layout, records), space = read_records(settings, data), population.space
    (distinct, places), groups = records.merged(), records.places[:, 0]
    whole = replace(
        population, known=None, hidden=as_hidden(layout, distinct), counts=distinct.counts
    )
    sources = partial(assessment.sources, [(layout.terms, population.coefficients)], space.fixed)
    rates = assessment.removal_rates(data.histories > 0, data.removed, data.counts)

    def replicate(values: Values, rng: np.random.Generator) -> Histories:
        totals = totals_in(values)
        drawn = simulate(layout, totals, space.fixed | values, data.occasion_covariates, rng)
        free, removed = assessment.removals(drawn.histories > 0, rates, rng)
        return replace(drawn, histories=drawn.histories * free, removed=removed)

    variables, ages = layout.variables, population.structure.ages
    histograms = tallies.covariates(variables.statics.names, data)
    return Assessment(
        subject=assessment.CAUGHT + ", by group" * bool(variables.groups),
        records=(*assessment.records_of(data), groups),
        described=describe(space, variables, records.carried, data.counts, ages),
        itemised=Itemised(Integrated.build(whole), pd.Series(data.counts), places, groups, sources),
        replicate=replicate,
        tallies=tallies.together(tallies.frequencies, tallies.by_occasion, histograms),
    )
