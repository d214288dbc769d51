"""Covariates that go together, empirical ones, and the warning that compares the two."""

import re
import warnings
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import erf, expit

import jaxcr
from jaxcr.contracts.empirical import Empirical
from jaxcr.parameters.randomness import HostRandom
from tests import open_oracles, oracles, spatial_oracles

slow = pytest.mark.slow
DECIDES = "decides the answer"
PRIORS = {"p_Intercept": "Normal(0, 2)", "p_x": "Normal(0, 2)"}


def caught(rng, logits, occasions=5, **covariates):
    return oracles.frame(
        rng.random((len(logits), occasions)) < expit(logits)[:, None], **covariates
    )


def young_and_adults(rng, total=300):
    """The young are light and easy to catch, though within a stage the heavy are easier."""
    young = rng.random(total) < 0.6
    mass = np.where(young, 12, 20) + rng.normal(0, 2.5, total)
    stage = np.where(young, "young", "adult")
    return caught(rng, 2 * young + 0.2 * mass - 5, stage=stage, mass=mass)


def skewed(rng, total=300, sd=0.6):
    mass = rng.lognormal(0, sd, total)
    return caught(rng, mass * 1.2 - 2.6, mass=mass)


def horvitz_thompson(log_density, p_seen):
    """N's mean and sd, from a grid of the log posterior and of each animal's chance seen."""
    weights = oracles.normalise(log_density)
    mean, between = oracles.moments(np.sum(1 / p_seen, axis=-1), weights)
    within = np.sum(weights * np.sum((1 - p_seen) / p_seen**2, axis=-1))
    return weights, (mean, np.sqrt(between**2 + within))


def figures(warning):
    return [int(x.replace(",", "")) for x in re.findall(r"(?:N is|about) ([\d,]+)", warning)]


@cache
def stages():
    return jaxcr.read_histories(young_and_adults(np.random.default_rng(0)))


@cache
def by_stage(formula="~ stage + mass"):
    with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
        return jaxcr.fit(jaxcr.Closed(formula), stages(), seed=1)


@pytest.mark.long
def test_a_number_that_goes_with_a_label():
    summary = by_stage().summary()
    assert not by_stage().warnings
    truth = {"N": 300, "mass_mean": 15.2, "mass_sd": 2.5, "mass_by_stage[young]": -8}
    for name, true in truth.items():
        assert abs(summary.loc[name, "median"] - true) < 3 * summary.loc[name, "sd"], name


@slow
def test_taking_them_as_independent_is_warned_of_with_both_figures():
    named = {"covariates": {"mass": "normal"}, "independent_covariates": True}
    with pytest.warns(jaxcr.FitWarning, match=DECIDES) as found:
        fit = jaxcr.fit(replace(by_stage().model, **named), stages(), seed=1)
    assumed, empirical = figures(str(found[0].message))
    assert assumed == pytest.approx(np.median(fit.draws["N"]), abs=1)
    assert empirical == pytest.approx(by_stage().estimate(), rel=0.03)
    assert assumed > 1.5 * empirical


@pytest.mark.parametrize("method", ["auto", pytest.param("nuts", marks=slow)])
def test_empirical_closed_against_a_grid(method):
    table = oracles.covariate_study(150, 0.0, 1.0, -0.5, 0.8)
    times, x = oracles.histories(table).sum(axis=1), table["x"].to_numpy()
    a, b = np.meshgrid(np.linspace(-1.5, 0.5, 101), np.linspace(-0.1, 1.9, 101), indexing="ij")
    p = expit(a[..., None] + b[..., None] * x)
    p_seen = 1 - (1 - p) ** 5
    log_density = (
        np.sum(stats.binom.logpmf(times, 5, p) - np.log(p_seen), axis=-1) - (a**2 + b**2) / 8
    )
    weights, total = horvitz_thompson(log_density, p_seen)
    exact = {
        "N": total,
        "p_Intercept": oracles.moments(a, weights),
        "p_x": oracles.moments(b, weights),
    }
    model = jaxcr.Closed("~ x", covariates={"x": "empirical"}, priors=PRIORS)
    fit = jaxcr.fit(model, jaxcr.read_histories(table), method=method, seed=1)
    oracles.assert_matches(fit.draws, exact)
    assert set(fit.draws) == {*exact, "p"}


