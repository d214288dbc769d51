"""Sums over the detections of each stratum, in which each counts for 1 / its chance."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.parameters.arrays import Array, Values, pytree

# A stratum in which nothing was seen is given half of an average detection: Jeffreys' prior.
_IF_EMPTY = 0.5


class GroupsPresent(NamedTuple):
    """The Horvitz-Thompson estimate of the groups on each stratum's transects, as (..., strata)."""

    groups: Array
    variance: Array  # Of `groups`, if the animals lie at random.


class MeanSize(NamedTuple):
    """The mean size of each stratum's groups, as (..., strata)."""

    mean: Array
    slope: Array  # Of its log on that of the groups' number. Both rest on the same detections.
    variance: Array  # Of its log, about that line.


class UnseenSize(NamedTuple):
    """The size of a group that was missed within the truncation."""

    mean: Array
    variance: Array
    variance_of_mean: Array


@pytree
class StratumTotals:
    """Each array is (strata, profiles)."""

    counts: Array
    sizes: Array | None  # The sum of the groups' sizes,
    squared_sizes: Array | None  # and of their squares.
    observed: Float[Array, " strata"]  # 1 where anything was seen, and otherwise 0.

    @classmethod
    def build(
        cls,
        shape: tuple[int, int],
        strata: np.ndarray,
        profiles: np.ndarray,
        sizes: np.ndarray | None,
    ) -> "StratumTotals":
        """From each detection's stratum, profile and size."""
        observed = np.bincount(strata, minlength=shape[0]) > 0

        def summed(amounts: np.ndarray) -> np.ndarray:
            table = np.zeros(shape)
            np.add.at(table, (strata, profiles), amounts)
            table[~observed] = _IF_EMPTY * table.sum(axis=0) / len(strata)
            return table

        return cls(
            counts=summed(np.ones(len(strata))),
            sizes=None if sizes is None else summed(sizes),
            squared_sizes=None if sizes is None else summed(sizes**2),
            observed=observed.astype(float),
        )

    def weighted(self, chances: Array) -> Values:
        """The fields of the three tuples above, each stacked on a last axis."""
        weights = 1 / chances
        groups = GroupsPresent(self.counts @ weights, self.counts @ weights**2)
        found = {"_groups": jnp.stack(groups, axis=-1)}
        if self.sizes is None or self.squared_sizes is None:
            return found
        mean = self.sizes @ weights / groups.groups
        first, second = self.sizes @ weights**2 / mean, self.squared_sizes @ weights**2 / mean**2
        slope = first / groups.variance - 1
        variance = jnp.maximum(second - first**2 / groups.variance, 0) / groups.groups**2
        return found | {
            "_mean_size": jnp.stack(MeanSize(mean, slope, variance), axis=-1),
            "_unseen_size": jnp.stack(
                self._unseen_size(weights - 1 + 1e-6, self.sizes, self.squared_sizes)
            ),
        }

    def _unseen_size(self, odds: Array, sizes: Array, squares: Array) -> UnseenSize:
        """Each seen group stands for as many unseen ones as its odds of being missed."""
        counts, sizes, squares = (self.observed @ table for table in (self.counts, sizes, squares))
        weights = odds / (counts @ odds)
        mean = sizes @ weights
        gaps = jnp.maximum(squares - 2 * mean * sizes + mean**2 * counts, 0)
        return UnseenSize(mean, gaps @ weights, gaps @ weights**2)
