"""Other units of time, length or covariates change no estimate, comparison or warning."""

import re
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import jaxcr
from jaxcr.families import FAMILIES
from tests import open_oracles, oracles, spatial_oracles
from tests.test_families import EXAMPLES


class Units(NamedTuple):
    """How many of the new units make one of the old."""

    time: float = 1
    length: float = 1
    mass: float = 1
    zero: float = 0  # Of the new scale of mass.


CHANGED = Units(time=30, length=1000, mass=0.001, zero=5)
INTERVALS = np.array([1, 2, 1, 1])
MARKED, RATES = {"occasions": 5, "releases": 40}, {"phi": 0.7, "p": 0.5}
ANIMALS = {"mass_mean": 40, "mass_sd": 8, "sex_prob": {"f": 0.5, "m": 0.5}, "mass_by_sex": 6}


def histories(model, truth, units, **design):
    data = jaxcr.simulate(model, truth, seed=0, **design)
    masses = data.covariates.filter(like="mass") * units.mass + units.zero
    table = open_oracles.frame(data.histories, **data.covariates.assign(**masses))
    return jaxcr.read_histories(table)


def closed(units):
    truth = {"N": 200, "p_Intercept": -3, "p_mass": 0.05, "p_sex": 0.3} | ANIMALS
    data = histories(model := jaxcr.Closed("~ mass + sex"), truth, units, occasions=5)
    return data, model, jaxcr.Closed("~ mass + mass^2")


def hypergeometric(units):
    model = jaxcr.Hypergeometric()
    return histories(model, {"N": 60}, units, occasions=2, samples=[30, 30]), model, model


def cjs(units):
    truth = {"phi_Intercept": -1, "phi_mass": 0.05, "p": 0.5, "mass_mean": 40, "mass_sd": 8}
    data = histories(jaxcr.CJS("~ mass"), truth, units, **MARKED)
    model = jaxcr.CJS("~ mass + Age", intervals=INTERVALS * units.time)
    return data, model, replace(model, phi="~ time", p="~ time")


def walks(units):
    truth = {"phi_Intercept": -1, "phi_mass": 0.05, "p": 0.8, "mass_step_sd": 2}
    truth |= {"mass_mean": 40, "mass_sd": 8}
    data = histories(jaxcr.CJS("~ mass"), truth, units, occasions=4, releases=15)
    model = jaxcr.CJS("~ mass", intervals=units.time)
    return data, model, replace(model, phi="~ 1")


def random_survival(units):
    model = jaxcr.CJS(heterogeneity="phi", intervals=units.time)
    return (
        histories(jaxcr.CJS(), RATES, units, **MARKED),
        model,
        replace(model, heterogeneity=False),
    )


def multistate(units):
    data = histories(jaxcr.Multistate(), RATES | {"psi": [[0.7, 0.3], [0.2, 0.8]]}, units, **MARKED)
    model = jaxcr.Multistate(intervals=INTERVALS * units.time)
    return data, model, replace(model, phi="~ Time")


def jolly_seber(units):
    truth = RATES | {"N": 250, "entry_Intercept": -1}
    data = histories(jaxcr.JollySeber(entry="~ 1"), truth, units, occasions=5)
    model = jaxcr.JollySeber(entry="~ 1", intervals=INTERVALS * units.time)
    return data, model, replace(model, entry="~ Time")


def simulated(name, change):
    """A family's usual example, and the same with another formula."""

    def study(units):
        model, truth, design = EXAMPLES[name]
        data = jaxcr.simulate(model, truth, seed=0, **design)
        model = replace(model, intervals=units.time)
        model = replace(model, survival="phi") if name == "HiddenMarkov" else model
        return data, model, change and replace(model, **change)

    study.__name__ = name
    return study


def ghosts(units):
    model = jaxcr.MtAlpha(validation=(18, 20))
    data = histories(model, {"N": 50, "p": 0.5, "alpha": 0.9}, units, occasions=4)
    return data, model, replace(model, p="~ Time")


def misreads(units):
    model = jaxcr.BandReadError(fixed={"alpha": 0.9})
    data = histories(model, RATES, units, occasions=4, releases=15)
    return data, replace(model, intervals=units.time), None


