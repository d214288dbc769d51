"""The Gibbs sampler on `Blocks`: one sweep over a model's updates. Exact."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcr.contracts import blocks
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.randomness import KEY_NEEDS, Random, Shape, to_key
from jaxcr.samplers.base import Record, Sampler, Tuning


class State(NamedTuple):
    blocks: blocks.BlocksState
    tunings: dict[str, Tuning]


@pytree
class Sweep(Sampler):
    target: blocks.Blocks
    warmup: Array

    @property
    def work(self) -> int:
        return self.target.work

    @property
    def needs(self) -> Sequence[Shape]:
        return ((len(self.target.updates), *KEY_NEEDS),)

    def init(self, position: Array, rest: Array) -> State:
        tunings = {name: Tuning.start(0.5) for name in self.target.aims}
        return State(self.target.init(position, rest), tunings)

    def prepare(self, uniform: Sequence[Array]) -> Array:
        return jax.vmap(to_key)(uniform[0])

    def move(self, keys: Array, state: State) -> State:
        scales = {name: jnp.exp(tuning.log_scale) for name, tuning in state.tunings.items()}
        inner = state.blocks._replace(scales=scales, accepted={})
        for key, update in zip(keys, self.target.updates, strict=True):
            inner = update(key, inner)
        tunings = {}
        for name, aim in self.target.aims.items():
            tuning = state.tunings[name].update(inner.accepted[name], aim, self.warmup)
            tunings[name] = tuning._replace(log_scale=jnp.minimum(tuning.log_scale, 0))
        return State(inner._replace(scales=None, accepted=None), tunings)

    def record(self, state: State) -> Record:
        counts = {name: tuning.accepted for name, tuning in state.tunings.items()}
        return Record(state.blocks.position, state.blocks.rest, counts)

    def values(self, position: Array) -> Values:
        return self.target.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return self.target.complete(random, rest)
