"""The densities of an open population, as a `Population`.

Where first captures are not modelled there is no group of unseen animals, and so no N.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxcr.contracts.population import Quadrature
from jaxcr.hmm.chain import MarkovChain
from jaxcr.hmm.forward import forward, log_likelihood, safe_log
from jaxcr.hmm.panels import Panels
from jaxcr.hmm.rates import KNOWN_ENTRY, OpenRateMap
from jaxcr.hmm.releases import Releases
from jaxcr.individuals.latent import Variation
from jaxcr.integration import Integrals, Nodes
from jaxcr.parameters.abundance import Abundance
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.common_form import common_form
from jaxcr.parameters.rate_map import Resolved
from jaxcr.parameters.space import Space

_NO_VARIATES = np.zeros((1, 0, 1))
# A chance of being seen under so many roundings is noise. If it came out too small, dividing by it
# would raise a peak that the posterior does not have.
_RESOLUTION = 64

Tilt = Callable[[Values, Releases], Values]
"""Scales some chances. The log likelihood's slope in the log of a factor is an expected count."""


class OpenStructure(NamedTuple):
    chain: MarkovChain
    variation: Variation
    empirical: bool  # Whether the unseen have a row for each stratum, and not for each group.
    flows: Callable[..., Values] | None  # From the population and `Resolved`, what a census needs.
    given_marking: bool = False  # Whether to leave out the chance of what was recorded then.


@pytree
class OpenPopulation:
    space: Space
    abundance: Abundance
    rate_map: OpenRateMap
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
        return self.space.blocks([self.rate_map.sources])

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
        work = sum(releases.work * nodes for releases, nodes in pairs if releases)
        work += self.panels.work if self.panels else 0
        return work + sum(basis.size for basis in self.rate_map.bases.values()) // 8

    def log_missed(self, values: Values, variates: Array) -> Array:
        log_missed = self._log_records(self.rate_map.resolve(values), self.missed, variates)
        return jnp.minimum(log_missed, -_RESOLUTION * jnp.finfo(log_missed.dtype).eps)

    def log_seen(self, values: Values, variates: Array) -> Array:
        return self._log_records(self.rate_map.resolve(values), self.hidden, variates)

    def log_known(self, values: Values) -> Array:
        resolved = self.rate_map.resolve(values)
        if self.panels is None or self.known is None:
            return self._log_records(resolved, self.known, _NO_VARIATES).sum() + self.log_jacobian
        chain, variation, *_ = self.structure
        individuals = self.known.individuals
        log_covariates = individuals.conditioned(variation, values).log_density
        log_covariates += individuals.log_shares(variation, values)
        log_captures = self.panels.log_likelihood(chain, self.rate_map, resolved)
        return log_captures + self.known.tallies.first_captures @ log_covariates + self.log_jacobian

    def values(self, position: Array) -> Values:
        return self.shown(self.rate_map.resolve(self.space.constrain(position)[0]))

    def shown(self, resolved: Resolved) -> Values:
        shown = self.rate_map.shown(resolved, self.space.fixed)
        shown |= self.structure.variation.correlations(resolved.values, self.space.fixed)
        flows = self.structure.flows
        return shown if flows is None else shown | flows(self, resolved)

    def in_common_form(self) -> "tuple[OpenPopulation, np.ndarray] | None":
        """With the same density, and the places of its numbers in the new positions."""
        form = None if self.panels else common_form(self.space, self.rate_map)
        if form is None:
            return None

        def in_full(releases: Releases | None) -> Releases | None:
            if releases is None:
                return None
            rows, cells = np.zeros(releases.tallies.seen.shape[-1], int), releases.cells
            return replace(releases, cells=cells | {k: cells[k] + rows for k in form.rates})

        unit, nothing = form.rate_map.conversion, np.zeros(0)
        rate_map = replace(
            form.rate_map,
            typical={k: x for k, x in form.rate_map.typical.items() if k not in form.rates},
            derived=(),
            conversion=unit and replace(unit, anchors=nothing, levels=nothing),
        )
        known, hidden, missed = map(in_full, (self.known, self.hidden, self.missed))
        common = replace(self, space=form.space, rate_map=rate_map)
        return replace(common, known=known, hidden=hidden, missed=missed), form.places

    def log_integrals(
        self, resolved: Resolved, releases: Releases | None, nodes: Nodes, tilt: Tilt
    ) -> Array:
        """(rows,)."""
        terms = self._log_records(resolved, releases, nodes.variates, tilt)
        return logsumexp(terms + jnp.log(nodes.weights), axis=-1)

    def log_tilted(self, resolved: Resolved, tilt: Tilt) -> Array:
        """The log likelihood of the animals that were seen."""
        assert self.census_nodes is not None
        known = self._log_records(resolved, self.known, _NO_VARIATES, tilt)
        hidden = self.log_integrals(resolved, self.hidden, self.census_nodes.seen, tilt)
        return known.sum() + self.counts @ hidden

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
        chain, variation, *_ = self.structure
        tallies, individuals, values = releases.tallies, releases.individuals, resolved.values
        variates = individuals.for_candidates(variates)
        numbers, log_covariates = individuals.numbers(variation, values, variates)
        log_covariates += individuals.log_shares(variation, values)

        if releases.packing:
            numbers = {name: x[releases.packing.owners[:, None]] for name, x in numbers.items()}
        linked = self.rate_map.linked(resolved, releases.cells, numbers)
        for name, effect in individuals.effects(variation, values, variates).items():
            linked[name] += effect
        chances = self.rate_map.chances(linked, tallies.sampled)
        if self.rate_map.has_periods:  # The chance of a period's captures is a factor apart.
            chances["p"] = jnp.ones((self.rate_map.steps, 1, 1, 1))
        chances = chances if tilt is None else tilt(chances, releases)
        filtered = forward(chain, chances, tallies.observed)

        filtered = filtered._replace(marking=None) if self.structure.given_marking else filtered
        terms = log_likelihood(filtered, tallies.seen, tallies.missed, tallies.first_captures)
        if releases.within_periods:
            terms += releases.within_periods.log_likelihood(linked["p"])
        if releases is self.missed and self.rate_map.enters_by_period:
            # A pool's unseen are all who were not first caught in its period, wherever they were.
            is_earlier = jnp.cumsum(releases.cells[KNOWN_ENTRY][:, 0], axis=0) == 0
            log_unmarked = jnp.sum(is_earlier[..., None] * safe_log(filtered.missed), axis=0)
            terms = safe_log(jnp.exp(terms) - jnp.expm1(jnp.minimum(log_unmarked, 0)))
        if releases.packing:  # Only their sum is then known.
            return terms.sum(keepdims=True) + releases.packing.first_captures @ log_covariates
        terms = terms + (tallies.first_captures * log_covariates)[:, None]
        return individuals.summed(jnp.broadcast_to(terms, (len(terms), variates.shape[-1])))
