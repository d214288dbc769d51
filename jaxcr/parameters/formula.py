"""Wilkinson formulas. Formulaic expands the terms and codes the factors; it evaluates nothing.

First, random terms such as (1 | site) and smooths such as s(mass) are taken out of the text, and
poly is written out.
"""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from keyword import iskeyword
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from jaxcr.errors import ModelError, suggest
from jaxcr.parameters.expressions import Expression, parse_expression, variable

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_MOST_DEGREE = 6


class Written(NamedTuple):
    fixed: str  # With the straight line of each smooth.
    random: tuple[str, ...]  # What stands between the brackets of each,
    smooths: tuple[str, ...]  # and likewise.


@lru_cache(maxsize=256)
def parts_of(text: str) -> Written:
    # R writes powers with ^, which binds too loosely in Python's grammar.
    side = re.sub(rf"{_QUOTED}|\^", lambda m: "**" if m[0] == "^" else m[0], text).strip()
    side = re.sub(rf"{_QUOTED}|(?<![\w.])[^\W\d][\w.]*", lambda found: _quoted(found[0]), side)
    side = side.removeprefix("~").strip()
    if "~" in masked(side, brackets=False) or not side:
        raise ModelError(f"The formula {text!r} must be a right-hand side, such as '~ mass'.")
    fixed, random, smooths = [], [], []
    for term in split(_without_poly(side), r"(?=[+-])"):
        bare = term.removeprefix("+").strip()
        if re.fullmatch(r"\(_*\)", masked(bare)) and "|" in masked(bare[1:-1]):
            random.append(bare[1:-1])
        elif re.fullmatch(r"s *\(_*\)", masked(bare)):
            smooths.append(bare.partition("(")[2][:-1])
            fixed += [f"+ {part}" for part in split(smooths[-1], ",") if "=" not in masked(part)]
        elif "|" in masked(bare) or re.search(r"(?<![\w.])(s *\(|\(_*\|)", _two_deep(bare)):
            raise ModelError(
                f"Cannot use {bare!r} in {text!r}. A random effect or a smooth is a term of its "
                "own, as in '~ sex + s(mass) + (1 | site)'."
            )
        else:
            fixed.append(term)
    rest = " ".join(fixed).strip().removeprefix("+").strip()
    return Written(rest or "1", tuple(random), tuple(smooths))


def split(text: str, separator: str) -> list[str]:
    """At each match that is outside brackets and quotes."""
    cuts = [place for found in re.finditer(separator, masked(text)) for place in found.span()]
    spans = zip([0, *cuts[1::2]], [*cuts[::2], len(text)], strict=True)
    return [text[start:end].strip() for start, end in spans]


def masked(text: str, brackets: bool = True, depth: int = 1) -> str:
    """With _ for each character within quotes, and within brackets from this depth on."""
    characters, level = list(re.sub(_QUOTED, lambda m: "_" * len(m[0]), text)), 0
    for place, character in enumerate(characters if brackets else ()):
        level -= character == ")"
        characters[place] = "_" if level >= depth else character
        level += character == "("
    return "".join(characters)


def _two_deep(text: str) -> str:
    """With nothing but bars left to see within the outer brackets."""
    pairs = zip(masked(text), masked(text, depth=2), strict=True)
    return "".join(inner if inner == "|" else outer for outer, inner in pairs)


def _quoted(name: str) -> str:
    """In backticks, if R would take it as a name and Python would not, as with Beauf.class."""
    parts = name.split(".")
    is_plain = len(parts) <= 2 and all(x.isidentifier() and not iskeyword(x) for x in parts)
    return name if is_plain or name[0] in "`'\"" else f"`{name}`"


def _without_poly(text: str) -> str:
    """Its powers serve as they are, since the default priors make all columns uncorrelated."""
    while found := re.search(r"(?<![\w.])poly *\(", masked(text, brackets=False)):
        length = masked(text[found.end() - 1 :]).find(")")
        inside = text[found.end() :][: length - 1]
        number, *others = (x for x in split(inside, ",") if not x.startswith("raw"))
        degree = re.fullmatch(r"(?:degree *= *)?(\d)", ",".join(others))
        if length < 0 or not degree or not 1 <= int(degree[1]) <= _MOST_DEGREE:
            raise ModelError(
                f"Write poly as poly(mass, 2), with a degree from 1 to {_MOST_DEGREE}."
            )
        base = number if re.fullmatch(r"[\w.]+(\(_*\))?", masked(number)) else f"({number})"
        powers = [f"I({base} ** {power})" for power in range(2, int(degree[1]) + 1)]
        line = number if base == number else f"I{base}"
        text = (
            f"{text[: found.start()]}({' + '.join([line, *powers])}){text[found.end() + length :]}"
        )
    return text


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
        baselines = tuple(
            self._place(factor.variable, factor.baseline, levels) for factor in self.factors
        )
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
    effects = dict.fromkeys(term for part in random for term in _random_terms(part, text))
    by_animal = [term for term in effects if ANIMAL in term.groups]
    if by_animal not in ([], [RandomTerm((ANIMAL,), "")]):
        raise ModelError(f"In {text!r}, the only effect of each animal can be (1 | {ANIMAL}).")
    others = tuple(term for term in effects if term not in by_animal)
    curves = tuple(dict.fromkeys(_smooth_term(term) for term in smooths))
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
    levels = [[name.strip("`") for name in split(part, ":")] for part in split(sides[-1], "/")]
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
    numbers = [part for part in split(inside, ",") if "=" not in masked(part)]
    settings = [part for part in split(inside, ",") if part not in numbers]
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
        factor.expr.replace("`", "") if expression.baseline is None else str(expression.variable)
        for factor, expression in zip(factors, expressions, strict=True)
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
    index = [[factors.index(factor) for factor in term.factors] for term in formula.terms]
    if sum(np.prod([max(sizes[k], 1) for k in term]) for term in index) > MOST_COLUMNS:
        raise ModelError(f"{formula.text!r} has more than {MOST_COLUMNS:,} coefficients.")
    stand_ins = pd.DataFrame(
        {
            f"f{k}": pd.Categorical([0], [first, *np.delete(range(size), first)]) if size else [1.0]
            for k, (size, first) in enumerate(zip(sizes, baselines, strict=True))
        },
        index=[0],
    )
    texts = [":".join(f"f{k}" for k in term) or "1" for term in index]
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
