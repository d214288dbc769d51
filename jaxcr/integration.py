"""Nodes and weights for integrals against the standard normal density.

Fixed nodes come at rising levels of accuracy: Gauss-Hermite in few dimensions, and Sobol in many.
Each random rule turns the uniforms that it `needs` into an unbiased estimate.
"""

from functools import lru_cache
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer
from scipy.special import ndtr, ndtri, roots_hermitenorm

from jaxcr.parameters.arrays import Array, pytree, static
from jaxcr.parameters.randomness import Shape, inside_unit, to_normal


class Nodes(NamedTuple):
    """For each row, the sum of weights times f(variates) estimates E f(Z), with Z standard normal.

    An axis of rows has length 1 where all rows share their nodes.
    """

    variates: Float[Array, "rows dimensions size"]
    weights: Float[Array, "rows size"]


class Integrals(NamedTuple):
    """A number of integrals, all of one dimension."""

    rows: int
    dimensions: int


# The order of the Gauss-Hermite rule on each axis, by dimension and level.
_ORDERS = {
    0: (1, 1, 1, 1, 1, 1),
    1: (32, 96, 288, 1152, 4608, 18432),
    2: (12, 24, 48, 96, 192, 384),
    3: (8, 14, 22, 34, 50, 72),
}
LEVELS = 6


def is_quadrature(dimensions: int) -> bool:
    return dimensions in _ORDERS


def fixed_nodes(integrals: Integrals, level: int, shared: bool) -> Nodes:
    """Nodes for `integrals`, a few times more for each `level`.

    Sobol nodes are `shared` by a few integrals that must each be accurate. Many integrals whose
    logs are summed take a short run of the sequence each, so that their errors cancel.
    """
    rows, dimensions = integrals
    if is_quadrature(dimensions):
        return gauss_hermite(_ORDERS[dimensions][level], dimensions)
    rows, size = (1, 1024 << 2 * level) if shared else (rows, 8 << level)
    variates = sobol_normals(rows * size // 2, dimensions).reshape(rows, -1, dimensions)
    variates = np.concatenate([variates, -variates], axis=1)
    return Nodes(variates.transpose(0, 2, 1), np.full((1, size), 1 / size))


@lru_cache(maxsize=32)
def gauss_hermite(order: int, dimensions: int) -> Nodes:
    """The product rule, less the nodes that are too far out to count."""
    points, masses = roots_hermitenorm(order)
    near = np.abs(points) < _REACH
    index = np.indices([near.sum()] * dimensions).reshape(dimensions, near.sum() ** dimensions)
    variates, weights = points[near][index], masses[near][index].prod(axis=0)
    kept = np.sum(variates**2, axis=0) < _REACH**2
    return Nodes(variates[None, :, kept], weights[None, kept] / weights[kept].sum())


# For rare captures the integrand peaks as many sd out as the logit's own sd, so reach far.
_REACH = 12.0
BEYOND_REACH = 1e-30  # No more of a normal lies farther out, in up to three dimensions.


@lru_cache(maxsize=8)
def sobol_points(size: int, dimensions: int) -> np.ndarray:
    """The first points of one scrambled Sobol sequence, as (size, dimensions) of 30-bit numbers."""
    from scipy.stats import qmc  # Slow to import, and seldom needed.

    points = qmc.Sobol(dimensions, bits=30, rng=0).random_base2((size - 1).bit_length())
    return (points[:size] * 2**30).astype(np.uint32)


def sobol_normals(size: int, dimensions: int) -> np.ndarray:
    return ndtri((sobol_points(size, dimensions) + 0.5) / 2**30)


class Rule(Protocol):
    @property
    def needs(self) -> Shape: ...
    @property
    def size(self) -> int: ...
    def nodes(self, uniform: Array) -> Nodes: ...


@pytree
class Independent:
    integrals: Integrals = static()
    size: int = static()

    @property
    def needs(self) -> Shape:
        return (*self.integrals, self.size)

    def nodes(self, uniform: Array) -> Nodes:
        return _equal(to_normal(uniform))


@pytree
class Antithetic:
    """Half as many independent nodes, and their mirror images."""

    integrals: Integrals = static()
    size: int = static()

    @property
    def needs(self) -> Shape:
        return (*self.integrals, self.size // 2)

    def nodes(self, uniform: Array) -> Nodes:
        return _equal(_mirrored(to_normal(uniform)))


def stratified(integrals: Integrals, size: int) -> Rule:
    """In several dimensions Sobol nodes serve: any 2^m of them are a Latin hypercube.

    A shuffled hypercube is noisier, and its sort costs more than the integrand.
    """
    return (
        StratifiedNodes(integrals, size)
        if integrals.dimensions == 1
        else Sobol.build(integrals, size)
    )


@pytree
class StratifiedNodes:
    """One node in each stratum of one dimension, mirrored."""

    integrals: Integrals = static()
    size: int = static()

    @property
    def needs(self) -> Shape:
        return (*self.integrals, self.size // 2)

    def nodes(self, uniform: Array) -> Nodes:
        # With rare captures, the tail's stratum would hold most of the variance. So the strata are
        # the equal ones of a normal twice as wide, and each is weighted by its own probability.
        edges = ndtr(2 * ndtri(np.arange(self.size // 2 + 1) / self.size))
        masses = np.diff(edges)
        lower = to_normal(inside_unit(edges[:-1] + masses * uniform))
        return Nodes(_mirrored(lower), jnp.asarray(np.tile(masses, 2))[None])


@pytree
class Sobol:
    """A scrambled Sobol sequence under a fresh digital shift, mirrored."""

    points: Integer[Array, "dimensions size//2"]  # Of 30-bit numbers
    integrals: Integrals = static()

    @classmethod
    def build(cls, integrals: Integrals, size: int) -> "Sobol":
        points = sobol_points(size // 2, max(integrals.dimensions, 1))
        return cls(points.T[: integrals.dimensions], integrals)

    @property
    def size(self) -> int:
        return 2 * self.points.shape[-1]

    @property
    def needs(self) -> Shape:
        return (*self.integrals, 1)

    def nodes(self, uniform: Array) -> Nodes:
        shifted = self.points ^ (uniform * 2**30).astype(jnp.uint32)
        return _equal(_mirrored(to_normal(inside_unit((shifted + 0.5) / 2**30))))


@pytree
class Importance:
    """Half the nodes are moved by `shift`, towards the integrand's mass.

    The other half is defensive: it bounds every density ratio by 2, however poor the shift.
    """

    half: Rule
    shift: Float[Array, "rows dimensions 1"]

    @property
    def size(self) -> int:
        return 2 * self.half.size

    @property
    def needs(self) -> Shape:
        return self.half.needs

    def nodes(self, uniform: Array) -> Nodes:
        plain, weights = self.half.nodes(uniform)
        plain = jnp.broadcast_to(plain, (*self.shift.shape[:2], self.half.size))
        variates = jnp.concatenate([plain, plain + self.shift], axis=-1)
        tilt = jnp.exp(jnp.sum(self.shift * (variates - self.shift / 2), axis=1))
        return Nodes(variates, jnp.tile(weights, 2) / (1 + tilt))


def _mirrored(variates: Array) -> Array:
    return jnp.concatenate([variates, -variates], axis=-1)


def _equal(variates: Array) -> Nodes:
    return Nodes(variates, jnp.full((1, variates.shape[-1]), 1 / variates.shape[-1]))
