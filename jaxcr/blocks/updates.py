"""Ways to move one block of named values given the others, and the sweep over them."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp

from jaxcr.errors import ModelError, positive_number
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.metropolis import accepts
from jaxcr.parameters.randomness import to_normal, uniforms
from jaxcr.samplers.base import walk_target

LogDensity = Callable[[Values], Array]


@dataclass(frozen=True)
class Draw:
    function: Callable[[Array, Values], Array]

    def __call__(self, key: Array, name: str, values: Values) -> Array:
        return self.function(key, values)


@dataclass(frozen=True)
class Slice:
    log_density: LogDensity
    width: float

    def __call__(self, key: Array, name: str, values: Values) -> Array:
        import blackjax  # It starts the backend.

        if not hasattr(blackjax, "coordinate_slice"):
            raise ModelError("slice_step needs BlackJAX 1.6: pip install --upgrade blackjax")
        sampler = blackjax.coordinate_slice(
            lambda value: jnp.sum(self.log_density(values | {name: value})),
            initial_widths=self.width,
        )
        return sampler.step(key, sampler.init(values[name]))[0].position


@dataclass(frozen=True)
class WalkUpdate:
    log_density: LogDensity
    scale: float

    def __call__(self, key: Array, name: str, values: Values, scale: Array) -> tuple[Array, ...]:
        """The new value, whether each proposal was accepted, and the rate to aim at."""
        current, old = values[name], self.log_density(values)
        stride, test = uniforms(key, current.shape, jnp.shape(old))
        proposed = current + scale * to_normal(stride)
        accepted = accepts(test, self.log_density(values | {name: proposed}) - old)
        aim = walk_target(current.size / accepted.size)
        return jnp.where(accepted, proposed, current), accepted, jnp.asarray(aim)


Update = Draw | Slice | WalkUpdate


@dataclass(frozen=True)
class Gibbs:
    updates: tuple[tuple[str, Update], ...]


def gibbs(**updates: Callable) -> Gibbs:
    """A sweep that updates each named block in turn, given the latest values of the others.

    Args:
        updates: For each block a `random_walk`, a `slice_step`, or a function `(key, values)` in
            JAX that draws it from its full conditional. `values` holds every block by name.

    Returns:
        A sweep, for `run`.

    Example:
        >>> step = jaxcr.blocks.random_walk(lambda values: -values["x"] ** 2 / 2)
        >>> run = jaxcr.blocks.run(jaxcr.blocks.gibbs(x=step), {"x": 0.0}, seed=1)
    """
    if not updates or not all(map(callable, updates.values())):
        raise ModelError("gibbs takes a function, a random_walk or a slice_step for each name.")
    steps = (x if isinstance(x, Update) else Draw(x) for x in updates.values())
    return Gibbs(tuple(zip(updates, steps, strict=True)))


def random_walk(log_density: LogDensity, scale: float = 1.0) -> WalkUpdate:
    """Random-walk Metropolis, whose scale adapts during the warm-up and then stays.

    Args:
        log_density: Of `values`, up to terms that do not hold this block. It may be -inf or NaN
            outside the support. If it gives a term for each element of the block, they must be
            independent given the rest; each is then accepted and tuned by itself.
        scale: The sd of the first proposals.

    Returns:
        An update, for `gibbs`.

    Example:
        >>> step = jaxcr.blocks.random_walk(lambda values: -values["x"] ** 2 / 2)
        >>> run = jaxcr.blocks.run(jaxcr.blocks.gibbs(x=step), {"x": 0.0}, seed=1)
    """
    return WalkUpdate(log_density, positive_number("scale", scale))


def slice_step(log_density: LogDensity, width: float = 1.0) -> Slice:
    """Slice sampling (Neal 2003) of each element in turn, from BlackJAX. It needs no tuning.

    Args:
        log_density: As for `random_walk`.
        width: A rough guess at the posterior's.

    Returns:
        An update, for `gibbs`.

    Example:
        >>> step = jaxcr.blocks.slice_step(lambda values: -values["x"] ** 2 / 2)
        >>> run = jaxcr.blocks.run(jaxcr.blocks.gibbs(x=step), {"x": 0.0}, seed=1)
    """
    return Slice(log_density, positive_number("width", width))
