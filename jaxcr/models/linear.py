"""A parameter with a formula, for models that have several."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcr.data.text import fold
from jaxcr.design.arrays import Values
from jaxcr.design.coefficients import Coefficients, Link, Terms
from jaxcr.design.formula import Formula
from jaxcr.design.labels import as_labels, places_of
from jaxcr.design.matrix import Design, product
from jaxcr.design.parameters import Declaration
from jaxcr.design.prior_draws import draw_from_priors, shape_of
from jaxcr.errors import DataError, ModelError, listed
from jaxcr.models.truths import by_number

MOST_LEVELS = 50


@dataclass(frozen=True)
class Linear:
    """The parameter `name`, whose variables are factors with `levels`, or else numbers.

    Attributes:
        typical: The value of each number at which the real-scale parameter is reported.
        individual: The numbers that animals carry instead, which are unknown for the unseen.
    """

    name: str
    formula: Formula
    link: Link
    levels: Mapping[str, list]
    typical: Mapping[str, float] = field(default_factory=dict)
    individual: Collection[str] = ()

    def __post_init__(self) -> None:
        check_factors(self.formula, self.levels)

    @cached_property
    def axes(self) -> dict[str, list]:
        """The factors that it varies with."""
        return {k: levels for k, levels in self.levels.items() if k in self.formula.variables}

    @cached_property
    def terms(self) -> Terms:
        design, shape = Design(self.formula, self.axes, self.individual), grid_shape(self.axes)
        columns: dict[str, Any] = {**self.typical, **grid_cells(self.axes)}
        basis = design.basis(columns, math.prod(shape))
        return Terms(self.name, design, basis.reshape(shape + basis.shape[1:]), self.link)

    def rows(self, columns: Mapping[str, Any], size: int) -> np.ndarray:
        return design_rows(self.terms.design, columns, size)

    def predicted(self, values: Values, new: pd.DataFrame) -> np.ndarray:
        return predicted(self.terms, values, new, len(values["N"]))

    def labelled(self) -> tuple[dict[str, tuple[str, ...]], dict[str, list]]:
        """The trailing dimensions of its names in the draws, and the labels along each."""
        dims, coords = coefficient_labels(self.terms)
        return dims | {self.name: tuple(self.axes)}, coords | self.axes


def check_factors(formula: Formula, levels: Mapping[str, Sequence]) -> None:
    for name in (name for name in formula.variables if name in levels):
        if len(levels[name]) < 2 and name != "state":  # One state is a case of several.
            raise ModelError(f"{name} is constant in these data. Take it out of the formula.")
        if (count := len(levels[name])) > MOST_LEVELS and name not in ("time", "age", "group"):
            raise ModelError(f"{name} has {count:,} labels; the limit is {MOST_LEVELS}.")
    for factor in formula.factors:
        if factor.kind == "C" and factor.variable not in levels:
            raise ModelError(f"{factor.variable} cannot be a factor, in {formula.text!r}.")


def design_rows(design: Design, columns: Mapping[str, Any], size: int) -> np.ndarray:
    """The design matrix, from numbers, and for factors the level's place."""
    return np.einsum("rm,rmc->rc", features(design, columns, size), design.basis(columns, size))


def features(design: Design, columns: Mapping[str, Any], size: int) -> np.ndarray:
    """(size, monomials)."""
    with np.errstate(all="ignore"):
        values = np.transpose([np.ones(size) * product(m, columns, np) for m in design.monomials])
    if not (np.abs(values) < 1e150).all():
        raise ModelError(f"{design.formula.text!r} is undefined for some of its values.")
    return values


def predicted(terms: Terms, values: Values, new: pd.DataFrame, draws: int) -> np.ndarray:
    """(draws, rows of `new`) on the link scale, from draws and fixed values by name."""
    design = terms.design
    columns = {k: new_column(new, k, design.levels.get(k)) for k in design.formula.variables}
    return terms.vector(values, (draws,)) @ design_rows(design, columns, len(new)).T


def coefficient_labels(terms: Terms) -> tuple[dict[str, tuple[str, ...]], dict[str, list]]:
    """The dimension of each term that has several coefficients, and the labels along it."""
    several = {name: labels for name, labels in terms.labels.items() if labels is not None}
    dims: dict[str, tuple[str, ...]] = {name: (f"{name}_level",) for name in several}
    return dims, {f"{name}_level": labels for name, labels in several.items()}


def grid_shape(axes: Mapping[str, Sequence]) -> tuple[int, ...]:
    return tuple(map(len, axes.values()))


def grid_cells(axes: Mapping[str, Sequence]) -> dict[str, np.ndarray]:
    """Each axis's place in every cell of their grid."""
    shape = grid_shape(axes)
    return dict(zip(axes, np.indices(shape).reshape(-1, math.prod(shape)), strict=True))


def is_factor(name: str, *formulas: Formula) -> bool:
    """Whether a formula has it as C(name)."""
    return any(f.kind == "C" and f.variable == name for own in formulas for f in own.factors)


def matching(name: str, columns: Iterable[str]) -> str | None:
    """The column that a variable means. Case, spacing and a unit may differ, if only one fits."""
    columns = list(columns)
    found = [c for c in columns if c == name] or [c for c in columns if fold(c) == fold(name)]
    found = found or [c for c in columns if fold(re.sub(r"[(\[].*[)\]]$", "", c)) == fold(name)]
    if len(found) > 1:
        raise ModelError(f"{name} could be any of {listed(found)}. Rename all but one.")
    return found[0] if found else None


def check_clashes(factors: Iterable[str], names: Iterable[str]) -> None:
    if clash := set(factors) & {*names, "chain", "draw"}:
        raise ModelError(f"A column called {clash.pop()} would clash with the draws. Rename it.")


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


def numbered_labels(priors: Mapping[str, Any], fixed: Mapping[str, Any]) -> dict[str, dict]:
    """A stand-in truth for the groups and labels: they are as many as their priors' shapes say."""
    names = (name for name in (*priors, *fixed) if name == "N_group" or name.endswith("_prob"))
    return {name: by_number(np.zeros(shape_of(name, priors, fixed))) for name in names}


def truths_from_priors(
    declared: Sequence[Declaration],
    maps: Iterable[Coefficients],
    priors: Mapping[str, Any],
    fixed: Mapping[str, Any],
    count: int,
    rng: np.random.Generator,
    counted: bool = True,
) -> list[dict]:
    """Truths in the user's terms. `maps` lead from the priors' coordinates to the coefficients."""
    labelled = numbered_labels(priors, fixed)
    total = "N_group" if "N_group" in labelled else "N"
    drawn = draw_from_priors(declared, priors, fixed, count, rng, total if counted else None)
    for coefficients in maps:
        if not coefficients.link:
            drawn |= coefficients.by_term(np.asarray(jax.vmap(coefficients)(drawn)))
    return [
        {name: by_number(x[k]) if name in labelled else x[k] for name, x in drawn.items()}
        for k in range(count)
    ]
