"""A marginal density at any number of points, on the host or inside a traced program.

A lone fit waits mostly for compilation, so its searches and its proposals are made in NumPy, and
share one program for the density. A batch waits mostly for Python, so there they are traced whole.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.contracts.marginal import Marginal, evaluated
from jaxcr.inference.device import Program, batch_size, map_batched
from jaxcr.inference.hardware import hardware
from jaxcr.parameters.arrays import Array, Values, pad
from jaxcr.parameters.space import Space

_LEAST_POINTS = 64  # In a call, if they fit. A step of a search needs about so many.


class Surface(Protocol):
    """What a search may use. Code that is written against this serves both a lone fit and many."""

    @property
    def xp(self) -> ModuleType: ...

    def __call__(self, points: Array) -> tuple[Any, Any]:
        """The log density and the summary of each row."""

    def start(self) -> Array:
        """The position of the model's guesses."""


class Pointwise:
    """`function(target, position)` for each of any number of rows, by one compiled program."""

    def __init__(
        self, function: Callable[..., Any], target: Marginal, float32: bool = False
    ) -> None:
        work, sizes = target.work, hardware()
        self._batch = batch_size(work, np.clip(sizes.call // work, _LEAST_POINTS, sizes.chunk // 2))
        self._program = Program(_each, target, function, work=self._batch * work, float32=float32)
        # Brief calls are queued without a wait for each, which threads would only slow.
        self._lanes = sizes.lanes if self._batch * work > sizes.call else 1

    def __call__(self, points: Array) -> Any:
        def evaluate(start: int) -> Any:
            return self._program(pad(np.asarray(points[start:][: self._batch]), self._batch))

        first, *others = range(0, len(points), self._batch)
        parts = [evaluate(first)]  # It compiles the program.
        if self._lanes > 1 and len(others) > 2:
            with ThreadPoolExecutor(self._lanes) as pool:
                parts += pool.map(lambda start: jax.block_until_ready(evaluate(start)), others)
        else:
            parts += map(evaluate, others)
        parts = jax.tree.map(np.asarray, parts)
        return jax.tree.map(lambda *each: np.concatenate(each)[: len(points)], *parts)


def _each(target: Marginal, function: Callable[..., Any], points: Array) -> Any:
    return jax.vmap(function, (None, 0))(target, points)


def values_at(target: Marginal, position: Array) -> Values:
    return target.values(position)


class Density(Pointwise):
    """The host's `Surface`."""

    xp = np

    def __init__(self, target: Marginal, float32: bool = False) -> None:
        super().__init__(_evaluate, target, float32)
        self._space = target.space

    def start(self) -> np.ndarray:
        return np.asarray(Program(Space.start, self._space, work=1)())


def _evaluate(target: Marginal, position: Array) -> tuple[Array, Array]:
    return target.evaluate(position)


class TracedDensity:
    """The `Surface` inside a program."""

    xp = jnp

    def __init__(self, target: Marginal) -> None:
        self._target = target

    def __call__(self, points: Array) -> tuple[Array, Array]:
        return map_batched(lambda x: evaluated(self._target, x), points, self._target.work)

    def start(self) -> Array:
        return self._target.space.start()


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
