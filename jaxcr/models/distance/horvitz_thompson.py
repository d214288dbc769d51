"""Sums over the detections in which each stands for 1 / p animals (Horvitz and Thompson 1952).

They give each stratum's total, and what empirical covariates are like in the population. That is an
estimate for each draw of the detection curve, and a draw is then made around it with the estimate's
sampling error.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.models.distance.detection import Detection
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.randomness import Random, standard_normal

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


_TINY = 1e-12


@dataclass(frozen=True)
class Composition:
    """The names are those of the parameters that a normal or a categorical covariate has."""

    numbers: tuple[str, ...]
    labels: tuple[tuple[str, int], ...]  # With how many levels each has.

    def weighted(self, detection: Detection, chances: Array) -> Values:
        """Under each name with _ before it, (2, ...): the estimate and its variance."""
        profiles = detection.profiles
        weights = 1 / chances / (profiles.counts @ (1 / chances))
        shares, squares = profiles.counts * weights, profiles.counts * weights**2
        found = {}
        means = shares @ profiles.numbers
        gaps = profiles.numbers - means
        covariance = (shares * gaps.T) @ gaps
        for k, name in enumerate(self.numbers):
            relative = gaps[:, k] ** 2 / covariance[k, k] - 1
            found[f"{name}_mean"] = means[k], squares @ gaps[:, k] ** 2
            found[f"{name}_sd"] = jnp.log(covariance[k, k]) / 2, squares @ relative**2 / 4
        for name, correlation in self._correlations(covariance).items():
            found[name] = jnp.arctanh(jnp.clip(correlation, -0.999999, 0.999999)), squares.sum()
        sizes = [size for _, size in self.labels]
        for (name, size), index in zip(self.labels, _places(profiles.classes, sizes), strict=True):
            members = index[:, None] == np.arange(size)
            found[f"{name}_prob"] = shares @ members, squares @ members
        return {f"_{name}": jnp.stack(pair) for name, pair in found.items()}

    def drawn(self, random: Random, values: Values) -> Values:
        """From what `weighted` gave, with any leading axes."""
        xp, found = random.xp, {}

        def normal(name: str) -> Array:
            estimate, variance = xp.moveaxis(values[f"_{name}"], -1, 0)
            return estimate + xp.sqrt(variance) * standard_normal(random, estimate.shape)

        for name in self.numbers:
            found[f"{name}_mean"] = normal(f"{name}_mean")
            found[f"{name}_sd"] = xp.exp(normal(f"{name}_sd"))
        for name in self._pairs:
            found[name] = xp.tanh(normal(name))
        for name, _ in self.labels:
            shares, variances = xp.moveaxis(values[f"_{name}_prob"], -2, 0)
            amounts = variances / shares * random.gamma(shares**2 / variances)
            found[f"{name}_prob"] = amounts / amounts.sum(axis=-1, keepdims=True)
        return found

    @property
    def _pairs(self) -> dict[str, tuple[int, int]]:
        pairs = combinations(enumerate(self.numbers), 2)
        return {f"{a}_{b}_{'partial_' if i else ''}corr": (i, j) for (i, a), (j, b) in pairs}

    def _correlations(self, covariance: Array) -> Values:
        """Each pair's, given the numbers before the pair's first."""
        given = [covariance]
        for k in range(len(self.numbers) - 2):
            last = given[-1]
            given.append(last - jnp.outer(last[k], last[k]) / (last[k, k] + _TINY))
        return {
            name: given[i][i, j] / jnp.sqrt(jnp.abs(given[i][i, i] * given[i][j, j]) + _TINY**2)
            for name, (i, j) in self._pairs.items()
        }


def _places(classes: Array, sizes: list[int]) -> tuple[Array, ...]:
    return jnp.unravel_index(classes, sizes) if sizes else ()
