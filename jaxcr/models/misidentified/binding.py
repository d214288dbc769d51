"""Join a capture model, an error model and the data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcr.contracts import Offers
from jaxcr.contracts.latent import CaptureModel, ErrorModel, LatentMultinomial, LatentRows
from jaxcr.contracts.model import Bound
from jaxcr.data.histories.container import Histories, pooled
from jaxcr.errors import DataError
from jaxcr.hmm.records import read_records as read_open
from jaxcr.individuals.formula_warnings import NO_RECAPTURES
from jaxcr.models.cjs import CJS
from jaxcr.models.closed.layout import read_records as read_closed
from jaxcr.models.closed.model import Closed
from jaxcr.models.misidentified.alpha import AlphaPrior
from jaxcr.models.misidentified.captures import ClosedCaptures, OpenCaptures
from jaxcr.models.misidentified.deaths import Deaths
from jaxcr.models.misidentified.ghosts import Ghosts
from jaxcr.models.misidentified.misreads import Misreads
from jaxcr.models.misidentified.summed import GhostSums, Summed, TotalsTable, as_finite
from jaxcr.parameters.abundance import build_abundance
from jaxcr.parameters.arrays import Values, distinct_rows, pad, row_bucket
from jaxcr.parameters.space import Space

_SPARE_ROWS = 32


def bind_ghosts(
    plain: Closed, belief: AlphaPrior, total: tuple[Mapping[str, Any], ...], data: Histories
) -> Bound:
    """`total` is the priors and the fixed values, for what they say of N."""
    notes = ("the groups are pooled",) if "group" in data.covariates else ()
    _check(data, np.zeros(len(data.counts)), data.sampled | True)
    data = pooled(data)
    bound, layout = plain._bind(data), read_closed(plain._parsed, data)[0]
    sums = GhostSums(data.histories > 0, data.counts, belief)
    prior, words = build_abundance(np.array([float(sums.least)]), *total)
    population: Any = bound.offers.population
    design = layout.basis[0, layout.condition(np.arange(len(data.occasions)), np.array(0)), 0]
    captures = ClosedCaptures(population, design, layout.sampled[0], prior)
    ghosts = Ghosts((sums.singles + sums.others)[None].astype(float))
    latent = _latent(population.space, captures, ghosts, belief, data, 0 * data.counts)
    table, cells = TotalsTable(sums, prior), bound.offers.finite
    known = "N" in total[1]  # Each move changes N.
    offers = Offers(
        marginal=Summed.build(captures, table),
        finite=as_finite(cells, table) if cells else None,  # type: ignore
        latent=None if known else latent,
        for_exact=bound.offers.for_exact,
    )
    doubts = tuple(doubt for doubt in bound.warnings if not (known and doubt == NO_RECAPTURES))
    bound = replace(bound, priors=bound.priors | words, warnings=doubts, derive=sums.draw)
    return _with_errors(bound, offers, belief, data, notes)


def bind_misreads(plain: CJS, belief: AlphaPrior, data: Histories) -> Bound:
    bound, (layout, records) = plain._bind(data), read_open(plain._parsed, data)
    groups, count = records.label_index[:, 0], len(layout.sampled)
    marked = np.cumsum(data.histories, axis=1) > data.histories
    _check(data, groups, marked)
    members = (groups == np.arange(count)[:, None]) * data.counts.astype(float)
    readings = members @ (marked * data.histories)
    misreads = Misreads.build(readings, members @ marked - readings)
    population = bound.offers.marginal.population  # type: ignore
    cells = layout.index(np.arange(count)[:, None], np.zeros(count, dtype=int))
    captures = OpenCaptures(population, cells, layout.sampled.T)
    latent = _latent(population.space, captures, misreads, belief, data, groups)
    offers = Offers(blocks=Deaths.build(latent, captures, misreads), latent=latent)
    notes = ("a mark is misread only as another of its own group",) if count > 1 else ()
    return _with_errors(bound, offers, belief, data, notes)


def _check(data: Histories, groups: np.ndarray, watched: np.ndarray) -> None:
    for row in np.flatnonzero(data.removed):
        raise DataError(
            f"{data._origin.where(int(row))}: this model has no removals, since a misidentified "
            "animal's removal would be put down to another."
        )
    for group in np.unique(groups):
        in_group = watched & (groups == group)[:, None]
        for row, occasion in np.argwhere(
            in_group & ~data.sampled & (in_group & data.sampled).any(axis=0)
        ):
            raise DataError(
                f"{data._origin.where(row, data._origin.columns[occasion])}: occasion "
                f"{data.occasions[occasion]} is missing (not sampled) for this animal, but not for "
                "others that it could be taken for. Write 0 if it was not recorded."
            )


def _latent(
    space: Space,
    captures: CaptureModel,
    errors: ErrorModel,
    belief: AlphaPrior,
    data: Histories,
    groups: np.ndarray,
) -> LatentMultinomial:
    first, inverse = distinct_rows(groups, data.histories)
    occasions = len(data.occasions)
    most = min(int(data.counts.sum()), len(errors.readings) * 4**occasions)
    size = row_bucket(most + min(_SPARE_ROWS, 2 * occasions), 20, 80)
    rows = LatentRows(
        pad(data.histories[first].astype(np.int8), size, 0),
        pad(groups[first].astype(int), size, 0),
        np.bincount(inverse, data.counts, size),
    )
    space = Space(
        (*space.free, *belief.space.free), space.fixed | belief.space.fixed, space.couplings
    )
    rate = np.array(1 - belief.mean)
    return LatentMultinomial(space, captures, errors, belief.validation, rows, rate)


def _with_errors(
    bound: Bound, offers: Offers, belief: AlphaPrior, data: Histories, notes: tuple[str, ...]
) -> Bound:
    def remarks(draws: Values) -> tuple[str, ...]:
        return (belief.compared(draws["alpha"]),) if "alpha" in draws else ()

    return replace(
        bound,
        offers=offers,
        parameters=None,
        priors=bound.priors | belief.words,
        order=(*bound.order, "alpha", "errors"),
        dims=bound.dims | {"errors": ("occasion",)},
        coords=bound.coords | {"occasion": list(data.occasions)},
        notes=(*bound.notes, *notes),
        remarks=remarks,
    )
