"""Wilkinson formulas. Formulaic expands the terms and codes the factors; it evaluates nothing."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from jaxcr.design.expressions import Expression, parse_expression, variable
from jaxcr.design.written import masked, parts_of, split
from jaxcr.errors import ModelError, suggest

MOST_COLUMNS = 1_000
ANIMAL = "animal"
_MOST_KNOTS = 60


class Product(NamedTuple):
    """A term as it is written: a product of factors. The intercept has none."""

    name: str
    factors: tuple[Expression, ...]


class Column(NamedTuple):
    """One column of a design matrix: indicators of levels, times numeric expressions."""

    term: str
    levels: tuple[tuple[str, int], ...]
    numbers: tuple[Expression, ...]


class RandomTerm(NamedTuple):
    groups: tuple[str, ...]  # The factors, each combination of whose levels has an effect.
    slope: str  # The name of the fixed term that the effects move, unless it is the intercept.

    @property
    def name(self) -> str:
        return ":".join(self.groups) + (f"_{self.slope}" if self.slope else "")


class SmoothTerm(NamedTuple):
    name: str
    factors: tuple[Expression, ...]
    knots: int  # 0 for the default


class Formula(NamedTuple):
    text: str
    terms: tuple[Product, ...]  # The fixed ones
    random: tuple[RandomTerm, ...] = ()
    smooths: tuple[SmoothTerm, ...] = ()
    by_animal: bool = False  # Whether each animal has a random effect, to be integrated out.

    @property
    def factors(self) -> list[Expression]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    @property
    def fixed_variables(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.variables))

    @property
    def groups(self) -> list[str]:
        """The factors of its random effects."""
        return list(dict.fromkeys(name for term in self.random for name in term.groups))

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys([*self.fixed_variables, *self.groups]))

    def columns(self, levels: Mapping[str, Sequence]) -> tuple[Column, ...]:
        """The design's columns, given the levels of each variable that is not a number."""
        for factor in self.factors:
            names = set(factor.variables) & set(levels)
            if factor.variable is None and names and not factor.is_comparison:
                raise ModelError(f"In {self.text!r}, {names.pop()} has labels: no arithmetic.")
            for name, label in factor.labels:
                self._place(name, label, levels)
        sizes = tuple(len(levels.get(factor.variable or "", ())) for factor in self.factors)
        baselines = tuple(self._place(own.variable, own.baseline, levels) for own in self.factors)
        return _columns(self, sizes, baselines)

    def _place(self, name: str | None, label: str | None, levels: Mapping[str, Sequence]) -> int:
        known = list(map(str, levels.get(name or "", ())))
        if label is not None and label not in known:
            hint = suggest(label, known) if known else "It is a number."
            raise ModelError(f"In {self.text!r}, {name} has no level {label!r}. {hint}")
        return 0 if label is None else known.index(label)


def parse_formula(text: object) -> Formula:
    """Parse a right-hand side such as "~ time + mass". The tilde is optional."""
    if not isinstance(text, str):
        raise ModelError(f"A formula is text such as '~ mass', not {text!r}.")
    return _parse(text)


@lru_cache(maxsize=256)
def operations(text: str) -> tuple[ASTNode, ...]:
    """Each use of an operator of the formula's own grammar, and so none within a function."""
    found, pending = [], [DefaultFormulaParser().get_ast(parts_of(text).fixed)]
    while pending:
        node = pending.pop()
        if isinstance(node, ASTNode):
            found.append(node)
            pending += node.args
    return tuple(found)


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
    fixed, random, smooths = parts_of(text)
    terms = _products(fixed, text)
    if not terms:
        raise ModelError(f"The formula {text!r} has no terms. '~ 1' is a constant.")
    effects = dict.fromkeys(term for own in random for term in _random_terms(own, text))
    by_animal = [term for term in effects if ANIMAL in term.groups]
    if by_animal not in ([], [RandomTerm((ANIMAL,), "")]):
        raise ModelError(f"In {text!r}, the only effect of each animal can be (1 | {ANIMAL}).")
    others = tuple(term for term in effects if term not in by_animal)
    curves = tuple(dict.fromkeys(_smooth_term(own) for own in smooths))
    return Formula(text, terms, others, curves, bool(by_animal))


