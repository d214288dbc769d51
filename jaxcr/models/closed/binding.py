"""Join a closed model to its data: from records to the padded arrays of its densities."""

import jax
import numpy as np
from scipy.special import logit

from jaxcr.contracts import Offers
from jaxcr.contracts.integrated import Integrated
from jaxcr.data.histories import Histories
from jaxcr.design.abundance import build_abundance
from jaxcr.design.arrays import distinct_rows, pad, row_bucket
from jaxcr.design.parameters import build_space, check_names
from jaxcr.errors import ModelError
from jaxcr.models.base import NO_RECAPTURES, Bound
from jaxcr.models.closed import parameters
from jaxcr.models.closed.cells import BetaCells, as_cells
from jaxcr.models.closed.layout import Layout, Settings
from jaxcr.models.closed.population import ClosedPopulation, Hidden, Known, Structure
from jaxcr.models.closed.records import Records, read_records, tally
from jaxcr.models.covariates import RandomWalk, Spread, candidates, coded_as_numbers
from jaxcr.models.linear import features


def bind(settings: Settings, data: Histories) -> Bound:
    layout, records = read_records(settings, data)
    records, structure = records.merged()[0], _structure(layout)
    spreads = records.carried.spreads(layout.variables, records.counts)
    declared = parameters.declare_population(layout, spreads)
    names = parameters.parameter_names(layout, declared)
    check_names("priors=", settings.priors, names)
    check_names("fixed=", settings.fixed, names)
    sample, level = _design_sample(layout, records, spreads), _rough_logit(records)
    own, coefficients = layout.terms.declare(sample, level, settings.priors, settings.fixed)
    space, words = build_space([*own, *declared], settings.priors, settings.fixed)
    seen = np.bincount(records.places[:, 0], records.counts)
    abundance, abundance_words = build_abundance(seen, settings.priors, settings.fixed)

    latent = (records.places < 0).any(axis=1) | np.isnan(records.statics).any(axis=1)
    latent |= bool(settings.heterogeneity or layout.variables.walks)
    hidden = records.select(latent)
    rows = row_bucket(latent.sum(), least=20, costly=320) if latent.any() else 0
    population = ClosedPopulation(
        space=space,
        abundance=abundance,
        coefficients=coefficients,
        basis=layout.basis,
        condition_times=layout.condition_times,
        known=None if latent.all() else _known(layout, records.select(~latent)),
        hidden=jax.tree.map(lambda a: pad(a, rows), as_hidden(layout, hidden)) if rows else None,
        counts=pad(hidden.counts, rows, 0),
        missed=as_hidden(layout, _never_seen(layout), blank=True),
        log_jacobian=-np.sum(
            records.counts @ np.nan_to_num(records.statics) * structure.statics.logged
        ),
        structure=structure,
    )
    cells = as_cells(layout, records, population)
    is_finite = cells and isinstance(cells.prior, BetaCells) and not layout.variables.groups
    offers = Offers(Integrated.build(population), population, cells, cells if is_finite else None)
    dims, coords = parameters.label_draws(layout)
    order = (*layout.terms.places, *(d.name for d in declared), "p")
    return Bound(offers, abundance_words | words, order, dims, coords, _doubts(layout, records))


def _structure(layout: Layout) -> Structure:
    monomials, basis = layout.terms.design.monomials, layout.basis
    plain = all(
        len(m) == 1 and layout.variables.kinds.get(m[0].variable or "") == "normal"
        for m in monomials[1:]
    )
    return Structure(
        monomials=monomials,
        statics=layout.variables.statics,
        walks=tuple(map(RandomWalk, layout.variables.walks)),
        labels=tuple(layout.variables.labels),
        heterogeneity=layout.settings.heterogeneity,
        linear=bool(plain and (basis[:, :, 1:] == basis[:, :1, 1:]).all()),
        occasions=len(layout.occasions),
        p_shape=tuple(map(len, parameters.p_axes(layout).values())),
    )


def _rough_logit(records: Records) -> float:
    """From the rate of recapture, to start the search for the mode."""
    tallies = records.successes, records.trials
    captures, chances = (records.counts @ (own.sum(axis=1) - 1) for own in tallies)
    return float(logit((captures + 0.5) / (chances + 1)))


