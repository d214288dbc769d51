"""An approximation to the posterior: a mixture of multivariate t distributions, perhaps skewed.

Near a boundary, a logit has one long tail. A mixture can follow one such parameter, but not a dozen
at once. So each may get a rounded hinge of its own, with one slope for either tail.
"""

import math
from collections.abc import Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Num

from jaxcr.parameters.arrays import Array, pytree
from jaxcr.parameters.linear_algebra import linalg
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
    def of(cls, points: Array, weights: Array, xp: ModuleType = np) -> "Skew":
        """That which leaves each column of a weighted sample the least third moment."""
        corners = weights @ points
        offsets = points - corners
        roundings = _ROUNDING * xp.sqrt(weights @ offsets**2) + 1e-100
        hinges = xp.hypot(offsets, roundings)
        hinges -= weights @ hinges
        x, h, leans = offsets, hinges, _LEANS[:, None]
        xxx, xxh, xhh, hhh = (weights @ m for m in (x * x * x, x * x * h, x * h * h, h * h * h))
        third_moments = xxx - 3 * leans * xxh + 3 * leans**2 * xhh - leans**3 * hhh
        best = xp.argmin(xp.abs(third_moments), axis=0)
        return cls(corners, roundings, xp.asarray(_LEANS)[best])

    def removed(self, positions: Array, xp: ModuleType = jnp) -> Array:
        offsets = positions - self.corners
        return positions - self.leans * xp.sqrt(offsets**2 + self.roundings**2)

    def restored(self, symmetric: Array, xp: ModuleType = jnp) -> Array:
        """The inverse of `removed`."""
        offsets, squeeze = symmetric - self.corners, 1 - self.leans**2
        root = xp.sqrt(offsets**2 + squeeze * self.roundings**2)
        return self.corners + (offsets + self.leans * root) / squeeze

    def log_jacobian(self, positions: Array, xp: ModuleType = jnp) -> Array:
        """Of `removed`."""
        offsets = positions - self.corners
        return xp.log1p(-self.leans * offsets / xp.sqrt(offsets**2 + self.roundings**2)).sum(-1)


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
        factors, size, shares = linalg(xp).cholesky(scales), centres.shape[1], shares / shares.sum()
        constants = xp.log(shares) - xp.log(xp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        constants += np.array(
            [math.lgamma((df + size) / 2) - math.lgamma(df / 2) for df in freedom]
        )
        constants -= size / 2 * np.log(freedom * np.pi)
        edges, inverses = xp.cumsum(shares)[:-1], linalg(xp).inv(factors)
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
        return self.draws(uniform[:, None])[0]

    def log_density(self, position: Array) -> Array:
        return self.log_densities(position[None])[0]

    def draws(
        self, uniform: Float[Array, "needs points"], xp: ModuleType = jnp
    ) -> Float[Array, "points size"]:
        component = xp.sum(uniform[-1] > self.edges[:, None], axis=0)
        freedom = xp.asarray(self.freedom)[component]
        is_used = 2 * np.arange(MOST_FREEDOM // 2)[:, None] < freedom
        chi_square = -2 * xp.log(xp.where(is_used, uniform[self.size : -1], 1).prod(axis=0))
        standard = to_normal(uniform[: self.size], xp) * xp.sqrt(freedom / chi_square)
        from_each = self.centres[..., None] + self.factors @ standard
        is_chosen = component == np.arange(len(self.centres))[:, None, None]
        drawn = xp.sum(is_chosen * from_each, axis=0).T
        return drawn if self.skew is None else self.skew.restored(drawn, xp)

    def log_densities(self, points: Float[Array, "points size"], xp: ModuleType = jnp) -> Array:
        symmetric = points if self.skew is None else self.skew.removed(points, xp)
        terms = self.log_terms(self.distances(symmetric, xp), xp)
        most = terms.max(axis=0)
        log_mixture = most + xp.log(xp.exp(terms - most).sum(axis=0))
        return log_mixture + (0 if self.skew is None else self.skew.log_jacobian(points, xp))

    def log_components(self, position: Array) -> Array:
        """Each component's log share and density at a position."""
        return self.log_terms(self.distances(position[None]))[:, 0]

    def distances(self, points: Array, xp: ModuleType = jnp) -> Float[Array, "components points"]:
        """Squared, and in each component's own units."""
        return xp.sum((self.inverses @ (points.T - self.centres[..., None])) ** 2, axis=1)

    def log_terms(self, distances: Array, xp: ModuleType = jnp) -> Array:
        """Each component's log share and density, from its `distances`."""
        freedom = self.freedom[:, None]
        falls = (freedom + self.size) / 2 * xp.log1p(distances / freedom)
        return self.log_constants[:, None] - falls
