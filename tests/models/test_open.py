"""Open models from a user's side: exact posteriors, what is reported, and what is refused."""

import json
import warnings
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcr
from jaxcr.cli import main
from tests import open_oracles as brute
from tests import oracles

slow = pytest.mark.slow
HISTORIES = brute.every_history(3, 1)
COUNTS = np.array([14, 10, 7, 13, 4, 8, 5])
SMALL = brute.frame(HISTORIES, freq=COUNTS)
PSI = [[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]]
MOVING = {"phi": [0.6, 0.7, 0.8], "p": [0.7, 0.5, 0.6], "psi": PSI}


def read(*histories, **columns):
    return jaxcr.read_histories(pd.DataFrame({"ch": histories, **columns}))


def doubts(model, data):
    """With a few positions near the guesses in place of a posterior."""
    with jax.enable_x64(True):
        bound = model._bind(data)
        target = bound.offers.marginal
        positions = np.random.default_rng(0).normal(0, 0.5, (5, target.space.size))
        draws = jax.device_get(jax.jit(jax.vmap(target.values))(positions))
        return " ".join([*bound.warnings, *(bound.confounded or bound.review)(draws)])


@cache
def exact_survival():
    """Also the chance that the animal 100 was alive on the second occasion."""
    phi, p = np.meshgrid(brute.midpoints(300), brute.midpoints(300))
    rates = lambda *_: phi, lambda *_: p
    chances = np.array([brute.history_chance(h, *rates) + 0 * p for h in HISTORIES])
    weights = oracles.normalise(np.tensordot(COUNTS, np.log(chances), 1))
    lives = list(brute.life_chances(np.array([1, 0, 0]), *rates))
    alive = sum(x for life, x in lives if life[1] == 0) / sum(x for _, x in lives)
    return {"phi": oracles.moments(phi, weights), "p": oracles.moments(p, weights)}, np.sum(
        weights * alive
    )


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "gibbs", pytest.param("nuts", marks=slow)])
def test_survival_against_a_grid(method):
    fit = jaxcr.fit(jaxcr.CJS(), jaxcr.read_histories(SMALL), method=method, draws=3000, seed=1)
    oracles.assert_matches(fit.draws, exact_survival()[0])
    assert "N" not in fit.draws
    if method == "auto":
        states = fit.states()
        assert states[3].sel(state="alive")[1] == pytest.approx(exact_survival()[1], abs=0.015)
        assert states[4].sel(state="alive").values.tolist() == pytest.approx([1, 1, 1])
        assert np.isnan(states[0, :2]).all()
        assert fit.predict({"any": [0]}, "p")["mean"][0] == pytest.approx(fit.draws["p"].mean())
        with pytest.raises(jaxcr.ModelError, match="CJS does not estimate N"):
            fit.estimate()


def test_one_state_is_cjs():
    data = jaxcr.read_histories(SMALL)
    one, plain = (jaxcr.fit(m, data, draws=500, seed=1) for m in (jaxcr.Multistate(), jaxcr.CJS()))
    for name in "phi", "p":
        np.testing.assert_allclose(one.draws[name][..., 0], plain.draws[name], rtol=1e-6)


