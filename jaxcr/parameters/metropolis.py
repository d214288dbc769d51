"""The pieces of a random step that samplers and models' own updates share."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxcr.parameters.arrays import Array
from jaxcr.parameters.linear_algebra import linalg

T = TypeVar("T")

# Against a standard normal, a path of this length ends far from its start, but has not turned back.
_LEAPS, _LONGEST_LEAP = 4, 0.7


def accepts(uniform: Array, log_ratio: Array) -> Array:
    """The Metropolis rule. A ratio that is NaN rejects."""
    return jnp.log(uniform) < log_ratio


def choose(accepted: Array, proposed: T, current: T) -> T:
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, current)


def pick(uniform: Array, weights: Array, xp: ModuleType = jnp) -> Array:
    """A place on the last axis, by its weight; 0 if all are 0."""
    sums = xp.cumsum(weights, axis=-1)
    return xp.argmax(sums >= uniform[..., None] * sums[..., -1:], axis=-1)


def hamiltonian_step(
    key: Array,
    log_density: Callable[[Array], Array],
    position: Array,
    precision: Array,
    scale: Array,
) -> tuple[Array, Array]:
    """A new position and the chance that it had, by BlackJAX's Hamiltonian Monte Carlo.

    `precision` is roughly the density's, and must not depend on the position. `scale` is at most 1.
    """
    import blackjax  # It starts the backend.

    factor = linalg().inv(linalg().cholesky(precision)).T

    def whitened(offset: Array) -> Array:
        return log_density(position + factor @ offset)

    start = blackjax.hmc.init(jnp.zeros_like(position), whitened)
    state, info = blackjax.hmc.build_kernel()(
        key, start, whitened, scale * _LONGEST_LEAP, jnp.ones_like(position), _LEAPS
    )
    return position + factor @ state.position, info.acceptance_rate
