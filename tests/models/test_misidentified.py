"""Ghosts and misread marks from a user's side, against a list of all that could have happened."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcr
from jaxcr.cli import main
from tests import misidentified_oracles as brute
from tests import open_oracles, oracles

slow = pytest.mark.slow
GHOSTS = ["111", "110", "011", "101", "100", "010", "010", "001"]
BANDS = ["111", "110", "101", "100", "100", "011", "010"]
UNIFORM = {"p": "Beta(1, 1)"}
VAGUE = UNIFORM | {"alpha": "Beta(3, 2)"}
TOTALS = np.arange(1, 200)
N_PRIORS = {
    "Poisson(9)": stats.poisson(9).logpmf(TOTALS),
    "DiscreteUniform(2, 30)": stats.randint(2, 31).logpmf(TOTALS),
}


def read(*histories, **columns):
    return jaxcr.read_histories(pd.DataFrame({"ch": histories, **columns}))


def digits(histories):
    return np.array([list(map(int, history)) for history in histories])


@cache
def exact_ghosts(prior, constant=False):
    """Under uniform chances of capture, and alpha ~ Beta(3, 2)."""
    caught, fibre = digits(GHOSTS).sum(axis=0), brute.ghost_fibre(GHOSTS)
    errors = np.array([(digits(own) == 2).sum(axis=0) for own in fibre])
    hits, trials = (caught.sum(keepdims=True), 3 * TOTALS) if constant else (caught, TOTALS)
    cells = special.betaln(hits + 1, np.maximum(trials[:, None] - hits, 0) + 1).sum(axis=1)
    a, b = 3 + caught.sum() - errors.sum(axis=1)[:, None], 2 + errors.sum(axis=1)[:, None]
    ways = np.array([brute.log_ghost_ways(own, TOTALS) for own in fibre])
    weights = oracles.normalise(ways + cells + special.betaln(a, b) + N_PRIORS[prior])
    alpha, between = oracles.moments(a / (a + b), weights)
    return {
        "N": oracles.moments(TOTALS, weights),
        "alpha": (alpha, np.sqrt(between**2 + np.sum(weights * stats.beta.var(a, b)))),
    } | {t: oracles.moments(errors[:, t, None], weights) for t in range(3)}


def by_occasion(fit):
    return dict(fit.draws) | dict(enumerate(np.moveaxis(fit.draws["errors"].values, -1, 0)))


@pytest.mark.filterwarnings("ignore:N presses")
@pytest.mark.parametrize(
    ("method", "prior"),
    [
        ("exact", "Poisson(9)"),
        ("exact", "DiscreteUniform(2, 30)"),
        ("marginal", "Poisson(9)"),
        pytest.param("nuts", "DiscreteUniform(2, 30)", marks=slow),
        pytest.param("markov-basis", "Poisson(9)", marks=slow),
        pytest.param("markov-basis", "DiscreteUniform(2, 30)", marks=slow),
        pytest.param(jaxcr.MarkovBasis("simple", 32), "Poisson(9)", marks=slow),
    ],
    ids=str,
)
def test_ghosts_against_brute_force(method, prior):
    model = jaxcr.MtAlpha(priors=VAGUE | {"N": prior})
    fit = jaxcr.fit(model, read(*GHOSTS), method=method, draws=8000, seed=1)
    oracles.assert_matches(by_occasion(fit), exact_ghosts(prior))


def test_a_validation_sample_updates_the_prior_and_p_may_be_constant():
    model = jaxcr.MtAlpha("~ 1", validation=(2, 3), priors={"N": "Poisson(9)"})
    fit = jaxcr.fit(model, read(*GHOSTS), seed=1)
    oracles.assert_matches(by_occasion(fit), exact_ghosts("Poisson(9)", constant=True))
    assert "2 of 3 read correctly" in str(fit)
    assert "overlaps its prior (0.600, sd 0.2)" in str(fit)


@cache
def exact_misreads(*groups):
    """phi and p are uniform and shared, and alpha ~ Beta(3, 2)."""
    grid = open_oracles.midpoints(40)
    phi, p, alpha = np.meshgrid(grid, grid, grid, indexing="ij", sparse=True)
    by_errors = {0: stats.beta.pdf(alpha, 3, 2)}
    for records in groups:
        own, before, by_errors = {}, by_errors, {}
        for world in brute.misread_worlds(records):
            errors = (world == 2).sum()
            own[errors] = own.get(errors, 0) + brute.misread_chance(world, phi, p, alpha)
        for errors, chance in own.items():
            for others, rest in before.items():
                by_errors[errors + others] = by_errors.get(errors + others, 0) + chance * rest
    weights = oracles.normalise(np.log(list(by_errors.values())))
    values = {"phi": phi, "p": p, "alpha": alpha, "all": np.reshape([*by_errors], (-1, 1, 1, 1))}
    return {name: oracles.moments(value, weights) for name, value in values.items()}


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", pytest.param("markov-basis", marks=slow)])
def test_misreads_against_brute_force(method):
    fit = jaxcr.fit(jaxcr.BandReadError(priors=VAGUE), read(*BANDS), method=method, seed=1)
    draws = dict(fit.draws) | {"all": fit.draws["errors"].sum("occasion")}
    oracles.assert_matches(draws, exact_misreads(tuple(BANDS)))
    assert fit.draws["errors"][..., 0].max() == 0
    assert [len(fit.plot(kind).axes) for kind in ("errors", "alpha", "survival")] == [1, 1, 1]


@slow
@pytest.mark.parametrize("method", ["auto", "markov-basis"])
def test_marks_are_misread_within_their_group(method):
    groups = tuple(BANDS[::2]), tuple(BANDS[1::2])
    data = read(*BANDS, group=[*"abababa"])
    model = jaxcr.BandReadError("~ 0 + group", "~ 0 + group", priors=VAGUE | {"phi": "Beta(1, 1)"})
    fit = jaxcr.fit(model, data, method=method, seed=1)
    grid = open_oracles.midpoints(40)
    phi, p, alpha = np.meshgrid(grid, grid, grid, indexing="ij", sparse=True)
    each = [
        sum(brute.misread_chance(world, phi, p, alpha) for world in brute.misread_worlds(own))
        for own in groups
    ]
    for k in 0, 1:
        other = each[1 - k].sum(axis=(0, 1)) * stats.beta.pdf(alpha, 3, 2)
        weights = oracles.normalise(np.log(each[k] * other))
        exact = {"phi": oracles.moments(phi, weights), "p": oracles.moments(p, weights)}
        oracles.assert_matches({name: fit.draws[name][..., k] for name in exact}, exact)
    assert "only as another of its own group" in str(fit)


@pytest.mark.parametrize("method", ["auto", pytest.param("markov-basis", marks=slow)])
def test_without_errors_it_is_mt(method):
    table, totals = oracles.plain_study(80, 0.3, 0.4, 0.5), np.arange(200)
    totals += len(table)
    exact = oracles.cells_posterior(table, totals, -np.log(totals), by_time=True)
    model = jaxcr.MtAlpha(priors=UNIFORM, fixed={"alpha": 1})
    fit = jaxcr.fit(model, jaxcr.read_histories(table), method=method, seed=1)
    oracles.assert_matches(fit.draws, {"N": oracles.moments(totals, exact)})
    assert fit.draws["errors"].max() == 0
    if method == "auto":
        np.testing.assert_allclose(fit.pmf()[totals[:60]], exact[:60], rtol=1e-6)


@slow
@pytest.mark.parametrize("method", ["auto", "markov-basis"])
def test_without_errors_it_is_cjs(method):
    from tests.models.test_open import SMALL, exact_survival

    model = jaxcr.BandReadError(fixed={"alpha": 1})
    fit = jaxcr.fit(model, jaxcr.read_histories(SMALL), method=method, seed=1)
    oracles.assert_matches(fit.draws, exact_survival()[0])
    assert fit.draws["errors"].max() == 0


@pytest.mark.long
def test_simulated_records_have_their_exact_chances():
    """Three animals marked at once, and seen again once at most: (0, 1, 2, 3) records."""
    model, truth = jaxcr.BandReadError(), {"phi": 0.6, "p": 0.7, "alpha": 0.4}
    design = {"occasions": 3, "releases": [3, 0, 0], "replicates": 1500, "seed": 0}
    found = [
        sum(data.histories.sum(axis=1) == 3) for data in jaxcr.simulate(model, truth, **design)
    ]
    exact = np.zeros(4)
    for rest in np.ndindex(4, 4, 4):
        worlds = brute.misread_worlds([f"1{k:02b}" for k in rest])
        exact[rest.count(3)] += sum(brute.misread_chance(w, *truth.values()) for w in worlds)
    assert exact.sum() == pytest.approx(1)
    assert stats.chisquare(np.bincount(found, minlength=4), exact * len(found)).pvalue > 1e-5


def test_simulated_ghosts_are_seen_once():
    truth = {"N": 20_000, "p": 0.5, "alpha": 0.8}
    captures = jaxcr.simulate(jaxcr.MtAlpha(), truth, occasions=2, seed=0).histories.sum(axis=1)
    assert sum(captures == 2) == pytest.approx(20_000 * 0.4**2, abs=4.5 * 52)
    assert sum(captures == 1) == pytest.approx(20_000 * 2 * (0.4 * 0.6 + 0.1), abs=4.5 * 90)


@slow
@pytest.mark.parametrize(
    ("model", "truth", "design"),
    [
        (jaxcr.MtAlpha("~ 1", validation=(90, 100)), {"N": 60, "p": 0.15}, {}),
        (jaxcr.BandReadError(validation=(90, 100)), {"phi": 0.85, "p": 0.4}, {"releases": 4}),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
def test_twenty_occasions(model, truth, design):
    data = jaxcr.simulate(model, truth | {"alpha": 0.9}, occasions=20, seed=0, **design)
    summed, walked = (
        jaxcr.fit(model, data, method=method, draws=4000, seed=1).summary().loc[[*truth, "alpha"]]
        for method in ("auto", "markov-basis")
    )
    assert (abs(summed["mean"] - [*truth.values(), 0.9]) < 3.5 * summed["sd"]).all()
    assert (walked["mcse"] < 0.1 * walked["sd"]).all()
    error = np.hypot(summed["mcse"], walked["mcse"])
    assert (abs(summed["mean"] - walked["mean"]) < oracles.Z * error).all()


def _ghosts(*formula, **named):
    return lambda: jaxcr.MtAlpha(*formula, **{"priors": VAGUE} | named)


@pytest.mark.parametrize(
    ("build", "data", "message"),
    [
        (jaxcr.MtAlpha, read(*GHOSTS), "Give a prior.*a fixed value; or a validation"),
        (jaxcr.BandReadError, read(*BANDS), "Give a prior"),
        (_ghosts(validation=(9, 8)), read(*GHOSTS), "the number read"),
        (_ghosts(validation=8 / 9), read(*GHOSTS), r"like \(8, 9\)"),
        (_ghosts(priors={}, validation=(8, 9), fixed={"alpha": 1}), read(*GHOSTS), "Choose one"),
        (_ghosts(priors={}, fixed={"alpha": 0}), read(*GHOSTS), "above 0"),
        (_ghosts(priors={}, fixed={"alpha": 1.2}), read(*GHOSTS), "alpha"),
        (_ghosts("~ b"), read(*GHOSTS), "uses 'b'.*nothing of an animal's own"),
        (_ghosts("~ mass"), read("11", "10", mass=[1.5, 2]), "uses 'mass'"),
        (_ghosts(), read("11", "10", freq=[-1, 2]), "row 1.*no removals"),
        (_ghosts(), read("11.", "101", "110"), "row 1.*not for others"),
        (lambda: jaxcr.BandReadError("~ age", priors=VAGUE), read(*BANDS), "uses 'age'"),
    ],
)
def test_refusals(build, data, message):
    with pytest.raises((jaxcr.DataError, jaxcr.ModelError), match=message):
        jaxcr.fit(build(), data)


def test_the_command_line_and_the_saved_fit(write, tmp_path, capsys):
    file, out = str(write("ch\n" + "\n".join(GHOSTS))), tmp_path / "fit.nc"
    flags = ["--model", "mtalpha", "--prior", "N=Poisson(9)", "--seed", "1", "--json"]
    flags += ["--prior", "p=Beta(1, 1)"]
    assert main(["fit", file, *flags, "--validation", "2/3", "--out", str(out)]) == 0
    mean, sd = exact_ghosts("Poisson(9)")["N"]
    summary = json.loads(capsys.readouterr().out)["summary"]
    assert summary["N"]["mean"] == pytest.approx(mean, abs=1e-3 * sd)
    fit = jaxcr.load(out)
    assert fit.model.validation == (2, 3)
    assert fit.summary().loc["errors[2]", "mean"] == pytest.approx(summary["errors[2]"]["mean"])
    assert "overlaps its prior" in str(fit)
    assert main(["fit", file, *flags]) == 2
    assert "validation" in capsys.readouterr().err


@slow
def test_a_study_shows_what_ghosts_do_to_mt(tmp_path):
    spec = {
        "replicates": 16,
        "occasions": 5,
        "models": {"ghosts": {"family": "mtalpha", "validation": [85, 100]}, "naive": {}},
        "truths": {"one": {"N": 150, "p": 0.4, "alpha": 0.85}},
    }
    with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
        table = jaxcr.run_study(spec, tmp_path).table.reset_index()
    bias = table[table["parameter"] == "N"].set_index("model")["bias"]
    assert bias["naive"] > 40
    assert abs(bias["ghosts"]) < 10
