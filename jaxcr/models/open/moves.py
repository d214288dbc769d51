"""A formula for psi that is more than a cross of factors: a multinomial logit.

It gives each move the log of its chance over that of staying, or over that of the first move that
is allowed where staying is not.
"""

from functools import cached_property
from types import ModuleType

import numpy as np
from jaxtyping import Bool, Float

from jaxcr.design.arrays import Array
from jaxcr.design.expressions import variable
from jaxcr.design.formula import Formula, Product
from jaxcr.design.links import CERTAIN
from jaxcr.errors import ModelError


class Moves:
    def __init__(self, states: tuple[str, ...], allowed: Bool[np.ndarray, "from to"]) -> None:
        self.states, places = states, np.arange(len(states))
        baselines = np.where(allowed.diagonal(), places, allowed.argmax(axis=1))
        self._is_baseline = baselines[:, None] == places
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
        Product(f"move:{own.name}", (move, *own.factors)) for own in formula.terms if own.factors
    )
    random = tuple(term._replace(groups=("move", *term.groups)) for term in formula.random)
    return formula._replace(terms=(Product("move", (move,)), *slopes), random=random)


def matrices(
    log_ratios: Float[Array, "... moves"], cells: Array, xp: ModuleType
) -> Float[Array, "... from to"]:
    ratios = xp.exp(xp.clip(log_ratios, -CERTAIN, CERTAIN))
    weights = cells[0] + xp.tensordot(ratios, cells[1:], 1)
    return weights / weights.sum(axis=-1, keepdims=True)
