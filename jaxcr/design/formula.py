"""Wilkinson formulas. Formulaic expands the terms and codes the factors; it evaluates nothing."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from keyword import iskeyword
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from jaxcr.design.expressions import Expression, parse_expression, variable
from jaxcr.errors import ModelError

MOST_COLUMNS = 1_000


class Product(NamedTuple):
    """A term as it is written: a product of factors. The intercept has none."""

    name: str
    factors: tuple[Expression, ...]


class Column(NamedTuple):
    """One column of a design matrix: indicators of levels, times numeric expressions."""

    term: str
    levels: tuple[tuple[str, int], ...]
    numbers: tuple[Expression, ...]


class Formula(NamedTuple):
    text: str
    terms: tuple[Product, ...]

    @property
    def factors(self) -> list[Expression]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.variables))

    def columns(self, levels: Mapping[str, Sequence]) -> tuple[Column, ...]:
        """The design's columns, given the levels of each variable that is not a number."""
        for factor in self.factors:
            names = set(factor.variables) & set(levels)
            if factor.variable is None and names:
                raise ModelError(f"In {self.text!r}, {names.pop()} has labels: no arithmetic.")
        sizes = tuple(len(levels.get(factor.variable or "", ())) for factor in self.factors)
        return _columns(self, sizes)


def parse_formula(text: object) -> Formula:
    """Parse a right-hand side such as "~ time + mass". The tilde is optional."""
    if not isinstance(text, str):
        raise ModelError(f"A formula is text such as '~ mass', not {text!r}.")
    return _parse(text)


@lru_cache(maxsize=256)
def operations(text: str) -> tuple[ASTNode, ...]:
    """Each use of an operator of the formula's own grammar, and so none within a function."""
    found, pending = [], [DefaultFormulaParser().get_ast(_right_side(text))]
    while pending:
        node = pending.pop()
        if isinstance(node, ASTNode):
            found.append(node)
            pending += node.args
    return tuple(found)


def _right_side(text: str) -> str:
    # R writes powers with ^, which binds too loosely in Python's grammar.
    side = re.sub(r"`[^`]*`|\^", lambda m: "**" if m[0] == "^" else m[0], text).strip()
    side = re.sub(r"`[^`]*`|(?<![\w.])[^\W\d][\w.]*", lambda found: _quoted(found[0]), side)
    return side.removeprefix("~").strip()


def _quoted(name: str) -> str:
    """In backticks, if R would take it as a name and Python would not, as with Beauf.class."""
    parts = name.split(".")
    is_plain = len(parts) <= 2 and all(x.isidentifier() and not iskeyword(x) for x in parts)
    return name if is_plain or name.startswith("`") else f"`{name}`"


def _check_size(text: str) -> None:
    """Before the terms are expanded, which could take hours."""
    nodes = operations(text) if len(text) <= 1000 else ()
    symbols = [node.operator.symbol for node in nodes]
    powers = [str(node.args[1]) for node in nodes if node.operator.symbol == "**"]
    if not all(power.isdecimal() for power in powers):
        raise ModelError(f"In {text!r}, a power must stand inside I(), as in I(mass ** 0.75).")
    crossings = "".join(symbols).count("*")
    if len(text) > 1000 or crossings > 12 or any(int(power) > 4 for power in powers):
        raise ModelError(
            f"The formula {text[:80]!r} is too large. The power of a number must stand inside I()."
        )


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    side = _right_side(text)
    bare = re.sub(r"`[^`]*`", "x", side)
    if "~" in bare or not side:
        raise ModelError(f"The formula {text!r} must be a right-hand side, such as '~ mass'.")
    if "|" in bare:
        raise ModelError(f"Cannot use | in {text!r}. heterogeneity=True adds a random effect.")
    try:
        _check_size(text)
        parsed = [term.factors for term in formulaic.Formula(side)]
    except ModelError:
        raise
    except Exception as error:  # Formulaic lets several kinds of error through for bad syntax.
        reason = str(error).split("\n")[0]
        raise ModelError(f"Cannot read the formula {text!r}: {reason}") from None
    if not parsed:
        raise ModelError(f"The formula {text!r} has no terms. '~ 1' is a constant.")
    return Formula(text, tuple(map(_term, parsed)))


def _term(factors: Sequence) -> Product:
    if [factor.expr for factor in factors] == ["1"]:
        return Product("Intercept", ())
    expressions = [
        variable(factor.expr)
        if factor.eval_method.value == "lookup"
        else parse_expression(factor.expr)
        for factor in factors
    ]
    name = ":".join(factor.expr.replace("`", "") for factor in factors)
    if not all(expression.variables for expression in expressions):
        raise ModelError(f"The term {name!r} has a part that names no column.")
    return Product(name, tuple(expressions))


@lru_cache(maxsize=256)
def _columns(formula: Formula, sizes: tuple[int, ...]) -> tuple[Column, ...]:
    """Let formulaic choose a full-rank coding, on stand-ins called f0, f1, ..."""
    factors = formula.factors
    places = [[factors.index(factor) for factor in term.factors] for term in formula.terms]
    if sum(np.prod([max(sizes[k], 1) for k in term]) for term in places) > MOST_COLUMNS:
        raise ModelError(f"{formula.text!r} has more than {MOST_COLUMNS:,} coefficients.")
    stand_ins = pd.DataFrame(
        {
            f"f{k}": pd.Categorical([0], categories=range(size)) if size else [1.0]
            for k, size in enumerate(sizes)
        },
        index=[0],
    )
    texts = [":".join(f"f{k}" for k in term) or "1" for term in places]
    spec = formulaic.Formula(texts, _ordering="none").get_model_matrix(stand_ins).model_spec
    columns = []
    for term, coded in zip(formula.terms, spec.structure, strict=True):
        for name in coded.columns:
            parts = [(factors[int(k)], level) for k, level in _PART.findall(name)]
            levels = tuple((str(factor.variable), int(level)) for factor, level in parts if level)
            numbers = tuple(factor for factor, level in parts if not level)
            columns.append(Column(term.name, levels, numbers))
    return tuple(columns)


_PART = re.compile(r"f(\d+)(?:\[(?:T\.)?(\d+)\])?")
