"""Join a closed model to its data: from records to the padded arrays of its densities."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from jaxcr.contracts import Offers
from jaxcr.contracts.empirical import Empirical, stratum_abundance
from jaxcr.contracts.integrated import Integrated
from jaxcr.contracts.model import Bound
from jaxcr.data.histories.container import Histories
from jaxcr.errors import ModelError
from jaxcr.individuals import empirical, formula_warnings
from jaxcr.individuals.covariate_defaults import codes_as_labels, where_not_normal
from jaxcr.individuals.covariates import Spread
from jaxcr.individuals.empirical import LikeAnimals
from jaxcr.individuals.formula_warnings import NO_RECAPTURES
from jaxcr.individuals.latent import Individuals, Variation
from jaxcr.individuals.rows import never_seen
from jaxcr.models.closed.cells import BETA_PRIORS, BetaCells, as_cells
from jaxcr.models.closed.identifiability import confounded
from jaxcr.models.closed.layout import (
    ClosedLayout,
    ClosedRecords,
    ClosedSettings,
    read_records,
    tally,
)
from jaxcr.models.closed.population import ClosedPopulation, ClosedStructure, Known, PartlyKnown
from jaxcr.parameters.abundance import Abundance
from jaxcr.parameters.arrays import distinct_rows, pad, row_bucket
from jaxcr.parameters.design_data import grid_shape
from jaxcr.parameters.rate_map import RateMap
from jaxcr.parameters.space import Space, build_space
from jaxcr.parameters.terms import Scaling


class ClosedBinding(NamedTuple):
    layout: ClosedLayout
    records: ClosedRecords
    rows: np.ndarray  # The record of each row of the data.
    population: ClosedPopulation
    strata: LikeAnimals | None  # If the covariates are empirical.
    priors: dict[str, str]


def bind(settings: ClosedSettings, data: Histories) -> Bound:
    layout, records, rows, population, strata, priors = join(settings, data)
    variables, counts = layout.variables, records.counts
    if strata:
        offers = Offers(Empirical.build(Integrated.build(population), strata.seen, strata.groups))
    else:
        cells = as_cells(layout, records, population)
        is_finite = cells and isinstance(cells.prior, BetaCells) and not variables.groups
        offers = Offers(Integrated.build(population), population, cells)
        if cells and is_finite:
            lacks = BETA_PRIORS if cells.coupled else ""
            offers = replace(offers, finite=None if lacks else cells, for_exact=lacks)
    dims, coords = layout.labelled
    numbers, doubts = records.carried.numbers(variables, counts), _doubts(layout, records)
    bound = Bound(
        offers,
        priors,
        order=(
            *layout.predictor.labels,
            *(k for k in priors if k not in ("N", "N_group", "p")),
            "p",
        ),
        dims=dims,
        coords=coords,
        parameters=layout.for_likelihood(population.rate_map),
        warnings=formula_warnings.formula_doubts(settings, numbers) + doubts,
        forewarnings=formula_warnings.size_doubts(
            population.space.size, counts.sum(), counts @ records.successes.sum(axis=1)
        ),
        notes=(empirical.NOTE,)
        if strata
        else (
            *_unchecked(layout),
            *formula_warnings.unseen_levels(settings, variables.labels),
        ),
        revisions=[
            *codes_as_labels(settings, numbers),
            *where_not_normal(settings, layout.described, records.carried, counts),
        ],
    )
    if layout.described.checkable:
        build = partial(_as_empirical, layout, records, population)
        check = empirical.alternative(build, settings, variables, records.carried)
        bound = replace(bound, empirical=check)
    if NO_RECAPTURES in doubts:  # That says it all.
        return bound
    return replace(
        bound, confounded=partial(confounded, layout, records, data, rows, population.space.fixed)
    )


def join(settings: ClosedSettings, data: Histories) -> ClosedBinding:
    layout, records = read_records(settings, data)
    records, rows = records.merged()
    spreads = records.carried.spreads(layout.variables, records.counts)
    level, captures = _rough_logit(records), records.counts @ records.successes.sum(axis=1)
    scaling = Scaling(_design_sample(layout, records, spreads), level, captures * expit(-level))
    declared, rate_map = layout.declare(lambda name: scaling, spreads)
    space, words = build_space(declared, settings.priors, settings.fixed)
    unseen, total_words = empirical.unseen_animals(records, settings)
    population = _population(layout, space, rate_map, records, unseen)
    strata = unseen if isinstance(unseen, LikeAnimals) else None
    return ClosedBinding(layout, records, rows, population, strata, total_words | words)


def _as_empirical(
    layout: ClosedLayout, records: ClosedRecords, population: ClosedPopulation
) -> Empirical:
    """The same model of capture, without the covariates' distribution."""
    space = population.space.only([*population.rate_map.sources, "p_sd"])
    build = partial(_population, layout, space, population.rate_map)
    return empirical.without_distribution(records, records.successes.sum(axis=1), build)


