"""The arithmetic that a formula may hold, such as log(mass). It is parsed, never run as Python."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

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


class Expression(NamedTuple):
    """A variable, a number, or an operator or function with its arguments."""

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
        if self.kind in ("variable", "number"):
            return self.arguments if self.kind == "variable" else ()
        return tuple(name for argument in self.arguments for name in argument.variables)

    @property
    def needs_positive(self) -> bool:
        """Whether negative values of a variable can make it undefined or infinite."""
        if self.kind in ("variable", "number"):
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
        values = [argument.evaluate(variables, xp) for argument in self.arguments]
        if self.kind == "Pow" and self.arguments[1].kind == "number":
            values[1] = self.arguments[1].arguments[0]  # A whole power is defined below zero.
        if self.kind in _IDENTITIES:
            return values[0]
        return (_OPERATORS.get(self.kind) or getattr(xp, self.kind))(*values)


def variable(name: str) -> Expression:
    return Expression("variable", (name,))


def parse_expression(text: str) -> Expression:
    """Parse the text of one factor of a formula. Names with spaces stand in backticks."""
    quoted = {f"_quoted{k}_": name for k, name in enumerate(re.findall(r"`([^`]*)`", text))}
    places = iter(quoted)
    try:
        tree = ast.parse(re.sub(r"`[^`]*`", lambda _: next(places), text), mode="eval")
        return _convert(tree.body, quoted)
    except (SyntaxError, ValueError, RecursionError):
        advice = " jaxcr standardises covariates itself." if re.match("scale|center", text) else ""
        raise ModelError(
            f"Cannot use {text!r} in a formula. It may hold columns, numbers, + - * / ** and "
            f"the functions {listed(_FUNCTIONS)}, as in I(mass ** 2).{advice}"
        ) from None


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
        case ast.Call(ast.Name("C" | "factor"), [argument], []):
            if over("C", argument).variable:
                return over("C", argument)
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return over(name, argument)
    raise ValueError(node)
