"""A marginal density at any number of points, on the host or inside a traced program.

A lone fit waits mostly for compilation, so its searches and its proposals are made in NumPy, and
share one program for the density. A batch waits mostly for Python, so there they are traced whole.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.contracts.marginal import Marginal, evaluated
from jaxcr.inference.device import Calls, Program, batch_size, in_lanes, map_batched, map_wanted
from jaxcr.inference.hardware import hardware
from jaxcr.parameters.arrays import Array, Values, pad
from jaxcr.parameters.space import Space

_LEAST_POINTS = 32  # Under one `vmap`, if they fit. A step of a search needs about so many.
_MOST_POINTS, _MOST_NUMBERS = 4096, 2**14  # In a call that takes them in turns, which copies all


class Surface(Protocol):
    """What a search may use. Code that is written against this serves both a lone fit and many."""

    @property
    def xp(self) -> ModuleType: ...

    def __call__(self, points: Array) -> tuple[Any, Any]:
        """The log density and the summary of each row."""

    def start(self) -> Array:
        """The position of the model's guesses."""


class Pointwise:
    """`function(target, position)` for each of any number of rows, by one compiled program.

    A call has room for many rows, and skips the turns that it does not need. So the same program
    suits a step of a search and a whole run's proposals. Without turns it compiles sooner.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        target: Marginal,
        float32: bool = False,
        in_turns: bool = True,
    ) -> None:
        work, sizes = target.work, hardware()
        abreast = batch_size(work, np.clip(sizes.call // work, _LEAST_POINTS, sizes.chunk // 2))
        most = min(_MOST_POINTS, _MOST_NUMBERS // target.space.size)
        self._rows = max(batch_size(work, most) * (in_turns and sizes.turns > 1), abreast)
        self._lanes, work = sizes.lanes, self._rows * work
        self._program = Program(_each, target, function, abreast, work=work, float32=float32)

    def __call__(self, points: Array) -> Any:
        def evaluate(start: int) -> Any:
            own = np.asarray(points[start:][: self._rows])
            found = self._program(pad(own, self._rows), np.arange(self._rows) < len(own))
            return jax.tree.map(lambda x: np.asarray(x)[: len(own)], found)

        parts = in_lanes(evaluate, range(0, len(points), self._rows), self._lanes)
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def _each(
    target: Marginal, function: Callable[..., Any], abreast: int, points: Array, is_wanted: Array
) -> Any:
    return map_wanted(partial(function, target), points, is_wanted, abreast)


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


def stacked_densities(targets: tuple[Marginal, ...], points: Array) -> Calls[list[tuple]]:
    """What each one's `Density` gives, by a call that is stacked with those of other data sets."""
    work = len(points) * sum(target.work for target in targets)
    return (yield Program(_densities, targets, work=work), (points,))


def _densities(targets: tuple[Marginal, ...], points: Array) -> list[tuple]:
    return [TracedDensity(target)(points) for target in targets]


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
