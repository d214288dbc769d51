"""Small lattices of cells, over which activity centres are summed.

Each seen animal has one of its own, as fine as its centre is well known, with cells that widen
outwards: its nodes are evenly spaced in asinh(x). The midpoint rule in such a coordinate keeps its
rapid convergence, so a hundred nodes do the work of thousands.
The ground from which an animal could be seen at all is tiled with even lattices.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxcr.parameters.curves import log_curve
from jaxcr.spatial.raster import Raster, by_survey, nearest, squares_within

BLOCK = 8  # Cells along the side of an even lattice.


class Scales(NamedTuple):
    """The range of a detection curve over the posterior."""

    curve: str
    narrow: float  # Its sigma
    wide: float
    z: float  # The least power, of a hazard rate

    def log_curve(self, sigma: float, distances: np.ndarray) -> np.ndarray:
        return np.asarray(log_curve(self.curve, distances, np.log(sigma), np.array(self.z), np))

    def reach(self, depth: float) -> float:
        """The distance beyond which lies a share exp(-depth) of the volume under the curve."""
        if self.curve == "HN":
            return self.wide * math.sqrt(2 * depth)
        if self.curve == "EX":
            return self.wide * (depth + math.log1p(depth))
        return self.wide * min(math.exp(depth / max(self.z - 2, 0.5)), 0.6 * depth**2)


class Ticks(NamedTuple):
    """One axis of a lattice, with a spare cell at each end."""

    edges: np.ndarray
    nodes: np.ndarray
    scale: float = 1.0  # From a cell's width to its node's weight.

    @classmethod
    def even(cls, start: float, side: float, count: int) -> "Ticks":
        edges = start + side * np.arange(-1, count + 2)
        return cls(edges, edges[1:] - side / 2)

    @classmethod
    def widening(cls, low: float, high: float, centre: float, core: float, count: int) -> "Ticks":
        first, last = (math.asinh((end - centre) / core) for end in (low, high))
        step = (last - first) / count
        edges, nodes, _ = cls.even(first, step, count)
        scale = step / (2 * math.sinh(step / 2))
        return cls(centre + core * np.sinh(edges), centre + core * np.sinh(nodes), scale)


class Lattice(NamedTuple):
    ground: int  # Its layer of the raster.
    x: Ticks
    y: Ticks


def aligned(lattice: Lattice, side: np.ndarray, count: int) -> Lattice:
    """An even lattice over the same ground, on the multiples of a side that the user has set."""
    axes = zip((lattice.x, lattice.y), side, strict=True)
    ticks = (
        Ticks.even(np.floor(centres.edges[1] / step) * step, step, count) for centres, step in axes
    )
    return Lattice(lattice.ground, *ticks)


def cells_across(lattice: Lattice, side: np.ndarray) -> int:
    spans = [axis.edges[-2] - axis.edges[1] for axis in (lattice.x, lattice.y)]
    return int(np.ceil(np.max(spans / side))) + 1


def tiling(
    raster: Raster, grounds: np.ndarray, places: np.ndarray, side: np.ndarray, reach: float
) -> list[Lattice]:
    """Even lattices with cells of this side, over all that is within reach of these detectors."""
    block = BLOCK * side
    shape = raster.shape[0], *np.ceil(raster.extent / block - 1e-6).astype(int).tolist()
    squares = squares_within(grounds, places, reach + block.max(), block, shape)
    middles = by_survey(squares[:, 0], (squares[:, 1:] + 0.5) * block)
    gaps = nearest(by_survey(grounds, places), middles, reach + 0.6 * block.max())[0][:, 0]
    return [
        Lattice(
            ground,
            Ticks.even(column * block[0], side[0], BLOCK),
            Ticks.even(row * block[1], side[1], BLOCK),
        )
        for ground, column, row in squares[np.isfinite(gaps)]
    ]
