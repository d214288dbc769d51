"""Posterior predictive checks: what they flag, what they do not, and what they replicate."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcr
from tests import open_oracles, oracles
from tests.models import test_distance, test_open, test_spatial

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")


def uneven(sd, seed):
    rng = np.random.default_rng(seed)
    p = special.expit(-1 + sd * rng.standard_normal((150, 1)))
    return jaxcr.read_histories(oracles.frame(rng.random((150, 6)) < p))


def checked(model, data, replicates=200):
    return jaxcr.fit(model, data, draws=500, seed=1).check(replicates)


@pytest.mark.long
def test_m0_is_flagged_under_strong_heterogeneity_and_seldom_otherwise():
    for seed in range(5):
        check = checked(jaxcr.Closed(), uneven(1.5, seed))
        assert check.table.loc["variance of capture frequencies", "flagged"]
    assert "does not fit the" in repr(check)
    assert len(check.plot().axes) == 3
    flags = [checked(jaxcr.Closed(), uneven(0, seed)).flagged for seed in range(30)]
    assert sum(flags) <= stats.binom(30, 0.05).isf(1e-3)


@slow
def test_the_power_against_heterogeneity():
    counts = {0: 100, 0.5: 40, 1: 40, 1.5: 40}
    flags = {
        sd: sum(checked(jaxcr.Closed(), uneven(sd, seed), 500).flagged for seed in range(count))
        for sd, count in counts.items()
    }
    print(flags)
    assert flags[0] <= stats.binom(100, 0.05).isf(1e-3)
    assert flags[1.5] >= 36


def test_time_behaviour_and_a_covariates_shape_are_seen():
    by_time = jaxcr.read_histories(oracles.plain_study(200, 0.2, 0.5, 0.3, 0.2))
    assert checked(jaxcr.Closed(), by_time).table.loc["catch by occasion", "flagged"]
    assert not checked(jaxcr.Closed("~ time"), by_time).flagged
    skewed = oracles.covariate_study(150, 0.0, 1.0, 0.0, 0.1).eval("x = exp(x)")
    check = checked(jaxcr.Closed("~ x", covariates={"x": "normal"}), jaxcr.read_histories(skewed))
    assert check.table.loc["distribution of x", "flagged"]
    shy = jaxcr.simulate(jaxcr.Closed("~ b"), {"N": 400, "p": [0.5, 0.15]}, occasions=5, seed=0)
    assert checked(jaxcr.Closed(), shy).table.loc["first captures", "flagged"]


def test_transients_spoil_the_m_array():
    model, design = jaxcr.CJS("~ age", age_classes=2), {"occasions": 6, "releases": 150}
    data = jaxcr.simulate(model, {"phi": [0.35, 0.9], "p": 0.5}, **design, seed=0)
    check = checked(jaxcr.CJS(), data)
    assert check.table.loc["m-array", "flagged"]
    assert len(check.plot().axes) == 4


@pytest.mark.long
def test_spatial_and_distance_misfits():
    check = test_spatial.fitted().check(100)
    assert {"counts by animal", "counts by detector", "movements"} < set(check.table.index)
    assert not check.flagged
    assert len(check.plot().axes) == 3
    model, table = jaxcr.Distance(truncation=30), test_distance.sightings()
    assert not checked(model, jaxcr.read_distances(table)).flagged
    evasive = jaxcr.read_distances(table[table["distance"] > 3.5])
    assert checked(model, evasive).table.loc["distances", "flagged"]


@slow
def test_a_broken_detector_spoils_the_counts_by_detector():
    truth = {"N": 400, "baseline": 0.4, "sigma": 0.6}
    data = jaxcr.simulate(test_spatial.MODEL, truth, **test_spatial.DESIGN, seed=0)
    table = data.captures.query("detector != 5").copy()
    table["detector"] = "d" + table["detector"].astype(str)
    check = checked(test_spatial.MODEL, test_spatial.read(table))
    assert check.table.loc["counts by detector", "flagged"]


def replicates(model, data, values, count):
    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        replicate = model._assess(data).replicate
    return [replicate(values, rng) for _ in range(count)]


def test_a_closed_replicate_keeps_the_design():
    """The second occasion is not sampled, and half of the first's catch is removed."""
    data = test_open.read("1.0", "1.0", "1.1", "0.1", freq=[-2, 1, 1, 3])
    (drawn,) = replicates(jaxcr.Closed(), data, {"N": 40_000, "p": 0.5}, 1)
    found = pd.Series(drawn.histories @ [4, 2, 1] + 8 * drawn.removed).value_counts()
    exact = {0b1100: 0.25, 0b100: 0.125, 0b101: 0.125, 0b001: 0.25}
    assert set(found.index) == set(exact)
    for code, share in exact.items():
        assert found[code] == pytest.approx(40_000 * share, abs=oracles.Z * 87)


