"""Monte Carlo within MCMC with N summed out, on a `Population`. Approximate.

Each step draws fresh nodes, and estimates the current and the proposed density from the same ones.
Most proposals are independent of the state, which is fast; the rest are a random walk, which gets
out of any corner that those cover poorly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcr.contracts.population import Quadrature, Sampled, estimate_summed
from jaxcr.parameters.abundance import drawn_totals
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.metropolis import accepts
from jaxcr.parameters.randomness import Random, Shape, to_normal
from jaxcr.samplers.base import Record, Sampler
from jaxcr.samplers.proposal import Proposal


class State(NamedTuple):
    position: Array
    log_p: Array  # The last estimate of each group's log chance of being seen.
    accepted: Array


class CollapsedNoise(NamedTuple):
    grid: Quadrature
    leaps: Array
    destination: Array
    stride: Array
    uniform: Array


@pytree
class CollapsedMCWM(Sampler):
    target: Sampled
    proposal: Proposal
    factor: Array  # The random walk's steps are this times standard normals.
    leap_share: Array

    @property
    def work(self) -> int:
        return 2 * (self.target.work + self.target.population.abundance.work)

    @property
    def needs(self) -> Sequence[Shape]:
        return (), self.proposal.needs, (), *self.target.needs

    def init(self, position: Array, rest: Array) -> State:
        return State(position, rest, jnp.zeros(()))

    def prepare(self, uniform: Sequence[Array]) -> CollapsedNoise:
        kind, move, test, *nodes = uniform
        stride = self.factor @ to_normal(move[: self.proposal.size])
        leaps = kind < self.leap_share
        return CollapsedNoise(
            self.target.grid(nodes), leaps, self.proposal.draw(move), stride, test
        )

    def move(self, noise: CollapsedNoise, state: State) -> State:
        proposed = jnp.where(noise.leaps, noise.destination, state.position + noise.stride)
        pair = jnp.stack([state.position, proposed])
        log_density, log_p = jax.vmap(estimate_summed, (None, 0, None))(
            self.target.population, pair, noise.grid
        )
        log_density -= noise.leaps * jax.vmap(self.proposal.log_density)(pair)
        accepted = accepts(noise.uniform, log_density[1] - log_density[0])
        kept = accepted.astype(int)
        return State(pair[kept], log_p[kept], state.accepted + accepted)

    def record(self, state: State) -> Record:
        return Record(state.position, state.log_p, {"acceptance": state.accepted})

    def values(self, position: Array) -> Values:
        return self.target.population.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return drawn_totals(self.target.population.abundance, random, rest)
