"""An approximation to the posterior: a mixture of multivariate t distributions, perhaps skewed.

Near a boundary, a logit has one long tail. A mixture can follow one such parameter, but not a dozen
at once. So each may get a rounded hinge of its own, with one slope for either tail.
"""

import math
from collections.abc import Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float, Num

from jaxcr.parameters.arrays import Array, pytree
from jaxcr.parameters.randomness import Shape, to_normal

_ROUNDING = 1.5  # Of the hinge's corner, in posterior sd.
_LEANS = np.linspace(-0.6, 0.6, 25)  # Those that are tried.


@pytree
class Skew:
    corners: Float[Array, " size"]
    roundings: Float[Array, " size"]
    leans: Float[Array, " size"]  # The tails' slopes are 1 plus and minus these.

    @classmethod
    def none(cls, size: int) -> "Skew":
        return cls(np.zeros(size), np.ones(size), np.zeros(size))

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray) -> "Skew":
        """That which leaves each column of a weighted sample the least third moment."""
        corners = weights @ points
        offsets = points - corners
        roundings = _ROUNDING * np.sqrt(weights @ offsets**2) + 1e-100
        hinges = np.hypot(offsets, roundings)
        hinges -= weights @ hinges
        x, h, leans = offsets, hinges, _LEANS[:, None]
        xxx, xxh, xhh, hhh = (weights @ m for m in (x * x * x, x * x * h, x * h * h, h * h * h))
        third_moments = xxx - 3 * leans * xxh + 3 * leans**2 * xhh - leans**3 * hhh
        return cls(corners, roundings, _LEANS[np.argmin(np.abs(third_moments), axis=0)])

    def removed(self, positions: Array, xp: ModuleType = jnp) -> Array:
        offsets = positions - self.corners
        return positions - self.leans * xp.sqrt(offsets**2 + self.roundings**2)

    def restored(self, symmetric: Array) -> Array:
        """The inverse of `removed`."""
        offsets, squeeze = symmetric - self.corners, 1 - self.leans**2
        root = jnp.sqrt(offsets**2 + squeeze * self.roundings**2)
        return self.corners + (offsets + self.leans * root) / squeeze

    def log_jacobian(self, position: Array) -> Array:
        """Of `removed`."""
        offsets = position - self.corners
        return jnp.log1p(-self.leans * offsets / jnp.sqrt(offsets**2 + self.roundings**2)).sum()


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
            np.concatenate([share * part for share, part in zip(shares, within, strict=True)]),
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
        freedom = jnp.asarray(self.freedom)[component]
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
