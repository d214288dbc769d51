"""Reversible jump (King and Brooks 2008) on a `Population`. Exact, for N up to the capacity.

The unseen animals fill the first slots of an array. A jump adds animals drawn from the population
at the end, or takes the last ones away. Jumps are short, because few random animals would have
gone unseen, but they are cheap: so many are made for each update of everything else.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Num

from jaxcr.parameters.abundance import named_totals
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.metropolis import accepts
from jaxcr.parameters.randomness import Random, Shape, to_normal
from jaxcr.samplers.base import Record, Sampler, Tuning
from jaxcr.samplers.imputed import CompleteData, Imputation, ImputationNoise, ImputedAnimals

JUMPS = 128


class State(NamedTuple):
    imputed: CompleteData
    unseen: Num[Array, " groups"]  # The slots in use
    tuning: Tuning
    jump_tuning: Tuning


@pytree
class ReversibleJump(Sampler):
    imputation: Imputation
    capacities: Array  # The largest N in each group.
    heavy: bool = static()

    @property
    def work(self) -> int:
        return 2 * self.imputation.work + JUMPS * self._longest

    @property
    def needs(self) -> Sequence[Shape]:
        groups, dimensions = self.imputation.population.unseen
        recruits = groups, dimensions, self.imputation.slots
        return recruits, (groups, JUMPS, 4), *self.imputation.needs

    def init(self, position: Array, rest: Array) -> State:
        imputed, tuning = self.imputation.start(position)
        unseen = (rest - self.imputation.population.abundance.seen).astype(int)
        return State(imputed, unseen, tuning, Tuning.start(jnp.full(unseen.shape, 4)))

    def prepare(self, uniform: Sequence[Array]) -> tuple[ImputationNoise, Array, Array]:
        recruits, jumps, *others = uniform
        return self.imputation.noise(others), to_normal(recruits), jumps

    def move(self, prepared: tuple[ImputationNoise, Array, Array], state: State) -> State:
        noise, recruits, jumps = prepared
        population, slots = self.imputation.population, self.imputation.slots
        present = jnp.arange(slots) < state.unseen[:, None]
        imputed, tuning = self.imputation.update(noise, state.imputed, state.tuning, present)

        values, _ = population.space.constrain(imputed.position)
        fresh = ImputedAnimals(recruits, population.log_missed(values, recruits))
        pool = jax.tree.map(lambda *pair: jnp.concatenate(pair, axis=-1), imputed.unseen, fresh)
        lengths = self._lengths(jumps[..., 0], jnp.exp(state.jump_tuning.log_scale)[:, None])
        places, unseen, rate = jax.vmap(self._jump)(
            pool.log_chances, state.unseen, self._log_counts(), lengths, jumps[..., 1:]
        )
        kept = ImputedAnimals(
            jnp.take_along_axis(pool.variates, places[:, None], axis=-1),
            jnp.take_along_axis(pool.log_chances, places, axis=-1),
        )
        jump_tuning = state.jump_tuning.update(rate, 0.5, self.imputation.warmup)
        bounded = jnp.clip(jump_tuning.log_scale, 0, jnp.log(self._longest))
        return State(
            imputed._replace(unseen=kept), unseen, tuning, jump_tuning._replace(log_scale=bounded)
        )

    def record(self, state: State) -> Record:
        totals = self.imputation.population.abundance.seen + state.unseen
        counts = {"acceptance": state.tuning.accepted, "jumps": state.jump_tuning.accepted.mean()}
        return Record(state.imputed.position, totals, counts)

    def values(self, position: Array) -> Values:
        return self.imputation.population.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return named_totals(rest)

    @property
    def _longest(self) -> int:
        return max(self.imputation.slots // 64, 8)

    def _lengths(self, uniform: Array, width: Array) -> Array:
        """Uniform on 1 to `width`, as in Bonner and Schofield (2014), or with a Lomax tail."""
        length = width * (uniform**-0.5 - 1 if self.heavy else uniform)
        return jnp.clip(jnp.ceil(length), 1, self._longest).astype(int)

    def _log_counts(self) -> Array:
        """(groups, slots + 1): the prior of N times N! / (N - n)!, by the number unseen."""
        abundance = self.imputation.population.abundance
        unseen = jnp.arange(self.imputation.slots + 1.0)[:, None]
        totals = abundance.seen + unseen
        table = jax.vmap(abundance.log_prior)(totals) + gammaln(totals + 1) - gammaln(unseen + 1)
        return jnp.where(totals <= self.capacities, table, -jnp.inf).T

    def _jump(
        self, log_chances: Array, unseen: Array, log_counts: Array, lengths: Array, uniform: Array
    ) -> tuple[Array, Array, Array]:
        """One group's jumps. The second half of `log_chances` holds the recruits.

        Returns each slot's place in `log_chances`, the slots in use and the rate of acceptance.
        """
        slots, window = self.imputation.slots, jnp.arange(self._longest)
        # Each jump has recruits of its own, used or not; when they run out, the jumps stop.
        ends = slots + jnp.cumsum(lengths)
        allowed = ends <= 2 * slots

        def jump(
            carry: tuple[jax.Array, Array], inputs: tuple
        ) -> tuple[tuple[jax.Array, Array], Array]:
            (places, unseen), (length, end, allowed, (sign, shuffle, test)) = carry, inputs
            within, adds = window < length, sign < 0.5
            after = jnp.where(adds, unseen + length, unseen - length)
            # Before a removal or after an addition, the last animals trade places with a random
            # run of the others. The animals are exchangeable, so only the mixing changes.
            larger = jnp.maximum(unseen, after)
            last = larger - length + window
            runs = jnp.maximum(larger // length, 1)
            run = last - length * jnp.minimum((shuffle * runs).astype(int), runs - 1)
            recruits = end - length + window
            movers = jnp.where(adds, recruits, places[run])
            log_movers = jnp.sum(log_chances[movers], where=within)
            log_ratio = log_counts[after] - log_counts[unseen] + jnp.where(adds, 1, -1) * log_movers
            accepted = accepts(test, log_ratio) & allowed & (after >= 0) & (after <= slots)
            displaced = jnp.where(adds, places[run], places[last])
            targets = jnp.where(adds, last, run), run
            done = within & accepted
            places = places.at[jnp.where(done, targets[0], slots)].set(displaced, mode="drop")
            places = places.at[jnp.where(done & adds, run, slots)].set(recruits, mode="drop")
            return (places, jnp.where(accepted, after, unseen)), accepted

        inputs = lengths, ends, allowed, tuple(uniform.T)
        (places, unseen), accepted = jax.lax.scan(jump, (jnp.arange(slots), unseen), inputs)
        return places, unseen, jnp.sum(accepted) / jnp.sum(allowed)
