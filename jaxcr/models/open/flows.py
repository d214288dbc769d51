"""The expected numbers of animals from which a census is drawn.

Each is the slope of the log likelihood in a factor of 1 on being in some states.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.design.arrays import Array, Values
from jaxcr.models.open.census import FLOWS, MEAN_SURVIVAL
from jaxcr.models.open.forward import weight_of
from jaxcr.models.open.period_census import LAGS, PRESENT, UNSEEN_PRESENT
from jaxcr.models.open.population import OpenPopulation
from jaxcr.models.open.predictors import KNOWN_ENTRY, Resolved
from jaxcr.models.open.releases import Releases


def of_entries(population: OpenPopulation, resolved: Resolved) -> Values:
    """What `Census.draw` and `GrowingCensus.draw` need."""
    assert population.census_nodes is not None
    nodes, groups = population.census_nodes.unseen, population.structure.variation.groups

    def on_the_living(weights: Array) -> Values:
        living = population.structure.chain.living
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

        unseen = population.log_integrals(resolved, population.missed, nodes, for_unseen)
        seen = population.log_tilted(resolved, for_seen)
        return seen + _shares_of_unseen(population, unseen) @ unseen

    flows = jax.grad(total)(jnp.ones((4, population.predictors.steps, groups)))
    return {FLOWS: flows, MEAN_SURVIVAL: _mean_survival(population, resolved)}


@dataclass(frozen=True)
class OfPeriods:
    """What `PeriodCensus.draw` needs, in a robust design with these occasions in each period."""

    secondary: tuple[int, ...]

    def __call__(self, population: OpenPopulation, resolved: Resolved) -> Values:
        periods = np.repeat(np.arange(len(self.secondary)), self.secondary)[:, None]
        is_first = np.diff(periods, axis=0, prepend=-1) > 0
        here = weight_of(population.structure.chain.living[0])

        def total(factors: Array) -> Array:
            def tilt(chances: Values, releases: Releases) -> Values:
                met_in = jnp.where(releases.tallies.observed.sum(axis=1) > 0, periods, -1)
                last = jnp.pad(jax.lax.cummax(met_in)[:-1], ((1, 0), (0, 0)), constant_values=-1)
                own = factors[jnp.clip(periods - last, 1, LAGS) - 1, periods, releases.groups]
                return chances | {here: jnp.where(is_first & (last >= 0), own, 1)[:, None, :, None]}

            return population.log_tilted(resolved, tilt)

        shape = LAGS, len(self.secondary), population.structure.variation.groups
        found = {PRESENT: jax.grad(total)(jnp.ones(shape))}
        if population.predictors.enters_by_period:
            found[UNSEEN_PRESENT] = _present_among_the_unseen(population, resolved)
        return found


def _present_among_the_unseen(population: OpenPopulation, resolved: Resolved) -> Array:
    """For each pool, and then 0s: the share of its unseen that were there, and still unmarked."""
    assert population.census_nodes is not None
    nodes, here = population.census_nodes.unseen, weight_of(population.structure.chain.living[0])

    def log_missed(factor: Array) -> Array:
        def tilt(chances: Values, releases: Releases) -> Values:
            return chances | {here: jnp.where(releases.cells[KNOWN_ENTRY], factor, 1)[..., None]}

        return population.log_integrals(resolved, population.missed, nodes, tilt)

    unseen, present = jax.jvp(log_missed, (jnp.ones(()),), (jnp.ones(()),))
    shares = _shares_of_unseen(population, unseen) * present
    return jax.ops.segment_sum(shares, _pools(population), len(shares))


def _shares_of_unseen(population: OpenPopulation, log_missed: Array) -> Array:
    """Each row's share of its pool's unseen animals, as a constant."""
    if not population.structure.empirical:
        return jnp.ones_like(log_missed)
    assert population.missed is not None
    odds = 1 / jnp.expm1(-jax.lax.stop_gradient(log_missed))
    expected, pools = population.abundance.seen * odds + 1e-30, _pools(population)
    return expected / jax.ops.segment_sum(expected, pools, len(pools))[pools]


def _pools(population: OpenPopulation) -> Array:
    """Of each row of the unseen, whose releases are one for each class that it may be in."""
    assert population.missed is not None
    return population.missed.pools.reshape(population.unseen.rows, -1)[:, 0]


def _mean_survival(population: OpenPopulation, resolved: Resolved) -> Array:
    """(intervals, groups): over the classes, for animals with typical numbers."""
    unseen, predictors, structure = population.missed, population.predictors, population.structure
    assert unseen is not None
    linked = predictors.linked(resolved, unseen.cells, None)
    survival = predictors.chances(linked, unseen.tallies.sampled)[predictors.survival][1:, 0, :, 0]
    shares = jnp.exp(unseen.individuals.log_shares(structure.variation, resolved.values))
    shares = shares * (population.abundance.seen if structure.empirical else 1)
    members = shares[:, None] * jax.nn.one_hot(unseen.groups, structure.variation.groups)
    return (survival * jnp.ones_like(shares)) @ members / members.sum(axis=0)
