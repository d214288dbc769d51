"""Join an open model to its data."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.contracts import Offers
from jaxcr.contracts.assessment import Itemised
from jaxcr.contracts.empirical import Empirical, stratum_abundance
from jaxcr.contracts.integrated import Integrated
from jaxcr.contracts.model import Bound
from jaxcr.data.histories import Histories, by_occasion, time_varying
from jaxcr.data.periods import EVEN
from jaxcr.design.abundance import COUNTS, NO_ABUNDANCE, Abundance
from jaxcr.design.arrays import Values, pad, row_bucket
from jaxcr.design.labels import places_of
from jaxcr.design.parameters import Space, build_space
from jaxcr.errors import DataError, ModelError, listed
from jaxcr.models import assessment, cautions, empirical
from jaxcr.models.cautions import NO_RECAPTURES
from jaxcr.models.covariates import coded_as_numbers, wrongly_signed
from jaxcr.models.empirical import LikeAnimals
from jaxcr.models.individuals import Variation
from jaxcr.models.naming import matching
from jaxcr.models.open.census import Census
from jaxcr.models.open.chain import MarkovChain, chain_of
from jaxcr.models.open.checks import check_possible
from jaxcr.models.open.gibbs import as_blocks
from jaxcr.models.open.identifiability import confounded
from jaxcr.models.open.layout import OpenLayout
from jaxcr.models.open.population import OpenPopulation, OpenStructure
from jaxcr.models.open.predictors import OpenPredictors
from jaxcr.models.open.releases import (
    OpenRecords,
    Releases,
    fewest_rows,
    lacks_walks,
    unseen_releases,
    whole_histories,
)
from jaxcr.models.open.settings import OpenSettings
from jaxcr.models.variables import Carried, Variables, check_histories, read_variables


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
    given = layout, population.predictors, population.space.fixed
    check_possible(*given, records.select(rows), data)
    marginal = Integrated.build(population)
    if settings.counted:
        marginal = Integrated.build(population := replace(population, census_nodes=marginal.grid))
    if strata:
        offers = Offers(Empirical.build(marginal, strata.seen, strata.groups))
    else:
        latent = settings.counted or population.hidden
        offers = Offers(marginal, population if latent else None, as_blocks(layout, population))
    dims, coords = layout.labelled()
    terms = (name for grid in layout.linears.values() for name in grid.terms.places)
    numbers, counts = records.carried.numbers(layout.variables, records.counts), records.counts
    bound = Bound(
        offers,
        priors,
        order=(*layout.grids, "N_t", "entries", *terms, *(k for k in priors if k not in COUNTS)),
        dims=dims,
        coords=coords,
        warnings=(
            *cautions.formula_doubts(settings.formulas.values(), numbers, settings.kinds),
            *_doubts(layout, records),
            *_against_the_dates(settings, data),
        ),
        forewarnings=cautions.size_doubts(
            population.space.size, counts.sum(), counts @ (records.histories > 0).sum(axis=1)
        ),
        notes=_notes(layout, population.predictors) + ((empirical.NOTE,) if strata else ()),
    )
    if layout.chain.reveals:
        bound = replace(bound, review=partial(confounded, *given, records))
    else:  # It has no m-array, so ridges are looked for in the histories' own likelihoods.
        bound = replace(bound, itemised=itemised(joined, data))
    if settings.counted and layout.described.checkable:
        build = partial(_as_empirical, layout, records, population)
        check = empirical.alternative(build, layout.variables, records.carried)
        bound = replace(bound, empirical=check)
    return replace(bound, derive=Census.build(records).draw) if settings.counted else bound


def join(settings: OpenSettings, data: Histories) -> OpenBinding:
    layout, records = read_records(settings, data)
    (records, rows), variables = records.merged(), layout.variables
    spreads = records.carried.spreads(variables, records.counts, layout.typical_interval)
    numbers = records.carried.filled(variables, spreads)
    declared, predictors = layout.declare(
        lambda grid: grid.sample(records.places, numbers, records.counts),
        *(spreads, settings.priors, settings.fixed),
    )
    space, words = build_space(declared, settings.priors, settings.fixed)
    words = {name: text for name, text in words.items() if not name.startswith("_")}
    words |= {
        k: own.in_words(settings.priors) for k, own in layout.shares.items() if k not in words
    }
    unseen: Abundance | LikeAnimals = NO_ABUNDANCE
    if settings.counted:
        given = settings.priors, settings.fixed
        unseen, total_words = empirical.unseen_animals(records, settings.request.empirical, *given)
        words = total_words | words
    population = _population(layout, space, predictors, records, unseen)
    strata = unseen if isinstance(unseen, LikeAnimals) else None
    return OpenBinding(layout, records, rows, population, strata, words)


def itemised(joined: OpenBinding, data: Histories) -> Itemised:
    """With a term for each distinct record."""
    layout, records, rows, population, strata, _ = joined
    histories = whole_histories(layout, records, np.ones(len(records.counts)))
    whole = replace(population, known=None, hidden=histories, counts=records.counts)
    if layout.settings.counted:
        whole = replace(whole, census_nodes=Integrated.build(whole).grid)
    unseen_like = strata.of_rows[rows] if strata else records.places[rows, 0]
    sources = partial(_sources, joined)
    return Itemised(Integrated.build(whole), pd.Series(data.counts), rows, unseen_like, sources)


def _sources(joined: OpenBinding, draws: Values) -> Values:
    layout, population = joined.layout, joined.population
    coefficients = population.predictors.coefficients
    formulas = [(grid.terms, coefficients[name]) for name, grid in layout.linears.items()]
    fixed, count = population.space.fixed, len(next(iter(draws.values())))
    modelled = layout.as_modelled(population.predictors, fixed | draws, (count,))
    draws = {name: modelled[name] for name in draws}
    sources = draws | assessment.sources(formulas, fixed, draws)
    for name in layout.shares.keys() & draws.keys():
        sources |= layout.shares[name].parts(draws[name])
    return sources


def _as_empirical(
    layout: OpenLayout, records: OpenRecords, population: OpenPopulation
) -> Empirical:
    """The same model of survival, entry and capture, without the covariates' distribution."""
    predictors, effects = population.predictors, layout.settings.effects
    space = population.space.only([*predictors.sources, *(f"{name}_sd" for name in effects)])
    build = partial(
        _population, replace(layout, described=layout.variables.only(())), space, predictors
    )
    return empirical.without_distribution(records, (records.histories > 0).sum(axis=1), build)


