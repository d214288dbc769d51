"""Join an open model to its data."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.contracts import Offers
from jaxcr.contracts.assessment import Itemised
from jaxcr.contracts.empirical import Empirical, stratum_abundance
from jaxcr.contracts.integrated import Integrated
from jaxcr.contracts.model import Bound, Revision
from jaxcr.data.histories.container import Histories
from jaxcr.hmm import expected_numbers
from jaxcr.hmm.abundance import Census, GrowingCensus, PeriodCensus, StateSplit
from jaxcr.hmm.gibbs import as_blocks
from jaxcr.hmm.identifiability import check_possible, confounded, has_an_m_array
from jaxcr.hmm.layout import OpenLayout
from jaxcr.hmm.panels import Panels
from jaxcr.hmm.population import OpenPopulation, OpenStructure
from jaxcr.hmm.rates import OpenRateMap
from jaxcr.hmm.records import read_records
from jaxcr.hmm.releases import (
    OpenRecords,
    Releases,
    fewest_rows,
    lacks_walks,
    packed,
    unseen_releases,
    whole_histories,
)
from jaxcr.hmm.settings import OpenSettings
from jaxcr.hmm.warnings import against_the_dates, doubts_before_fitting, notes, refusal
from jaxcr.individuals import empirical, formula_warnings
from jaxcr.individuals.covariate_defaults import as_empirical, codes_as_labels, where_not_normal
from jaxcr.individuals.covariates import Spread
from jaxcr.individuals.empirical import LikeAnimals
from jaxcr.individuals.latent import Variation
from jaxcr.parameters.abundance import COUNTS, NO_ABUNDANCE, Abundance
from jaxcr.parameters.arrays import ByValue, Values, distinct_rows, pad, row_bucket
from jaxcr.parameters.priors import write_prior
from jaxcr.parameters.space import Space, build_space
from jaxcr.parameters.terms import Scaling


class OpenBinding(NamedTuple):
    layout: OpenLayout
    records: OpenRecords
    rows: np.ndarray  # The record of each row of the data.
    population: OpenPopulation
    strata: LikeAnimals | None  # If N is estimated, and the covariates are empirical.
    priors: dict[str, str]


def bind(settings: OpenSettings, data: Histories) -> Bound:
    joined = join(settings, data)
    layout, records, rows, population, strata, priors = joined
    given = layout, population.rate_map, population.space.fixed
    check_possible(*given, records.select(rows), data)
    marginal = Integrated.build(population)
    if settings.counted:
        population = replace(population, census_nodes=marginal.grid)
        marginal = Integrated.build(population)
    if strata:
        offers = Offers(Empirical.build(marginal, strata.seen, strata.groups))
    else:
        latent = settings.counted or population.hidden
        offers = Offers(marginal, population if latent else None, as_blocks(layout, population))
    dims, coords = layout.labelled
    terms = (name for predictor in layout.predictors.values() for name in predictor.labels)
    numbers, counts = records.carried.numbers(layout.variables, records.counts), records.counts
    numbers |= {
        name: layout.variables.observed[name] for name in population.structure.variation.measured
    }
    bound = Bound(
        offers,
        priors,
        order=(
            *(*layout.grids, *layout.reports, "N_t", "unmarked", "growth", "entries"),
            *(*terms, *(k for k in priors if k not in COUNTS)),
        ),
        dims=dims,
        coords=coords,
        parameters=layout.for_likelihood(population.rate_map),
        warnings=(
            *formula_warnings.formula_doubts(settings, numbers),
            *doubts_before_fitting(layout, records),
            *against_the_dates(settings, data),
        ),
        forewarnings=formula_warnings.size_doubts(
            population.space.size, counts.sum(), counts @ (records.histories > 0).sum(axis=1)
        ),
        notes=notes(layout, population.rate_map) + ((empirical.NOTE,) if strata else ()),
        revisions=_revisions(layout, records, numbers),
        refusal=refusal(layout, records),
        since=5 if layout.scaled_moves or layout.removed is not None else 1,
    )
    follows_the_unmarked = population.rate_map.enters_by_period
    if has_an_m_array(layout, population.rate_map):
        bound = replace(bound, confounded=partial(confounded, *given, records))
    else:  # Ridges are looked for in the histories' own likelihoods.
        bound = replace(bound, itemised=itemised(joined, data))
    if settings.counted and layout.described.checkable and not follows_the_unmarked:
        build = partial(_as_empirical, layout, records, population)
        described = settings, layout.variables, records.carried
        check = empirical.alternative(build, *described)
        check = check._replace(total="unmarked") if settings.has_pools else check
        bound = replace(bound, empirical=check)
    return replace(bound, derive=_census(layout, records).draw) if settings.counted else bound


def _revisions(layout: OpenLayout, records: OpenRecords, numbers: Values) -> list[Revision]:
    settings, described = layout.settings, (layout.described, records.carried)
    found = codes_as_labels(settings, numbers) + where_not_normal(
        settings, *described, records.counts
    )
    if settings.has_pools and len(settings.secondary) > 1 and "entry" not in layout.grids:
        why = "those still unmarked grow shyer with each period"
        found += filter(None, [as_empirical(settings, *described, why)])
        if layout.described.kinds or settings.effects:
            found.append(Revision({"entry": True}, f"entry is modelled, since {why}"))
    return found


def _census(layout: OpenLayout, records: OpenRecords) -> GrowingCensus | PeriodCensus:
    timetable, groups = layout.timetable, records.label_index[:, 0]
    states = timetable.by_period(records.histories)
    split = None
    if layout.settings.has_states:
        split = StateSplit.build(states, len(layout.states), groups, records.counts, has_axis=True)
    elif layout.settings.has_entries and len(layout.chain.living) > 1:
        split = StateSplit.build(states, 1, groups, records.counts, has_axis=False)
    if layout.settings.has_pools:
        can_return = len(layout.chain.living) > 1
        by_row = records.removed, groups, records.pools, records.counts
        return PeriodCensus.build(states > 0, *by_row, can_return, split)
    taken = *layout.reports, *layout.variables.labels
    names = tuple(name for name in ("growth", "N_gross") if name not in taken)
    census = Census.build(states > 0, records.removed, groups, records.counts, split)
    return GrowingCensus(census, timetable.gaps, names)


def join(settings: OpenSettings, data: Histories) -> OpenBinding:
    layout, records = read_records(settings, data)
    records, rows = records.merged()
    if layout.is_scaled:
        space, words, rate_map = _scaled_to(layout, records)
    else:
        classes = records.in_each_class(layout.variables).label_index
        space, words, rate_map = _for_classes(layout, ByValue(classes[distinct_rows(classes)[0]]))
    unseen: Abundance | LikeAnimals = NO_ABUNDANCE
    if settings.counted:
        unseen, total_words = empirical.unseen_animals(records, settings)
        words = ({"unmarked": "1/N"} if settings.has_pools else total_words) | words
    population = _population(layout, space, rate_map, records, unseen)
    strata = unseen if isinstance(unseen, LikeAnimals) else None
    return OpenBinding(layout, records, rows, population, strata, dict(words))


Declared = tuple[Space, dict[str, str], OpenRateMap]
"""With the words for each prior."""


@lru_cache(maxsize=4)
def _for_classes(layout: OpenLayout, classes: ByValue) -> Declared:
    """All the data sets of a design then have the same priors."""
    counts = np.ones(len(classes.value))
    return _declared(
        layout, lambda name: Scaling(layout.grids[name].sample(classes.value, {}, counts))
    )


def _scaled_to(layout: OpenLayout, records: OpenRecords) -> Declared:
    variables, information = layout.variables, _information(records)
    spreads = records.carried.spreads(variables, records.counts, layout.typical_interval)
    each = records.in_each_class(variables)
    numbers = each.carried.filled(variables, spreads)
    if not layout.described.walks:  # A mean over the visits would hide how much they differ.
        each_row = np.arange(len(each.counts))
        at_a_visit = each.walks[each_row, :, each_row % len(layout.occasions)]
        numbers |= dict(zip(variables.walks, at_a_visit.T, strict=True))

    def scaling(name: str) -> Scaling:
        sample = layout.grids[name].sample(each.label_index, numbers, each.counts)
        return Scaling(sample, information=information)

    return _declared(layout, scaling, spreads)


def _declared(
    layout: OpenLayout, scaling: Callable[[str], Scaling], spreads: dict[str, Spread] | None = None
) -> Declared:
    priors, fixed = layout.settings.priors, layout.settings.fixed
    declared, rate_map = layout.declare(scaling, spreads)
    space, words = build_space(declared, priors, fixed)
    words |= {k: shares.in_words(priors) for k, shares in layout.shares.items() if k not in words}
    for key in (key for shares in layout.shares.values() for key in shares.set_cells):
        words[key] = f"fixed at {fixed[key]}" if key in fixed else write_prior(priors[key])
    return space, words, rate_map


def _information(records: OpenRecords) -> float:
    """Roughly that on a rate's logit: the binomial variance of the releases seen again."""
    caught = records.histories > 0
    released, again = (
        records.counts @ caught[:, :-1].sum(axis=1),
        records.counts @ (caught.sum(axis=1) - 1).clip(0),
    )
    return float(again * (1 - again / max(released, 1)))


