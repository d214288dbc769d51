"""Hamiltonian Monte Carlo on a `Marginal`, from BlackJAX. Exact.

`Lockstep` gives every chain a path of the same length, so that under `vmap` none waits for another
(Hoffman, Radul and Sountsov 2021). `NoUTurn` finds each path's length as it goes (Hoffman and
Gelman 2014), which costs more and needs less tuning.

Each mode of the posterior has coordinates in which it is roughly a standard normal. A state is a
mode and a point in its coordinates. A path moves the point; then the mode is drawn anew given the
point, which is a jump to the corresponding place in another. So that the position keeps its
posterior, the modes share the density at each position in proportion to their t approximations
(Pompe, Holmes and Latuszynski 2020).
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.mcmc.hmc import HMCState

from jaxcr.contracts.marginal import Marginal, log_density
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.metropolis import pick
from jaxcr.parameters.randomness import KEY_NEEDS, Random, Shape, to_key
from jaxcr.samplers.base import Record, Sampler, Tuning
from jaxcr.samplers.bend import Bend
from jaxcr.samplers.diagonal import Diagonal
from jaxcr.samplers.proposal import Proposal

MOST_LEAPS = 512  # Leapfrog steps in one path of `Lockstep`.
_GOLDEN = 0.6180339887498949  # Its multiples spread evenly over the unit interval.


class Pace(NamedTuple):
    """How the paths are integrated, in the units of a mode's coordinates."""

    step_size: Array
    path_length: Array  # On average. The No-U-Turn sampler finds its own.
    target_acceptance: Array
    warmup: Array  # For so many paths, each chain tunes its step size from that one.


class State(NamedTuple):
    point: HMCState  # In the mode's coordinates, so that the mass matrix is the identity.
    mode: Array
    tuning: Tuning
    divergences: Array
    energy: Array
    leaps: Array  # In the last path.


@pytree
class Hamiltonian(Sampler):
    target: Marginal
    shapes: Proposal  # A component for each mode, with its centre and covariance.
    bend: Bend
    pace: Pace
    diagonal: Diagonal | None  # If given, the shapes and the bend are of the other parameters.

    most_steps = 16

    @property
    def work(self) -> int:
        return 8 * self.target.work  # A path is many gradients, but one at a time.

    @property
    def needs(self) -> Sequence[Shape]:
        return KEY_NEEDS, ()

    def init(self, position: Array, rest: Array) -> State:
        levels: Array = position[:0]
        if self.diagonal is not None:
            position, levels = position[self.diagonal.others], self.diagonal.coordinates(position)
        mode, zero = jnp.argmax(self.shapes.log_components(position)), jnp.zeros(())
        whitened = self.shapes.inverses[mode] @ (position - self.shapes.centres[mode])
        point = self._first_point(mode, jnp.append(self.bend.straightened(whitened), levels))
        return State(point, mode, Tuning.start(self.pace.step_size), zero, zero, zero)

    def prepare(self, uniform: Sequence[Array]) -> tuple[Array, Array]:
        return to_key(uniform[0]), uniform[1]

    def move(self, prepared: tuple[Array, Array], state: State) -> State:
        key, uniform = prepared
        point, path = self._follow_path(key, state)
        mode = state.mode
        if self._modes > 1:
            mode = self._jump(uniform, point.position)
            point = blackjax.hmc.init(point.position, partial(self._log_density, mode))
        _, _, target_acceptance, warmup = self.pace
        return State(
            point,
            mode,
            state.tuning.update(path.acceptance_rate, target_acceptance, warmup),
            state.divergences + path.is_divergent,
            path.energy,
            jnp.asarray(path.num_integration_steps, float),
        )

    def record(self, state: State) -> Record:
        position = self._position(state.mode, state.point.position)
        counts = {"acceptance": state.tuning.accepted, "diverging": state.divergences}
        stats = {
            "energy": state.energy,
            "n_steps": state.leaps,
            "step_size": jnp.exp(state.tuning.log_scale),
            "_mode": state.mode,
            "_point": state.point.position,
            "_gradient": state.point.logdensity_grad,
        }
        return Record(position, self.target.evaluate(position)[1], counts, stats)

    def values(self, position: Array) -> Values:
        return self.target.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return self.target.complete(random, rest)

    @abstractmethod
    def _first_point(self, mode: Array, coordinates: Array) -> HMCState: ...

    @abstractmethod
    def _follow_path(self, key: Array, state: State) -> tuple[HMCState, Any]:
        """The next point, and BlackJAX's account of the path to it."""

    @property
    def _modes(self) -> int:
        return len(self.shapes.centres)

    def _jump(self, uniform: Array, coordinates: Array) -> Array:
        """A mode from its conditional distribution."""
        each_mode = jax.vmap(self._log_density, (0, None))
        return pick(uniform, jax.nn.softmax(each_mode(jnp.arange(self._modes), coordinates)))

    def _position(self, mode: Array, coordinates: Array) -> Array:
        index = mode if self._modes > 1 else 0
        dense, levels = jnp.split(coordinates, [self.shapes.size])
        position = self.shapes.centres[index] + self.shapes.factors[index] @ self.bend(dense)
        return position if self.diagonal is None else self.diagonal.position(position, levels)

    def _log_density(self, mode: Array, coordinates: Array) -> Array:
        position = self._position(mode, coordinates)
        log_posterior = log_density(self.target, position)
        if self._modes == 1:
            return log_posterior
        log_share = jax.nn.log_softmax(self.shapes.log_components(position))[mode]
        log_jacobian = jnp.log(jnp.diagonal(self.shapes.factors[mode])).sum()
        return log_posterior + log_share + log_jacobian


@pytree
class Lockstep(Hamiltonian):
    """The length of the paths varies from one to the next, so that no direction resonates."""

    def _first_point(self, mode: Array, coordinates: Array) -> HMCState:
        """With no density yet, which saves compiling one: the first path only stands and looks."""
        return HMCState(coordinates, jnp.array(-jnp.inf), jnp.zeros_like(coordinates))

    def _follow_path(self, key: Array, state: State) -> tuple[HMCState, Any]:
        log_step_size, paths, _ = state.tuning
        length = self.pace.path_length * (0.4 + 1.2 * (paths * _GOLDEN % 1))
        leaps = jnp.clip(jnp.ceil(length / jnp.exp(log_step_size)), 1, MOST_LEAPS)
        has_begun = paths > 0
        point, path = blackjax.hmc.build_kernel()(
            key,
            state.point,
            partial(self._log_density, state.mode),
            jnp.where(has_begun, jnp.exp(log_step_size), 0),
            jnp.ones(self.target.space.size),
            jnp.where(has_begun, leaps, 1).astype(int),
        )
        # BlackJAX gives the energy of the proposal, which is not the chain's if it was refused.
        energy = path.momentum @ path.momentum / 2 - state.point.logdensity
        return point, path._replace(energy=jnp.where(path.is_accepted, path.energy, energy))


@pytree
class NoUTurn(Hamiltonian):
    def _first_point(self, mode: Array, coordinates: Array) -> HMCState:
        return blackjax.nuts.init(coordinates, partial(self._log_density, mode))

    def _follow_path(self, key: Array, state: State) -> tuple[HMCState, Any]:
        return blackjax.nuts.build_kernel()(
            key,
            state.point,
            partial(self._log_density, state.mode),
            jnp.exp(state.tuning.log_scale),
            jnp.ones(self.target.space.size),
        )
