"""What a formula can estimate, given its factors and the cells in which it holds."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxcr.design.formula import Column, Formula
from jaxcr.design.matrix import Design
from jaxcr.errors import ModelError

MOST_LEVELS = 50
_UNLIMITED = "time", "period", "age", "group", "cohort", "move"


def absent_columns(
    design: Design, basis: np.ndarray, is_used: np.ndarray, nested: Sequence[str]
) -> set[Column]:
    """Those that only unused cells need, or combinations of `nested` factors that do not exist."""
    crossed = {own for own in design.columns if nested and set(nested) <= dict(own.levels).keys()}
    wanted = crossed | _independent_columns(design, basis)
    return wanted - _independent_columns(design, basis[is_used])


def _independent_columns(design: Design, basis: np.ndarray) -> set[Column]:
    """The columns that earlier ones do not determine. Within a term the last count as earlier."""
    found, axes = set(), np.zeros((0, basis.shape[0] * basis.shape[1]))
    for place in (place for places in design.terms.values() for place in reversed(places)):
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
        for name in (name for own in smooth.factors for name in own.variables if name in levels):
            raise ModelError(f"{smooth.name} needs a number, but {name} has labels.")
    for factor in formula.factors:
        if factor.kind == "C" and factor.variable not in levels:
            raise ModelError(f"{factor.variable} cannot be a factor, in {formula.text!r}.")
