"""Each kind of term, against likelihoods and posteriors that are written out by hand."""

import itertools
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.special import expit

import jaxcr
from tests import oracles, spatial_oracles

long = pytest.mark.long
OCCASIONS = 5


def animals(states=1):
    rng = np.random.default_rng(1)
    histories = rng.integers(1, states + 1, (60, OCCASIONS)) * (rng.random((60, OCCASIONS)) < 0.45)
    table = pd.DataFrame({"ch": ["".join(map(str, row)) for row in histories]})
    table = table.assign(
        x=rng.normal(size=60).round(2),
        site=rng.choice(list("abc"), 60),
        born=rng.integers(3, size=60),
        **{f"stage{t + 1}": rng.choice(["breeder", "other"], 60) for t in range(OCCASIONS)},
    )
    table["plot"] = table["site"] + rng.choice(list("12"), 60)
    return table[histories.any(axis=1)].reset_index(drop=True)


def likelihood_and_values(model, table, **reading):
    """At a random point: the log likelihood, and each value by its name and label."""
    with jax.enable_x64(True):
        bound = model._bind(jaxcr.read_histories(table, **reading))
        target = bound.offers.marginal

        @jax.jit
        def at(target, position):
            return target.evaluate(position)[0] - target.space.constrain(position)[
                1
            ], target.values(position)

        found, values = jax.device_get(
            at(target, np.random.default_rng(0).normal(size=target.space.size) / 2)
        )

    def v(name, label=None):
        if label is None:
            return values[name]
        labels = list(map(str, bound.coords[bound.dims[name][0]]))
        return values[name][labels.index(str(label))] if str(label) in labels else 0.0

    return found, v


def cjs(table, phi, p, v, shares=(1,)):
    """Summed over the occasion of death. A rate is a function of what `now` holds."""
    total = 0
    for _, animal in table.iterrows():
        seen = np.array(list(map(int, animal["ch"]))) > 0
        first, last = np.flatnonzero(seen)[[0, -1]]
        chance = 0
        for (kind, share), end in itertools.product(enumerate(shares), range(last, OCCASIONS)):
            life = share
            for t in range(first, min(end + 1, OCCASIONS - 1)):
                now = SimpleNamespace(
                    **animal, t=t, since=t - first, first=first, B=seen[t], kind=kind
                )
                caught = p(v, now) if seen[t + 1] else 1 - p(v, now)
                life *= phi(v, now) * caught if t < end else 1 - phi(v, now)
            chance += life
        total += np.log(chance)
    return total


def constant(name):
    return lambda v, a: v(name)


PHI, P = constant("phi"), constant("p")
SURVIVAL = {
    "crossed and nested": (
        jaxcr.CJS("~ (1 | time) + (1 | site/plot)", "~ (1 | site:time)"),
        lambda v, a: expit(
            v("phi_Intercept")
            + v("phi_time_effect", a.t + 1)
            + v("phi_site_effect", a.site)
            + v("phi_site:plot_effect", f"{a.site}:{a.plot}")
        ),
        lambda v, a: expit(v("p_Intercept") + v("p_site:time_effect", f"{a.site}:{a.t + 2}")),
    ),
    "slopes": (
        jaxcr.CJS("~ time + x + (1 + x | site)"),
        lambda v, a: expit(
            v("phi_Intercept")
            + v("phi_time", a.t + 1)
            + v("phi_site_effect", a.site)
            + (v("phi_x") + v("phi_site_x_effect", a.site)) * a.x
        ),
        P,
    ),
    "cohorts and transients": (
        jaxcr.CJS("~ transient + Cohort", "~ cohort + B"),
        lambda v, a: expit(
            v("phi_Intercept") + v("phi_transient") * (a.since == 0) + v("phi_Cohort") * a.first
        ),
        lambda v, a: expit(v("p_Intercept") + v("p_cohort", a.first + 1) + v("p_B") * a.B),
    ),
    "true ages": (
        jaxcr.CJS("~ Age + I(Age >= 2)", "~ I(age == 2)", initial_age="born"),
        lambda v, a: expit(
            v("phi_Intercept")
            + v("phi_Age") * (a.born + a.since)
            + v("phi_I(Age >= 2)") * (a.born + a.since >= 2)
        ),
        lambda v, a: expit(v("p_Intercept") + v("p_I(age == 2)") * (a.born + a.since + 1 == 2)),
    ),
    "labels that change": (
        jaxcr.CJS("~ stage", "~ C(stage, base='other') + I(site == 'b') + rain"),
        lambda v, a: v("phi", getattr(a, f"stage{a.t + 1}")),
        lambda v, a: expit(
            v("p_Intercept")
            + v("p_stage", getattr(a, f"stage{a.t + 2}"))
            + v("p_I(site == 'b')") * (a.site == "b")
            + v("p_rain") * [3, 1, 4, 1, 5][a.t + 1]
        ),
    ),
    "intervals": (
        jaxcr.CJS("~ snow + poly(x, 2) + B"),
        lambda v, a: expit(
            v("phi_Intercept")
            + v("phi_snow") * [2, 7, 1, 8][a.t]
            + v("phi_x") * a.x
            + v("phi_I(x ** 2)") * a.x**2
            + v("phi_B") * a.B
        ),
        P,
    ),
    "cells": (
        jaxcr.CJS(
            "~ site + x + (1 | plot)",
            "~ time",
            priors={"phi[a]": "Beta(2, 2)"},
            fixed={"p[2]": 0.3, "p_time[5]": 1},
        ),
        lambda v, a: (
            v("phi", "a")
            if a.site == "a"
            else expit(
                v("phi_Intercept")
                + v("phi_site", a.site)
                + v("phi_x") * a.x
                + v("phi_plot_effect", a.plot)
            )
        ),
        lambda v, a: (
            0.3 if a.t == 0 else expit(v("p_Intercept") + v("p_time", a.t + 2) + (a.t == 3))
        ),
    ),
    "mixture": (
        jaxcr.CJS("~ mixture", "~ mixture + (1 | site)", mixtures=3),
        lambda v, a: v("phi")[a.kind],
        lambda v, a: expit(special.logit(v("p")[a.kind]) + v("p_site_effect", a.site)),
    ),
}


