"""The variables of a formula, and the columns of data that they mean."""

import re
from collections.abc import Iterable

from jaxcr.data.tables.cells import fold
from jaxcr.design.formula import Formula
from jaxcr.errors import ModelError, listed


def is_factor(name: str, *formulas: Formula) -> bool:
    """Whether a formula has it as C(name), or has a random effect of it."""
    coded = (factor.variable for own in formulas for factor in own.factors if factor.kind == "C")
    return name in coded or any(name in own.groups for own in formulas)


def matching(name: str, columns: Iterable[str]) -> str | None:
    """The column that a variable means. Case, spacing and a unit may differ, if only one fits."""
    columns = list(columns)
    found = [c for c in columns if c == name] or [c for c in columns if fold(c) == fold(name)]
    found = found or [c for c in columns if fold(re.sub(r"[(\[].*[)\]]$", "", c)) == fold(name)]
    if len(found) > 1:
        raise ModelError(f"{name} could be any of {listed(found)}. Rename all but one.")
    return found[0] if found else None


def check_clashes(factors: Iterable[str], names: Iterable[str]) -> None:
    clash = set(factors) & {*names, "chain", "draw"}
    if clash:
        raise ModelError(f"A column called {clash.pop()} would clash with the draws. Rename it.")
