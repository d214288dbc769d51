"""Warnings of what the data cannot identify, and of formulas that mean something else."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.cli import main
from jaxcr.inference.hardware import running_on
from tests import oracles, spatial_oracles
from tests.studies import TAG_LOSS

slow = pytest.mark.slow
rng = np.random.default_rng(0)
REMOVAL = pd.DataFrame({"ch": ["1000", "0100", "0010", "0001"], "freq": [-90, -70, -50, -35]})
TWICE, FIVE_TIMES = oracles.plain_study(150, 0.4, 0.5), oracles.plain_study(150, *[0.4] * 5)


def warnings_of(model, data, **settings):
    with pytest.warns(jaxcr.FitWarning):
        return " ".join(jaxcr.fit(model, data, seed=1, **settings).warnings)


def before_fitting(model, data):
    with jax.enable_x64(True):
        return " ".join(model._bind(data).warnings)


def named(text):
    found = re.search(r"cannot separate (.*?): only", text)
    return found and set(re.findall(r"\w+(?:\[.*?\])?", found[1]))


def ridges(model, data, **values):
    """Those that the model finds at one point, with no fit."""
    with jax.enable_x64(True):
        return named(
            " ".join(model._bind(data).confounded({k: np.array([x]) for k, x in values.items()}))
        )


def test_a_removal_study_by_time_says_nothing_of_n():
    text = warnings_of(jaxcr.Closed("~ time"), jaxcr.read_histories(REMOVAL))
    assert named(text) == {"N", "p[1]", "p[2]", "p[3]", "p[4]"}
    assert "N is not identified" in text


@pytest.mark.parametrize(
    ("model", "table", "values", "wanted"),
    [
        (jaxcr.Closed(), REMOVAL, {"p": 0.3}, None),
        (jaxcr.Closed("~ Time"), REMOVAL, {"p_Intercept": -1, "p_Time": 0.1}, None),
        (jaxcr.Closed("~ time", fixed={"N": 400}), REMOVAL, {"p": [0.2, 0.3, 0.4, 0.25]}, None),
        (jaxcr.Closed("~ b"), TWICE, {"p": [0.3, 0.5]}, None),
        (jaxcr.Closed("~ b + Time"), TWICE, {"p_Intercept": -1, "p_b": 1, "p_Time": 0.1}, "N"),
        (jaxcr.Closed(heterogeneity=True), TWICE, {"p": 0.3, "p_sd": 0.6}, "N"),
        (jaxcr.Closed(heterogeneity=True, fixed={"p_sd": 1}), TWICE, {"p": 0.3}, None),
        (jaxcr.Closed(heterogeneity=True), FIVE_TIMES, {"p": 0.3, "p_sd": 0.001}, None),
        (
            jaxcr.Closed("~ time + b"),
            FIVE_TIMES,
            {"p_Intercept": -1, "p_b": 0.5, "p_time": [0.3, -0.2, 0.1, 0.4]},
            None,
        ),
        (
            jaxcr.Closed("~ time + x"),
            REMOVAL.assign(x=[1.5, 2, 0.3, 1]),
            {"p_Intercept": -1, "p_x": 0.5, "p_time": [0.3, -0.2, 0.1]},
            "N",
        ),
    ],
)
def test_closed_models(model, table, values, wanted):
    found = ridges(model, jaxcr.read_histories(table), **values)
    assert (wanted in found) if wanted else found is None


def test_only_the_group_that_is_not_identified_is_named():
    released = pd.DataFrame({"ch": ["1100", "1011", "0110", "0001"], "freq": 20, "site": "b"})
    data = jaxcr.read_histories(pd.concat([REMOVAL.assign(site="a"), released]), groups="site")
    found = ridges(jaxcr.Closed("~ group * time"), data, p=rng.uniform(0.2, 0.6, (2, 4)))
    assert found == {"N_group[a]", *(f"p[a, {t}]" for t in range(1, 5))}


@pytest.mark.long
def test_a_custom_model_with_a_ridge():
    def log_record(values, animal, z):
        p, caught = values["present"] * values["found"], animal["history"].sum()
        return caught * jnp.log(p) + (5 - caught) * jnp.log1p(-p)

    def log_missed(values, z):
        return 5 * jnp.log1p(-values["present"] * values["found"])

    priors = dict.fromkeys(["present", "found"], "Uniform(0, 1)")
    text = warnings_of(
        jaxcr.Custom(log_record, log_missed, priors=priors), jaxcr.read_histories(FIVE_TIMES)
    )
    assert named(text) == {"present", "found"}


@slow
def test_a_habitat_that_no_detector_reaches():
    captures, traps, _ = spatial_oracles.plain_study()
    data = jaxcr.read_spatial(captures, traps, detector="proximity", unit="km", occasions=4)
    cells = pd.DataFrame(spatial_oracles.lattice((-3, -3, 13, 6), 0.5), columns=["x", "y"])
    cells["cover"] = np.where(cells["x"] > 12, "marsh", "forest")
    text = warnings_of(jaxcr.SCR(density="~ cover", habitat=cells, spacing=0.5), data)
    assert named(text) == {"N", "density_cover[marsh]"}


ANIMALS = jaxcr.read_histories(
    FIVE_TIMES.assign(
        mass=rng.normal(40, 5, len(FIVE_TIMES)),
        length=rng.normal(90, 5, len(FIVE_TIMES)),
        grams=rng.normal(9, 1.5, len(FIVE_TIMES)).round(),
        site=rng.integers(1, 5, len(FIVE_TIMES)),
        plot=rng.integers(101, 104, len(FIVE_TIMES)),
        sex=rng.choice(["f", "m"], len(FIVE_TIMES)),
        den=[f"d{k}" for k in np.arange(len(FIVE_TIMES)) % 40],
    ),
    occasion_covariates={"rain": [0, 2, 5, 0, 1]},
)


@pytest.mark.parametrize("family", [jaxcr.Closed, jaxcr.CJS, jaxcr.JollySeber])
@pytest.mark.parametrize(
    ("formula", "wanted"),
    [
        ("~ site", "site holds only the whole numbers 1, 2, 3, 4"),
        ("~ sex + sex:plot", r"write C\(plot\)"),
        ("~ mass + mass^2", r"means mass alone. For arithmetic, write I\(mass \*\* 2\)"),
        ("~ Time**3", r"I\(Time \*\* 3\)"),
        ("~ mass * mass", r"I\(mass \* mass\)"),
        ("~ mass / length", r"I\(mass / length\)"),
        ("~ sex + mass - length", r"I\(mass - length\)"),
        ("~ C(site) + I(plot) + grams + rain", None),
        ("~ (mass + length)^2 + I(mass^2) - 1", None),
        ("~ sex / mass + length * mass - length:mass", None),
    ],
)
def test_formulas_that_mean_something_else(family, formula, wanted):
    text = before_fitting(family(formula), ANIMALS)
    assert re.search(wanted, text) if wanted else not text


def test_a_distribution_says_that_a_number_is_meant():
    assert not before_fitting(jaxcr.Closed("~ site", covariates={"site": "normal"}), ANIMALS)


def test_codes_of_detectors_and_of_observers():
    captures, traps, _ = spatial_oracles.plain_study()
    traps = traps.assign(lure=traps.index % 3)
    data = jaxcr.read_spatial(captures, traps, detector="proximity", unit="km")
    assert "C(lure)" in before_fitting(jaxcr.SCR(baseline="~ lure"), data)
    table = {
        "distance": rng.random(60),
        "observer": np.arange(60) % 3,
        "size": 1 + np.arange(60) % 4,
    }
    model = jaxcr.Distance(sigma="~ observer + size")
    text = before_fitting(model, jaxcr.read_distances(pd.DataFrame(table)))
    assert "C(observer)" in text
    assert "size" not in text


def test_far_too_many_parameters_are_warned_of_before_the_wait(monkeypatch, capsys, write):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxcr.api.sampling._run_chains", interrupted)
    message = r"has 3\d\d parameters, but the data hold only \d+ captures"
    with pytest.warns(jaxcr.FitWarning, match=message), pytest.raises(KeyboardInterrupt):
        jaxcr.fit(jaxcr.Closed("~ den * time + den * mass"), ANIMALS)
    table = FIVE_TIMES.assign(den=ANIMALS.covariates["den"], mass=ANIMALS.covariates["mass"])
    assert (
        main(["fit", str(write(table.to_csv(index=False))), "--p", "den * time + den * mass"])
        == 130
    )
    assert re.search(message, capsys.readouterr().err)
    few = jaxcr.read_histories(table.iloc[:50])
    with pytest.raises(jaxcr.ModelError, match="parameters, but the data hold only"):
        jaxcr.fit(jaxcr.Closed("~ den * time + mass"), few)


@pytest.mark.parametrize(
    ("intervals", "psi", "is_scaled"),
    [([2, 1, 1], "~ 1", True), ([2, 1, 1], "~ time", False), ([31, 28, 31], "~ 1", False)],
)
def test_a_fit_says_if_its_moves_are_scaled(intervals, psi, is_scaled):
    data = jaxcr.read_histories(pd.DataFrame({"ch": ["1212", "2101", "0122", "1110"]}))
    with running_on():
        notes = jaxcr.Multistate(psi=psi, intervals=intervals)._bind(data).notes
    assert any("(psi) are for 1 unit" in note for note in notes) == is_scaled


def test_the_moves_of_a_written_model_are_not_scaled():
    data = jaxcr.simulate(
        TAG_LOSS, {"phi": 0.7, "p": 0.5, "loss": 0.2}, occasions=4, releases=30, seed=0
    )
    assert "loss is not scaled" in before_fitting(replace(TAG_LOSS, intervals=[2, 1, 1]), data)
