"""Each closed likelihood against brute force, animal by animal, on a tiny study."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxcr
from jaxcr.inference.density import Density

NA = np.nan
TABLE = pd.DataFrame(
    {
        "ch": ["110", "010", "101", "001", "111", "011", "100"],
        "freq": [2, 1, 1, 3, 1, 1, -1],
        "site": list("aabbaba"),
        "x": [0.5, -1.0, 1.5, 0.2, 2.0, -0.3, 0.9],
        "v": [1.2, 0.4, 2.5, 1.1, 3.0, 0.7, 1.9],
        "x_gaps": [0.5, NA, 1.5, NA, 2.0, -0.3, 0.9],
        "v_gaps": [1.2, 0.4, NA, NA, 3.0, 0.7, 1.9],
        "sex": ["f", "m", None, "m", "f", "f", None],
        "w1": [0.1, NA, 1.0, NA, 0.4, NA, -0.5],
        "w2": [0.5, -0.2, NA, NA, NA, 0.3, NA],
        "w3": [NA, NA, 0.2, 1.3, 0.8, 0.9, NA],
    }
)
EFFORT = [1.0, 3.0, 2.0]


class Case(NamedTuple):
    formula: str
    fixed: dict
    logit: Callable  # Of an animal's attributes, the occasion from 0, and whether caught before.
    numbers: tuple = ()  # The attributes that are jointly normal, with "e" the random effect.
    mean: tuple = ()
    covariance: tuple = ()
    logged: tuple = ()
    groups: str | None = None


def normal(name, mean, sd):
    return {f"{name}_mean": mean, f"{name}_sd": sd}


PAIR = {"mean": (0.2, 1.0), "covariance": ((1.0, 0.4), (0.4, 0.64))}
WALK = 0.81 + 0.25 * np.minimum.outer(range(3), range(3))
CASES = {
    "M0": Case("~ 1", {"p": 0.3}, lambda a, t, b: np.log(3 / 7)),
    "Mt": Case("~ time", {"p": expit([-1, 0, 1])}, lambda a, t, b: t - 1),
    "Mtb": Case(
        "~ time + b",
        {"p_Intercept": -1, "p_time": [0.2, 0.4], "p_b": 0.7},
        lambda a, t, b: -1 + 0.2 * t + 0.7 * b,
    ),
    "Mbh, effort and a trend": Case(
        "~ b + Time + log(effort)",
        {"p_Intercept": -1, "p_b": 0.7, "p_Time": 0.1, "p_log(effort)": 0.5, "p_sd": 1.3},
        lambda a, t, b: -1 + 0.7 * b + 0.1 * t + 0.5 * np.log(EFFORT[t]) + a["e"],
        *(("e",), (0,), ((1.69,),)),
    ),
    "groups by time": Case(
        "~ 0 + group:time",
        {"p": expit([[-1, 0, 1], [-0.5, 0.5, 1.5]])},
        lambda a, t, b: t - 1 + 0.5 * (a["site"] == "b"),
        groups="site",
    ),
    "a slope by group": Case(
        "~ group * x",
        {"p_Intercept": -1, "p_group": 0.5, "p_x": 1, "p_group:x": -0.6} | normal("x", [0, 1], 0.8),
        lambda a, t, b: -1 + a["x"] + (0.5 - 0.6 * a["x"]) * (a["site"] == "b"),
        *(("x",), {"a": (0,), "b": (1,)}, ((0.64,),)),
        groups="site",
    ),
    "a square, and a slope by time": Case(
        "~ x + I(x ** 2) + Time:x",
        {"p_Intercept": 0, "p_x": 1, "p_I(x ** 2)": -0.3, "p_Time:x": 0.2} | normal("x", 0.2, 1),
        lambda a, t, b: a["x"] - 0.3 * a["x"] ** 2 + 0.2 * t * a["x"],
        *(("x",), (0.2,), ((1,),)),
    ),
    "two normals with gaps, and a random effect": Case(
        "~ x_gaps + v_gaps",
        {
            "p_Intercept": -1,
            "p_x_gaps": 0.8,
            "p_v_gaps": -0.5,
            "x_gaps_v_gaps_corr": 0.5,
            "p_sd": 0.6,
        }
        | normal("x_gaps", 0.2, 1)
        | normal("v_gaps", 1, 0.8),
        lambda a, t, b: -1 + 0.8 * a["x_gaps"] - 0.5 * a["v_gaps"] + a["e"],
        *(("x_gaps", "v_gaps", "e"), (0.2, 1, 0), ((1, 0.4, 0), (0.4, 0.64, 0), (0, 0, 0.36))),
    ),
    "an interaction with a lognormal, with gaps": Case(
        "~ x_gaps * log(v_gaps)",
        {"p_Intercept": -1, "p_x_gaps": 0.8, "p_log(v_gaps)": -0.5, "p_x_gaps:log(v_gaps)": 0.3}
        | {"x_gaps_v_gaps_corr": 0.5}
        | normal("x_gaps", 0.2, 1)
        | normal("v_gaps", 1, 0.8),
        lambda a, t, b: -1 + 0.8 * a["x_gaps"] + (0.3 * a["x_gaps"] - 0.5) * a["v_gaps"],
        ("x_gaps", "v_gaps"),
        **PAIR,
        logged=("v_gaps",),
    ),
    "three normals": Case(
        "~ x + v + w1",
        {"p_Intercept": 0, "p_x": 0.8, "p_v": -0.5, "p_w1": 0.3}
        | {"x_v_corr": 0.6, "x_w1_corr": 0.6, "v_w1_partial_corr": 0.5}
        | (normal("x", 0, 1) | normal("v", 1, 1) | normal("w1", 0, 1)),
        lambda a, t, b: 0.8 * a["x"] - 0.5 * a["v"] + 0.3 * a["w1"],
        *(("x", "v", "w1"), (0, 1, 0), ((1, 0.6, 0.6), (0.6, 1, 0.68), (0.6, 0.68, 1))),
    ),
    "a label with gaps, and two normals": Case(
        "~ sex * x + v",
        {"p_Intercept": -1, "p_sex": 0.7, "p_x": 0.5, "p_v": 0.2, "p_sex:x": -0.9, "x_v_corr": 0.5}
        | {"sex_prob": [0.3, 0.7], "x_by_sex": 0.8, "v_by_sex": -0.4}
        | (normal("x", 0.2, 1) | normal("v", 1, 0.8)),
        lambda a, t, b: -1 + 0.5 * a["x"] + 0.2 * a["v"] + (0.7 - 0.9 * a["x"]) * (a["sex"] == "m"),
        ("x", "v"),
        **PAIR,
    ),
    "a label and a number, both with gaps": Case(
        "~ sex + x_gaps",
        {"p_Intercept": -1, "p_sex": 0.7, "p_x_gaps": 0.5, "p_sd": 0.6}
        | {"sex_prob": [0.3, 0.7], "x_gaps_by_sex": -1.1}
        | normal("x_gaps", [0, 1], 0.8),
        lambda a, t, b: -1 + 0.5 * a["x_gaps"] + 0.7 * (a["sex"] == "m") + a["e"],
        *(("x_gaps", "e"), {"a": (0, 0), "b": (1, 0)}, ((0.64, 0), (0, 0.36))),
        groups="site",
    ),
    "a random walk, by a label": Case(
        "~ w + sex",
        {"p_Intercept": -0.5, "p_w": 0.9, "p_sex": 0.4, "w_drift": 0.2, "w_step_sd": 0.5}
        | {"sex_prob": [0.3, 0.7], "w_by_sex": 0.6}
        | normal("w", 0.1, 0.9),
        lambda a, t, b: -0.5 + 0.9 * a[f"w{t + 1}"] + 0.4 * (a["sex"] == "m"),
        *(("w1", "w2", "w3"), (0.1, 0.3, 0.5), WALK),
    ),
    "a random walk": Case(
        "~ w + b",
        {"p_Intercept": -0.5, "p_w": 0.9, "p_b": 0.4, "w_drift": 0.2, "w_step_sd": 0.5}
        | normal("w", 0.1, 0.9),
        lambda a, t, b: -0.5 + 0.9 * a[f"w{t + 1}"] + 0.4 * b,
        *(("w1", "w2", "w3"), (0.1, 0.3, 0.5), WALK),
    ),
}


def chance(case, row):
    """The density of one row: every unknown number is summed over a grid, and sex over both."""
    known = {name: row[name] for name in case.numbers if pd.notna(row.get(name))}
    jacobian = np.prod([1 / known[name] for name in case.logged if name in known])
    known = {name: np.log(x) if name in case.logged else x for name, x in known.items()}
    unknown = [name for name in case.numbers if name not in known]
    grids = np.meshgrid(*[np.arange(-7, 8, 0.3)] * len(unknown))
    animal = {"site": row.get("site")} | known | dict(zip(unknown, grids, strict=True))

    def density(sex):
        if not case.numbers:
            return 1
        mean = case.mean[row["site"]] if isinstance(case.mean, dict) else case.mean
        # The mean is over both sexes, and 7 in 10 are males.
        moves = np.array(
            [case.fixed.get(f"{name.rstrip('123')}_by_sex", 0) for name in case.numbers]
        )
        mean = mean + moves * ((sex == "m") - 0.7)
        points = np.stack(np.broadcast_arrays(*(animal[name] for name in case.numbers)), axis=-1)
        cell = jacobian * 0.3 ** len(unknown)
        return cell * stats.multivariate_normal(mean, case.covariance).pdf(points)

    history = row["ch"].rstrip("0") if row.get("freq", 1) < 0 else row["ch"]
    shares = dict(zip("fm", case.fixed["sex_prob"], strict=True)) if "sex" in case.formula else {}
    total = 0
    for sex, share in shares.items() or [(None, 1)]:
        if sex is None or pd.isna(row.get("sex")) or row["sex"] == sex:
            terms = share * density(sex)
            for t, code in enumerate(history):
                p = expit(case.logit(animal | {"sex": sex}, t, "1" in history[:t]))
                terms = terms * (p if code == "1" else 1 - p)
            total += np.sum(terms)
    return total


@pytest.mark.parametrize("name", CASES)
def test_likelihood(name):
    case = CASES[name]
    table = TABLE.drop(columns=["w2", "w3"]) if "w1" in case.formula else TABLE
    data = jaxcr.read_histories(table, groups=case.groups, occasion_covariates={"effort": EFFORT})
    kinds = dict.fromkeys(case.logged, "lognormal")
    model = jaxcr.Closed(case.formula, "p_sd" in case.fixed, kinds, fixed=case.fixed)
    with jax.enable_x64(True):
        target = model._bind(data).offers.marginal
        for _ in range(2):
            target = target.refined() or target
        [log_density], [log_p] = Density(target)(np.zeros((1, 1)))

    sites = "ab" if case.groups else "a"
    seen = {site: 1 - chance(case, {"ch": "000", "site": site}) for site in sites}
    np.testing.assert_allclose(np.exp(log_p), list(seen.values()), rtol=1e-6)
    wanted = sum(
        abs(row["freq"]) * np.log(chance(case, row) / seen.get(row["site"], seen["a"]))
        for row in TABLE.to_dict("records")
    )
    # With everything fixed, the position is one idle standard normal.
    assert log_density - stats.norm.logpdf(0) == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_the_simulator_gives_each_history_its_chance(name):
    case, total = CASES[name], 100_000
    truth = case.fixed | ({"N_group": {"a": total, "b": total}} if case.groups else {"N": total})
    if "sex_prob" in truth:
        truth["sex_prob"] = dict(zip("fm", truth["sex_prob"], strict=True))
    model = jaxcr.Closed(case.formula, "p_sd" in truth, dict.fromkeys(case.logged, "lognormal"))
    data = jaxcr.simulate(model, truth, occasions=3, occasion_covariates={"effort": EFFORT}, seed=0)
    site = "b" if case.groups else "a"
    own = data.histories[data.covariates["group"] == site] if case.groups else data.histories
    found = np.bincount(own @ [4, 2, 1])
    found[0] = total - found.sum()
    codes = ("".join(code) for code in itertools.product("01", repeat=3))
    wanted = np.array([chance(case, {"ch": code, "site": site}) for code in codes])
    assert stats.chisquare(found, total * wanted / wanted.sum()).pvalue > 1e-5
