"""Each method's checks on itself."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxcr
from jaxcr.inference import augmentation, auto
from jaxcr.inference.proposal import weights
from tests import oracles, studies

WIDE = replace(studies.MEAN_ONLY, fixed={**studies.MEAN_ONLY.fixed, "x_sd": 9})
half_are_uncatchable = pytest.mark.filterwarnings("ignore:The distribution that is assumed")


def wide_study():
    return oracles.covariate_study(600, -4.0, sd=9.0)


def fit(**settings):
    return jaxcr.fit(studies.MEAN_ONLY, studies.mean_only_study()[0], seed=1, **settings)


@pytest.mark.long
def test_a_proposal_that_misses_the_tails_is_fitted_again(monkeypatch):
    real = auto.run_pilot

    def narrow(*arguments):
        pilot = real(*arguments)
        return replace(pilot, proposal=weights.single(pilot.centre, pilot.covariance / 100))

    monkeypatch.setattr(auto, "run_pilot", narrow)
    result = fit()
    assert result.method == "marginal"
    oracles.assert_matches(result.draws, studies.mean_only_study()[1])


@pytest.mark.long
def test_falls_back_to_hmc_if_no_proposal_covers_the_posterior(monkeypatch):
    real = weights.single
    monkeypatch.setattr(weights, "single", lambda centre, shape: real(centre, shape / 1000))
    monkeypatch.setattr(weights, "mixture", lambda x, w, shape, xp=np: real(w @ x, shape / 1000))
    result = fit()
    assert result.method == "hmc"
    assert "did not cover" in " ".join(str(result).split())
    oracles.assert_matches(result.draws, studies.mean_only_study()[1])


def test_warns_instead_if_hmc_would_take_too_long(monkeypatch):
    real = weights.single
    monkeypatch.setattr(weights, "single", lambda centre, shape: real(centre, shape / 1000))
    monkeypatch.setattr(weights, "mixture", lambda x, w, shape, xp=np: real(w @ x, shape / 1000))
    monkeypatch.setattr("jaxcr.inference.policy.MOST_FOR_HMC", 0)
    with pytest.warns(jaxcr.FitWarning) as caught:
        assert fit().method == "marginal"
    assert any("tails may be missed" in str(warning.message) for warning in caught)


@half_are_uncatchable
@pytest.mark.long
def test_quadrature_is_refined_when_the_logit_varies_widely():
    table = wide_study()
    result = jaxcr.fit(WIDE, jaxcr.read_histories(table), seed=1)
    assert int(re.search(r"(\d+) Gauss", str(result))[1]) > 60
    exact = oracles.covariate_posterior(table, [0], [1], np.linspace(-10, 2, 999), [9], step=0.02)
    oracles.assert_matches(result.draws, exact)


@half_are_uncatchable
@pytest.mark.long
def test_the_rule_is_mended_before_the_proposal_is_blamed(monkeypatch):
    real, blamed = auto.run_pilot, []

    def coarse_and_narrow(target, schedule):
        pilot = real(target, schedule)
        narrow = weights.single(pilot.centre, pilot.covariance / 100)
        return replace(pilot, target=target, proposal=narrow)

    def improved(pilot, *rest, real=auto.improved):
        blamed.append(pilot.target.rule)
        return real(pilot, *rest)

    monkeypatch.setattr(auto, "run_pilot", coarse_and_narrow)
    monkeypatch.setattr(auto, "improved", improved)
    jaxcr.fit(WIDE, jaxcr.read_histories(wide_study()), seed=1)
    assert int(re.search(r"(\d+) Gauss", blamed[0])[1]) > 60


def test_mcwm_with_too_few_nodes_warns_by_how_much():
    with pytest.warns(jaxcr.FitWarning, match="K = 10 is too small") as caught:
        result = fit(method=jaxcr.MCWM(10, "iid"))
    foretold = int(re.search(r"(\d+)% too large", str(caught[0].message))[1]) / 100
    inflation = float(result.draws["N"].std()) / studies.mean_only_study()[1]["N"][1] - 1
    assert 0.3 < inflation < 1.5 * foretold


@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
@pytest.mark.long
def test_rules_of_one_size_do_not_share_a_program():
    iid, antithetic = (
        fit(method=jaxcr.MCWM(10, rule)).draws["N"] for rule in ("iid", "antithetic")
    )
    assert antithetic.std() < 0.9 * iid.std()


@pytest.mark.long
def test_mcwm_takes_more_nodes_from_a_noisier_rule():
    results = [fit(method=jaxcr.MCWM(rule=rule), draws=2000) for rule in ("stratified", "iid")]
    few, many = (int(re.search(r"K = (\S+)", str(r))[1].replace(",", "")) for r in results)
    assert many >= 16 * few
    for result in results:
        oracles.assert_matches(result.draws, studies.mean_only_study()[1], 0.01)


@pytest.mark.parametrize("method", [jaxcr.Augmentation, jaxcr.RJMCMC])
@pytest.mark.long
def test_a_size_that_the_user_gave_is_kept_and_warned_of(method):
    size = int(studies.mean_only_study()[1]["N"][0])
    with pytest.warns(jaxcr.FitWarning, match=f"presses on its ceiling, .* = {size}"):
        result = fit(method=method(size), draws=3000)
    assert result.draws["N"].max() == size


@pytest.mark.parametrize("method", ["augmentation", pytest.param("rjmcmc", marks=pytest.mark.slow)])
@pytest.mark.long
def test_a_size_that_jaxcr_chose_is_enlarged(method, monkeypatch):
    table = oracles.covariate_study(160, -2.0)
    exact = studies.mean_only_exact(table)
    assert exact["N"][0] > len(table) + 64
    monkeypatch.setattr(augmentation, "_room", lambda *_: 64)
    result = jaxcr.fit(studies.MEAN_ONLY, jaxcr.read_histories(table), method=method, seed=1)
    oracles.assert_matches(result.draws, exact)


@pytest.mark.parametrize("method", ["auto", "mcwm"])
def test_a_second_fit_of_similar_size_compiles_nothing(method, caplog):
    fit(method=method)
    other = jaxcr.read_histories(oracles.covariate_study(100, -1.4, seed=5))
    assert len(other.counts) != len(studies.mean_only_study()[0].counts)
    model = replace(studies.MEAN_ONLY, priors={"x_mean": "Normal(-1, 3)"})
    with jax.log_compiles():
        jaxcr.fit(model, other, method=method, draws=3001, seed=2)
        assert not [record for record in caplog.records if "ompil" in record.message]
        jax.jit(lambda x: x + 1)(1)
    assert [record for record in caplog.records if "ompil" in record.message]


def test_the_seed_decides_the_draws_and_the_global_precision_stays():
    first = jaxcr.fit(studies.MEAN_ONLY, studies.mean_only_study()[0])
    again, other = (
        jaxcr.fit(studies.MEAN_ONLY, first.data, seed=first.seed + step) for step in (0, 1)
    )
    assert first.draws.equals(again.draws)
    assert not first.draws.equals(other.draws)
    assert len(np.unique(first.draws["x_mean"][:, 100])) == 4
    assert first.draws["x_mean"].dtype == np.float64
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(("warmup", "draws"), [(0, 5), (1024, 1024), (1025, 7), (3000, 2049)])
@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
def test_warmup_and_draws_cut_one_stream(warmup, draws):
    whole, part = fit(warmup=0, draws=6000), fit(warmup=warmup, draws=draws)
    kept = slice(warmup, warmup + draws)
    np.testing.assert_array_equal(part.draws["x_mean"], whole.draws["x_mean"][:, kept])
    np.testing.assert_array_equal(part._stats["acceptance"], whole._stats["acceptance"][:, kept])


def test_short_chains_warn_and_progress_goes_to_standard_error(capsys):
    with pytest.warns(jaxcr.FitWarning) as caught:
        result = fit(draws=20, progress=True)
    assert "ESS" in result.warnings[-1] == str(caught[-1].message)
    out, err = capsys.readouterr()
    assert not out
    assert err.index("fitting [") < err.index("marginal")  # The clock runs before any chain does.


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(method="mcmw"), "Did you mean 'mcwm'"),
        (lambda: fit(draws=0), "draws must be a whole number"),
        (lambda: fit(chains=1.5), "chains must be a whole number"),
        (lambda: fit(method=jaxcr.Augmentation(10)), "leaves no room"),
        (lambda: jaxcr.MCWM(rule="antithetik"), "Did you mean 'antithetic'"),
        (lambda: jaxcr.MCWM(25, "antithetic"), "multiple of 2"),
        (lambda: jaxcr.RJMCMC(-1), "capacity must be"),
        (lambda: jaxcr.fit(jaxcr.Closed, None), r"a model such as jaxcr.Closed\(\)"),
    ],
)
def test_bad_settings(call, message):
    with pytest.raises(jaxcr.ModelError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
@pytest.mark.parametrize(
    ("rule", "size", "reported", "rounding"),
    [
        ("iid", 100, 1.7, 0.1),
        ("iid", 1000, 1.1, 0.05),
        ("antithetic", 100, 1.1, 0.05),
        ("antithetic", 1000, 1.01, 0.02),
    ],
)
def test_the_published_algorithm_inflates_the_sd_as_published(rule, size, reported, rounding):
    table = oracles.covariate_study(1000, -1.0)
    method = jaxcr.MCWM(size, rule, collapse=False)
    result = jaxcr.fit(
        studies.MEAN_ONLY, jaxcr.read_histories(table), method=method, draws=30_000, seed=1
    )
    ratio = float(result.draws["N"].std()) / studies.mean_only_exact(table)["N"][1]
    assert ratio == pytest.approx(reported, abs=rounding)


@pytest.mark.long
def test_chains_that_barely_move_are_stopped_early(monkeypatch):
    """Or else the run would go on to 100,000 draws."""
    stuck = jaxcr.inference.convergence.Mixing(ess=5, r_hat=2, ess_tail=5)
    monkeypatch.setattr("jaxcr.inference.convergence.worst", lambda checks: stuck)
    with pytest.warns(jaxcr.FitWarning, match="The ESS reached only 5"):
        [fit] = jaxcr.fit_many(studies.MEAN_ONLY, [studies.mean_only_study()[0]], ess=400, seed=1)
    assert 1_000 <= fit.draws.sizes["draw"] < 20_000
