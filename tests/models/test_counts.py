"""Counts of a population and the young of its broods, against exact sums and a particle filter."""

from functools import cache

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcr
from tests import oracles, population_oracles

ERRORS = "poisson", "normal", "lognormal"


def yearly(counts, first=1, **more):
    years = np.arange(len(counts)) + first
    return jaxcr.read_counts(pd.DataFrame({"year": years, "count": counts, **more}))


@pytest.mark.long
@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("size", [30, 300, 3000])
def test_the_likelihood_is_a_particle_filters(size, error):
    """At the peak, and two sd to either side. With 30 it is an exact sum's too."""
    rng, start = np.random.default_rng(size), (size // 3, 2 * size // 3)
    sd = {"poisson": 0, "normal": size / 10, "lognormal": 0.15}[error]
    counts = population_oracles.two_stage_counts(start, (0.5, 0.75, 0.5), 20, error, sd, rng)
    counts[[5, 6]] = np.nan
    fixed = {"first_size": start[1], "first_shares": [1 / 3, 2 / 3]} | ({"sd": sd} if sd else {})
    matrices = [[0, 0.5], [0, 0.75]], [[0, 0], ["r", 0]]
    model = jaxcr.Counts(["a", "b"], *matrices, ["b"], error, parameters={"r": "~ 1"}, fixed=fixed)
    likelihood, grid = jaxcr.likelihood(model, yearly(counts)), np.linspace(0.1, 1.2, 2000)
    with jax.enable_x64(True):
        curve = np.asarray(jax.vmap(lambda r: likelihood.log_prob(r=r))(grid))
    mean, spread = oracles.moments(grid, oracles.normalise(curve))
    for r in mean + spread * np.array([-2, 0, 2]):
        given = counts, start, (0.5, 0.75, r), error, sd
        runs = [population_oracles.particle_filter(*given, rng, 10_000) for _ in range(10)]
        found = np.interp(r, grid, curve)
        assert abs(found - np.log(np.mean(np.exp(runs)))) < 0.03 + 4 * stats.sem(runs)
        assert likelihood.log_prob(r=r) == pytest.approx(found, abs=0.01)  # In float32
        if size == 30:
            assert found == pytest.approx(population_oracles.two_stage_likelihood(*given), abs=0.05)


SMALL = np.array([27, 33, 24, np.nan, 19, 22, 14, 17, np.nan, np.nan, 21, 16])


def one_stage(error="poisson", formula="~ 1", **fixed):
    return jaxcr.Counts(["all"], [[0.7]], [["f"]], None, error, True, {"f": formula}, fixed=fixed)


@cache
def small_fit():
    return jaxcr.fit(jaxcr.Joint({"c": one_stage(first_size=30)}), {"c": yearly(SMALL)}, seed=1)


def test_a_small_population_and_its_future_equal_an_exact_sum():
    """N is drawn as if normal, for which a twentieth of an sd is allowed."""
    grid, sizes = np.linspace(0.04, 0.56, 53), np.arange(141)
    chains = np.array([population_oracles.one_stage_chain(0.7, f, 140) for f in grid])
    each = [population_oracles.one_stage_sizes(SMALL, 30, chain, "poisson", 0) for chain in chains]
    weights = oracles.normalise(np.array([log for log, _ in each]) - 2 * np.log1p(grid))
    by_year = np.array([chances for _, chances in each]) * weights[:, None, None]
    draws = small_fit().draws
    oracles.assert_matches(draws, {"c_f": oracles.moments(grid, weights)})
    for year in 2, 4, 7, 9, 12:
        exact = {"N": oracles.moments(sizes, by_year.sum(axis=0)[year - 1])}
        oracles.assert_matches({"N": draws["N_t"].sel(year=year, stage="all")}, exact, 0.05)

    ahead = np.einsum("fi,fij->ij", by_year[:, -1], np.linalg.matrix_power(chains, 5))
    (mean, sd), found = oracles.moments(sizes, ahead.sum(axis=0)), small_fit().forecast(5)
    assert found.loc[("all", 17), ["mean", "sd"]].tolist() == pytest.approx(
        [mean, sd], abs=0.06 * sd
    )
    assert found.loc[("all", 17), "lower"] == pytest.approx(np.tril(ahead, -1).sum(), abs=0.03)


@pytest.mark.parametrize("error", ERRORS)
def test_with_no_noise_the_likelihood_is_exact(error):
    counts, rain = np.array([40, 44, np.nan, 50, 61]), np.array([1, 0.5, 2, 0, np.nan])
    model = jaxcr.Counts(
        ["a", "b"],
        lambda s: [[s * 0.2, (1 - 0.2) * s], [0, s]],
        [[0, 0], ["f / 2", 0]],
        error=error,
        noise=False,
        parameters={"s": "~ 1", "f": "~ rain"},
    )
    sizes = [np.array([10, 30])]
    for f in np.exp(0.3 * rain[:-1] - 0.4):
        sizes.append(np.array([[0.8 * 0.2, f / 2], [0.8 * 0.8, 0.8]]) @ sizes[-1])
    exact = np.nansum(population_oracles.log_error(counts, np.sum(sizes, axis=1), error, 0.7))
    values = {
        "s": 0.8,
        "f_Intercept": -0.4,
        "f_rain": 0.3,
        "first_size": 40,
        "first_shares": [0.25, 0.75],
    }
    with jax.enable_x64(True):
        likelihood = jaxcr.likelihood(model, yearly(counts, rain=rain))
        found = likelihood.log_prob(**values | ({} if error == "poisson" else {"sd": 0.7}))
    assert found == pytest.approx(exact, abs=1e-8)


def test_productivity_is_conjugate_whether_broods_are_apart_or_added_up():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"year": np.repeat([2001, 2002, 2005], 8), "young": rng.poisson(2, 24)})
    totals = table.groupby("year")["young"].agg(young="sum", broods="size")
    model = jaxcr.Productivity("~ time", priors={"young": "Gamma(2, 1)"})
    for data in table, totals:
        draws = jaxcr.fit(model, jaxcr.read_broods(data), seed=1).draws["young"]
        for year, young in totals["young"].items():
            exact = {"young": ((2 + young) / 9, np.sqrt(2 + young) / 9)}
            oracles.assert_matches({"young": draws.sel(time=year)}, exact)


