"""What the runner asks of a sampler, and the tuning that samplers share."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp

from jaxcr.parameters.arrays import Array, Scalar, Values
from jaxcr.parameters.randomness import Random, Shape


class Record(NamedTuple):
    """What is kept of each state."""

    position: Array
    rest: Array  # What `complete` turns into the other named values.
    counts: Values  # Running totals, such as that of acceptances.
    stats: Values | None = None  # Of this step alone. Users do not see a name that starts with _.


class Sampler(Protocol):
    """A pytree of data and settings. Its pure kernel `(key, state) -> state` is

        move(prepare(uniforms(key, *needs)), state)

    `prepare` does all that needs no state, even whole evaluations of the density. The runner does
    that part for many steps in one batch, and scans over the rest.
    """

    most_steps: ClassVar[int] = 2**14  # In one run of steps, after which a lone fit can stop.

    @property
    def work(self) -> int:
        """Roughly the array elements in one step."""

    @property
    def needs(self) -> Sequence[Shape]:
        """The shapes of the uniforms that one step uses."""

    def init(self, position: Array, rest: Array) -> Any:
        """A state whose record is this one."""

    def prepare(self, uniform: Sequence[Array]) -> Any: ...
    def move(self, prepared: Any, state: Any) -> Any: ...
    def record(self, state: Any) -> Record: ...
    def values(self, position: Array) -> Values: ...
    def complete(self, random: Random, rest: Array) -> Values: ...

    def pooled(self, states: Any) -> Any:
        """Between two runs of steps, the chains may learn from each other."""
        return states


class Tuning(NamedTuple):
    """A proposal's scale, and its record so far."""

    log_scale: Array
    steps: Array
    accepted: Array

    @classmethod
    def start(cls, scale: Scalar) -> "Tuning":
        log_scale = jnp.log(jnp.asarray(scale, dtype=float))
        return cls(log_scale, jnp.zeros_like(log_scale), jnp.zeros_like(log_scale))

    def update(self, accepted: Array, target: Scalar, warmup: Array) -> "Tuning":
        """A Robbins-Monro step towards the `target` rate, for the first `warmup` steps only."""
        gain = (self.steps < warmup) * (self.steps + 5) ** -0.7
        log_scale = self.log_scale + gain * (accepted - target)
        return Tuning(log_scale, self.steps + 1, self.accepted + accepted)


def walk_target(dimensions: Scalar) -> Scalar:
    """About the best acceptance rate for a random walk: 0.44 in one dimension, 0.23 in many."""
    return 0.23 + 0.21 / dimensions
