"""The robust design, deaths, nests, recruitment and users' own matrices: what a fit gives."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcr
from jaxcr import ModelError
from jaxcr.cli import main
from tests import fate_oracles, open_oracles, oracles, studies
from tests.models.test_everyday_likelihoods import at_a_point, nests_with_one_long_gap

long, slow = pytest.mark.long, pytest.mark.slow
ROBUST = {"phi": 0.7, "p": 0.35, "leave": 0.3, "stay_away": 0.6}
SIMULATED = {
    "robust": (
        jaxcr.RobustDesign(p="~ b"),
        ROBUST | {"p": [0.3, 0.6]},
        {"secondary": [2, 1, 2], "releases": [20_000, 0, 0]},
    ),
    "live and dead": (
        jaxcr.LiveDead(),
        {"S": 0.7, "p": 0.5, "r": 0.4, "F": 0.6},
        {"occasions": 3, "releases": [20_000, 0, 0]},
    ),
    "nests": (
        jaxcr.NestSurvival(nesting_days=5),
        {"S": 0.8},
        {"occasions": 7, "releases": [20_000, *[0] * 6], "visits": 2},
    ),
    "recruits": (jaxcr.Pradel(), {"N": 20_000, "phi": 0.6, "p": 0.5, "f": 0.7}, {"occasions": 4}),
    "untold": (
        jaxcr.Multistate(unknown=3, unseen="away"),
        {"phi": 0.8, "p": [0.5, 0.7], "delta": [0.6, 0.9], "initial": [0.3, 0.7, 0]}
        | {"psi": [[0.5, 0.3, 0.2], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]]},
        {"occasions": 3, "releases": [20_000, 0]},
    ),
    "tag loss": (
        studies.TAG_LOSS,
        {"phi": 0.8, "p": 0.6, "loss": 0.2},
        {"occasions": 4, "releases": [20_000, 0, 0]},
    ),
}


@long
@pytest.mark.parametrize("name", SIMULATED)
def test_the_simulator_gives_each_history_the_chance_that_the_likelihood_does(name):
    model, truth, design = SIMULATED[name]
    data = jaxcr.simulate(model, truth, seed=0, **design)
    known = replace(model, fixed={key: value for key, value in truth.items() if key != "N"})
    _, first, counts = np.unique(data.histories, axis=0, return_index=True, return_counts=True)
    chances = np.exp(at_a_point(known, data)[2][first])
    assert chances.sum() == pytest.approx(1)
    assert stats.chisquare(counts, counts.sum() * chances / chances.sum()).pvalue > 1e-5


@long
@pytest.mark.parametrize("leaves", [True, False])
def test_abundance_in_each_period_with_the_rates_known(leaves):
    secondary, truth = [2, 3, 2, 2, 1], ROBUST if leaves else {"phi": 0.7, "p": 0.35}
    model = jaxcr.RobustDesign(leave="~ 1" if leaves else None, fixed=truth)
    data = jaxcr.simulate(model, {}, secondary=secondary, releases=[40, 10, 10, 10, 10], seed=0)
    rates = [[truth.get(name, 0)] * 5 for name in ("phi", "leave", "stay_away")]
    means, variances = np.zeros((2, 5))
    for history in data.histories:
        lives = dict(fate_oracles.robust_lives(history, secondary, *rates, lambda *_: 0.35))
        here = sum(x * (np.array(list(life)) == "h") for life, x in lives.items()) / sum(
            lives.values()
        )
        first = np.argmax(here)
        odds = 1 / (1 - 0.65 ** secondary[first]) - 1  # It stands for a geometric number of others.
        means += here + odds * np.eye(5)[first]
        variances += here * (1 - here) + odds * (1 + odds) * np.eye(5)[first]
    draws = jaxcr.fit(model, data, draws=10_000, seed=1).draws["N_t"]
    np.testing.assert_allclose(draws.mean(["chain", "draw"]), means, atol=0.15)
    np.testing.assert_allclose(draws.std(["chain", "draw"]), np.sqrt(variances), rtol=0.04)


@slow
def test_the_robust_design_with_a_covariate_by_mcwm():
    truth = {"phi": 0.7, "leave": 0.2, "p_Intercept": -0.5, "p_x": 0.6, "x_mean": 0, "x_sd": 1}
    model = jaxcr.RobustDesign(p="~ x", stay_away=None, covariates={"x": "normal"}, entry=False)
    data = jaxcr.simulate(model, truth, secondary=[4, 4, 4], releases=[50, 20, 20], seed=0)
    usual, other = (jaxcr.fit(model, data, method=x, draws=3000, seed=1) for x in ("auto", "mcwm"))
    assert "the sum of unmarked is about" in str(usual)
    rows = [*truth, "N_t[1]", "N_t[3]"]
    one, two = (fit.summary().loc[rows] for fit in (usual, other))
    errors = oracles.Z * np.hypot(one["mcse"], two["mcse"]) + 0.02 * one["sd"]
    assert (abs(one["mean"] - two["mean"]) < errors).all()


@slow
@pytest.mark.filterwarnings("ignore:The data say nothing")
@pytest.mark.parametrize("name", ["nests", "live and dead"])
def test_gibbs_agrees_with_the_default(name):
    model, truth, _ = SIMULATED[name]
    if name == "nests":
        model, data = jaxcr.NestSurvival("~ time"), nests_with_one_long_gap()
    else:
        data = jaxcr.simulate(model, truth, occasions=4, releases=50, seed=0)
    fits = (jaxcr.fit(model, data, method=own, seed=1) for own in ("auto", "gibbs"))
    one, two = (fit.summary() for fit in fits)
    assert (abs(one["mean"] - two["mean"]) < oracles.Z * np.hypot(one["mcse"], two["mcse"])).all()


@long
def test_survival_over_many_weeks_is_not_lowered_by_their_priors():
    design = {"occasions": 12, "releases": [60, *[0] * 11], "seed": 0}
    data = jaxcr.simulate(jaxcr.KnownFate(), {"S": 0.97}, **design)
    share = np.mean(data.histories[:, -1] == 1)
    for formula in "~ time", "~ (1 | time)":
        found = jaxcr.fit(jaxcr.KnownFate(formula), data, seed=1).summary().loc["S_overall"]
        assert abs(share - found["median"]) < 0.5 * found["sd"]


@long
def test_growth_and_the_gross_number_that_entered():
    model = jaxcr.JollySeber(intervals=2, fixed={"phi": 0.8})
    data = jaxcr.simulate(
        model, {"N": 300, "p": 0.6, "entry": [0.5, 0.3, 0.2]}, occasions=3, seed=0
    )
    draws = jaxcr.fit(model, data, draws=1000, seed=1).draws
    alive, entries = draws["N_t"].values, draws["entries"].values
    np.testing.assert_allclose(draws["growth"] ** 2, alive[..., 1:] / alive[..., :-1])
    # Of those that enter at an even rate, this share is alive at the end of the interval.
    share = np.mean(0.64 ** open_oracles.midpoints(1000))
    np.testing.assert_allclose(
        draws["N_gross"], entries[..., 0] + entries[..., 1:].sum(-1) / share, atol=0.501
    )


@long
@pytest.mark.parametrize(
    ("model", "truth", "design", "misfit"),
    [
        (
            jaxcr.NestSurvival("~ Age", nesting_days=25),
            {"S_Intercept": 2, "S_Age": 0.15},
            {"occasions": 50, "releases": 8, "visits": 4},
            "deaths by time since marking",
        ),
        (
            jaxcr.KnownFate("~ time"),
            {"S": [0.95, 0.95, 0.7, 0.95, 0.95]},
            {"occasions": 5, "releases": 40},
            "deaths by date",
        ),
        (
            jaxcr.DeadRecovery("~ age", age_classes=2),
            {"S": [0.3, 0.8], "r": 0.3},
            {"occasions": 6, "releases": 400},
            "recoveries by age",
        ),
        (
            jaxcr.RobustDesign(p="~ b", leave=None),
            {"phi": 0.8, "p": [0.25, 0.6]},
            {"secondary": [4, 4, 4], "releases": 80},
            "catch by occasion",
        ),
    ],
)
def test_a_check_passes_the_true_model_and_flags_the_plain_one(model, truth, design, misfit):
    data = jaxcr.simulate(model, truth, seed=0, **design)
    assert not jaxcr.fit(model, data, seed=1, draws=1000).check(200).flagged
    plain = type(model)(**{"leave": None} if "secondary" in design else {})
    assert misfit in jaxcr.fit(plain, data, seed=1, draws=1000).check(200).advice


@long
def test_where_each_animal_was():
    model, texts = jaxcr.LiveDead(fixed={"S": 0.7, "p": 0.5, "r": 0.4}), ["100100", "101000"] * 5
    data = jaxcr.read_histories(pd.DataFrame({"ch": texts}), layout="live-dead")
    states = jaxcr.fit(model, data, seed=1, draws=1000).states()
    np.testing.assert_allclose(states.sel(row=0, state="newly dead"), [0, 0, 1, 0], atol=1e-9)
    np.testing.assert_allclose(states.sum("state"), 1)


@long
def test_the_command_line(write, capsys):
    def summary(text, *flags):
        assert main(["fit", str(write(text, "a.inp")), "--json", "--seed=1", *flags]) == 0
        return json.loads(capsys.readouterr().out)["summary"]

    found = summary("101010 20;\n101100 12;\n001011 9;", "--model=known-fate", "--S=~ 1")
    assert found["S"]["mean"] == pytest.approx((81 + 1) / (102 + 2), abs=0.002)
    histories = "".join(f"{''.join(x)} 5;" for x in list(itertools.product("01", repeat=4))[1:])
    found = summary(histories, "--model=robustdesign", "--secondary=2,2", "--leave=none")
    assert {"phi", "N_t[2]"} <= set(found) - {"leave"}
    own = ["--states=alive,dead", "--events=0,1", "--parameter=phi=~ 1", "--parameter=p=~ 1"]
    own += ["--initial=1,0", "--transition=phi,*", "--transition=0,1"]
    own += ["--emission=*,p", "--emission=1,0", "--model=hidden-markov"]
    found, wanted = summary(histories, *own), summary(histories, "--model=cjs")
    assert found["phi"]["mean"] == pytest.approx(wanted["phi"]["mean"], abs=0.003)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial": [0.5, 0.4, 0]}, "initial= must each be 0 or more, and sum to 1"),
        ({"initial": [0.5, 0, 0.5]}, "marks animals as 'gone'"),
        ({"emission": [["1 - p", 0, "p"], ["p", "p", 0], [1, 0, 0]]}, "'one tag' in emission="),
        ({"transition": [["phi", "loss", "*"], [0, 1, 0], [0, 0, 1]]}, "'two tags'.*where phi"),
        ({"transition": [["phi", 0, "*"], [0, 1, 0], [0, 0, 1]]}, "loss is in none"),
        ({"transition": [["phy", 0, "*"], [0, 1, 0], [0, 0, 1]]}, "'phy' is not among.*phi"),
        ({"transition": [["phi", "*", "*"], [0, 1, 0], [0, 0, 1]]}, "only one entry"),
        ({"transition": [["phi", "*"], [0, 1]]}, "3 rows of 3 entries"),
        ({"initial": ["open('x')", 0, 0]}, "must be made of parameters"),
        ({"initial": lambda p: [np.exp(p), 0, 0]}, "function for initial="),
        ({"initial": lambda q: [q, 0, 0]}, "function for initial="),
        ({"events": [1, 2, 0]}, "with 0 first"),
        ({"parameters": {"psi": "~ 1"}}, "cannot be called 'psi'"),
        ({"survival": "S"}, "survival= names 'S'"),
    ],
)
def test_faulty_matrices(change, message):
    with pytest.raises(ModelError, match=message):
        replace(studies.TAG_LOSS, **change)


def test_a_history_that_the_matrices_rule_out():
    data = jaxcr.read_histories(pd.DataFrame({"ch": ["221", "212"]}))
    with pytest.raises(jaxcr.DataError, match="by occasion 3 this history is impossible"):
        jaxcr.fit(studies.TAG_LOSS, data)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"p": "~ age"}, "p cannot use age"),
        ({"phi": "~ b"}, "phi cannot use b"),
        ({"leave": None, "stay_away": "~ time"}, "stay_away takes no formula"),
        ({"intervals": [1, 2]}, "2 periods have 1 intervals"),
        ({"intervals": [0, 0, 1]}, r"periods of \[3, 1\], not \[2, 2\]"),
    ],
)
def test_faulty_robust_designs(settings, message):
    data = jaxcr.read_histories(
        open_oracles.frame(open_oracles.every_history(4, 1)), secondary=[2, 2]
    )
    with pytest.raises(ModelError, match=message):
        jaxcr.fit(jaxcr.RobustDesign(**settings), data)
