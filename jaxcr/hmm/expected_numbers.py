"""The expected numbers of animals from which a census is drawn.

Each is the slope of the log likelihood in a factor of 1 on being in some states.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.hmm.abundance import BY_STATE, FLOWS, LAGS, MEAN_SURVIVAL, PRESENT, UNSEEN_PRESENT
from jaxcr.hmm.chain import spans
from jaxcr.hmm.forward import weight_of
from jaxcr.hmm.population import OpenPopulation
from jaxcr.hmm.rates import KNOWN_ENTRY
from jaxcr.hmm.releases import Releases
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.rate_map import Resolved


def of_entries(population: OpenPopulation, resolved: Resolved) -> Values:
    """What `Census.draw` and `GrowingCensus.draw` need."""
    assert population.census_nodes is not None
    nodes, groups = population.census_nodes.unseen, population.structure.variation.groups
    chain = population.structure.chain
    living = {block: chain.states[block] for block in chain.living}

    def on_the_living(weights: Float[Array, "steps states releases"]) -> Values:
        return {weight_of(block): weights[:, at, :, None] for block, at in spans(living).items()}

    def total(factors: Float[Array, "4 steps states groups"]) -> Array:
        def for_seen(chances: Values, releases: Releases) -> Values:
            is_seen = releases.tallies.observed.sum(axis=1, keepdims=True)
            was_marked = jnp.cumsum(is_seen, axis=0) > is_seen
            unmarked, marked = factors[:2, ..., releases.groups]
            return chances | on_the_living(jnp.where(was_marked, marked, unmarked))

        def for_unseen(chances: Values, releases: Releases) -> Values:
            alive, entering = factors[2:, ..., releases.groups]
            entry = chances["entry"] * entering[:, :1, :, None]
            return chances | on_the_living(alive) | {"entry": entry}

        unseen = population.log_integrals(resolved, population.missed, nodes, for_unseen)
        seen = population.log_tilted(resolved, for_seen)
        return seen + _shares_of_unseen(population, unseen) @ unseen

    shape = 4, population.rate_map.steps, sum(living.values()), groups
    flows = jax.grad(total)(jnp.ones(shape))
    of_seen, survival = flows[0] + flows[1], _mean_survival(population, resolved)[1:]
    by_state = of_seen[:-1, : survival.shape[1]] + 1e-30
    found = {FLOWS: flows.sum(axis=2), MEAN_SURVIVAL: jnp.average(survival, 1, by_state)}
    if "psi" in resolved.shares or len(living) > 1:
        found[BY_STATE] = jnp.stack([of_seen, flows[2]]).swapaxes(-1, -2)
    return found


def of_periods(population: OpenPopulation, resolved: Resolved) -> Values:
    """What `PeriodCensus.draw` needs."""
    chain, periods = population.structure.chain, np.arange(population.rate_map.steps)[:, None]
    here, states = weight_of(chain.living[0]), chain.states[chain.living[0]]

    def total(factors: Array) -> Array:
        def tilt(chances: Values, releases: Releases) -> Values:
            met_in = jnp.where(releases.tallies.observed.sum(axis=1) > 0, periods, -1)
            last = jnp.pad(jax.lax.cummax(met_in)[:-1], ((1, 0), (0, 0)), constant_values=-1)
            weights = factors[jnp.clip(periods - last, 1, LAGS) - 1, periods, releases.groups]
            weights = jnp.where((last >= 0)[..., None], weights, 1)
            return chances | {here: weights.swapaxes(1, 2)[..., None]}

        return population.log_tilted(resolved, tilt)

    shape = LAGS, len(periods), population.structure.variation.groups, states
    found = {PRESENT: jax.grad(total)(jnp.ones(shape))}
    if population.rate_map.enters_by_period or "psi" in resolved.shares:
        found[UNSEEN_PRESENT] = _present_among_the_unseen(population, resolved)
    return found


def _present_among_the_unseen(population: OpenPopulation, resolved: Resolved) -> Array:
    """For each pool, and then 0s: the share of its unseen that were in each state, unmarked."""
    assert population.census_nodes is not None
    nodes, chain = population.census_nodes.unseen, population.structure.chain
    here, ones = weight_of(chain.living[0]), jnp.ones(chain.states[chain.living[0]])

    def log_missed(factor: Array) -> Array:
        def tilt(chances: Values, releases: Releases) -> Values:
            weights = jnp.where(releases.cells[KNOWN_ENTRY], factor[:, None], 1)
            return chances | {here: weights[..., None]}

        return population.log_integrals(resolved, population.missed, nodes, tilt)

    unseen, slope = jax.linearize(log_missed, ones)
    present = jax.vmap(slope, out_axes=1)(jnp.diag(ones))
    shares = _shares_of_unseen(population, unseen)[:, None] * present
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
    """(steps, states or 1, groups): over the classes, for animals with typical numbers."""
    unseen, rate_map, structure = population.missed, population.rate_map, population.structure
    assert unseen is not None
    linked = rate_map.linked(resolved, unseen.cells, None)
    survival = rate_map.chances(linked, unseen.tallies.sampled)[rate_map.survival][..., 0]
    shares = jnp.exp(unseen.individuals.log_shares(structure.variation, resolved.values))
    shares = shares * (population.abundance.seen if structure.empirical else 1)
    members = shares[:, None] * jax.nn.one_hot(unseen.groups, structure.variation.groups)
    return (survival * jnp.ones_like(shares)) @ members / members.sum(axis=0)
