"""Exact, independent draws by rejection. Each is pure, and gives NaN if its envelope fails."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcr.parameters import rejection as adaptive
from jaxcr.parameters.arrays import Array, Scalar

_MOST_TRIES = 1_000_000


def rejection(
    key: Array, log_density: Callable[[Array], Array], proposal: Any, log_bound: float
) -> Array:
    """One draw from a density that is known up to a constant.

    Args:
        key: A JAX random key.
        log_density: Of one draw, in JAX.
        proposal: A NumPyro distribution.
        log_bound: At least the largest value of `log_density(x) - proposal.log_prob(x)`. The draw
            is NaN if a proposal shows that it is not, or if a million are rejected.

    Returns:
        The draw.

    Example:
        >>> import jax
        >>> from numpyro.distributions import Cauchy
        >>> jaxcr.blocks.rejection(jax.random.key(0), lambda x: -x**2 / 2, Cauchy(), 1.4)
    """

    def attempt(carry: tuple) -> tuple:
        tries = carry[0]
        for_draw, for_test = jax.random.split(jax.random.fold_in(key, tries))
        draw = proposal.sample(for_draw)
        excess = jnp.sum(log_density(draw)) - jnp.sum(proposal.log_prob(draw)) - log_bound
        accepted = jnp.log(jax.random.uniform(for_test)) < excess
        sound = accepted & (excess <= _slack(log_bound))
        return tries + 1, jnp.where(sound, draw, jnp.nan).astype(float), accepted

    def goes_on(carry: tuple) -> Array:
        return ~carry[2] & (carry[0] < _MOST_TRIES)

    return jax.lax.while_loop(goes_on, attempt, (0, jnp.zeros(proposal.shape()), False))[1]


def adaptive_rejection(key: Array, log_density: Callable[[Array], Array], points: Any) -> Array:
    """One draw from a log-concave density on the whole line (Gilks and Wild 1992).

    Args:
        key: A JAX random key.
        log_density: Of one number, in JAX, up to a constant.
        points: Where the envelope first touches it. The draw is NaN unless the least lies below
            the mode and the greatest above it, and the density is concave wherever it was tried.

    Returns:
        The draw.

    Example:
        >>> import jax
        >>> jaxcr.blocks.adaptive_rejection(jax.random.key(0), lambda x: -x**2, [-1.0, 1.0])
    """
    points = jnp.sort(jnp.asarray(points, float))
    slopes = jax.vmap(jax.grad(log_density))(points)
    bracketed = (slopes[0] > 0) & (slopes[-1] < 0)
    draw = adaptive.adaptive_rejection(
        key, lambda x: jnp.where(bracketed, log_density(x), jnp.nan), points
    )
    tried = jnp.append(points, draw)
    heights, slopes = jax.vmap(jax.value_and_grad(log_density))(tried)
    tangents = heights + slopes * (tried[:, None] - tried)
    concave = jnp.all(heights[:, None] <= tangents + _slack(abs(heights) + abs(heights[:, None])))
    return jnp.where(bracketed & concave, draw, jnp.nan)


def _slack(size: Scalar) -> Array:
    """For rounding."""
    return 100 * jnp.finfo(jnp.result_type(float)).eps * (1 + jnp.abs(size))