def test_productivity_takes_labels_numbers_and_random_effects():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"year": np.repeat([3, 4, 6], 10), "young": rng.poisson(2, 30)})
    table = table.assign(mass=rng.normal(size=30), site=list("abc") * 10, old=["no", "yes"] * 15)
    table["snow"], effects = table["year"] ** 2, {"a": 0.2, "b": -0.3, "c": 0.1}
    model = jaxcr.Productivity("~ old + mass + snow + Time + (1 | site)")
    logs = 0.5 + 0.3 * (table["old"] == "yes") - 0.2 * table["mass"] + 0.01 * table["snow"]
    logs += table["site"].map(effects) - 0.1 * (table["year"] - 3)
    values = {"Intercept": 0.5, "old": 0.3, "mass": -0.2, "snow": 0.01, "Time": -0.1}
    values = {f"young_{k}": x for k, x in values.items()} | {
        "young_site_effect": [*effects.values()]
    }
    with jax.enable_x64(True):
        found = jaxcr.likelihood(model, jaxcr.read_broods(table)).log_prob(**values)
    assert found == pytest.approx(stats.poisson.logpmf(table["young"], np.exp(logs)).sum())


def integrated(young="~ 1", immigration=False, priors=None):
    recruits = "young / 2 * phi[0]" + " + immigration" * immigration
    counts = jaxcr.Counts(
        ["yearling", "adult"],
        [[0, "phi[1]"], [0, "phi[1]"]],
        [[recruits, 0], [recruits, 0]],
        parameters={"immigration": "~ 1"} if immigration else None,
    )
    rings = jaxcr.CJS("~ age", age_classes=2)
    parts = {"rings": rings, "broods": jaxcr.Productivity(young), "counts": counts}
    return jaxcr.Joint(parts, priors=priors)


