"""Climb from many starts at once, by BFGS on finite differences.

Newton's method costs the square of the number of parameters, so it finds only the first mode and
settles any other. The climbs between are all in one batch, and each ends as soon as it reaches the
bulk of a mode that is known.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcr.contracts.marginal import Marginal
from jaxcr.inference.density import Density, Surface
from jaxcr.inference.device import repeat
from jaxcr.inference.modes.newton import Mode, find_mode, within_bulk
from jaxcr.parameters.arrays import Array, with_rows
from jaxcr.parameters.linear_algebra import linalg

_MOST_STEPS = 60
_DIFFERENCE = 1e-3  # In posterior sd.
_LENGTHS = np.array([4, 1, 1 / 4, 1 / 16])  # Tried along each direction, as multiples of a step.
_LEAST_GAIN = 0.01  # In log density. A climb that gains less has reached its top.
_ABREAST = 2  # Climbs, in a traced program. With more, those that have ended would be idle work.


@dataclass(frozen=True)
class ByDifferences:
    """A `Climber` that needs no gradient to be compiled."""

    target: Marginal

    def mode(self, start: np.ndarray | None = None) -> Mode:
        return find_mode(self.target, start)

    def tops(self, starts: np.ndarray, known: list[Mode]) -> tuple[np.ndarray, np.ndarray]:
        return climb_from(Density(self.target), starts, known)


class _Climbs(NamedTuple):
    """Steps are measured along the first mode's axes, so the parameters' units do not matter."""

    positions: Float[Array, "climbs size"]
    heights: Float[Array, " climbs"]  # -inf for one that has led to a known mode
    inverse_hessians: Float[Array, "climbs size size"]
    last_steps: Float[Array, "climbs size"]
    last_slopes: Float[Array, "climbs size"]
    limits: Float[Array, " climbs"]  # Of the next step's length,
    farthest: Float[Array, " climbs"]  # and of any
    steps: Int[Array, " climbs"]
    is_climbing: Bool[Array, " climbs"]


def climb_from(density: Surface, starts: Array, known: list[Mode]) -> tuple[Any, Any]:
    """Where each climb ended, and the log density there."""
    xp, (count, size) = density.xp, starts.shape
    axes = linalg(xp).cholesky(known[0].covariance)

    def step(climbs: _Climbs) -> _Climbs:
        abreast = climbs.is_climbing.sum() if xp is np else _ABREAST
        rows = xp.argsort(~climbs.is_climbing, stable=True)[:abreast]
        before = _Climbs(*(field[rows] for field in climbs))
        after = _higher(density, before, axes, known)
        kept = (
            xp.where(before.is_climbing, x.T, y.T).T for x, y in zip(after, before, strict=True)
        )
        return _Climbs(
            *(with_rows(x, rows, update) for x, update in zip(climbs, kept, strict=True))
        )

    # No step may cross more than half the way to the first mode, or it might pass over another.
    farthest = xp.sqrt(known[0].squared_distances(starts, xp)) / 2
    first = _Climbs(
        positions=starts,
        heights=xp.full(count, -np.inf),
        inverse_hessians=xp.tile(xp.eye(size), (count, 1, 1)),
        last_steps=xp.zeros((count, size)),
        last_slopes=xp.zeros((count, size)),
        limits=farthest,
        farthest=farthest,
        steps=xp.zeros(count, int),
        is_climbing=~within_bulk(starts, known, xp),
    )
    last = repeat(step, first, lambda climbs: ~climbs.is_climbing.any(), xp)
    return last.positions, last.heights


def _higher(density: Surface, climbs: _Climbs, axes: Array, known: list[Mode]) -> _Climbs:
    """One step of each."""
    xp, (count, size) = density.xp, climbs.positions.shape
    here, slopes = _slopes(density, climbs.positions, axes)
    inverse_hessians = _bfgs_update(
        climbs.inverse_hessians, climbs.last_steps, climbs.last_slopes - slopes, xp
    )
    directions = xp.einsum("cij,cj->ci", inverse_hessians, slopes)
    longest = _LENGTHS[0] * xp.linalg.norm(directions, axis=1) + 1e-300
    directions *= xp.minimum(climbs.limits / longest, 1)[:, None]
    steps = _LENGTHS[:, None, None] * directions
    trials = climbs.positions + steps @ axes.T
    found = density(trials.reshape(-1, size))[0].reshape(len(_LENGTHS), count)
    best = xp.argmax(found, axis=0), np.arange(count)

    rose = found[best] > here
    positions = xp.where(rose[:, None], trials[best], climbs.positions)
    # If even the shortest step overshot, the climb goes on with shorter ones.
    shortest = xp.linalg.norm(steps[-1], axis=1)
    is_promising = xp.where(rose, found[best] > here + _LEAST_GAIN, shortest > 0.01)
    has_arrived = within_bulk(positions, known, xp)
    return _Climbs(
        positions=positions,
        heights=xp.where(has_arrived, -np.inf, xp.maximum(found[best], here)),
        inverse_hessians=inverse_hessians,
        last_steps=steps[best] * rose[:, None],
        last_slopes=slopes,
        limits=xp.where(rose, xp.minimum(4 * climbs.limits, climbs.farthest), shortest / 2),
        farthest=climbs.farthest,
        steps=climbs.steps + 1,
        is_climbing=is_promising & ~has_arrived & (climbs.steps + 1 < _MOST_STEPS),
    )


def _slopes(density: Surface, positions: Array, axes: Array) -> tuple[Array, Array]:
    """The log density of each row, and its slopes along the columns of `axes`; 0 if undefined."""
    xp = density.xp
    points = positions[:, None] + xp.vstack([np.zeros(len(axes)), _DIFFERENCE * axes.T])
    heights = density(points.reshape(-1, len(axes)))[0].reshape(len(positions), -1)
    with np.errstate(invalid="ignore"):
        slopes = (heights[:, 1:] - heights[:, :1]) / _DIFFERENCE
    return heights[:, 0], xp.where(xp.abs(slopes) < 1e100, slopes, 0)


def _bfgs_update(inverses: Array, steps: Array, falls: Array, xp: ModuleType) -> Array:
    """Each inverse Hessian after a step over which the slope fell (Nocedal and Wright 2006, 6.17).

    It stays as it is where the density curved up along the step.
    """
    curvatures = xp.sum(steps * falls, axis=1)
    scales = ((curvatures > 1e-10) / xp.maximum(curvatures, 1e-10))[:, None, None]
    turns = xp.eye(steps.shape[1]) - scales * steps[:, :, None] * falls[:, None]
    return turns @ inverses @ turns.swapaxes(1, 2) + scales * steps[:, :, None] * steps[:, None]
