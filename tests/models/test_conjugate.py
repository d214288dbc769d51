"""The exact sum, the Gibbs steps, and what a fit says about N beyond its draws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import jaxcr
from jaxcr.parameters.rejection import adaptive_rejection
from tests import oracles, studies

# The deer of Robert's lecture slides on capture-recapture: two samples of 5, and 36 to 50 deer.
# By the number of recaptures: P(N = 36), P(N = 50), the mean, and the estimate under a 10:1 loss.
DEER = {
    0: (0.058, 0.074, 43.32, 37),
    1: (0.072, 0.061, 42.77, 37),
    2: (0.089, 0.050, 42.23, 37),
    3: (0.106, 0.040, 41.71, 36),
    4: (0.125, 0.032, 41.23, 36),
    5: (0.144, 0.026, 40.78, 36),
}


def two_samples(first, second, both):
    counts = [both, first - both, second - both]
    return jaxcr.read_histories(pd.DataFrame({"ch": ["11", "10", "01"], "freq": counts}))


@pytest.mark.parametrize("recaptures", DEER)
def test_deer(recaptures, tmp_path):
    model = jaxcr.Hypergeometric(priors={"N": dist.DiscreteUniform(36, 50)})
    with pytest.warns(jaxcr.FitWarning, match="its prior allows|no recaptures"):
        jaxcr.fit(model, two_samples(5, 5, recaptures), seed=1).save(tmp_path / "deer.nc")
    fit, totals = jaxcr.load(tmp_path / "deer.nc"), np.arange(36, 51)
    masses = stats.hypergeom.pmf(recaptures, totals, 5, 5)
    assert fit.pmf().to_dict() == pytest.approx(
        dict(zip(totals, masses / masses.sum(), strict=True))
    )
    least, most, mean, estimate = DEER[recaptures]
    assert list(fit.pmf()[[36, 50]]) == pytest.approx([least, most], abs=0.001)
    assert fit.summary().loc["N", "mean"] == pytest.approx(mean, abs=0.01)
    assert fit.estimate(over=10) == estimate
    assert fit.estimate() == fit.summary().loc["N", "median"]


def test_hypergeometric_simulation_and_an_improper_posterior():
    model = jaxcr.Hypergeometric()
    sets = jaxcr.simulate(model, {"N": 40}, occasions=2, samples=[10, 15], replicates=400, seed=0)
    both = [data.histories.all(axis=1).sum() for data in sets]
    assert abs(np.mean(both) - 3.75) < oracles.Z * stats.hypergeom(40, 10, 15).std() / 20
    with pytest.raises(jaxcr.ModelError, match="no posterior"):
        jaxcr.fit(model, two_samples(5, 5, 0))


def test_m0_under_jeffreys_priors_is_exact():
    table, totals = oracles.plain_study(40, 0.2, 0.2, 0.2, 0.2), np.arange(1, 5000.0)
    totals = totals[totals >= len(table)]
    fit = jaxcr.fit(
        jaxcr.Closed(priors={"p": dist.Beta(0.5, 0.5)}), jaxcr.read_histories(table), seed=1
    )
    wanted = oracles.cells_posterior(table, totals, -np.log(totals), a=0.5, b=0.5)
    assert fit.method == "exact"
    np.testing.assert_allclose(fit.pmf().reindex(totals, fill_value=0), wanted, atol=1e-9)


def test_a_posterior_too_wide_to_sum_goes_to_the_marginal_method():
    data = two_samples(20_000, 20_000, 20)
    assert jaxcr.fit(jaxcr.Closed(), data, seed=1).method == "marginal"
    with pytest.raises(jaxcr.ModelError, match="too many for the exact sum"):
        jaxcr.fit(jaxcr.Closed(), data, method="exact")


@pytest.mark.parametrize("method", ["exact", "gibbs", "marginal"])
@pytest.mark.long
def test_mt_with_a_prior_for_each_occasion(method):
    table, a = oracles.plain_study(50, 0.2, 0.5, 0.4), np.array([1.0, 6.0, 2.0])
    totals = np.arange(len(table), 2000.0)
    masses = oracles.cells_posterior(table, totals, -np.log(totals), by_time=True, a=a, b=3)
    model = jaxcr.Closed("~ time", priors={"p": dist.Beta(a, 3)})
    fit = jaxcr.fit(model, jaxcr.read_histories(table), method=method, seed=1)
    mean, sd = oracles.moments(totals, masses)
    oracles.assert_matches(fit.draws, {"N": (mean, sd)})
    wanted = masses @ ((a + table.sum().to_numpy()) / (a + 3 + totals[:, None]))
    found = fit.summary().loc[["p[1]", "p[2]", "p[3]"]]
    assert (abs(found["mean"] - wanted) < oracles.Z * found["mcse"]).all()
    logits = special.logit(fit.draws["p"].values)
    np.testing.assert_allclose(fit.draws["p_time"], logits[..., 1:] - logits[..., :1], atol=1e-9)

    if method != "exact":
        plain, averaged = fit.summary().loc["N"], fit.summary(rao_blackwell=True).loc["N"]
        assert averaged["mcse"] < plain["mcse"]
        assert abs(averaged["mean"] - mean) < oracles.Z * averaged["mcse"]
        assert np.abs(fit.pmf().reindex(totals, fill_value=0) - masses).sum() < 0.03


def test_a_removal_study():
    """With every animal removed when caught, the decline in the catch bounds N."""
    catches = np.array([60, 31, 14])
    data = jaxcr.read_histories(pd.DataFrame({"ch": ["100", "010", "001"], "freq": -catches}))
    totals = np.arange(105, 5000.0)
    failures = 31 + 2 * 14 + 3 * (totals - 105)
    log_masses = special.gammaln(totals) - special.gammaln(totals - 104)
    masses = oracles.normalise(log_masses + special.betaln(106, 1 + failures))
    found = jaxcr.fit(jaxcr.Closed(), data, seed=1).pmf().reindex(totals, fill_value=0)
    np.testing.assert_allclose(found, masses, atol=1e-7)


@pytest.mark.parametrize("method", ["marginal", "gibbs"])
@pytest.mark.long
def test_groups_with_their_own_p_are_separate_studies(method):
    tables = {
        "a": oracles.plain_study(50, 0.3, 0.3, 0.3),
        "b": oracles.plain_study(90, 0.4, 0.4, 0.4),
    }
    data = jaxcr.read_histories(
        pd.concat(t.assign(site=k) for k, t in tables.items()), groups="site"
    )
    fit = jaxcr.fit(
        jaxcr.Closed("~ group", priors={"p": "Beta(1, 1)"}), data, method=method, seed=1
    )
    for name, table in tables.items():
        totals = np.arange(len(table), 3000.0)
        masses = oracles.cells_posterior(table, totals, -np.log(totals))
        exact = {"N_group": oracles.moments(totals, masses)}
        oracles.assert_matches(fit.draws.sel(group=name), exact)
        assert np.abs(fit.pmf(name).reindex(totals, fill_value=0) - masses).sum() < 0.03
    assert fit.draws["N"].equals(fit.draws["N_group"].sum("group"))
    assert fit.pmf().sum() == pytest.approx(1)


LOGITS = np.linspace(-16, 6, 4001)


def logit_masses(captures, totals, mean, sd):
    """(totals, logits): the prior times one occasion's likelihood."""
    log_likelihood = captures * LOGITS - totals[:, None] * np.logaddexp(0, LOGITS)
    return log_likelihood + stats.norm.logpdf(LOGITS, mean, sd)