@cache
def exact_abundance():
    """Under N ~ Poisson(90), the unseen with each life are Poisson; the seen are independent."""
    phi, p, first, later = np.meshgrid(*[brute.midpoints(26)] * 4, sparse=True)
    entry = [first, (1 - first) * later, (1 - first) * (1 - later)]
    log_density, sums = np.log(1 - first), 0
    for history, count in zip([np.zeros(3, dtype=int), *HISTORIES], [0, *COUNTS], strict=True):
        lives = list(brute.life_chances(history, lambda *_: phi, lambda *_: p, entry=entry))
        total = sum(x for _, x in lives)
        events = [
            *(lambda life, t=t: life[t] == 0 for t in range(3)),
            lambda life: life[:2] == [-1, 0],
        ]
        joint = np.array(
            [0 * total + sum(x for life, x in lives if e(life)) for e in (*events, bool)]
        )
        if count:
            log_density = log_density + count * np.log(total)
            sums = sums + count * np.array([joint / total, joint / total * (1 - joint / total)])
        else:
            log_density, sums = log_density + 90 * total, 90 * np.array([joint, joint])
    weights, exact = oracles.normalise(log_density), {}
    for name, mean, variance in zip(["1", "2", "3", "entries", "N"], *sums, strict=True):
        centre, between = oracles.moments(mean, weights)
        exact[name] = centre, np.sqrt(between**2 + np.sum(weights * variance))
    return exact | {"phi": oracles.moments(phi, weights), "p": oracles.moments(p, weights)}


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(m, marks=slow) for m in ("gibbs", "augmentation", "mcwm"))]
)
@pytest.mark.long
def test_abundance_against_a_grid(method):
    model = jaxcr.JollySeber(priors={"N": "Poisson(90)", "entry": "Dirichlet([1, 1, 1])"})
    fit = jaxcr.fit(model, jaxcr.read_histories(SMALL), method=method, seed=1)
    draws = dict(fit.draws) | {str(t): fit.draws["N_t"].sel(occasion=t) for t in (1, 2, 3)}
    draws["entries"] = fit.draws["entries"].sel(occasion=2)
    oracles.assert_matches(draws, exact_abundance(), 0.01)  # The grid has only 26 points a side.
    assert (fit.draws["entries"].sum("occasion") == fit.draws["N"]).all()
    assert (fit.draws["N_t"] >= COUNTS @ HISTORIES).all()
    if method == "auto":
        assert len(fit.plot().axes) == 5


@slow
def test_with_no_death_and_no_entry_it_is_the_closed_model():
    table, totals = oracles.plain_study(80, 0.3, 0.3, 0.3), np.arange(1, 2000)
    totals = totals[totals >= len(table)]
    exact = oracles.moments(totals, oracles.cells_posterior(table, totals, -np.log(totals)))
    model = jaxcr.JollySeber(entry=None, fixed={"phi": 1})
    fit = jaxcr.fit(model, jaxcr.read_histories(table), seed=1)
    oracles.assert_matches(fit.draws, {"N": exact})
    assert (fit.draws["N_t"] == fit.draws["N"]).all()


@slow
def test_priors_by_cell_and_forbidden_moves_by_gibbs_and_by_default(tmp_path):
    priors = {
        "p": "Beta([6, 8, 12], [14, 12, 12])",
        "phi": "Beta([[6, 6, 6], [3.5, 6, 6], [6, 6, 6]], 2.5)",
        "psi": "Dirichlet([[4, 2, 1], [1, 3, 1], [1, 1, 2]])",
    }
    model = jaxcr.Multistate("~ time * state", "~ time", "~ time", [("A", "C")], priors=priors)
    truth = {"phi": 0.7, "p": 0.6, "psi": PSI}
    data = jaxcr.simulate(model, truth, occasions=4, releases=25, states=[*"ABC"], seed=0)
    with pytest.warns(jaxcr.FitWarning, match=r"separate phi\[3, A\]"):
        default, gibbs = (jaxcr.fit(model, data, method=m, seed=1) for m in ("auto", "gibbs"))
    assert default.draws["psi"].dims[2:] == ("interval", "from", "to")
    assert not default.draws["psi"].sel({"from": "A", "to": "C"}).any()
    a, b = default.summary(), gibbs.summary()
    assert (abs(a["mean"] - b["mean"]) <= oracles.Z * np.hypot(a["mcse"], b["mcse"])).all()
    assert (abs(a["sd"] - b["sd"]) <= 0.08 * a["sd"]).all()
    default.save(tmp_path / "fit.nc")
    again = jaxcr.load(tmp_path / "fit.nc")
    assert str(again) == str(default)
    np.testing.assert_allclose(again.states().sum("state").values[:, -1], 1)
    assert len(again.plot().axes) == 3


