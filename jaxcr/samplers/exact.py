"""Independent draws on a `Finite`: N from its tabulated posterior, and the rest given N."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxcr.contracts.finite import Finite
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.randomness import Random, Shape
from jaxcr.samplers.base import Record, Sampler


class State(NamedTuple):
    totals: Array


@pytree
class Inversion(Sampler):
    target: Finite
    least: Array
    cumulative: Array  # The chance that N is at most least, least + 1, ...

    @property
    def work(self) -> int:
        return 1

    @property
    def needs(self) -> Sequence[Shape]:
        return ((1,),)

    def init(self, position: Array, rest: Array) -> State:
        return State(rest)

    def prepare(self, uniform: Sequence[Array]) -> Array:
        return self.least + jnp.searchsorted(self.cumulative, uniform[0])

    def move(self, totals: Array, state: State) -> State:
        return State(totals)

    def record(self, state: State) -> Record:
        return Record(state.totals, state.totals, {})

    def values(self, position: Array) -> Values:
        return {}

    def complete(self, random: Random, rest: Array) -> Values:
        return {"N": rest[..., 0]} | self.target.given(random, rest[..., 0])
