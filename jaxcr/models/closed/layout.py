"""The cells of a closed model, and capture histories as tallies in them.

A cell is a class of animal (its group and labels) under a condition (the occasion, and whether it
was caught before, or just before). Axes that the model does not need are left out of the grid.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jaxcr.data.histories.container import Histories
from jaxcr.errors import DataError
from jaxcr.individuals.reading_variables import check_histories, read_variables
from jaxcr.individuals.rows import Rows
from jaxcr.layout import Layout
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.design_data import (
    MIXTURE,
    DesignData,
    cell_index,
    checked_axes,
    grid_cells,
    grid_shape,
)
from jaxcr.parameters.parameter import CAPTURE
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.rate_map import RateMap
from jaxcr.parameters.settings import Settings


class ClosedSettings(Settings):
    built_in = "time", "Time", "b"
    optional = "B", MIXTURE


@dataclass(frozen=True, eq=False)
class ClosedLayout(Layout[RateMap]):
    occasions: tuple[int, ...]
    sampled: Bool[np.ndarray, "groups occasions"]

    @cached_property
    def times(self) -> np.ndarray:
        """The places of the occasions that were sampled."""
        return np.flatnonzero(self.sampled.any(axis=0))

    @cached_property
    def condition_axes(self) -> dict[str, list]:
        used = set(self.settings.names)
        by_time = used & {"time", "Time", *self.variables.by_occasion, *self.variables.walks}
        axes = {"time": [self.occasions[t] for t in self.times]} if by_time else {}
        flags = (name for name in ("b", "B") if name in used & {"b", *self.variables.built_in})
        return axes | {name: [0, 1] for name in flags}

    @cached_property
    def axes(self) -> dict[str, list]:
        axes = self.variables.class_axes | self.condition_axes
        return checked_axes(axes, self.settings.formulas["p"])

    @property
    def shown_axes(self) -> dict[str, dict[str, list]]:
        """A covariate's mean differs by group, and so then does p."""
        by_group = "group" in self.settings.names or self.variables.numbers
        return {"p": {name: x for name, x in self.axes.items() if name != "group" or by_group}}

    @property
    def classes(self) -> int:
        return math.prod(self.variables.sizes)

    @property
    def conditions(self) -> int:
        return math.prod(grid_shape(self.condition_axes))

    @cached_property
    def predictors(self) -> dict[str, Predictor]:
        variables = self.variables
        time = grid_cells(self.axes).get("time", np.zeros(self.classes * self.conditions, int))
        in_cells = {"Time": self.times[time].astype(float)}
        for name in variables.by_occasion:
            in_cells[name] = variables.on_occasions(name, self.times, self.occasions)[time]
        design_data = DesignData(
            *(self.axes, in_cells, variables.occasion_levels(self.times)),
            individual=variables.numbers,
            observed=variables.observed,
            shown=self.shown_axes["p"],
            has_mixture=variables.has_mixture,
        )
        return {"p": self.settings.predictor(CAPTURE, design_data)}

    @property
    def predictor(self) -> Predictor:
        return self.predictors["p"]

    @property
    def basis(self) -> Float[np.ndarray, "classes conditions monomials columns"]:
        basis = self.predictor.basis
        return basis.reshape(self.classes, self.conditions, *basis.shape[-2:])

    @property
    def condition_times(self) -> np.ndarray:
        """The place of each condition's occasion."""
        return self.predictor.design_data.cells["Time"][: self.conditions].astype(int)

    def condition(
        self,
        occasion: np.ndarray | int,
        caught_before: np.ndarray,
        caught_last: np.ndarray | int = 0,
    ) -> np.ndarray:
        """The place among the conditions, from an occasion's place. The arguments broadcast."""
        time = np.searchsorted(self.times, occasion)
        along = {"time": time, "b": 1 * caught_before, "B": 1 * caught_last}
        return cell_index(self.condition_axes, along) + 0 * time + 0 * caught_before

    @property
    def _bases(self) -> dict[str, np.ndarray]:
        return {"p": self.basis}

    def _reported(self, typical: Values) -> dict[str, np.ndarray]:
        """None, since p is shown at the medians that the model itself gives the covariates."""
        return {}


@dataclass(frozen=True, eq=False)
class ClosedRecords(Rows):
    successes: Float[np.ndarray, "rows conditions"]
    trials: Float[np.ndarray, "rows conditions"]


def read_records(settings: ClosedSettings, data: Histories) -> tuple[ClosedLayout, ClosedRecords]:
    """With a record for each row of the data."""
    check_histories(data)
    variables, carried = read_variables(settings, data)
    sampled = sampled_by_group(data, carried.label_index[:, 0])
    layout = ClosedLayout.shared(settings, variables, data.occasions, sampled)
    successes, trials = tally(layout, data.histories > 0, _available(data) & data.sampled)
    return layout, ClosedRecords(
        counts=data.counts, **carried._asdict(), successes=successes, trials=trials
    )


def tally(
    layout: ClosedLayout, caught: np.ndarray, at_risk: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Captures, and chances of capture, as (rows, conditions), from two (rows, occasions)."""
    rows, conditions = len(caught), layout.conditions
    before = np.cumsum(caught, axis=1) > caught
    index = layout.condition(
        np.arange(caught.shape[1]), before, np.roll(caught, 1, axis=1) & before
    )
    index += conditions * np.arange(rows)[:, None]
    successes, trials = (
        np.bincount(index[mask], minlength=rows * conditions).reshape(rows, -1).astype(float)
        for mask in (caught, at_risk)
    )
    return successes, trials


def _available(data: Histories) -> np.ndarray:
    """(rows, occasions): False once an animal has been removed."""
    to_come = np.cumsum(data.histories[:, ::-1], axis=1)[:, ::-1] > 0
    return to_come | ~data.removed[:, None]


def sampled_by_group(data: Histories, group: np.ndarray) -> np.ndarray:
    """(groups, occasions). The animals never seen must have had their group's chances."""
    sampled = np.array([data.sampled[group == g].any(axis=0) for g in range(group.max() + 1)])
    partial = sampled[group] & ~data.sampled & _available(data)
    if partial.any():
        row, occasion = np.argwhere(partial)[0]
        raise DataError(
            f"{data._origin.where(row, data._origin.columns[occasion])}: occasion "
            f"{data.occasions[occasion]} is missing (not sampled) for this animal, but not for "
            "others. In a closed population, a whole group is sampled or it is not. Write 0 if "
            "the animal was not caught, or give a negative frequency if it had been removed."
        )
    return sampled
