"""Monte Carlo within MCMC as Bonner and Schofield (2014) give it, on a `Population`. Approximate.

Each block of parameters takes a random-walk step given N, with P0 at the current and the proposed
value estimated from the same fresh nodes. Then N is drawn given the last estimate of P0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcr.contracts.population import Quadrature, Sampled, estimate, finite_or_impossible
from jaxcr.parameters.abundance import log_complement, named_totals
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.metropolis import accepts
from jaxcr.parameters.randomness import KEY_NEEDS, Random, Shape, TracedRandom, to_key, to_normal
from jaxcr.samplers.base import Record, Sampler, Tuning, walk_target


class State(NamedTuple):
    position: Array
    totals: Array  # N in each group
    tuning: Tuning  # for each block


class BlockNoise(NamedTuple):
    """For each block."""

    grid: Quadrature
    stride: Array
    uniform: Array


@pytree
class BlockwiseMCWM(Sampler):
    target: Sampled
    factors: Float[Array, "blocks size size"]  # Each is zero outside its block.
    warmup: Array

    @property
    def work(self) -> int:
        return 2 * len(self.factors) * self.target.work + self.target.population.abundance.work

    @property
    def needs(self) -> Sequence[Shape]:
        blocks, size, _ = self.factors.shape
        return KEY_NEEDS, *((blocks, *shape) for shape in ((size,), (), *self.target.needs))

    def init(self, position: Array, rest: Array) -> State:
        return State(position, rest, Tuning.start(2.4 / jnp.sqrt(self._block_sizes)))

    def prepare(self, uniform: Sequence[Array]) -> tuple[BlockNoise, Array]:
        key, move, test, *nodes = uniform
        stride = jnp.einsum("bij,bj->bi", self.factors, to_normal(move))
        return BlockNoise(jax.vmap(self.target.grid)(nodes), stride, test), to_key(key)

    def move(self, prepared: tuple[BlockNoise, Array], state: State) -> State:
        population, (noise, key) = self.target.population, prepared
        unseen = state.totals - population.abundance.seen

        def update(position: Array, block: tuple[BlockNoise, Array]) -> tuple[Array, tuple]:
            noise, log_scale = block
            pair = jnp.stack([position, position + jnp.exp(log_scale) * noise.stride])
            log_density, log_p = jax.vmap(estimate, (None, 0, None))(population, pair, noise.grid)
            log_density = finite_or_impossible(log_density + log_complement(log_p) @ unseen)
            accepted = accepts(noise.uniform, log_density[1] - log_density[0])
            return pair[accepted.astype(int)], (log_p[accepted.astype(int)], accepted)

        blocks = noise, state.tuning.log_scale
        position, (log_p, accepted) = jax.lax.scan(update, state.position, blocks)
        totals = population.abundance.draw(TracedRandom(key), log_p[-1])
        tuning = state.tuning.update(accepted, walk_target(self._block_sizes), self.warmup)
        return State(position, totals, tuning)

    def record(self, state: State) -> Record:
        return Record(state.position, state.totals, {"acceptance": state.tuning.accepted.mean()})

    def values(self, position: Array) -> Values:
        return self.target.population.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return named_totals(rest)

    @property
    def _block_sizes(self) -> Array:
        return jnp.sum(jnp.any(self.factors != 0, axis=-1), axis=-1)
