"""The No-U-Turn sampler (Hoffman and Gelman 2014) on a `Marginal`, from BlackJAX. Exact.

Each mode of the posterior has coordinates in which it is roughly a standard normal. A state is a
mode and a point in its coordinates. NUTS moves the point; then the mode is drawn anew given the
point, which is a jump to the corresponding place in another. So that the position keeps its
posterior, the modes share the density at each position in proportion to their t approximations
(Pompe, Holmes and Latuszynski 2020).
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import dual_averaging_adaptation

from jaxcr.contracts.marginal import Marginal
from jaxcr.design.arrays import Array, Values, pytree
from jaxcr.design.metropolis import choose, pick
from jaxcr.design.randomness import KEY_NEEDS, Random, Shape, to_key
from jaxcr.samplers.base import Record, Sampler
from jaxcr.samplers.proposal import Proposal

_start_tuning, _tune, _tuned = dual_averaging_adaptation(target=0.9)


class State(NamedTuple):
    hamiltonian: Any  # In whitened coordinates, so that the mass matrix is the identity.
    summary: Array
    tuning: Any
    steps: Array
    accepted: Array
    divergences: Array
    mode: Array


@pytree
class NoUTurn(Sampler):
    target: Marginal
    shapes: Proposal  # A component for each mode, with its centre and covariance.
    warmup: Array

    @property
    def work(self) -> int:
        return 200 * self.target.work  # A step is many gradients, which nothing can batch.

    @property
    def needs(self) -> Sequence[Shape]:
        return KEY_NEEDS, ()

    def init(self, position: Array, rest: Array) -> State:
        mode, zero = jnp.argmax(self.shapes.log_components(position)), jnp.zeros(())
        whitened = self.shapes.inverses[mode] @ (position - self.shapes.centres[mode])
        hamiltonian = blackjax.nuts.init(whitened, partial(self._log_density, mode))
        return State(hamiltonian, rest, _start_tuning(zero + 0.5), zero, zero, zero, mode)

    def prepare(self, uniform: Sequence[Array]) -> tuple[Array, Array]:
        return to_key(uniform[0]), uniform[1]

    def move(self, prepared: tuple[Array, Array], state: State) -> State:
        key, uniform = prepared
        adapting = state.steps < self.warmup
        settled = ~adapting & (state.steps > 0)
        step_size = jnp.where(settled, _tuned(state.tuning), jnp.exp(state.tuning.log_step_size))
        hamiltonian, info = blackjax.nuts.build_kernel()(
            key,
            state.hamiltonian,
            partial(self._log_density, state.mode),
            step_size,
            jnp.ones(self.shapes.size),
        )
        mode = state.mode
        if self._modes > 1:
            mode = self._jump(uniform, hamiltonian.position)
            hamiltonian = blackjax.nuts.init(hamiltonian.position, partial(self._log_density, mode))
        return State(
            hamiltonian,
            self.target.evaluate(self._position(mode, hamiltonian.position))[1],
            choose(adapting, _tune(state.tuning, info.acceptance_rate), state.tuning),
            state.steps + 1,
            state.accepted + info.acceptance_rate,
            state.divergences + info.is_divergent,
            mode,
        )

    def record(self, state: State) -> Record:
        counts = {"acceptance": state.accepted, "diverging": state.divergences}
        return Record(self._position(state.mode, state.hamiltonian.position), state.summary, counts)

    def values(self, position: Array) -> Values:
        return self.target.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return self.target.complete(random, rest)

    @property
    def _modes(self) -> int:
        return len(self.shapes.centres)

    def _jump(self, uniform: Array, whitened: Array) -> Array:
        """A mode from its conditional distribution."""
        log_densities = jax.vmap(self._log_density, (0, None))(jnp.arange(self._modes), whitened)
        return pick(uniform, jax.nn.softmax(log_densities))

    def _position(self, mode: Array, whitened: Array) -> Array:
        mode = mode if self._modes > 1 else jnp.zeros((), dtype=int)
        return self.shapes.centres[mode] + self.shapes.factors[mode] @ whitened

    def _log_density(self, mode: Array, whitened: Array) -> Array:
        position = self._position(mode, whitened)
        log_density = self.target.evaluate(position)[0]
        if self._modes == 1:
            return log_density
        log_share = jax.nn.log_softmax(self.shapes.log_components(position))[mode]
        log_jacobian = jnp.log(jnp.diagonal(self.shapes.factors[mode])).sum()
        return log_density + log_share + log_jacobian
