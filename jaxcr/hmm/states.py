"""Where each animal was on each occasion, given its whole history."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxcr.data.histories.container import Histories
from jaxcr.hmm.binding import join
from jaxcr.hmm.chain import spans
from jaxcr.hmm.forward import weight_of
from jaxcr.hmm.population import OpenPopulation
from jaxcr.hmm.rates import Resolved
from jaxcr.hmm.releases import Releases, whole_histories
from jaxcr.hmm.settings import OpenSettings
from jaxcr.integration import Nodes, fixed_nodes
from jaxcr.parameters.arrays import Array, Values

_DRAWS = 1000


def state_chances(
    settings: OpenSettings, data: Histories, draws: Mapping[str, Array]
) -> xr.DataArray:
    """(rows, occasions, states), over thinned draws.

    It is NaN where the model says nothing: after a removal, and perhaps before the first capture.
    """
    layout, records, rows, population, *_ = join(settings, data)
    # Without the shortcut of cutting at each capture, the weights reach every step of a history.
    structure = population.structure._replace(chain=replace(layout.chain, reveals=False))
    population = replace(population, structure=structure)
    releases = whole_histories(layout, records, np.ones(len(records.counts)), in_windows=False)
    nodes = fixed_nodes(population.integrals(releases), 1, shared=False)
    count = len(next(iter(draws.values())))
    each = [
        layout.resolved(
            population.predictors, population.space.fixed | {k: x[i] for k, x in draws.items()}
        )
        for i in np.linspace(0, count - 1, min(count, _DRAWS)).astype(int)
    ]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *each)
    alive = np.moveaxis(np.asarray(_mean_living(population, releases, nodes, stacked)), -1, 0)
    chances = np.concatenate([alive, 1 - alive.sum(axis=-1, keepdims=True)], axis=-1).clip(0, 1)
    is_early = np.arange(len(data.occasions)) < records.cohorts[:, None]
    is_late = records.histories[:, ::-1].cumsum(axis=1)[:, ::-1] == 0
    is_known_dead = layout.chain.is_final[records.histories].any(axis=1)
    chances[is_early & settings.has_ages] = np.nan
    chances[is_late & (records.removed & ~is_known_dead)[:, None]] = np.nan
    labels = [label for block in layout.chain.process.states.values() for label in block]
    coords = {
        "row": range(len(rows)),
        "occasion": list(data.occasions),
        "state": [*labels[:-1], "absent"] if settings.has_entries else labels,
    }
    return xr.DataArray(chances[rows], coords, name="probability")


@jax.jit
def _mean_living(
    population: OpenPopulation, releases: Releases, nodes: Nodes, draws: Resolved
) -> Array:
    """(steps, states, rows): the chance of each state but the last."""
    rows, candidates = releases.individuals.possible.shape
    chain = population.structure.chain
    living = {block: chain.states[block] for block in chain.living}
    ones = jnp.ones((population.predictors.steps, sum(living.values()), rows))

    def total(factors: Array, resolved: Resolved) -> Array:
        def tilt(chances: Values, _: Releases) -> Values:
            by_release = jnp.repeat(factors, candidates, axis=-1)[..., None]
            return chances | {weight_of(k): by_release[:, at] for k, at in spans(living).items()}

        return population.log_integrals(resolved, releases, nodes, tilt).sum()

    def add(so_far: jax.Array, resolved: Resolved) -> tuple[jax.Array, None]:
        return so_far + jax.grad(total)(ones, resolved), None

    return jax.lax.scan(add, 0 * ones, draws)[0] / len(jax.tree.leaves(draws)[0])