def _population(
    layout: ClosedLayout,
    space: Space,
    rate_map: RateMap,
    records: ClosedRecords,
    unseen: Abundance | LikeAnimals,
) -> ClosedPopulation:
    """`unseen` is as `empirical.unseen_animals` gives it."""
    like = None
    if isinstance(unseen, LikeAnimals):
        like, unseen = records.select(unseen.rows), stratum_abundance(unseen.seen)
    structure = _structure(layout, is_empirical=like is not None)
    latent = records.lacks_a_value | bool(layout.settings.effects or layout.variables.walks)
    hidden, counts = None, np.zeros(0)
    if latent.any():
        size = row_bucket(latent.sum(), least=20, costly=320)
        hidden = as_hidden(layout, records.select(latent).map(partial(pad, size=size)))
        counts = pad(records.counts[latent], size, 0)
    return ClosedPopulation(
        space=space,
        abundance=unseen,
        rate_map=rate_map,
        condition_times=layout.condition_times,
        known=None if latent.all() else _known(layout, records.select(~latent)),
        hidden=hidden,
        counts=counts,
        missed=as_hidden(layout, _unseen_records(layout, like), blank=True),
        log_jacobian=structure.variation.log_jacobian(records),
        seen_means=records.counts @ np.nan_to_num(records.statics) / records.counts.sum(),
        structure=structure,
    )


def _structure(layout: ClosedLayout, is_empirical: bool) -> ClosedStructure:
    monomials, basis, variables = layout.predictor.monomials, layout.basis, layout.variables
    plain = all(
        len(m) == 1 and variables.kinds.get(m[0].variable or "") == "normal" for m in monomials[1:]
    )
    described = variables.only(()) if is_empirical else variables
    return ClosedStructure(
        variation=Variation.build(variables, described, layout.settings.effects),
        linear=bool(plain and (basis[:, :, 1:] == basis[:, :1, 1:]).all()),
        occasions=len(layout.occasions),
        p_shape=grid_shape(layout.shown_axes["p"]),
    )


def _rough_logit(records: ClosedRecords) -> float:
    """From the rate of recapture, to start the search for the mode."""
    tallies = records.successes, records.trials
    captures, chances = (records.counts @ (tally.sum(axis=1) - 1) for tally in tallies)
    return float(logit((captures + 0.5) / (chances + 1)))


def _design_sample(
    layout: ClosedLayout, records: ClosedRecords, spreads: dict[str, Spread]
) -> np.ndarray:
    """A short matrix with the mean cross-product of the design's rows over all chances of capture.

    It only scales the default priors, so what is unknown is filled in roughly.
    """
    records = records.in_each_class(layout.variables)
    numbers = records.carried.filled(layout.variables, spreads)
    monomials = layout.predictor.features(numbers, len(records.counts))
    weights = records.counts[:, None] * records.trials
    roots = np.sqrt(weights / weights.sum())
    classes = layout.variables.class_of(records.label_index.clip(0))
    pieces = []
    for kind in np.unique(classes):
        rows = classes == kind
        triangles = np.linalg.qr(roots[rows].T[..., None] * monomials[rows], mode="r")
        pieces.extend(triangles @ layout.basis[kind])
    return np.vstack(pieces)


