"""How a Hamiltonian sampler learns its metric and its step, from all of its chains together.

For a normal posterior the draws' covariance is the inverse of the gradients'. Their geometric mean
is the metric that makes the two agree best (Seyboldt, Carlson and Carpenter 2025). Its errors
cancel, so it needs far fewer draws than a covariance does.

A lone fit applies these rules on the host, between windows of paths. `SelfTuning` applies them
within the chains' own program, for a stack of data sets.
"""

from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.linear_algebra import linalg
from jaxcr.parameters.randomness import Random, Shape
from jaxcr.samplers.base import Record, Sampler

if TYPE_CHECKING:
    from jaxcr.samplers.hamiltonian import Hamiltonian, State

FIRST_WINDOW = 16  # Paths of each chain. Each later window is twice as long.
LAST_WINDOW = 32  # It tunes the step size alone.
QUARTER_TURN = 1.7  # A path this long takes a standard normal to an independent draw, or beyond.
WINDOW_ENDS = np.cumsum([FIRST_WINDOW, 2 * FIRST_WINDOW, 4 * FIRST_WINDOW, LAST_WINDOW])


def learnt_scale(spread: Array, steepness: Array, xp: ModuleType = np) -> Float[Array, "size size"]:
    """The triangular factor of the G for which G @ steepness @ G is the spread.

    Those are the sums of squares of the draws and of their gradients. The metric in whose
    coordinates they are holds where the draws are too few to tell.
    """
    ballast = (3 + len(spread) / 8) * np.eye(len(spread))
    root = linalg(xp).cholesky(spread + ballast)
    squares, vectors = linalg(xp).eigh(root.T @ (steepness + ballast) @ root)
    half = root @ vectors / xp.maximum(squares, 1e-12) ** 0.25
    return linalg(xp).cholesky(half @ half.T)


def learnt_length(
    covariance: Array, axes: Float[Array, "rates size"], xp: ModuleType = np
) -> Array:
    """A path must cross the rate that is widest against its metric."""
    ratios = xp.sum(axes @ covariance * axes, axis=1) / xp.sum(axes**2, axis=1)
    return QUARTER_TURN * xp.sqrt(xp.maximum(ratios.max(), 1))


def learnt_step(
    log_steps: Float[Array, " chains"], accepted: Array, target: Array | float, xp: ModuleType = np
) -> Array:
    """From the means of a window's later half. The share refused grows as the step's square."""
    ratio = (1 - target) / (1.001 - accepted)
    return xp.minimum(xp.exp(xp.median(log_steps)) * xp.clip(xp.sqrt(ratio), 0.5, 1.5), 1.0)


class Learning(NamedTuple):
    """One chain. All of them have the same scale and length."""

    chain: "State"
    scale: Float[Array, "size size"]  # From its coordinates to those of the first metric
    unscale: Float[Array, "size size"]  # and back
    path_length: Array
    paths: Array
    # Sums of the outer products of (1, point), and of (1, gradient)
    products: Float[Array, "2 1+size 1+size"]
    late: Float[Array, " 3"]  # Over this window's later half: the paths, log steps and acceptances


@pytree
class SelfTuning(Sampler):
    """For one mode, with no ridge straightened. It is exact from the last of `WINDOW_ENDS` on."""

    first: "Hamiltonian"
    axes: Float[Array, "rates size"]  # From its coordinates to the rates' links

    most_steps = FIRST_WINDOW  # So that every window ends between two runs of steps.

    @property
    def work(self) -> int:
        return self.first.work

    @property
    def needs(self) -> Sequence[Shape]:
        return self.first.needs

    def init(self, position: Array, rest: Array) -> Learning:
        chain, size = self.first.init(position, rest), len(position)
        sums = jnp.zeros((2, 1 + size, 1 + size)), jnp.zeros(3)
        unit = jnp.eye(size)
        return Learning(chain, unit, unit, self.first.pace.path_length, jnp.zeros(()), *sums)

    def prepare(self, uniform: Sequence[Array]) -> tuple[Array, Array]:
        return self.first.prepare(uniform)

    def move(self, prepared: tuple[Array, Array], state: Learning) -> Learning:
        chain, before = self._as_learnt(state).move(prepared, state.chain), state.chain.tuning
        rows = jnp.stack([chain.point.position, chain.point.logdensity_grad])
        rows = jnp.pad(rows, ((0, 0), (1, 0)), constant_values=1)
        middles = WINDOW_ENDS - np.diff(WINDOW_ENDS, prepend=0) / 2
        is_late = jnp.any((middles <= state.paths) & (state.paths < WINDOW_ENDS))
        late = jnp.stack([1, chain.tuning.log_scale, chain.tuning.accepted - before.accepted])
        return state._replace(
            chain=chain,
            paths=state.paths + 1,
            products=state.products + rows[:, :, None] * rows[:, None],
            late=state.late + is_late * late,
        )

    def pooled(self, states: Learning) -> Learning:
        paths, (count, log_steps, accepted) = states.paths[0], states.late.T
        total = states.products.sum(axis=0)
        draws, sums = total[0, 0, 0], total[:, 1:, :1]
        spread, steepness = total[:, 1:, 1:] - sums * sums.swapaxes(1, 2) / draws
        is_last, unit = paths == WINDOW_ENDS[-1], jnp.eye(len(spread))
        change = jnp.where(is_last, unit, learnt_scale(spread, steepness, jnp))
        inverse, scale = linalg().inv(change), states.scale[0] @ change
        length = learnt_length(inverse @ spread @ inverse.T / draws, self.axes @ scale, jnp)
        target = self.first.pace.target_acceptance
        step = learnt_step(log_steps / count, jnp.mean(accepted / count), target, jnp)
        maps = jnp.stack([jax.scipy.linalg.block_diag(1, x) for x in (inverse, change.T)])

        def afresh(state: Learning) -> Learning:
            point, tuning = state.chain.point, state.chain.tuning
            point = point._replace(
                position=inverse @ point.position, logdensity_grad=point.logdensity_grad @ change
            )
            tuning = tuning._replace(log_scale=jnp.log(step), steps=jnp.ones(()))
            # The first window begins far from the posterior, so its draws are forgotten.
            products = (paths > FIRST_WINDOW) * maps @ state.products @ maps.swapaxes(1, 2)
            chain = state.chain._replace(point=point, tuning=tuning)
            its_length = jnp.where(is_last, state.path_length, length)
            unscale = inverse @ state.unscale
            return Learning(chain, scale, unscale, its_length, paths, products, 0 * state.late)

        has_ended = jnp.any(paths == WINDOW_ENDS)
        return jax.tree.map(lambda *x: jnp.where(has_ended, *x), jax.vmap(afresh)(states), states)

    def record(self, state: Learning) -> Record:
        """Its point and its gradient are in the coordinates of the first metric."""
        record, point = self._as_learnt(state).record(state.chain), state.chain.point
        gradient = point.logdensity_grad @ state.unscale
        at_first = {"_point": state.scale @ point.position, "_gradient": gradient}
        return record._replace(stats=(record.stats or {}) | at_first)

    def values(self, position: Array) -> Values:
        return self.first.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return self.first.complete(random, rest)

    def _as_learnt(self, state: Learning) -> "Hamiltonian":
        shapes = replace(self.first.shapes, factors=self.first.shapes.factors @ state.scale)
        warmup = jnp.where(state.paths < WINDOW_ENDS[-1], np.inf, 0)
        pace = self.first.pace._replace(path_length=state.path_length, warmup=warmup)
        return replace(self.first, shapes=shapes, pace=pace)
