"""Simulation-based calibration: of every model and method, and of the check itself."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.study.calibration import Calibration
from tests import spatial_oracles, studies
from tests.models.test_combinations import three_ways

COUNT = {"N": "NegativeBinomial2(120, 30)"}
MEAN_ONLY = jaxcr.Closed(
    "~ x", priors={**COUNT, "x_mean": "Normal(-1, 0.3)"}, fixed=studies.MEAN_ONLY.fixed
)
_SLOPE = {"p_Intercept": "Normal(-0.5, 0.3)", "p_x": "Normal(0.5, 0.2)"}
_NORMAL = {"x_mean": "Normal(0, 0.5)", "x_sd": "Gamma(30, 30)"}
_CELLS = {"p": "Beta(6, 12)"}
_ALIVE = {"phi": "Beta(8, 3)", "p": "Beta(8, 6)"}
MODELS = {
    "mean only": MEAN_ONLY,
    "M0": jaxcr.Closed(priors=COUNT | _CELLS),
    "Mt": jaxcr.Closed("~ time", priors=COUNT),
    "Mb": jaxcr.Closed("~ b", priors=COUNT | _CELLS),
    "logits": jaxcr.Closed("~ 0 + time", priors={"N": "Poisson(90)", "p_time": "Normal(-1, 0.7)"}),
    "Mh": jaxcr.Closed(heterogeneity=True, priors=COUNT | _CELLS),
    "groups": jaxcr.Closed("~ group", priors={"N_group": "Poisson([60, 90])", **_CELLS}),
    "covariate": jaxcr.Closed("~ x", priors=COUNT | _SLOPE | _NORMAL),
    "lognormal": jaxcr.Closed(
        "~ x", covariates={"x": "lognormal"}, priors=COUNT | _SLOPE | _NORMAL
    ),
    "label": jaxcr.Closed("~ sex", priors=COUNT | _CELLS | {"sex_prob": "Dirichlet([8, 12])"}),
    "walk": jaxcr.Closed(
        "~ x",
        priors={"N": "Poisson(35)", "x_step_sd": "Gamma(20, 50)", **_SLOPE, **_NORMAL},
        fixed={"x_drift": 0},
    ),
    "samples": jaxcr.Hypergeometric(priors={"N": "DiscreteUniform(40, 200)"}),
    "spatial": jaxcr.SCR(
        habitat=spatial_oracles.BOX,
        priors={"N": "Poisson(60)", "baseline": "Gamma(20, 50)", "sigma": "Gamma(60, 100)"},
    ),
    "distance": jaxcr.Distance("HR", truncation=3, priors=COUNT | {"sigma": "Gamma(20, 16)"}),
    "survival": jaxcr.CJS("~ time", priors=_CELLS),
    "frailty": jaxcr.CJS(heterogeneity="p", priors={"phi": "Beta(8, 3)", **_CELLS}),
    "states": jaxcr.Multistate(priors={"phi": "Beta(8, 3)", "p": "Beta(8, 6)"}),
    "entries": jaxcr.JollySeber(priors={**COUNT, "phi": "Beta(8, 3)", "p": "Beta(8, 6)"}),
    "years": jaxcr.CJS("~ (1 | time)", "~ B", priors=_CELLS),
    "sites": jaxcr.CJS("~ 0 + time + (1 | site)", fixed={"site_prob": [0.25] * 4}, priors=_CELLS),
    "smooth": jaxcr.Closed(
        "~ s(Time)",
        priors=COUNT
        | {
            "p_Intercept": "Normal(-0.5, 0.3)",
            "p_Time": "Normal(0, 0.2)",
            "p_s(Time)_sd": "HalfNormal(0.5)",
        },
    ),
    "mixture": jaxcr.Closed("~ mixture", priors=COUNT | {"p": "Beta(4, 6)"}),
    "cells": jaxcr.CJS(
        "~ transient + Cohort",
        "~ time",
        priors={
            "phi_Cohort": "Normal(0, 0.3)",
            "phi_Intercept": "Normal(1, 0.5)",
            "phi_transient": "Normal(0, 0.5)",
            "p[3]": "Beta(8, 2)",
        },
        fixed={"p[2]": 0.5},
    ),
    "moves": jaxcr.Multistate(
        "~ 1",
        "~ 1",
        "~ Time",
        priors={
            "psi_move": "Normal(-1, 0.5)",
            "psi_move:Time": "Normal(0, 0.3)",
            "phi": "Beta(8, 3)",
            "p": "Beta(8, 6)",
        },
    ),
    "recruits": jaxcr.Pradel(priors=COUNT | _ALIVE | {"f": "Gamma(8, 20)"}),
    "robust": jaxcr.RobustDesign(p="~ b", priors=_ALIVE | {"leave": "Beta(3, 9)"}),
    "robust with mass": jaxcr.RobustDesign(
        p="~ x", leave=None, priors=_SLOPE | _NORMAL | {"phi": "Beta(8, 3)"}
    ),
    "untold": jaxcr.Multistate("~ 1", "~ 1", unknown="3", priors=_ALIVE | {"delta": "Beta(8, 4)"}),
    "never seen": jaxcr.Multistate("~ 1", "~ 1", unseen="away", priors=_ALIVE),
    "tag loss": replace(studies.TAG_LOSS, priors=_ALIVE | {"loss": "Beta(3, 9)"}),
    "three ways": three_ways(priors=_ALIVE | {"move": "Dirichlet([6, 2, 1])"}),
    "known fates": jaxcr.KnownFate("~ time"),
    "nests": jaxcr.NestSurvival(nesting_days=10, priors={"S": "Beta(18, 2)"}),
    "recoveries": jaxcr.DeadRecovery(priors={"S": "Beta(6, 4)", "r": "Beta(4, 8)"}),
    "live and dead": jaxcr.LiveDead(
        priors={"S": "Beta(8, 3)", "p": "Beta(8, 6)", "F": "Beta(8, 2)"}
    ),
    "robust recruits": jaxcr.RobustDesign(
        f="~ 1",
        stay_away=None,
        priors=COUNT | _ALIVE | {"f": "Gamma(8, 20)", "leave": "Beta(3, 9)"},
    ),
    "robust states": jaxcr.RobustDesign(p="~ state", leave=None, psi="~ 1", priors=_ALIVE),
    "entries by state": jaxcr.JollySeber(psi="~ 1", priors=COUNT | _ALIVE),
    "deaths by state": jaxcr.LiveDead(
        psi="~ 1", priors={"S": "Beta(8, 3)", "p": "Beta(8, 6)", "F": "Beta(8, 2)"}
    ),
    "sightings": jaxcr.Barker(priors={"S": "Beta(8, 3)", "p": "Beta(8, 6)", "R": "Beta(4, 6)"}),
    "seasons": jaxcr.Occupancy(priors={"p": "Beta(8, 6)"}),
    "ghosts": jaxcr.MtAlpha(priors={"N": "Poisson(40)", "alpha": "Beta(8, 2)", **_CELLS}),
    "bands": jaxcr.BandReadError(validation=(7, 9), priors={"phi": "Beta(8, 3)", **_CELLS}),
}
_SPATIAL = {"N": "Poisson(60)", "sigma": "Gamma(60, 100)"}
_HEIGHT = {"baseline": "Gamma(20, 50)"}
_CELLS_BY_SITE = pd.DataFrame(spatial_oracles.lattice(spatial_oracles.BOX, 1), columns=["x", "y"])
_CELLS_BY_SITE["site"] = np.array(list("abcd"))[np.arange(64) // 4 % 2 + np.arange(64) // 32 * 2]


def _spatial(kind=jaxcr.SCR, slopes=(), priors=None, **settings):
    """With a narrow prior on each of these slopes, and otherwise on baseline itself."""
    own = dict.fromkeys(slopes, "Normal(0, 0.3)") | _SPATIAL | (priors or {})
    own |= {"baseline_Intercept": "Normal(-1, 0.2)"} if "baseline" in settings else _HEIGHT
    return kind(**{"habitat": spatial_oracles.BOX} | settings, priors=own)


SPATIAL = {
    "responses": _spatial(baseline="~ bk + B", slopes=["baseline_bk", "baseline_B"]),
    "transient responses": _spatial(baseline="~ Bk", slopes=["baseline_Bk"]),
    "weather": _spatial(
        baseline="~ rain + bait + mast",
        density="~ Survey",
        slopes=["baseline_rain", "baseline_bait", "baseline_mast", "density_Survey"],
    ),
    "mass": _spatial(
        baseline="~ mass",
        slopes=["baseline_mass", "mass_mean"],
        priors={"mass_sd": "Gamma(30, 30)"},
    ),
    "spatial mixture": _spatial(
        baseline="~ mixture",
        priors={"baseline_mixture": "Normal(0.7, 0.3)", "mixture_prob": "Dirichlet([8, 8])"},
    ),
    "trend surface": _spatial(
        density="~ s(x, y, k=6)",
        priors=dict.fromkeys(["density_x", "density_y"], "Normal(0, 0.1)")
        | {"density_s(x, y)_sd": "HalfNormal(0.4)"},
    ),
    "sites in the habitat": _spatial(
        density="~ (1 | site)",
        habitat=_CELLS_BY_SITE,
        priors={"density_site_sd": "HalfNormal(0.5)"},
    ),
    "binomial": _spatial(),
    "open and spatial": _spatial(jaxcr.OpenSCR, priors={"phi": "Beta(8, 4)", "f": "Gamma(8, 20)"}),
}
MODELS |= SPATIAL
DESIGNS = {"walk": {"occasions": 3}, "samples": {"occasions": 2, "samples": [30, 30]}}
DESIGNS["spatial"] = {"detectors": spatial_oracles.detectors(), "detector": "multi", "occasions": 4}
DESIGNS |= dict.fromkeys(SPATIAL, DESIGNS["spatial"])
DESIGNS["transient responses"] = DESIGNS["spatial"] | {"detector": "proximity"}
# Of two strengths, since a fit's cost follows the number of distinct values.
_BAITS = {f"bait{t + 1}": np.arange(16) // (t + 1) % 2 - 0.5 for t in range(2)}
DESIGNS["weather"] = {
    "detectors": spatial_oracles.detectors().assign(**_BAITS),
    "detector": "count",
    "occasions": 2,
    "surveys": 3,
    "occasion_covariates": {"rain": [-0.5, 0.5]},
    "survey_covariates": {"mast": [0.5, -1, 0.5]},
}
DESIGNS["binomial"] = {
    "detectors": spatial_oracles.detectors().assign(effort=4),
    "detector": "binomial",
    "occasions": 1,
}
DESIGNS["open and spatial"] = DESIGNS["spatial"] | {"occasions": 3, "surveys": 3}
DESIGNS["distance"] = {}
DESIGNS |= {
    name: {"occasions": 4, "releases": 30}
    for name in ("survival", "frailty", "years", "sites", "cells")
}
DESIGNS["bands"] = {"occasions": 4, "releases": 12}
DESIGNS["smooth"] = {"occasions": 6}
DESIGNS["states"] = DESIGNS["moves"] = {"occasions": 4, "releases": 30, "states": 2}
DESIGNS["untold"] = DESIGNS["states"]
DESIGNS["never seen"] = {"occasions": 5, "releases": 30, "states": 1}
DESIGNS["robust"] = {"secondary": [3, 2, 3, 2], "releases": 20}
DESIGNS["robust with mass"] = {"secondary": [3, 2], "releases": 20}
DESIGNS["robust recruits"] = {"secondary": [2, 2, 2]}
DESIGNS["robust states"] = {"secondary": [3, 2, 3], "releases": 30, "states": 2}
DESIGNS["entries by state"] = {"occasions": 4, "states": 2}
DESIGNS["deaths by state"], DESIGNS["sightings"] = DESIGNS["states"], DESIGNS["survival"]
DESIGNS["seasons"] = {"secondary": [3, 2, 3], "sites": 40}
DESIGNS["nests"] = {"occasions": 20, "releases": 2, "visits": 4}
DESIGNS |= dict.fromkeys(
    ["tag loss", "three ways", "known fates", "recoveries", "live and dead"], DESIGNS["survival"]
)
CASES = [
    *((name, "auto") for name in MODELS),
    *(("mean only", method) for method in ("nuts", "gimh", "augmentation", "rjmcmc", "mcwm")),
    *((name, "hmc") for name in ("mean only", "survival", "entries")),
    *((name, "gibbs") for name in ("Mt", "logits", "groups", "entries")),
    *((name, "markov-basis") for name in ("ghosts", "bands")),
]


# The slow tier has these plainer models, by every method but the costly Markov basis.
IN_THE_SLOW_TIER = {
    *("mean only", "Mt", "samples", "covariate", "ghosts", "distance", "binomial"),
    *("survival", "states", "tag loss", "known fates", "nests", "recoveries"),
}


def marks_of(name, method):
    is_slow = name in IN_THE_SLOW_TIER and method != "markov-basis"
    return [pytest.mark.long] * (name == "M0") + [pytest.mark.slow] * is_slow


@pytest.mark.calibration
@pytest.mark.parametrize(
    ("name", "method"), [pytest.param(*case, marks=marks_of(*case)) for case in CASES]
)
def test_ranks_are_uniform(name, method):
    design = DESIGNS.get(name, {"occasions": 4})
    is_costly = name in (*SPATIAL, "robust with mass")  # Each of their fits takes a second or more.
    count = 64 if is_costly else 192
    found = jaxcr.calibrate(MODELS[name], method=method, replicates=count, seed=1, **design)
    print(name, found)
    assert len(found.ranks) >= count - 5
    assert len(found.ranks.columns) > (name not in ("samples", "nests"))
    assert found.passed


@pytest.mark.slow
def test_mcwm_with_25_iid_nodes_is_caught():
    method = jaxcr.MCWM(25, "iid", collapse=False)
    found = jaxcr.calibrate(MEAN_ONLY, method=method, occasions=4, replicates=300, seed=1)
    print(found)
    assert not found.passed
    assert found.summary().loc["N", "spread"] > 3


def ranks_under(shift, scale, count, rng):
    """Of a standard normal truth, among the draws of a posterior that may be off."""
    draws = rng.normal(shift, scale, (count, 99))
    return Calibration(pd.DataFrame({"x": (draws < rng.normal(size=(count, 1))).sum(1)}), {}, 0)


def test_the_check_names_the_fault_and_has_its_stated_error():
    rng = np.random.default_rng(0)
    assert ranks_under(0.4, 1, 500, rng).summary().loc["x", "bias"] > 4
    assert ranks_under(0, 1.4, 500, rng).summary().loc["x", "spread"] > 4
    assert "NOT uniform" in str(narrow := ranks_under(0, 0.7, 500, rng))
    assert len(narrow.plot().axes) == 1
    p_values = [ranks_under(0, 1, 100, rng).summary().loc["x", "p_value"] for _ in range(400)]
    assert np.mean(np.less(p_values, 0.2)) == pytest.approx(0.2, abs=4.5 * 0.02)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jaxcr.Closed(), "N needs a proper prior"),
        (jaxcr.Closed("~ x", priors=COUNT | _SLOPE), "x_mean, x_sd are scaled to the data"),
        (jaxcr.Closed("~ Time", priors=COUNT), "p_Intercept, p_Time are scaled"),
    ],
)
def test_priors_that_cannot_be_drawn_from(model, message):
    with pytest.raises(jaxcr.ModelError, match=message):
        jaxcr.calibrate(model, occasions=3)


@pytest.mark.calibration
@pytest.mark.parametrize("difference", [{}, {"x_by_sex": "Normal(0, 1)"}])
def test_a_number_with_a_label(difference):
    priors = dict.fromkeys(["p_Intercept", "p_x", "p_sex", "x_mean"], "Normal(0, 0.5)")
    priors |= {"x_sd": "Gamma(20, 20)", "sex_prob": "Dirichlet([9, 9])", "N": "Poisson(60)"}
    model = jaxcr.Closed("~ x + sex", priors=priors | difference)
    assert jaxcr.calibrate(model, occasions=4, replicates=100, seed=1).passed
