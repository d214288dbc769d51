"""Animals as rows of arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxcr.individuals.covariates import candidates
from jaxcr.individuals.variables import Carried, Variables
from jaxcr.parameters.arrays import distinct_rows
from jaxcr.parameters.design_data import MIXTURE


@dataclass(frozen=True, eq=False)
class Rows:
    """A row for each animal, or for several that are alike. A family adds what it has recorded."""

    counts: np.ndarray
    label_index: np.ndarray  # These three are as in `Carried`.
    statics: np.ndarray
    walks: np.ndarray

    @property
    def carried(self) -> Carried:
        return Carried(self.label_index, self.statics, self.walks)

    @property
    def lacks_a_value(self) -> np.ndarray:
        """(rows,): whether a label or a static number is missing."""
        return (self.label_index < 0).any(axis=1) | np.isnan(self.statics).any(axis=1)

    @property
    def counted_in(self) -> np.ndarray:
        """(rows,): the place of the total that each is part of, which is usually its group's."""
        return self.label_index[:, 0]

    @property
    def seen_by_group(self) -> np.ndarray:
        return np.bincount(self.counted_in, self.counts)

    def candidates(self, sizes: tuple[int, ...]) -> tuple[Self, np.ndarray]:
        """Each row again for every class that any row could be in; and (rows, those): which fit.

        Args:
            sizes: The number of groups, and of each label's levels.
        """
        label_index, possible = candidates(self.label_index, sizes)
        repeated = self.select(np.repeat(np.arange(len(label_index)), label_index.shape[1]))
        return replace(repeated, label_index=label_index.reshape(possible.size, -1)), possible

    def in_each_class(self, variables: Variables) -> Self:
        """Each row again in every class of a mixture, if there is one."""
        if not variables.has_mixture:
            return self
        count, rows = len(variables.labels[MIXTURE]), len(self.counts)
        repeated = self.select(np.repeat(np.arange(rows), count))
        repeated.label_index[:, 1 + list(variables.labels).index(MIXTURE)] = np.tile(
            range(count), rows
        )
        return repeated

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


def never_seen(variables: Variables, occasions: int, like: Rows | None = None) -> Rows:
    """A row for each group, of which nothing more is known; or one like each of these rows."""
    groups = variables.sizes[0]
    label_index = np.column_stack([np.arange(groups), np.full((groups, len(variables.labels)), -1)])
    statics = np.full((groups, len(variables.statics.names)), np.nan)
    if like is not None:
        label_index, statics = like.label_index, like.statics
    walks = np.full((len(label_index), len(variables.walks), occasions), np.nan)
    return Rows(np.ones(len(label_index)), label_index, statics, walks)
