"""Independence Metropolis (Tierney 1994) on a `Marginal`. Exact.

A proposal does not depend on the state, so all the work is in `prepare`, and runs as one batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxcr.contracts.marginal import Marginal
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.randomness import Random, Shape
from jaxcr.samplers.base import Record, Sampler
from jaxcr.samplers.proposal import Proposal


class State(NamedTuple):
    # The position, its summary and its log weight: the posterior's density over the proposal's.
    # They are one vector because each array in a scan has a cost, and here little else has.
    point: Array
    accepted: Array


@pytree
class Independence(Sampler):
    target: Marginal
    proposal: Proposal

    @property
    def work(self) -> int:
        return self.target.work + self.proposal.factors.size

    @property
    def needs(self) -> Sequence[Shape]:
        return self.proposal.needs, ()

    def init(self, position: Array, rest: Array) -> State:
        """With no weight, so that the chain really starts from its first proposal."""
        return State(jnp.hstack([position, rest, -jnp.inf]), jnp.zeros(()))

    def prepare(self, uniform: Sequence[Array]) -> tuple[Array, Array]:
        position = self.proposal.draw(uniform[0])
        log_density, summary = self.target.evaluate(position)
        log_weight = log_density - self.proposal.log_density(position)
        return jnp.hstack([position, summary, log_weight]), log_weight - jnp.log(uniform[1])

    @staticmethod
    def move(prepared: tuple[Array, Array], state: State) -> State:
        proposed, threshold = prepared
        accepted = state.point[-1] < threshold
        return State(jnp.where(accepted, proposed, state.point), state.accepted + accepted)

    def record(self, state: State) -> Record:
        position, summary = jnp.split(state.point[:-1], [self.proposal.size])
        return Record(position, summary, {"acceptance": state.accepted})

    def values(self, position: Array) -> Values:
        return self.target.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return self.target.complete(random, rest)
