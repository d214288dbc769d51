"""`Distance` on whole surveys: transects, strata, bands and groups."""

import json
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxcr
from jaxcr.cli import main
from jaxcr.models.distance import clumping
from jaxcr.models.distance.detection import chance_seen, interpolated
from tests import oracles, studies
from tests.models.test_covariates import horvitz_thompson
from tests.models.test_distance import WIDTH, curve, sightings

slow, long = pytest.mark.slow, pytest.mark.long
KNOWN = jaxcr.Distance(truncation=WIDTH, fixed={"sigma": 10})
KNOWN_CHANCE = integrate.quad(lambda x: curve("HN", x, 10), 0, WIDTH)[0] / WIDTH
STRIP = 2 * WIDTH / 1000  # In km.


def flat_file(counts, efforts=1.0, strata="all", areas=0.0):
    """Lines with so many detections each."""
    lines = {"stratum": strata, "area (km2)": areas, "effort (km)": efforts, "count": counts}
    lines = pd.DataFrame(lines).rename_axis("transect").reset_index()
    rows = lines.loc[lines.index.repeat(np.maximum(counts, 1))]
    distances = np.random.default_rng(0).uniform(0, 20, len(rows))
    return rows.assign(distance=np.where(rows["count"], distances, np.nan)).drop(columns="count")


def before_fitting(model, table, **settings):
    with jax.enable_x64(True):
        bound = model._bind(jaxcr.read_distances(table, **settings))
    return " ".join(bound.warnings), " ".join(bound.notes)


def log_negative_binomial(counts, means, cv):
    shape = cv**-2.0
    return stats.nbinom.logpmf(counts, shape, shape / (shape + means)).sum(axis=-1)


def test_density_against_a_grid():
    """The counts are negative binomial, under the priors 1/D and HalfNormal(1)."""
    counts = np.array([0, 3, 9, 1, 0, 14, 6, 2, 5, 21, 4, 7])
    fit = jaxcr.fit(KNOWN, jaxcr.read_distances(flat_file(counts, areas=50)), seed=1)
    log_d, cv = np.meshgrid(np.linspace(3, 9, 300), np.linspace(0.005, 4, 400), indexing="ij")
    means = np.exp(log_d)[..., None] * STRIP * KNOWN_CHANCE
    weights = oracles.normalise(log_negative_binomial(counts, means, cv[..., None]) - cv**2 / 2)
    draws = fit.draws.assign(log_d=np.log(fit.draws["D"]))
    exact = {"log_d": oracles.moments(log_d, weights), "transect_cv": oracles.moments(cv, weights)}
    oracles.assert_matches(draws, exact)
    np.testing.assert_allclose(draws["N_region"], 50 * draws["D"], atol=0.5)
    np.testing.assert_allclose(draws["D_covered"], draws["N"] / (12 * STRIP))


@pytest.mark.parametrize("counts", [[0, 3, 9, 1, 40], [1, 0, 0, 0, 0], [200, 900, 20, 4000, 7]])
def test_the_cv_of_unequal_transects_against_quadrature(counts):
    counts, efforts, cvs = np.array(counts), np.array([0.1, 1, 2, 5, 0.7]), np.array([0.3, 1, 2])
    means = np.exp(np.linspace(-25, 45, 20_000))[:, None] * efforts
    wanted = [special.logsumexp(log_negative_binomial(counts, means, cv)) for cv in cvs]
    found = clumping.log_likelihood(cvs, counts, efforts)
    np.testing.assert_allclose(np.diff(found), np.diff(wanted), atol=1e-3)


