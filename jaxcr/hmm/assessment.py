"""An open model's replicates of its data, and its likelihood animal by animal."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxcr.contracts.assessment import Assessment
from jaxcr.contracts.integrated import Integrated
from jaxcr.data.histories.container import Histories, with_origin
from jaxcr.data.histories.layouts import LIVE, M_ARRAY
from jaxcr.hmm import ucare
from jaxcr.hmm.binding import OpenBinding, itemised, join
from jaxcr.hmm.identifiability import count_ridges, has_an_m_array
from jaxcr.hmm.records import recoded
from jaxcr.hmm.releases import OpenRecords, has_ended
from jaxcr.hmm.settings import OpenSettings
from jaxcr.hmm.simulation import SimulatedAnimals, recorded, simulated_animals
from jaxcr.individuals import assessment, tallies
from jaxcr.individuals.described import describe, describe_together
from jaxcr.individuals.drawn_covariates import draw_covariates
from jaxcr.individuals.variables import Carried, Variables
from jaxcr.parameters.abundance import totals_in
from jaxcr.parameters.arrays import Values

_RECAPTURES = "the recaptures, given the first captures"


def assess(settings: OpenSettings, data: Histories, given: Histories) -> Assessment:
    """`data` are the `given` ones as the model has adapted them."""
    layout, distinct, record_index, population, *_ = joined = join(settings, data)
    records, described, fieldwork = (
        distinct.select(record_index),
        layout.described,
        settings.fieldwork,
    )
    ages = layout.timetable.ages(records.cohorts)
    rates = assessment.removal_rates(data.histories > 0, data.removed, data.counts)
    rates *= not (fieldwork.is_watched or data._layout == M_ARRAY)
    replicate = partial(_replicate, joined, data.occasion_covariates, rates)
    if data._layout == M_ARRAY:
        replicate = partial(_as_m_array, replicate)
    covariates = population.space, described, _only(described, records), data.counts, ages
    parts = [fieldwork.tallies, tallies.covariates(described.statics.names, data)]
    if data._layout in (LIVE, M_ARRAY) and not (fieldwork.has_fates or settings.secondary):
        parts.append(partial(ucare.tally, layout.variables.groups))
    tally, by_record, conditioned = tallies.together(*parts), itemised(joined, data), None
    if layout.chain.marks_by_chance and not settings.models_first_records:
        whole: Any = cast(Integrated, by_record.target).population
        whole = replace(whole, structure=whole.structure._replace(given_marking=True))
        conditioned = _RECAPTURES, by_record._replace(target=Integrated.build(whole))
    cells = layout, population.rate_map, population.space.fixed, distinct
    per_unit = (name for name, rate in settings.rates.items() if rate.per_unit_time)
    return Assessment(
        subject=_subject(joined),
        records=(*assessment.records_of(data), records.pools * settings.counted),
        described=describe(*covariates),
        together=describe_together(*covariates),
        meanings=dict.fromkeys([*per_unit, "growth"], tuple(layout.timetable.gaps)),
        itemised=by_record,
        replicate=replicate,
        tallies=lambda study: tally(recoded(data if study is given else study, layout.chain)),
        advice={**ucare.ADVICE, **fieldwork.advice},
        sample_size=fieldwork.sample_size(
            replace(data, histories=records.histories, removed=has_ended(layout, records))
        ),
        ridges=partial(count_ridges, *cells)
        if has_an_m_array(layout, population.rate_map)
        else None,
        conditioned=conditioned,
    )


def _subject(joined: OpenBinding) -> str:
    layout = joined.layout
    if layout.settings.fieldwork.has_sites:
        return "the detections at every site"
    if layout.settings.has_pools and len(layout.settings.secondary) > 1:
        return "the captures, given each animal's first period"
    if layout.settings.counted:
        return assessment.CAUGHT + (", by group" if layout.described.groups else "")
    if layout.chain.marks_by_chance:
        return "the recaptures, and what was recorded at marking"
    return _RECAPTURES


def _as_m_array(
    replicate: Callable[..., Histories], draw: Values, rng: np.random.Generator
) -> Histories:
    """Each release is followed only to its next capture."""
    drawn = replicate(draw, rng)
    histories = drawn.histories * (np.cumsum(drawn.histories > 0, axis=1) <= 2)
    drawn = replace(drawn, histories=histories, removed=np.count_nonzero(histories, axis=1) == 2)
    return with_origin(drawn, layout=M_ARRAY)


def _only(described: Variables, records: OpenRecords) -> Carried:
    """The covariates that have a distribution."""
    statics = records.statics[:, : len(described.statics.names)]
    walks = records.walks[:, : len(described.walks)]
    return Carried(records.label_index[:, : len(described.sizes)], statics, walks)


def _replicate(
    joined: OpenBinding,
    shared: pd.DataFrame,
    rates: np.ndarray,
    draw: Values,
    rng: np.random.Generator,
) -> Histories:
    layout, rate_map = joined.layout, joined.population.rate_map
    values = joined.population.space.fixed | draw
    values |= {name: shares(values, np) for name, shares in layout.shares.items()}
    resolved = layout.resolved(rate_map, values)
    if layout.settings.has_entries and not joined.strata:
        totals = totals_in(values)
        count, animals = sum(totals), partial(_of_the_population, joined, values, totals, rng)
    else:
        rows_seen = joined.records.one_each()
        count, animals = (
            len(rows_seen.counts),
            partial(_like_the_seen, joined, values, rows_seen, rng),
        )
    # Animals that stand for those that were seen must be seen again.
    must_be_seen = bool(joined.strata or layout.settings.has_pools)
    drawn = recorded(
        layout,
        *simulated_animals(layout, rate_map, resolved, animals, count, must_be_seen, rng),
        shared,
    )
    free, removed = assessment.removals(drawn.histories > 0, rates, rng)
    return replace(drawn, histories=drawn.histories * free, removed=removed)


def _of_the_population(
    joined: OpenBinding,
    values: Values,
    totals: list[int],
    rng: np.random.Generator,
    rows: np.ndarray,
) -> SimulatedAnimals:
    groups = np.repeat(np.arange(len(totals)), totals)[rows]
    drawn = draw_covariates(joined.layout.variables, values, groups, None, rng)
    return SimulatedAnimals(*drawn, 0 * groups, 0 * groups, joined.layout.sampled[groups])


def _like_the_seen(
    joined: OpenBinding,
    values: Values,
    seen: OpenRecords,
    rng: np.random.Generator,
    rows: np.ndarray,
) -> SimulatedAnimals:
    """What the model describes is drawn anew. The rest is as it was at each first capture."""
    layout, animals = joined.layout, seen.select(rows)
    ages = layout.timetable.ages(animals.cohorts)
    label_index, numbers = draw_covariates(
        layout.described, values, animals.label_index[:, 0], ages, rng
    )
    measured = dict(zip(layout.variables.walks, animals.walks.swapaxes(0, 1), strict=True))
    return SimulatedAnimals(
        np.hstack([label_index, animals.label_index[:, label_index.shape[1] :]]),
        layout.variables.statics.named(animals.statics, np) | measured | numbers,
        animals.cohorts,
        animals.histories[np.arange(len(label_index)), animals.cohorts] - 1,
        animals.sampled,
    )