@pytest.mark.parametrize("name", SURVIVAL)
def test_the_likelihood_of_survival(name):
    (model, phi, p), table = SURVIVAL[name], animals()
    shared = {"rain": [3, 1, 4, 1, 5], "snow": [2, 7, 1, 8]}
    found, v = likelihood_and_values(model, table, occasion_covariates=shared)
    shares = v("mixture_prob") if name == "mixture" else (1,)
    assert found == pytest.approx(cjs(table, phi, p, v, shares))
    assert name != "mixture" or (np.diff(v("p")) > 0).all()


def test_random_effects_in_the_panels_of_a_large_study():
    model, phi, p = SURVIVAL["slopes"]
    table = pd.concat([animals().assign(x=lambda t, k=k: t["x"] + k / 300) for k in range(9)])
    with jax.enable_x64(True):
        assert model._bind(jaxcr.read_histories(table)).offers.marginal.population.panels
    found, v = likelihood_and_values(model, table)
    assert found == pytest.approx(cjs(table, phi, p, v))


@pytest.mark.parametrize(
    "settings",
    [
        {"psi": "~ Time + x"},
        {
            "psi": "~ time",
            "fixed": {"psi[2, 1, 2]": 0.25, "psi[*, 3, 3]": 0.5},
            "priors": {"psi[1, 2, 1]": "Beta(2, 3)"},
        },
    ],
)
def test_the_likelihood_of_moves(settings):
    table, total = animals(3), 0
    found, v = likelihood_and_values(jaxcr.Multistate(**settings), table)

    def psi(t, x):
        if "fixed" in settings:
            return v("psi")[t]
        ratios = np.ones((3, 3))
        ratios[~np.eye(3, dtype=bool)] = np.exp(
            v("psi_move") + v("psi_move:Time") * t + v("psi_move:x") * x
        )
        return ratios / ratios.sum(axis=1, keepdims=True)

    for history, x in zip(table["ch"], table["x"], strict=True):
        codes = np.array(list(map(int, history)))
        first = np.argmax(codes > 0)
        alive, dead = np.eye(3)[codes[first] - 1], 0
        for t, code in enumerate(codes[first + 1 :], first):
            dead = 0 if code else dead + alive @ (1 - v("phi"))
            alive = (
                (alive * v("phi"))
                @ psi(t, x)
                * (v("p") * np.eye(3)[code - 1] if code else 1 - v("p"))
            )
        total += np.log(alive.sum() + dead)
    assert found == pytest.approx(total)
    np.testing.assert_allclose(v("psi").sum(axis=-1), 1)
    if "fixed" in settings:
        np.testing.assert_allclose([v("psi")[1, 0, 1], *v("psi")[:, 2, 2]], [0.25] + [0.5] * 4)


