"""The design data of a parameter: its distinct cells as a table, and the index into that.

The cells are a grid, whose axes are what the parameter can vary with in steps: the group, labels,
the occasion, age, the state. They depend on a study's design, and not on what was caught.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.formula import ANIMAL, Formula

MIXTURE = "mixture"
_MOST_CELLS = 50_000

Axes = Mapping[str, Sequence]
"""The labels along each axis of a grid."""


@dataclass(frozen=True)
class DesignData:
    """What each variable of a formula is, in each cell.

    Attributes:
        axes: Each is a factor too.
        in_cells: The value in each cell, or in all, of any other variable but the animals' own. For
            a factor it is the level's place.
        levels: Those of the factors among them, and of any whose random effects the family adds
            itself, off the grid.
        individual: The numbers that animals carry. They multiply slopes that the cells hold.
        observed: The values of each number, unless `in_cells` has them all.
        occurring: As `RandomEffects` takes it.
        shown: The axes by which the cells are named, if not all.
        nested: Factors of which only some combinations exist, and so have coefficients.
        has_mixture: Whether `mixture` is a class that is never seen, and no column of the data.
    """

    axes: Mapping[str, list]
    in_cells: Mapping[str, np.ndarray | float] = field(default_factory=dict)
    levels: Mapping[str, list] = field(default_factory=dict)
    individual: Collection[str] = ()
    observed: Mapping[str, np.ndarray] = field(default_factory=dict)
    occurring: Mapping[str, np.ndarray] = field(default_factory=dict)
    shown: Collection[str] | None = None
    nested: tuple[str, ...] = ()
    has_mixture: bool = False

    @classmethod
    def over_factors(
        cls, formula: Formula, levels: Mapping[str, list], **more: Any
    ) -> "DesignData":
        """With an axis for each of these factors that the formula uses."""
        if formula.by_animal:
            raise ModelError(f"This model has no (1 | {ANIMAL}), which {formula.text!r} asks for.")
        return cls({name: x for name, x in levels.items() if name in formula.variables}, **more)

    @property
    def factors(self) -> dict[str, list]:
        return {**self.axes, **self.levels}

    @property
    def size(self) -> int:
        return math.prod(grid_shape(self.axes))

    @cached_property
    def cells(self) -> Values:
        """The table, with a column for each variable."""
        return {**self.in_cells, **grid_cells(self.axes)}


def grid_shape(axes: Axes) -> tuple[int, ...]:
    return tuple(map(len, axes.values()))


def grid_cells(axes: Axes) -> dict[str, np.ndarray]:
    """Each axis's place in every cell of their grid."""
    shape = grid_shape(axes)
    return dict(zip(axes, np.indices(shape).reshape(-1, math.prod(shape)), strict=True))


def cell_index(axes: Axes, along: Mapping[str, Any]) -> np.ndarray:
    """The cell at these places along the axes, which broadcast. One beyond an end is that end."""
    index = np.zeros((), dtype=int)
    for name, levels in axes.items():
        index = index * len(levels) + np.clip(along[name], 0, len(levels) - 1)
    return index


def checked_axes(axes: dict[str, list], formula: Formula) -> dict[str, list]:
    cells = math.prod(grid_shape(axes))
    if cells > _MOST_CELLS:
        raise ModelError(f"{formula.text!r} spans {cells:,} cells; the limit is {_MOST_CELLS:,}.")
    return axes
