"""What each variable of a formula is, and the grid of cells that they span.

A cell is a class of animal (its group and labels) under a condition (the occasion, and whether it
was caught before). Axes that the model does not need are left out of the grid.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcr.design.coefficients import Terms
from jaxcr.design.formula import Formula
from jaxcr.design.labels import levels_of, places_of
from jaxcr.design.matrix import Design
from jaxcr.errors import DataError, ModelError
from jaxcr.models.covariates import check_defined
from jaxcr.models.linear import is_factor

KINDS = ("normal", "lognormal", "categorical", "random-walk")
BUILT_IN = ("time", "Time", "b")
MOST_CELLS = 20_000


class Settings(NamedTuple):
    """A `Closed`, with its formula parsed."""

    formula: Formula
    heterogeneity: bool
    kinds: Mapping[str, str]
    priors: Mapping[str, Any]
    fixed: Mapping[str, Any]

    def kind(self, name: str, default: str) -> str:
        """A covariate's distribution: as the user gave it, or as C() implies, or the default."""
        return self.kinds.get(name, "categorical" if self.as_factor(name) else default)

    def as_factor(self, name: str) -> bool:
        return is_factor(name, self.formula)


@dataclass(frozen=True)
class Layout:
    settings: Settings
    occasions: tuple[int, ...]
    sampled: np.ndarray  # (groups, occasions)
    groups: list[str]  # Empty unless there are several.
    kinds: dict[str, str]  # Each individual covariate's distribution.
    labels: dict[str, list[str]]  # The levels of the categorical ones.
    by_occasion: dict[str, np.ndarray]

    def __post_init__(self) -> None:
        formula = self.settings.formula
        if "group" in formula.variables and not self.groups:
            raise ModelError(f"{formula.text!r} uses group, but the animals are not in groups.")
        if (cells := math.prod(self.shape)) > MOST_CELLS:
            raise ModelError(
                f"{formula.text!r} spans {cells:,} cells; the limit is {MOST_CELLS:,}."
            )
        for name, levels in self.levels.items():
            if len(levels) < 2 and name in formula.variables:
                raise ModelError(f"{name} is constant in these data. Take it out of the formula.")
        for factor in formula.factors:
            if factor.kind == "C" and factor.variable not in self.levels:
                raise ModelError(f"{factor.variable} cannot be a factor, in {formula.text!r}.")
        check_defined(formula, self.kinds)

    @property
    def statics(self) -> tuple[str, ...]:
        return tuple(name for name, kind in self.kinds.items() if kind.endswith("normal"))

    @property
    def walks(self) -> tuple[str, ...]:
        return tuple(name for name, kind in self.kinds.items() if kind == "random-walk")

    @cached_property
    def times(self) -> np.ndarray:
        """The places of the occasions that were sampled."""
        return np.flatnonzero(self.sampled.any(axis=0))

    @cached_property
    def class_axes(self) -> dict[str, list]:
        return ({"group": self.groups} if self.groups else {}) | self.labels

    @cached_property
    def condition_axes(self) -> dict[str, list]:
        used = set(self.settings.formula.variables)
        by_time = used & {"time", "Time", *self.by_occasion, *self.walks}
        axes = {"time": [self.occasions[t] for t in self.times]} if by_time else {}
        return axes | ({"b": [0, 1]} if "b" in used else {})

    @property
    def axes(self) -> dict[str, list]:
        return self.class_axes | self.condition_axes

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def classes(self) -> int:
        return math.prod(map(len, self.class_axes.values()))

    @property
    def conditions(self) -> int:
        return math.prod(map(len, self.condition_axes.values()))

    @cached_property
    def levels(self) -> dict[str, list]:
        """The levels of every variable that is not a number."""
        labelled = {k: v[self.times] for k, v in self.by_occasion.items() if v.dtype == object}
        return self.axes | {name: levels_of(values) for name, values in labelled.items()}

    @cached_property
    def terms(self) -> Terms:
        design = Design(self.settings.formula, self.levels, {*self.statics, *self.walks})
        basis = design.basis(self._cells, math.prod(self.shape))
        return Terms("p", design, basis.reshape(self.shape + basis.shape[1:]))

    @property
    def basis(self) -> np.ndarray:
        """(classes, conditions, monomials, columns)."""
        basis = self.terms.basis
        return basis.reshape(self.classes, self.conditions, *basis.shape[-2:])

    @property
    def condition_times(self) -> np.ndarray:
        """The place of each condition's occasion."""
        return self._cells["Time"][: self.conditions].astype(int)

    def condition(self, occasion: np.ndarray | int, caught_before: np.ndarray) -> np.ndarray:
        """The place among the conditions, from an occasion's place. The arguments broadcast."""
        by_time, by_b = ("time" in self.condition_axes), ("b" in self.condition_axes)
        time = np.minimum(np.searchsorted(self.times, occasion), len(self.times) - 1)
        return time * by_time * (1 + by_b) + caught_before * by_b

    def class_of(self, places: np.ndarray) -> np.ndarray:
        """The place among the classes, from (..., 1 + labels) places: the group's, then labels'."""
        sizes = (len(self.sampled), *map(len, self.labels.values()))
        return np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), sizes)

    @cached_property
    def _cells(self) -> dict[str, np.ndarray]:
        size = math.prod(self.shape)
        cells = dict(zip(self.axes, np.indices(self.shape).reshape(-1, size), strict=True))
        occasion = self.times[cells.get("time", np.zeros(size, dtype=int))]
        for name, values in self.by_occasion.items():
            if (missing := pd.isna(values[self.times])).any():
                when = self.occasions[self.times[np.argmax(missing)]]
                raise DataError(f"{name} is missing on occasion {when}. Give a value for it.")
            coded = places_of(values, self.levels[name]) if name in self.levels else values
            cells[name] = coded[occasion]
        return cells | {"Time": occasion.astype(float)}