def _products(side: str, text: str) -> tuple[Product, ...]:
    try:
        _check_size(text)
        parsed = [term.factors for term in formulaic.Formula(side)]
    except ModelError:
        raise
    except Exception as error:  # Formulaic lets several kinds of error through for bad syntax.
        reason = str(error).split("\n")[0]
        raise ModelError(f"Cannot read the formula {text!r}: {reason}") from None
    return tuple(map(_term, parsed))


def _random_terms(inside: str, text: str) -> list[RandomTerm]:
    """From such as "1 + mass | site/plot", which is for each site and for each plot within one."""
    sides = split(inside, r"\|\|?")
    levels = [[name.strip("`") for name in split(own, ":")] for own in split(sides[-1], "/")]
    if (
        len(sides) != 2
        or not sides[0]
        or not re.fullmatch(r"[\w. ]+([:/][\w. ]+)*", masked(sides[1]))
    ):
        raise ModelError(
            f"Cannot use ({inside}) in {text!r}. Write it like (1 | site), (1 | site/plot), "
            "(1 | site:time) or (0 + mass | site)."
        )
    slopes = [term.name if term.factors else "" for term in _products(sides[0], text)]
    return [RandomTerm(tuple(groups), slope) for groups in accumulate(levels) for slope in slopes]


def _smooth_term(inside: str) -> SmoothTerm:
    numbers = [own for own in split(inside, ",") if "=" not in masked(own)]
    settings = [own for own in split(inside, ",") if own not in numbers]
    knots = re.fullmatch(r"k *= *(\d+)|", ",".join(settings))
    if len(numbers) not in (1, 2) or not knots or not 4 <= int(knots[1] or 4) <= _MOST_KNOTS:
        raise ModelError(
            f"Cannot use s({inside}). Write it like s(mass), s(x, y) or s(mass, k=6), where k is "
            f"from 4 to {_MOST_KNOTS} knots."
        )
    name = f"s({', '.join(numbers)})".replace("`", "")
    return SmoothTerm(name, tuple(map(parse_expression, numbers)), int(knots[1] or 0))


def _term(factors: Sequence) -> Product:
    if [factor.expr for factor in factors] == ["1"]:
        return Product("Intercept", ())
    expressions = [
        variable(factor.expr)
        if factor.eval_method.value == "lookup"
        else parse_expression(factor.expr)
        for factor in factors
    ]
    name = ":".join(
        factor.expr.replace("`", "") if own.baseline is None else str(own.variable)
        for factor, own in zip(factors, expressions, strict=True)
    )
    if not all(expression.variables for expression in expressions):
        raise ModelError(f"The term {name!r} has a part that names no column.")
    return Product(name, tuple(expressions))


@lru_cache(maxsize=256)
def _columns(
    formula: Formula, sizes: tuple[int, ...], baselines: tuple[int, ...]
) -> tuple[Column, ...]:
    """Let formulaic choose a full-rank coding, on stand-ins called f0, f1, ..."""
    factors = formula.factors
    places = [[factors.index(factor) for factor in term.factors] for term in formula.terms]
    if sum(np.prod([max(sizes[k], 1) for k in term]) for term in places) > MOST_COLUMNS:
        raise ModelError(f"{formula.text!r} has more than {MOST_COLUMNS:,} coefficients.")
    stand_ins = pd.DataFrame(
        {
            f"f{k}": pd.Categorical([0], [first, *np.delete(range(size), first)]) if size else [1.0]
            for k, (size, first) in enumerate(zip(sizes, baselines, strict=True))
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
