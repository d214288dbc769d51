"""Matrices whose entries are arithmetic on parameters. They are parsed, never run as Python."""

import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partialmethod
from typing import Any

import numpy as np

from jaxcr.errors import ModelError, listed, suggest
from jaxcr.parameters.expressions import Expression, parse_expression, variable

REST = "*"
"""An entry that is what the others in its row leave."""

_ARITHMETIC = "variable", "number", "Add", "Sub", "Mult", "Div", "Pow", "USub"

Rows = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class _Symbol:
    """Stands for a parameter in a user's function, and writes down what is done to it."""

    text: str

    def _joined(self, sign: str, other: Any, is_reflected: bool = False) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if not isinstance(other, _Symbol) and other == {"+": 0, "*": 1}.get(sign):
            return self
        if sign == "*" and other == 0:
            return 0
        parts = self.text, other.text if isinstance(other, _Symbol) else _text(other)
        return _Symbol(f"({f' {sign} '.join(parts[:: -1 if is_reflected else 1])})")

    __add__, __radd__ = partialmethod(_joined, "+"), partialmethod(_joined, "+", is_reflected=True)
    __sub__, __rsub__ = partialmethod(_joined, "-"), partialmethod(_joined, "-", is_reflected=True)
    __mul__, __rmul__ = partialmethod(_joined, "*"), partialmethod(_joined, "*", is_reflected=True)
    __truediv__ = partialmethod(_joined, "/")
    __rtruediv__ = partialmethod(_joined, "/", is_reflected=True)
    __pow__ = partialmethod(_joined, "**")

    def __getitem__(self, labels: Any) -> "_Symbol":
        each = labels if isinstance(labels, tuple) else (labels,)
        return _Symbol(f"({self.text}[{', '.join(map(str, each))}])")

    def __neg__(self) -> "_Symbol":
        return _Symbol(f"(-{self.text})")

    def __bool__(self) -> bool:
        raise TypeError("a parameter has no one value to test")


def written(name: str, given: Any, parameters: Collection[str], shape: tuple[int, ...]) -> Any:
    """As tuples of text, from entries or from a function of the parameters that returns them."""
    table = np.array(_called(name, given, parameters) if callable(given) else given, dtype=object)
    if table.shape != shape:
        raise ModelError(
            f"{name}= needs {' rows of '.join(map(str, shape))} entries, one for each "
            f"{'event' if name == 'emission' else 'state'}; not {given!r}."
        )
    rows = tuple(tuple(map(_text, row)) for row in np.atleast_2d(table))
    return rows if table.ndim == 2 else rows[0]


def parsed(name: str, row: Sequence[str], parameters: Collection[str]) -> tuple[Expression, ...]:
    if row.count(REST) > 1:
        raise ModelError(f"In {name}=, only one entry of the row {list(row)} can be {REST!r}.")
    rest = " - ".join(["1", *(f"({text})" for text in row if text not in (REST, "0"))])
    return tuple(_entry(name, rest if text == REST else text, parameters) for text in row)


def _entry(name: str, text: str, parameters: Collection[str]) -> Expression:
    def with_complements(part: Expression) -> Expression:
        """1 - p is a chance of its own, which keeps its digits."""
        if part.kind not in _ARITHMETIC:
            raise ModelError(part.kind)
        if part.kind in ("variable", "number"):
            return part
        first, last = part.arguments[0], part.arguments[-1]
        if part.kind == "Sub" and first == ("number", (1,)) and last.kind == "variable":
            return variable(f"1 - {last.variable}")
        return Expression(part.kind, tuple(map(with_complements, part.arguments)))

    try:
        whole = parse_expression(text.strip().replace("^", "**"))
        entry = with_complements(whole)
    except ModelError:
        raise ModelError(
            f"In {name}=, {text!r} must be made of parameters, numbers, brackets and + - * / **."
        ) from None
    for unknown in (
        variable_name for variable_name in whole.variables if variable_name not in parameters
    ):
        raise ModelError(
            f"In {name}=, {unknown!r} is not among parameters=. {suggest(unknown, parameters)}"
        )
    return entry


def _called(name: str, function: Callable[..., Any], parameters: Collection[str]) -> Any:
    """It is given the parameters that it names, or all of them."""
    arguments = inspect.signature(function).parameters
    takes_all = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    try:
        return function(**{k: _Symbol(k) for k in parameters if takes_all or k in arguments})
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"The function for {name}= may take any of {listed(parameters)} by name, and must "
            f"return lists, or a NumPy array, made with + - * / ** and @. It failed: {error}"
        ) from error


def _text(entry: Any) -> str:
    if isinstance(entry, _Symbol):
        return entry.text[1:-1] if entry.text.startswith("(") else entry.text
    if isinstance(entry, int | float | np.number):
        return repr(float(entry)).removesuffix(".0")
    return str(entry).strip()
