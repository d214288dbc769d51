"""Small lattices of cells, over which activity centres are summed.

Each seen animal has one of its own, as fine as its centre is well known, with cells that widen
outwards: its nodes are evenly spaced in asinh(x). The midpoint rule in such a coordinate keeps its
rapid convergence, so a hundred nodes do the work of thousands.
The ground from which an animal could be seen at all is tiled with even lattices.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcr.parameters.curves import log_curve
from jaxcr.spatial.raster import Raster, by_survey, nearest, squares_within

BLOCK = 8  # Cells along the side of an even lattice.
AT_ONCE = 24  # Lattices, so that the arrays on the way stay in the cache.


class Scales(NamedTuple):
    """The range of a detection curve over the posterior, for each of some animals."""

    curve: str
    narrow: Float[np.ndarray, " animals"]  # Its sigma
    wide: Float[np.ndarray, " animals"]
    z: float  # The least power, of a hazard rate

    def log_curve(self, sigma: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """At (animals, places, centres) of distances."""
        log_sigma, z = np.log(sigma), np.array(self.z)
        return np.asarray(log_curve(self.curve, distances, log_sigma[:, None, None], z, np))

    def reach(self, depth: Any) -> np.ndarray:
        """The distance beyond which lies a share exp(-depth) of the volume under the curve."""
        if self.curve == "HN":
            return self.wide * np.sqrt(2 * depth)
        if self.curve == "EX":
            return self.wide * (depth + np.log1p(depth))
        return self.wide * np.minimum(np.exp(depth / max(self.z - 2, 0.5)), 0.6 * depth**2)

    def of(self, animals: slice) -> "Scales":
        return self._replace(narrow=self.narrow[animals], wide=self.wide[animals])


class Ticks(NamedTuple):
    """One axis of some lattices, with a spare cell at each end."""

    edges: Float[np.ndarray, "*lattices cells+3"]
    nodes: Float[np.ndarray, "*lattices cells+2"]
    scale: Float[np.ndarray, " *lattices"]  # From a cell's width to its node's weight.

    @classmethod
    def even(cls, starts: np.ndarray, side: Any, count: int) -> "Ticks":
        edges = starts[:, None] + side * np.arange(-1, count + 2)
        return cls(edges, edges[:, 1:] - side / 2, np.ones(len(starts)))

    @classmethod
    def widening(
        cls, low: np.ndarray, high: np.ndarray, centre: np.ndarray, core: np.ndarray, count: int
    ) -> "Ticks":
        first, last = (np.arcsinh((end - centre) / core) for end in (low, high))
        step = (last - first) / count
        edges, nodes, _ = cls.even(first, step[:, None], count)
        edges, nodes = (centre[:, None] + core[:, None] * np.sinh(x) for x in (edges, nodes))
        return cls(edges, nodes, step / (2 * np.sinh(step / 2)))


class Lattice(NamedTuple):
    """One, or several of one size along a leading axis."""

    ground: Int[np.ndarray, " *lattices"]  # Its layer of the raster.
    x: Ticks
    y: Ticks

    def of(self, rows: int | slice) -> "Lattice":
        x, y = (Ticks(*(array[rows] for array in axis)) for axis in (self.x, self.y))
        return Lattice(self.ground[rows], x, y)


def aligned(lattices: Lattice, side: np.ndarray) -> Lattice:
    """Even ones over the same ground, on the multiples of a side that the user has set."""
    axes = list(zip((lattices.x.edges, lattices.y.edges), side, strict=True))
    count = math.ceil(max(np.max(edges[:, -2] - edges[:, 1]) / step for edges, step in axes)) + 1
    ticks = (
        Ticks.even(np.floor(edges[:, 1] / step) * step, step, count + count % 2)
        for edges, step in axes
    )
    return Lattice(lattices.ground, *ticks)


def tiling(
    raster: Raster, grounds: np.ndarray, places: np.ndarray, side: np.ndarray, reach: float
) -> Lattice:
    """Even lattices with cells of this side, over all that is within reach of these detectors."""
    block = BLOCK * side
    shape = raster.shape[0], *np.ceil(raster.extent / block - 1e-6).astype(int).tolist()
    squares = squares_within(grounds, places, reach + block.max(), block, shape)
    middles = by_survey(squares[:, 0], (squares[:, 1:] + 0.5) * block)
    gaps = nearest(by_survey(grounds, places), middles, reach + 0.6 * block.max())[0][:, 0]
    grounds, *corners = squares[np.isfinite(gaps)].T
    return Lattice(grounds, *(Ticks.even(corners[k] * block[k], side[k], BLOCK) for k in (0, 1)))
