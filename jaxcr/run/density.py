"""A marginal density at any number of points, from one compiled program."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcr.contracts.marginal import Marginal
from jaxcr.design.arrays import Array, pad
from jaxcr.run.chains import arguments, batch_size


class Density:
    def __init__(self, target: Marginal) -> None:
        self._tree, self._leaves = arguments(target)
        self._batch = batch_size(target.work, 64)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density and the summary of each row."""
        parts = [
            _evaluate(self._tree, self._leaves, pad(points[start:][: self._batch], self._batch))
            for start in range(0, len(points), self._batch)
        ]
        log_density, summary = (np.concatenate(part) for part in zip(*parts, strict=True))
        return log_density[: len(points)], summary[: len(points)]


@partial(jax.jit, static_argnums=0)
def _evaluate(tree: Any, leaves: list[Array], points: Array) -> tuple[Array, Array]:
    return jax.vmap(tree.unflatten(leaves).evaluate)(points)
