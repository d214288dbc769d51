"""Animals as rows of arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxcr.design.arrays import distinct_rows
from jaxcr.models.variables import Carried


@dataclass(frozen=True, eq=False)
class Rows:
    """A row for each animal, or for several that are alike. A family adds what it has recorded."""

    counts: np.ndarray
    places: np.ndarray  # These three are as in `Carried`.
    statics: np.ndarray
    walks: np.ndarray

    @property
    def carried(self) -> Carried:
        return Carried(self.places, self.statics, self.walks)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Self:
        return type(self)(*map(function, vars(self).values()))

    def select(self, rows: np.ndarray) -> Self:
        return self.map(lambda array: array[rows])

    def one_each(self) -> Self:
        """With a row for each animal."""
        rows = np.repeat(np.arange(len(self.counts)), self.counts.astype(int))
        return replace(self.select(rows), counts=np.ones(len(rows)))

    def merged(self) -> tuple[Self, np.ndarray]:
        """Without repeats, in an order that does not depend on the file's; and each row's place."""
        counts, *others = vars(self).values()
        first, inverse = distinct_rows(*others)
        return replace(self.select(first), counts=np.bincount(inverse, counts)), inverse