def _known(layout: ClosedLayout, records: ClosedRecords) -> Known:
    classes = layout.variables.class_of(records.label_index)
    first, inverse = distinct_rows(classes, records.statics)
    rows = row_bucket(len(first)) if layout.variables.statics.names else layout.classes

    def summed(tallies: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(inverse, records.counts * t, rows) for t in tallies.T])

    return Known(
        pad(classes[first], rows),
        pad(records.statics[first], rows),
        summed(records.successes),
        summed(records.trials),
        np.bincount(classes, records.counts, layout.classes),
        *_equivalent_points(layout.classes, classes, records),
    )


def _equivalent_points(
    count: int, classes: np.ndarray, records: ClosedRecords
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, their classes and their weights, for `count` classes of which each record is in one.

    A normal likelihood sees only the count, mean and scatter, which two points an axis can carry.
    """
    size = records.statics.shape[1]
    points = np.tile(records.statics[0], (count, 2 * size, 1))
    totals = np.bincount(classes, records.counts, count)
    for place in np.flatnonzero(totals * size):
        members = records.select(classes == place)
        shares = members.counts / totals[place]
        mean = shares @ members.statics
        centred = np.vstack(
            [np.sqrt(shares)[:, None] * (members.statics - mean), np.zeros((size, size))]
        )
        root = np.sqrt(size) * np.linalg.qr(centred, mode="r")
        points[place] = mean + np.vstack([root, -root])
    owners = np.repeat(np.arange(count), 2 * size)
    return points.reshape(len(owners), size), owners, totals[owners] / (2 * max(size, 1))


def _unseen_records(layout: ClosedLayout, like: ClosedRecords | None) -> ClosedRecords:
    rows = never_seen(layout.variables, len(layout.occasions), like)
    sampled = layout.sampled[rows.label_index[:, 0]]
    successes, trials = tally(layout, np.zeros_like(sampled), sampled)
    return ClosedRecords(**vars(rows), successes=successes, trials=trials)


def as_hidden(layout: ClosedLayout, records: ClosedRecords, blank: bool = False) -> PartlyKnown:
    """With `blank`, they are the animals never seen."""
    records, possible = records.candidates(layout.variables.sizes)
    classes, ages = (
        layout.variables.class_of(records.label_index),
        np.arange(len(layout.occasions))[None],
    )
    individuals = Individuals.build(records, possible, classes, ages, lacks_walks=True)
    return PartlyKnown(individuals, records.successes, records.trials, blank)


def _unchecked(layout: ClosedLayout) -> tuple[str, ...]:
    return tuple(
        f"N rests on {name} being a random walk, for which there is no empirical check"
        for name in layout.variables.walks
    )


def _doubts(layout: ClosedLayout, records: ClosedRecords) -> tuple[str, ...]:
    """What can be said against a fit before it is made."""
    settings = layout.settings
    doubts = formula_warnings.distribution_doubts(layout.described, records, settings.kinds)
    fixed, given = set(settings.fixed), settings.given
    if records.successes.sum(axis=1).max() > 1 or fixed & {"N", "N_group", "p"}:
        return tuple(doubts)
    if (
        fixed >= set(layout.predictor.labels)
        or (records.trials.sum(axis=1) < _chances(layout, records)).any()
    ):
        return tuple(doubts)  # A known p, or the decline in a removal study, bounds N.
    if not given & set(layout.predictor.names) and "flat" in map(str, settings.priors.values()):
        raise ModelError("With no recaptures and a flat prior on N, there is no posterior.")
    return (*doubts, NO_RECAPTURES)


def _chances(layout: ClosedLayout, records: ClosedRecords) -> np.ndarray:
    return layout.sampled.sum(axis=1)[records.label_index[:, 0]]
