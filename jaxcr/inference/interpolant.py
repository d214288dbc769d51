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
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from jaxcr.contracts.marginal import Marginal
from jaxcr.inference import policy
from jaxcr.inference.density import Density, Surface
from jaxcr.inference.device import repeat
from jaxcr.inference.modes.newton import Mode
from jaxcr.inference.modes.partition import Basins
from jaxcr.parameters.arrays import Array, with_rows
from jaxcr.parameters.linear_algebra import linalg

_DEGREES, _OF_A_CORRECTION = (4, 6, 8, 10), (1, 2, 3)
_CHEAPER = 3  # Times, for a coarse rule to be worth correcting
_NODES, _SPARE, _MOST_NODES = 2, 24, 800  # For each term; and more; and in all
_OUTSIDE = 0.001  # The share of the normal approximation that lies beyond the ellipsoid
# An error in the log density moves a posterior mean by at most its own sd, in posterior sd. It
# counts for less where the density is low: for e times less with each fall of 4.
_FALL, _DEEPEST = 4, 24
_TOLERANCE, _SHARE = 0.01, 2 / 3  # Or that share of what the rule itself is allowed, if it is more
_LARGEST = 5  # At one node, as a multiple of that
_ABREAST = 16  # Points beyond the ellipsoid, in each turn of a program's loop


class Polynomial(NamedTuple):
    centre: Float[Array, " size"]
    axes: Float[Array, "size size"]  # They take the unit ball to the ellipsoid.
    coefficients: Float[Array, "terms 1+summary"]
    known: Float[Array, "nodes 1+summary"]  # What it was fitted to,
    errors: Float[Array, "nodes 1+summary"]  # and how far a fit to the other nodes misses each.

    def is_near(self, target: Marginal) -> bool:
        """On the host."""
        known, errors = np.asarray(self.known), np.asarray(self.errors)
        if not np.isfinite(errors).all():
            return False
        is_usual = known[:, 0] > known[:, 0].max() - len(self.centre) / 2 - _FALL
        summaries = known[is_usual, 1:]
        shift = target.discrepancy(errors[:, 0], summaries + errors[is_usual, 1:], summaries)
        tolerance = max(_TOLERANCE, _SHARE * target.tolerance)
        return shift <= tolerance and abs(errors[:, 0]).max() <= _LARGEST * tolerance


@dataclass(frozen=True)
class Interpolant:
    """A `Surface`, on the host or in a program as the exact one is."""

    exact: Surface
    coarse: Surface | None  # What the polynomial is added to
    degree: int
    polynomial: Polynomial

    @property
    def xp(self) -> ModuleType:
        return self.exact.xp

    @property
    def error(self) -> float:
        """Its typical one, in the log density."""
        return float(self.polynomial.errors[:, 0].std())

    def __call__(self, points: Array) -> tuple[Array, Array]:
        xp, (centre, axes, coefficients, *_) = self.xp, self.polynomial
        in_the_ball = (points - centre) @ linalg(xp).inv(axes).T
        is_outside = xp.sum(in_the_ball**2, axis=1) > 1
        found = _terms(in_the_ball.clip(-1, 1), self.degree, xp) @ coefficients
        if self.coarse is not None:
            found += xp.column_stack(self.coarse(points))

        def with_exact(state: tuple[Array, Array]) -> tuple[Array, Array]:
            found, is_left = state
            rows = np.flatnonzero(is_left) if xp is np else xp.flatnonzero(is_left, size=_ABREAST)
            exact = xp.column_stack(self.exact(points[rows]))
            return with_rows(found, rows, exact), with_rows(is_left, rows, np.array(False))

        found = repeat(with_exact, (found, is_outside), lambda state: ~state[1].any(), xp)[0]
        return found[:, 0], found[:, 1:]

    def start(self) -> Array:
        return self.polynomial.centre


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
    centre, axes = basins.centres[0], _radius(size) * np.linalg.cholesky(basins.covariances[0])
    nodes, known, rng = np.zeros((0, size)), [], np.random.default_rng(0)
    for base, degree in forms:
        if (count := _count(size, degree)) > _MOST_NODES:
            continue
        if count > len(nodes):
            fresh = _nodes(count - len(nodes), size, rng)
            nodes = np.vstack([nodes, fresh])
            known.append(np.column_stack(exact(centre + fresh @ axes.T)))
        wanted = np.vstack(known)
        given = np.column_stack(base(centre + nodes @ axes.T)) if base else np.zeros_like(wanted)
        if not np.isfinite([wanted, given]).all():
            break
        polynomial = _fitted(centre, axes, _terms(nodes, degree, np), wanted, given, np)
        if polynomial.is_near(target):
            return Interpolant(exact, base, degree, polynomial)
    return exact


def of_one_degree(exact: Surface, mode: Mode, degree: int) -> Interpolant:
    """For a program, which cannot try several. It may be used only if the polynomial `is_near`."""
    xp, centre, size = exact.xp, mode.position, len(mode.position)
    axes = _radius(size) * linalg(xp).cholesky(mode.covariance)
    nodes = _nodes(_count(size, degree), size, np.random.default_rng(0))
    known = xp.column_stack(exact(centre + nodes @ axes.T))
    polynomial = _fitted(centre, axes, _terms(nodes, degree, np), known, np.zeros(known.shape), xp)
    return Interpolant(exact, None, degree, polynomial)


def _radius(size: int) -> float:
    """Of the ellipsoid, in posterior sd."""
    return math.sqrt(chdtri(size, _OUTSIDE))


def _count(size: int, degree: int) -> int:
    return _NODES * math.comb(size + degree, size) + _SPARE


def _nodes(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """In the unit ball. Half lie as the posterior does, and half crowd towards the edge."""
    normals = rng.standard_normal((count, size))
    lengths = np.linalg.norm(normals, axis=1)
    near_the_edge = np.sqrt(rng.beta(size / 2, 1 / 2, count))
    wanted = np.where(np.arange(count) % 2, near_the_edge, np.minimum(lengths / _radius(size), 1))
    return normals * (wanted / lengths)[:, None]


def _fitted(
    centre: Array, axes: Array, terms: Array, known: Array, given: Array, xp: ModuleType
) -> Polynomial:
    """To what must be added to `given`."""
    usual = known[:, 0].max() - len(centre) / 2

    def importance(log_densities: Array) -> Array:
        return xp.exp(-xp.clip(usual - log_densities, 0, _DEEPEST) / _FALL)[:, None]

    weights = importance(known[:, 0])
    basis, triangle = linalg(xp).qr(weights * terms)
    coefficients = linalg(xp).solve(triangle, basis.T @ (weights * (known - given)))
    leverages = xp.sum(basis**2, axis=1, keepdims=True)
    errors = (given + terms @ coefficients - known) / (1 - leverages)
    errors *= importance(known[:, 0] + errors[:, 0].clip(0))
    return Polynomial(centre, axes, coefficients, known, errors)


def _terms(points: Array, degree: int, xp: ModuleType) -> Float[Array, "points terms"]:
    """Products of Chebyshev polynomials."""
    size, each = points.shape[1], [xp.ones_like(points.T), points.T]
    while len(each) <= degree:
        each.append(2 * points.T * each[-1] - each[-2])
    factors = itertools.combinations_with_replacement(range(size + 1), degree)
    powers = np.array([np.bincount(term, minlength=size + 1)[:size] for term in factors])
    by_axis = zip(xp.stack(each, axis=1), powers.T, strict=True)
    return xp.transpose(math.prod(of_axis[power] for of_axis, power in by_axis))
