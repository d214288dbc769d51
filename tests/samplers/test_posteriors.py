"""Every sampler against posteriors that a grid or a finite sum gives exactly."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcr
from jaxcr.inference.choice import METHODS
from tests import oracles, studies
from tests.models import test_misidentified as ghosts

slow = pytest.mark.slow


@pytest.mark.parametrize("method", METHODS)
def test_each_method_on_a_small_study(method):
    if method in studies.POPULATION_METHODS:
        model, (data, exact) = studies.MEAN_ONLY, studies.mean_only_study()
    elif method == "markov-basis":
        model = jaxcr.MtAlpha(priors=ghosts.VAGUE | {"N": "Poisson(9)"})
        data, exact = ghosts.read(*ghosts.GHOSTS), {"N": ghosts.exact_ghosts("Poisson(9)")["N"]}
    else:
        table = oracles.plain_study(60, 0.25, 0.25, 0.25, 0.25)
        model, data = jaxcr.Closed(), jaxcr.read_histories(table)
        totals = np.arange(len(table), 3000.0)
        weights = oracles.cells_posterior(table, totals, -np.log(totals))
        exact = {"N": oracles.moments(totals, weights)}
    fit = jaxcr.fit(model, data, method=method, seed=1)
    assert fit.method == method
    oracles.assert_matches(fit.draws, exact, studies.allowance(method))


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [pytest.param(name, marks=studies.quick(name)) for name in studies.POPULATION_METHODS]
)
def test_four_unknown_parameters(method):
    data, exact = studies.all_unknown_study()
    fit = jaxcr.fit(studies.ALL_UNKNOWN, data, method=studies.POPULATION_METHODS[method], seed=1)
    assert method.startswith(fit.method)
    oracles.assert_matches(fit.draws, exact, studies.allowance(method))


@slow
@pytest.mark.parametrize("method", studies.POPULATION_METHODS)
def test_long_chains(method):
    data, exact = studies.mean_only_study()
    chosen = studies.POPULATION_METHODS[method]
    fit = jaxcr.fit(studies.MEAN_ONLY, data, method=chosen, draws=30_000, seed=1)
    oracles.assert_matches(fit.draws, exact, studies.allowance(method))


PRIORS = {
    "1/N": ("1/N", lambda n: -np.log(n)),
    "flat": ("flat", np.zeros_like),
    "poisson": (dist.Poisson(45), stats.poisson(45).logpmf),
    "negative-binomial": (dist.NegativeBinomial2(40, 8), stats.nbinom(8, 8 / 48).logpmf),
    "bounded": (dist.DiscreteUniform(50, 400), stats.randint(50, 401).logpmf),
    "geometric": (dist.Geometric(0.05), stats.geom(0.05, loc=-1).logpmf),
}
_QUICK = [(method, prior) for method in ("exact", "marginal") for prior in PRIORS] + [
    ("augmentation", "poisson"),
    ("gibbs", "1/N"),
]


@pytest.mark.parametrize(
    ("method", "prior"),
    [
        pytest.param(method, prior, marks=() if (method, prior) in _QUICK else slow)
        for method in ("exact", "gibbs", *studies.POPULATION_METHODS)
        for prior in PRIORS
    ],
)
@pytest.mark.long
def test_priors_on_abundance(method, prior):
    table, (ours, theirs) = oracles.plain_study(60, 0.25, 0.25, 0.25, 0.25), PRIORS[prior]
    totals = np.arange(len(table), 3000.0)
    exact = oracles.moments(
        totals, oracles.cells_posterior(table, totals, theirs(totals), a=2, b=5)
    )
    model = jaxcr.Closed(priors={"N": ours, "p": dist.Beta(2, 5)})
    chosen = studies.POPULATION_METHODS.get(method, method)
    fit = jaxcr.fit(model, jaxcr.read_histories(table), method=chosen, seed=1)
    oracles.assert_matches(fit.draws, {"N": exact})
