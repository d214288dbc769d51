"""An open model's replicates of its data, and its likelihood animal by animal."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd

from jaxcr.contracts.assessment import Assessment
from jaxcr.data.histories import M_ARRAY, Histories, simulated
from jaxcr.design.abundance import totals_in
from jaxcr.design.arrays import Values
from jaxcr.models import assessment, tallies
from jaxcr.models.described import describe, describe_together
from jaxcr.models.drawn_covariates import as_columns, draw_covariates
from jaxcr.models.empirical import until_seen
from jaxcr.models.open import directed
from jaxcr.models.open.binding import OpenBinding, itemised, join
from jaxcr.models.open.records import recoded
from jaxcr.models.open.releases import OpenRecords
from jaxcr.models.open.settings import OpenSettings
from jaxcr.models.open.simulation import SimulatedAnimals, live
from jaxcr.models.variables import Carried, Variables

_ADVICE = {
    directed.TRANSIENCE: (
        "Try transient in the formula for phi, or age with initial_age=; JollySeber takes mixture."
    ),
    directed.TRAP_DEPENDENCE: "Try B in the formula for p; or mixture, if animals may differ.",
    "m-array": "Try time or (1 | time) in the formulas for phi and p.",
    "capture frequencies": "Try mixture or (1 | animal) in the formula for p.",
    "catch by occasion": "Try time in the formula for p.",
    "first captures": "Try entry='~ 0 + time'.",
}


def assess(settings: OpenSettings, data: Histories) -> Assessment:
    layout, distinct, places, population, *_ = joined = join(settings, data)
    records, described, counted = distinct.select(places), layout.described, settings.counted
    groups, ages = records.places[:, 0], layout.clock - layout.clock[records.cohorts, None]
    subject = assessment.CAUGHT + (", by group" if described.groups else "")
    parts = [tallies.m_array, tallies.frequencies, *([tallies.by_occasion] if counted else [])]
    parts += [directed.transience, directed.trap_dependence]
    rates = assessment.removal_rates(data.histories > 0, data.removed, data.counts)
    replicate = partial(_replicate, joined, data.occasion_covariates, rates)
    if data._origin.layout == M_ARRAY:
        parts = [tallies.m_array, directed.trap_dependence]
        replicate = partial(
            _as_m_array, partial(_replicate, joined, data.occasion_covariates, 0 * rates)
        )
    covariates = population.space, described, _only(described, records), data.counts, ages
    tally = tallies.together(*parts, tallies.covariates(described.statics.names, data))
    return Assessment(
        subject=subject if counted else "the recaptures, given the first captures",
        records=(*assessment.records_of(data), groups * counted),
        described=describe(*covariates),
        together=describe_together(*covariates),
        itemised=itemised(joined, data),
        replicate=replicate,
        tallies=lambda own: tally(recoded(own, layout.chain)),
        advice=_ADVICE,
    )


def _as_m_array(
    replicate: Callable[..., Histories], draw: Values, rng: np.random.Generator
) -> Histories:
    """Each release is followed only to its next capture."""
    drawn = replicate(draw, rng)
    histories = drawn.histories * (np.cumsum(drawn.histories > 0, axis=1) <= 2)
    return replace(drawn, histories=histories, removed=np.count_nonzero(histories, axis=1) == 2)


def _only(described: Variables, records: OpenRecords) -> Carried:
    """The covariates that have a distribution."""
    statics = records.statics[:, : len(described.statics.names)]
    return Carried(records.places[:, : len(described.sizes)], statics, records.walks)


def _replicate(
    joined: OpenBinding,
    shared: pd.DataFrame,
    rates: np.ndarray,
    draw: Values,
    rng: np.random.Generator,
) -> Histories:
    layout, predictors = joined.layout, joined.population.predictors
    values = joined.population.space.fixed | draw
    values |= {name: own(values, np) for name, own in layout.shares.items()}
    animals = _animals(joined, values, rng)
    resolved = layout.resolved(predictors, values)

    def lives(rows: np.ndarray) -> np.ndarray:
        return live(layout, predictors, resolved, jax.tree.map(lambda x: x[rows], animals), rng)

    # Empirical covariates are those of the animals that were seen, so each is seen again.
    everyone = np.arange(len(animals.start))
    histories = until_seen(len(everyone), lives) if joined.strata else lives(everyone)
    free, removed = assessment.removals(histories > 0, rates, rng)
    columns = as_columns(layout.variables, animals.places, animals.numbers, histories > 0)
    seen = histories.any(axis=1)
    drawn = simulated((histories * free)[seen], columns, shared)
    return replace(drawn, states=layout.chain.codes, removed=removed[seen])


def _animals(joined: OpenBinding, values: Values, rng: np.random.Generator) -> SimulatedAnimals:
    """What the model describes is drawn anew. The rest is as it was at each first capture."""
    layout, records = joined.layout, joined.records
    if layout.settings.counted and not joined.strata:
        totals = totals_in(values)
        groups = np.repeat(np.arange(len(totals)), totals)
        drawn = draw_covariates(layout.variables, values, groups, None, rng)
        return SimulatedAnimals(*drawn, 0 * groups, 0 * groups, layout.sampled[groups])
    own = records.one_each()
    ages = layout.clock - layout.clock[own.cohorts, None]
    places, numbers = draw_covariates(layout.described, values, own.places[:, 0], ages, rng)
    return SimulatedAnimals(
        np.hstack([places, own.places[:, places.shape[1] :]]),
        layout.variables.statics.named(own.statics, np) | numbers,
        own.cohorts,
        own.histories[np.arange(len(places)), own.cohorts] - 1,
        own.sampled,
    )
