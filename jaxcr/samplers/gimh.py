"""Grouped independence Metropolis-Hastings (Beaumont 2003) on a `Population`.

The chain holds N and an unbiased estimate of the likelihood, which it keeps until a proposal is
accepted. That makes it exact (Andrieu and Roberts 2009), provided that no estimate is negative.

The hard part is P0^m for m unseen animals: a product of m independent estimates costs m times K.
Instead take any approximation b of P0, write each factor as b (1 + d) with d = P0 / b - 1, and
estimate d in only a few factors, chosen with chance r, as d / r. The product is still unbiased,
and its cost does not depend on N. A factor is negative only if an estimate of m d is off by
several units, so K is chosen to make that remote; the chain counts any that it meets.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from jaxcr.contracts.marginal import Marginal
from jaxcr.contracts.population import Population, finite_or_impossible, log_chance_seen
from jaxcr.integration import Rule
from jaxcr.parameters.abundance import log_complement, named_totals
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.metropolis import accepts, choose
from jaxcr.parameters.randomness import KEY_NEEDS, Random, Shape, TracedRandom, to_key, uniforms
from jaxcr.samplers.base import Record, Sampler
from jaxcr.samplers.proposal import Proposal

FACTORS = 6
"""How many factors are estimated, on average."""


class Point(NamedTuple):
    position: Array
    totals: Array
    log_weight: Array  # The estimated posterior density's size, over the proposal's density.
    negative: Array


class State(NamedTuple):
    point: Point
    accepted: Array
    negatives: Array


@pytree
class PseudoMarginal(Sampler):
    population: Population
    target: Marginal  # Its rule gives b, on which the speed depends but not the answer.
    proposal: Proposal
    unseen: Rule
    seen: Rule  # With a row for each of the `copies` animals in each row of the data.
    copies: int = static()

    @property
    def work(self) -> int:
        sizes = 3 * FACTORS * self.unseen.size, self.copies * self.seen.size
        return self.population.work(*sizes) + self.target.work

    @property
    def needs(self) -> Sequence[Shape]:
        return self.proposal.needs, KEY_NEEDS, KEY_NEEDS, self.seen.needs, ()

    def init(self, position: Array, rest: Array) -> State:
        """With no weight, so that the chain really starts from its first proposal."""
        zero = jnp.zeros(())
        return State(Point(position, rest, zero - jnp.inf, jnp.array(False)), zero, zero)

    def prepare(self, uniform: Sequence[Array]) -> tuple[Point, Array]:
        """N is proposed from its conditional under b, so b^m cancels into the sum over N."""
        for_position, for_totals, for_factors, for_seen, test = uniform
        population, position = self.population, self.proposal.draw(for_position)
        values, log_density = population.space.constrain(position)
        log_p = self.target.evaluate(position)[1]
        totals = population.abundance.draw(TracedRandom(to_key(for_totals)), log_p)
        log_product, negative = self._correction(to_key(for_factors), values, log_p, totals)
        log_density += population.log_known(values) + self._log_seen(values, for_seen)
        log_density += population.abundance.log_summed(log_p) + log_product
        log_weight = finite_or_impossible(log_density) - self.proposal.log_density(position)
        return Point(position, totals, log_weight, negative), test

    def move(self, prepared: tuple[Point, Array], state: State) -> State:
        proposed, test = prepared
        accepted = accepts(test, proposed.log_weight - state.point.log_weight)
        point = choose(accepted, proposed, state.point)
        return State(point, state.accepted + accepted, state.negatives + point.negative)

    def record(self, state: State) -> Record:
        counts = {"acceptance": state.accepted, "negative": state.negatives}
        return Record(state.point.position, state.point.totals, counts)

    def values(self, position: Array) -> Values:
        return self.target.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return named_totals(rest)

    def _log_seen(self, values: Values, uniform: Array) -> Array:
        """Each animal has nodes of its own: a power of one estimate would be biased."""
        population = self.population
        (rows, dimensions), (variates, weights) = population.seen, self.seen.nodes(uniform)
        if not rows:
            return jnp.zeros(())
        by_copy = variates.reshape(self.copies, rows, dimensions, self.seen.size)
        terms = jax.vmap(population.log_seen, (None, 0))(values, by_copy) + jnp.log(weights)
        occupied = jnp.arange(self.copies)[:, None] < population.counts
        return jnp.sum(logsumexp(terms, axis=-1), where=occupied)

    def _correction(
        self, key: Array, values: Values, log_p: Array, totals: Array
    ) -> tuple[Array, Array]:
        """The log size of an unbiased estimate of (P0 / b)^m, and whether it is negative."""
        population = self.population
        unseen = totals - population.abundance.seen
        rate = FACTORS / jnp.maximum(unseen, FACTORS)

        def next_factor(carry: tuple) -> tuple:
            step, reached, product = carry
            skip, nodes = uniforms(jax.random.fold_in(key, step), unseen.shape, self.unseen.needs)
            reached += 1 + jnp.floor(jnp.log(skip) / jnp.log1p(-rate))  # To the next one chosen.
            estimate = log_chance_seen(population, values, self.unseen.nodes(nodes))
            excess = (jnp.exp(log_p) - jnp.exp(estimate)) * jnp.exp(-log_complement(log_p))
            return step + 1, reached, product * jnp.prod(1 + excess / rate, where=reached <= unseen)

        start = 0, jnp.zeros_like(unseen), jnp.ones(())
        *_, product = jax.lax.while_loop(lambda c: jnp.any(c[1] < unseen), next_factor, start)
        return jnp.log(jnp.abs(product)), product < 0