def spatial(units):
    captures, traps, _ = spatial_oracles.plain_study()
    traps = traps.assign(mass=np.sin(traps.index) * units.mass + units.zero)
    traps[["x", "y"]] *= units.length
    unit = "km" if units.length == 1 else "m"
    data = jaxcr.read_spatial(captures, traps, detector="proximity", unit=unit, occasions=4)
    return data, jaxcr.SCR(), jaxcr.SCR(baseline="~ mass", spacing=0.4 * units.length)


def open_spatial(units):
    traps, truth = spatial_oracles.detectors(5), {"N": 150, "phi": 0.7, "f": 0.3, "baseline": 0.4}
    design = {"detector": "proximity", "unit": "km" if units.length == 1 else "m", "occasions": 3}
    traps[["x", "y"]] *= units.length
    model = jaxcr.OpenSCR(buffer=2.5 * units.length)
    truth["sigma"] = 0.6 * units.length
    data = jaxcr.simulate(model, truth, detectors=traps, surveys=4, seed=0, **design)
    return data, replace(model, intervals=INTERVALS[:3] * units.time), None


def distance(units):
    model = jaxcr.Distance(sigma="~ mass", truncation=3)
    truth = {"N": 300, "sigma_Intercept": -1, "sigma_mass": 0.03, "mass_mean": 40, "mass_sd": 8}
    drawn = jaxcr.simulate(model, truth, seed=0)
    table = (drawn.covariates * units.mass + units.zero).assign(
        distance=drawn.distances * units.length
    )
    unit = "km" if units.length == 1 else "m"
    data = jaxcr.read_distances(table, unit=unit, effort=10, effort_unit="km")
    model = replace(model, truncation=3 * units.length)
    return data, model, replace(model, detection="HR")


def broods(units):
    rng = np.random.default_rng(0)
    masses = rng.normal(40, 8, 200)
    table = {"year": np.arange(200) % 5 + 2001, "young": rng.poisson(np.exp(masses / 40))}
    data = jaxcr.read_broods(pd.DataFrame(table | {"mass": masses * units.mass + units.zero}))
    return data, jaxcr.Productivity("~ mass"), jaxcr.Productivity("~ mass + Time")


def counts(units):
    masses = np.array([40, 52, 31, 45, 28, 50, 42, 36]) * units.mass + units.zero
    table = {"year": np.arange(2001, 2009), "count": [60, 62, 75, 66, 70, 58, 68, 69]}
    model = jaxcr.Counts(["adult"], [[0.7]], [["f"]], error="poisson", parameters={"f": "~ mass"})
    data = jaxcr.read_counts(pd.DataFrame(table | {"mass": masses}))
    return data, model, replace(model, parameters={"f": "~ 1"})


def joint(units):
    (east, model, _), (west, *_) = cjs(units), random_survival(units)
    parts = {"east": replace(model, phi="~ 1"), "west": jaxcr.CJS(intervals=units.time)}
    return {"east": east, "west": west}, jaxcr.Joint(parts, ["phi"]), jaxcr.Joint(parts)


STUDIES = [closed, hypergeometric, cjs, walks, random_survival, multistate, jolly_seber]
STUDIES += [simulated(x, {"S": "~ Time"}) for x in ("KnownFate", "DeadRecovery", "LiveDead")]
STUDIES += [
    simulated(x, {"p": "~ Time"}) for x in ("Pradel", "RobustDesign", "Barker", "Occupancy")
]
STUDIES += [simulated(x, None) for x in ("NestSurvival", "HiddenMarkov")]
STUDIES += [ghosts, misreads, spatial, open_spatial, distance, broods, counts, joint]


def analysed(study, units):
    """The estimates in the first units, the log Bayes factor with its error, and the warnings."""
    data, *models = study(units)
    with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
        fits = [jaxcr.fit(model, data, seed=1) for model in models if model]
        table = jaxcr.compare(dict(enumerate(fits))) if len(fits) > 1 else None
    undo = {
        "phi": lambda x: x**units.time,
        "S": lambda x: x**units.time,
        "growth": lambda x: x ** (1 if study is counts else units.time),  # Counts are yearly.
        **dict.fromkeys(["east_phi", "west_phi"], lambda x: x**units.time),
        "sigma": lambda x: x / units.length,
        "mass_mean": lambda x: (x - units.zero) / units.mass,
        **dict.fromkeys(["N", "N_t", "D", "D_expected", "p", "psi", "entry", "baseline"], np.array),
    }
    draws = [{k: undo[k](x.values) for k, x in fit.draws.items() if k in undo} for fit in fits]
    said = [
        [re.sub(r"\(.*\)|[\d.,]+(?![\d\]])", "", text) for text in fit.warnings] for fit in fits
    ]
    if table is None:
        return draws, (0, 0), said
    return draws, (table["log_evidence"].diff().iloc[1], table["log_evidence_error"].sum()), said


