"""The forward algorithm: what is known of an animal after each occasion, given its record so far.

An animal waits to enter, is alive in one of the states, or is dead. Step t leads from occasion
t - 1 through the captures of occasion t. Arrays end with the axes (lines, nodes), either of which
may have length 1. Beliefs sum to 1, so no number of occasions makes them underflow.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.design.arrays import Array
from jaxcr.design.coefficients import CERTAIN


class Chances(NamedTuple):
    """Each begins with the step. Complements are kept, since 1 - x would lose their digits."""

    entering: Array  # Of those that still wait.
    waiting: Array
    surviving: Array  # (steps, states, ...), like the next three.
    dying: Array
    caught: Array
    missed: Array
    moving: Array  # (steps, from, to, ...)


class Belief(NamedTuple):
    waiting: Array
    alive: Array
    dead: Array


class Filtered(NamedTuple):
    """By step: the chances of a capture in each state and of none, and the belief that follows."""

    caught: Array
    missed: Array
    beliefs: Belief


def build_chances(
    linked: dict[str, Array], sampled: Array, lengths: Array | None, xp: Any = jnp
) -> Chances:
    """From the logits of phi and p, and the shares psi and entry. `lengths` are the steps'."""
    surviving, dying = _both(linked["phi"], xp)
    if lengths is not None:
        log_surviving = -xp.log1p(dying / surviving) * lengths[:, None, None, None]
        surviving, dying = xp.exp(log_surviving), -xp.expm1(log_surviving)
    caught, missed = _both(linked["p"], xp)
    sampled, entry = sampled[:, None, :, None], linked["entry"]
    later = xp.concatenate([xp.cumsum(entry[:0:-1], axis=0)[::-1], xp.zeros_like(entry[:1])])
    left = xp.maximum(entry + later, 1e-15)
    capture = caught * sampled, xp.where(sampled, missed, 1)
    return Chances(entry / left, later / left, surviving, dying, *capture, linked["psi"])


def forward(chances: Chances, observed: Array, xp: Any = jnp) -> Filtered:
    """`observed` is (steps, states, lines): 1 where a line is known to be in that state."""
    inputs = chances, observed[..., None]
    shape = np.broadcast_shapes(*(x.shape[-2:] for x in jax.tree.leaves(inputs)))
    start = Belief(xp.ones(shape), xp.zeros((observed.shape[1], *shape)), xp.zeros(shape))
    return (_loop if xp is np else jax.lax.scan)(partial(_step, xp), start, inputs)[1]


def log_likelihood(filtered: Filtered, seen: Array, missed: Array) -> Array:
    """(lines, nodes), from the animals seen in each state at each step, and those missed."""
    counts = jnp.concatenate([seen, missed[:, None]], axis=1)[..., None]
    chances = jnp.concatenate([filtered.caught, filtered.missed[:, None]], axis=1)
    counts, chances = (x.reshape(-1, *x.shape[2:]) for x in (counts, chances))
    if chances[0].size >= len(chances):
        return jnp.sum(counts * safe_log(chances), axis=0)
    # XLA vectorises along the last axis only, so that must be the long one.
    counts, chances = jax.lax.optimization_barrier((counts.T, chances.T))
    return jnp.sum(counts * safe_log(chances), axis=-1).T


def safe_log(chance: Array, xp: Any = jnp) -> Array:
    """Finite, so that what cannot happen and did not happen adds nothing."""
    return xp.log(chance + _least(chance))


def _step(xp: Any, belief: Belief, inputs: tuple[Chances, Array]) -> tuple[Belief, Filtered]:
    chances, observed = inputs
    # Written out, these short sums fuse with what surrounds them.
    alive = sum(
        x * moves for x, moves in zip(belief.alive * chances.surviving, chances.moving, strict=True)
    )
    alive = alive + belief.waiting * chances.entering
    waiting, unseen = belief.waiting * chances.waiting, alive * chances.missed
    dead = belief.dead + sum(belief.alive * chances.dying)
    missed = waiting + sum(unseen) + dead
    scale = (1 - sum(observed)) / (missed + _least(missed) ** 0.45)
    belief = Belief(waiting * scale, unseen * scale + observed, dead * scale)
    return belief, Filtered(alive * chances.caught, missed, belief)


def _loop(step: Any, belief: Belief, inputs: tuple[Chances, Array]) -> tuple[Belief, Filtered]:
    """`lax.scan` on the host."""
    outputs = []
    for *chances, observed in zip(*inputs[0], inputs[1], strict=True):
        belief, output = step(belief, (Chances(*chances), observed))
        outputs.append(output)
    return belief, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def _both(logits: Array, xp: Any) -> tuple[Array, Array]:
    odds_against = xp.exp(-xp.clip(logits, -CERTAIN, CERTAIN))
    chance = 1 / (1 + odds_against)
    return chance, odds_against * chance


def _least(array: Array) -> float:
    return float(np.finfo(array.dtype).tiny)
