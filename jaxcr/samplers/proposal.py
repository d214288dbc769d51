"""An approximation to the posterior: a mixture of multivariate t distributions."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxcr.design.arrays import Array, pytree
from jaxcr.design.randomness import Shape, to_normal

FREEDOM = 6
"""Degrees of freedom. They are even, so that a chi-square is the log of a product of uniforms."""


@pytree
class Proposal:
    log_shares: Array  # (components,)
    centres: Array  # (components, size)
    factors: Array  # (components, size, size): Cholesky factors of the scale matrices
    inverses: Array
    log_constants: Array

    @classmethod
    def build(cls, shares: np.ndarray, centres: np.ndarray, scales: np.ndarray) -> "Proposal":
        factors, size = np.linalg.cholesky(scales), centres.shape[1]
        constant = math.lgamma((FREEDOM + size) / 2) - math.lgamma(FREEDOM / 2)
        constant -= size / 2 * math.log(FREEDOM * math.pi)
        log_determinants = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        log_shares = np.log(shares / shares.sum())
        constants = log_shares + constant - log_determinants
        return cls(log_shares, centres, factors, np.linalg.inv(factors), constants)

    @property
    def size(self) -> int:
        return self.centres.shape[1]

    @property
    def needs(self) -> Shape:
        return (self.size + FREEDOM // 2 + 1,)

    def draw(self, uniform: Array) -> Array:
        component = jnp.sum(uniform[-1] > jnp.cumsum(jnp.exp(self.log_shares))[:-1])
        chi_square = -2 * jnp.log(jnp.prod(uniform[self.size : -1]))
        standard = to_normal(uniform[: self.size]) * jnp.sqrt(FREEDOM / chi_square)
        return (self.centres + jnp.sum(self.factors * standard, axis=-1))[component]

    def distances(self, position: Array) -> Array:
        """(..., components): squared Mahalanobis distances, in NumPy or in JAX."""
        offsets = position[..., None, None, :] - self.centres[:, None]
        return ((self.inverses * offsets).sum(axis=-1) ** 2).sum(axis=-1)

    def log_terms(self, distances: Array, xp: Array = jnp) -> Array:
        """Each component's share times its density, in logs."""
        return self.log_constants - (FREEDOM + self.size) / 2 * xp.log1p(distances / FREEDOM)

    def log_density(self, position: Array) -> Array:
        return logsumexp(self.log_terms(self.distances(position)))