def _population(
    layout: OpenLayout,
    space: Space,
    predictors: OpenPredictors,
    records: OpenRecords,
    unseen: Abundance | LikeAnimals,
) -> OpenPopulation:
    """`unseen` is as `empirical.unseen_animals` gives it."""
    variation = Variation.build(layout.variables, layout.described, layout.settings.effects)
    latent = records.lacks_a_value | lacks_walks(records) | bool(variation.effects)
    hidden, counts = None, np.zeros(0)
    if latent.any():
        size = row_bucket(latent.sum(), least=20, costly=160)
        hidden = whole_histories(layout, records.select(latent), np.ones(latent.sum()), size)
        counts = pad(records.counts[latent], size, 0)
    like = None
    if isinstance(unseen, LikeAnimals):
        like, unseen = records.select(unseen.rows), stratum_abundance(unseen.seen)
    return OpenPopulation(
        space=space,
        abundance=unseen,
        predictors=predictors,
        known=None if latent.all() else _known(layout, records.select(~latent)),
        hidden=hidden,
        counts=counts,
        missed=unseen_releases(layout, like) if layout.settings.counted else None,
        census_nodes=None,
        log_jacobian=variation.log_jacobian(records),
        structure=OpenStructure(layout.chain, variation, empirical=like is not None),
    )


