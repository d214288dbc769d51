"""Weighted sums over detectors of a function of distance, at every node of many patches.

An animal's total hazard is such a sum, and the log chance of its detections is another. The
function also depends on a profile and on a case.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csc_array

from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Array, pytree, row_bucket

Function = Callable[[Array, Array, Array], Array]
"""Of profiles, cases and distances, which broadcast."""

_PRODUCTS = 64  # In a matrix product, so many cost as much as one value of the function.
_PRODUCTS_IN_WORK = 24  # And so many count as one element of a density's work.
_MOST_CASES = 400  # For a table of the function.
_MOST_STORED = 400_000_000


class Addends(NamedTuple):
    """The terms of a sum. No two have the same detector and case."""

    detectors: Int[np.ndarray, " terms"]
    cases: Int[np.ndarray, " terms"]
    weights: Float[np.ndarray, " terms"]

    def select(self, kept: np.ndarray | slice) -> "Addends":
        return Addends(self.detectors[kept], self.cases[kept], self.weights[kept])


@pytree
class Binned:
    """A spline through the function at a few distances, whose basis is summed in advance.

    A patch's weights, as a matrix of detectors by cases, have a low rank: 1 if the efforts keep in
    step. So the cost follows that rank, and not the number of detectors or of occasions.
    """

    knots: Float[Array, " knots"]
    to_coefficients: Float[Array, "knots coefficients"]
    all_cases: Int[Array, " cases"]
    cases: Int[Array, "patches used"]
    mixing: Float[Array, "patches rank used"]
    weights: Float[Array, "patches rank*coefficients nodes"]

    @property
    def work(self) -> int:
        return (self.mixing.size * len(self.knots) + self.weights.size) // _PRODUCTS_IN_WORK

    def __call__(
        self,
        function: Function,
        profiles: Int[Array, "patches profiles"],
        count: int,
        is_positive: bool = False,
    ) -> Float[Array, "patches profiles nodes"]:
        """There are `count` profiles in all.

        Far from the posterior a spline can overshoot by much, and a hazard that it took below 0
        would raise a false mode. With no negative coefficient, it cannot.
        """
        table = function(np.arange(count)[:, None, None], self.all_cases[:, None], self.knots)
        table = table.reshape(-1, len(self.knots)) @ self.to_coefficients
        table = jnp.maximum(table, 0) if is_positive else table
        used = table[profiles[:, :, None] * len(self.all_cases) + self.cases[:, None]]
        if self.mixing.shape[1] <= 2:  # So small a product is quicker written out.
            curves = jnp.sum(self.mixing[:, None, :, :, None] * used[:, :, None], axis=3)
        else:
            curves = jnp.einsum("pru,piuk->pirk", self.mixing, used)
        return curves.reshape(*profiles.shape, -1) @ self.weights


@pytree
class ListedTerms:
    """Every term by itself, for where they are few, or the cases many."""

    cases: Int[Array, "patches terms"]
    weights: Float[Array, "patches terms"]
    distances: Float[Array, "patches terms nodes"]

    @property
    def work(self) -> int:
        return _PRODUCTS * self.distances.size // _PRODUCTS_IN_WORK

    def __call__(
        self,
        function: Function,
        profiles: Int[Array, "patches profiles"],
        count: int,
        is_positive: bool = False,
    ) -> Float[Array, "patches profiles nodes"]:
        terms = function(
            profiles[:, :, None, None], self.cases[:, None, :, None], self.distances[:, None]
        )
        return jnp.sum(self.weights[:, None, :, None] * terms, axis=2)


Sums = Binned | ListedTerms


class Knots(NamedTuple):
    """Those of a cubic spline, evenly spaced in asinh(distance / scale): as the curves bend."""

    scale: float
    step: float
    least: int = 0

    def up_to(self, distance: float) -> np.ndarray:
        """A spline on so many has a multiple of 8 coefficients, which are 2 more than they."""
        count = max(np.arcsinh(distance / self.scale) / self.step + 3, self.least)
        return self.scale * np.sinh(self.step * np.arange(8 * np.ceil(count / 8) - 2))

    def basis(self, distances: Float[np.ndarray, "detectors nodes"], count: int) -> csc_array:
        """(coefficients * nodes, detectors): the four B-splines that are not 0 at each distance."""
        detectors, nodes = distances.shape
        places = np.arcsinh(distances / self.scale) / self.step
        first = np.minimum(places.astype(np.int32), count - 4)
        ahead = places - first
        behind, weights = 1 - ahead, np.empty((detectors, 4, nodes))
        for outer, inner, near in (0, 2, behind), (3, 1, ahead):
            squares = near * near
            weights[:, outer] = squares * near / 6
            weights[:, inner] = 2 / 3 - squares + 3 * weights[:, outer]
        rows = (first * nodes)[:, None] + np.arange(4 * nodes, dtype=np.int32).reshape(4, nodes)
        starts = np.arange(detectors + 1, dtype=np.int32) * 4 * nodes
        return csc_array((weights.ravel(), rows.ravel(), starts), (count * nodes, detectors))


def _to_coefficients(knots: int) -> Float[np.ndarray, "knots coefficients"]:
    """From a spline's values at its knots, under the not-a-knot condition at each end."""
    conditions = sum(share / 6 * np.eye(knots, knots + 2, k) for k, share in enumerate((1, 4, 1)))
    ends = np.zeros((2, knots + 2))
    ends[0, :5] = ends[1, -5:] = 1, -4, 6, -4, 1
    return np.linalg.inv(np.vstack([conditions, ends]))[:, :knots].T