def test_state_chances_against_brute_force():
    model = jaxcr.Multistate(fixed={"phi": MOVING["phi"], "psi": PSI})
    data = read("1030", "2000", "0201", "1020", freq=[1, 1, 1, -1])
    with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
        fit = jaxcr.fit(model, data, draws=10, seed=1)
    found, p = fit.states(), fit.draws["p"].values.reshape(40, 3)
    rates = lambda _, s: MOVING["phi"][s], lambda _, s: p[:, s], lambda _: np.array(PSI)
    for history, own in zip(data.histories[:3], found.values, strict=False):
        wanted = np.zeros((4, 5, 40))
        for life, x in brute.life_chances(history, *rates, states=3):
            wanted[range(4), life] += x
        wanted = np.mean(wanted / wanted.sum(axis=1, keepdims=True), axis=-1)
        np.testing.assert_allclose(own, np.where(wanted[:, 4:], np.nan, wanted[:, :4]), atol=1e-9)
    assert np.isnan(found[3, 3]).all()


def test_the_simulator_follows_the_brute_force_chances():
    model = jaxcr.Multistate(intervals=[2, 0.5])
    data = jaxcr.simulate(model, MOVING, occasions=3, releases=[[0, 40_000, 0], [0, 0, 0]], seed=0)
    histories, counts = np.unique(data.histories, axis=0, return_counts=True)
    rates = lambda t, s: MOVING["phi"][s] ** [2, 0.5][t], lambda _, s: MOVING["p"][s]
    moves = [np.linalg.matrix_power(PSI, halves) for halves in (4, 1)]
    chances = [brute.history_chance(h, *rates, moves.__getitem__, states=3) for h in histories]
    assert stats.chisquare(counts, 40_000 * np.array(chances)).pvalue > 1e-4

    truth = {"N": 40_000, "phi": 0.7, "p": [0.3, 0.5, 0.6], "entry": [0.5, 0.2, 0.3]}
    data = jaxcr.simulate(jaxcr.JollySeber(p="~ time"), truth, occasions=3, seed=0)
    counts = np.r_[
        40_000 - len(data.counts), np.unique(data.histories, axis=0, return_counts=True)[1]
    ]
    rates = lambda *_: 0.7, lambda t, _: truth["p"][t]
    chances = [
        brute.history_chance(h, *rates, entry=truth["entry"])
        for h in [0 * HISTORIES[0], *HISTORIES]
    ]
    assert stats.chisquare(counts, 40_000 * np.array(chances)).pvalue > 1e-4


_X = {"x_mean": 10, "x_sd": 2}
RECOVERED = {
    "effect": (
        jaxcr.CJS("~ age", "~ x", heterogeneity="p", age_classes=2),
        {"phi_Intercept": 0, "phi_age": 1.2, "p_Intercept": -4, "p_x": 0.4, "p_sd": 0.8} | _X,
        {"releases": 60},
    ),
    "walk": (
        jaxcr.CJS("~ x"),
        {"phi_Intercept": -2, "phi_x": 0.3, "p": 0.6, "x_step_sd": 0.8, "x_drift": 0.3} | _X,
        {"releases": 30},
    ),
    "catchability": (
        jaxcr.JollySeber(p="~ x", entry="~ 1"),
        {"N": 400, "phi": 0.8, "p_Intercept": -4, "p_x": 0.4, "entry_Intercept": -1.5} | _X,
        {},
    ),
}


@slow
@pytest.mark.parametrize("case", RECOVERED)
def test_the_truth_is_recovered_and_mcwm_agrees(case):
    model, truth, design = RECOVERED[case]
    data = jaxcr.simulate(model, truth, occasions=6, seed=0, **design)
    default = jaxcr.fit(model, data, seed=1).summary()
    mcwm = jaxcr.fit(model, data, method="mcwm", draws=2500, seed=1).summary()
    for name, value in truth.items():
        for _, row in default[
            default.index.str.partition("[").get_level_values(0) == name
        ].iterrows():
            assert abs(row["mean"] - value) < 3.5 * row["sd"], name
    error = oracles.Z * np.hypot(default["mcse"], mcwm["mcse"]) + 0.05 * default["sd"]
    assert (abs(default["mean"] - mcwm["mean"]) <= error).all()


