"""The cells over which one parameter varies, and the cell that holds for an animal at each step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxcr.design.arrays import Values
from jaxcr.design.formula import Formula
from jaxcr.design.links import LOG_RATE, LOGIT
from jaxcr.design.predictor import Predictor, grid_cells, grid_shape
from jaxcr.errors import ModelError
from jaxcr.models.open.timescale import median_interval
from jaxcr.models.variables import Variables

_MOST_CELLS = 50_000


@dataclass(frozen=True)
class Grid:
    """Its axes are among the group, the labels, time, age and state, in that order.

    Attributes:
        times: The places of the occasions that have the parameter.
        lag: 1 if it belongs to the interval after its occasion, and 0 if to the occasion.
        clock: The time of each occasion since the first.
        age_step: What each occasion adds to `Age`; None if it is the time that has really passed.
        capped: Whether the last of the `ages` holds all older animals too.
    """

    name: str
    formula: Formula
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

    @cached_property
    def axes(self) -> dict[str, list]:
        used, variables = set(self.formula.variables), self.variables
        axes = {name: levels for name, levels in variables.class_axes.items() if name in used}
        by_elapsed_time = "Age" in used and self.ages and self.age_step is None
        if self._by_occasion or by_elapsed_time:
            axes["time"] = [self.occasions[t] for t in self.times]
        if used & {"age", "Age"} and self.ages:
            axes["age"] = list(self.ages)
        if "state" in used and self.states:
            axes["state"] = list(self.states)
        axes.pop(self.omitted, None)
        cells = math.prod(grid_shape(axes))
        if cells > _MOST_CELLS:
            text = self.formula.text
            raise ModelError(f"{text!r} spans {cells:,} cells; the limit is {_MOST_CELLS:,}.")
        return axes

    @property
    def shape(self) -> tuple[int, ...]:
        return grid_shape(self.axes)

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
        return {names.get(name, name): levels for name, levels in self.shown.axes.items()}

    @cached_property
    def predictor(self) -> Predictor:
        variables, cells = self.variables, grid_cells(self.axes)
        in_cells = {}
        if "time" in cells:
            in_cells["Time"] = self.clock[self.times][cells["time"]]
        if "age" in cells and self.ages:
            in_cells["Age"] = self._elapsed(cells)
        for name in set(variables.by_occasion) & set(self.formula.variables):
            in_cells[name] = variables.on_occasions(name, self.times, self.occasions)[cells["time"]]
        return Predictor(
            name=self.name,
            formula=self.formula,
            link=LOG_RATE if self.name == "entry" else LOGIT,
            axes=self.axes,
            in_cells=in_cells,
            levels=variables.occasion_levels(self.times),
            individual=variables.numbers,
            by_cell=self.name != "entry",
        )

    def places(self, classes: np.ndarray, cohorts: np.ndarray) -> np.ndarray:
        """(steps, states or 1, releases or 1): the cell that holds, or any where none does."""
        occasion = np.arange(len(self.occasions))[:, None, None] - self.lag
        along = self._class_places(classes) | {"time": np.searchsorted(self.times, occasion)}
        if self.ages:
            along["age"] = occasion - cohorts - self.ages[0]
        if self.states:
            along["state"] = np.arange(len(self.states))[:, None]
        return 0 * occasion + self._ravel(along, self.axes)

    def sample(self, classes: np.ndarray, numbers: Values, counts: np.ndarray) -> np.ndarray:
        """A short matrix with the design's mean cross-product over the classes that were seen."""
        axes = {k: levels for k, levels in self.axes.items() if k in self.variables.class_axes}
        owners = np.broadcast_to(self._ravel(self._class_places(classes), axes), counts.shape)
        basis = self.predictor.basis
        basis = basis.reshape(math.prod(grid_shape(axes)), -1, *basis.shape[1:])
        roots = np.sqrt(counts / counts.sum() / basis.shape[1])
        weighted = roots[:, None] * self.predictor.features(numbers, len(counts))
        parts = (np.linalg.qr(weighted[owners == k], "r") @ basis[k] for k in np.unique(owners))
        return np.vstack([part.reshape(-1, basis.shape[-1]) for part in parts])

    @property
    def _by_occasion(self) -> bool:
        return bool({"time", "Time", *self.variables.by_occasion} & set(self.formula.variables))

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

    @staticmethod
    def _ravel(along: Mapping[str, np.ndarray], axes: Mapping[str, list]) -> np.ndarray:
        place = np.zeros((), dtype=int)
        for name, levels in axes.items():
            place = place * len(levels) + along[name].clip(0, len(levels) - 1)
        return place
