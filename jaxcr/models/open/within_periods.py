"""The cells of a chance of capture in a robust design."""

from dataclasses import dataclass

import numpy as np

from jaxcr.design.arrays import Values
from jaxcr.models.open.grid import Grid


@dataclass(frozen=True)
class SecondaryGrid(Grid):
    """`period` is the primary period, and `time` the occasion within it.

    Periods may differ in length, so a formula that needs both has one axis of all the occasions.
    """

    secondary: tuple[int, ...] = ()

    @property
    def _time_axes(self) -> dict[str, list]:
        used = set(self.formula.variables)
        by_period = used & {"period", "Period"} & set(self.variables.built_in)
        by_time = used & {"time", "Time"}
        if (by_period and by_time) or used & set(self.variables.by_occasion):
            return {"occasion": [self.occasions[t] for t in self.times]}
        return {
            name: self._levels[name]
            for name in ["period"] * bool(by_period) + ["time"] * bool(by_time)
        }

    def _time_places(self, occasion: np.ndarray) -> Values:
        places = {name: own[occasion] for name, own in self._of_occasions.items()}
        return places | {"occasion": np.searchsorted(self.times, occasion)}

    def _in_time(self, cells: Values) -> tuple[Values, dict[str, list]]:
        in_cells = {name: cells[name] for name in self._levels if name in cells}
        if "occasion" in cells:
            in_cells = {k: x[self.times][cells["occasion"]] for k, x in self._of_occasions.items()}
            in_cells |= self._covariates(cells["occasion"])
        if "time" in in_cells:
            in_cells["Time"] = 1.0 * in_cells["time"]
        if "period" in in_cells:
            in_cells["Period"] = self.clock[np.cumsum(self.secondary) - 1][in_cells["period"]]
        is_a_column = {"period", "Period"} - set(self.variables.built_in)
        in_cells = {name: x for name, x in in_cells.items() if name not in is_a_column}
        return in_cells, {name: own for name, own in self._levels.items() if name in in_cells}

    @property
    def _levels(self) -> dict[str, list]:
        counts = {"period": len(self.secondary), "time": max(self.secondary)}
        return {name: list(range(1, count + 1)) for name, count in counts.items()}

    @property
    def _of_occasions(self) -> Values:
        """Each occasion's place among the levels."""
        return {
            "period": np.repeat(np.arange(len(self.secondary)), self.secondary),
            "time": np.concatenate([np.arange(count) for count in self.secondary]),
        }
