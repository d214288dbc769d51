"""Data augmentation (Royle, Dorazio and Link 2007) on a `Population`. Exact, for N up to M.

Each of M animals is in the population with chance psi. A Beta(0, 1) prior on psi is exactly the
prior 1/N (Link 2013); for any other, the Gibbs draw of the members is a Metropolis proposal.
Gibbs steps alone move psi and the members slowly, each held by the other, so psi also takes a
Metropolis step with the members summed out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Shaped

from jaxcr.parameters.abundance import named_totals
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.metropolis import accepts
from jaxcr.parameters.randomness import KEY_NEEDS, Random, Shape, TracedRandom, to_key, to_normal
from jaxcr.samplers.base import Record, Sampler, Tuning
from jaxcr.samplers.imputed import CompleteData, Imputation, ImputationNoise


class State(NamedTuple):
    imputed: CompleteData
    present: Shaped[Array, "groups slots"]
    tuning: Tuning


@pytree
class DataAugmentation(Sampler):
    imputation: Imputation
    sizes: Array  # M in each group

    @property
    def work(self) -> int:
        return self.imputation.work

    @property
    def needs(self) -> Sequence[Shape]:
        groups = len(self.sizes)
        return KEY_NEEDS, (groups, self.imputation.slots), (3, groups), *self.imputation.needs

    def init(self, position: Array, rest: Array) -> State:
        imputed, tuning = self.imputation.start(position)
        return State(imputed, self._first(rest), tuning)

    def prepare(self, uniform: Sequence[Array]) -> tuple[ImputationNoise, Array, Array, Array]:
        for_psi, members, tests, *others = uniform
        return self.imputation.noise(others), to_key(for_psi), members, tests

    def move(self, prepared: tuple[ImputationNoise, Array, Array, Array], state: State) -> State:
        noise, for_psi, members, (stride, psi_test, test) = prepared
        imputed, tuning = self.imputation.update(noise, state.imputed, state.tuning, state.present)

        totals = self._totals(state.present)
        inside, outside = TracedRandom(for_psi).gamma(jnp.stack([totals, self.sizes - totals + 1]))
        missed = jnp.exp(imputed.unseen.log_chances)
        psi = self._move_psi(inside / (inside + outside), missed, stride, psi_test)
        unseen_member = psi[:, None] * missed
        present = members * (1 - psi[:, None] + unseen_member) < unseen_member
        present &= self._first(self.sizes)
        log_ratio = self._log_tilt(self._totals(present)) - self._log_tilt(totals)
        present = jnp.where(accepts(test, log_ratio)[:, None], present, state.present)
        return State(imputed, present, tuning)

    def record(self, state: State) -> Record:
        counts = {"acceptance": state.tuning.accepted}
        return Record(state.imputed.position, self._totals(state.present), counts)

    def values(self, position: Array) -> Values:
        return self.imputation.population.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return named_totals(rest)

    def _move_psi(self, psi: Array, missed: Array, stride: Array, test: Array) -> Array:
        """A random walk on log psi, whose prior is flat and whose sd is at most 1 / sqrt(n)."""
        seen = self.imputation.population.abundance.seen
        chances = (1 - missed) * self._first(self.sizes)
        proposed = psi * jnp.exp(2 * to_normal(stride) / jnp.sqrt(seen))

        def log_density(psi: Array) -> Array:
            return seen * jnp.log(psi) + jnp.sum(jnp.log1p(-psi[:, None] * chances), axis=1)

        accepted = accepts(test, log_density(proposed) - log_density(psi)) & (proposed < 1)
        return jnp.where(accepted, proposed, psi)

    def _first(self, totals: Array) -> Array:
        """The mask of as many slots as make `totals` with the animals seen."""
        unseen = totals - self.imputation.population.abundance.seen
        return jnp.arange(self.imputation.slots) < unseen[:, None]

    def _totals(self, present: Array) -> Array:
        return self.imputation.population.abundance.seen + jnp.sum(present, axis=1)

    def _log_tilt(self, totals: Array) -> Array:
        """The prior on N over 1/N."""
        return self.imputation.population.abundance.log_prior(totals) + jnp.log(totals)
