"""float32 against exact posteriors, and against float64."""

import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests import oracles, studies

slow = pytest.mark.slow


def fit(model, data, method="auto", **settings):
    return jaxcr.fit(model, data, method=method, dtype="float32", seed=1, **settings)


def words(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(name, marks=[slow] * (name != "marginal"))
        for name in studies.POPULATION_METHODS
    ],
)
@pytest.mark.long
def test_every_method(method):
    data, exact = studies.all_unknown_study()
    result = fit(studies.ALL_UNKNOWN, data, studies.POPULATION_METHODS[method])
    assert result.draws["p_x"].dtype == np.float32
    assert "in float32" in words(result)
    oracles.assert_matches(result.draws, exact, studies.allowance(method))


@slow
@pytest.mark.parametrize("method", ["marginal", "hmc", "nuts", "mcwm", "mcwm-blocks", "gimh"])
def test_millions_of_which_few_are_seen(method):
    table = oracles.covariate_study(2_000_000, -10.0)
    exact = oracles.covariate_posterior(table, [0], [1], np.linspace(-11, -9, 2001), [1])
    result = fit(studies.MEAN_ONLY, jaxcr.read_histories(table), studies.POPULATION_METHODS[method])
    assert "in float32" in words(result)
    oracles.assert_matches(result.draws, exact, studies.allowance(method))


@pytest.mark.parametrize("method", ["exact", "marginal", pytest.param("gibbs", marks=slow)])
@pytest.mark.parametrize(
    ("both", "one", "precision"),
    [(50, 12_000, "in float32"), (750_000, 750_000, "in float64: rounding")],
    ids=["few", "most"],
)
def test_three_million(both, one, precision, method):
    if method == "gibbs" and both == 50:
        pytest.skip("p and N hold each other too tightly for Gibbs steps to move them")
    data = jaxcr.read_histories(pd.DataFrame({"ch": ["11", "10", "01"], "freq": [both, one, one]}))
    wanted = jaxcr.fit(jaxcr.Closed(), data, seed=1, method="marginal").summary().loc["N"]
    assert wanted["mean"] == pytest.approx((both + one) ** 2 / both, rel=0.03)
    if method == "exact" and both == 50:
        method = "auto"  # The sum would be too long.
    result = fit(jaxcr.Closed(), data, method)
    assert precision in words(result)
    allowance = oracles.Z / np.sqrt(wanted["ess"])
    oracles.assert_matches(result.draws, {"N": (wanted["mean"], wanted["sd"])}, allowance)


@pytest.mark.long
def test_many_data_sets():
    tables = [oracles.covariate_study(70 + k, -1.5, seed=k) for k in range(3)]
    sets = [jaxcr.read_histories(table) for table in tables]
    fits = jaxcr.fit_many(studies.MEAN_ONLY, sets, dtype=np.float32, seed=1)
    for result, table in zip(fits, tables, strict=True):
        assert result.draws["x_mean"].dtype == np.float32
        oracles.assert_matches(result.draws, studies.mean_only_exact(table))
