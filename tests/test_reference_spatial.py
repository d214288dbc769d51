"""The public spatial and distance data against other implementations' results."""

import json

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
    import jax

    data = read(shared, "stoatcapt.txt", "stoattrap.txt", unit="m")
    with jax.enable_x64(True):
        target = jaxcr.SCR(detection, buffer=1000)._bind(data).offers.marginal.refined()
        loss = jax.jit(lambda x: target.space.constrain(x)[1] - target.evaluate(x)[0])
        best = optimize.minimize(loss, target.space.start(), method="Nelder-Mead").x
        values, (_, log_p) = target.values(best), target.evaluate(best)
    density = 20 / np.exp(log_p[0]) / target.core.areas.sum() * 1e6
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