def test_an_open_replicate_starts_from_the_same_first_captures():
    data = test_open.read("A0B", "B00", "0AA", "0B0", freq=[3000, 1000, 2000, 1])
    values = {
        "phi": np.array([0.6, 0.9]),
        "p": np.array([0.7, 0.4]),
        "psi": np.array([[0.8, 0.2], [0.4, 0.6]]),
    }
    (drawn,) = replicates(jaxcr.Multistate(), data, values, 1)
    rates = (lambda t, s: values["phi"][s], lambda t, s: values["p"][s], lambda t: values["psi"])
    histories = open_oracles.every_history(3, 2)
    histories = histories[histories[:, 0] == 1]
    exact = [open_oracles.history_chance(h, *rates, states=2) for h in histories]
    found = [(drawn.histories == h).all(axis=1).sum() for h in histories]
    assert sum(found) == 3000
    assert stats.chisquare(found, 3000 * np.array(exact)).pvalue > 1e-5


_SEXES = {"sex_prob": {"f": 0.6, "m": 0.4}}
_MASS = {"x_mean": 0, "x_sd": 1}
TRUE_MODELS = {
    "Mh": (jaxcr.Closed(heterogeneity=True), {"N": 150, "p": 0.3, "p_sd": 1}, {}),
    "covariates": (
        jaxcr.Closed("~ x + sex"),
        {"N_group": {"a": 60, "b": 90}, "p_Intercept": -1, "p_x": 0.7, "p_sex": 0.5}
        | _MASS
        | _SEXES,
        {},
    ),
    "samples": (jaxcr.Hypergeometric(), {"N": 100}, {"samples": [20, 30, 25, 20, 30]}),
    "CJS": (
        jaxcr.CJS("~ x"),
        {"phi_Intercept": 1, "phi_x": 0.5, "p": 0.5} | _MASS,
        {"releases": 40},
    ),
    "Multistate": (jaxcr.Multistate(), test_open.MOVING, {"releases": 25}),
    "JollySeber": (
        jaxcr.JollySeber(),
        {"N": 250, "phi": 0.8, "p": 0.5, "entry": [0.4, *[0.15] * 4]},
        {},
    ),
    "ghosts": (jaxcr.MtAlpha(validation=(90, 100)), {"N": 150, "p": 0.4, "alpha": 0.9}, {}),
    "bands": (jaxcr.BandReadError(fixed={"alpha": 0.8}), {"phi": 0.8, "p": 0.4}, {"releases": 20}),
    "SCR": (
        replace(test_spatial.MODEL, sigma="~ sex", priors={}),
        {"N": 80, "baseline": 0.4, "sigma": [0.5, 0.7]} | _SEXES,
        test_spatial.DESIGN | {"detector": "multi"},
    ),
    "Distance": (
        jaxcr.Distance("HR", "~ x", 30, "point"),
        {"N": 400, "sigma_Intercept": 2.5, "sigma_x": 0.2, "z": 3} | _MASS,
        {"occasions": None},
    ),
}


@slow
@pytest.mark.parametrize("name", TRUE_MODELS)
def test_a_true_model_is_seldom_flagged(name):
    model, truth, design = TRUE_MODELS[name]
    design = {k: x for k, x in ({"occasions": 5} | design).items() if x is not None}
    datasets = jaxcr.simulate(model, truth, **design, replicates=12, seed=0)
    flags = [checked(model, data, 100).flagged for data in datasets]
    print(f"{name}: {sum(flags)} of {len(flags)} flagged")
    assert sum(flags) <= stats.binom(len(flags), 0.05).isf(1e-3)