@slow
def test_many_parameters_on_the_boundary_against_closed_forms():
    """With p = 1 each of 60 survivals is Beta, and many had no death or no survivor."""
    rng = np.random.default_rng(0)
    truth = {"phi": rng.choice([0.02, 0.6, 0.99], (3, 20))}
    model = jaxcr.CJS("~ group * time", fixed={"p": 1})
    data = jaxcr.simulate(model, truth, occasions=21, releases=8, groups=3, seed=0)
    fit = jaxcr.fit(model, data, seed=1)
    exact, draws = {}, {}
    for k, group in enumerate("123"):
        alive = data.histories[data.covariates["group"] == group]
        lived, died = ((alive[:, :-1] * (alive[:, 1:] == x)).sum(axis=0) for x in (1, 0))
        for t, beta in enumerate(map(stats.beta, 1 + lived, 1 + died)):
            exact[k, t], draws[k, t] = (beta.mean(), beta.std()), fit.draws["phi"][:, :, k, t]
    oracles.assert_matches(draws, exact)


@slow
def test_a_hundred_occasions_do_not_underflow():
    model, truth = jaxcr.CJS(), {"phi": 0.97, "p": 0.1}
    data = jaxcr.simulate(model, truth, occasions=100, releases=5, seed=0)
    summary = jaxcr.fit(model, data, seed=1).summary().loc[list(truth)]
    assert (abs(summary["mean"] - list(truth.values())) < 3.5 * summary["sd"]).all()


FULL = jaxcr.read_histories(brute.frame(brute.every_history(5, 1), group=np.resize([*"ab"], 31)))


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (jaxcr.CJS("~ time", "~ time"), ["phi[4], p[5]:"]),
        (
            jaxcr.CJS("~ group * time", "~ group * time"),
            ["phi[a, 4], p[a, 5]:", "phi[b, 4], p[b, 5]:"],
        ),
        (jaxcr.CJS("~ time", "~ Time"), []),
        (jaxcr.CJS("~ time", "~ time", fixed={"p": 0.5}), []),
        (jaxcr.CJS("~ time * age", age_classes=2), ["nothing of phi[1, 1]:"]),
        (jaxcr.JollySeber(), []),
        (jaxcr.JollySeber("~ time", "~ time"), ["phi[4], p[1], p[5], entry[1]"]),
    ],
)
def test_what_the_data_cannot_separate_is_named(model, named):
    text = doubts(model, FULL)
    assert text.count("The data") == len(named)
    assert all(part in text for part in named)


def test_an_unsampled_occasion_joins_two_survivals():
    data = read("11.11", "10.01", "01.10", "11.00", "00.11")
    assert "separate phi[2], phi[3]:" in doubts(jaxcr.CJS("~ time"), data)


def test_the_m_array():
    table = read("A0B", "AA0", "0B0", "BB0", "00A", freq=[3, 2, 4, -1, 9]).m_array()
    assert list(table.columns) == ["released", "2:A", "2:B", "3:A", "3:B", "never"]
    assert table.index.tolist() == [(1, "A"), (1, "B"), (2, "A"), (2, "B")]
    wanted = [[5, 2, 0, 0, 3, 0], [1, 0, 1, 0, 0, 0], [2, 0, 0, 0, 0, 2], [4, 0, 0, 0, 0, 4]]
    assert table.to_numpy().tolist() == wanted


_YEARS = SMALL.rename(columns={"y1": "y1984", "y2": "y1985", "y3": "y1988"})
_MOVES = read("AB0", "ACA", "B0B")


