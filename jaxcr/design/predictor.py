"""From a formula to a parameter's values. Every family's formulas go through here.

A parameter has a value in each cell of a grid, whose axes are what it can vary with in steps: the
group, labels, the occasion, age, the state. The numbers that animals carry, which may be unknown,
multiply slopes that the grid holds. A family says what the axes are, and when each cell holds.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from jaxcr.design.arrays import Values
from jaxcr.design.coefficients import Link, Terms
from jaxcr.design.formula import Formula
from jaxcr.design.labels import as_labels, places_of
from jaxcr.design.matrix import Design, Monomial, product
from jaxcr.errors import DataError, ModelError, listed

MOST_LEVELS = 50


@dataclass(frozen=True)
class Predictor:
    """The parameter `name`, whose link is linear in the terms of its formula.

    Attributes:
        axes: The labels along each axis of its grid. An axis is a factor too.
        in_cells: The value in each cell, or in all, of any other variable but the animals' own. For
            a factor it is the level's place.
        levels: Those of the factors among them.
        individual: The numbers that animals carry.
    """

    name: str
    formula: Formula
    link: Link
    axes: Mapping[str, list]
    in_cells: Mapping[str, np.ndarray | float] = field(default_factory=dict)
    levels: Mapping[str, list] = field(default_factory=dict)
    individual: Collection[str] = ()

    def __post_init__(self) -> None:
        _check_factors(self.formula, {**self.axes, **self.levels})

    @classmethod
    def over_factors(
        cls,
        name: str,
        formula: Formula,
        link: Link,
        levels: Mapping[str, list],
        typical: Mapping[str, float] | None = None,
        individual: Collection[str] = (),
    ) -> "Predictor":
        """With an axis for each of these factors that it uses, and other numbers at `typical`."""
        axes = {factor: own for factor, own in levels.items() if factor in formula.variables}
        return cls(name, formula, link, axes, typical or {}, individual=individual)

    @cached_property
    def terms(self) -> Terms:
        """Its coefficients, with their names and default priors."""
        design = Design(self.formula, {**self.axes, **self.levels}, self.individual)
        shape = grid_shape(self.axes)
        columns: Values = {**self.in_cells, **grid_cells(self.axes)}
        basis = design.basis(columns, math.prod(shape))
        return Terms(self.name, design, basis.reshape(shape + basis.shape[1:]), self.link)

    @property
    def monomials(self) -> tuple[Monomial, ...]:
        """The products of the animals' numbers that have slopes. The first is 1."""
        return self.terms.design.monomials

    @property
    def basis(self) -> np.ndarray:
        """(cells, monomials, coefficients): from the coefficients to each cell's slopes."""
        return self.terms.basis.reshape(-1, *self.terms.basis.shape[-2:])

    @property
    def unscaled(self) -> np.ndarray:
        """What stands for the sample that scales default priors, where there are no data."""
        return np.eye(self.basis.shape[-1])

    def features(self, numbers: Values, size: int) -> np.ndarray:
        """(size, monomials), for so many animals with these numbers."""
        with np.errstate(all="ignore"):
            each = [np.ones(size) * product(monomial, numbers, np) for monomial in self.monomials]
        if not (np.abs(each) < 1e150).all():
            raise ModelError(f"{self.formula.text!r} is undefined for some of its values.")
        return np.transpose(each)

    def at(self, numbers: Values) -> np.ndarray:
        """(*grid, coefficients): the design matrix for an animal with these numbers."""
        return np.einsum("m,...mc->...c", self.features(numbers, 1)[0], self.terms.basis)

    def rows(self, columns: Values, size: int) -> np.ndarray:
        """(size, coefficients): the design matrix for any numbers, and any places of levels."""
        basis = self.terms.design.basis(columns, size)
        return np.einsum("rm,rmc->rc", self.features(columns, size), basis)

    def predicted(self, values: Values, new: pd.DataFrame, draws: int) -> np.ndarray:
        """(draws, rows of `new`) on the link's scale, from draws and fixed values by name."""
        levels = self.terms.design.levels
        columns = {name: new_column(new, name, levels.get(name)) for name in self.formula.variables}
        return self.terms.vector(values, (draws,)) @ self.rows(columns, len(new)).T

    def labelled(
        self, shown: Mapping[str, list] | None = None
    ) -> tuple[dict[str, tuple[str, ...]], dict[str, list]]:
        """The trailing dimensions of its names in the draws, and the labels along each.

        Args:
            shown: The axes over which the parameter itself is reported, if not its own.
        """
        shown = self.axes if shown is None else shown
        several = {term: labels for term, labels in self.terms.labels.items() if labels is not None}
        dims: dict[str, tuple[str, ...]] = {term: (f"{term}_level",) for term in several}
        coords = {f"{term}_level": labels for term, labels in several.items()}
        return dims | {self.name: tuple(shown)}, coords | dict(shown)


def grid_shape(axes: Mapping[str, Sequence]) -> tuple[int, ...]:
    return tuple(map(len, axes.values()))


def grid_cells(axes: Mapping[str, Sequence]) -> dict[str, np.ndarray]:
    """Each axis's place in every cell of their grid."""
    shape = grid_shape(axes)
    return dict(zip(axes, np.indices(shape).reshape(-1, math.prod(shape)), strict=True))


def new_column(new: pd.DataFrame, name: str, levels: Sequence | None) -> np.ndarray:
    """A column of `predict`'s table: numbers, or places among the levels."""
    if name not in new:
        raise DataError(f"newdata needs a column {name!r}. It has: {listed(new.columns)}.")
    if levels is None:
        values = pd.to_numeric(new[name], errors="coerce").to_numpy(float, na_value=np.nan)
        wrong, wanted = np.isnan(values), "a number"
    else:
        given = new[name].astype(int) if new[name].dtype == bool and name == "b" else new[name]
        values = places_of(as_labels(given), [*map(str, levels)])
        wrong, wanted = values < 0, f"one of {listed(levels)}"
    if wrong.any():
        raise DataError(f"In newdata, {name} must be {wanted}, not {new[name][wrong].iloc[0]!r}.")
    return values


def _check_factors(formula: Formula, levels: Mapping[str, Sequence]) -> None:
    for name in (name for name in formula.variables if name in levels):
        if len(levels[name]) < 2 and name != "state":  # One state is a case of several.
            raise ModelError(f"{name} is constant in these data. Take it out of the formula.")
        if (count := len(levels[name])) > MOST_LEVELS and name not in ("time", "age", "group"):
            raise ModelError(f"{name} has {count:,} labels; the limit is {MOST_LEVELS}.")
    for factor in formula.factors:
        if factor.kind == "C" and factor.variable not in levels:
            raise ModelError(f"{factor.variable} cannot be a factor, in {formula.text!r}.")
