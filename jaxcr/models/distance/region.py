"""From the animals on the transects to those of each stratum, and of the whole region.

A stratum's density is that on its transects, over the factor by which they happen to be richer
than the rest of it. That factor is the mean of the transects' gamma variates, weighted by effort,
and is taken to be gamma too: which is exact if their efforts are equal. So the estimate is the
usual one, the count over the area effectively searched, whatever the transects' lengths.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Num

from jaxcr.models.distance import clumping
from jaxcr.models.distance.horvitz_thompson import GroupsPresent, MeanSize, UnseenSize
from jaxcr.parameters.abundance import LARGEST, Abundance, expected_totals
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.labels import levels_of, places_of
from jaxcr.parameters.priors import Fixed, Priors
from jaxcr.parameters.randomness import Random, standard_normal

# No stratum is taken to be over a hundred times as dense as its transects. With two or three of
# them, the posterior would otherwise have no mean.
_LEAST_RICHNESS = 0.01
BY_STRATUM = ("D_stratum", "N_stratum", "D_stratum_individuals", "N_stratum_individuals")


@dataclass(frozen=True)
class Strata:
    """A survey's transects, sorted into strata."""

    names: list[str]
    areas: Float[np.ndarray, " strata"] | None  # In km², if they are known
    of_transects: Int[np.ndarray, " transects"]  # Each one's stratum
    covered: Float[np.ndarray, " transects"]  # In km², within the truncation

    @classmethod
    def build(cls, transects: pd.DataFrame, covered: np.ndarray) -> "Strata":
        """From the table of `Distances.transects`."""
        names = levels_of(transects["stratum"].to_numpy())
        index = places_of(transects["stratum"].to_numpy(), names)
        areas = transects["area"].to_numpy(float)[np.unique(index, return_index=True)[1]]
        return cls(names, None if np.isnan(areas).any() else areas, index, covered)

    @property
    def weights(self) -> np.ndarray:
        """Each one's share of the region. Without areas, that is its share of the effort."""
        areas = self.summed(self.covered) if self.areas is None else self.areas
        return areas / areas.sum()

    @property
    def transects(self) -> np.ndarray:
        """How many each has."""
        return np.bincount(self.of_transects)

    def summed(self, by_transect: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_transects, by_transect)

    def split(self, by_transect: np.ndarray) -> list[np.ndarray]:
        return [by_transect[self.of_transects == place] for place in range(len(self.names))]

    def named(self, densities: Array, suffix: str = "") -> Values:
        """What follows from (..., strata) of density, under the names of a fit's draws."""
        found = {"D": densities @ self.weights}
        if self.areas is not None:
            totals = (densities * self.areas).clip(max=LARGEST).round()
            found["N_region"] = totals.sum(axis=-1)
        if len(self.names) > 1:
            found["D_stratum"] = densities
            if self.areas is not None:
                found["N_stratum"] = totals
        return {name + suffix: value for name, value in found.items()}


