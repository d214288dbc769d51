"""Adaptive rejection sampling (Gilks and Wild 1992) from a log-concave density, in fixed shapes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from jaxcr.parameters.arrays import Array
from jaxcr.parameters.randomness import uniforms

_SPARE = 8  # Rejected points that the envelope can take in. After that it stays as it is.


def adaptive_rejection(key: Array, log_density: Callable[[Array], Array], points: Array) -> Array:
    """One exact draw. The least of `points` must lie below the mode, and the greatest above it."""

    def attempt(carry: tuple) -> tuple:
        points, tries, _, _ = carry
        segment, place, test = uniforms(jax.random.fold_in(key, tries), (), (), ())
        draw, bound = _from_envelope(log_density, jnp.sort(points), segment, place)
        rejected = jnp.log(test) > log_density(draw) - bound
        return points.at[first + tries].set(draw, mode="drop"), tries + 1, draw, rejected

    first = len(points)
    padded = jnp.concatenate([points, jnp.full(_SPARE, points[0])])
    return jax.lax.while_loop(lambda carry: carry[3], attempt, (padded, 0, points[0], True))[2]


def _from_envelope(
    log_density: Callable[[Array], Array], points: Array, segment: Array, place: Array
) -> tuple[Array, Array]:
    """A draw from the piecewise exponential that the tangents make, and its log height there."""
    heights, slopes = jax.vmap(jax.value_and_grad(log_density))(points)
    # Every tangent is a bound everywhere, so rounding in their crossings costs only speed.
    gaps, bends = jnp.diff(points), -jnp.diff(slopes)
    offsets = (jnp.diff(heights) - slopes[1:] * gaps) / jnp.where(bends > 0, bends, 1)
    edges = jnp.hstack([-jnp.inf, points[:-1] + jnp.clip(offsets, 0, gaps), jnp.inf])
    tops, rates = jnp.where(slopes > 0, edges[1:], edges[:-1]), jnp.maximum(jnp.abs(slopes), 1e-10)
    shares = -jnp.expm1(-rates * jnp.diff(edges))
    log_masses = heights + slopes * (tops - points) + jnp.log(shares / rates)
    sums = jnp.cumsum(jnp.exp(log_masses - logsumexp(log_masses)))
    k = jnp.sum(sums < segment * sums[-1])
    descent = -jnp.log1p(-place * shares[k]) / rates[k]
    draw = tops[k] + jnp.where(slopes[k] > 0, -descent, descent)
    return draw, heights[k] + slopes[k] * (draw - points[k])
