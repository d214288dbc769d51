"""Models, data and methods that many tests share, so that they share compiled programs too."""

from functools import cache

import numpy as np
import pytest

import jaxcr
from tests import oracles

MEAN_ONLY = jaxcr.Closed(
    "~ x", priors={"x_mean": "Normal(0, 10)"}, fixed={"p_Intercept": 0, "p_x": 1, "x_sd": 1}
)
ALL_UNKNOWN = jaxcr.Closed(
    "~ x",
    priors={
        "p_Intercept": "StudentT(3)",
        "p_x": "StudentT(3)",
        "x_mean": "Normal(0, 10)",
        "x_sd": "FoldedDistribution(StudentT(3))",
    },
)

POPULATION_METHODS = {
    "marginal": "marginal",
    "hmc": "hmc",
    "nuts": "nuts",
    "mcwm": "mcwm",
    "mcwm-blocks": jaxcr.MCWM(collapse=False),
    "mcmh": "mcmh",
    "gimh": "gimh",
    "augmentation": "augmentation",
    "rjmcmc": "rjmcmc",
    "rjmcmc-uniform": jaxcr.RJMCMC(jump="uniform"),
}


def quick(method):
    """No marks, unless a method is too slow to compile, or too like another, for every run."""
    return [pytest.mark.slow] * (
        method in ("nuts", "rjmcmc-uniform", "mcmh", "gimh", "mcwm-blocks")
    )


def allowance(method):
    """MCWM and MCMH aim at an sd within 1%."""
    return 0.01 * method.startswith(("mcwm", "mcmh"))


def mean_only_exact(table):
    return oracles.covariate_posterior(table, [0], [1], np.linspace(-9, 1, 4001), [1])


@cache
def mean_only_study():
    table = oracles.covariate_study(120, -1.5)
    return jaxcr.read_histories(table), mean_only_exact(table)


@cache
def all_unknown_study():
    table = oracles.covariate_study(150, 0.0, 1.2, 0.3, 0.8)
    ends = (-0.3, 1.0), (0.3, 1.4), (-1.2, 0.9), (0.8, 2.1)
    exact = oracles.covariate_posterior(table, *(np.linspace(*pair, 27) for pair in ends))
    return jaxcr.read_histories(table), exact


TAG_LOSS = jaxcr.HiddenMarkov(
    states=["two tags", "one tag", "gone"],
    events=[0, 1, 2],
    parameters={"phi": "~ 1", "p": "~ 1", "loss": "~ 1"},
    initial=[1, 0, 0],
    transition=[
        ["phi * (1 - loss)**2", "2 * phi * loss * (1 - loss)", "*"],
        [0, "phi * (1 - loss)", "*"],
        [0, 0, 1],
    ],
    emission=[["1 - p", 0, "p"], ["1 - p", "p", 0], [1, 0, 0]],
)
