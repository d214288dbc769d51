"""The arithmetic that a formula may hold, such as log(mass). It is parsed, never run as Python."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxcr.errors import ModelError, listed

_FUNCTIONS = ("I", "C", "factor", "log", "log10", "exp", "sqrt", "abs")
_IDENTITIES = ("I", "C", "factor")
_OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "USub": operator.neg,
}
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "BitAnd": lambda left, right: left * right > 0,
    "BitOr": lambda left, right: left + right > 0,
}
_LEAVES = "variable", "number", "label"


class Expression(NamedTuple):
    """A variable, a number, a label, or an operator or function with its arguments."""

    kind: str
    arguments: tuple

    @property
    def variable(self) -> str | None:
        """The name, if the expression is a variable and nothing more."""
        if self.kind in _IDENTITIES:
            return self.arguments[0].variable
        return self.arguments[0] if self.kind == "variable" else None

    @property
    def variables(self) -> tuple[str, ...]:
        if self.kind in _LEAVES:
            return self.arguments if self.kind == "variable" else ()
        return tuple(name for argument in self.arguments for name in argument.variables)

    @property
    def is_comparison(self) -> bool:
        """Whether it is 1 where something holds, and else 0."""
        return self.arguments[0].is_comparison if self.kind == "I" else self.kind in _COMPARISONS

    @property
    def baseline(self) -> str | None:
        """The level that a factor's others are measured from, if the user has chosen one."""
        return self.arguments[1].arguments[0] if self.kind == "C" and self.arguments[1:] else None

    @property
    def needs_positive(self) -> bool:
        """Whether negative values of a variable can make it undefined or infinite."""
        if self.kind in _LEAVES:
            return False
        last = self.arguments[-1]
        whole_power = last.kind == "number" and isinstance(last.arguments[0], int)
        risky = self.kind in ("log", "log10", "sqrt", "Div") and last.variables
        risky = risky or (self.kind == "Pow" and self.arguments[0].variables and not whole_power)
        return bool(risky) or any(argument.needs_positive for argument in self.arguments)

    def evaluate(self, variables: Mapping[str, Any], xp: ModuleType) -> Any:
        """The value, with `xp` being NumPy or jax.numpy."""
        if self.kind == "variable":
            return variables[self.arguments[0]]
        if self.kind == "number":
            return xp.asarray(self.arguments[0], dtype=float)
        if self.kind == "label":
            return self.arguments[0]
        values = [argument.evaluate(variables, xp) for argument in self.arguments]
        if self.kind == "Pow" and self.arguments[1].kind == "number":
            values[1] = self.arguments[1].arguments[0]  # A whole power is defined below zero.
        if self.kind in _IDENTITIES:
            return values[0]
        if self.kind in _COMPARISONS:
            return 1.0 * _COMPARISONS[self.kind](*self._comparable(values))
        return (_OPERATORS.get(self.kind) or getattr(xp, self.kind))(*values)

    def _comparable(self, values: list) -> list:
        """A label can only be one of a factor's, or not."""
        texts = [np.asarray(x).dtype.kind == "U" for x in values if isinstance(x, str | np.ndarray)]
        if not any(texts):
            return values
        column, label = sorted(values, key=lambda value: isinstance(value, str))
        name = listed(self.variables)
        if np.asarray(column).dtype.kind != "U" and re.fullmatch(r"-?\d+", str(label)):
            return [column, float(label)]
        if self.kind not in ("Eq", "NotEq") or texts != [True, True]:
            raise ModelError(
                f"{name} cannot be compared so. Compare a number with a number, as in I(Age >= 2), "
                "and a label with one in quotes, as in I(sex == 'F')."
            )
        return values

    @property
    def labels(self) -> list[tuple[str, str]]:
        """Each variable that it compares with a label, and that label."""
        if self.kind in _LEAVES or self.kind == "C":
            return []
        numbers = [x.arguments[0] for x in self.arguments if x.kind == "label"]
        found = [(name, label) for name in self.variables for label in numbers]
        return found + [pair for argument in self.arguments for pair in argument.labels]


def variable(name: str) -> Expression:
    return Expression("variable", (name,))


def parse_expression(text: str) -> Expression:
    """Parse the text of one factor of a formula. Names with spaces stand in backticks."""
    quoted = {f"_quoted{k}_": name for k, name in enumerate(re.findall(r"`([^`]*)`", text))}
    places = iter(quoted)
    try:
        tree = ast.parse(re.sub(r"`[^`]*`", lambda _: next(places), text), mode="eval")
        return _checked(_convert(tree.body, quoted))
    except (SyntaxError, ValueError, RecursionError):
        advice = " jaxcr standardises covariates itself." if re.match("scale|center", text) else ""
        raise ModelError(
            f"Cannot use {text!r} in a formula. It may hold columns, numbers, + - * / **, "
            "comparisons and"
            f"the functions {listed(_FUNCTIONS)}, as in I(mass ** 2).{advice}"
        ) from None


def _checked(expression: Expression) -> Expression:
    """Text may stand only in a comparison, or as a baseline."""
    for argument in () if expression.kind in _LEAVES else expression.arguments:
        if _checked(argument).kind == "label" and expression.kind not in (*_COMPARISONS, "C"):
            raise ValueError(expression)
    return expression


def _convert(node: ast.expr, quoted: Mapping[str, str]) -> Expression:
    def over(kind: str, *nodes: ast.expr) -> Expression:
        return Expression(kind, tuple(_convert(child, quoted) for child in nodes))

    match node:
        case ast.Name(name):
            return variable(quoted.get(name, name))
        case ast.Attribute(ast.Name(name), suffix):  # R's names, such as body.mass
            return variable(f"{name}.{suffix}")
        case ast.Constant(int() | float() as number) if abs(number) < 1e15:
            return Expression("number", (int(number) if number == int(number) else number,))
        case ast.UnaryOp(ast.USub(), operand):
            return over("USub", operand)
        case ast.BinOp(left, op, right) if type(op).__name__ in _OPERATORS:
            return over(type(op).__name__, left, right)
        case ast.Constant(str() as text):
            return Expression("label", (text,))
        case ast.Compare(left, ops, rights) if all(type(op).__name__ in _COMPARISONS for op in ops):
            pairs = zip(ops, [left, *rights], rights, strict=False)
            each = (over(type(op).__name__, *sides) for op, *sides in pairs)
            return reduce(lambda first, second: Expression("BitAnd", (first, second)), each)
        case ast.BinOp(ast.Compare() as left, ast.BitAnd() | ast.BitOr(), ast.Compare() as right):
            return over(type(node.op).__name__, left, right)
        case ast.Call(ast.Name("C" | "factor" | "relevel"), [argument, *more], named) if (
            more or named
        ):
            if over("C", argument).variable:
                return Expression("C", (_convert(argument, quoted), _baseline([*more, *named])))
        case ast.Call(ast.Name("C" | "factor"), [argument], []):
            if over("C", argument).variable:
                return over("C", argument)
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return over(name, argument)
    raise ValueError(node)


def _baseline(nodes: list) -> Expression:
    """From base="M", or as R, formulaic or patsy would write that."""
    match nodes:
        case [ast.keyword("base" | "baseline" | "ref" | "reference", value)]:
            return _baseline([value])
        case [ast.Call(ast.Name("Treatment") | ast.Attribute(_, "treatment"), given, named)]:
            return _baseline([*given, *named])
        case [ast.Constant(str() | int() as label)]:
            return Expression("label", (str(label),))
    raise ValueError(nodes)
