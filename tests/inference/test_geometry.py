"""Posteriors that are hard to sample, and whose answers are known in closed form."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcr
from jaxcr.inference.proposal import weights
from jaxcr.samplers.proposal import Skew


def near(draws, exact):
    """The largest gap between two distribution functions, as for an ESS of 1,000 at 0.1%."""
    return stats.kstest(np.ravel(draws), exact.cdf).statistic < 1.95 / np.sqrt(1000)


@pytest.mark.filterwarnings("ignore:The data cannot separate")
@pytest.mark.long
def test_a_thin_ridge():
    """Under uniform priors, and given the last phi p, the share of its log that is phi's is too."""
    model = jaxcr.CJS("~ time", "~ time", priors=dict.fromkeys(["phi", "p"], "Beta(1, 1)"))
    truth = {"phi": np.linspace(0.6, 0.8, 8), "p": np.linspace(0.6, 0.4, 8)}
    fit = jaxcr.fit(model, jaxcr.simulate(model, truth, occasions=9, releases=3000, seed=0), seed=1)
    assert fit.method == "hmc"
    assert "ridges straightened" in " ".join(str(fit).split())
    assert "; 0 divergences; energy BFMI" in " ".join(str(fit).split())
    assert fit.summary()[["ess", "ess_tail"]].min(axis=None) >= 1000
    log_phi, log_p = (np.log(fit.draws[name].values[..., -1]) for name in ("phi", "p"))
    assert near(log_phi / (log_phi + log_p), stats.uniform)


@pytest.mark.parametrize("occasions", [9, pytest.param(21, marks=pytest.mark.long)])
def test_estimates_on_the_boundary(occasions):
    """Where every animal alive is caught, each survival has a Beta posterior."""
    model = jaxcr.CJS("~ time", priors={"phi": "Beta(1, 1)"}, fixed={"p": 1.0})
    truth = {"phi": np.resize([1 - 1e-9, 0.5, 1e-9, 0.97], occasions - 1)}
    data = jaxcr.simulate(model, truth, occasions=occasions, releases=60, seed=0)
    fit = jaxcr.fit(model, data, seed=1)
    assert fit.method == ("marginal" if occasions < 15 else "hmc")
    before, after = data.histories[:, :-1] > 0, data.histories[:, 1:] > 0
    lived, died = (data.counts @ (before & fate) for fate in (after, ~after))
    for t, draws in enumerate(np.moveaxis(fit.draws["phi"].values, -1, 0)):
        assert near(draws, stats.beta(1 + lived[t], 1 + died[t]))


def test_a_skewed_proposal_has_the_density_of_its_draws():
    rng = np.random.default_rng(0)
    points = np.log(rng.gamma([1, 2], size=(4000, 2))) * [1, -3]
    equal = np.full(4000, 1 / 4000)
    skew = Skew.of(points, equal)
    symmetric = skew.removed(points, np)
    assert np.abs(stats.skew(symmetric)).max() < 0.1 < np.abs(stats.skew(points)).min()
    with jax.enable_x64(True):
        proposal = weights.mixture(symmetric, equal, np.eye(2))
        proposal = jax.device_put(type(proposal)(**vars(proposal) | {"skew": skew}))
        drawn = np.asarray(jax.vmap(proposal.draw)(rng.random((50_000, *proposal.needs))))
        log_proposal = np.asarray(jax.vmap(proposal.log_density)(drawn))
    log_true = stats.loggamma([1, 2]).logpdf(drawn / [1, -3]).sum(axis=1) - np.log(3)
    assert np.exp(log_true - log_proposal).mean() == pytest.approx(1, abs=0.01)
