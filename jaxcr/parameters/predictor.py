"""From a formula to a parameter's values. Every family's formulas go through here.

Its link is linear in the terms of its formula, in each cell of its design data.
"""

import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.couplings import Centring
from jaxcr.parameters.design_data import MIXTURE, DesignData, grid_shape
from jaxcr.parameters.fixed_effects import FixedEffects, LinearMap
from jaxcr.parameters.formula import Formula, RandomTerm, SmoothTerm
from jaxcr.parameters.labels import as_labels, new_column
from jaxcr.parameters.links import Link, to_link
from jaxcr.parameters.matrix import Design, Monomial, absent_columns, check_factors, product
from jaxcr.parameters.parameter import Parameter
from jaxcr.parameters.random_effects import Penalised, RandomEffects
from jaxcr.parameters.single_cells import OwnCells, named_cells
from jaxcr.parameters.smooths import Smooth
from jaxcr.parameters.space import Declaration
from jaxcr.parameters.terms import Coefficients, Scaling, Term


@dataclass(frozen=True)
class Predictor:
    """A parameter with its formula.

    Attributes:
        link: With the default prior of a cell.
        given, known: The names that the user has set, and those of them that are fixed.
        is_ordered: Whether it is the one that rises from each class of a mixture to the next.
    """

    parameter: Parameter
    formula: Formula
    link: Link
    design_data: DesignData
    given: Collection[str] = ()
    known: Collection[str] = ()
    is_ordered: bool = False

    def __post_init__(self) -> None:
        check_factors(self.formula, self.factors)

    @property
    def name(self) -> str:
        return self.parameter.name

    @property
    def axes(self) -> Mapping[str, list]:
        return self.design_data.axes

    @property
    def factors(self) -> dict[str, list]:
        return self.design_data.factors

    @cached_property
    def numbers(self) -> dict[str, np.ndarray]:
        """The values of each of its variables that is a number, where they are known."""
        values = {**self.design_data.in_cells, **self.design_data.observed}
        names = (name for name in self.formula.variables if name not in self.factors)
        return {name: np.ravel(values[name]) for name in names if name in values}

    @cached_property
    def design(self) -> Design:
        """Of the fixed effects."""
        prefix = f"{self.name}_"
        singled = [k.removeprefix(prefix) for k in self.given if k.startswith(prefix) and "[" in k]
        whole = Design(self.formula, self.factors, self.design_data.individual)
        if not (self._named_cells or self.design_data.nested):
            return replace(whole, singled=singled)
        basis = whole.basis(self._cells, self._size)
        lost = absent_columns(whole, basis, self._is_formulas, self.design_data.nested)
        return replace(whole, dropped=lost, singled=singled)

    @cached_property
    def monomials(self) -> tuple[Monomial, ...]:
        """The products of the animals' numbers that have slopes. The first is 1."""
        more = (monomial for term in self.penalised for monomial in term.monomials)
        return tuple(dict.fromkeys([*self.design.monomials, *more]))

    @cached_property
    def basis(self) -> Float[np.ndarray, "cells monomials columns"]:
        """From the coefficients to each cell's slopes."""
        return self.basis_at(self._cells, self._size)

    @property
    def grid_basis(self) -> Float[np.ndarray, "*grid monomials columns"]:
        return self.basis.reshape(grid_shape(self.axes) + self.basis.shape[1:])

    @cached_property
    def fixed_effects(self) -> FixedEffects:
        has_holes, is_whole = bool(self._named_cells), not self.penalised
        basis = self.basis[self._is_formulas] if has_holes else self.grid_basis
        of_fixed = basis[..., : len(self.design.columns)]
        groupings = [x[self._is_formulas] for x in self.design.groupings(self._cells, self._size)]
        return FixedEffects(
            self.name,
            self.design,
            of_fixed,
            groupings,
            self.link,
            self._by_cell,
            is_whole,
            has_holes,
        )

    @cached_property
    def penalised(self) -> tuple[Penalised, ...]:
        """The smooths, and the random effects."""
        terms: list[Penalised] = []
        each: list[SmoothTerm | RandomTerm] = [*self.formula.smooths, *self.formula.random]
        for written in each:
            naming = (
                f"{self.name}_{written.name}",
                terms[-1].end if terms else len(self.design.columns),
            )
            if isinstance(written, RandomTerm):
                factors = {name: self.factors[name] for name in written.groups}
                terms.append(
                    RandomEffects(
                        *naming, factors, self._slope(written), self.design_data.occurring
                    )
                )
            else:
                terms.append(Smooth(*naming, written, self.numbers, self.design_data.individual))
        return tuple(terms)

    @property
    def off_grid(self) -> list[RandomEffects]:
        """The random effects that `basis` leaves out."""
        terms = (term for term in self.penalised if isinstance(term, RandomEffects))
        return [term for term in terms if not term.factors.keys() <= self._cells.keys()]

    def carrier(self, term: RandomEffects) -> Float[np.ndarray, "cells monomials"]:
        """What each of a term's effects multiplies."""
        return term.carrier(self.basis) * self._is_formulas[:, None]

    @cached_property
    def own_cells(self) -> OwnCells:
        start = self.penalised[-1].end if self.penalised else len(self.design.columns)
        return OwnCells(self.name, start, self.link, self._naming, self._named_cells, self.known)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """In the order of their columns."""
        first = (self.fixed_effects,) if self.design.columns else ()
        return (*first, *self.penalised, *((self.own_cells,) if self._named_cells else ()))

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
        each, maps = zip(
            *(term.declare(scaling, priors, fixed) for term in self.terms), strict=True
        )
        declared = {declaration.name: declaration for part in each for declaration in part}
        levelling = None
        if isinstance(maps[0], LinearMap):
            levelling = self._tie_the_means(declared, maps[0], {*priors, *fixed})
            self._order_the_classes(declared, maps[0])
        return list(declared.values()), Coefficients(self.name, maps, levelling)

    def level_index(self, term: RandomEffects, cells: np.ndarray, labels: Values) -> np.ndarray:
        """Of an effect off the grid, for animals in these cells with these places of labels."""
        on_grid = {k: np.asarray(self._cells[k])[cells] for k in term.factors if k in self._cells}
        return term.level_index(labels | on_grid)

    def as_truth(self, truth: Values) -> Values:
        """A truth may give every cell, though some are set apart."""
        cells = self.fixed_effects.cells
        if cells is None or self._is_formulas.all() or np.ndim(truth.get(self.name, 0)) == 0:
            return truth
        with suppress(ValueError):
            each = np.broadcast_to(truth[self.name], grid_shape(self.axes)).ravel()
            is_same = (self.basis[:, None, 0, : cells.shape[1]] == cells).all(axis=-1)
            return truth | {self.name: each[is_same.argmax(axis=0)]}
        return truth

    def with_effects(self, values: Values, rng: np.random.Generator) -> Values:
        """A truth, with the effects of one simulated study where it gives only their sd."""
        return values | {
            k: x for term in self.penalised for k, x in term.drawn(values, rng).items()
        }

    def vector(
        self, values: Values, lead: tuple[int, ...] = (), xp: ModuleType = np
    ) -> Float[Array, "... columns"]:
        """Its coefficients, from users' values that have the `lead` axes or none of them."""
        return xp.concatenate([term.vector(values, lead, xp) for term in self.terms], axis=-1)

    def known_part(self, fixed: Values) -> Float[np.ndarray, " columns"]:
        """The coefficients that give its cells that are fixed, and 0 for the others."""
        vector, apart = np.zeros(self.basis.shape[-1]), self.own_cells
        if self.name in fixed:
            vector[: len(self.design.columns)] = self.fixed_effects.vector(fixed, ())
        for place, key in enumerate(apart.names, apart.start):
            vector[place] = to_link(self.link.name, fixed[key], np) if key in fixed else 0
        return vector

    def sources(self, coefficients: Coefficients, values: Values, count: int) -> Values:
        """The inverse of `coefficients`, for so many draws of users' values."""
        vector = np.asarray(coefficients.undone(self.vector(values, (count,)), values))
        if coefficients.levelling is not None:
            vector = vector + vector @ coefficients.levelling.T
        values = values | coefficients.by_term(vector)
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

    def basis_at(self, cells: Values, size: int) -> Float[np.ndarray, "size monomials columns"]:
        """As `basis`, for any values of the variables that are not the animals' numbers."""
        fixed = self.design.basis(cells, size)
        if not (self.penalised or self._named_cells):
            return fixed
        basis = np.zeros((size, len(self.monomials), self.own_cells.end))
        basis[:, : fixed.shape[1], : fixed.shape[2]] = fixed
        for term in self.penalised:
            basis[..., term.start : term.end - 1] = term.columns(cells, basis, self.monomials)
        members = self.own_cells.members(cells, size)
        basis[members.any(axis=1)] = 0
        basis[:, 0, self.own_cells.start :] = members
        return basis

    def rows(self, columns: Values, size: int) -> Float[np.ndarray, "size columns"]:
        """The design matrix for any numbers, and any places of levels."""
        return np.einsum("rm,rmc->rc", self.features(columns, size), self.basis_at(columns, size))

    def predicted(
        self, values: Values, new: pd.DataFrame, draws: int
    ) -> Float[np.ndarray, "draws rows"]:
        """For each row of `new`, on the link's scale, from draws and fixed values by name.

        A random effect is 0 if its factor is no column, and is drawn afresh for a new level.
        """
        needed, factors = self.formula.fixed_variables, self.factors
        optional = (name for name in (*self.formula.groups, *self.own_cells.axes) if name in new)
        columns = {
            name: new_column(new, name, factors.get(name), may_be_new=name not in needed)
            for name in (*needed, *optional)
        }
        coefficients, rows = self.vector(values, (draws,)), self.rows(columns, len(new))
        linear = np.matmul(coefficients, rows.T)
        in_formula = ~self.own_cells.members(columns, len(new)).any(axis=1)
        for term in self.penalised:
            if isinstance(term, RandomEffects) and term.factors.keys() <= columns.keys():
                carried = np.ones(len(new)) if term.slope is None else rows[:, term.slope]
                for row in np.flatnonzero((term.level_index(columns) < 0) & in_formula):
                    level = [term.name, *as_labels(new[list(term.factors)].iloc[row])]
                    normal = np.random.default_rng(zlib.crc32(str(level).encode())).normal(
                        size=draws
                    )
                    linear[:, row] += carried[row] * coefficients[:, term.end - 1] * normal
        return linear

    @property
    def _by_cell(self) -> bool:
        """Whether users may give the parameter itself a prior or a value."""
        return not self.parameter.sums_to_one and self.parameter.acts != "habitat"

    @property
    def _cells(self) -> Values:
        return self.design_data.cells

    @property
    def _size(self) -> int:
        return self.design_data.size

    @property
    def _naming(self) -> tuple[str, ...]:
        return tuple(self.axes if self.design_data.shown is None else self.design_data.shown)

    @cached_property
    def _named_cells(self) -> dict[str, np.ndarray]:
        axes = {name: self.axes[name] for name in self._naming}
        return named_cells(self.name, axes, self.given) if self._by_cell else {}

    @cached_property
    def _is_formulas(self) -> np.ndarray:
        """For each cell, whether the formula holds there."""
        apart = OwnCells(self.name, 0, self.link, self._naming, self._named_cells, self.known)
        return apart.members(self._cells, self._size).sum(axis=1) == 0

    def _slope(self, term: RandomTerm) -> int | None:
        columns = self.design.terms.get(term.slope, [])
        if term.slope and len(columns) != 1:
            raise ModelError(
                f"In {self.formula.text!r}, a random slope needs {term.slope} as a fixed term "
                f"too, with one coefficient: '~ {term.slope} + (0 + {term.slope} | ...)'."
            )
        return columns[0] if term.slope else None

    def _tie_the_means(
        self, declared: dict[str, Declaration], fixed: LinearMap, given: set[str]
    ) -> np.ndarray | None:
        """The data tell only the sum of a random effect's mean and of the fixed effects like it.

        That sum is what is sampled. If it lies in several sources, it also takes their default
        priors, which would otherwise hold it back and leave the rest to the random effect.
        """
        count, size = len(self.design.columns), self.basis.shape[-1]
        rows, levelling = self.basis[..., :count].reshape(-1, count), np.zeros((size, size))
        for term in (term for term in self.penalised if isinstance(term, RandomEffects)):
            variates, carried = declared.get(f"_{term.effect}"), self.carrier(term).ravel()
            like_a_mean = np.linalg.lstsq(rows, carried)[0]
            offsets = self.fixed_effects.in_sources(fixed, like_a_mean)
            if (
                not variates
                or given & offsets.keys()
                or not np.allclose(rows @ like_a_mean, carried)
            ):
                continue
            if sum(np.count_nonzero(np.abs(x) > 1e-9) for x in offsets.values()) > 1:
                levelling[:count, term.start : term.end - 1] = like_a_mean[:, None] / len(
                    term.levels
                )
            elif isinstance(variates.coupling, Centring):
                declared[variates.name] = variates._replace(
                    coupling=replace(variates.coupling, offsets=offsets)
                )
        return levelling if levelling.any() else None

    def _order_the_classes(self, declared: dict[str, Declaration], fixed: LinearMap) -> None:
        if not self.is_ordered:
            return
        classes = self._cells[MIXTURE] == np.arange(len(self.axes[MIXTURE]))[:, None]
        means = classes @ self.basis[:, 0] / classes[0].sum()
        if np.ptp(means[:, self.own_cells.start :], axis=0).any():
            return  # Cells that are set apart tell the classes apart.
        gaps = np.diff(means[:, : len(self.design.columns)], axis=0)
        if np.linalg.matrix_rank(gaps) < len(gaps):
            raise ModelError(f"{self.formula.text!r} needs {MIXTURE} as a term of its own.")
        first = declared[fixed.sources[0]]
        declared[first.name] = first._replace(coupling=self.fixed_effects.ordering(fixed, gaps))
