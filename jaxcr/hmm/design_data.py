"""The cells over which one parameter varies, and the cell that holds for an animal at each step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxcr.errors import ModelError
from jaxcr.hmm.moves import Moves
from jaxcr.hmm.timetable import JUST_CAUGHT
from jaxcr.individuals.variables import Variables
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.design_data import (
    DesignData,
    cell_index,
    checked_axes,
    grid_cells,
    grid_shape,
)
from jaxcr.parameters.formula import Formula
from jaxcr.parameters.links import LOG_RATE
from jaxcr.parameters.parameter import Parameter
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.settings import Settings
from jaxcr.parameters.timescale import median_interval

_SHOWN_ALONG_A_TREND = 12
_LOG_RATIO = LOG_RATE._replace(remark="on the log of each move's chance over that of staying")


@dataclass(frozen=True)
class Grid:
    """Its axes are among the group, the labels, time, cohort, age, transient, B and state.

    A label that has only random effects is no axis, since it may have hundreds of levels.

    Attributes:
        times: The places of the occasions that have the parameter.
        lag: 1 if it belongs to the interval after its occasion, and 0 if to the occasion.
        clock: The time of each occasion since the first.
        age_step: What each occasion adds to `Age`; None if it is the time that has really passed.
        capped: Whether the last of the `ages` holds all older animals too.
        initial_ages: In occasions, for each level of the label that gives them.
        moves: If it is psi's, and has a formula for them. They then take the place of the states.
        first_occasions: In a robust design, those of the periods, which are then its occasions.
        most_shown: If it has more cells than this, only some along a trend are reported.
    """

    parameter: Parameter
    formula: Formula
    settings: Settings
    variables: Variables
    occasions: tuple[int, ...]
    times: np.ndarray
    lag: int
    clock: np.ndarray
    ages: range = range(0)
    states: tuple[str, ...] = ()
    age_step: float | None = 1.0
    capped: bool = False
    omitted: str = ""  # An axis that is left out.
    initial_ages: np.ndarray | None = None
    moves: Moves | None = None
    first_occasions: np.ndarray | None = None
    most_shown: float = np.inf

    @property
    def name(self) -> str:
        return self.parameter.name

    @cached_property
    def axes(self) -> dict[str, list]:
        used, variables = set(self.formula.variables), self.variables
        built_in = used & set(variables.built_in)
        on_grid = (
            used if self.parameter.acts == "entry" else {*self.formula.fixed_variables, *built_in}
        )
        axes = {name: levels for name, levels in variables.class_axes.items() if name in on_grid}
        axes |= {name: label.levels for name, label in variables.changing.items() if name in used}
        axes |= self._time_axes
        if built_in & {"cohort", "Cohort"}:
            axes["cohort"] = list(self.occasions[:-1])
        if used & {"age", "Age"} and self.ages:
            axes["age"] = list(self.ages)
        axes |= {name: [0, 1] for name in ("transient", "b", "B") if name in built_in}
        if self.moves:
            axes["move"] = list(self.moves.labels)
        elif "state" in used and self.states:
            axes["state"] = list(self.states)
        axes.pop(self.omitted, None)
        return checked_axes(axes, self.formula)

    @property
    def shape(self) -> tuple[int, ...]:
        return grid_shape(self.axes)

    @cached_property
    def of_wholes(self) -> "Grid":
        """With a cell for each whole matrix of psi, or each set of shares of entry."""
        inner = {"transition": "move" if self.moves else "state", "entry": "time"}
        return replace(self, omitted=inner.get(self.parameter.acts, ""))

    @cached_property
    def shown(self) -> "Grid":
        """The cells that are reported. `Age` alone has one for each number of typical intervals."""
        if self._by_occasion or "time" not in self.axes:
            return self
        return replace(self, age_step=median_interval(np.diff(self.clock)))

    @property
    def labelled(self) -> dict[str, list]:
        """Its dimensions in the draws. Those that differ between phi and p have names to match."""
        names = {"time": "interval"} if self.lag else {"age": "capture_age"} if self.ages else {}
        axes = zip(self.shown.axes.items(), self.thinning, strict=True)
        return {names.get(name, name): levels[kept] for (name, levels), kept in axes}

    @property
    def thinning(self) -> tuple[slice, ...]:
        """The part of each axis of `shown` that is reported."""
        is_large = math.prod(self.shown.shape) > self.most_shown
        trends = {"time", "age"} - set(self.formula.variables) if is_large else ()
        return tuple(
            slice(None, None, -(-len(levels) // _SHOWN_ALONG_A_TREND) if name in trends else None)
            for name, levels in self.shown.axes.items()
        )

    @cached_property
    def predictor(self) -> Predictor:
        variables, cells = self.variables, grid_cells(self.axes)
        in_cells, levels = self._in_time(cells)
        if "age" in cells and self.ages:
            in_cells["Age"] = self._elapsed(cells)
        if "Cohort" in variables.built_in and "cohort" in cells:
            in_cells["Cohort"] = self.clock[cells["cohort"]]
        levels |= variables.occasion_levels(self.times) | self._off_grid
        if self.moves:
            in_cells["state"], in_cells["to"] = (
                x[cells["move"]] for x in (self.moves.origins, self.moves.destinations)
            )
            levels |= {"state": list(self.states), "to": list(self.states)}
        elif {"move", "to"} & set(variables.built_in) & set(self.formula.variables):
            raise ModelError(
                f"Only psi's formula can use move or to, as {self.formula.text!r} does."
            )
        design_data = DesignData(
            *(self.axes, in_cells, levels),
            individual=variables.numbers,
            observed=variables.observed,
            occurring=variables.occurring,
            shown=self.shown.axes,
            nested=("period", "time") if "occasion" in self.axes else (),
            has_mixture=variables.has_mixture,
        )
        link = _LOG_RATIO if self.moves else None
        return self.settings.predictor(self.parameter, design_data, link, self.formula)

    def measured_on(self, step: np.ndarray) -> np.ndarray:
        """The occasion whose covariates hold. An interval has those of the one before it."""
        occasion = step if self.first_occasions is None else self.first_occasions[step]
        return (occasion - self.lag).clip(0)

    def index(
        self, classes: np.ndarray, cohorts: np.ndarray, responses: Any, step: np.ndarray
    ) -> Values:
        """The cell that holds, or any where none does; and any effect that is off the grid.

        Each is (steps, states or 1, releases or 1). `responses` and `step` broadcast to that.
        """
        occasion, labels = step - self.lag, self._class_places(classes)
        along = self._time_places(occasion) | {"cohort": cohorts}
        along |= {"transient": 1 * (step == cohorts + 1)}
        along |= {"b": 1 * np.not_equal(responses, 0), "B": 1 * np.equal(responses, JUST_CAUGHT)}
        along |= labels
        for name, label in self.variables.changing.items():
            along[name] = label.sequences[labels[f"_{name}"], self.measured_on(step)]
        if self.ages:
            along["age"] = occasion - cohorts - self.ages[0]
        if self.ages and self.initial_ages is not None:
            along["age"] = along["age"] + self.initial_ages[labels[self.variables.initial_age]]
        if self.states:
            along["state"] = np.arange(len(self.states))[:, None]
        if self.moves:
            along["move"] = np.arange(len(self.moves.labels))[:, None]
        cells = 0 * occasion + cell_index(self.axes, along)
        of_releases = {name: levels[None, None] for name, levels in labels.items()}
        effects = self.predictor.off_grid if self._off_grid else []
        return {self.name: cells} | {
            term.name: self.predictor.level_index(term, cells, of_releases) for term in effects
        }

    def sample(self, classes: np.ndarray, numbers: Values, counts: np.ndarray) -> np.ndarray:
        """A short matrix with the design's mean cross-product over the classes that were seen."""
        axes = {k: levels for k, levels in self.axes.items() if k in self.variables.class_axes}
        owners = np.broadcast_to(cell_index(axes, self._class_places(classes)), counts.shape)
        basis = self.predictor.basis
        basis = basis.reshape(math.prod(grid_shape(axes)), -1, *basis.shape[1:])
        roots = np.sqrt(counts / counts.sum() / basis.shape[1])
        weighted = roots[:, None] * self.predictor.features(numbers, len(counts))
        parts = (np.linalg.qr(weighted[owners == k], "r") @ basis[k] for k in np.unique(owners))
        return np.vstack([part.reshape(-1, basis.shape[-1]) for part in parts])

    @property
    def _off_grid(self) -> dict[str, list]:
        labels = self.variables.class_axes
        return {k: labels[k] for k in self.formula.groups if k in labels and k not in self.axes}

    @property
    def _by_occasion(self) -> bool:
        periods = {"period", "Period"} & set(self.variables.built_in)
        names = {"time", "Time", *periods, *self.variables.by_occasion}
        return bool(names & set(self.formula.variables))

    @property
    def _time_axes(self) -> dict[str, list]:
        by_elapsed_time = "Age" in self.formula.variables and self.ages and self.age_step is None
        if self._by_occasion or by_elapsed_time:
            return {"time": [self.occasions[t] for t in self.times]}
        return {}

    def _time_places(self, occasion: np.ndarray) -> Values:
        return {"time": np.searchsorted(self.times, occasion)}

    def _in_time(self, cells: Values) -> tuple[Values, dict[str, list]]:
        """In each cell, the variables that go with the occasion; and any factor's levels."""
        if "time" not in cells:
            return {}, {}
        in_cells = self._covariates(cells["time"]) | {"Time": self.clock[self.times][cells["time"]]}
        if self.first_occasions is None:
            return in_cells, {}
        aliases = {"period": cells["time"], "Period": in_cells["Time"]}
        aliases = {name: x for name, x in aliases.items() if name in self.variables.built_in}
        return in_cells | aliases, {"period": self.axes["time"]} if "period" in aliases else {}

    def _covariates(self, index: np.ndarray) -> Values:
        """Those of the occasions, at these places among its times."""
        names = set(self.variables.by_occasion) & set(self.formula.variables)
        on_occasions = self.variables.on_occasions
        return {name: on_occasions(name, self.times, self.occasions)[index] for name in names}

    def _elapsed(self, cells: Mapping[str, np.ndarray]) -> np.ndarray:
        """`Age` in each cell. In those that no animal can be in, intervals are typical."""
        occasions = cells["age"] + self.ages[0]
        typical = occasions * (self.age_step or median_interval(np.diff(self.clock)))
        if self.age_step is not None or "time" not in cells:
            return typical
        now = self.times[cells["time"]]
        oldest = self.capped & (occasions == self.ages[-1])
        elapsed = self.clock[now] - self.clock[np.maximum(now - occasions, 0)]
        return np.where((occasions > now) | oldest, typical, elapsed)

    def _class_places(self, classes: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(("group", *self.variables.labels), classes.T, strict=True))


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
        positions = {name: index[occasion] for name, index in self._of_occasions.items()}
        return positions | {"occasion": np.searchsorted(self.times, occasion)}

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
        return in_cells, {name: labels for name, labels in self._levels.items() if name in in_cells}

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
