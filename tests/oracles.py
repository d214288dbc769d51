"""Data and exact posteriors in NumPy and SciPy. Nothing here imports jaxcr."""

from functools import cache

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy import special, stats

# A correct sampler exceeds this many standard errors about once in 150,000 comparisons.
Z = 4.5


def frame(caught, **covariates):
    """The table that a user would have: only the animals that were seen."""
    columns = {f"y{t + 1}": caught[:, t].astype(int) for t in range(caught.shape[1])}
    return pd.DataFrame(columns | covariates)[caught.any(axis=1)].reset_index(drop=True)


@cache
def covariate_study(total, mean, sd=1.0, intercept=0.0, slope=1.0, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(mean, sd, total)
    return frame(rng.random((total, 5)) < special.expit(intercept + slope * x)[:, None], x=x)


@cache
def plain_study(total, *p, seed=0):
    return frame(np.random.default_rng(seed).random((total, len(p))) < np.array(p))


def histories(table):
    return table.filter(regex=r"^y\d").to_numpy()


def moments(values, weights):
    mean = np.sum(weights * values)
    return mean, np.sqrt(np.sum(weights * (values - mean) ** 2))


def normalise(log_weights):
    return np.exp(log_weights - special.logsumexp(log_weights))


def covariate_posterior(table, intercept, slope, mean, sd, step=0.25):
    """Mean and sd of N and of each parameter, over the grid of the four arguments.

    logit p = intercept + slope x, x ~ Normal(mean, sd); the priors are t(3), t(3), Normal(0, 10),
    half t(3) and 1/N. A grid of one value fixes its parameter.
    """
    caught, x, seen = histories(table).sum(axis=1), table["x"].to_numpy(), len(table)
    occasions = histories(table).shape[1]
    a, b, m, s = np.meshgrid(intercept, slope, mean, sd, indexing="ij", sparse=True)
    log_density = stats.t.logpdf(a, 3) + stats.t.logpdf(b, 3) + stats.t.logpdf(s, 3)
    log_density = log_density + stats.norm.logpdf(m, 0, 10)
    p = special.expit(a[..., None] + b[..., None] * x)
    log_density = log_density + stats.binom.logpmf(caught, occasions, p).sum(axis=-1)
    log_density = log_density + stats.norm.logpdf(x, m[..., None], s[..., None]).sum(axis=-1)
    p_seen = sum(
        step * stats.norm.pdf(z) * (1 - special.expit(-a - b * (m + s * z)) ** occasions)
        for z in np.arange(-7, 7.1, step)
    )
    weights = normalise(log_density - seen * np.log(p_seen))
    for axis in np.flatnonzero(np.array(weights.shape) > 1):
        assert np.take(weights, [0, -1], axis).sum() < 2e-5, f"the grid is too narrow on {axis}"
    named = {"p_Intercept": a, "p_x": b, "x_mean": m, "x_sd": s}
    exact = {name: moments(grid, weights) for name, grid in named.items() if grid.size > 1}
    total, between = moments(seen / p_seen, weights)
    within = np.sum(weights * seen * (1 - p_seen) / p_seen**2)
    return exact | {"N": (total, np.sqrt(between**2 + within))}


def cells_posterior(table, totals, log_prior, by_time=False, a=1.0, b=1.0):
    """The probability of each of `totals` under M0 or Mt, with Beta(a, b) capture probabilities."""
    captures, seen = histories(table).sum(axis=0), len(table)
    trials = totals[:, None] * (1 if by_time else len(captures))
    captures = captures if by_time else captures.sum()
    log_weights = log_prior + special.gammaln(totals + 1) - special.gammaln(totals - seen + 1)
    return normalise(log_weights + special.betaln(a + captures, b + trials - captures).sum(axis=1))


def assert_matches(draws, exact, allowance=0.0):
    """Each mean and sd agree with the exact ones, within Monte Carlo error.

    `allowance` is the further error, in sd, that an approximate method declares.
    """
    for name, (mean, sd) in exact.items():
        values = np.asarray(draws[name], dtype=float)
        # The sd's error comes from the squared deviations, which NUTS mixes more slowly than the
        # draws themselves. ArviZ's own method="sd" goes by the draws.
        spread = array_stats.mcse((values - values.mean()) ** 2) / (2 * values.std())
        errors = [array_stats.mcse(values), spread]
        assert errors[0] < 0.05 * sd, f"{name}: too few draws to tell"
        for found, wanted, error in zip(
            (values.mean(), values.std()), (mean, sd), errors, strict=True
        ):
            assert abs(found - wanted) < Z * error + allowance * sd, (name, found, wanted, error)
