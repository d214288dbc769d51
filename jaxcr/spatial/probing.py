"""Where a seen animal's centre may lie, roughly, and so where its lattice is to go."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcr.errors import ModelError
from jaxcr.parameters.curves import log_share_once
from jaxcr.spatial.lattices import Lattice, Scales, Ticks
from jaxcr.spatial.patches import lay
from jaxcr.spatial.raster import Raster

_PROBES = 24  # Along the side of the lattice by which the centre is first looked for.
# The distance, in the centre's posterior sd, beyond which cells widen.
_CORES = {"HN": 4.0, "EX": 0.9, "HR": 1.5}


class RoughRecord(NamedTuple):
    """An animal's likelihood with one sigma throughout, and the curve taken as the hazard's."""

    ground: int
    places: Float[np.ndarray, "met 2"]  # Where it was detected,
    counts: Float[np.ndarray, " met"]  # and how often.
    detectors: Float[np.ndarray, "near 2"] = np.zeros((0, 2))
    # At distance 0 from each of those: its whole exposure, and then that of each of its catches.
    hazards: Float[np.ndarray, "1+catches near"] = np.zeros((1, 0))
    catches: Float[np.ndarray, " catches"] = np.zeros(0)

    def log_evasion(self, scales: Scales, sigma: float, distances: np.ndarray) -> np.ndarray:
        """All but its detections' own terms, for centres at (near, centres) of distances."""
        whole, *in_traps = self.hazards @ np.exp(scales.log_curve(sigma, distances))
        return self.catches @ log_share_once(np.reshape(in_traps, (-1, len(whole))), np) - whole


def lattice_for(
    raster: Raster, record: RoughRecord, scales: Scales, depth: float, count: int
) -> Lattice:
    """With `count` cells along each side, which leave out a share exp(-depth) of its centre."""
    probe = _probe(raster, record, scales, depth)
    areas = lay(raster, probe, is_plain=True).areas.reshape(_PROBES, _PROBES)
    if not areas.any():
        raise ModelError("No habitat lies within reach of an animal's detections.")
    to_met, to_near = (_distances(places, probe) for places in (record.places, record.detectors))

    def log_density(sigma: float) -> np.ndarray:
        logs = record.counts @ scales.log_curve(sigma, to_met)
        logs = (logs + record.log_evasion(scales, sigma, to_near)).reshape(areas.shape)
        return np.where(areas > 0, logs - logs[areas > 0].max(), -np.inf)

    def margins(logs: np.ndarray) -> np.ndarray:
        masses = np.exp(logs) * areas
        return np.array([masses.sum(axis=1), masses.sum(axis=0)]) / masses.sum()

    narrow, wide = log_density(scales.narrow), log_density(scales.wide)
    # The density's square has moments even where the hazard rate's own tail is too heavy.
    peaks, wholes = margins(2 * narrow), margins(narrow) + margins(wide)
    ticks, least = [], math.exp(-depth) / 4
    for (edges, nodes, _), peak, whole in zip((probe.x, probe.y), peaks, wholes, strict=True):
        nodes, edges = nodes[1:-1], edges[1:-1]
        centre = peak @ nodes
        sd = math.sqrt(2 * peak @ ((nodes - centre) ** 2 + np.diff(edges) ** 2 / 12))
        first, last = (np.argmax(np.cumsum(order) > least) for order in (whole, whole[::-1]))
        core = _CORES[scales.curve] * sd
        ticks.append(Ticks.widening(edges[first], edges[-1 - last], centre, core, count))
    return Lattice(record.ground, *ticks)


def _probe(raster: Raster, record: RoughRecord, scales: Scales, depth: float) -> Lattice:
    """To have evaded the detectors pushes a centre outwards, by at most all that it cost there."""
    places, total = record.places, record.counts.sum()
    middle = record.counts @ places / total
    distances = np.hypot(*(record.detectors - middle).T)[:, None]
    cost = -record.log_evasion(scales, scales.wide, distances)[0]
    reach = scales.reach(depth + min(cost, 200)) / math.sqrt(total)
    low = np.clip(places.min(axis=0) - reach, 0, np.maximum(raster.extent - reach, 0))
    high = np.clip(places.max(axis=0) + reach, np.minimum(reach, raster.extent), raster.extent)
    cores = 2 * scales.narrow / math.sqrt(total) + np.ptp(places, axis=0) / 2
    axes = zip(low, high, middle, cores, strict=True)
    return Lattice(record.ground, *(Ticks.widening(*axis, _PROBES) for axis in axes))


def _distances(places: np.ndarray, lattice: Lattice) -> Float[np.ndarray, "places nodes"]:
    across = (lattice.x.nodes[1:-1] - places[:, :1]) ** 2
    along = (lattice.y.nodes[1:-1] - places[:, 1:]) ** 2
    return np.sqrt(across[:, :, None] + along[:, None]).reshape(len(places), _PROBES**2)
