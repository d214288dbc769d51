"""A distance model's replicates of its data, and its likelihood detection by detection."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxcr.contracts.assessment import Assessment, Tally
from jaxcr.data.distance.read import Distances
from jaxcr.data.tables.columns import frame_of
from jaxcr.individuals import tallies
from jaxcr.individuals.described import describe, describe_together
from jaxcr.individuals.empirical import until_seen
from jaxcr.individuals.tallies import Tallies
from jaxcr.models.distance.binding import bind, carried
from jaxcr.models.distance.clumping import CLUMPING
from jaxcr.models.distance.layout import DistanceSettings
from jaxcr.models.distance.region import Strata
from jaxcr.models.distance.selection import Selection, band_edges, lie_within, select
from jaxcr.models.distance.simulation import animals, detections, richness
from jaxcr.parameters.arrays import Values

_MOST_IN_A_ROW = 120  # Transects, for a plot to show each.
_CLASSES = 8  # Of the transects' counts.

_CLUMPED = "Try strata, or a prior for transect_cv that allows more clumping."
_ADVICE = {
    "distances": (
        "Try the other detection curve, a covariate in sigma, a shorter truncation, or bands."
    ),
    "counts by transect": _CLUMPED,
    "transects by count": _CLUMPED,
}


def assess(settings: DistanceSettings, data: Distances) -> Assessment:
    used = select(settings, data)
    layout, measured = used.layout, used.data._measured
    by_detection: Any = bind(settings, data).itemised
    space, detection = by_detection.target.space, by_detection.target.population.detection
    covariates = space, layout.described, carried(used), np.ones(len(used.rows))
    parts: list[Callable[[Distances], Tallies]] = [
        partial(_distances, used),
        tallies.covariates(layout.described.statics.names, used.data),
    ]
    if used.strata is not None and used.strata.transects.max() > 1:
        parts.append(partial(_transects, used))
    tally = tallies.together(*parts)
    source = "lines" if settings.power == 1 else "points"
    form = "bands of distance" if measured.banded.any() else "distances"
    return Assessment(
        subject=f"the {form} from {source}, {used.strip.in_words(data.unit)}",
        records=tuple(measured),
        described=describe(*covariates),
        together=describe_together(*covariates),
        meanings=dict.fromkeys(["sigma", "z"], layout.settings.curve),
        itemised=by_detection._replace(
            sources=partial(layout.sources, detection.rate_map, space.fixed)
        ),
        replicate=lambda draw, rng: _replicate(
            used, {**settings.fixed, **space.fixed, **draw}, rng
        ),
        tallies=lambda study: tally(study._select(lie_within(used.strip, study))),
        advice=_ADVICE,
    )


def _replicate(used: Selection, values: Values, rng: np.random.Generator) -> Distances:
    """Its distances are exact. With empirical covariates, it has the same detections."""
    layout, strip, data = used.layout, used.strip, used.data
    if layout.settings.empirical:
        seen, covariates = len(used.rows), data.covariates
        log_sigma = layout.sigma.rows(used.columns, seen) @ layout.sigma.vector(values)
        distances = until_seen(
            seen, lambda at: detections(layout.settings.curve, strip, log_sigma[at], values, rng)
        )
    else:
        distances, columns = animals(layout, strip, values["N"], values, rng)
        kept = distances > 0
        seen, distances = kept.sum(), distances[kept]
        covariates = frame_of({name: column[kept] for name, column in columns.items()}, seen)
    transect_of = None
    if used.strata is not None:
        transect_of = _placed(used.strata, _counts(data), seen, values.get(CLUMPING.name, 0), rng)
    return replace(
        data,
        distances=distances,
        covariates=covariates,
        bands=None,
        _lines=np.arange(seen),
        _transect_of=transect_of,
    )


def _placed(
    strata: Strata, observed: np.ndarray, seen: int, cv: Any, rng: np.random.Generator
) -> np.ndarray:
    """The transects of so many detections. Each stratum keeps its share of them."""
    index = strata.of_transects
    means = strata.covered * richness(np.broadcast_to(cv, len(strata.names))[index], rng)
    stratum_totals = np.diff(
        np.round(np.cumsum(strata.summed(observed)) * seen / observed.sum()), prepend=0
    )
    transects = strata.split(np.arange(len(index)))
    return np.concatenate(
        [
            rng.choice(in_stratum, int(total), p=means[in_stratum] / means[in_stratum].sum())
            for in_stratum, total in zip(transects, stratum_totals, strict=True)
        ]
    )


def _counts(data: Distances) -> np.ndarray:
    """The detections on each transect."""
    assert data.transects is not None
    assert data._transect_of is not None
    return np.bincount(data._transect_of, minlength=len(data.transects))


def _distances(used: Selection, data: Distances) -> Tallies:
    edges = tallies.edges_over([used.strip.left, used.strip.right])
    if used.data.bands is not None:
        edges = band_edges(used.strip, used.data)
        # Where bands overlap, only the edges that cut none of them can be used.
        near, far = used.data._measured
        edges = edges[~((near[:, None] < edges - 1e-9) & (edges + 1e-9 < far[:, None])).any(axis=0)]
    axis = f"distance ({data.unit})"
    return {"distances": tallies.histogram(data.distances, edges, "detections", axis)}


def _transects(used: Selection, data: Distances) -> Tallies:
    """The second table shows a surplus of empty transects, or one with most of the animals."""
    counts, observed = _counts(data), _counts(used.data)
    rows = range(1, len(counts) + 1) if len(counts) <= _MOST_IN_A_ROW else None
    step = max(round(observed.max() / _CLASSES), 1)
    least = np.r_[0, np.arange(1, observed.max() + 1, step)]
    classes = np.bincount(np.digitize(counts, least[1:]), minlength=len(least))
    return {
        "counts by transect": Tally(counts, "detections", "transect (row)", rows),
        "transects by count": Tally(
            classes, "transects", "detections (the least in a class)", least
        ),
    }
