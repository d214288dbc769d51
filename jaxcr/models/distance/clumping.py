"""How much density varies between the transects of a stratum.

Each transect's density is the stratum's, times a gamma variate with mean 1 and the coefficient of
variation `transect_cv`. So its count is negative binomial. Under the prior 1/rate on the mean
count, the CV's posterior does not involve the detection curve, and is found on a grid.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import numpyro.distributions as dist
from scipy.integrate import cumulative_trapezoid
from scipy.special import gammaln, logsumexp

from jaxcr.parameters.priors import Fixed, Priors, bounds_of, log_prob
from jaxcr.parameters.space import Declaration, build_space

CLUMPING = Declaration(
    "transect_cv", np.array(0.5), partial(dist.HalfNormal, 1.0), low=0, ends=True, usually=0.0
)
LEAST_CV = 1e-3  # As good as none.
QUANTILES = 1025
_MOST_CV, _POINTS = 20.0, 96
_NEGLIGIBLE = 14.0  # A fall in the log density.
_STEPS = np.linspace(-4, 4, 33)  # Their sinh is in sds of the log rate, whose tails are long.


def quantiles(
    counts: list[np.ndarray],
    efforts: list[np.ndarray],
    priors: Priors,
    fixed: Fixed,
) -> tuple[np.ndarray, dict[str, str]]:
    """(strata, QUANTILES) of the CV's posterior, evenly spaced; and the words for its prior.

    A stratum with one transect has a CV of 0, unless the user has given a prior or a value.

    Args:
        counts, efforts: For each stratum, those of its transects.
    """
    name, table = CLUMPING.name, np.zeros((len(counts), QUANTILES))
    if name in fixed:
        space, words = build_space([CLUMPING._replace(guess=np.zeros(len(counts)))], {}, fixed)
        return table + space.fixed[name][:, None], words
    space, words = build_space([CLUMPING], priors, {})
    prior = space.free[0].prior
    low, high = bounds_of(prior.support)

    def log_prior(cv: np.ndarray) -> np.ndarray:
        return np.asarray(log_prob(prior, cv)) if name in priors else -(cv**2) / 2

    for stratum, (count, effort) in enumerate(zip(counts, efforts, strict=True)):
        if len(count) > 1 or name in priors:
            table[stratum] = _quantiles(
                lambda cv, count=count, effort=effort: (
                    log_prior(cv) + log_likelihood(cv, count, effort)
                ),  # type: ignore[misc]
                max(low, LEAST_CV),
                min(high, max(_MOST_CV, 2 * low)),
            )
    return table, words


def log_likelihood(cv: np.ndarray, counts: np.ndarray, efforts: np.ndarray) -> np.ndarray:
    """For each CV, up to a constant, with the log of the mean rate integrated out."""
    total = counts.sum()
    if not total:
        return np.zeros(len(cv))
    shape = 1 / cv[:, None] ** 2
    values, repeats = np.unique(counts, return_counts=True)
    log_ways = (gammaln(values + shape) - gammaln(shape) - values * np.log(shape)) @ repeats

    # Transects of one length enter the rest only by their number and their total count.
    lengths, index, transects = np.unique(efforts, return_inverse=True, return_counts=True)
    seen = np.bincount(index, counts)
    rate = np.full_like(shape, total / efforts.sum())
    for _ in range(5):  # Towards its maximum likelihood.
        weights = 1 / (shape + rate * lengths)
        rate = ((weights @ seen) / (weights @ (transects * lengths)))[:, None]
    sd = np.sqrt(1 / total + 1 / (shape * len(counts)))
    log_rates = np.log(rate) + np.minimum(sd * np.sinh(_STEPS), 300)
    crowding = np.log1p((np.exp(log_rates) / shape)[..., None] * lengths)
    terms = total * log_rates - crowding @ seen - shape * (crowding @ transects)
    return log_ways + logsumexp(terms + np.log(sd * np.cosh(_STEPS)), axis=1)


def _quantiles(
    log_density: Callable[[np.ndarray], np.ndarray], low: float, high: float
) -> np.ndarray:
    """A first grid finds where the mass is, and a second covers just that."""
    grid = np.linspace(np.sqrt(low), np.sqrt(high), _POINTS) ** 2
    heights = np.nan_to_num(log_density(grid), nan=-np.inf)
    kept = np.flatnonzero(heights > heights.max() - _NEGLIGIBLE)
    grid = np.linspace(grid[max(kept[0] - 1, 0)], grid[min(kept[-1] + 1, _POINTS - 1)], _POINTS)
    heights = np.nan_to_num(log_density(grid), nan=-np.inf)
    masses = cumulative_trapezoid(np.exp(heights - heights.max()), grid, initial=0)
    return np.interp((np.arange(QUANTILES) + 0.5) / QUANTILES, masses / masses[-1], grid)
