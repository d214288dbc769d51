"""The result of fitting an open model, and where it puts each animal on each occasion."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from jaxcr.api.fit import Fit, Plots, Predict
from jaxcr.data.histories.container import Histories
from jaxcr.errors import ModelError
from jaxcr.hmm.binding import join
from jaxcr.hmm.chain import spans
from jaxcr.hmm.forward import weight_of
from jaxcr.hmm.lifetimes import lifetimes
from jaxcr.hmm.model import Open
from jaxcr.hmm.population import OpenPopulation
from jaxcr.hmm.releases import Releases, whole_histories
from jaxcr.hmm.settings import OpenSettings
from jaxcr.inference.hardware import running_on
from jaxcr.integration import Nodes, fixed_nodes
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.rate_map import Resolved
from jaxcr.results.review import averaging


class SurvivalFit(Fit):
    """A fit with a formula for each of its rates, such as phi and p."""

    model: Any

    def predict(
        self, newdata: pd.DataFrame | Mapping[str, Any], parameter: str | None = None
    ) -> pd.DataFrame:
        """`newdata` with the posterior of survival, or of another rate such as "p", beside it.

        It needs a column for each variable of that formula. A random effect is zero unless its
        factor is a column, and is drawn afresh for a new level. "psi" needs `from` and `to` too.

        Args:
            newdata: A DataFrame, or a dict of equally long lists.
            parameter: The rate. By default it is survival.

        Returns:
            Its rows, with the columns mean, sd, median, q2.5 and q97.5.

        Example:
            >>> data = jaxcr.read_histories("dipper.inp", groups=2)
            >>> jaxcr.fit(jaxcr.CJS("~ group"), data, seed=1).predict({"group": ["1", "2"]})
        """
        return self._predicted(newdata, parameter)

    def _predictor(self, parameter: str | None) -> Predict:
        rates = [rate.name for rate in self.model._process.rates]
        rates += ["psi"] if getattr(self.model, "psi", None) else []
        if parameter not in (None, *rates):
            raise ModelError(f"parameter is {' or '.join(map(repr, rates))}, not {parameter!r}.")
        return partial(self.model._predict, self.data, name=parameter)


class OpenFit(SurvivalFit):
    """A fit whose `plot` can show each of its rates, such as "survival" or "capture"."""

    model: Open

    def states(self) -> xr.DataArray:
        """The chance that the animals of each row of the data were in each state on each occasion.

        The last state is "dead", which takes in those that left for good, or after `JollySeber`
        "absent". NaN stands where the model says nothing: after a removal, and except after
        `JollySeber` before the first capture. It is the mean over 1,000 of the draws.

        Returns:
            An array by row, occasion and state.

        Example:
            >>> data = jaxcr.read_histories("dipper.inp", groups=2)
            >>> jaxcr.fit(jaxcr.CJS(), data, seed=1).states()
        """
        with running_on():
            return state_chances(*self.model._adapted(self.data), self._pooled)

    def derived(self, span: tuple[int, int] | None = None) -> pd.DataFrame:
        """What papers report of survival, for each group, state or other class that it varies by.

        `mean_survival` is the geometric mean over the study, per unit of time. `span_survival` and
        `life_expectancy` follow an animal from the youngest age. `length_of_stay` is in a state, or
        in the population of `JollySeber` and `Pradel`. Times are in the unit of the intervals.

        Args:
            span: The first and the last occasion for `span_survival`; by default, the study's.

        Returns:
            A row for each value, with the columns mean, sd, median, q2.5 and q97.5.

        Example:
            >>> data = jaxcr.read_histories("dipper.inp", groups=2)
            >>> jaxcr.fit(jaxcr.CJS("~ time"), data, seed=1).derived(span=(2, 4))
        """
        return averaging.summary({str(name): x for name, x in self._derived(span).items()})

    def _derived(self, span: tuple[int, int] | None) -> xr.Dataset:
        with running_on():
            return lifetimes(join(*self.model._adapted(self.data)).layout, self.draws, span)

    def _plots(self) -> Plots:
        from jaxcr.hmm.plots import overview

        return overview(self, self.model._process, {}) | super()._plots()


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
            population.rate_map, population.space.fixed | {k: x[i] for k, x in draws.items()}
        )
        for i in np.linspace(0, count - 1, min(count, _DRAWS)).astype(int)
    ]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *each)
    alive = np.moveaxis(np.asarray(_mean_living(population, releases, nodes, stacked)), -1, 0)
    chances = np.concatenate([alive, 1 - alive.sum(axis=-1, keepdims=True)], axis=-1).clip(0, 1)
    chances = chances[:, layout.timetable.periods]
    is_early = layout.timetable.periods < records.cohorts[:, None]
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
    ones = jnp.ones((population.rate_map.steps, sum(living.values()), rows))

    def total(factors: Array, resolved: Resolved) -> Array:
        def tilt(chances: Values, _: Releases) -> Values:
            by_release = jnp.repeat(factors, candidates, axis=-1)[..., None]
            return chances | {weight_of(k): by_release[:, at] for k, at in spans(living).items()}

        return population.log_integrals(resolved, releases, nodes, tilt).sum()

    def add(so_far: jax.Array, resolved: Resolved) -> tuple[jax.Array, None]:
        return so_far + jax.grad(total)(ones, resolved), None

    return jax.lax.scan(add, 0 * ones, draws)[0] / len(jax.tree.leaves(draws)[0])
