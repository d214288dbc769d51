"""The densities of an open population, as a `Population`.

Where first captures are not modelled there is no group of unseen animals, and so no N.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxcr.contracts.population import Quadrature
from jaxcr.design.abundance import Abundance
from jaxcr.design.arrays import Array, Values, pytree, static
from jaxcr.design.parameters import Space
from jaxcr.integrate.nodes import Integrals, Nodes
from jaxcr.models.individuals import Variation
from jaxcr.models.open.census import FLOWS
from jaxcr.models.open.chain import MarkovChain
from jaxcr.models.open.forward import forward, log_likelihood, weight_of
from jaxcr.models.open.panels import Panels
from jaxcr.models.open.predictors import OpenPredictors, Resolved
from jaxcr.models.open.releases import Releases

_NO_VARIATES = np.zeros((1, 0, 1))

Tilt = Callable[[Values, Releases], Values]
"""Scales some chances. The log likelihood's slope in the log of a factor is an expected count."""


class OpenStructure(NamedTuple):
    chain: MarkovChain
    variation: Variation
    empirical: bool  # Whether the unseen have a row for each stratum, and not for each group.


@pytree
class OpenPopulation:
    space: Space
    abundance: Abundance
    predictors: OpenPredictors
    known: Releases | None
    panels: Panels | None  # The same animals, if they are many and each has its own history.
    hidden: Releases | None  # Those with something latent.
    counts: Array
    missed: Releases | None
    census_nodes: Quadrature | None
    log_jacobian: Array  # Of taking logs of the lognormal covariates.
    structure: OpenStructure = static()

    @property
    def unseen(self) -> Integrals:
        return self.integrals(self.missed)

    @property
    def seen(self) -> Integrals:
        return self.integrals(self.hidden)

    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        return self.space.blocks([self.predictors.sources])

    def integrals(self, releases: Releases | None) -> Integrals:
        if releases is None:
            return Integrals(0, 0)
        individuals = releases.individuals
        return Integrals(
            len(individuals.possible), individuals.dimensions(self.structure.variation)
        )

    def work(self, unseen_nodes: int, seen_nodes: int) -> int:
        pairs = (
            (self.hidden, seen_nodes),
            (self.missed, unseen_nodes),
            (self.known, not self.panels),
        )
        work = sum(2 * releases.tallies.seen.size * nodes for releases, nodes in pairs if releases)
        work += self.panels.work if self.panels else 0
        return work + sum(basis.size for basis in self.predictors.bases.values()) // 8

    def log_missed(self, values: Values, variates: Array) -> Array:
        return self._log_records(self.predictors.resolve(values), self.missed, variates)

    def log_seen(self, values: Values, variates: Array) -> Array:
        return self._log_records(self.predictors.resolve(values), self.hidden, variates)

    def log_known(self, values: Values) -> Array:
        resolved = self.predictors.resolve(values)
        if self.panels is None or self.known is None:
            return self._log_records(resolved, self.known, _NO_VARIATES).sum() + self.log_jacobian
        chain, variation, _ = self.structure
        individuals = self.known.individuals
        log_covariates = individuals.conditioned(variation, values).log_density
        log_covariates += individuals.log_shares(variation, values)
        log_captures = self.panels.log_likelihood(chain, self.predictors, resolved)
        return log_captures + self.known.tallies.first_captures @ log_covariates + self.log_jacobian

    def values(self, position: Array) -> Values:
        return self.shown(self.predictors.resolve(self.space.constrain(position)[0]))

    def shown(self, resolved: Resolved) -> Values:
        shown = self.predictors.shown(resolved, self.space.fixed)
        shown |= self.structure.variation.correlations(resolved.values, self.space.fixed)
        return shown | {FLOWS: self._flows(resolved)} if self.missed else shown

    def log_integrals(
        self, resolved: Resolved, releases: Releases | None, nodes: Nodes, tilt: Tilt
    ) -> Array:
        """(rows,)."""
        terms = self._log_records(resolved, releases, nodes.variates, tilt)
        return logsumexp(terms + jnp.log(nodes.weights), axis=-1)

    def _flows(self, resolved: Resolved) -> Array:
        """What `Census.draw` needs, as (4, steps, groups)."""
        assert self.census_nodes is not None
        unseen_nodes, seen_nodes = self.census_nodes

        def on_the_living(weights: Array) -> Values:
            living = self.structure.chain.living
            return {weight_of(block): weights[:, None, :, None] for block in living}

        def total(factors: Array) -> Array:
            def for_seen(chances: Values, releases: Releases) -> Values:
                is_seen = releases.tallies.observed.sum(axis=1)
                was_marked = jnp.cumsum(is_seen, axis=0) > is_seen
                unmarked, marked = factors[:2, :, releases.groups]
                return chances | on_the_living(jnp.where(was_marked, marked, unmarked))

            def for_unseen(chances: Values, releases: Releases) -> Values:
                alive, entering = factors[2:, :, releases.groups]
                entry = chances["entry"] * entering[:, None, :, None]
                return chances | on_the_living(alive) | {"entry": entry}

            known = self._log_records(resolved, self.known, _NO_VARIATES, for_seen)
            hidden = self.counts @ self.log_integrals(resolved, self.hidden, seen_nodes, for_seen)
            unseen = self.log_integrals(resolved, self.missed, unseen_nodes, for_unseen)
            return known.sum() + hidden + self._shares_of_unseen(unseen) @ unseen

        return jax.grad(total)(
            jnp.ones((4, self.predictors.steps, self.structure.variation.groups))
        )

    def _shares_of_unseen(self, log_missed: Array) -> Array:
        """Each row's share of its group's unseen animals, as a constant."""
        if not self.structure.empirical:
            return jnp.ones_like(log_missed)
        assert self.missed is not None
        odds = 1 / jnp.expm1(-jax.lax.stop_gradient(log_missed))
        expected, groups = self.abundance.seen * odds + 1e-30, self.missed.groups
        return (
            expected
            / jax.ops.segment_sum(expected, groups, self.structure.variation.groups)[groups]
        )

    def _log_records(
        self,
        resolved: Resolved,
        releases: Releases | None,
        variates: Array,
        tilt: Tilt | None = None,
    ) -> Array:
        """(rows, nodes): the log density of the captures, and of the covariates that are known."""
        if releases is None:
            return jnp.zeros((0, variates.shape[-1]))
        chain, variation, _ = self.structure
        tallies, individuals, values = releases.tallies, releases.individuals, resolved.values
        variates = individuals.for_candidates(variates)
        numbers, log_covariates = individuals.numbers(variation, values, variates)
        log_covariates += individuals.log_shares(variation, values)

        linked = self.predictors.linked(resolved, releases.cells, numbers)
        for name, effect in individuals.effects(variation, values, variates).items():
            linked[name] += effect
        chances = self.predictors.chances(linked, tallies.sampled)
        chances = chances if tilt is None else tilt(chances, releases)
        filtered = forward(chain, chances, tallies.observed)

        terms = log_likelihood(filtered, tallies.seen, tallies.missed, tallies.first_captures)
        terms = terms + (tallies.first_captures * log_covariates)[:, None]
        return individuals.summed(jnp.broadcast_to(terms, (len(terms), variates.shape[-1])))
