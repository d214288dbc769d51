"""From a formula to a parameter's values. Every family's formulas go through here.

A parameter has a value in each cell of a grid, whose axes are what it can vary with in steps: the
group, labels, the occasion, age, the state. The numbers that animals carry, which may be unknown,
multiply slopes that the grid holds. A family says what the axes are, and when each cell holds.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcr.design.arrays import Values
from jaxcr.design.fixed_effects import FixedEffects
from jaxcr.design.formula import Formula
from jaxcr.design.labels import as_labels, places_of
from jaxcr.design.links import Link
from jaxcr.design.matrix import Design, Monomial, product
from jaxcr.design.parameters import Declaration
from jaxcr.design.terms import Coefficients, Scaling, Term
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
        by_cell: Whether users may give the parameter itself a prior or a value.
    """

    name: str
    formula: Formula
    link: Link
    axes: Mapping[str, list]
    in_cells: Mapping[str, np.ndarray | float] = field(default_factory=dict)
    levels: Mapping[str, list] = field(default_factory=dict)
    individual: Collection[str] = ()
    by_cell: bool = True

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
    def design(self) -> Design:
        return Design(self.formula, {**self.axes, **self.levels}, self.individual)

    @property
    def monomials(self) -> tuple[Monomial, ...]:
        """The products of the animals' numbers that have slopes. The first is 1."""
        return self.design.monomials

    @cached_property
    def basis(self) -> Float[np.ndarray, "cells monomials columns"]:
        """From the coefficients to each cell's slopes."""
        in_cells: Values = {**self.in_cells, **grid_cells(self.axes)}
        return self.design.basis(in_cells, math.prod(grid_shape(self.axes)))

    @property
    def grid_basis(self) -> Float[np.ndarray, "*grid monomials columns"]:
        return self.basis.reshape(grid_shape(self.axes) + self.basis.shape[1:])

    @cached_property
    def fixed_effects(self) -> FixedEffects:
        return FixedEffects(self.name, self.design, self.grid_basis, self.link, self.by_cell)

    @property
    def terms(self) -> tuple[Term, ...]:
        """In the order of their columns."""
        return (self.fixed_effects,)

    @property
    def names(self) -> list[str]:
        """Those that take a prior or a fixed value."""
        return [name for term in self.terms for name in term.names]

    @property
    def labels(self) -> dict[str, list[str] | None]:
        """The names of its terms' draws, and the labels along each that is not a single number."""
        return {name: labels for term in self.terms for name, labels in term.labels.items()}

    @property
    def unscaled(self) -> Scaling:
        """What stands for the data, where there are none."""
        return Scaling(np.eye(self.basis.shape[-1]))

    def declare(
        self, scaling: Scaling, priors: Collection[str], fixed: Collection[str]
    ) -> tuple[list[Declaration], Coefficients]:
        """The parameters behind its coefficients, given the names that the user has set."""
        declared, maps = zip(
            *(term.declare(scaling, priors, fixed) for term in self.terms), strict=True
        )
        return list(itertools.chain(*declared)), Coefficients(maps)

    def vector(
        self, values: Values, lead: tuple[int, ...] = ()
    ) -> Float[np.ndarray, "... columns"]:
        """Its coefficients, from users' values that have the `lead` axes or none of them."""
        return np.concatenate([term.vector(values, lead) for term in self.terms], axis=-1)

    def sources(self, coefficients: Coefficients, values: Values, count: int) -> Values:
        """The inverse of `coefficients`, for so many draws of users' values."""
        sources: Values = {}
        for term, term_map in zip(self.terms, coefficients.maps, strict=True):
            sources |= term.sources(term_map, values, count)
        return sources

    def features(self, numbers: Values, size: int) -> Float[np.ndarray, "size monomials"]:
        """For so many animals with these numbers."""
        with np.errstate(all="ignore"):
            each = [np.ones(size) * product(monomial, numbers, np) for monomial in self.monomials]
        if not (np.abs(each) < 1e150).all():
            raise ModelError(f"{self.formula.text!r} is undefined for some of its values.")
        return np.transpose(each)

    def at(self, numbers: Values) -> Float[np.ndarray, "*grid columns"]:
        """The design matrix for an animal with these numbers."""
        return np.einsum("m,...mc->...c", self.features(numbers, 1)[0], self.grid_basis)

    def rows(self, columns: Values, size: int) -> Float[np.ndarray, "size columns"]:
        """The design matrix for any numbers, and any places of levels."""
        basis = self.design.basis(columns, size)
        return np.einsum("rm,rmc->rc", self.features(columns, size), basis)

    def predicted(
        self, values: Values, new: pd.DataFrame, draws: int
    ) -> Float[np.ndarray, "draws rows"]:
        """For each row of `new`, on the link's scale, from draws and fixed values by name."""
        levels = self.design.levels
        columns = {name: new_column(new, name, levels.get(name)) for name in self.formula.variables}
        return self.vector(values, (draws,)) @ self.rows(columns, len(new)).T

    def labelled(
        self, shown: Mapping[str, list] | None = None
    ) -> tuple[dict[str, tuple[str, ...]], dict[str, list]]:
        """The trailing dimensions of its names in the draws, and the labels along each.

        Args:
            shown: The axes over which the parameter itself is reported, if not its own.
        """
        shown = self.axes if shown is None else shown
        several = {name: labels for name, labels in self.labels.items() if labels is not None}
        dims: dict[str, tuple[str, ...]] = {name: (f"{name}_level",) for name in several}
        coords = {f"{name}_level": labels for name, labels in several.items()}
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
        count = len(levels[name])
        if count > MOST_LEVELS and name not in ("time", "age", "group"):
            raise ModelError(f"{name} has {count:,} labels; the limit is {MOST_LEVELS}.")
    for factor in formula.factors:
        if factor.kind == "C" and factor.variable not in levels:
            raise ModelError(f"{factor.variable} cannot be a factor, in {formula.text!r}.")