@pytest.mark.parametrize(
    "chances",
    [
        [0.3],
        [0.3] * 20,
        [0.02, 0.02, 0.06] + [0.6] * 30,
        [0.02] + [0.9] * 30,
        [0.03, 0.1, 0.1] + [0.5] * 20,
        np.linspace(0.05, 0.95, 40),
    ],
)
def test_the_unseen_are_a_sum_of_geometrics(chances):
    exact = np.ones(1)
    for chance in chances:
        exact = np.convolve(exact, stats.geom.pmf(np.arange(1, 1501), chance))[:1500]
    strata = SimpleNamespace(evaluate=lambda position: (0, np.log(chances)))
    target = Empirical(strata, np.ones((1, len(chances))))
    summary = np.tile(np.array(target.evaluate(None)[1], float), (400_000, 1))
    unseen = target.complete(HostRandom(np.random.default_rng(0)), summary)["N"] - len(chances)
    found = np.bincount(unseen.astype(int), minlength=1500)[:1500] / len(unseen)
    assert np.abs(np.cumsum(found - exact)).max() < 0.01


def test_empirical_distances_against_a_grid():
    rng = np.random.default_rng(0)
    x, distance = rng.gamma(2, 0.5, 300), rng.uniform(0, 3, 300)
    seen = rng.random(300) < np.exp(-(distance**2) / (2 * np.exp(0.4 * x - 0.4) ** 2))
    x, distance = x[seen], distance[seen]
    a, b = np.meshgrid(np.linspace(-1.3, 0.5, 121), np.linspace(-0.3, 1.6, 121), indexing="ij")
    sigma = np.exp(a[..., None] + b[..., None] * x)
    p_seen = sigma * np.sqrt(np.pi / 2) * erf(3 / sigma / np.sqrt(2)) / 3
    log_density = np.sum(-(distance**2) / (2 * sigma**2) - np.log(p_seen), -1) - (a**2 + b**2) / 2
    weights, total = horvitz_thompson(log_density, p_seen)
    priors = dict.fromkeys(["sigma_Intercept", "sigma_x"], "Normal(0, 1)")
    model = jaxcr.Distance(sigma="~ x", truncation=3, covariates={"x": "empirical"}, priors=priors)
    data = jaxcr.read_distances(pd.DataFrame({"distance": distance, "x": x}))
    fit = jaxcr.fit(model, data, seed=1)
    oracles.assert_matches(fit.draws, {"N": total, "sigma_x": oracles.moments(b, weights)})
    assert not fit.check(100).table["flagged"].any()


@pytest.mark.long
def test_empirical_jolly_seber_against_every_life():
    rng, entry = np.random.default_rng(0), [0.5, 0.3, 0.2]
    x = rng.choice([-1.0, 0.25, 1.5], 200, p=[0.5, 0.1, 0.4])
    start = rng.choice(3, 200, p=entry)
    alive = (np.arange(3) >= start[:, None]) & (
        np.arange(3) < (start + rng.geometric(0.3, 200))[:, None]
    )
    table = oracles.frame(alive & (rng.random((200, 3)) < expit(0.8 * x)[:, None]), x=x)
    slope, histories = np.linspace(-0.5, 2.2, 201), oracles.histories(table)

    def lives(history, x):
        rates = lambda *_: 0.7, lambda *_: expit(slope * x)
        return list(open_oracles.life_chances(history, *rates, entry=entry))

    log_density, p_seen, alive_second = -(slope**2) / 8, [], 0
    for history, own in zip(histories, table["x"], strict=True):
        seen, unseen = lives(history, own), lives(np.zeros(3, dtype=int), own)
        chance, missed = (sum(chance for _, chance in each) for each in (seen, unseen))
        log_density += np.log(chance / (1 - missed))
        p_seen.append(1 - missed)
        alive_second += sum(x for life, x in seen if life[1] == 0) / chance
        alive_second += sum(x for life, x in unseen if life[1] == 0) / (1 - missed)
    weights, total = horvitz_thompson(log_density, np.transpose(p_seen))
    model = jaxcr.JollySeber(
        p="~ x",
        covariates={"x": "empirical"},
        priors={"p_x": "Normal(0, 2)"},
        fixed={"phi": 0.7, "entry": entry, "p_Intercept": 0},
    )
    fit = jaxcr.fit(model, jaxcr.read_histories(table), seed=1)
    oracles.assert_matches(fit.draws, {"N": total, "p_x": oracles.moments(slope, weights)})
    row = fit.summary().loc["N_t[2]"]
    assert abs(row["mean"] - weights @ alive_second) < oracles.Z * row["mcse"]
    assert not fit.check(100).table["flagged"].any()


