"""One mode of the posterior and its curvature, by Newton's method on batched finite differences.

A first fit's wait is mostly compilation. Gradients and an L-BFGS line search take seconds to
compile, while this reuses the program that checks the integration rule. Differences are taken
along the axes of the current normal approximation, so the parameters' units do not matter.
"""

from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxcr.contracts.marginal import Marginal
from jaxcr.errors import ModelError
from jaxcr.inference.density import Density, Surface
from jaxcr.inference.device import repeat
from jaxcr.parameters.arrays import Array
from jaxcr.parameters.linear_algebra import linalg

_STEP = 0.05  # In posterior sd.
_MOST_STEPS = 100
LEVEL = 0.02  # A last step that rises by less, in log density, was taken at the top.
_LENGTHS = np.r_[0, 4, 2, 1.4, 1, 0.7, 0.4 ** np.arange(1, 11)]


class Mode(NamedTuple):
    position: np.ndarray  # The highest found.
    summary: np.ndarray
    covariance: np.ndarray  # Of the normal approximation there.
    height: float  # The log density.
    converged: bool

    @classmethod
    def at(
        cls,
        position: np.ndarray,
        summary: np.ndarray,
        axes: np.ndarray,
        height: float,
        converged: bool,
    ) -> "Mode":
        """Along each column of `axes`, the curvature is 1."""
        covariance = axes @ axes.T
        covariance += 1e-12 * np.diag(np.diag(covariance))  # So that rounding leaves it definite.
        return cls(position, summary, covariance, float(height), converged)

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the integral around it, less a constant."""
        return self.height + np.linalg.slogdet(self.covariance)[1] / 2

    def squared_distances(self, positions: Array, xp: ModuleType = np) -> Array:
        """Of each row from the mode, in posterior sd."""
        offsets = (positions - self.position).T
        return xp.sum(offsets * linalg(xp).solve(self.covariance, offsets), axis=0)


def find_mode(target: Marginal, start: np.ndarray | None = None) -> Mode:
    """The mode that lies uphill from a position; by default, from the model's guesses."""
    return ascend(Density(target), start).mode()


class Ascent(NamedTuple):
    position: Any
    summary: Any
    height: Any
    axes: Any  # Along each column, the curvature is about 1.
    rise: Any  # In the last step
    is_settled: Any
    steps: Any

    def mode(self) -> Mode:
        """Where the density is rough the axes may never settle, though the top has been reached."""
        check_start(self.height)
        return Mode.at(self.position, self.summary, self.axes, self.height, bool(self.rise < LEVEL))


def ascend(density: Surface, start: Array | None) -> Ascent:
    xp, position = density.xp, density.start() if start is None else start
    first = Ascent(position, None, 0.0, 0.1 * xp.eye(len(position)), np.inf, False, 0)
    return repeat(
        partial(_step, density), first, lambda at: at.is_settled | (at.steps == _MOST_STEPS), xp
    )


def _step(density: Surface, at: Ascent) -> Ascent:
    """New axes, and the best step along Newton's direction. Axes that reach too far only shrink."""
    xp = density.xp
    gradient, hessian = _differences(density, at.position, at.axes)
    is_finite, too_long = xp.isfinite(hessian).all(), ~xp.isfinite(xp.diag(hessian))
    shrinking = xp.diag(xp.where(too_long | ~too_long.any(), 0.01, 1))
    turn = xp.where(is_finite, whitening(xp.where(is_finite, hessian, 0), xp), shrinking)
    axes, gradient = at.axes @ turn, turn.T @ xp.where(is_finite, gradient, 0)

    trials = at.position + _LENGTHS[:, None] * (axes @ gradient)
    heights, summaries = density(trials)
    best = xp.argmax(heights)
    with np.errstate(invalid="ignore"):
        rise = xp.where(is_finite, heights[best] - heights[0], at.rise)
    scales = linalg(xp).svdvals(turn)
    keeps_axes = (scales.min() > np.exp(-0.2)) & (scales.max() < np.exp(0.2))
    is_top = keeps_axes & ((best == 0) | (gradient @ gradient < 0.01))
    is_settled = is_top | ~xp.isfinite(heights[0])
    return Ascent(
        trials[best], summaries[best], heights[best], axes, rise, is_settled, at.steps + 1
    )


def check_start(height: float) -> None:
    if not np.isfinite(height):
        raise ModelError(
            "The data are impossible, or nearly so, where the search for the estimate starts. "
            "Check that fixed values and priors are in the units of the data."
        )


def within_bulk(positions: Array, modes: Sequence[Mode], xp: ModuleType = np) -> Array:
    """For each row, whether it lies in the central 99.9% of any mode's normal approximation.

    Another mode that is so near is within reach of the proposals' tails.
    """
    distances = xp.stack([mode.squared_distances(positions, xp) for mode in modes])
    return distances.min(axis=0) < chdtri(positions.shape[1], 0.001)


def _differences(density: Surface, position: Array, axes: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian along the columns of `axes`, by central differences."""
    xp, size, steps = density.xp, len(position), _STEP * axes.T
    rows, columns = np.triu_indices(size, 1)
    offsets = xp.vstack([steps, steps[rows] + steps[columns]])
    values, _ = density(position + xp.vstack([np.zeros(size), offsets, -offsets]))
    index = np.diag(np.arange(size))  # Of each of the Hessian's cells among the offsets
    index[rows, columns] = index[columns, rows] = size + np.arange(len(rows))
    with np.errstate(invalid="ignore"):
        up, down = values[1:].reshape(2, -1) - values[0]
        bends = (up + down) / _STEP**2
        across = (bends[size:] - bends[rows] - bends[columns]) / 2
        return (up - down)[:size] / (2 * _STEP), xp.concatenate([bends[:size], across])[index]


def whitening(hessian: Array, xp: ModuleType = np) -> Any:
    """New axes, in terms of the old, along which the curvature is 1 in size.

    A direction that curves up or not at all gets a finite length too, so that a step leads uphill.
    """
    scale = xp.sqrt(xp.maximum(xp.abs(xp.diag(hessian)), 1e-4))
    eigenvalues, vectors = linalg(xp).eigh(hessian / xp.outer(scale, scale))
    return vectors / xp.sqrt(xp.maximum(xp.abs(eigenvalues), 1e-2)) / scale[:, None]
