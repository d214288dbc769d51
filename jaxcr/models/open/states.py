"""Where each animal was on each occasion, given its whole history."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.data.histories import Histories
from jaxcr.design.arrays import Array
from jaxcr.integrate.deterministic import fixed_nodes
from jaxcr.integrate.nodes import Nodes
from jaxcr.models.open.binding import join
from jaxcr.models.open.forward import Chances
from jaxcr.models.open.lines import Lines, whole_lines
from jaxcr.models.open.population import OpenPopulation
from jaxcr.models.open.predictors import Resolved
from jaxcr.models.open.settings import OpenSettings

_DRAWS = 1000


def state_chances(
    settings: OpenSettings, data: Histories, draws: Mapping[str, Array]
) -> np.ndarray:
    """(rows, occasions, states + 1), the last being that of no state, over thinned draws.

    It is NaN where the model says nothing: after a removal, and perhaps before the first capture.
    """
    layout, records, rows, population, *_ = join(settings, data)
    lines = whole_lines(layout, records, np.ones(len(records.counts)))
    nodes = fixed_nodes(population.integrals(lines), 1, shared=False)
    count = len(next(iter(draws.values())))
    each = [
        layout.resolved(
            population.predictors, population.space.fixed | {k: x[i] for k, x in draws.items()}
        )
        for i in np.linspace(0, count - 1, min(count, _DRAWS)).astype(int)
    ]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *each)
    missed = np.moveaxis(np.asarray(_mean_missed(population, lines, nodes, stacked)), -1, 0)
    alive = missed + (records.histories[..., None] == np.arange(len(data.states)) + 1)
    chances = np.concatenate([alive, 1 - alive.sum(axis=-1, keepdims=True)], axis=-1).clip(0, 1)
    caught = records.histories > 0
    chances[(caught.cumsum(axis=1) == 0) & (not settings.counted)] = np.nan
    chances[(caught[:, ::-1].cumsum(axis=1)[:, ::-1] == 0) & records.removed[:, None]] = np.nan
    return chances[rows]


@jax.jit
def _mean_missed(population: OpenPopulation, lines: Lines, nodes: Nodes, draws: Resolved) -> Array:
    """(steps, states, rows): the chance of having been alive there, but missed."""
    rows, candidates = lines.possible.shape
    ones = jnp.ones((*lines.tallies.seen.shape[:2], rows))

    def total(factors: Array, resolved: Resolved) -> Array:
        def tilt(chances: Chances, _: Lines) -> Chances:
            by_line = jnp.repeat(factors, candidates, axis=-1)[..., None]
            return chances._replace(missed=chances.missed * by_line)

        return population.log_integrals(resolved, lines, nodes, tilt).sum()

    def add(so_far: Array, resolved: Resolved) -> tuple[Array, None]:
        return so_far + jax.grad(total)(ones, resolved), None

    return jax.lax.scan(add, 0 * ones, draws)[0] / len(draws.vectors["phi"])