@slow
def test_an_empirical_fit_does_all_that_another_does(tmp_path):
    table = young_and_adults(np.random.default_rng(0))
    data = jaxcr.read_histories(table.assign(site=np.resize(["a", "b"], len(table))), groups="site")
    model = jaxcr.Closed(
        "~ stage + log(mass)", heterogeneity=True, covariates={"mass": "empirical"}
    )
    fit = jaxcr.fit(model, data, seed=1)
    assert (fit.draws["N_group"].sum("group") == fit.draws["N"]).all()
    assert fit.pmf("a").sum() == pytest.approx(1)
    assert not fit.check(100).table["flagged"].any()
    fit.save(tmp_path / "fit.nc")
    assert jaxcr.load(tmp_path / "fit.nc").extend(10).draws.equals(fit.extend(10).draws)
    assert len(fit.predict({"stage": ["young"], "mass": [10]})) == 1
    kernel = jaxcr.kernel(model, data)
    assert kernel.read(kernel.step(jax.random.key(1), kernel.init(jax.random.key(0))))["N"] > 250
    assert jaxcr.fit(model, data, dtype="float32", seed=1).estimate() == pytest.approx(
        fit.estimate(), abs=2
    )


@slow
@pytest.mark.parametrize("by", ["evidence", "loo"])
@pytest.mark.parametrize("kind", ["normal", "empirical"])
def test_a_model_gets_no_credit_for_knowing_that_adults_are_heavy(kind, by):
    """With no effect on capture, its covariates leave it level with a model that has none."""
    zeros = {"p_stage": 0, "p_mass": 0}
    idle = jaxcr.Closed("~ stage + mass", covariates={"mass": kind}, fixed=zeros)
    fits = {"idle": jaxcr.fit(idle, stages(), seed=1), "M0": by_stage("~ 1")}
    for others in {}, {"stage": by_stage("~ stage"), "mass": by_stage("~ mass")}:
        with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
            scores = jaxcr.compare(fits | others, by=by).iloc[:, 0]
        assert scores["idle"] == pytest.approx(scores["M0"], abs=0.05 if by == "evidence" else 0.5)


@slow
def test_a_skewed_covariate_named_as_normal_is_warned_of_and_the_advice_mends_it():
    table = skewed(np.random.default_rng(0), 600, 0.8)
    normal = jaxcr.Closed("~ mass", covariates={"mass": "normal"})
    with pytest.warns(jaxcr.FitWarning, match=f"{DECIDES}.*'mass': 'empirical'") as found:
        jaxcr.fit(normal, jaxcr.read_histories(table), seed=1)
    model = jaxcr.Closed("~ mass", covariates={"mass": "empirical"})
    row = jaxcr.fit(model, jaxcr.read_histories(table), seed=1).summary().loc["N"]
    assert abs(figures(str(found[0].message))[1] - row["median"]) < 0.3 * row["sd"]
    assert abs(row["median"] - 600) < 3 * row["sd"]


@slow
def test_a_skewed_covariate_gives_the_right_n_where_values_are_missing():
    table = skewed(np.random.default_rng(0), 600, 0.8)
    table.loc[::10, "mass"] = np.nan
    row = jaxcr.fit(jaxcr.Closed("~ mass"), jaxcr.read_histories(table), seed=1).summary().loc["N"]
    assert abs(row["median"] - 600) < 3 * row["sd"]


def two_labels(rng, total):
    """Nearly all the males are young, and the two effects cancel."""
    male = rng.random(total) < 0.5
    young = male ^ (rng.random(total) < 0.04)
    labels = {"sex": np.where(male, "m", "f"), "stage": np.where(young, "young", "adult")}
    return 2.5 * (1.0 * male - young), labels