def build_sums(
    addends: Sequence[Addends],
    nodes: Sequence[Float[np.ndarray, "nodes 2"]],
    places: Float[np.ndarray, "detectors 2"],
    cases: int,
    knots: Knots,
    size: int,
    form: type[Sums] | None = None,
) -> Sums:
    """For patches with these terms and nodes, padded to `size`; by default in the cheaper form."""
    depth = row_bucket(max(len(addend.cases) for addend in addends) or 1, least=1, costly=8)
    if form is Binned or (form is None and cases <= _MOST_CASES):
        factors = list(map(_factorised, addends))
        rank = _rounded(max(len(factor.by_case) for factor in factors))
        pairs = zip(factors, nodes, strict=True)
        distances = knots.up_to(max(_farthest(places[x.detectors], other) for x, other in pairs))
        products = rank * len(distances)
        is_cheaper = products < _PRODUCTS * depth and size * products * len(nodes[0]) < _MOST_STORED
        if is_cheaper or form:
            return _binned(factors, nodes, places, knots, distances, (size, rank, cases))
    own_cases, weights = np.zeros((size, depth), dtype=np.int32), _zeros(size, depth)
    gaps = _zeros(size, depth, len(nodes[0]))
    for patch, terms in enumerate(addends):
        at = patch, slice(len(terms.cases))
        own_cases[at], weights[at] = terms.cases, terms.weights
        gaps[at] = _distances(places[terms.detectors], nodes[patch])
    return ListedTerms(own_cases, weights, gaps)


class _Factors(NamedTuple):
    """Some addends' weights as a product."""

    detectors: np.ndarray
    cases: np.ndarray
    by_detector: Float[np.ndarray, "detectors rank"]
    by_case: Float[np.ndarray, "rank cases"]


def _factorised(addends: Addends) -> _Factors:
    if (addends.cases == addends.cases[:1]).all():
        cases = addends.cases[:1]
        return _Factors(
            addends.detectors, cases, addends.weights[:, None], np.ones((1, len(cases)))
        )
    detectors, rows = np.unique(addends.detectors, return_inverse=True)
    cases, columns = np.unique(addends.cases, return_inverse=True)
    table = np.zeros((len(detectors), len(cases)))
    table[rows, columns] = addends.weights
    left, sizes, right = np.linalg.svd(table, full_matrices=False)
    rank = np.sum(sizes > 1e-10 * sizes[0])
    return _Factors(detectors, cases, left[:, :rank] * sizes[:rank], right[:rank])


def _binned(
    factors: Sequence[_Factors],
    nodes: Sequence[np.ndarray],
    places: np.ndarray,
    knots: Knots,
    distances: np.ndarray,
    sizes: tuple[int, int, int],
) -> Binned:
    """`sizes` are the patches, the rank and all the cases."""
    (size, rank, total), used = sizes, _rounded(max(len(factor.cases) for factor in factors))
    cases, mixing = np.zeros((size, used), dtype=np.int32), _zeros(size, rank, used)
    coefficients = len(distances) + 2
    weights = _zeros(size, rank, coefficients * len(nodes[0]))
    last_nodes = last_detectors = np.zeros(0)
    for patch, factor in enumerate(factors):
        # The sums of one animal follow each other, and are mostly over the same detectors.
        if nodes[patch] is not last_nodes or not np.array_equal(factor.detectors, last_detectors):
            gaps = _distances(places[factor.detectors], nodes[patch])
            matrix = knots.basis(gaps, coefficients)
            last_nodes, last_detectors = nodes[patch], factor.detectors
        layers, count = factor.by_case.shape
        weights[patch, :layers] = (matrix @ factor.by_detector).T
        cases[patch, :count], mixing[patch, :layers, :count] = factor.cases, factor.by_case
    weights = weights.reshape(size, -1, len(nodes[0]))
    return Binned(
        distances, _to_coefficients(len(distances)), np.arange(total), cases, mixing, weights
    )


def _rounded(count: int) -> int:
    """Up, so that like data sets share a program."""
    return max(count, 1) if count <= 2 else count + count % 2


def _distances(places: np.ndarray, nodes: np.ndarray) -> Float[np.ndarray, "places nodes"]:
    return np.sqrt((places[:, :1] - nodes[:, 0]) ** 2 + (places[:, 1:] - nodes[:, 1]) ** 2)


def _farthest(places: np.ndarray, nodes: np.ndarray) -> float:
    """A bound on their distances."""
    offsets = np.maximum(places - nodes.min(axis=0), nodes.max(axis=0) - places)
    return float(np.hypot(*offsets.T).max(initial=0))


def _zeros(*shape: int) -> np.ndarray:
    if np.prod(shape) > _MOST_STORED:
        raise ModelError(
            "This model needs too much memory on this habitat. Give a larger spacing=, or take a "
            "numeric covariate of the detectors out of the formulas."
        )
    return np.zeros(shape)
