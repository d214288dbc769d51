"""The Gibbs sampler on contract 3: one sweep over a model's updates. Exact."""

from collections.abc import Sequence
from typing import NamedTuple

import jax

from jaxcr.contracts.blocks import Blocks
from jaxcr.design.arrays import Array, Values, pytree
from jaxcr.design.randomness import KEY_NEEDS, Random, Shape, to_key
from jaxcr.samplers.base import Record, Sampler


class State(NamedTuple):
    position: Array
    rest: Array


@pytree
class Sweep(Sampler):
    target: Blocks

    @property
    def work(self) -> int:
        return self.target.work

    @property
    def needs(self) -> Sequence[Shape]:
        return ((len(self.target.updates), *KEY_NEEDS),)

    def init(self, position: Array, rest: Array) -> State:
        return State(position, rest)

    def prepare(self, uniform: Sequence[Array]) -> Array:
        return jax.vmap(to_key)(uniform[0])

    def move(self, keys: Array, state: State) -> State:
        for key, update in zip(keys, self.target.updates, strict=True):
            state = State(*update(key, *state))
        return state

    def record(self, state: State) -> Record:
        return Record(*state, {})

    def values(self, position: Array) -> Values:
        return self.target.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return self.target.complete(random, rest)
