"""A `Marginal` that is another with one thing changed."""

from dataclasses import replace
from typing import Self

import numpy as np

from jaxcr.contracts.marginal import Marginal
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.randomness import Random
from jaxcr.parameters.space import Space


@pytree
class Wrapped:
    """It does all as its target does. A subclass says what differs."""

    target: Marginal

    @property
    def space(self) -> Space:
        return self.target.space

    @property
    def work(self) -> int:
        return self.target.work

    @property
    def rule(self) -> str:
        return self.target.rule

    @property
    def tolerance(self) -> float:
        return self.target.tolerance

    @property
    def log_omitted(self) -> float:
        return self.target.log_omitted

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        return self.target.evaluate(position)

    def values(self, position: Array) -> Values:
        return self.target.values(position)

    def complete(self, random: Random, summary: Array) -> Values:
        return self.target.complete(random, summary)

    def focused(self, positions: np.ndarray) -> Self:
        focused = self.target.focused(positions)
        return self if focused is self.target else replace(self, target=focused)

    def refined(self, positions: np.ndarray | None = None) -> Self | None:
        finer = self.target.refined(positions)
        return None if finer is None else replace(self, target=finer)

    def discrepancy(self, errors: Array, summary: Array, finer_summary: Array) -> float:
        return self.target.discrepancy(errors, summary, finer_summary)
