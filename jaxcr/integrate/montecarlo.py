"""Random nodes. Each rule turns the uniforms that it `needs` into an unbiased estimate."""

from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer
from scipy.special import ndtr, ndtri

from jaxcr.design.arrays import Array, pytree, static
from jaxcr.design.randomness import Shape, inside_unit, to_normal
from jaxcr.integrate.deterministic import sobol_points
from jaxcr.integrate.nodes import Integrals, Nodes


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
