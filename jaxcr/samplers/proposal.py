"""An approximation to the posterior: a mixture of multivariate t distributions."""

import math
from collections.abc import Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float, Num

from jaxcr.parameters.arrays import Array, pytree
from jaxcr.parameters.randomness import Shape, to_normal
from jaxcr.samplers.skew import Skew

MOST_FREEDOM = 12


@pytree
class Proposal:
    edges: Float[Array, " components-1"]  # The cumulative shares
    freedom: Num[Array, " components"]  # Even, so a chi-square is the log of a product of uniforms
    centres: Float[Array, "components size"]
    factors: Float[Array, "components size size"]  # Cholesky factors of the scale matrices
    inverses: Array
    log_constants: Array
    skew: Skew | None = None  # If given, the mixture is that of positions with this removed.

    @classmethod
    def build(
        cls, shares: Array, freedom: np.ndarray, centres: Array, scales: Array, xp: ModuleType = np
    ) -> "Proposal":
        factors, size, shares = xp.linalg.cholesky(scales), centres.shape[1], shares / shares.sum()
        constants = xp.log(shares) - xp.log(xp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        constants += np.array(
            [math.lgamma((df + size) / 2) - math.lgamma(df / 2) for df in freedom]
        )
        constants -= size / 2 * np.log(freedom * np.pi)
        edges, inverses = xp.cumsum(shares)[:-1], xp.linalg.inv(factors)
        return cls(edges, freedom, centres, factors, inverses, constants)

    @classmethod
    def joined(cls, shares: np.ndarray, parts: Sequence["Proposal"]) -> "Proposal":
        """A mixture of mixtures."""
        within = [np.diff(part.edges, prepend=0, append=1) for part in parts]
        factors = np.concatenate([part.factors for part in parts])
        return cls.build(
            np.concatenate([share * own for share, own in zip(shares, within, strict=True)]),
            np.concatenate([part.freedom for part in parts]),
            np.concatenate([part.centres for part in parts]),
            factors @ factors.swapaxes(1, 2),
        )

    @property
    def size(self) -> int:
        return self.centres.shape[1]

    @property
    def needs(self) -> Shape:
        return (self.size + MOST_FREEDOM // 2 + 1,)

    def draw(self, uniform: Array) -> Array:
        component = jnp.sum(uniform[-1] > self.edges)
        freedom = self.freedom[component]
        used = 2 * jnp.arange(MOST_FREEDOM // 2) < freedom
        chi_square = -2 * jnp.log(jnp.prod(uniform[self.size : -1], where=used))
        standard = to_normal(uniform[: self.size]) * jnp.sqrt(freedom / chi_square)
        drawn = (self.centres + self.factors @ standard)[component]
        return drawn if self.skew is None else self.skew.restored(drawn)

    def log_density(self, position: Array) -> Array:
        if self.skew is None:
            return logsumexp(self.log_components(position))
        symmetric = self.skew.removed(position)
        return logsumexp(self.log_components(symmetric)) + self.skew.log_jacobian(position)

    def log_components(self, position: Array) -> Array:
        """Each component's log share and density at a position."""
        offsets = jnp.einsum("cij,cj->ci", self.inverses, self.centres - self.centres[0])
        # The offsets ride in the product, because XLA is slow to broadcast them into a sum.
        affine = jnp.concatenate([self.inverses, -offsets[..., None]], axis=-1)
        white = affine @ jnp.append(position - self.centres[0], 1)
        return self.log_terms(jnp.sum(white**2, axis=-1))

    def log_terms(self, distances: Array, xp: ModuleType = jnp) -> Array:
        """Each component's log share and density, from its squared Mahalanobis distance."""
        powers = (self.freedom + self.size) / 2
        return self.log_constants - powers * xp.log1p(distances / self.freedom)