def read_records(settings: OpenSettings, data: Histories) -> tuple[OpenLayout, OpenRecords]:
    """With a record for each row of the data."""
    check_histories(data, one_state=settings.process.has_one_code)
    chain = chain_of(settings.process.for_codes(data.states), settings.counted)
    data = recoded(data, chain)
    _check_markings(data, chain)
    if settings.intervals is None and data.intervals is not None:
        unit = data._origin.interval_unit
        settings = settings._replace(intervals=data.intervals, interval_unit=unit)
    data = _with_interval_covariates(settings, data)
    caught = data.histories > 0
    marked = caught.cumsum(axis=1) > 0
    grouped = settings.counted or "group" in settings.request.names
    variables, carried = read_variables(settings.request, data, grouped, watched=marked)
    group = carried.places[:, 0]
    sampled = np.array([data.sampled[group == g].any(axis=0) for g in range(variables.sizes[0])])
    # An animal's own dots count only while it is marked and free.
    free = marked & (~data.removed[:, None] | (caught[:, ::-1].cumsum(axis=1)[:, ::-1] > 0))
    own = np.where(free, data.sampled, sampled[group])
    described = described_variables(settings, variables, carried)
    layout = OpenLayout(settings, data.occasions, chain, sampled, variables, described)
    if not settings.counted and not (free[:, :-1] & free[:, 1:]).any():
        raise ModelError("No animal was released before the last occasion, so none could survive.")
    return layout, OpenRecords(data.counts, *carried, data.histories, data.removed, own)


def recoded(data: Histories, chain: MarkovChain) -> Histories:
    """With the process's own events as its codes, whether or not each occurs."""
    if data.states == chain.codes:
        return data
    places = np.r_[0, places_of(np.array(data.states), list(chain.codes)) + 1]
    for row, occasion in np.argwhere((data.histories > 0) & (places[data.histories] == 0)):
        raise DataError(
            f"{data._origin.where(row, data._origin.columns[occasion])}: "
            f"{data.states[data.histories[row, occasion] - 1]!r} is none of this model's codes, "
            f"which are 0, {listed(chain.codes)}."
        )
    return replace(data, histories=places[data.histories], states=chain.codes)


def _check_markings(data: Histories, chain: MarkovChain) -> None:
    first = np.argmax(data.histories > 0, axis=1)
    events = data.histories[np.arange(len(first)), first] - 1
    for row in np.flatnonzero(~chain.marks[events]):
        raise DataError(
            f"{data._origin.where(int(row), data._origin.columns[first[row]])}: in this model no "
            f"history can begin with {chain.codes[events[row]]!r}."
        )


def described_variables(
    settings: OpenSettings, variables: Variables, carried: Carried
) -> Variables:
    """A covariate needs a distribution only if it is ever unknown, or the user speaks of one.

    Where numbers depend on labels, each helps to fill in the other, and so needs one too.
    """
    if settings.request.empirical:
        return variables.only(())
    statics, labels, named = (
        variables.statics.names,
        variables.labels,
        {*settings.priors, *settings.fixed},
    )

    def asked(names: Iterable[str], *parts: str) -> bool:
        return settings.counted or any(f"{x}_{part}" in named for x in names for part in parts)

    lacks_labels = bool((carried.places < 0).any())
    has_labels = lacks_labels or asked(labels, "prob")
    has_statics = bool(np.isnan(carried.statics).any()) or asked(statics, "mean", "sd")
    if variables.linked:
        signed = any(wrongly_signed(own, variables.kinds) for own in settings.formulas.values())
        has_statics |= asked(statics, *(f"by_{label}" for label in labels))
        has_statics |= lacks_labels and not signed
        has_labels |= has_statics or bool(variables.walks)
    kept = list(variables.walks)
    kept += statics if has_statics else ()
    kept += labels if has_labels else ()
    return variables.only(kept)


def _known(layout: OpenLayout, records: OpenRecords) -> Releases:
    """By the m-array, if animals are alike in classes, and a capture shows all that matters."""
    if layout.variables.statics.names or layout.variables.walks or not layout.chain.reveals:
        return whole_histories(
            layout, records, records.counts, row_bucket(len(records.counts), costly=320)
        )
    return fewest_rows(layout, records)


