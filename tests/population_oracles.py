"""Populations followed animal by animal, in NumPy and SciPy alone."""

import numpy as np
from scipy import stats


def log_error(count, totals, error, sd):
    if error == "poisson":
        return stats.poisson.logpmf(count, totals)
    if error == "normal":
        return stats.norm.logpdf(count, totals, sd)
    return stats.lognorm.logpdf(count, sd, scale=np.maximum(totals, 1e-9))


def stepped(young, adults, first, later, recruits, rng):
    """The young survive by `first` and the adults by `later`. Only adults breed."""
    survivors = rng.binomial(young, first) + rng.binomial(adults, later)
    return rng.poisson(recruits * adults), survivors


def two_stage_counts(start, rates, years, error, sd, rng):
    """Of the adults."""
    sizes = [start]
    while len(sizes) < years:
        sizes.append(stepped(*sizes[-1], *rates, rng))
    adults = np.array(sizes)[:, 1]
    if error == "poisson":
        return 1.0 * rng.poisson(adults)
    return rng.normal(adults, sd) if error == "normal" else adults * rng.lognormal(0, sd, years)


def particle_filter(counts, start, rates, error, sd, rng, particles=100_000):
    """The log likelihood, by the bootstrap filter with systematic resampling."""
    sizes, total = np.tile(start, (particles, 1)).T, 0.0
    for count in counts:
        if np.isfinite(count):
            weights = np.exp(log_error(count, np.arange(sizes.max() + 1), error, sd))[sizes[1]]
            total += np.log(weights.mean())
            shares = (rng.random() + np.arange(particles)) / particles
            sizes = sizes[:, np.searchsorted(weights.cumsum() / weights.sum(), shares)]
        sizes = np.array(stepped(*sizes, *rates, rng))
    return total


def one_stage_chain(survival, recruits, most):
    """The chance of each size from each, up to `most`."""
    sizes = np.arange(most + 1)
    each = (
        np.convolve(stats.binom.pmf(sizes, n, survival), stats.poisson.pmf(sizes, n * recruits))
        for n in sizes
    )
    return np.array([row[: most + 1] for row in each])


def one_stage_sizes(counts, start, chain, error, sd):
    """The exact log likelihood, and the chance of each size in each year, given all the counts."""
    sizes = np.arange(len(chain))
    seen = np.exp([log_error(x, sizes, error, sd) if x == x else 0.0 * sizes for x in counts])
    forward, backward = [(sizes == start) * seen[0]], [np.ones(len(sizes))]
    for ahead, behind in zip(seen[1:], seen[:0:-1], strict=True):
        forward.append(forward[-1] @ chain * ahead)
        backward.append(chain @ (backward[-1] * behind))
    both = np.array(forward) * backward[::-1]
    return np.log(forward[-1].sum()), both / both.sum(axis=1, keepdims=True)


def two_stage_likelihood(counts, start, rates, error, sd, most=120):
    """Exactly, over every pair of sizes up to `most`. Survivors are convolved by Fourier's way."""
    (first, later, recruits), sizes, total = rates, np.arange(most + 1), 0.0
    of_young, of_adults = (
        np.fft.rfft(stats.binom.pmf(sizes, sizes[:, None], x), 256) for x in (first, later)
    )
    born, chances = stats.poisson.pmf(sizes, recruits * sizes[:, None]), np.zeros((most + 1,) * 2)
    chances[start] = 1
    for count in counts:
        if np.isfinite(count):
            chances = chances * np.exp(log_error(count, sizes, error, sd))
            total, chances = total + np.log(chances.sum()), chances / chances.sum()
        chances = np.fft.irfft(born.T @ (chances.T @ of_young * of_adults))[:, : most + 1].clip(0)
    return total