def _design_sample(layout: Layout, records: Records, spreads: dict[str, Spread]) -> np.ndarray:
    """A short matrix with the mean cross-product of the design's rows over all chances of capture.

    It only scales the default priors, so what is unknown is filled in roughly.
    """
    numbers = records.carried.filled(layout.variables, spreads)
    monomials = features(layout.terms.design, numbers, len(records.counts))
    weights = records.counts[:, None] * records.trials
    roots, classes = np.sqrt(weights / weights.sum()), layout.class_of(records.places.clip(0))
    pieces = []
    for kind in np.unique(classes):
        rows = classes == kind
        triangles = np.linalg.qr(roots[rows].T[..., None] * monomials[rows], mode="r")
        pieces.extend(triangles @ layout.basis[kind])
    return np.vstack(pieces)


def _known(layout: Layout, records: Records) -> Known:
    classes = layout.class_of(records.places)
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
        *_equivalent_points(len(layout.sampled), records),
    )


def _equivalent_points(groups: int, records: Records) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A normal likelihood sees only the count, mean and scatter, which 2 D points can carry."""
    size = records.statics.shape[1]
    points = np.tile(records.statics[0], (groups, 2 * size, 1))
    totals = np.bincount(records.places[:, 0], records.counts, groups)
    for group in np.flatnonzero(totals * size):
        own = records.select(records.places[:, 0] == group)
        shares = own.counts / totals[group]
        mean = shares @ own.statics
        centred = np.vstack(
            [np.sqrt(shares)[:, None] * (own.statics - mean), np.zeros((size, size))]
        )
        root = np.sqrt(size) * np.linalg.qr(centred, mode="r")
        points[group] = mean + np.vstack([root, -root])
    owners = np.repeat(np.arange(groups), 2 * size)
    return points.reshape(len(owners), size), owners, totals[owners] / (2 * max(size, 1))


def _never_seen(layout: Layout) -> Records:
    groups, occasions = layout.sampled.shape
    return Records(
        np.ones(groups),
        np.column_stack([np.arange(groups), np.full((groups, len(layout.variables.labels)), -1)]),
        np.full((groups, len(layout.variables.statics.names)), np.nan),
        np.full((groups, len(layout.variables.walks), occasions), np.nan),
        *tally(layout, np.zeros_like(layout.sampled), layout.sampled),
    )


def as_hidden(layout: Layout, records: Records, blank: bool = False) -> Hidden:
    places, possible = candidates(records.places, layout.variables.sizes)
    return Hidden(
        groups=records.places[:, 0],
        classes=layout.class_of(places),
        possible=possible,
        statics=np.nan_to_num(records.statics),
        statics_known=~np.isnan(records.statics),
        walks=np.nan_to_num(records.walks),
        walks_known=~np.isnan(records.walks),
        successes=records.successes,
        trials=records.trials,
        lacks_statics=bool(np.isnan(records.statics).any()),
        blank=blank,
    )


def _doubts(layout: Layout, records: Records) -> tuple[str, ...]:
    """What can be said against a fit before it is made."""
    settings, doubts = layout.settings, []
    for k, name in enumerate(layout.variables.statics.names):
        doubt = coded_as_numbers(name, records.statics[:, k])
        if doubt and name not in settings.kinds and records.counts.sum() > 5:
            doubts.append(doubt)
    fixed, given = set(settings.fixed), {*settings.priors, *settings.fixed}
    if records.successes.sum(axis=1).max() > 1 or fixed & {"N", "N_group", "p"}:
        return tuple(doubts)
    if (
        fixed >= set(layout.terms.places)
        or (records.trials.sum(axis=1) < _chances(layout, records)).any()
    ):
        return tuple(doubts)  # A known p, or the decline in a removal study, bounds N.
    if not given & set(layout.terms.names) and "flat" in map(str, settings.priors.values()):
        raise ModelError("With no recaptures and a flat prior on N, there is no posterior.")
    return (*doubts, NO_RECAPTURES)


def _chances(layout: Layout, records: Records) -> np.ndarray:
    return layout.sampled.sum(axis=1)[records.places[:, 0]]