@pytest.mark.parametrize(
    ("build", "data", "message"),
    [
        (jaxcr.CJS, _MOVES, "Multistate takes several"),
        (jaxcr.CJS, jaxcr.read_histories(_YEARS), r"unevenly spaced.*intervals=\[1, 3\]"),
        (lambda: jaxcr.CJS(intervals=[1, 2, 3]), FULL, "5 occasions have 4 intervals"),
        (lambda: jaxcr.CJS(intervals=[1, 0]), FULL, "must be a positive number"),
        (lambda: jaxcr.CJS("~ tiem"), FULL, "Did you mean 'time'"),
        (lambda: jaxcr.CJS("~ time + Time"), FULL, "collinear"),
        (lambda: jaxcr.CJS(heterogeneity="psi"), FULL, "'p', 'phi' or 'both'"),
        (lambda: jaxcr.CJS(priors={"N": "flat"}), FULL, "names 'N'"),
        (lambda: jaxcr.CJS("~ Time", fixed={"phi": 0.5}), FULL, "one coefficient per cell"),
        (lambda: jaxcr.CJS(fixed={"p": 1}), read("110", "101"), "row 2.*impossible"),
        (lambda: jaxcr.CJS(fixed={"p": 0.5, "phi": 0.5}), FULL, "nothing to estimate"),
        (jaxcr.CJS, read("001", "001"), "No animal was released"),
        (lambda: jaxcr.JollySeber("~ age"), FULL, "'age', which is not a covariate"),
        (lambda: jaxcr.Multistate(forbidden=[("A", "C")]), _MOVES, "row 2.*impossible"),
        (lambda: jaxcr.Multistate(forbidden=[("A", "D")]), _MOVES, "the state 'D'"),
        (lambda: jaxcr.Multistate(forbidden="AC"), _MOVES, "list of pairs"),
        (lambda: jaxcr.Multistate(psi="~ s(Time)"), _MOVES, "how the moves differ"),
        (lambda: jaxcr.Multistate(priors={"psi": "Beta(1, 1)"}), _MOVES, "must be a Dirichlet"),
        (lambda: jaxcr.Multistate(priors={"psi": "Dirichlet([1, 1])"}), _MOVES, "has the shape"),
    ],
)
def test_refusals(build, data, message):
    with pytest.raises((jaxcr.DataError, jaxcr.ModelError), match=message):
        jaxcr.fit(build(), data)


def test_methods_that_do_not_suit_are_refused():
    with pytest.raises(jaxcr.ModelError, match=r"These do: hmc, marginal, nuts, mcwm, mcmh\."):
        jaxcr.fit(jaxcr.CJS(heterogeneity=True), FULL, method="augmentation")
    with pytest.raises(jaxcr.ModelError, match=r"These do: hmc, marginal, nuts\."):
        jaxcr.fit(jaxcr.CJS(intervals=[1, 2, 1, 1]), FULL, method="gibbs")


def test_the_command_line(write, capsys):
    file = str(write(SMALL.to_csv(index=False)))
    assert main(["fit", file, "--model", "cjs", "--json", "--draws", "3000", "--seed", "1"]) == 0
    mean, sd = exact_survival()[0]["phi"]
    assert json.loads(capsys.readouterr().out)["summary"]["phi"]["mean"] == pytest.approx(
        mean, abs=0.1 * sd
    )
    assert main(["describe", file, "--m-array"]) == 0
    assert "released" in capsys.readouterr().out
    assert main(["fit", file, "--phi", "~ time"]) == 2
    assert "--model cjs" in capsys.readouterr().err


@slow
def test_a_study_compares_survival_across_models(tmp_path):
    spec = {
        "replicates": 8,
        "models": {"true": {"family": "cjs", "p": "~ time"}, "plain": {"family": "cjs"}},
        "truths": {"one": {"phi": 0.7, "p": [0.3, 0.5, 0.7]}},
        "designs": {"small": {"occasions": 4, "releases": 80}},
    }
    with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
        table = jaxcr.run_study(spec, tmp_path).table.reset_index()
    compared = table.dropna(subset="bias").groupby("model")["parameter"].apply(set)
    assert compared.to_dict() == {"true": {"phi", "p[2]", "p[3]", "p[4]"}, "plain": {"phi"}}