def test_the_likelihood_of_a_closed_population():
    table = animals()
    found, v = likelihood_and_values(jaxcr.Closed("~ mixture + b + B + (1 | time)"), table)

    def chance(seen):
        before, last = np.cumsum(seen) > seen, np.r_[0, seen[:-1]]
        logits = v("p_Intercept") + v("p_b") * before + v("p_B") * last + v("p_time_effect")
        p = expit(logits + np.r_[0, v("p_mixture")][:, None])
        return v("mixture_prob") @ np.where(seen, p, 1 - p).prod(axis=1)

    each = [chance(np.array(list(map(int, history)))) for history in table["ch"]]
    assert found == pytest.approx(np.log(each / (1 - chance(np.zeros(OCCASIONS)))).sum())


@pytest.mark.parametrize(
    ("formula", "as_if_many"),
    [("~ (1 | time)", False), ("~ (1 | time)", True), pytest.param("~ s(Time)", False, marks=long)],
)
def test_a_posterior_against_weighted_draws_of_the_prior(formula, as_if_many, monkeypatch):
    """With p = 1, each interval's survivors are binomial."""
    for threshold in ("MANY_PARAMETERS", "MANY_LEVELS", "MOST_FOR_DENSE") * as_if_many:
        monkeypatch.setattr(f"jaxcr.inference.policy.{threshold}", 3)
    truth, rng = {"phi": [0.5, 0.7, 0.8, 0.6, 0.4]}, np.random.default_rng(0)
    data = jaxcr.simulate(
        jaxcr.CJS("~ time", fixed={"p": 1}), truth, occasions=6, releases=8, seed=0
    )
    fixed = {"p": 1} | ({"phi_Time": 0} if "s(" in formula else {})
    model = jaxcr.CJS(
        formula, fixed=fixed, priors={"phi_Intercept": "Normal(0, 1)"} if "s(" in formula else {}
    )
    fit = jaxcr.fit(model, data, seed=1)
    assert ("levels scaled" in " ".join(fit._details)) == as_if_many
    sd = np.abs(rng.normal(0, 1 if "s(" in formula else 2.5, size=(1_000_000, 1)))
    if "s(" in formula:
        columns = fit.model._responses(data)[0].predictor.basis[:, 0, 2:-1]
        logits = rng.normal(size=sd.shape) + sd * rng.normal(size=(len(sd), 3)) @ columns.T
    else:
        logits = rng.logistic(size=sd.shape) + sd * rng.normal(size=(len(sd), 5))
    before, after = data.histories[:, :-1] > 0, data.histories[:, 1:] > 0
    weights = oracles.normalise(
        logits @ (before & after).sum(0) - np.logaddexp(0, logits) @ before.sum(0)
    )
    name = f"phi_{'s(Time)' if 's(' in formula else 'time'}_sd"
    exact = {
        "sd": oracles.moments(sd[:, 0], weights),
        "last": oracles.moments(expit(logits[:, -1]), weights),
    }
    oracles.assert_matches({"sd": fit.draws[name], "last": fit.draws["phi"][..., -1]}, exact, 0.01)
    if "s(" not in formula:
        known, new = (fit.predict({"time": [t]}).iloc[0] for t in (5, 99))
        fresh = expit(
            fit.draws["phi_Intercept"] + fit.draws[name] * rng.normal(size=fit.draws[name].shape)
        )
        assert known["mean"] == pytest.approx(exact["last"][0], abs=0.01)
        assert new[["mean", "sd"]].tolist() == pytest.approx(
            [fresh.values.mean(), fresh.values.std()], rel=0.05
        )


