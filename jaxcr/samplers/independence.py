"""Independence Metropolis (Tierney 1994) on contract 1. Exact.

A proposal does not depend on the state, so all the work is in `prepare`, and runs as one batch.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcr.contracts.marginal import Marginal
from jaxcr.design.arrays import Array, Values, pytree
from jaxcr.design.randomness import Random, uniforms
from jaxcr.samplers.base import Record, choose
from jaxcr.samplers.proposal import Proposal


class Point(NamedTuple):
    position: Array
    summary: Array
    log_weight: Array  # The posterior's density over the proposal's.


class State(NamedTuple):
    current: Point
    proposed: Point
    accepted: Array


@pytree
class Independence:
    target: Marginal
    proposal: Proposal

    @property
    def work(self) -> int:
        return self.target.work + self.proposal.factors.size

    def init(self, key: Array, position: Array) -> State:
        point = self._weigh(position)
        return State(point, point, jnp.zeros(()))

    def prepare(self, key: Array) -> tuple[Point, Array]:
        for_proposal, for_test = uniforms(key, self.proposal.needs, ())
        return self._weigh(self.proposal.draw(for_proposal)), jnp.log(for_test)

    def move(self, prepared: tuple[Point, Array], state: State) -> State:
        proposed, log_uniform = prepared
        accepted = log_uniform < proposed.log_weight - state.current.log_weight
        return State(choose(accepted, proposed, state.current), proposed, state.accepted + accepted)

    def record(self, state: State) -> Record:
        position, summary, _ = state.current
        return Record(position, summary, {"acceptance": state.accepted}, state.proposed._asdict())

    def values(self, position: Array) -> Values:
        return self.target.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return self.target.complete(random, rest)

    def _weigh(self, position: Array) -> Point:
        log_density, summary = self.target.evaluate(position)
        return Point(position, summary, log_density - self.proposal.log_density(position))
