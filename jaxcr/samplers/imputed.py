"""The complete-data updates that data augmentation and reversible jump share.

Every animal carries its own standard variates, in a slot of a fixed-size array. They, and not the
covariates that they stand for, are held while the parameters move, which mixes far better when
most animals are unseen.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jaxcr.contracts.population import Population, finite_or_impossible
from jaxcr.parameters.arrays import Array, pytree, static
from jaxcr.parameters.metropolis import accepts, choose
from jaxcr.parameters.randomness import Shape, to_normal
from jaxcr.samplers.base import Tuning, walk_target


class ImputedAnimals(NamedTuple):
    variates: Float[Array, "rows dimensions slots"]
    log_chances: Float[Array, "rows slots"]  # Of each animal's record, given its variates


class CompleteData(NamedTuple):
    position: Array
    log_base: Array  # The prior, and the animals that have no latent part.
    seen: ImputedAnimals
    unseen: ImputedAnimals


class ImputationNoise(NamedTuple):
    seen: Array
    seen_tests: Array
    unseen: Array
    unseen_tests: Array
    stride: Array
    test: Array


@pytree
class Imputation:
    population: Population
    factor: Array  # A Cholesky factor of the posterior's covariance.
    warmup: Array
    slots: int = static()  # for the unseen animals of each group
    copies: int = static()  # for the animals that share a row of the data

    @property
    def work(self) -> int:
        return 3 * self.population.work(self.slots, self.copies)

    @property
    def needs(self) -> tuple[Shape, ...]:
        seen, unseen = self.population.seen, self.population.unseen
        return (
            *((*seen, self.copies), (seen.rows, self.copies)),
            *((*unseen, self.slots), (unseen.rows, self.slots)),
            *((len(self.factor),), ()),
        )

    def noise(self, uniform: Sequence[Array]) -> ImputationNoise:
        """From uniforms of the shapes in `needs`."""
        seen, seen_tests, unseen, unseen_tests, stride, test = uniform
        stride = self.factor @ to_normal(stride)
        return ImputationNoise(
            to_normal(seen), seen_tests, to_normal(unseen), unseen_tests, stride, test
        )

    def start(self, position: Array) -> tuple[CompleteData, Tuning]:
        """Variates from their prior would suit captures poorly; zero is safe, and soon left."""
        seen, _, unseen, *_ = map(jnp.zeros, self.needs)
        return self._at(position, seen, unseen), Tuning.start(2 / jnp.sqrt(len(self.factor)))

    def update(
        self, noise: ImputationNoise, state: CompleteData, tuning: Tuning, present: Array
    ) -> tuple[CompleteData, Tuning]:
        """Move the animals and then the parameters, given which unseen slots are `present`."""
        values, _ = self.population.space.constrain(state.position)
        fresh_seen = ImputedAnimals(noise.seen, self.population.log_seen(values, noise.seen))
        fresh_unseen = ImputedAnimals(
            noise.unseen, self.population.log_missed(values, noise.unseen)
        )
        state = state._replace(
            seen=_refresh(noise.seen_tests, fresh_seen, state.seen, self._occupied),
            unseen=_refresh(noise.unseen_tests, fresh_unseen, state.unseen, present),
        )
        position = state.position + jnp.exp(tuning.log_scale) * noise.stride
        proposed = self._at(position, state.seen.variates, state.unseen.variates)
        log_ratio = self._log_density(proposed, present) - self._log_density(state, present)
        accepted = accepts(noise.test, log_ratio)
        tuning = tuning.update(accepted, walk_target(len(self.factor)), self.warmup)
        return choose(accepted, proposed, state), tuning

    @property
    def _occupied(self) -> Array:
        return jnp.arange(self.copies) < self.population.counts[:, None]

    def _at(self, position: Array, seen: Array, unseen: Array) -> CompleteData:
        values, log_prior = self.population.space.constrain(position)
        return CompleteData(
            position,
            log_prior + self.population.log_known(values),
            ImputedAnimals(seen, self.population.log_seen(values, seen)),
            ImputedAnimals(unseen, self.population.log_missed(values, unseen)),
        )

    def _log_density(self, state: CompleteData, present: Array) -> Array:
        seen = jnp.sum(state.seen.log_chances, where=self._occupied)
        unseen = jnp.sum(state.unseen.log_chances, where=present)
        return finite_or_impossible(state.log_base + seen + unseen)


def _refresh(
    uniform: Array, fresh: ImputedAnimals, old: ImputedAnimals, present: Array
) -> ImputedAnimals:
    """Metropolis with the prior as its proposal. An empty slot's conditional is the prior."""
    taken = ~present | (uniform < jnp.exp(fresh.log_chances - old.log_chances))
    return ImputedAnimals(
        jnp.where(taken[:, None], fresh.variates, old.variates),
        jnp.where(taken, fresh.log_chances, old.log_chances),
    )