@pytest.mark.long
def test_mt_with_a_poisson_prior_and_normal_logits():
    table, means = oracles.plain_study(50, 0.2, 0.5, 0.4), np.array([-1.0, 0.5, 0.0])
    totals = np.arange(len(table), 200.0)
    log_masses = totals * np.log(55) - special.gammaln(totals - len(table) + 1)
    for captures, mean in zip(table.sum(), means, strict=True):
        log_masses += special.logsumexp(logit_masses(captures, totals, mean, 0.7), axis=1)
    model = jaxcr.Closed(
        "~ 0 + time", priors={"N": dist.Poisson(55), "p_time": dist.Normal(means, 0.7)}
    )
    fit = jaxcr.fit(model, jaxcr.read_histories(table), method="gibbs", draws=4000, seed=1)
    assert "adaptive rejection" in str(fit)
    oracles.assert_matches(fit.draws, {"N": oracles.moments(totals, oracles.normalise(log_masses))})


@pytest.mark.long
def test_pintails():
    """Recoveries of 1,612 banded northern pintails over 11 years, from the same slides."""
    recovered = [32, 20, 8, 5, 1, 2, 0, 2, 1, 1, 0]
    data = jaxcr.read_histories(oracles.frame(np.eye(11, dtype=bool), freq=recovered))
    model = jaxcr.Closed("~ 0 + time", priors={"p_time": dist.Normal(-4, 2)}, fixed={"N": 1612})
    fit = jaxcr.fit(model, data, method="gibbs", draws=3000, seed=1)
    for year, captures in enumerate(recovered):
        [masses] = oracles.normalise(logit_masses(captures, np.array([1612]), -4, 2))
        exact = {"p_time": oracles.moments(LOGITS, masses)}
        oracles.assert_matches(fit.draws.isel(p_time_level=year), exact)


def test_adaptive_rejection_is_exact_from_a_poor_envelope():
    def draw(key):
        return adaptive_rejection(key, lambda x: 2.5 * x - jnp.exp(x), jnp.array([-30.0, 12.0]))

    with jax.enable_x64(True):
        found = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 5000)))
    assert stats.kstest(found, stats.loggamma(2.5).cdf).pvalue > 1e-5


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (studies.MEAN_ONLY, "exact"),
        (jaxcr.Closed("~ time + b"), "gibbs"),
        (jaxcr.Closed(priors={"p": dist.Uniform(0.1, 0.5)}), "exact"),
        (jaxcr.Closed("~ time", priors={"p_time": dist.Normal(0, 1)}), "gibbs"),
    ],
)
def test_a_method_that_does_not_suit_is_refused_with_those_that_do(model, method):
    with pytest.raises(jaxcr.ModelError, match=r"does not suit.*These do: hmc, marginal, nuts"):
        jaxcr.fit(model, studies.mean_only_study()[0], method=method)


@pytest.mark.parametrize(
    ("mean", "interval"), [(0.3, (0.1, 0.5)), (0.7, (0.4, 0.95)), (0.02, (0, 0.1))]
)
def test_beta_prior(mean, interval):
    prior = jaxcr.beta_prior(mean, interval)
    beta = stats.beta(float(prior.concentration1), float(prior.concentration0))
    assert beta.mean() == pytest.approx(mean, rel=1e-4)
    assert np.diff(beta.cdf(interval)).item() == pytest.approx(0.95, abs=1e-4)
    with pytest.raises(jaxcr.ModelError, match="a mean inside an interval"):
        jaxcr.beta_prior(0.99, interval)