def _notes(layout: OpenLayout, predictors: OpenPredictors) -> tuple[str, ...]:
    unit = f"per {layout.settings.interval_unit or 'unit of time'}"
    if layout.settings.intervals is None:
        unit = "from one occasion to the next"
    survival = layout.settings.survival
    notes = [f"{survival} is the chance of {layout.chain.process.surviving}, {unit}"]
    if predictors.conversion is not None and layout.grids[survival].terms.cells is None:
        notes.append(
            f"{survival}'s formula is for {layout.typical_interval:g} units of time, a typical "
            "interval; its coefficients are per unit, and exact for the average animal"
        )
    if numbers := (*layout.variables.statics.names, *layout.variables.walks):
        rates = " and ".join(layout.settings.rates)
        notes.append(f"{rates} are shown at the seen animals' typical {' and '.join(numbers)}")
    return tuple(notes)


def _doubts(layout: OpenLayout, records: OpenRecords) -> list[str]:
    settings, doubts = layout.settings, []
    for k, name in enumerate(layout.described.statics.names):
        if name not in settings.kinds and records.counts.sum() > 5:
            doubts.append(coded_as_numbers(name, records.statics[:, k]))
    if (records.histories > 0).sum(axis=1).max() == 1:
        bounded = not settings.counted or {"N", "N_group", "p"} & set(settings.fixed)
        plain = "There are no recaptures, so nothing tells death from a low chance of capture."
        doubts.append(plain if bounded else NO_RECAPTURES)
    return list(filter(None, [*doubts, _unscaled_moves(layout)]))


def _against_the_dates(settings: OpenSettings, data: Histories) -> list[str]:
    """A warning, if the user's intervals are all alike and the data's dates are not."""
    given, dated = settings.intervals, data.intervals
    if given is None or dated is None or np.ptp(given) or max(dated) <= EVEN * min(dated):
        return []
    return [
        "intervals= makes the occasions evenly spaced, but by their dates the gaps are "
        f"{listed(f'{gap:.3g}' for gap in dated)}. Leave it out, to use the dates."
    ]


def _with_interval_covariates(settings: OpenSettings, data: Histories) -> Histories:
    """MARK's files give a covariate of survival for each interval, so none on the last occasion."""
    covariates, series = data.covariates, by_occasion(data.covariates, data.occasions[:-1])
    for name in settings.request.names:
        stem = matching(name, series)
        if stem is None or matching(name, [*covariates, *time_varying(data)]):
            continue
        on_occasions = (k for k, rate in settings.rates.items() if rate.kind == "capture")
        if misused := [k for k in on_occasions if name in settings.formulas[k].variables]:
            raise ModelError(
                f"{name} has a value for each interval ({listed(series[stem])}), which suits "
                f"{settings.survival}. For {misused[0]}, give it one for each occasion."
            )
        last = series[stem][-1]
        number = re.search("[0-9]+$", last)[0]  # type: ignore
        counted = int(number) != data.occasions[-2]
        added = (
            f"{last.removesuffix(number)}{len(data.occasions) if counted else data.occasions[-1]}"
        )
        # No survival follows the last occasion, so any value serves where the others are all known.
        complete = covariates[series[stem]].notna().all(axis=None)
        covariates = covariates.assign(**{added: covariates[last] if complete else np.nan})
    return replace(data, covariates=covariates)


def _unscaled_moves(layout: OpenLayout) -> str:
    """A warning, if one matrix of moves serves for intervals that differ."""
    lengths, psi = layout.lengths[1:], layout.grids.get("psi")
    if psi is None or len(layout.states) == 1 or "time" in psi.formula.variables:
        return ""
    if lengths.max() <= EVEN * lengths.min():
        return ""
    return (
        f"The intervals are unequal ({listed(f'{x:g}' for x in np.unique(lengths))}), but psi is "
        "not scaled to them as phi is: it is the chance of a move from one occasion to the next, "
        "however far apart they are. For moves per unit of time, make the intervals equal by "
        "writing each occasion that was skipped as unsampled (a dot in every history). Or give "
        "each interval its own moves, with psi='~ time'."
    )
