"""`Distance` against grids, and as users meet it."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxcr
from jaxcr.cli import main
from jaxcr.models.distance.detection import chance_seen
from tests import oracles, studies

slow = pytest.mark.slow
WIDTH = 30


def curve(detection, distance, sigma, z=3):
    if detection == "HN":
        return np.exp(-(distance**2) / (2 * sigma**2))
    return -np.expm1(-((distance / sigma) ** -z))


@cache
def sightings(detection="HN", power=1, slope=0.0):
    rng = np.random.default_rng(0)
    x, distances = rng.standard_normal(400), 1.1 * WIDTH * rng.random(400) ** (1 / power)
    seen = rng.random(400) < curve(detection, distances, 10 * np.exp(slope * x))
    return pd.DataFrame({"distance": distances, "x": x})[seen]


def posterior(table, detection, power, slopes):
    """log sigma = a + slope x, x ~ Normal(0, 1), under flat priors and 1/N."""
    table = table[table["distance"] <= WIDTH]
    a, b = (axis[..., None] for axis in np.meshgrid(np.linspace(1.4, 3.1, 86), slopes))
    each = curve(detection, table["distance"].to_numpy(), np.exp(a + b * table["x"].to_numpy()))
    middles = (np.arange(300) + 0.5) / 300
    p = sum(
        stats.norm.pdf(x)
        / 2
        * curve(detection, WIDTH * middles, np.exp(a + b * x))
        @ (power * middles ** (power - 1) / 300)
        for x in np.arange(-6, 6.1, 0.5)
    )
    seen = len(table)
    weights = oracles.normalise(np.log(each + 1e-300).sum(axis=-1) - seen * np.log(p))
    total, between = oracles.moments(seen / p, weights)
    exact = {"N": (total, np.sqrt(between**2 + np.sum(weights * seen * (1 - p) / p**2)))}
    return exact | {"sigma_Intercept": oracles.moments(a[..., 0], weights)}


@pytest.mark.parametrize(
    ("detection", "transect"),
    [
        ("HN", "line"),
        ("HR", "point"),
        *(pytest.param(*c, marks=slow) for c in [("HN", "point"), ("HR", "line")]),
    ],
)
def test_against_a_grid(detection, transect):
    power = 1 + (transect == "point")
    given = {
        "priors": {"sigma_Intercept": "Uniform(0, 5)"},
        "fixed": {"z": 3} if detection == "HR" else {},
    }
    model = jaxcr.Distance(detection, truncation=WIDTH, transect=transect, **given)
    table = sightings(detection, power)
    fit = jaxcr.fit(model, jaxcr.read_distances(table, effort=200), seed=1)
    oracles.assert_matches(fit.draws, posterior(table, detection, power, [0.0]))
    area = 200 * (2 * WIDTH if power == 1 else np.pi * WIDTH**2) / 1e6
    np.testing.assert_allclose(fit.draws["D"], fit.draws["N"] / area)


@pytest.mark.parametrize(
    "method",
    [
        "marginal",
        *(pytest.param(m, marks=slow) for m in ["nuts", "mcwm", "gimh", "augmentation", "rjmcmc"]),
    ],
)
def test_a_covariate_against_a_grid(method):
    priors = {"sigma_Intercept": "Uniform(0, 5)", "sigma_x": "Uniform(-2, 2)"}
    fixed, table = {"x_mean": 0, "x_sd": 1}, sightings(slope=0.4)
    model = jaxcr.Distance(sigma="~ x", truncation=WIDTH, priors=priors, fixed=fixed)
    fit = jaxcr.fit(model, jaxcr.read_distances(table), method=method, seed=1)
    exact = posterior(table, "HN", 1, np.linspace(0, 0.9, 46))
    oracles.assert_matches(fit.draws, exact, studies.allowance(method))


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(
    ("reach", "z"), [(0.3, 2), (3, 1.2), (3, 12), (200, 2.5), (3, 0.2), (0.5, 1e-5)]
)
def test_the_hazard_rate_integral(power, reach, z):
    wanted, _ = integrate.quad(
        lambda u: power * u ** (power - 1) * curve("HR", u * reach, 1, z),
        0,
        1,
        points=[min(1 / reach, 0.5)],
    )
    assert chance_seen("HR", power, np.log([reach]), z)[0] == pytest.approx(wanted, rel=1e-4)


@pytest.mark.long
def test_groups_and_individuals(tmp_path):
    """Large groups are easier to see, so the seen overstate the mean size."""
    rng = np.random.default_rng(0)
    sizes, distances = np.exp(rng.normal(2, 0.7, 1500)).round() + 1, rng.uniform(0, WIDTH, 1500)
    seen = rng.random(1500) < curve("HN", distances, 3 * np.sqrt(sizes))
    data = jaxcr.read_distances(pd.DataFrame({"distance": distances, "size": sizes})[seen])
    model = jaxcr.Distance(sigma="~ log(size)", truncation=WIDTH, covariates={"size": "lognormal"})
    fit = jaxcr.fit(model, data, seed=1)
    for name, truth in ("N", 1500), ("N_individuals", sizes.sum()):
        assert abs(fit.draws[name].mean() - truth) < 4 * fit.draws[name].std()
    mean_size = fit.draws["N_individuals"] / fit.draws["N"]
    assert (
        abs(mean_size.mean() - sizes.mean())
        < 4 * mean_size.std()
        < sizes[seen].mean() - sizes.mean()
    )
    fit.save(tmp_path / "fit.nc")
    loaded = jaxcr.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    assert loaded.predict({"distance": [0], "size": [3]})["mean"][0] == 1
    axes = loaded.plot().axes[0]
    (x, y), bars = axes.lines[0].get_data(), [bar.get_height() for bar in axes.patches]
    assert integrate.trapezoid(y, x) / WIDTH == pytest.approx(np.mean(bars), rel=0.05)


def test_simulation():
    model, truth = jaxcr.Distance(truncation=WIDTH, transect="point"), {"D": 1e5, "sigma": 10}
    data = jaxcr.simulate(model, truth, effort=100, seed=1)
    expected = 1e5 * 100 * 2 * np.pi * 0.01**2 * (1 - np.exp(-4.5))
    assert abs(len(data.distances) - expected) < oracles.Z * np.sqrt(expected)
    rayleigh = stats.rayleigh(scale=10)
    assert stats.kstest(rayleigh.cdf(data.distances) / rayleigh.cdf(WIDTH), "uniform").pvalue > 1e-5


def test_the_command_line(write, capsys):
    file, table = write(sightings().to_csv(index=False)), sightings()
    flags = ["--model", "distance", "--truncation", "30", "--effort", "2", "--effort-unit", "km"]
    flags += ["--json", "--seed", "1"]
    assert main(["fit", str(file), *flags, "--prior", "sigma_Intercept=Uniform(0, 5)"]) == 0
    mean, sd = posterior(table, "HN", 1, [0.0])["N"]
    found = json.loads(capsys.readouterr().out)["summary"]["D"]["mean"]
    assert found * 0.12 == pytest.approx(mean, abs=0.05 * sd)


def test_effort_from_the_table():
    table = pd.DataFrame(
        {"Sample.Label": list("aabc"), "Effort": [2, 2, 3, 4], "distance": [1, 2, None, 3]}
    )
    data = jaxcr.read_distances(table)
    assert (data.effort, data.distances.tolist()) == (9, [1, 2, 3])


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("far\n1\n", {}, "needs a column distance"),
        ("distance\n1\n-2\n", {}, "line 3.*negative"),
        ("distance,x\n1,1\nNA,2\n", {}, "line 3"),
        ("distance\n5\n6\n", {"truncation": 1}, "nothing to fit"),
        ("distance,size\n1,1\n2,0\n", {}, "line 3.*no number of animals"),
        ("distance,x\n1,1\n2,NA\n3,2\n", {"sigma": "~ x"}, "line 3.*missing"),
        ("distance,wind\n1,1\n2,2\n", {"sigma": "~ wnd"}, "Did you mean 'wind'"),
        ("distance\n1\n", {"transect": "lines"}, "Did you mean 'line'"),
    ],
)
def test_mistakes(write, text, settings, message):
    with pytest.raises((jaxcr.DataError, jaxcr.ModelError), match=message):
        jaxcr.fit(jaxcr.Distance(**settings), jaxcr.read_distances(write(text)))
