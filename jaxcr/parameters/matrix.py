"""A design matrix in two parts, so that it can be evaluated for animals never seen.

Column j is `basis[cell, j]` times a monomial in the animal's own numeric covariates. A cell is a
combination of everything discrete: occasion, earlier capture, group, labels.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np

from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Array, Scalar, distinct_rows
from jaxcr.parameters.expressions import Expression
from jaxcr.parameters.formula import Column, Formula

Monomial = tuple[Expression, ...]

FLAGS = "b", "B", "bk", "Bk", "transient"
"""The built-in factors whose levels are 0 and 1, and whose coefficient is a single number."""


@dataclass(frozen=True)
class Design:
    """A formula's fixed terms.

    Attributes:
        levels: Those of its factors.
        individual: The names of the numbers that animals carry.
        dropped: Columns that are left out, because the cells that needed them are set apart.
        singled: Names such as time[3], of single columns that are to be terms of their own.
    """

    formula: Formula
    levels: Mapping[str, Sequence]
    individual: Collection[str]
    dropped: Collection[Column] = ()
    singled: Collection[str] = ()

    def __post_init__(self) -> None:
        for factor in self.formula.factors:
            if len({name in self.individual for name in factor.variables}) > 1:
                names = ":".join(dict.fromkeys(factor.variables))
                raise ModelError(f"In {self.formula.text!r}, write the interaction as {names}.")

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        columns = [
            column for column in self.formula.columns(self.levels) if column not in self.dropped
        ]
        if not self.singled:
            return tuple(columns)
        names = [f"{column.term}[{self._label(column)}]" for column in columns]
        pairs = list(zip(columns, names, strict=True))
        apart = [column._replace(term=name) for column, name in pairs if name in self.singled]
        return (*(column for column, name in pairs if name not in self.singled), *apart)

    def is_number(self, column: Column) -> bool:
        """Whether it is a measure. A comparison of what cells know is as good as a factor."""
        return any(
            not number.is_comparison or number in self._monomial(column)
            for number in column.numbers
        )

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The places of each term's columns."""
        columns: dict[str, list[int]] = {}
        for place, column in enumerate(self.columns):
            columns.setdefault(column.term, []).append(place)
        return columns

    @cached_property
    def monomials(self) -> tuple[Monomial, ...]:
        """The distinct monomials. The first is the empty product."""
        return tuple(dict.fromkeys([(), *map(self._monomial, self.columns)]))

    def labels(self, term: str) -> list[str] | None:
        """A label for each column of a term; None if it is a single number."""
        columns = [self.columns[place] for place in self.terms[term]]
        are_flags = (name in FLAGS and self.levels[name] == [0, 1] for name, _ in columns[0].levels)
        if term in self.singled or (len(columns) == 1 and all(are_flags)):
            return None
        return list(map(self._label, columns))

    def basis(self, cells: Mapping[str, np.ndarray], size: int) -> np.ndarray:
        """(size, monomials, columns). `cells` holds numbers, and for factors the level's place."""
        basis = np.zeros((size, len(self.monomials), len(self.columns)))
        values = {**cells, **self._compared(cells)}
        for place, column in enumerate(self.columns):
            monomial = self._monomial(column)
            with np.errstate(all="ignore"):
                parts = [n.evaluate(values, np) for n in column.numbers if n not in monomial]
                parts += [cells[name] == level for name, level in column.levels]
                basis[:, self.monomials.index(monomial), place] = math.prod(parts)
            if not np.isfinite(basis[..., place]).all():
                raise ModelError(f"The term {column.term!r} is undefined for some of its values.")
        return basis

    def groupings(self, cells: Mapping[str, np.ndarray], size: int) -> list[np.ndarray]:
        """For each factor of a term, and each interaction among those: every cell's level."""
        values, levels = {**cells, **self._compared(cells)}, {}
        for column in (column for column in self.columns if not self.is_number(column)):
            factors: list[str | Expression] = [
                *(name for name, _ in column.levels),
                *column.numbers,
            ]
            for count in range(1, len(factors) + 1):
                for together in itertools.combinations(factors, count):
                    if frozenset(together) in levels:
                        continue
                    each = [
                        cells[factor] if isinstance(factor, str) else factor.evaluate(values, np)
                        for factor in together
                    ]
                    keys = (np.broadcast_to(value, size) * 1.0 for value in each)
                    levels[frozenset(together)] = distinct_rows(*keys)[1]
        return list(levels.values())

    def _compared(self, cells: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The labels themselves of each factor in a comparison; as numbers, if they are whole."""
        compared = {}
        for factor in (factor for factor in self.formula.factors if factor.is_comparison):
            for name in self.levels.keys() & factor.variables:
                labels = np.array(self.levels[name], dtype=str)
                labels = labels.astype(float) if np.char.isdecimal(labels).all() else labels
                compared[name] = labels[np.asarray(cells[name], int)]
        return compared

    def _label(self, column: Column) -> str:
        return ":".join(str(self.levels[name][level]) for name, level in column.levels)

    def _monomial(self, column: Column) -> Monomial:
        return tuple(n for n in column.numbers if n.variables[0] in self.individual)


def linear_predictor(
    slopes: Array, monomials: Sequence[Monomial], covariates: Mapping[str, Array], xp: ModuleType
) -> Array:
    """The linear predictor: each monomial times its slope, which is on the last axis."""
    total = slopes[..., 0]
    for place, monomial in enumerate(monomials[1:], 1):
        total = total + slopes[..., place] * product(monomial, covariates, xp)
    return total


def product(monomial: Monomial, covariates: Mapping[str, Array], xp: ModuleType) -> Scalar:
    return math.prod(factor.evaluate(covariates, xp) for factor in monomial)


MOST_LEVELS = 50
_UNLIMITED = "time", "period", "age", "group", "cohort", "move"


def absent_columns(
    design: Design, basis: np.ndarray, is_used: np.ndarray, nested: Sequence[str]
) -> set[Column]:
    """Those that only unused cells need, or combinations of `nested` factors that do not exist."""
    crossed = {
        column for column in design.columns if nested and set(nested) <= dict(column.levels).keys()
    }
    wanted = crossed | _independent_columns(design, basis)
    return wanted - _independent_columns(design, basis[is_used])


def _independent_columns(design: Design, basis: np.ndarray) -> set[Column]:
    """The columns that earlier ones do not determine. Within a term the last count as earlier."""
    found, axes = set(), np.zeros((0, basis.shape[0] * basis.shape[1]))
    for place in (place for columns in design.terms.values() for place in reversed(columns)):
        column = basis[..., place].ravel()
        rest = column - axes.T @ (axes @ column)
        if np.linalg.norm(rest) > 1e-9 * np.linalg.norm(column):
            found.add(design.columns[place])
            axes = np.vstack([axes, rest / np.linalg.norm(rest)])
    return found


def check_factors(formula: Formula, levels: Mapping[str, Sequence]) -> None:
    for name in (name for name in formula.fixed_variables if name in levels):
        if len(levels[name]) < 2 and name not in (
            "state",
            "move",
        ):  # One state is a case of several.
            raise ModelError(f"{name} is constant in these data. Take it out of the formula.")
        count = len(levels[name])
        if count > MOST_LEVELS and name not in _UNLIMITED:
            raise ModelError(f"{name} has {count:,} labels; the limit is {MOST_LEVELS}.")
    bare = {term.factors[0].variable for term in formula.terms if len(term.factors) == 1}
    for term in formula.random:
        for name in (name for name in term.groups if name not in levels):
            raise ModelError(f"In {formula.text!r}, {name} is a number, so it has no levels.")
        if len(term.groups) == 1 and not term.slope and term.groups[0] in bare:
            raise ModelError(
                f"In {formula.text!r}, {term.groups[0]} has both fixed and random effects. Keep "
                "one; a trend beside a random effect needs a number, as in '~ Time + (1 | time)'."
            )
    for smooth in formula.smooths:
        for name in (
            name for factor in smooth.factors for name in factor.variables if name in levels
        ):
            raise ModelError(f"{smooth.name} needs a number, but {name} has labels.")
    for factor in formula.factors:
        if factor.kind == "C" and factor.variable not in levels:
            raise ModelError(f"{factor.variable} cannot be a factor, in {formula.text!r}.")
