"""A marginal density at any number of points, on the host or inside a traced program.

A lone fit waits mostly for compilation, so its searches run in NumPy and share one small program
for the density. A batch waits mostly for Python, so there the same searches are traced whole.
"""

from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.contracts.marginal import Marginal, evaluated
from jaxcr.inference import policy
from jaxcr.inference.device import Program, batch_size, map_batched
from jaxcr.inference.hardware import hardware
from jaxcr.parameters.arrays import Array, pad
from jaxcr.parameters.space import Space


class Surface(Protocol):
    """What a search may use. Code that is written against this serves both a lone fit and many."""

    @property
    def xp(self) -> ModuleType: ...

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The log density and the summary of each row."""

    def start(self) -> Array:
        """The position of the model's guesses."""


class Density:
    """The host's `Surface`."""

    xp = np

    def __init__(self, target: Marginal, float32: bool = False, most: int = 64) -> None:
        """`most` is the most points in one call."""
        work = target.work
        self._space, self._batch = target.space, batch_size(work, most)
        self._evaluate = Program(_evaluate, target, work=self._batch * work, float32=float32)
        self._lanes = hardware().lanes if work > policy.DEAR else 1

    def __call__(self, points: Array) -> tuple[np.ndarray, np.ndarray]:
        def evaluate(start: int) -> list[np.ndarray]:
            batch = pad(np.asarray(points[start:][: self._batch]), self._batch)
            return list(map(np.asarray, self._evaluate(batch)))

        first, *others = range(0, len(points), self._batch)
        parts = [evaluate(first)]  # It compiles the program.
        if self._lanes > 1 and len(others) > 1:
            with ThreadPoolExecutor(self._lanes) as pool:
                parts += pool.map(evaluate, others)
        else:
            parts += map(evaluate, others)
        log_density, summary = (np.concatenate(part) for part in zip(*parts, strict=True))
        return log_density[: len(points)], summary[: len(points)]

    def start(self) -> np.ndarray:
        return np.asarray(Program(Space.start, self._space, work=1)())


class TracedDensity:
    """The `Surface` inside a program."""

    xp = jnp

    def __init__(self, target: Marginal) -> None:
        self._target = target

    def __call__(self, points: Array) -> tuple[Array, Array]:
        return map_batched(lambda x: evaluated(self._target, x), points, self._target.work)

    def start(self) -> Array:
        return self._target.space.start()


def _evaluate(target: Marginal, points: Array) -> tuple[Array, Array]:
    return jax.vmap(target.evaluate)(points)


class Gradient:
    """The log density at one position, and its gradient."""

    def __init__(self, target: Marginal) -> None:
        self._program = Program(_height_and_gradient, target, work=4 * target.work)

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        (height, _), gradient = self._program(position)
        return float(height), np.asarray(gradient)

    def summary(self, position: np.ndarray) -> np.ndarray:
        (_, summary), _ = self._program(position)
        return np.asarray(summary)


def _height_and_gradient(target: Marginal, position: Array) -> tuple[tuple[Array, Array], Array]:
    return jax.value_and_grad(evaluated, argnums=1, has_aux=True)(target, position)
