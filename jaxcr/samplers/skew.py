"""A map that takes the skew out of each parameter's posterior.

Near a boundary, a logit has one long tail. A mixture can follow one such parameter, but not a dozen
at once. So each gets a rounded hinge of its own, with one slope for either tail.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.parameters.arrays import Array, pytree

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
