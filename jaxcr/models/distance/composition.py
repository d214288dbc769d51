"""What empirical covariates are like in the population: their means, sds and shares.

Each detection stands for 1 / p animals, if p is its chance of being seen (Horvitz and Thompson
1952). That gives an estimate for each draw of the detection curve, and a draw is then made around
it with the estimate's sampling error.
"""

from dataclasses import dataclass
from itertools import combinations

import jax.numpy as jnp
import numpy as np

from jaxcr.models.distance.detection import Detection
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.randomness import Random, standard_normal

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
        for (name, size), places in zip(self.labels, _places(profiles.classes, sizes), strict=True):
            members = places[:, None] == np.arange(size)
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
