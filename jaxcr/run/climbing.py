"""Climb from many starts at once, by BFGS on finite differences.

Newton's method costs the square of the number of parameters, so it finds only the first mode and
settles any other. The climbs between are all in one batch, and each ends as soon as it reaches the
bulk of a mode that is known.
"""

from dataclasses import dataclass

import numpy as np

from jaxcr.contracts.marginal import Marginal
from jaxcr.run.density import Density
from jaxcr.run.mode import Mode, find_mode, within_bulk

_MOST_STEPS = 60
_DIFFERENCE = 1e-3  # In posterior sd.
_LENGTHS = np.array([4, 1, 1 / 4, 1 / 16])  # Tried along each direction, as multiples of a step.
_LEAST_GAIN = 0.01  # In log density. A climb that gains less has reached its top.


@dataclass(frozen=True)
class ByDifferences:
    """A `Climber` that needs no gradient to be compiled."""

    target: Marginal

    def mode(self, start: np.ndarray | None = None) -> Mode:
        return find_mode(self.target, start)

    def tops(self, starts: np.ndarray, known: list[Mode]) -> tuple[np.ndarray, np.ndarray]:
        return _climb(Density(self.target), starts, known)


def _climb(
    density: Density, starts: np.ndarray, known: list[Mode]
) -> tuple[np.ndarray, np.ndarray]:
    """Where each climb ended, and the log density there; -inf if it led to a known mode.

    Steps are measured along the first mode's axes, so the parameters' units do not matter.
    """
    axes = np.linalg.cholesky(known[0].covariance)
    count, size = starts.shape
    positions, heights = starts.copy(), np.full(count, -np.inf)
    # No step may cross more than half the way to the first mode, or it might pass over another.
    farthest = np.sqrt(known[0].squared_distances(starts)) / 2
    limits = farthest.copy()
    inverse_hessians = np.tile(np.eye(size), (count, 1, 1))
    last_steps, last_slopes = np.zeros((2, count, size))
    climbing = np.flatnonzero(~within_bulk(starts, known))
    for _ in range(_MOST_STEPS):
        if not len(climbing):
            break
        here, slopes = _slopes(density, positions[climbing], axes)
        inverse_hessians[climbing] = _bfgs_update(
            inverse_hessians[climbing], last_steps[climbing], last_slopes[climbing] - slopes
        )
        directions = np.einsum("cij,cj->ci", inverse_hessians[climbing], slopes)
        longest = _LENGTHS[0] * np.linalg.norm(directions, axis=1) + 1e-300
        directions *= np.minimum(limits[climbing] / longest, 1)[:, None]
        steps = _LENGTHS[:, None, None] * directions
        trials = positions[climbing] + steps @ axes.T
        found = density(trials.reshape(-1, size))[0].reshape(len(_LENGTHS), -1)
        best = np.argmax(found, axis=0), np.arange(len(climbing))

        rose = found[best] > here
        positions[climbing[rose]] = trials[best][rose]
        heights[climbing] = np.maximum(found[best], here)
        last_steps[climbing], last_slopes[climbing] = steps[best] * rose[:, None], slopes
        # If even the shortest step overshot, the climb goes on with shorter ones.
        shortest = np.linalg.norm(steps[-1], axis=1)
        limits[climbing] = np.where(rose, np.minimum(4 * limits, farthest)[climbing], shortest / 2)
        promising = np.where(rose, found[best] > here + _LEAST_GAIN, shortest > 0.01)
        arrived = within_bulk(positions[climbing], known)
        heights[climbing[arrived]] = -np.inf
        climbing = climbing[promising & ~arrived]
    return positions, heights


def _slopes(
    density: Density, positions: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log density of each row, and its slopes along the columns of `axes`; 0 if undefined."""
    offsets = np.vstack([np.zeros(len(axes)), _DIFFERENCE * axes.T])
    points = positions[:, None] + offsets
    heights = density(points.reshape(-1, len(axes)))[0].reshape(len(positions), -1)
    with np.errstate(invalid="ignore"):
        slopes = (heights[:, 1:] - heights[:, :1]) / _DIFFERENCE
    return heights[:, 0], np.where(np.abs(slopes) < 1e100, slopes, 0)


def _bfgs_update(inverses: np.ndarray, steps: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """Each inverse Hessian after a step over which the slope fell (Nocedal and Wright 2006, 6.17).

    It stays as it is where the density curved up along the step.
    """
    curvatures = np.sum(steps * falls, axis=1)
    scales = ((curvatures > 1e-10) / np.maximum(curvatures, 1e-10))[:, None, None]
    turns = np.eye(steps.shape[1]) - scales * steps[:, :, None] * falls[:, None]
    return turns @ inverses @ turns.swapaxes(1, 2) + scales * steps[:, :, None] * steps[:, None]
