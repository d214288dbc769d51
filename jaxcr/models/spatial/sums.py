"""Many weighted sums of one function of distance, whose distances are known in advance.

A tile's total hazard is such a sum over the detectors, and an animal's detections are another. The
function also depends on a `kind`, which stands for a row of parameters.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.design.arrays import Array, bucket, pytree
from jaxcr.errors import ModelError

Function = Callable[[Array, Array], Array]
"""Of kinds and distances, which broadcast. It may add leading axes."""

_PRODUCTS = 32  # In a matrix product, so many cost as much as one value of the function.
_MOST_STORED = 400_000_000


class Pairs(NamedTuple):
    sums: np.ndarray  # Which sum each term belongs to.
    kinds: np.ndarray
    distances: np.ndarray
    weights: np.ndarray


@pytree
class Binned:
    """The function at a few distances, times a matrix of interpolation weights."""

    distances: Array
    matrix: Float[Array, "kinds*distances sums"]

    @property
    def stored(self) -> int:
        return self.matrix.size

    @property
    def work(self) -> int:
        return len(self.matrix) + self.matrix.size // _PRODUCTS

    def __call__(self, function: Function) -> Array:
        kinds = np.arange(len(self.matrix) // len(self.distances))
        table = function(kinds[:, None], self.distances)
        return table.reshape(*table.shape[:-2], -1) @ self.matrix


@pytree
class ListedTerms:
    """Every term, for where the kinds are many. Each array is (terms, sums)."""

    kinds: Array
    distances: Array
    weights: Array

    @property
    def stored(self) -> int:
        return 3 * self.weights.size

    @property
    def work(self) -> int:
        return self.weights.size

    def __call__(self, function: Function) -> Array:
        return jnp.sum(self.weights * function(self.kinds, self.distances), axis=-2)


Sums = Binned | ListedTerms


class Knots(NamedTuple):
    """Evenly spaced in asinh(distance / scale): as dense as the curves bend."""

    scale: float
    step: float
    reach: float

    @property
    def distances(self) -> np.ndarray:
        count = np.arcsinh(self.reach / self.scale) / self.step + 2
        return self.scale * np.sinh(self.step * np.arange(8 * np.ceil(count / 8)))

    def stencil(self, distances: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The first of four knots for each distance, and their Lagrange weights."""
        places = np.arcsinh(distances / self.scale) / self.step
        first = np.clip(places.astype(int) - 1, 0, len(self.distances) - 4)
        a = places - first
        b, c, d = a - 1, a - 2, a - 3
        return first, [-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6]


def build_sums(size: int, kinds: int, chunks: Iterable[Pairs], knots: Knots) -> Sums:
    """In whichever form is cheaper. The terms come in chunks, since they may be very many."""
    count = len(knots.distances)
    if kinds * count > 4 * _PRODUCTS:
        pairs = Pairs(*map(np.concatenate, zip(*chunks, strict=True)))
        chunks = [pairs]
        depth = np.bincount(pairs.sums).max(initial=1)
        if depth * _PRODUCTS < kinds * count:
            return _listed(size, bucket(depth, 1) if depth < 8 else 4 * -(-depth // 4), pairs)
    matrix = _zeros(size, kinds * count)
    for pairs in chunks:
        first, weights = knots.stencil(pairs.distances)
        places = (pairs.sums * kinds + pairs.kinds) * count + first
        for offset, weight in enumerate(weights):
            np.add.at(matrix.reshape(-1), places + offset, weight * pairs.weights)
    return Binned(knots.distances, np.ascontiguousarray(matrix.T))


def ranks_within(groups: np.ndarray) -> np.ndarray:
    """How many rows of the same group come before each row."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), dtype=int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def _listed(size: int, depth: int, pairs: Pairs) -> ListedTerms:
    kinds, distances, weights = (_zeros(depth, size) for _ in range(3))
    at = ranks_within(pairs.sums), pairs.sums
    kinds[at], distances[at], weights[at] = pairs[1:]
    return ListedTerms(kinds.astype(np.int32), distances, weights)


def _zeros(rows: int, columns: int) -> np.ndarray:
    if rows * columns > _MOST_STORED:
        raise ModelError(
            "This model needs too much memory on this habitat. Give a larger spacing=, or take "
            "time or a numeric detector covariate out of the formulas."
        )
    return np.zeros((rows, columns))