def test_every_family_is_covered():
    assert {type(study(Units())[1]).__name__ for study in STUDIES} == set(FAMILIES)


def marks_of(study):
    return [] if study is cjs else [pytest.mark.slow]


@pytest.mark.parametrize("study", [pytest.param(x, marks=marks_of(x)) for x in STUDIES])
@pytest.mark.long
def test_units_change_nothing(study):
    (draws, factor, said), (others, other_factor, other_said) = (
        analysed(study, units) for units in (Units(), CHANGED)
    )
    assert said == other_said
    assert abs(factor[0] - other_factor[0]) <= oracles.Z * np.hypot(factor[1], other_factor[1])
    for first, second in zip(draws, others, strict=True):
        assert list(first) == list(second)
        for name in first:
            pair = [x.reshape(*x.shape[:2], -1) for x in (first[name], second[name])]
            for one, other in zip(*(np.moveaxis(x, -1, 0) for x in pair), strict=True):
                assert_alike(one, other, name)


def assert_alike(one, other, name):
    """Each run has the same share of its draws below each of the first one's quartiles."""
    for quartile in np.quantile(one, [0.25, 0.5, 0.75]) * (1 + 1e-9):
        below = [1.0 * (draws <= quartile) for draws in (one, other)]
        if np.ptp(below):
            error = np.hypot(*map(oracles.array_stats.mcse, below))
            assert abs(below[0].mean() - below[1].mean()) < oracles.Z * error, name


@pytest.mark.parametrize("priors", [{}, {"phi_Time": "Normal(0, 1e-7)"}])
def test_survival_in_days_against_a_grid_that_is_uniform_by_the_month(priors):
    """A slope that the user sets keeps the formula per day. This one all but takes it out."""
    data = jaxcr.simulate(jaxcr.CJS(), RATES, occasions=4, releases=8, seed=0)
    monthly, p = np.meshgrid(*[open_oracles.midpoints(300)] * 2, indexing="ij")
    log_likelihood = sum(
        np.log(open_oracles.history_chance(history, lambda *_: monthly, lambda *_: p))
        for history in data.histories
    )
    weights, daily = oracles.normalise(log_likelihood), monthly ** (1 / 30)
    fit = jaxcr.fit(
        jaxcr.CJS("~ Time" if priors else "~ 1", intervals=30, priors=priors), data, seed=1
    )
    draws = {"phi": expit(fit.draws["phi_Intercept"].values), "p": fit.draws["p"]}
    oracles.assert_matches(
        draws, {"phi": oracles.moments(daily, weights), "p": oracles.moments(p, weights)}
    )
    np.testing.assert_allclose(
        fit.draws["phi"].values.reshape(4, -1, 3 if priors else 1)[..., 0], draws["phi"]
    )


@pytest.mark.long
def test_coefficients_are_per_unit_and_all_that_follows_from_them_is_unchanged():
    months, days = (jaxcr.fit(cjs(u)[1], cjs(u)[0], seed=1) for u in (Units(), Units(time=30)))
    new = pd.DataFrame({"mass": [25, 40, 60], "Age": [0, 1, 3]})
    by_day = days.predict(new.assign(Age=30 * new["Age"]))["median"]
    np.testing.assert_allclose(by_day**30, months.predict(new)["median"], atol=0.005)
    mass = days.data.covariates["mass"].mean()
    line = days.draws["phi_Intercept"] + mass * days.draws["phi_mass"] + 30 * days.draws["phi_Age"]
    np.testing.assert_allclose(line.mean(), logit(days.draws["phi"].sel(age=1)).mean(), atol=0.01)
    for fits in zip(*((fit.log_likelihood(), fit.states()) for fit in (months, days)), strict=True):
        means = [x.mean(["chain", "draw"]) if "draw" in x.dims else x for x in fits]
        np.testing.assert_allclose(*means, atol=0.02)
