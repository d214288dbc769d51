"""One mode of the posterior and its curvature, by Newton's method on batched finite differences.

A first fit's wait is mostly compilation. Gradients and an L-BFGS line search take seconds to
compile, while this reuses the program that checks the integration rule. Differences are taken
along the axes of the current normal approximation, so the parameters' units do not matter.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxcr.contracts.marginal import Marginal
from jaxcr.design.parameters import Space
from jaxcr.errors import ModelError
from jaxcr.run.density import Density
from jaxcr.run.device import Program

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

    def squared_distances(self, positions: np.ndarray) -> np.ndarray:
        """Of each row from the mode, in posterior sd."""
        offsets = (positions - self.position).T
        return np.sum(offsets * np.linalg.solve(self.covariance, offsets), axis=0)


def find_mode(target: Marginal, start: np.ndarray | None = None) -> Mode:
    """The mode that lies uphill from a position; by default, from the model's guesses."""
    density = Density(target)
    position = np.asarray(Program(Space.start, target.space, work=1)()) if start is None else start
    (height,), (summary,) = density(position[None])
    check_start(height)
    axes, rise = 0.1 * np.eye(len(position)), np.inf
    for _ in range(_MOST_STEPS):
        gradient, hessian = _differences(density, position, axes)
        if not np.isfinite(hessian).all():
            too_long = ~np.isfinite(np.diag(hessian))
            axes *= np.where(too_long | ~too_long.any(), 0.01, 1)
            continue
        turn = whitening(hessian)
        axes, gradient = axes @ turn, turn.T @ gradient
        trials = position + _LENGTHS[:, None] * (axes @ gradient)
        heights, summaries = density(trials)
        best = np.argmax(heights)
        rise = heights[best] - height
        position, summary, height = trials[best], summaries[best], heights[best]
        rescaled = np.abs(np.log(np.linalg.svd(turn, compute_uv=False))).max()
        if rescaled < 0.2 and (best == 0 or gradient @ gradient < 0.01):
            break
    # Where the density is rough the axes may never settle, though the top has been reached.
    return Mode.at(position, summary, axes, height, converged=bool(rise < LEVEL))


def check_start(height: float) -> None:
    if not np.isfinite(height):
        raise ModelError(
            "The data are impossible, or nearly so, where the search for the estimate starts. "
            "Check that fixed values and priors are in the units of the data."
        )


def within_bulk(positions: np.ndarray, modes: list[Mode]) -> np.ndarray:
    """For each row, whether it lies in the central 99.9% of any mode's normal approximation.

    Another mode that is so near is within reach of the proposals' tails.
    """
    limit = chdtri(positions.shape[1], 0.001)
    return np.any([mode.squared_distances(positions) < limit for mode in modes], axis=0)


def _differences(
    density: Density, position: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian along the columns of `axes`, by central differences."""
    size, steps = len(position), _STEP * axes.T
    rows, columns = np.triu_indices(size, 1)
    offsets = np.vstack([steps, steps[rows] + steps[columns]])
    values, _ = density(position + np.vstack([np.zeros(size), offsets, -offsets]))
    up, down = values[1:].reshape(2, -1) - values[0]
    with np.errstate(invalid="ignore"):
        bends = (up + down) / _STEP**2
        hessian = np.diag(bends[:size])
        hessian[rows, columns] = hessian[columns, rows] = (
            bends[size:] - bends[rows] - bends[columns]
        ) / 2
        return (up - down)[:size] / (2 * _STEP), hessian


def whitening(hessian: np.ndarray) -> np.ndarray:
    """New axes, in terms of the old, along which the curvature is 1 in size.

    A direction that curves up or not at all gets a finite length too, so that a step leads uphill.
    """
    scale = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-4))
    eigenvalues, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    return vectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-2)) / scale[:, None]