@pytest.mark.long
def test_a_mixture_and_its_evidence_against_a_grid():
    prior = {"p": "Beta(4, 6)"}
    model, truth = (
        jaxcr.Closed("~ mixture", priors=prior),
        {"N": 80, "p": [0.2, 0.7], "mixture_prob": [0.6, 0.4]},
    )
    data = jaxcr.simulate(model, truth, occasions=6, seed=0)
    assert not len(data.covariates.columns)
    fit, plain = (jaxcr.fit(own, data, seed=1) for own in (model, jaxcr.Closed(priors=prior)))
    places, counts = (
        (np.arange(100) + 0.5) / 100,
        np.bincount(data.histories.sum(axis=1), minlength=7),
    )
    one, other, share = np.meshgrid(places, places, places, indexing="ij")

    def log_joint(one, other):
        each = [
            share * one**k * (1 - one) ** (6 - k) + (1 - share) * other**k * (1 - other) ** (6 - k)
            for k in range(7)
        ]
        return sum(counts[k] * np.log(each[k] / (1 - each[0])) for k in range(1, 7))

    log_prior = stats.beta(4, 6).logpdf(places)
    mixed = log_joint(one, other) + log_prior[:, None, None] + log_prior[:, None]
    weights = oracles.normalise(mixed)
    wanted = {"low": np.minimum(one, other), "share": np.where(one < other, share, 1 - share)}
    found = {"low": fit.draws["p"][..., 0], "share": fit.draws["mixture_prob"][..., 0]}
    oracles.assert_matches(found, {k: oracles.moments(x, weights) for k, x in wanted.items()}, 0.01)
    log_factor = special.logsumexp(mixed) - special.logsumexp(
        log_joint(one, one) + log_prior[:, None, None]
    )
    evidence = jaxcr.compare({"mixed": fit, "plain": plain})["log_evidence"]
    assert evidence["mixed"] - evidence["plain"] == pytest.approx(log_factor, abs=0.05)


def test_a_class_that_is_hardly_ever_caught():
    model = jaxcr.Closed("~ mixture")
    data = jaxcr.simulate(
        model, {"N": 300, "p": [0.02, 0.5], "mixture_prob": [0.8, 0.2]}, occasions=6, seed=0
    )
    with pytest.warns(jaxcr.FitWarning) as caught:
        jaxcr.fit(model, data, seed=1)
    assert any("hardly ever caught" in str(own.message) for own in caught)


_SITES = {"site_prob": dict.fromkeys("abcd", 0.25)}
_X = {"x_mean": 0, "x_sd": 1}
_RELEASES = {"occasions": 6, "releases": 60}
ROUND_TRIPS = {
    "sites": (
        jaxcr.CJS("~ (1 | site)", "~ B", intervals=3),
        {"phi_Intercept": 2.5, "phi_site_sd": 0.5, "p": [0.4, 0.7]} | _SITES,
        _RELEASES,
    ),
    "ages": (
        jaxcr.CJS("~ age", "~ time", age_classes=2, initial_age="born", fixed={"p[3]": 0}),
        {"phi": [0.4, 0.8], "p": [0.5, 0.5, 0.4, 0.6, 0.5], "born_prob": {0: 0.5, 1: 0.5}},
        _RELEASES,
    ),
    "smooth": (
        jaxcr.CJS("~ s(x, k=5)"),
        {"phi_Intercept": 1, "phi_x": 0.5, "phi_s(x)_sd": 0.4, "p": 0.6} | _X,
        _RELEASES,
    ),
    "moves": (
        jaxcr.Multistate("~ 1", "~ 1", "~ Time"),
        {"phi": 0.8, "p": 0.6, "psi_move": [-1, -2], "psi_move:Time": [0.3, 0]},
        _RELEASES | {"states": 2},
    ),
    "entries": (
        jaxcr.JollySeber("~ 1", "~ B + (1 | site)", "~ 1"),
        {"N": 300, "phi": 0.8, "p_Intercept": 0, "p_B": 1, "p_site_sd": 0.4, "entry_Intercept": -1}
        | _SITES,
        {"occasions": 5},
    ),
    "closed": (
        jaxcr.Closed("~ B + (1 | site) + (1 | animal)"),
        {"N": 200, "p_Intercept": 0, "p_B": 0.5, "p_sd": 0.4, "p_site_sd": 0.4} | _SITES,
        {"occasions": 6},
    ),
    "spatial": (
        jaxcr.SCR(baseline="~ (1 | time)", sigma="~ mixture", habitat=spatial_oracles.BOX),
        {
            "N": 80,
            "baseline_Intercept": 0,
            "baseline_time_sd": 0.4,
            "sigma": [0.4, 0.9],
            "mixture_prob": [0.5, 0.5],
        },
        {"detectors": spatial_oracles.detectors(), "detector": "proximity", "occasions": 4},
    ),
    "distance": (
        jaxcr.Distance(sigma="~ s(x, k=5) + (1 | site)", truncation=3),
        {
            "N": 400,
            "sigma_Intercept": 0.3,
            "sigma_x": 0.1,
            "sigma_s(x)_sd": 0.1,
            "sigma_site_sd": 0.2,
        }
        | _SITES
        | _X,
        {},
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=long if name in ("sites", "ages") else pytest.mark.slow)
        for name in ROUND_TRIPS
    ],
)
@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
def test_simulated_fitted_checked_plotted_and_saved(name, tmp_path):
    model, truth, design = ROUND_TRIPS[name]
    fit = jaxcr.fit(model, jaxcr.simulate(model, truth, seed=0, **design), seed=1)
    assert not [
        warning
        for warning in fit.warnings
        if "hardly ever" not in warning and "barely" not in warning
    ]
    for key in truth.keys() & fit.draws.keys() - {"site_prob", *(["p"] if model.fixed else [])}:
        draws = fit.draws[key].values
        assert (np.abs(draws.mean(axis=(0, 1)) - truth[key]) < 4 * draws.std(axis=(0, 1))).all(), (
            key
        )
    assert not fit.check(200).flagged
    assert fit.plot("effects").axes
    assert np.isfinite(fit.log_likelihood(10)).all()
    fit.save(tmp_path / "fit.nc")
    loaded = jaxcr.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    assert loaded.extend(10).draws.sizes["draw"] == fit.draws.sizes["draw"] + 10


