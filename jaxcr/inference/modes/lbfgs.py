"""Modes by gradients, for a posterior with too many parameters for finite differences.

One small program gives the density and its gradient, and SciPy's L-BFGS drives it from the host.
An optimiser that is traced whole takes longer to compile than the climb takes to run.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from jaxcr.contracts.marginal import Marginal
from jaxcr.inference.density import Gradient
from jaxcr.inference.device import Program
from jaxcr.inference.method import Unsuitable
from jaxcr.inference.modes.newton import LEVEL, Mode, check_start, whitening, within_bulk
from jaxcr.parameters.space import Space

MOST_STEPS = 1000
_MEMORY = 30  # The steps from which L-BFGS judges the curvature.
LEAST_GAIN = 1e-3  # In log density, over a step. A climb that gains less has reached its top.
DIFFERENCE = 1e-5
_POLISHES = 4


class ByGradients:
    """A `Climber`."""

    def __init__(self, target: Marginal) -> None:
        self.target, self._at = target, Gradient(target)

    def mode(self, start: np.ndarray | None = None) -> Mode:
        if start is None:
            start = np.asarray(Program(Space.start, self.target.space, work=1)())
        height, gradient = self._at(start)
        check_start(height)
        if not np.isfinite(gradient).all():
            raise Unsuitable("This model's density has no gradient. Use the method 'marginal'.")
        # Each climb after the first is along the axes of the curvature where the last one ended.
        position, axes = start, np.eye(len(start))
        for _ in range(_POLISHES):
            position = climb(self._at, position, axes)[0]
            height, gradient = self._at(position)
            axes = axes @ whitening(self._curvature(position, gradient, axes))
            rise = np.sum((gradient @ axes) ** 2) / 2  # That which Newton's method foresees
            if rise < LEVEL:
                break
        return Mode.at(position, self._at.summary(position), axes, height, bool(rise < 1))

    def tops(self, starts: np.ndarray, known: list[Mode]) -> tuple[np.ndarray, np.ndarray]:
        def has_arrived(position: np.ndarray) -> bool:
            return bool(within_bulk(position[None], known)[0])

        axes = np.eye(starts.shape[1])
        positions, heights = map(
            np.array,
            zip(*(climb(self._at, start, axes, has_arrived) for start in starts), strict=True),
        )
        return positions, np.where(within_bulk(positions, known), -np.inf, heights)

    def _curvature(
        self, position: np.ndarray, gradient: np.ndarray, axes: np.ndarray
    ) -> np.ndarray:
        """The Hessian along the axes, from a gradient for each."""
        changes = np.array(
            [self._at(position + DIFFERENCE * axis)[1] - gradient for axis in axes.T]
        )
        hessian = np.nan_to_num(changes @ axes / DIFFERENCE, posinf=0, neginf=0)
        return (hessian + hessian.T) / 2


def climb(
    at: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    axes: np.ndarray,
    has_arrived: Callable[[np.ndarray], bool] = lambda position: False,
    least_gain: float = LEAST_GAIN,
) -> tuple[np.ndarray, float]:
    """The top and the log density there, by steps that are measured along these axes."""
    depths = [np.inf] * 3

    def depth_and_slope(step: np.ndarray) -> tuple[float, np.ndarray]:
        height, gradient = at(start + axes @ step)
        if not (np.isfinite(height) and np.isfinite(gradient).all()):
            return 1e30, np.zeros_like(step)  # The line search then backs away.
        return -height, -gradient @ axes

    def stop_if_done(intermediate_result: optimize.OptimizeResult) -> None:
        depths.append(intermediate_result.fun)
        is_level = depths[-4] - depths[-1] < least_gain
        if is_level or has_arrived(start + axes @ intermediate_result.x):
            raise StopIteration

    found = optimize.minimize(
        depth_and_slope,
        np.zeros(axes.shape[1]),
        jac=True,
        method="L-BFGS-B",
        callback=stop_if_done,
        options={"maxiter": MOST_STEPS, "maxcor": _MEMORY, "ftol": 0},
    )
    return start + axes @ found.x, -found.fun
