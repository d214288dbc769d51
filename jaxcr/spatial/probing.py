"""Where the seen animals' centres may lie, roughly, and so where their lattices are to go."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Array
from jaxcr.parameters.curves import log_share_once
from jaxcr.spatial.lattices import AT_ONCE, Lattice, Scales, Ticks
from jaxcr.spatial.patches import habitat_in
from jaxcr.spatial.raster import Raster

_PROBES = 24  # Along the side of the lattice by which a centre is first looked for.
# The distance, in the centre's posterior sd, beyond which cells widen.
_CORES = {"HN": 4.0, "EX": 0.9, "HR": 1.5}


class RoughRecords(NamedTuple):
    """The animals' likelihoods with one sigma throughout, and the curve taken as the hazard's.

    The rows are padded with places that count for nothing.
    """

    grounds: Int[np.ndarray, " animals"]
    places: Float[np.ndarray, "animals met 2"]  # Where each was detected,
    counts: Float[np.ndarray, "animals met"]  # and how often.
    detectors: Float[np.ndarray, "animals near 2"]
    # At distance 0 from each of those: its whole exposure, and then that of each of its catches.
    hazards: Float[np.ndarray, "animals 1+catches near"]
    catches: Float[np.ndarray, "animals catches"]

    def log_evasion(self, scales: Scales, sigma: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """All but the detections' own terms, at (animals, near, centres) of distances."""
        totals = self.hazards @ np.exp(scales.log_curve(sigma, distances))
        return _weighted(self.catches, log_share_once(totals[:, 1:], np)) - totals[:, 0]


def lattices_for(
    raster: Raster, records: RoughRecords, scales: Scales, depth: float, count: int
) -> Lattice:
    """With `count` cells along each side, which leave out a share exp(-depth) of each centre."""
    parts = (slice(k, k + AT_ONCE) for k in range(0, len(records.grounds), AT_ONCE))
    each = (
        _lattices(raster, RoughRecords(*(x[rows] for x in records)), scales.of(rows), depth, count)
        for rows in parts
    )
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *each)


def _lattices(
    raster: Raster, records: RoughRecords, scales: Scales, depth: float, count: int
) -> Lattice:
    probes = _probes(raster, records, scales, depth)
    areas = habitat_in(raster, probes)[0][:, 1:-1, 1:-1]
    if not (areas > 0).any(axis=(1, 2)).all():
        raise ModelError("No habitat lies within reach of an animal's detections.")
    to_met, to_near = (_distances(places, probes) for places in (records.places, records.detectors))

    def log_density(sigma: np.ndarray) -> np.ndarray:
        logs = _weighted(records.counts, scales.log_curve(sigma, to_met))
        logs = (logs + records.log_evasion(scales, sigma, to_near)).reshape(areas.shape)
        logs = np.where(areas > 0, logs, -np.inf)
        return logs - logs.max(axis=(1, 2), keepdims=True)

    def margins(logs: np.ndarray) -> Float[np.ndarray, "2 animals probes"]:
        masses = np.exp(logs) * areas
        return np.array([masses.sum(axis=2), masses.sum(axis=1)]) / masses.sum(axis=(1, 2))[:, None]

    narrow, wide = log_density(scales.narrow), log_density(scales.wide)
    # The density's square has moments even where the hazard rate's own tail is too heavy.
    peaks, wholes = margins(2 * narrow), margins(narrow) + margins(wide)
    ticks, least, rows = [], math.exp(-depth) / 4, np.arange(len(areas))
    for (edges, nodes, _), peak, whole in zip((probes.x, probes.y), peaks, wholes, strict=True):
        nodes, edges = nodes[:, 1:-1], edges[:, 1:-1]
        centre = np.sum(peak * nodes, axis=1)
        squares = (nodes - centre[:, None]) ** 2 + np.diff(edges) ** 2 / 12
        core = _CORES[scales.curve] * np.sqrt(2 * np.sum(peak * squares, axis=1))
        first, last = (np.argmax(x.cumsum(axis=1) > least, axis=1) for x in (whole, whole[:, ::-1]))
        ticks.append(
            Ticks.widening(edges[rows, first], edges[rows, -1 - last], centre, core, count)
        )
    return Lattice(records.grounds, *ticks)


def _probes(raster: Raster, records: RoughRecords, scales: Scales, depth: float) -> Lattice:
    """To have evaded the detectors pushes a centre outwards, by at most all that it cost there."""
    places, totals = records.places, records.counts.sum(axis=1)
    middles = _weighted(records.counts, places) / totals[:, None]
    distances = np.linalg.norm(records.detectors - middles[:, None], axis=2, keepdims=True)
    cost = -records.log_evasion(scales, scales.wide, distances)[:, 0]
    reach = (scales.reach(depth + np.minimum(cost, 200)) / np.sqrt(totals))[:, None]
    low = np.clip(places.min(axis=1) - reach, 0, np.maximum(raster.extent - reach, 0))
    high = np.clip(places.max(axis=1) + reach, np.minimum(reach, raster.extent), raster.extent)
    cores = (2 * scales.narrow / np.sqrt(totals))[:, None] + np.ptp(places, axis=1) / 2
    axes = zip(low.T, high.T, middles.T, cores.T, strict=True)
    return Lattice(records.grounds, *(Ticks.widening(*axis, _PROBES) for axis in axes))


def _distances(places: np.ndarray, probes: Lattice) -> Float[np.ndarray, "animals places nodes"]:
    across, along = (
        (axis.nodes[:, None, 1:-1] - places[:, :, k, None]) ** 2
        for k, axis in enumerate((probes.x, probes.y))
    )
    return np.sqrt(across[..., None] + along[:, :, None]).reshape(*places.shape[:2], _PROBES**2)


def _weighted(weights: np.ndarray, terms: Array) -> np.ndarray:
    """Each animal's sum, along the second axis."""
    return np.asarray(weights[:, None] @ terms)[:, 0]
