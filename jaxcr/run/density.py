"""A marginal density at any number of points, from one compiled program."""

import jax
import numpy as np

from jaxcr.contracts.marginal import Marginal
from jaxcr.design.arrays import Array, pad
from jaxcr.run.device import Program, batch_size


class Density:
    def __init__(self, target: Marginal, float32: bool = False, most: int = 64) -> None:
        """`most` is the most points in one call."""
        work = target.work
        self._batch = batch_size(work, most)
        self._evaluate = Program(_evaluate, target, work=self._batch * work, float32=float32)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density and the summary of each row."""
        parts = [
            self._evaluate(pad(points[start:][: self._batch], self._batch))
            for start in range(0, len(points), self._batch)
        ]
        log_density, summary = (np.concatenate(part) for part in zip(*parts, strict=True))
        return log_density[: len(points)], summary[: len(points)]


def _evaluate(target: Marginal, points: Array) -> tuple[Array, Array]:
    return jax.vmap(target.evaluate)(points)
