"""A sampler as three pure functions, for users who bring their own loop."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcr.design.arrays import Array, Values
from jaxcr.design.randomness import TracedRandom
from jaxcr.run.chains import as_key
from jaxcr.samplers.base import Sampler


class State(NamedTuple):
    inner: Any
    seed: Array  # From which `read` draws what the chain has summed out.


@dataclass(frozen=True, eq=False, repr=False)
class Kernel:
    """`init`, `step` and `read` are pure, and run in the caller's precision.

    A sampler that tunes itself does so in its first `warmup` steps. Discard those.
    """

    method: str
    warmup: int
    _sampler: Sampler
    _points: Array

    def __repr__(self) -> str:
        return f"Kernel(method={self.method!r}, warmup={self.warmup})"

    def init(self, key: Array) -> State:
        """A state near the posterior."""
        return _init(self._sampler, self._points, key)

    def step(self, key: Array, state: State) -> State:
        return _step(self._sampler, key, state)

    def read(self, state: State) -> Values:
        """The state's values, named as in a fit's draws."""
        return _read(self._sampler, state)


def _split(key: Array) -> tuple[Array, Array]:
    """A key of the kind that the samplers need, whatever the caller's, and the data of another."""
    data = jax.random.bits(key, (2, 2), jnp.uint32)
    return as_key(data[0]), data[1]


@jax.jit
def _init(sampler: Sampler, points: Array, key: Array) -> State:
    key, seed = _split(key)
    inner = sampler.init(key, points[seed[0] % len(points)])
    return State(jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), inner), seed)


@jax.jit
def _step(sampler: Sampler, key: Array, state: State) -> State:
    key, seed = _split(key)
    return State(sampler.move(sampler.prepare(key), state.inner), seed)


@jax.jit
def _read(sampler: Sampler, state: State) -> Values:
    record = sampler.record(state.inner)
    completed = sampler.complete(TracedRandom(as_key(state.seed)), record.rest)
    return sampler.values(record.position) | completed
