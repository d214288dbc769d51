"""The capture models: those of `Closed` by time, and of `CJS` by time and group."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Float, Num

from jaxcr.hmm.forward import safe_log
from jaxcr.hmm.population import OpenPopulation
from jaxcr.hmm.process import UNSEEN
from jaxcr.models.closed.population import ClosedPopulation
from jaxcr.parameters.abundance import NO_ABUNDANCE, Abundance, log_complement
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.randomness import Random

_BEYOND = 1000.0  # In log density for each animal, to bring a chain down to its prior's bound.


@pytree
class ClosedCaptures:
    """The outcomes are caught and missed."""

    population: ClosedPopulation
    design: Float[Array, "occasions columns"]
    sampled: Array
    abundance: Abundance

    def outcomes(self, caught: Array) -> Array:
        return jnp.stack([caught, ~caught], axis=-1)

    def log_chances(self, values: Values) -> Array:
        logits = self.design @ self.population.rate_map.vectors(values)["p"]
        both = jax.nn.log_sigmoid(jnp.stack([logits, -logits], axis=-1))
        return (both * self.sampled[:, None])[None]

    def trials(self, tallies: Array) -> tuple[Array, Array]:
        return tallies[..., :1], tallies[..., 1:]

    def log_total(self, total: Array) -> Array:
        within = jnp.minimum(total, self.abundance.ceiling) * jnp.ones(1)
        log_prior = self.abundance.log_prior(within) - _BEYOND * (total - within)
        return log_prior.sum() + gammaln(total + 1)

    def unseen(self, random: Random, values: Values, seen: Array) -> Array:
        log_p = log_complement(self.log_chances(values)[..., 1].sum(axis=1))
        return jnp.maximum(self.abundance.having(seen[None]).draw(random, log_p)[0] - seen, 0)

    def values(self, position: Array) -> Values:
        return self.population.values(position)


@pytree
class OpenCaptures:
    """The outcomes are caught and missed while known to be alive; survived and died in the step to
    that occasion; and lost, never to be caught after it."""

    population: OpenPopulation
    cells: Values  # `OpenLayout.index`, with a release for each group.
    sampled: Num[Array, "occasions groups"]

    abundance = NO_ABUNDANCE

    def outcomes(self, caught: Array) -> Array:
        occasions = jnp.arange(caught.shape[1])
        first = jnp.argmax(caught, axis=1)[:, None]
        last = jnp.max(caught * occasions, axis=1)[:, None]
        alive, lost = (first < occasions) & (occasions <= last), caught & (occasions == last)
        return jnp.stack([alive & caught, alive & ~caught, alive, lost & False, lost], axis=-1)

    def log_chances(self, values: Values) -> Array:
        steps = self.log_steps(values)
        living, ending = log_lives(steps)
        later = np.triu(np.ones((len(self.sampled),) * 2, dtype=bool))
        lost = logsumexp(ending[:, None] - living[..., None], axis=-1, where=later)
        return jnp.concatenate([steps, lost[..., None]], axis=-1)

    def log_steps(self, values: Values) -> Array:
        """The first four outcomes."""
        rate_map = self.population.rate_map
        linked = rate_map.linked(rate_map.resolve(values), self.cells, None)
        chances, chain = rate_map.chances(linked, self.sampled), self.population.structure.chain
        emission, transition = chain.emission(chances), chain.transition(chances)
        parts = jnp.broadcast_arrays(
            emission["alive", "caught"],
            emission["alive", UNSEEN],
            transition["alive", "alive"],
            transition["alive", "dead"],
        )
        return safe_log(jnp.concatenate(parts, axis=-1)[:, 0].swapaxes(0, 1))

    def trials(self, tallies: Array) -> tuple[Array, Array]:
        lost = jnp.roll(tallies[..., 4:].sum(axis=-1), 1, axis=1).at[:, 0].set(0)
        return tallies[..., 0:4:2], jnp.asarray(tallies[..., 1:4:2]).at[..., 1].add(lost)

    def log_total(self, total: Array) -> Array:
        return jnp.zeros(())

    def unseen(self, random: Random, values: Values, seen: Array) -> Array:
        return jnp.zeros(())

    def values(self, position: Array) -> Values:
        return self.population.values(position)


def log_lives(steps: Array) -> tuple[Array, Array]:
    """(groups, occasions): the log chances of living unseen to each, and of no longer than that."""
    living = jnp.cumsum(jnp.add(steps[..., 1], steps[..., 2]).at[:, 0].set(0), axis=1)
    return living, living + jnp.pad(steps[:, 1:, 3], ((0, 0), (0, 1)))