def itemised(joined: OpenBinding, data: Histories) -> Itemised:
    """With a term for each distinct record."""
    layout, records, rows, population, strata, _ = joined
    histories = whole_histories(layout, records, np.ones(len(records.counts)))
    whole = replace(population, known=None, panels=None, hidden=histories, counts=records.counts)
    if layout.settings.counted:
        whole = replace(whole, census_nodes=Integrated.build(whole).grid)
    unseen_like = strata.of_rows[rows] if strata else records.pools[rows]
    sources = partial(layout.sources, population.rate_map, population.space.fixed)
    found = Itemised(Integrated.build(whole), pd.Series(data.counts), rows, unseen_like, sources)
    is_a_nuisance = population.rate_map.enters_by_period
    return found._replace(held=layout.shares["entry"].sources) if is_a_nuisance else found


def _as_empirical(
    layout: OpenLayout, records: OpenRecords, population: OpenPopulation
) -> Empirical:
    """The same model of survival, entry and capture, without the covariates' distribution."""
    rate_map, effects = population.rate_map, layout.settings.effects
    space = population.space.only([*rate_map.sources, *(f"{name}_sd" for name in effects)])
    build = partial(_population, replace(layout, modelled=()), space, rate_map)
    return empirical.without_distribution(records, (records.histories > 0).sum(axis=1), build)