TRUTH = {"phi": [0.3, 0.55], "rings_p": 0.6, "counts_first_size": 200, "counts_sd": 0.05}
DESIGN = {"occasions": 15, "rings": {"releases": 300}, "broods": {"broods": 60}}


@cache
def varying():
    model, truth = integrated("~ (1 | time)"), {"young_Intercept": 1.1, "young_time_sd": 0.3}
    return jaxcr.fit(model, jaxcr.simulate(model, TRUTH | truth, seed=1, **DESIGN), seed=1)


@pytest.mark.long
def test_the_rate_that_varies_is_the_one_that_moves_growth():
    table, draws = varying().contributions(), varying().draws
    effect = draws["young"].isel(time=slice(-1)).var("time") * (draws["phi"].sel(age=0) / 2) ** 2
    assert table.loc["young", "mean"] == pytest.approx(float(effect.mean()), rel=0.02)
    assert not table.loc[["phi[0]", "phi[1]", "stage structure"], "mean"].any()
    total = float(draws["growth"].var("interval").mean())
    assert table["mean"].sum() == pytest.approx(total, rel=0.25)  # But for their covariance


@pytest.mark.long
def test_a_forecast_draws_new_years_after_those_that_were_seen():
    draws, found = varying().draws, varying().forecast(2).loc["yearling"]
    first, later = draws["phi"].sel(age=0) / 2, draws["phi"].sel(age=1)
    last, recruits = draws["N_t"].sel(year=15).sum("stage"), draws["young"].sel(time=15) * first
    assert found.loc[16, "mean"] == pytest.approx(float((last * recruits).mean()), rel=0.02)
    expected = last * (recruits + later) * first * np.exp(draws["young_Intercept"])
    variance, found = draws["young_time_sd"] ** 2, found.loc[17]
    mean = float((expected * np.exp(variance / 2)).mean())
    sd = float(np.sqrt(mean + (expected**2 * np.exp(2 * variance)).mean() - mean**2))
    assert found[["mean", "sd"]].tolist() == pytest.approx([mean, sd], abs=0.08 * sd)


def test_a_forecast_follows_trends_and_given_covariates():
    rates = {"f": "~ Time + rain"}
    fixed = {"f_Intercept": -1, "f_Time": 0.1, "f_rain": 0.2, "first_size": 50}
    counts = jaxcr.Counts(["a"], [[0.5]], [["f"]], noise=False, parameters=rates, fixed=fixed)
    data = {"c": yearly([50, 48, 51, 50], 2001, rain=[1, 0, 1.5, 0])}
    fit = jaxcr.fit(jaxcr.Joint({"c": counts}), data, seed=1)
    growth = 0.5 + np.exp(-1 + 0.1 * np.array([3, 4]) + 0.2 * np.array([2, -1]))
    found = fit.forecast(2, {"rain": [2, -1]}).loc["a", "mean"]
    assert found.to_dict() == pytest.approx(
        dict(zip([2005, 2006], fit.draws["N_t"].values[0, 0, -1] * growth.cumprod(), strict=True))
    )
    with pytest.raises(jaxcr.DataError, match="No rate of the population has snow"):
        fit.forecast(1, {"snow": [1]})


@pytest.mark.long
def test_immigration_is_a_conflict_until_it_is_in_the_model():
    truth = TRUTH | {"young": 2.0, "counts_immigration": 0.15}
    data = jaxcr.simulate(integrated(immigration=True), truth, seed=1, **DESIGN)
    check = jaxcr.fit(integrated(), data, seed=1).check()
    assert "immigration" in check.advice["conflict over growth (counts)"]
    fit = jaxcr.fit(integrated(immigration=True), data, seed=1)
    mean, sd = fit.summary().loc["counts_immigration", ["mean", "sd"]]
    assert abs(mean - 0.15) < 3 * sd < 0.07


@pytest.mark.long
def test_it_is_saved_reported_and_stepped(tmp_path):
    varying().save(tmp_path / "fit.nc")
    loaded = jaxcr.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.forecast(2), varying().forecast(2))
    assert repr(loaded.data) == repr(varying().data)
    small_fit().report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    assert "conflict over growth" in page
    assert "No picture" not in page
    kernel = jaxcr.kernel(small_fit().model, small_fit().data)
    assert jax.jit(lambda key: kernel.read(kernel.init(key)))(jax.random.key(0))["N_t"][0] == 30
    plt.close("all")


