"""Models whose seen animals have latent parts: recovery of the truth, and methods that agree."""

import numpy as np
import pytest

import jaxcr
from tests import oracles

pytestmark = pytest.mark.slow

_MASS = {"mass_mean": 0.0, "mass_sd": 1.0}
TRUTHS = {
    "Mtbh": ("~ Time + b", {"N": 1500, "p_Intercept": -1, "p_Time": 0.1, "p_b": 0.6, "p_sd": 0.8}),
    "effort and groups": (
        "~ effort + group",
        {"N_group": {"a": 500, "b": 900}, "p_Intercept": -2, "p_effort": 0.4, "p_group": -0.5},
    ),
    "correlated covariates and a label, with gaps": (
        "~ mass + length + sex",
        {"N": 400, "p_Intercept": -1, "p_mass": 0.6, "p_length": -0.3, "p_sex": 0.5, **_MASS}
        | {"length_mean": 1, "length_sd": 0.7, "mass_length_corr": 0.6}
        | {"sex_prob": {"f": 0.3, "m": 0.7}},
    ),
    "a lognormal in an interaction": (
        "~ mass * log(size)",
        {"N": 600, "p_Intercept": -1, "p_mass": 0.5, "p_log(size)": 0.4, "p_mass:log(size)": -0.3}
        | {"size_mean": 0.2, "size_sd": 0.6, "mass_size_corr": 0.3, **_MASS},
    ),
}


def assert_recovers(fit, truth):
    for name, value in truth.items():
        draws = fit.draws[name]
        wanted = list(value.values()) if isinstance(value, dict) else value
        error = (draws.mean(("chain", "draw")) - wanted) / draws.std(("chain", "draw"))
        assert (abs(error) < 4).all(), name


@pytest.mark.parametrize("name", TRUTHS)
def test_the_truth_is_recovered(name):
    formula, truth = TRUTHS[name]
    model = jaxcr.Closed(
        formula, "p_sd" in truth, {"size": "lognormal"} if "size" in formula else None
    )
    effort = {"effort": [1, 3, 2, 0, 2, 4]}
    data = jaxcr.simulate(model, truth, occasions=6, occasion_covariates=effort, seed=0)
    if "gaps" in name:
        covariates = data.covariates
        covariates = covariates.mask(np.random.default_rng(0).random(covariates.shape) < 0.1)
        data = jaxcr.read_histories(oracles.frame(data.histories > 0).join(covariates))
    assert_recovers(jaxcr.fit(model, data, draws=1500, seed=1), truth)


def test_methods_agree_on_a_time_varying_covariate():
    model = jaxcr.Closed("~ mass", fixed={"mass_drift": 0})
    truth = {"N": 100, "p_Intercept": -0.5, "p_mass": 0.6, "mass_step_sd": 0.4, **_MASS}
    data = jaxcr.simulate(model, truth, occasions=4, seed=0)
    augmented = jaxcr.fit(model, data, method="augmentation", draws=120_000, seed=1)
    assert_recovers(augmented, truth)
    summary = augmented.summary().loc[list(truth)]
    wanted = {name: (row["mean"], row["sd"]) for name, row in summary.iterrows()}
    own_error = oracles.Z / np.sqrt(summary["ess"].min())
    for method in "auto", "mcwm", jaxcr.MCWM(rule="sobol"), jaxcr.MCWM(rule="importance"), "gimh":
        fit = jaxcr.fit(model, data, method=method, draws=2000, seed=1)
        oracles.assert_matches(fit.draws, wanted, allowance=own_error)