@slow
def test_labels_that_go_together_give_the_right_n():
    effects, labels = two_labels(rng := np.random.default_rng(0), 600)
    data = jaxcr.read_histories(caught(rng, effects - 1, **labels))
    fit = jaxcr.fit(jaxcr.Closed("~ sex + stage"), data, seed=1)
    assert fit.estimate() == pytest.approx(600, rel=0.1)


@slow
def test_labels_that_go_together_are_warned_of_in_a_spatial_model():
    effects, labels = two_labels(rng := np.random.default_rng(0), 900)
    traps, centres = spatial_oracles.detectors(), rng.uniform(-2, 5, (900, 2))
    shape = np.exp(-(spatial_oracles.distances(centres, traps) ** 2) / (2 * 0.5**2))
    y = rng.random((900, 5, 16)) < -np.expm1(-np.exp(effects - 1.5)[:, None] * shape)[:, None]
    animal, occasion, place = np.nonzero(y)
    table = {
        "animal": animal,
        "occasion": occasion + 1,
        "detector": traps["detector"].values[place],
    }
    table = pd.DataFrame(table | {name: values[animal] for name, values in labels.items()})
    data = jaxcr.read_spatial(table, traps, detector="proximity", unit="km")
    model = jaxcr.SCR(baseline="~ sex + stage", habitat=(-2, -2, 5, 5), spacing=0.35)
    with pytest.warns(jaxcr.FitWarning, match=f"{DECIDES}.*Join sex, stage") as found:
        jaxcr.fit(model, data, draws=600, seed=1)
    assert figures(str(found[0].message))[1] == pytest.approx(900, rel=0.2)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"p": "~ x + gaps"}, jaxcr.DataError, "gaps is missing, and empirical"),
        ({"p": "~ x + w"}, jaxcr.ModelError, "w varies in time"),
        ({"priors": {"N": "flat"}}, jaxcr.ModelError, "no prior but '1/N'"),
        ({"priors": {"x_mean": "Normal(0, 1)"}}, jaxcr.ModelError, "does not have"),
        (
            {"p": "~ x + gaps", "covariates": {"x": "empirical", "gaps": "lognormal"}},
            jaxcr.ModelError,
            "all are empirical or none",
        ),
    ],
)
def test_what_cannot_be_empirical(settings, error, message):
    table = {"ch": ["11", "10", "11"], "x": [1.5, 2, 3], "gaps": [1, None, 2]}
    data = jaxcr.read_histories(pd.DataFrame(table | {"w1": [1, 2, 3], "w2": [2, None, 1]}))
    with pytest.raises(error, match=message):
        jaxcr.fit(jaxcr.Closed(**{"p": "~ x", "covariates": {"x": "empirical"}} | settings), data)


def test_an_empirical_model_cannot_be_simulated():
    with pytest.raises(jaxcr.ModelError, match="no distribution to simulate"):
        jaxcr.simulate(jaxcr.Closed("~ x", covariates={"x": "empirical"}), {"N": 9}, occasions=3)


@slow
@pytest.mark.parametrize("covariates", [{}, {"weight": "empirical"}])
def test_the_deer_mice_match_vgam(shared, covariates):
    data = jaxcr.read_histories(shared / "closed" / "deermice.csv")
    model = jaxcr.Closed("~ b + C(sex) + weight + age", covariates=covariates)
    row = jaxcr.fit(model, data, seed=1).summary().loc["N"]
    assert abs(row["median"] - 47.1) < 0.3 * row["sd"]


@slow
@pytest.mark.parametrize("method", ["mcwm", "augmentation", "rjmcmc"])
def test_other_methods_agree_where_a_number_goes_with_a_label(method):
    fit = jaxcr.fit(by_stage().model, stages(), method=method, draws=20_000, seed=1)
    wanted = {
        k: (float(x.mean()), float(x.std())) for k, x in by_stage().draws.items() if x.ndim == 2
    }
    oracles.assert_matches(fit.draws, wanted, allowance=0.03)  # For the default's own error too.
