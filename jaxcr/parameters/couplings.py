"""Changes of coordinates that tie several parameters together.

Each maps free numbers to free numbers, before any parameter's own transform, and gives the log of
its Jacobian. So priors stay as they were declared, each on its own parameter.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxcr.parameters.arrays import Array, Values, pytree, static

ValueOf = Callable[[str], Array]
"""The value of a parameter that no coupling changes."""

_KNEE = 0.3  # A gap between classes is sampled as it is above this, and in logs only below.
_FIRST_GAP = 1.5


@pytree
class Centring:
    """For effects that are their sd times standard normal `variates`.

    With few data for each level the variates are easy to sample, and with many the effects are; the
    other choice makes a funnel (Papaspiliopoulos, Roberts and Sköld 2007). What is sampled here is
    each effect over its posterior sd given theirs, which is the one or the other as the sd changes.

    The data say nothing of the effects' mean that the fixed effects do not say too. So that mean
    keeps its prior's scale, and what is sampled of the fixed effects is their sum with it.
    """

    information: Float[Array, " effects"]  # Roughly Fisher's, on each effect
    offsets: Values  # What a mean of 1 is worth, in each of the fixed effects' sources
    variates: str = static()
    sd: str = static()
    has_mean: bool = static()  # If so, the information is the same for all.

    @property
    def names(self) -> tuple[str, ...]:
        return self.variates, *self.offsets

    def renamed(self, new: Callable[[str], str]) -> "Centring":
        offsets = {new(name): x for name, x in self.offsets.items()}
        return replace(self, offsets=offsets, variates=new(self.variates), sd=new(self.sd))

    def applied(self, free: Values, value_of: ValueOf) -> tuple[Values, Array]:
        shrinkage, mean = self._shrinkage(value_of), self.has_mean * free[self.variates].mean()
        moved = {k: free[k] - x * value_of(self.sd) * mean for k, x in self.offsets.items()}
        moved[self.variates] = shrinkage * (free[self.variates] - mean) + mean
        return free | moved, jnp.log(shrinkage[int(self.has_mean) :]).sum()

    def undone(self, free: Values, value_of: ValueOf) -> Values:
        shrinkage, mean = self._shrinkage(value_of), self.has_mean * free[self.variates].mean()
        moved = {k: free[k] + x * value_of(self.sd) * mean for k, x in self.offsets.items()}
        return free | moved | {self.variates: (free[self.variates] - mean) / shrinkage + mean}

    def at_first(self, free: Values) -> Values:
        return free

    def _shrinkage(self, value_of: ValueOf) -> Array:
        return jax.lax.rsqrt(1 + self.information * value_of(self.sd) ** 2)


@pytree
class Ordering:
    """Keeps the classes of a mixture in rising order, so that their labels cannot switch.

    The gaps between them are linear in some free numbers, and take the place of as many of those.
    """

    gaps: Float[Array, "gaps numbers"]
    solution: Float[Array, "gaps gaps"]  # The inverse of the pivots' columns
    log_determinant: Array  # Its
    pivots: Array
    names: tuple[str, ...] = static()  # The numbers are theirs, one after another.

    @classmethod
    def build(cls, gaps: np.ndarray, names: tuple[str, ...]) -> "Ordering":
        last = gaps.shape[1] - 1
        pivots = last - scipy.linalg.qr(gaps[:, ::-1], pivoting=True)[2][: len(gaps)]
        solution = np.linalg.inv(gaps[:, pivots])
        return cls(gaps, solution, np.array(np.linalg.slogdet(solution)[1]), pivots, names)

    def renamed(self, new: Callable[[str], str]) -> "Ordering":
        return replace(self, names=tuple(map(new, self.names)))

    def between(self, free: Values) -> Array:
        """The gaps."""
        return self.gaps @ self._numbers(free)

    def applied(self, free: Values, value_of: ValueOf) -> tuple[Values, Array]:
        numbers = self._numbers(free)
        sampled = numbers[self.pivots] / _KNEE
        changes = self.solution @ (_KNEE * jax.nn.softplus(sampled) - self.gaps @ numbers)
        log_jacobian = jax.nn.log_sigmoid(sampled).sum() + self.log_determinant
        return self._with(free, numbers[self.pivots] + changes), log_jacobian

    def undone(self, free: Values, value_of: ValueOf) -> Values:
        gaps = jnp.maximum(self.between(free), 1e-12)
        return self._with(free, gaps + _KNEE * jnp.log(-jnp.expm1(-gaps / _KNEE)))

    def at_first(self, free: Values) -> Values:
        """Classes that are alike are a saddle, from which no climb starts well."""
        return self._with(free, jnp.full(len(self.pivots), _FIRST_GAP))

    def _numbers(self, free: Values) -> jax.Array:
        return jnp.concatenate([jnp.ravel(free[name]) for name in self.names])

    def _with(self, free: Values, at_pivots: Array) -> Values:
        numbers = self._numbers(free).at[self.pivots].set(at_pivots)
        parts = jnp.split(numbers, np.cumsum([free[name].size for name in self.names])[:-1])
        return free | {k: x.reshape(free[k].shape) for k, x in zip(self.names, parts, strict=True)}


Coupling = Centring | Ordering
