"""Moves over intervals of unequal length, as powers of the moves over the shortest.

A power that is no whole number may not exist. So over 2.3 steps an animal takes 2 with the chance
0.7, and otherwise 3. That is exact at whole numbers, and between them errs in the second order.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcr.parameters.arrays import Array


class Spans(NamedTuple):
    """The length of each step."""

    digits: Bool[Array, "digits steps"]  # Of its whole part, in base 2, with the units first
    rest: Float[Array, " steps"]

    @classmethod
    def build(cls, lengths: Float[np.ndarray, " steps"]) -> "Spans":
        whole = np.floor(lengths + 1e-9).astype(int)
        places = np.arange(int(whole.max()).bit_length())[:, None]
        return cls((whole >> places) % 2 == 1, np.maximum(lengths - whole, 0))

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
