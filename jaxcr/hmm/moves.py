"""Moves between states: psi from a formula, and over intervals of unequal length.

A formula gives each move the log of its chance over that of staying, or over that of the first move
that is allowed where staying is not.

Over a longer interval the moves are a power of those over the shortest. One that is no whole number
may not exist. So over 2.3 steps an animal takes 2 with the chance 0.7, and otherwise 3. That is
exact at whole numbers, and between them errs in the second order.
"""

from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Array
from jaxcr.parameters.expressions import variable
from jaxcr.parameters.formula import Formula, Product
from jaxcr.parameters.links import CERTAIN


class Moves:
    def __init__(self, states: tuple[str, ...], allowed: Bool[np.ndarray, "from to"]) -> None:
        self.states, index = states, np.arange(len(states))
        baselines = np.where(allowed.diagonal(), index, allowed.argmax(axis=1))
        self._is_baseline = baselines[:, None] == index
        self.origins, self.destinations = np.nonzero(allowed & ~self._is_baseline)
        if not len(self.origins):
            raise ModelError("No animal has a choice of moves, so psi takes no formula.")

    @property
    def labels(self) -> tuple[str, ...]:
        pairs = zip(self.origins, self.destinations, strict=True)
        return tuple(f"{self.states[origin]}>{self.states[to]}" for origin, to in pairs)

    @cached_property
    def cells(self) -> Float[np.ndarray, "1+moves from to"]:
        """1 at each baseline, and then at each move."""
        each = np.zeros((len(self.origins), *self._is_baseline.shape))
        each[np.arange(len(each)), self.origins, self.destinations] = 1
        return np.concatenate([self._is_baseline[None], each])


def for_each_move(formula: Formula) -> Formula:
    """With coefficients for each move, unless it says itself how the moves differ."""
    if {"move", "state", "to"} & set(formula.variables):
        return formula
    if formula.smooths or any(term.slope for term in formula.random):
        raise ModelError(f"{formula.text!r} must say how the moves differ: begin with '~ move +'.")
    move = variable("move")
    slopes = (
        Product(f"move:{term.name}", (move, *term.factors))
        for term in formula.terms
        if term.factors
    )
    random = tuple(term._replace(groups=("move", *term.groups)) for term in formula.random)
    return formula._replace(terms=(Product("move", (move,)), *slopes), random=random)


def matrices(
    log_ratios: Float[Array, "... moves"], cells: Array, xp: ModuleType
) -> Float[Array, "... from to"]:
    ratios = xp.exp(xp.clip(log_ratios, -CERTAIN, CERTAIN))
    weights = cells[0] + xp.tensordot(ratios, cells[1:], 1)
    return weights / weights.sum(axis=-1, keepdims=True)


class Spans(NamedTuple):
    """The length of each step."""

    digits: Bool[Array, "digits steps"]  # Of its whole part, in base 2, with the units first
    rest: Float[Array, " steps"]

    @classmethod
    def build(cls, lengths: Float[np.ndarray, " steps"]) -> "Spans":
        whole = np.floor(lengths + 1e-9).astype(int)
        index = np.arange(int(whole.max()).bit_length())[:, None]
        return cls((whole >> index) % 2 == 1, np.maximum(lengths - whole, 0))

    def power(
        self, moves: Float[Array, "steps from to ..."], xp: ModuleType
    ) -> Float[Array, "steps from to ..."]:
        def times(first: Array, second: Array) -> Array:
            return xp.sum(first[:, :, :, None] * second[:, None], axis=2)

        def by_step(values: Array) -> Array:
            return values[: len(moves)].reshape(-1, *[1] * (moves.ndim - 1))

        stay = np.eye(moves.shape[1]).reshape(*moves.shape[1:3], *[1] * (moves.ndim - 3))
        found = stay + by_step(self.rest) * (moves - stay)
        for digit in self.digits:
            found, moves = xp.where(by_step(digit), times(found, moves), found), times(moves, moves)
        return found

    def of_two_states(
        self, leaving: Array, returning: Array, xp: ModuleType
    ) -> Float[Array, "2 2 steps ..."]:
        """The power for a place and its outside."""
        leaving, returning = xp.broadcast_arrays(leaving, returning)
        rows = [1 - leaving, leaving], [returning, 1 - returning]
        moves = xp.stack([xp.stack(row, axis=1) for row in rows], axis=1)
        return xp.moveaxis(self.power(moves, xp), 0, 2)
