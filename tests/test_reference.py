"""The public data sets against an independent implementation's posteriors."""

import json

import pandas as pd
import pytest

import jaxcr
from tests import studies

_UNIFORM = {"p": "Beta(1, 1)"}
MODELS = {
    "scenario1": studies.MEAN_ONLY,
    "scenario2": studies.MEAN_ONLY,
    "voles": studies.ALL_UNKNOWN,
    "scenario2-all-unknown": studies.ALL_UNKNOWN,
    "hare-M0": jaxcr.Closed(),
    "hare-Mt": jaxcr.Closed("~ 0 + time", priors=_UNIFORM),
    "hare-Mh": jaxcr.Closed(heterogeneity=True),
    "cottontail-M0": jaxcr.Closed(),
    "cottontail-Mt": jaxcr.Closed("~ time", priors=_UNIFORM),
    "cottontail-Mh": jaxcr.Closed(heterogeneity=True),
}
_HEAVY_TAILED = ("scenario2-all-unknown", "hare-Mh", "cottontail-Mh")


def fit_and_match(shared, name, **settings):
    entry = json.loads((shared.parent / "reference.json").read_text())[name]
    source = shared / entry["data"]
    if name == "voles":
        source = pd.read_csv(source).eval("x = (mass - 40) / 10")
    fit = jaxcr.fit(MODELS[name], jaxcr.read_histories(source), seed=1, **settings)
    summary = fit.summary()
    for parameter, wanted in entry["posterior"].items():
        found = summary.loc[parameter]
        assert found["ess"] > 4000
        if parameter == "N" and name in _HEAVY_TAILED:
            assert found["median"] == pytest.approx(wanted["q50"], abs=0.1 * wanted["sd"])
            width = wanted["q97.5"] - wanted["q2.5"]
            assert found["q97.5"] - found["q2.5"] == pytest.approx(width, rel=0.1)
        else:
            assert found["mean"] == pytest.approx(wanted["mean"], abs=0.1 * wanted["sd"])
            assert found["sd"] == pytest.approx(wanted["sd"], rel=0.05)
    return fit


@pytest.mark.parametrize("name", MODELS)
def test_default(shared, name):
    assert fit_and_match(shared, name).method == (
        "exact" if name[-2:] in ("M0", "Mt") else "marginal"
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", studies.POPULATION_METHODS)
@pytest.mark.parametrize("name", ["scenario1", "scenario2", "voles"])
def test_every_sampler(shared, name, method):
    draws = 15_000  # Enough for the slowest to reach the ESS.
    if name == "voles":
        # N's long tail makes its sd noisy: under augmentation, 2% at 40,000 draws.
        draws = 250_000 if method == "augmentation" else 40_000
    fit_and_match(shared, name, method=studies.POPULATION_METHODS[method], draws=draws)
