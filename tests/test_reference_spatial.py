"""The public spatial and distance data against other implementations' results."""

import json

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxcr
from tests import oracles

slow = pytest.mark.slow
FLAT = {"N": "flat", "baseline": "Uniform(0, 1)", "sigma": "Uniform(0, 50)"}
BEARS = {
    "bear-cloglog": ("proximity", "HHN"),
    "bear-poisson": ("count", "HHN"),
    "bear-binomial": ("proximity", "HN"),
}


def read(shared, captures, detectors, detector="proximity", unit="km"):
    files = shared / "spatial" / captures, shared / "spatial" / detectors
    return jaxcr.read_spatial(*files, detector=detector, unit=unit)


def bears(shared, name, **settings):
    data = read(shared, "bear-captures.csv", "bear-detectors.csv", BEARS[name][0])
    places = data.detectors[["x", "y"]]
    model = jaxcr.SCR(BEARS[name][1], habitat=(*places.min() - 20, *places.max() + 20), priors=FLAT)
    return jaxcr.fit(model, data, seed=1, **settings)


def entry(shared, name):
    return json.loads((shared.parent / "reference.json").read_text())[name]["posterior"]


def assert_matches(fit, posterior):
    for name, wanted in posterior.items():
        found = fit.summary().loc[name]
        assert found["ess"] > 4000
        assert found["mean"] == pytest.approx(wanted["mean"], abs=0.1 * wanted["sd"])
        assert found["sd"] == pytest.approx(wanted["sd"], rel=0.05)


def assert_near(fit, estimates):
    """The median is within 0.3 sd of another program's estimate."""
    found = fit.summary().loc[list(estimates)]
    print(found)
    assert (abs(found["median"] - list(estimates.values())) < 0.3 * found["sd"]).all()


@pytest.mark.parametrize("name", BEARS)
def test_bears(shared, name):
    fit = bears(shared, name, draws=3000)
    assert_matches(fit, entry(shared, name))
    if name == "bear-cloglog":
        # Royle et al. (2014), section 17.6: means, and their Monte Carlo errors.
        chapter = {"N": (510.9, 10.6), "sigma": (1.9697, 0.0128), "baseline": (0.1124, 0.0013)}
        for parameter, (mean, error) in chapter.items():
            assert fit.draws[parameter].mean() == pytest.approx(mean, abs=2 * error)


@slow
def test_bears_by_augmentation(shared):
    exact = {k: (x["mean"], x["sd"]) for k, x in entry(shared, "bear-cloglog").items()}
    oracles.assert_matches(bears(shared, "bear-cloglog", method="augmentation").draws, exact, 0.02)


def likeliest(model, data):
    """The density per km² and the parameters at the likelihood's maximum, for data in metres."""
    with jax.enable_x64(True):
        target = model._bind(data).offers.marginal.refined()
        loss = jax.jit(jax.value_and_grad(lambda x, t: t.space.constrain(x)[1] - t.evaluate(x)[0]))
        best = optimize.minimize(loss, target.space.start(), (target,), jac=True).x
        values, (_, log_p) = jax.device_get(
            jax.jit(lambda t: (t.values(best), t.evaluate(best)))(target)
        )
    return len(data.animals) / np.exp(log_p[0]) / target.core.areas.sum() * 1e6, values


def test_impala(shared):
    model = jaxcr.Distance(truncation=400, priors={"sigma": "Uniform(1, 1000)"})
    fit = jaxcr.fit(model, jaxcr.read_distances(shared / "distance" / "impala.csv"), seed=1)
    assert_matches(fit, entry(shared, "impala"))


@slow
def test_against_secr(shared):
    data = read(shared, "capt.txt", "trap.txt", "multi", "m")
    fit = jaxcr.fit(jaxcr.SCR("HN", buffer=100), data, seed=1)
    assert_near(fit, {"D": 548.0, "baseline": 0.2732, "sigma": 29.37})
    fit = jaxcr.fit(jaxcr.SCR("HN", "~ b", buffer=100), data, seed=1)
    assert_near(fit, {"D": 546.4, "baseline_b": -0.032})
    data = read(shared, "bear-captures.csv", "bear-detectors.csv")
    fit = jaxcr.fit(jaxcr.SCR(buffer=20), data, seed=1)
    assert_near(fit, {"D": 0.1662, "baseline": 0.1091, "sigma": 1.968})


@slow
@pytest.mark.parametrize(
    ("detection", "wanted"), [("HN", [2.456, 0.0453, 254.8]), ("EX", [2.449, 0.112, 162.7])]
)
def test_the_stoats_likelihood_has_the_maximum_that_secr_finds(shared, detection, wanted):
    data = read(shared, "stoatcapt.txt", "stoattrap.txt", unit="m")
    density, values = likeliest(jaxcr.SCR(detection, buffer=1000), data)
    found = [float(x) for x in (density, values["baseline"], values["sigma"])]
    print(found)
    assert found == pytest.approx(wanted, rel=0.01)


@slow
def test_wolverines(shared):
    data = read(shared, "wolverine-captures.csv", "wolverine-detectors.csv")
    model = jaxcr.SCR("HN", habitat=shared / "spatial" / "wolverine-mask.csv", priors=FLAT)
    fit = jaxcr.fit(model, data, seed=1)
    assert_near(fit, {"N": 390.5, "baseline": 0.0531, "sigma": 5.83})
    assert fit.summary().loc["N", "sd"] == pytest.approx(25.5, rel=0.05)


def secr_survey(shared, name, detector="multi", **settings):
    files = (shared / "spatial" / f"{name}{part}.txt" for part in ("capt", "trap"))
    return jaxcr.read_spatial(*files, detector=detector, **settings)


@pytest.mark.long
def test_house_mice_by_night(shared):
    model, data = jaxcr.SCR("HN", "~ time", buffer=20), secr_survey(shared, "housemouse")
    assert_near(jaxcr.fit(model, data, seed=1), {"D_expected": 121_400})
    density, values = likeliest(model, data)
    found = density, values["baseline"][0], values["sigma"]
    assert found == pytest.approx((121_400, 0.0658, 3.82), rel=0.01)


@pytest.mark.long
def test_deer_mice_that_return_to_a_trap(shared):
    fit = jaxcr.fit(jaxcr.SCR("HN", "~ bk", buffer=80), secr_survey(shared, "deermouse"), seed=1)
    assert_near(fit, {"D_expected": 851, "baseline[0]": 0.0775, "baseline[1]": 0.321, "sigma": 25})


@pytest.mark.long
def test_black_bears_that_return_to_a_snare(shared):
    park = shared / "spatial" / "GSMboundary.shp"
    model = jaxcr.SCR("EX", "~ sex + bk", "~ sex", habitat=park, buffer=6000)
    fit = jaxcr.fit(model, secr_survey(shared, "blackbear", "proximity"), seed=1)
    assert_near(fit, {"D_expected": 1.154, "baseline_bk": 2.31})


@pytest.mark.long
def test_ovenbirds_with_a_trend(shared):
    model = jaxcr.SCR("HN", density="~ Survey", buffer=300)
    fit = jaxcr.fit(model, secr_survey(shared, "ovenbird"), seed=1)
    assert_near(fit, {"D_expected_group[2005]": 103, "density_Survey": -0.064, "sigma": 78.6})


@pytest.mark.long
def test_ovenbirds_as_an_open_population(shared):
    fit = jaxcr.fit(jaxcr.OpenSCR(buffer=300), secr_survey(shared, "ovenbird"), seed=1)
    assert_near(fit, {"phi": 0.533, "f": 0.44, "baseline": 0.0192, "sigma": 103})