def test_a_population_borrows_rates_for_years_that_no_other_part_has():
    table = pd.DataFrame({"year": [2003, 2003, 2004], "young": [1, 3, 2]})
    counts = jaxcr.Counts(["a"], [[0.5]], [["young / 4"]], error="poisson", noise=False)
    model = jaxcr.Joint({"b": jaxcr.Productivity("~ Time + (1 | time)"), "c": counts})
    data = {"b": jaxcr.read_broods(table), "c": yearly([20, 22, 19, 25], 2001)}
    effects = np.array([0.1, -0.2, 0.3, 0.05])
    young = np.exp(0.6 + 0.1 * np.arange(4) + effects)
    exact = stats.poisson.logpmf(table["young"], young[[2, 2, 3]]).sum()
    exact += stats.poisson.logpmf(
        [20, 22, 19, 25], 21 * np.cumprod([1, *0.5 + young[:3] / 4])
    ).sum()
    values = {"young_Intercept": 0.6, "young_Time": 0.1, "young_time_effect": effects}
    with jax.enable_x64(True):
        assert jaxcr.likelihood(model, data).log_prob(**values, c_first_size=21) == pytest.approx(
            exact
        )


@pytest.mark.calibration
def test_an_integrated_model_is_calibrated():
    priors = {"phi": "Beta([12, 22], [28, 18])", "young": "Gamma(90, 30)", "rings_p": "Beta(6, 4)"}
    priors |= {"counts_first_size": "LogNormal(4.5, 0.3)", "counts_sd": "Gamma(4, 40)"}
    design = {"occasions": 8, "rings": {"releases": 30}, "broods": {"broods": 8}}
    result = jaxcr.calibrate(integrated(priors=priors), replicates=400, seed=1, **design)
    assert result.passed, result
    assert not result.errors
    assert {"phi[0]", "young", "counts_sd", "counts_first_shares[adult]"} <= set(result.ranks)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"survival": [[0, 0], ["s", "s"]]}, "stage 'b'.*a column of a Leslie matrix"),
        ({"survival": [["s"]]}, "2 rows of 2 entries"),
        ({"counted": ["c"]}, "which is no stage"),
        ({"error": "gamma"}, "Choose from: normal"),
        ({"parameters": {"k": "~ 1"}}, "in neither matrix"),
        ({"recruitment": [[0, 0], ["exp(f)", 0]]}, "must be made of parameters"),
    ],
)
def test_wrong_arguments(arguments, message):
    usual = {
        "stages": ["a", "b"],
        "survival": [[0, "s"], [0, "s"]],
        "recruitment": [[0, 0], [1, 0]],
    }
    with pytest.raises(jaxcr.ModelError, match=message):
        jaxcr.Counts(**usual | arguments)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("phi", r"phi differs by age. .*Choose from: phi\[0\], phi\[1\]"),
        ("young[1]", "no labels but the years'"),
        ("phy[0]", "no part has a formula.*Did you mean 'phi'"),
    ],
)
def test_wrong_rates(entry, message):
    model = integrated()
    data = jaxcr.simulate(model, TRUTH | {"young": 3}, seed=1, **DESIGN)
    counts = jaxcr.Counts(["a"], [[0.5]], [[entry]])
    with pytest.raises(jaxcr.ModelError, match=message):
        jaxcr.fit(jaxcr.Joint({**model.parts, "counts": counts}), data)
    with pytest.raises(jaxcr.DataError, match="Make them a part of a Joint"):
        jaxcr.fit(counts, data["counts"])


@pytest.mark.parametrize(("error", "count"), [("lognormal", 0), ("poisson", 2.5)])
def test_counts_that_their_error_cannot_give(error, count):
    with pytest.raises(jaxcr.DataError, match=f"The count of 2 is {count}"):
        jaxcr.fit(one_stage(error), yearly([4, count, 5]))