@long
def test_strata_are_weighted_by_area_and_their_means_add_up():
    """Twenty strata of three lines. Under 1/D in each, the total would be half as high again."""
    counts, areas = np.tile([2, 9, 4, 0, 1, 2], 10), np.tile([10.0] * 3 + [90] * 3, 10)
    table = flat_file(counts, strata=np.arange(60) // 3, areas=areas)
    model = jaxcr.Distance(truncation=WIDTH, fixed={"sigma": 10, "transect_cv": 1})
    draws = jaxcr.fit(model, jaxcr.read_distances(table), draws=5000, seed=1).draws
    unbiased = np.array([5, 1]) / (STRIP * KNOWN_CHANCE)
    means = draws["D_stratum"].mean(["chain", "draw"]).values.reshape(10, 2).mean(axis=0)
    np.testing.assert_allclose(means, unbiased, rtol=0.03)
    assert draws["D"].mean() == pytest.approx(unbiased @ [0.1, 0.9], rel=0.03)
    np.testing.assert_array_equal(draws["N_stratum"].sum("stratum"), draws["N_region"])


@cache
def two_habitats():
    """Detection, density and the size of groups all differ between the strata."""
    rng, rows, truth = np.random.default_rng(0), [], {}
    for name, sigma, present, companions in ("open", 20, 30, 6), ("wood", 6, 90, 1):
        truth[name] = present / STRIP * np.array([1, 1 + companions])
        for line in range(30):
            distances = rng.uniform(0, WIDTH, rng.poisson(present))
            for distance in distances[rng.random(len(distances)) < curve("HN", distances, sigma)]:
                rows.append([name, 10, line, 1, distance, 1 + rng.poisson(companions)])
    columns = ["stratum", "area (km2)", "transect", "effort (km)", "distance", "size"]
    data = jaxcr.read_distances(pd.DataFrame(rows, columns=columns))
    return jaxcr.fit(jaxcr.Distance(sigma="~ stratum", truncation=WIDTH), data, seed=1), truth


@long
def test_each_stratum_has_its_own_chance_and_group_size():
    fit, truth = two_habitats()
    for stratum, values in truth.items():
        for name, value in zip(("D_stratum", "D_stratum_individuals"), values, strict=True):
            draws = fit.draws[name].sel(stratum=stratum)
            assert abs(draws.mean() - value) < 4 * draws.std() < 0.3 * value
    assert "N_region_individuals = " in str(fit)


@long
def test_a_survey_is_saved_plotted_and_checked(tmp_path):
    fit, _ = two_habitats()
    fit.save(tmp_path / "fit.nc")
    loaded = jaxcr.load(tmp_path / "fit.nc")
    assert (str(loaded), str(loaded.data)) == (str(fit), str(fit.data))
    assert list(loaded.extend(10).draws) == list(fit.draws)
    (axes,) = loaded.plot("covariates").axes
    sigmas = fit.draws["sigma"].median(["chain", "draw"]).values
    for line, sigma in zip(axes.lines, sigmas, strict=True):
        x, y = line.get_data()
        np.testing.assert_allclose(y, curve("HN", x, sigma), atol=0.01)
    labels = loaded.plot("strata").axes[0].get_xticklabels()
    assert [label.get_text() for label in labels] == ["open", "wood"]
    assert len(loaded.plot().axes) == 5
    check = loaded.check(100)
    assert list(check.table.index) == ["distances", "counts by transect", "transects by count"]
    assert not check.flagged


@long
def test_the_check_finds_clumping_that_the_model_lacks():
    counts = np.random.default_rng(0).negative_binomial(1, 0.1, 30)
    data = jaxcr.read_distances(flat_file(counts))
    for cv, flagged in ({"transect_cv": 0}, True), ({}, False):
        model = jaxcr.Distance(truncation=WIDTH, fixed={"sigma": 10} | cv)
        table = jaxcr.fit(model, data, seed=1).check(200).table
        assert table.loc["counts by transect", "flagged"] == flagged


@pytest.mark.parametrize("detection", ["HN", "HR"])
@pytest.mark.parametrize("power", [1, 2])
@long
def test_the_chance_in_a_band(detection, power):
    for reach, inner, z in (0.3, 0.5, 2), (3, 0, 1.1), (3, 0.2, 12), (9, 0.8, 3), (40, 0.01, 2):
        total, _ = integrate.quad(
            lambda u, reach=reach, z=z: (
                power * u ** (power - 1) * curve(detection, u * reach, 1, z)
            ),
            inner,
            1,
            epsabs=0,
            points=[np.clip(1 / reach, inner + 0.01, 0.9)],
        )
        with jax.enable_x64(True):
            found = chance_seen(detection, power, np.log([reach]), z, np.array(inner))[0]
        assert found == pytest.approx(total / (1 - inner**power), rel=1e-4, abs=0)


@pytest.mark.parametrize(("power", "z", "inner"), [(1, 1.1, None), (2, 2.4, None), (2, 6, 0.3)])
@long
def test_interpolated_chances(power, z, inner):
    with jax.enable_x64(True):
        reaches = jax.numpy.linspace(-1.5, 2.5, 301)
        exact = chance_seen("HR", power, reaches, z, inner)
        np.testing.assert_allclose(interpolated(power, reaches, z, inner), exact, rtol=1e-4)


@pytest.mark.parametrize(
    ("detection", "power", "edges", "banded"),
    [
        ("HN", 1, [0, 5, 12, 30], True),
        ("HN", 1, [4, 30], False),
        pytest.param("HR", 2, [5, 10, 20, 30], True, marks=long),
    ],
)
def test_bands_and_left_truncation_against_a_grid(detection, power, edges, banded):
    distances = sightings(detection, power)["distance"].to_numpy()
    model = jaxcr.Distance(
        detection,
        truncation=None if banded else tuple(edges),
        transect="line" if power == 1 else "point",
        priors={"sigma_Intercept": "Uniform(0, 5)"},
        fixed={"z": 3} if detection == "HR" else {},
    )
    table, bands = pd.DataFrame({"distance": distances}), edges if banded else None
    data = jaxcr.read_distances(table, bands=bands, effort=5, effort_unit="km")
    draws = jaxcr.fit(model, data, seed=1).draws

    log_sigma = np.linspace(1.2, 3.3, 400)
    x = edges[0] + (edges[-1] - edges[0]) * (np.arange(6000) + 0.5) / 6000
    seen_at = curve(detection, x, np.exp(log_sigma)[:, None]) * x ** (power - 1)
    seen_at /= np.sum(x ** (power - 1))
    counts, p = np.histogram(distances, edges)[0], seen_at.sum(axis=1)
    if banded:
        in_bands = seen_at @ (np.digitize(x, edges)[:, None] == np.arange(1, len(edges)))
        log_likelihood = np.log(in_bands) @ counts
    else:
        used = distances[(edges[0] <= distances) & (distances <= edges[-1])]
        log_likelihood = -np.sum(used**2) / (2 * np.exp(2 * log_sigma))
    weights = oracles.normalise(log_likelihood - counts.sum() * np.log(p))
    exact = {"sigma_Intercept": oracles.moments(log_sigma, weights)}
    total, between = oracles.moments(counts.sum() / p, weights)
    exact["N"] = total, np.sqrt(between**2 + weights @ (counts.sum() * (1 - p) / p**2))
    oracles.assert_matches(draws, exact)
    area = 2 * (edges[-1] - edges[0]) / 1e3 if power == 1 else np.pi * (30**2 - 5**2) / 1e6
    np.testing.assert_allclose(draws["D"], draws["N"] / (5 * area))


@pytest.mark.parametrize(
    "method",
    [
        "marginal",
        *(pytest.param(m, marks=slow) for m in ["nuts", "mcwm", "gimh", "augmentation", "rjmcmc"]),
    ],
)
def test_covariates_are_empirical_by_every_method(method):
    table = sightings(slope=0.4).query("distance <= @WIDTH")
    priors = {"sigma_Intercept": "Uniform(0, 5)", "sigma_x": "Uniform(-2, 2)"}
    model = jaxcr.Distance(sigma="~ x", truncation=WIDTH, priors=priors)
    draws = jaxcr.fit(model, jaxcr.read_distances(table), method=method, seed=1).draws

    x, distances = table["x"].to_numpy(), table["distance"].to_numpy()
    a, b = np.meshgrid(np.linspace(1.8, 2.8, 81), np.linspace(-0.1, 1, 81), indexing="ij")
    sigma = np.exp(a[..., None] + b[..., None] * x)
    p = sigma * np.sqrt(np.pi / 2) * special.erf(WIDTH / sigma / np.sqrt(2)) / WIDTH
    weights, total = horvitz_thompson(np.sum(-((distances / sigma) ** 2) / 2 - np.log(p), -1), p)
    exact = {"N": total, "sigma_x": oracles.moments(b, weights)}
    oracles.assert_matches(draws, exact, studies.allowance(method))

    # The Bayesian bootstrap itself, which the draws of the covariate's mean and sd approximate.
    rng = np.random.default_rng(0)
    cells = rng.choice(weights.size, 20_000, p=weights.ravel())
    shares = rng.exponential(size=(20_000, len(x))) / p.reshape(-1, len(x))[cells]
    shares /= shares.sum(axis=1, keepdims=True)
    means = shares @ x
    for name, wanted in ("x_mean", means), ("x_sd", np.sqrt(shares @ x**2 - means**2)):
        assert abs(draws[name].mean() - wanted.mean()) < 0.2 * wanted.std()
        assert draws[name].std() == pytest.approx(wanted.std(), rel=0.1)


@long
def test_empirical_covariates_have_the_draws_of_normal_ones():
    rng = np.random.default_rng(0)
    mixing = np.array([[1, 0, 0], [0.6, 0.8, 0], [0.6, 0.4, 0.69]])
    table = pd.DataFrame(rng.standard_normal((900, 3)) @ mixing.T, columns=[*"abc"])
    table["side"] = rng.choice(["left", "right"], 900, p=[0.3, 0.7])
    table["distance"] = rng.uniform(0, WIDTH, 900)
    sigma = 12 * np.exp(0.2 * table["a"] + 0.5 * (table["side"] == "left"))
    data = jaxcr.read_distances(table[rng.random(900) < curve("HN", table["distance"], sigma)])
    fit = jaxcr.fit(jaxcr.Distance(sigma="~ a + b + c + side", truncation=WIDTH), data, seed=1)
    summary = fit.summary()
    truth = {
        "a_mean": 0,
        "c_sd": 1,
        "a_b_corr": 0.6,
        "b_c_partial_corr": 0.5,
        "side_prob[left]": 0.3,
    }
    for name, value in truth.items():
        assert abs(summary.loc[name, "mean"] - value) < 4 * summary.loc[name, "sd"] < 0.3


@pytest.mark.parametrize(
    ("settings", "is_empirical"),
    [
        ({}, True),
        ({"priors": {"N": "Poisson(300)", "sigma_x": "Normal(0, 1)"}}, True),
        ({"covariates": {"x": "normal"}}, False),
        ({"fixed": {"x_sd": 1}}, False),
        ({"priors": {"x_mean": "Normal(0, 1)"}}, False),
    ],
)
def test_when_covariates_are_empirical(settings, is_empirical):
    model = jaxcr.Distance(sigma="~ x", truncation=WIDTH, **settings)
    assert ("empirical" in before_fitting(model, sightings())[1]) == is_empirical


@long
def test_bands_far_out_in_the_tail_are_no_second_mode():
    """Under a tiny sigma, every band's chance is too small to hold, and so looks like any other."""
    table = pd.DataFrame({"distance": np.random.default_rng(0).uniform(4, WIDTH, 300)})
    data = jaxcr.read_distances(table, bands=[4, 10, 20, 30])
    assert jaxcr.fit(jaxcr.Distance(), data, seed=1).draws["sigma"].min() > 10


@long
def test_too_few_transects_are_warned_of():
    with pytest.warns(jaxcr.FitWarning, match="transects barely bound D"):
        fit = jaxcr.fit(KNOWN, jaxcr.read_distances(flat_file([0, 40])), seed=1)
    assert fit.draws["D"].mean() < 100 * fit.draws["D_covered"].mean()


@long
def test_a_hazard_rate_keeps_its_shoulder():
    spike = pd.DataFrame({"distance": WIDTH * np.random.default_rng(0).random(150) ** 4})
    with pytest.warns(jaxcr.FitWarning, match="spike at 0"):
        fit = jaxcr.fit(jaxcr.Distance("HR", truncation=WIDTH), jaxcr.read_distances(spike), seed=1)
    assert fit.draws["z"].min() > 1
    for settings in {"fixed": {"z": 0.8}}, {"priors": {"z": "Uniform(0.2, 0.9)"}}:
        assert jaxcr.Distance("HR", **settings)._parsed.shape.low == 0


@pytest.mark.parametrize(
    ("table", "warning", "note"),
    [
        (flat_file([9, 12, 5]), "", "D_covered is their density"),
        (flat_file([30]), "", "one transect, so D's interval leaves out"),
        (flat_file([30], areas=10), "The region has one transect", "region's 10 km²"),
        (flat_file([9, 8, 7], strata=[*"aab"], areas=5), "stratum b has one transect", ""),
        (
            flat_file([9, 8, 0, 0], strata=[*"aabb"], areas=5),
            "Nothing was seen in the stratum b",
            "",
        ),
        (flat_file([90, 80, 1, 1], 1, [*"aabb"]), "", "weighted by effort"),
        (flat_file([90, 80, 1, 1], [1, 1, 9, 9], [*"aabb"]), "strata have no areas", ""),
        (flat_file([9, 8], 40).rename(columns={"effort (km)": "effort"}), "effort_unit='km'", ""),
        (flat_file([9, 8], 4000).rename(columns={"effort (km)": "effort"}), "", ""),
        (flat_file([9, 8], areas=5e6).rename(columns={"area (km2)": "area"}), "area_unit=", ""),
    ],
)
def test_what_is_said_of_a_survey(table, warning, note):
    warnings, notes = before_fitting(KNOWN, table)
    assert (warning in warnings, bool(warnings), note in notes) == (True, bool(warning), True)


def test_what_is_said_of_distances():
    table = sightings()[["distance"]]
    warnings, notes = before_fitting(jaxcr.Distance(), table, effort=5000)
    assert not warnings
    assert "leaves out the variation between transects" in notes
    slip = pd.concat([table, pd.DataFrame({"distance": [140]})], ignore_index=True)
    assert "rests on an outlier: 140 m" in before_fitting(jaxcr.Distance(), slip)[0]
    assert not before_fitting(jaxcr.Distance(truncation=140), slip)[0]
    assert "Two bands" in before_fitting(jaxcr.Distance("HR"), table, bands=[0, 10, 30])[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"truncation": 20}, "cuts the band from 10 to 30.*edge: 0, 10, 30"),
        ({"truncation": (10, 30)}, "Only one band"),
        ({"truncation": (30, 10)}, "left below right"),
        ({"truncation": (1, 2, 3)}, "one distance or a pair"),
        ({"fixed": {"transect_cv": 1}}, "needs data with transects"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises((jaxcr.DataError, jaxcr.ModelError), match=message):
        before_fitting(jaxcr.Distance(**settings), sightings(), bands=[0, 10, 30])


def test_simulated_strata_and_clumps():
    strata = {"a": {"transects": 2000, "effort": 2000, "area": 5}}
    strata["b"] = {"transects": [2] * 2000, "area": 15}
    truth = {"D_stratum": {"b": 100, "a": 400}, "transect_cv": {"a": 0, "b": 0.8}}
    data = jaxcr.simulate(KNOWN, truth, strata=strata, effort_unit="km", seed=0)
    counts = np.bincount(data._transect_of, minlength=4000).reshape(2, -1)
    for own, present, cv in zip(counts, (400, 200), (1e-3, 0.8), strict=True):
        mean, shape = present * STRIP * KNOWN_CHANCE, cv**-2
        law = stats.nbinom(shape, shape / (shape + mean))
        ranks = law.cdf(own - 1) + law.pmf(own) * np.random.default_rng(0).random(2000)
        assert stats.kstest(ranks, "uniform").pvalue > 1e-5


@long
def test_a_study_of_strata():
    strata = {
        name: {"transects": 8, "effort": 8000, "area": 10 * k} for k, name in enumerate("ab", 1)
    }
    spec = {
        "replicates": 4,
        "designs": {"two": {"strata": strata}},
        "models": {"HN": {"family": "distance", "truncation": [2, WIDTH]}},
        "truths": {"clumped": {"D_stratum": {"a": 600, "b": 300}, "transect_cv": 0.5, "sigma": 10}},
    }
    true = jaxcr.run_study(spec).replicates.groupby("parameter")["true"].first()
    wanted = {"D": 400, "N_region": 12_000, "N_stratum[b]": 6000, "transect_cv[a]": 0.5}
    assert true[list(wanted)].to_dict() == pytest.approx(wanted)


@slow
def test_calibration_with_transects():
    priors = {"N": "Poisson(200)", "sigma": "Gamma(40, 4)"}
    model = jaxcr.Distance(truncation=(3, WIDTH), priors=priors)
    found = jaxcr.calibrate(model, transects=[1000, 3000] * 5, replicates=200, seed=0)
    assert "transect_cv" in found.ranks
    assert found.passed


@long
def test_the_raw_kernel_reads_the_region():
    fit, _ = two_habitats()
    kernel = jaxcr.kernel(fit.model, fit.data)

    def draw(key):
        first, second = jax.random.split(key)
        return kernel.read(kernel.step(second, kernel.init(first)))

    found = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 400))
    assert set(found) == set(fit.draws.data_vars)
    wanted = fit.draws["D_individuals"]
    assert abs(found["D_individuals"].mean() - wanted.mean()) < 0.5 * wanted.std()


@long
def test_the_command_line(write, capsys):
    table = flat_file([9, 12, 30], areas=500).rename(columns={"area (km2)": "Area"})
    flags = ["--model=distance", "--bands=0,5,10,20", "--truncation=5,20", "--area-unit=ha"]
    assert main(["fit", str(write(table.to_csv(index=False))), *flags, "--json", "--seed=1"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["model"]["truncation"] == [5, 20]
    assert found["summary"]["N_region"]["mean"] == pytest.approx(
        5 * found["summary"]["D"]["mean"], rel=1e-3
    )
