"""What follows from a fitted population: its future, and why its growth has varied."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcr.contracts import offered
from jaxcr.errors import DataError, ModelError, listed, suggest
from jaxcr.models.joint import kalman
from jaxcr.models.joint.counts import Counts, cells_by_year, rate_of
from jaxcr.models.joint.joined import Joined
from jaxcr.models.joint.tables import TableLayout
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.rate_map import RateMap

ALL, STRUCTURE, CHANCE = "all", "stage structure", "chance"
_STEP = 1e-6


class Projection(NamedTuple):
    """One part of `Counts`, and some draws of the joint model along one leading axis."""

    joined: Joined
    key: str
    draws: Values

    @classmethod
    def of(cls, joined: Joined, key: str | None, draws: Values) -> "Projection":
        keys = joined.populations
        if not keys:
            raise ModelError("This needs a population, and no part of the model is Counts.")
        if key not in keys and (key is not None or len(keys) > 1):
            raise ModelError(f"part= names the Counts that are meant. {suggest(key, keys)}")
        return cls(joined, key or keys[0], draws)

    @property
    def model(self) -> Counts:
        return cast(Counts, self.joined.models[self.key])

    @property
    def years(self) -> np.ndarray:
        return self.joined.data[self.key].years

    @property
    def sizes(self) -> Float[np.ndarray, "draws years stages"]:
        return 1.0 * self.draws[self.joined.parts[self.key].naming("N_t")]

    def rates(
        self, ahead: int = 0, given: Mapping[str, object] | None = None
    ) -> Float[np.ndarray, "draws intervals cells"]:
        """In each of the study's intervals; or so many after its last, were that like each."""
        found, unused = [np.zeros((len(self.sizes), len(self.years) - 1, 0))], set(given or ())
        for cell in self.model._dynamics.cells:
            rate = rate_of(cell)
            layout, rate_map, draws = self._source_of(rate)
            predictor, table = layout.predictors[rate], self._cells(layout, cell, ahead)
            changed = {k: x for k, x in (given or {}).items() if k in predictor.formula.variables}
            new, unused = table.assign(**layout.typical, **changed), unused - changed.keys()
            found.append(layout.predicted(rate_map, rate, draws, new)[..., None])
        if unused:
            raise DataError(f"No rate of the population has {listed(sorted(unused))}, of newdata.")
        return np.concatenate(found, axis=-1)

    def future(
        self, newdata: pd.DataFrame, rng: np.random.Generator
    ) -> Float[np.ndarray, "draws years stages"]:
        """With a row of covariates for each step, of which the first leads from the last count."""
        dynamics, sizes = self.model._dynamics, [self.sizes[:, -1]]
        draws = np.arange(len(sizes[0]))
        for step in range(len(newdata)):
            given = {str(name): column.iloc[step] for name, column in newdata.items()}
            like = rng.integers(len(self.years) - 1, size=len(draws))
            survival, recruitment = dynamics.matrices(self.rates(step + 1, given)[draws, like], np)
            sizes.append(kalman.next_year(sizes[-1], survival, recruitment, dynamics.is_noisy, rng))
        return np.stack(sizes[1:], axis=1)

    def contributions(self) -> dict[str, Float[np.ndarray, " draws"]]:
        """To the variance of growth between years, by Koons et al.'s (2016) transient experiment.

        Growth is taken as linear about the mean rates and the mean shares of the stages.
        """
        dynamics, rates, sizes = self.model._dynamics, self.rates(), self.sizes[:, :-1]
        shares = sizes / np.maximum(sizes.sum(axis=-1, keepdims=True), 0.5)
        usual_rates, usual_shares = (
            rates.mean(axis=1, keepdims=True),
            shares.mean(axis=1, keepdims=True),
        )

        def growth(rates: np.ndarray, shares: np.ndarray = usual_shares) -> np.ndarray:
            survival, recruitment = dynamics.matrices(rates, np)
            return np.sum(shares * np.sum(survival + recruitment, axis=-1), axis=-1)

        moves = {
            cell: (
                growth(usual_rates + _STEP * is_it * (rates - usual_rates)) - growth(usual_rates)
            )
            / _STEP
            for cell, is_it in zip(dynamics.cells, np.eye(len(dynamics.cells)), strict=True)
        }
        moves[STRUCTURE] = growth(usual_rates, shares) - growth(usual_rates)
        found = {name: np.mean(x * sum(moves.values()), axis=1) for name, x in moves.items()}
        if dynamics.is_noisy:
            realised = self.draws[self.joined.parts[self.key].naming("growth")]
            found[CHANCE] = np.var(realised - growth(rates, shares), axis=1)
        return found

    def _source_of(self, rate: str) -> tuple[TableLayout, RateMap, Values]:
        if rate in self.model._own and rate not in self.joined.parts[self.key].naming.pooled:
            own = offered(self.joined.bounds[self.key].parameters)
            return own.layout, own.rate_map, self.joined.as_drawn(self.key, self.draws)
        return self.joined.pool.layout, self.joined.rate_map, self.draws

    def _cells(self, layout: TableLayout, cell: str, ahead: int) -> pd.DataFrame:
        """A year that another part has seen, such as that of the last count, is as it was."""
        predictor, year = layout.predictors[rate_of(cell)], self.years[-2] + ahead
        is_seen = ahead and year in predictor.axes.get("time", [year])
        table = cells_by_year(layout, cell, 0 * self.years + year if is_seen else self.years)
        if is_seen or not ahead:
            return table
        if "Time" in table:
            table = table.assign(Time=table["Time"] + year - table["time"].astype(int))
        return table if "time" in predictor.formula.fixed_variables else table.assign(time=year)
