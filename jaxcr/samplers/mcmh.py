"""Monte Carlo Metropolis-Hastings (Liang, Liu and Carroll 2010) on a `Population`. Approximate.

It is collapsed MCWM, except that a set of nodes is kept until a proposal is accepted. A ratio of
estimates is no unbiased estimate of the ratio, so it too is right only as K grows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxcr.contracts.population import Quadrature
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.metropolis import choose
from jaxcr.parameters.randomness import Random, Shape
from jaxcr.samplers import mcwm_collapsed
from jaxcr.samplers.base import Record, Sampler


class State(NamedTuple):
    inner: mcwm_collapsed.State
    grid: Quadrature
    spent: Array


@pytree
class KeepingNodes(Sampler):
    inner: mcwm_collapsed.CollapsedMCWM

    @property
    def work(self) -> int:
        return self.inner.work

    @property
    def needs(self) -> Sequence[Shape]:
        return self.inner.needs

    def init(self, position: Array, rest: Array) -> State:
        unused = self.prepare([jnp.full(shape, 0.5) for shape in self.needs]).grid
        return State(self.inner.init(position, rest), unused, jnp.array(True))

    def prepare(self, uniform: Sequence[Array]) -> mcwm_collapsed.CollapsedNoise:
        return self.inner.prepare(uniform)

    def move(self, noise: mcwm_collapsed.CollapsedNoise, state: State) -> State:
        grid = choose(state.spent, noise.grid, state.grid)
        inner = self.inner.move(noise._replace(grid=grid), state.inner)
        return State(inner, grid, jnp.any(inner.position != state.inner.position))

    def record(self, state: State) -> Record:
        return self.inner.record(state.inner)

    def values(self, position: Array) -> Values:
        return self.inner.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return self.inner.complete(random, rest)
