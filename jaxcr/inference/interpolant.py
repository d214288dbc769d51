"""A polynomial that stands for a costly density of few parameters, where its posterior lies.

It is fitted by weighted least squares within an ellipsoid about the mode, and is used only if it
foretells each node from the others. Beyond the ellipsoid, the density itself is evaluated, so no
tail is cut off.

With many parameters no polynomial follows a density. But one of low degree follows the difference
between two rules of integration, so a coarse rule that it corrects can stand for a fine one.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtri

from jaxcr.contracts.marginal import Marginal
from jaxcr.inference import policy
from jaxcr.inference.density import Density, Surface
from jaxcr.inference.modes.partition import Basins
from jaxcr.parameters.arrays import Array

_DEGREES, _OF_A_CORRECTION = (4, 6, 8, 10), (1, 2, 3)
_CHEAPER = 3  # Times, for a coarse rule to be worth correcting
_NODES, _SPARE, _MOST_NODES = 2, 24, 800  # For each term; and more; and in all
_OUTSIDE = 0.001  # The share of the normal approximation that lies beyond the ellipsoid
# An error in the log density moves a posterior mean by at most its own sd, in posterior sd. It
# counts for less where the density is low: for e times less with each fall of 4.
_FALL, _DEEPEST = 4, 24
_TOLERANCE, _SHARE = 0.01, 2 / 3  # Or that share of what the rule itself is allowed, if it is more
_LARGEST = 5  # At one node, as a multiple of that


@dataclass(frozen=True)
class Interpolant:
    """A `Surface`."""

    exact: Density
    coarse: Density | None  # What the polynomial is added to
    centre: Float[np.ndarray, " size"]
    axes: Float[np.ndarray, "size size"]  # They take the unit ball to the ellipsoid.
    powers: Int[np.ndarray, "terms size"]
    coefficients: Float[np.ndarray, "terms 1+summary"]
    error: float  # Its typical one, in the log density

    xp = np

    def __call__(self, points: Array) -> tuple[np.ndarray, np.ndarray]:
        in_the_ball = np.linalg.solve(self.axes, (points - self.centre).T).T
        is_outside = np.sum(in_the_ball**2, axis=1) > 1
        found = _terms(in_the_ball.clip(-1, 1), self.powers) @ self.coefficients
        if self.coarse is not None:
            found += np.column_stack(self.coarse(points))
        if is_outside.any():
            found[is_outside] = np.column_stack(self.exact(points[is_outside]))
        return found[:, 0], found[:, 1:]

    def start(self) -> np.ndarray:
        return self.centre


def surface_for(target: Marginal, basins: Basins, coarse: Marginal) -> Surface:
    """An interpolant, if that pays and is accurate; or else the density itself.

    Args:
        coarse: The same density by its first rule.
    """
    exact, size = Density(target), target.space.size
    if target.work <= policy.COSTLY or len(basins.shares) > 1:
        return exact
    forms: list[tuple[Density | None, int]] = [(None, degree) for degree in _DEGREES]
    if _CHEAPER * coarse.work < target.work:
        forms += [(Density(coarse), degree) for degree in _OF_A_CORRECTION]
    radius, rng = math.sqrt(chdtri(size, _OUTSIDE)), np.random.default_rng(0)
    centre, axes = basins.centres[0], radius * np.linalg.cholesky(basins.covariances[0])
    nodes, known = np.zeros((0, size)), []
    for base, degree in forms:
        count = _NODES * math.comb(size + degree, size) + _SPARE
        if count > _MOST_NODES:
            continue
        if count > len(nodes):
            fresh = _nodes(count - len(nodes), size, radius, rng)
            nodes = np.vstack([nodes, fresh])
            known.append(np.column_stack(exact(centre + fresh @ axes.T)))
        wanted, powers = np.vstack(known), _powers(size, degree)
        given = (
            np.zeros_like(wanted)
            if base is None
            else np.column_stack(base(centre + nodes @ axes.T))
        )
        if not np.isfinite([wanted, given]).all():
            break
        if found := _fitted(target, _terms(nodes, powers), wanted, given):
            return Interpolant(exact, base, centre, axes, powers, *found)
    return exact


def _nodes(count: int, size: int, radius: float, rng: np.random.Generator) -> np.ndarray:
    """In the unit ball. Half lie as the posterior does, and half crowd towards the edge."""
    normals = rng.standard_normal((count, size))
    lengths = np.linalg.norm(normals, axis=1)
    near_the_edge = np.sqrt(rng.beta(size / 2, 1 / 2, count))
    wanted = np.where(np.arange(count) % 2, near_the_edge, np.minimum(lengths / radius, 1))
    return normals * (wanted / lengths)[:, None]


def _fitted(
    target: Marginal, terms: np.ndarray, known: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """What must be added, and its error; None if a node is missed by a fit to the others."""
    usual = known[:, 0].max() - target.space.size / 2

    def importance(log_densities: np.ndarray) -> np.ndarray:
        return np.exp(-np.clip(usual - log_densities, 0, _DEEPEST) / _FALL)

    weights = importance(known[:, 0])[:, None]
    basis, triangle = np.linalg.qr(weights * terms)
    coefficients = np.linalg.solve(triangle, basis.T @ (weights * (known - given)))
    leverages = np.sum(basis**2, axis=1, keepdims=True)
    errors = (given + terms @ coefficients - known) / (1 - leverages)
    errors *= importance(known[:, 0] + errors[:, 0].clip(0))[:, None]
    is_usual = known[:, 0] > usual - _FALL
    summaries = known[is_usual, 1:]
    shift = target.discrepancy(errors[:, 0], summaries + errors[is_usual, 1:], summaries)
    tolerance = max(_TOLERANCE, _SHARE * target.tolerance)
    is_near = shift <= tolerance and abs(errors[:, 0]).max() <= _LARGEST * tolerance
    return (coefficients, float(errors[:, 0].std())) if is_near else None


def _powers(size: int, degree: int) -> Int[np.ndarray, "terms size"]:
    factors = itertools.combinations_with_replacement(range(size + 1), degree)
    return np.array([np.bincount(each, minlength=size + 1)[:size] for each in factors])


def _terms(points: np.ndarray, powers: np.ndarray) -> Float[np.ndarray, "points terms"]:
    """Products of Chebyshev polynomials."""
    each = np.polynomial.chebyshev.chebvander(points.T, powers.max())
    return math.prod(of_axis[:, power] for of_axis, power in zip(each, powers.T, strict=True))  # type: ignore