@dataclass(frozen=True)
class Region:
    strata: Strata
    counts: Num[np.ndarray, " strata"]  # Of detections
    cv_quantiles: Float[np.ndarray, "strata quantiles"]  # Of the posterior of `transect_cv`
    shows_cv: bool
    size_variances: Float[np.ndarray, " strata"] | None  # See `_further_size_variances`.
    # The prior on N, if density is to follow N. Otherwise it follows the same weighted sums.
    abundance: Abundance | None

    @classmethod
    def build(
        cls,
        strata: Strata,
        transect_of: np.ndarray,
        sizes: np.ndarray | None,
        abundance: Abundance | None,
        priors: Priors,
        fixed: Fixed,
    ) -> tuple["Region", dict[str, str]]:
        """From each detection's transect and size. Also gives the words for the CV's prior."""
        counts = np.bincount(transect_of, minlength=len(strata.covered))
        by_stratum = strata.split(counts), strata.split(strata.covered)
        quantiles, words = clumping.quantiles(*by_stratum, priors, fixed)
        is_fixed = clumping.CLUMPING.name in fixed
        region = cls(
            strata=strata,
            counts=strata.summed(counts),
            cv_quantiles=quantiles,
            shows_cv=bool(quantiles.any()) and not is_fixed,
            size_variances=_further_size_variances(strata, transect_of, sizes),
            abundance=abundance,
        )
        return region, words if quantiles.any() or is_fixed else {}

    def drawn(self, random: Random, values: Values) -> Values:
        """From N and the sums of `StratumTotals`, with any leading axes."""
        xp, strata = random.xp, self.strata
        estimate = GroupsPresent(*xp.moveaxis(values["_groups"], -1, 0))
        shape = estimate.groups**2 / estimate.variance
        luck = random.gamma(shape) / shape
        on_transects = estimate.groups * luck
        if self.abundance is not None:
            total = expected_totals(self.abundance, random, values["N"][..., None] * 1.0)
            on_transects *= total / (on_transects @ (self.counts > 0))[..., None]
        cv = self._cv(random, shape.shape)
        densities = on_transects / strata.summed(strata.covered) / self._richness(random, cv)
        found = strata.named(densities)
        if self.size_variances is not None:
            size = MeanSize(*xp.moveaxis(values["_mean_size"], -1, 0))
            variance = xp.log1p(size.variance + self.size_variances)
            noise = xp.sqrt(variance) * standard_normal(random, variance.shape) - variance / 2
            mean_size = size.mean * luck**size.slope * xp.exp(noise)
            found |= strata.named(densities * mean_size, "_individuals")
        if self.shows_cv:
            found[clumping.CLUMPING.name] = cv if len(strata.names) > 1 else cv[..., 0]
        return found

    def _cv(self, random: Random, shape: tuple[int, ...]) -> Array:
        table = random.xp.array(self.cv_quantiles.tolist())
        places = random.uniform(shape) * (table.shape[1] - 1)
        below = random.xp.minimum(places.astype(int), table.shape[1] - 2)
        strata = np.arange(len(table))
        low, high = table[strata, below], table[strata, below + 1]
        return low + (places - below) * (high - low)

    def _richness(self, random: Random, cv: Array) -> Array:
        """The density on each stratum's transects over its own, given the CV.

        With one stratum the prior is 1/density, whose intervals cover exactly. A sum of many such
        skewed posteriors would lie too high, so with more strata the prior moves towards
        1/Var(count), under which each one's mean is unbiased.
        """
        strata = self.strata
        effective = strata.summed(strata.covered) ** 2 / strata.summed(strata.covered**2)
        shape = effective / random.xp.maximum(cv, clumping.LEAST_CV) ** 2
        drawn = random.gamma(shape + 1 - 1 / len(strata.names)) / shape
        return random.xp.maximum(drawn, _LEAST_RICHNESS)


def covered_individuals(random: Random, values: Values, seen: int, members: float) -> Array:
    """The unseen groups' members are a gamma variate with the mean and variance of their sum."""
    xp = random.xp
    size, unseen = UnseenSize(*xp.moveaxis(values["_unseen_size"], -1, 0)), values["N"] - seen
    scale = (size.variance + unseen * size.variance_of_mean) / size.mean + 1e-9
    drawn = scale * random.gamma(xp.maximum(unseen * size.mean / scale, 1e-9))
    return xp.round(members + drawn)


def _further_size_variances(
    strata: Strata, transect_of: np.ndarray, sizes: np.ndarray | None
) -> np.ndarray | None:
    """The squared CV of each stratum's mean size, beyond that of its own sizes if independent.

    A stratum with few groups shows too little of their spread, and borrows the survey's. And if
    large groups keep to some transects, the individuals vary between them by more than the groups
    and their sizes explain.
    """
    if sizes is None:
        return None
    transects = len(strata.covered)
    groups, members, squares = (
        strata.split(np.bincount(transect_of, sizes**power, transects)) for power in range(3)
    )
    variances = np.zeros(len(strata.names))
    for place, covered in enumerate(strata.split(strata.covered)):
        seen, total = groups[place].sum(), members[place].sum()
        variances[place] = sizes.var() / sizes.mean() ** 2 / max(seen, 1) ** 2
        if seen and len(covered) > 1:
            independent = squares[place].sum() / total**2 - 1 / seen
            explained = _squared_cv_of_rate(groups[place], covered) + independent
            variances[place] += max(_squared_cv_of_rate(members[place], covered) - explained, 0)
    return variances


def _squared_cv_of_rate(counts: np.ndarray, efforts: np.ndarray) -> float:
    """The estimator R2 of Fewster et al. (2009)."""
    gaps = counts / counts.sum() - efforts / efforts.sum()
    return gaps @ gaps * len(counts) / (len(counts) - 1)