def _population(
    layout: OpenLayout,
    space: Space,
    rate_map: OpenRateMap,
    records: OpenRecords,
    unseen: Abundance | LikeAnimals,
) -> OpenPopulation:
    """`unseen` is as `empirical.unseen_animals` gives it."""
    variation = Variation.build(layout.variables, layout.described, layout.settings.effects)
    like = unseen.rows if isinstance(unseen, LikeAnimals) else None
    missed = unseen_releases(layout, records, like) if layout.settings.counted else None
    if layout.in_periods:
        is_whole = ~records.removed & records.sampled.all(axis=1)
        ordered = layout.in_periods.in_one_order(records.histories)
        histories = np.where(is_whole[:, None], ordered, records.histories)
        records = replace(records, histories=histories).merged()[0]
    latent = records.lacks_a_value | lacks_walks(records) | bool(variation.effects)
    hidden, counts = None, np.zeros(0)
    if latent.any():
        size = row_bucket(latent.sum(), least=20, costly=160)
        hidden = whole_histories(layout, records.select(latent), np.ones(latent.sum()), size)
        counts = pad(records.counts[latent], size, 0)
    known, panels = (None, None) if latent.all() else _known(layout, records.select(~latent))
    known = packed(layout, known) if known and not panels else known
    settings = layout.settings
    census = expected_numbers.of_periods if settings.has_pools else expected_numbers.of_entries
    return OpenPopulation(
        space=space,
        abundance=stratum_abundance(unseen.seen) if isinstance(unseen, LikeAnimals) else unseen,
        rate_map=rate_map,
        known=known,
        panels=panels,
        hidden=hidden,
        counts=counts,
        missed=missed,
        census_nodes=None,
        log_jacobian=variation.log_jacobian(records),
        structure=OpenStructure(
            layout.chain, variation, like is not None, census if settings.counted else None
        ),
    )


def _known(layout: OpenLayout, records: OpenRecords) -> tuple[Releases, Panels | None]:
    """By the m-array, if animals are alike in classes, and a capture shows all that matters."""
    if layout.variables.statics.names or layout.variables.walks or not layout.chain.reveals:
        size = row_bucket(len(records.counts), costly=320)
        return whole_histories(layout, records, records.counts, size), Panels.build(layout, records)
    m_array = fewest_rows(layout, records)
    if (layout.variables.given or layout.in_periods) and len(m_array.groups) > len(records.counts):
        size = row_bucket(len(records.counts), costly=40)
        return whole_histories(layout, records, records.counts, size), None
    return m_array, None