def test_each_simulated_study_has_its_own_effects():
    model, truth = jaxcr.Closed("~ (1 | time)"), {"N": 20_000, "p_Intercept": 0, "p_time_sd": 0.5}
    studies = jaxcr.simulate(model, truth, occasions=4, replicates=100, seed=0)
    logits = special.logit([data.histories.sum(axis=0) / 20_000 for data in studies])
    np.testing.assert_allclose(logits.std(axis=0), 0.5, rtol=0.25)
    known = jaxcr.simulate(model, truth | {"p_time_effect": [0, 1, 2, -1]}, occasions=4, seed=0)
    np.testing.assert_allclose(
        known.histories.sum(axis=0) / 20_000, expit([0, 1, 2, -1]), atol=0.02
    )


def test_a_column_comes_before_a_newer_built_in_name():
    table = animals().rename(columns={"site": "cohort", "x": "B", "plot": "mixture"})
    _, v = likelihood_and_values(jaxcr.CJS("~ cohort + B", "~ mixture"), table)
    assert (v("phi").shape, v("p").shape) == ((3,), (6,))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: jaxcr.CJS(fixed={"p[3]": 0.5}), "varies by nothing"),
        (lambda: jaxcr.CJS(p="~ time", fixed={"p[9]": 0.5}), r"There is no p\[9\]"),
        (lambda: jaxcr.CJS(p="~ time", fixed={"p[3]": 0}), "impossible"),
        (lambda: jaxcr.CJS(p="~ time", fixed={"p[3]": 0.5, "p[*]": 0.4}), "set twice"),
        (lambda: jaxcr.CJS("~ (1 | time)", priors={"phi": "Beta(1, 1)"}), "Set its coefficients"),
        (
            lambda: jaxcr.CJS("~ (1 | time)", priors={"phi_time_effect": "Normal(0, 1)"}),
            "phi_time_sd",
        ),
        (lambda: jaxcr.CJS("~ age", initial_age="site"), "young and adult"),
        (lambda: jaxcr.CJS("~ age", initial_age="born", intervals=2), "whole number of intervals"),
        (lambda: jaxcr.CJS(initial_age="born"), "no formula has"),
        (lambda: jaxcr.Closed("~ stage"), "CJS and Multistate"),
        (lambda: jaxcr.Closed("~ mixture + x", covariates={"x": "empirical"}), "not empirical"),
        (lambda: jaxcr.Closed(mixtures=3), "needs mixture"),
        (lambda: jaxcr.Closed("~ x:mixture"), "term of its own"),
    ],
)
def test_what_is_refused(model, message):
    with pytest.raises((jaxcr.ModelError, jaxcr.DataError), match=message), jax.enable_x64(True):
        model()._bind(jaxcr.read_histories(animals()))


def test_the_directed_tests_find_their_own_faults_and_name_the_term():
    design = {"occasions": 7, "releases": 150, "seed": 0}
    passing = jaxcr.simulate(jaxcr.CJS("~ transient"), {"phi": [0.8, 0.5], "p": 0.5}, **design)
    happy = jaxcr.simulate(jaxcr.CJS(p="~ B"), {"phi": 0.8, "p": [0.3, 0.6]}, **design)
    names = "transience (3.SR)", "trap dependence (2.CT)"
    for data, name, other, term in (passing, *names, "transient"), (happy, *names[::-1], "B in"):
        check = jaxcr.fit(jaxcr.CJS(), data, seed=1).check(200)
        assert check.table["flagged"][[name, other]].tolist() == [True, False]
        assert check.table["observed"][name] > 3
        assert term in check.advice[name] in str(check)
