"""The No-U-Turn sampler (Hoffman and Gelman 2014) on contract 1, from BlackJAX. Exact."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import blackjax
import jax.numpy as jnp
from blackjax.adaptation.step_size import dual_averaging_adaptation

from jaxcr.contracts.marginal import Marginal
from jaxcr.design.arrays import Array, Values, pytree
from jaxcr.design.metropolis import choose
from jaxcr.design.randomness import KEY_NEEDS, Random, Shape, to_key
from jaxcr.samplers.base import Record, Sampler

_start_tuning, _tune, _tuned = dual_averaging_adaptation(target=0.9)


class State(NamedTuple):
    hamiltonian: Any  # In whitened coordinates, so that the mass matrix is the identity.
    summary: Array
    tuning: Any
    steps: Array
    accepted: Array
    divergences: Array


@pytree
class NoUTurn(Sampler):
    target: Marginal
    centre: Array
    factor: Array  # A Cholesky factor of the posterior's covariance.
    warmup: Array

    @property
    def work(self) -> int:
        return 200 * self.target.work  # A step is many gradients, which nothing can batch.

    @property
    def needs(self) -> Sequence[Shape]:
        return (KEY_NEEDS,)

    def init(self, position: Array, rest: Array) -> State:
        whitened = jnp.linalg.solve(self.factor, position - self.centre)
        hamiltonian, zero = blackjax.nuts.init(whitened, self._log_density), jnp.zeros(())
        return State(hamiltonian, rest, _start_tuning(zero + 0.5), zero, zero, zero)

    def prepare(self, uniform: Sequence[Array]) -> Array:
        return to_key(uniform[0])

    def move(self, key: Array, state: State) -> State:
        adapting = state.steps < self.warmup
        settled = ~adapting & (state.steps > 0)
        step_size = jnp.where(settled, _tuned(state.tuning), jnp.exp(state.tuning.log_step_size))
        hamiltonian, info = blackjax.nuts.build_kernel()(
            key, state.hamiltonian, self._log_density, step_size, jnp.ones_like(self.centre)
        )
        return State(
            hamiltonian,
            self.target.evaluate(self._position(hamiltonian.position))[1],
            choose(adapting, _tune(state.tuning, info.acceptance_rate), state.tuning),
            state.steps + 1,
            state.accepted + info.acceptance_rate,
            state.divergences + info.is_divergent,
        )

    def record(self, state: State) -> Record:
        counts = {"acceptance": state.accepted, "diverging": state.divergences}
        return Record(self._position(state.hamiltonian.position), state.summary, counts)

    def values(self, position: Array) -> Values:
        return self.target.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return self.target.complete(random, rest)

    def _position(self, whitened: Array) -> Array:
        return self.centre + self.factor @ whitened

    def _log_density(self, whitened: Array) -> Array:
        return self.target.evaluate(self._position(whitened))[0]
