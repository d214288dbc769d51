"""The captures in the form that the likelihood takes, wherever the centres lie.

With H the total hazard of an occasion, an animal's log likelihood is -H for each occasion, and for
each detection with the hazard h: log h at a count detector, log(exp(h) - 1) at a proximity
detector, and log h + log((exp(H) - 1) / H) in a trap. Occasions that are alike share a `period`.
"""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcr.design.arrays import Array, bucket, pad, pytree, row_bucket, static
from jaxcr.models.curves import log_share_once
from jaxcr.models.spatial.detection import Rates
from jaxcr.models.spatial.layout import SpatialLayout, survey_places
from jaxcr.models.spatial.sums import ranks_within


@pytree
class Effort:
    """An entry for each detector and each kind that it has."""

    surveys: Array
    places: Array
    kinds: Array
    weights: Float[Array, "entries periods"]
    repeats: Array  # The occasions in each period.

    def totals(self, rates: Rates, surveys: Array, points: Array, xp: ModuleType = jnp) -> Array:
        """(classes, b, periods, rows, nodes) of H, at points of the shape (rows, 2, nodes)."""
        distances = distance(self.places[:, None, :, None], points, xp)
        hazards = rates.hazard(self.kinds[:, None, None], distances, xp)
        hazards = xp.where(self.surveys[:, None, None] == surveys, hazards, 0)
        return xp.einsum("cbern,ep->cbprn", hazards, self.weights)

    def chance_seen(self, rates: Rates, totals: Array, xp: ModuleType = jnp) -> Array:
        """Over all occasions and classes, from `totals`."""
        hazard = xp.einsum("cp...,p->c...", totals[:, 0], self.repeats)
        return xp.einsum("c...,c->...", -xp.expm1(-hazard), xp.exp(rates.log_shares))


@pytree
class DetectedAnimals:
    """A row for each, and some padding."""

    weights: Array
    surveys: Array
    groups: Array
    log_allowed: Float[Array, "classes rows"]  # 0 where the animal may be of that class.
    exposure: Float[Array, "fields rows"]  # How often each of `fields` enters its likelihood.
    # (detections, rows, ...), with counts of 0 in padding.
    places: Array
    counts: Array
    cases: Array
    # What each case stands for.
    before: Array
    kinds: Array
    log_efforts: Array
    detector: str = static()

    def fields(self, totals: Array) -> Array:
        """(classes, fields, ...) from (classes, b, periods, ...) of H."""
        totals = totals.reshape(len(totals), -1, *totals.shape[3:])
        if self.detector != "multi":
            return -totals
        return jnp.concatenate([-totals, totals + log_share_once(totals)], axis=1)

    def log_detection(self, rates: Rates, cases: Array, distances: Array) -> Array:
        before, kinds, log_efforts = (jnp.asarray(x)[cases] for x in self._cases)
        log_hazard = rates.log_hazard(before, kinds, distances) + log_efforts
        if self.detector != "proximity":
            return log_hazard
        return log_hazard + jnp.exp(log_hazard) + log_share_once(jnp.exp(log_hazard))

    def log_classes(self, rates: Rates) -> Array:
        """(classes, rows, 1): what a record adds to its exposure and its detections."""
        return (rates.log_shares[:, None] + self.log_allowed)[..., None]

    def centroids(self) -> np.ndarray:
        """(rows, 2), on the host."""
        return np.sum(self.counts[..., None] * self.places, 0) / self.counts.sum(0)[:, None]

    def strays(self) -> np.ndarray:
        """How far each animal's farthest detection is from its centroid, on the host."""
        gaps = np.linalg.norm(self.places - self.centroids(), axis=-1)
        return np.max(gaps * (self.counts > 0), axis=0)

    @property
    def _cases(self) -> tuple[Array, Array, Array]:
        return self.before, self.kinds, self.log_efforts


def distance(places: Array, points: Array, xp: ModuleType = jnp) -> Array:
    """x and y are on the last axis but one."""
    x, y = (places[..., axis, :] - points[..., axis, :] for axis in range(2))
    return xp.sqrt(x**2 + y**2)


def build_records(layout: SpatialLayout, log_allowed: np.ndarray) -> tuple[Effort, DetectedAnimals]:
    """`log_allowed` is (animals, classes)."""
    data, behaviour = layout.data, "b" in layout.settings.variables
    detector = "multi" if data.detector == "single" else data.detector
    pooled = not (behaviour or detector == "multi" or data.animals["removed"].any())
    alike = [e.tobytes() + k.tobytes() for e, k in zip(data.effort.T, layout.kinds.T, strict=True)]
    periods = pd.factorize(np.array(alike, dtype=object))[0] * (not pooled)
    repeats = np.ones(1) if pooled else np.bincount(periods).astype(float)

    animal, place, count = (data.captures[k].to_numpy() for k in ("animal", "detector", "count"))
    occasion, seen = data.captures["occasion"].to_numpy() - 1, len(data.animals)
    caught = np.zeros((seen, len(periods)), dtype=int)
    caught[animal, occasion] = 1
    earlier = np.cumsum(caught, axis=1) - caught
    before = (earlier > 0) * behaviour * 1
    gone = data.animals["removed"].to_numpy()[:, None] & (earlier == caught.sum(1, keepdims=True))
    tallies = np.zeros((seen, 2, 1 + behaviour, len(repeats)))
    for field, entries in enumerate((~gone / (len(periods) if pooled else 1), caught)):
        np.add.at(tallies[:, field], (np.arange(seen)[:, None], before, periods), entries)
    exposure = tallies[:, : 1 + (detector == "multi")].reshape(seen, -1)

    # Only at a proximity detector is effort more than a constant factor.
    efforts = data.effort[place, occasion] if detector == "proximity" else np.ones(len(place))
    described = np.column_stack([before[animal, occasion], layout.kinds[place, occasion], efforts])
    distinct, case = np.unique(described, axis=0, return_inverse=True)
    distinct = pad(distinct, bucket(len(distinct), 1))
    keys, same = np.unique(np.column_stack([animal, place, case]), axis=0, return_inverse=True)
    at = keys[:, 0], ranks_within(keys[:, 0])
    shape = seen, bucket(at[1].max() + 1, 4)
    places, counts, cases = np.zeros((*shape, 2)), np.zeros(shape), np.zeros(shape, dtype=int)
    places[at], counts[at] = layout.places[keys[:, 1]], np.bincount(same.ravel(), count)
    cases[at] = keys[:, 2]

    rows, surveys = row_bucket(seen, least=16, costly=32), survey_places(data, data.animals)
    by_animal = surveys, surveys * layout.settings.grouped, log_allowed, exposure, places, counts
    fields: list[Any] = [
        pad(np.ones(seen), rows, fill=0),
        *(np.moveaxis(pad(x, rows), 0, min(x.ndim - 1, 1)) for x in (*by_animal, cases)),
        *(*distinct[:, :2].T.astype(int), np.log(distinct[:, 2]), detector),
    ]
    return _effort(layout, periods, repeats), DetectedAnimals(*fields)


def _effort(layout: SpatialLayout, periods: np.ndarray, repeats: np.ndarray) -> Effort:
    detectors, occasions = working = np.nonzero(layout.data.effort)
    kinds = layout.kinds.max() + 1
    keys, entries = np.unique(detectors * kinds + layout.kinds[working], return_inverse=True)
    weights = np.zeros((len(keys), len(repeats)))
    np.add.at(weights, (entries, periods[occasions]), layout.data.effort[working])
    own = keys // kinds
    return Effort(layout.surveys[own], layout.places[own], keys % kinds, weights / repeats, repeats)
