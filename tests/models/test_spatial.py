"""`SCR` as users meet it: fits, maps, simulation, warnings and mistakes."""

import json
import re
from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
import shapefile
import shapely

import jaxcr
from jaxcr.cli import main
from tests import oracles, studies
from tests import spatial_oracles as brute

slow = pytest.mark.slow
PRIORS = {"baseline": "Uniform(0, 5)", "sigma": "Uniform(0, 5)"}
MODEL = jaxcr.SCR(habitat=brute.BOX, priors=PRIORS)
CAPTURES, TRAPS, _ = brute.plain_study()
DESIGN = {"detectors": TRAPS, "detector": "proximity", "occasions": 4, "unit": "km"}


def read(captures=CAPTURES, traps=TRAPS, **settings):
    settings = {"detector": "proximity", "unit": "km", "occasions": 4} | settings
    return jaxcr.read_spatial(captures, traps, **settings)


@cache
def fitted():
    return jaxcr.fit(MODEL, read(), seed=1)


@pytest.mark.long
def test_the_default_against_a_grid():
    fit = fitted()
    oracles.assert_matches(fit.draws, brute.plain_posterior()[0], allowance=0.02)
    np.testing.assert_allclose(fit.draws["D"], fit.draws["N"] / 64)
    mean, sd = brute.plain_posterior()[0]["N"]  # Given N, the process's mean is Gamma(N, 1).
    expected = {"D_expected": (mean / 64, np.sqrt(sd**2 + mean) / 64)}
    oracles.assert_matches(fit.draws, expected, allowance=0.02)
    assert str(fit).index("D_expected = ") < str(fit).index("N = ")


def test_the_first_cells_have_no_false_mode_at_large_sigma():
    with jax.enable_x64(True):
        target = MODEL._bind(read()).offers.marginal
        positions = brute.lattice((-8, -3, 4, 4), 0.25)
        sigma = jax.vmap(target.values)(positions)["sigma"]
        log_density = jax.jit(jax.vmap(target.evaluate))(positions)[0]
        assert log_density[sigma > 2].max() < log_density[sigma < 1].max() - 5


@slow
@pytest.mark.parametrize("method", ["nuts", "mcwm", "gimh", "augmentation", "rjmcmc"])
def test_other_samplers_against_a_grid(method):
    fit = jaxcr.fit(MODEL, read(), method=method, seed=1)
    oracles.assert_matches(fit.draws, brute.plain_posterior()[0], 0.02 + studies.allowance(method))


@slow
def test_float32_and_many_data_sets():
    for fit in jaxcr.fit_many(MODEL, [read(), read()], dtype="float32", seed=1):
        assert fit.draws["sigma"].dtype == np.float32
        oracles.assert_matches(fit.draws, brute.plain_posterior()[0], allowance=0.02)


@pytest.mark.long
def test_centres_regions_and_the_surface_against_a_grid():
    fit, (_, (region, (mean, sd)), centres) = fitted(), brute.plain_posterior()
    found = fit.centres().set_index("animal").loc[[*map(str, range(len(centres)))]]
    np.testing.assert_allclose(found[["x", "y"]], centres, atol=0.02)
    within, error = fit.region(region), oracles.Z * sd / np.sqrt(2000)
    assert within.loc["N", ["mean", "sd"]].tolist() == pytest.approx([mean, sd], abs=error)
    assert within.loc["D", "mean"] == pytest.approx(within.loc["N", "mean"] / 6)
    total = fit.summary().loc["N"]
    whole = fit.region(shapely.box(-9, -9, 9, 9)).loc["N"]
    assert whole["mean"] == pytest.approx(total["mean"], abs=0.05 * total["sd"])
    assert whole[["area", "outside"]].tolist() == pytest.approx([64, 18**2 - 64])
    cells = fit.surface()
    for name in "expected", "realised":
        assert cells[name] @ cells["area"] == pytest.approx(total["mean"], abs=0.2 * total["sd"])
    assert np.ptp(cells["expected"]) < 1e-9 < np.ptp(cells["realised"])
    wanted = fit.summary().loc["D_expected", ["sd", "q2.5", "q97.5"]]
    spread = cells[["expected_sd", "expected_q2.5", "expected_q97.5"]].iloc[0]
    assert spread.tolist() == pytest.approx(wanted.tolist(), rel=0.05)
    is_inside = cells["x"].between(*region[::2]) & cells["y"].between(*region[1::2])
    inside = np.average(cells["realised"][is_inside], weights=cells["area"][is_inside])
    assert inside == pytest.approx(mean / 6, rel=0.1)
    with pytest.raises(jaxcr.DataError, match="none of the habitat"):
        fit.region((100, 100, 101, 101))


@pytest.mark.long
def test_the_surface_as_a_geotiff(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    in_metres = replace(fitted().model, habitat=tuple(1000 * edge for edge in brute.BOX))
    fit = replace(fitted(), model=in_metres, data=replace(fitted().data, crs="EPSG:32633"))
    cells = fit.surface(tmp_path / "density.tif")
    with rasterio.open(tmp_path / "density.tif") as raster:
        assert (raster.crs.to_epsg(), list(raster.descriptions)) == (32633, list(cells)[4:])
        found = list(raster.sample(1000 * cells[["x", "y"]].to_numpy()))
    np.testing.assert_allclose(found, cells.iloc[:, 4:], rtol=1e-6)
    assert len(fit.plot("uncertainty").axes) == 8
    assert re.search("^sigma .* km$", str(fit), re.MULTILINE)
    assert "sigma (km)" in [axes.get_xlabel() for axes in fit.plot("posterior").axes]


@pytest.mark.long
def test_prediction_plots_and_storage(tmp_path):
    fit = fitted()
    hazard = fit.draws["baseline"] * np.exp(-0.5 / fit.draws["sigma"] ** 2)
    assert fit.predict({"distance": [1]})["mean"][0] == pytest.approx((1 - np.exp(-hazard)).mean())
    fit.save(tmp_path / "fit.nc")
    loaded = jaxcr.load(tmp_path / "fit.nc")
    assert (str(loaded), str(loaded.data), loaded.model) == (str(fit), str(fit.data), fit.model)
    pd.testing.assert_frame_equal(loaded.centres(), fit.centres())
    labels = [axes.get_xlabel() for axes in loaded.plot().axes]
    assert labels[:4] == ["x (km)", "x (km)", "distance (km)", "D_expected (per km²)"]
    with pytest.raises(jaxcr.ModelError, match="Did you mean 'map'"):
        fit.plot("maps")


@pytest.mark.long
@pytest.mark.parametrize("habitat", ["rectangle", pytest.param("default", marks=slow)])
def test_neither_the_origin_nor_the_unit_matters(habitat):
    def fit(scale, shift, unit):
        traps = TRAPS.assign(x=TRAPS["x"] * scale + shift, y=TRAPS["y"] * scale + shift)
        priors = PRIORS | {"sigma": f"Uniform(0, {5 * scale})"}
        box = np.multiply(brute.BOX, scale) + shift
        model = jaxcr.SCR(habitat=box, priors=priors) if habitat == "rectangle" else jaxcr.SCR()
        return jaxcr.fit(model, read(traps=traps, unit=unit), seed=1).summary()["mean"]

    plain, moved = fit(1, 0, "km"), fit(1000, 7_654_321.1, "m")
    wanted = plain[["N", "D", "sigma"]] * [1, 1, 1000]
    assert moved[["N", "D", "sigma"]].tolist() == pytest.approx(wanted.tolist(), rel=1e-4)


@pytest.mark.long
def test_the_command_line(write, tmp_path, capsys):
    captures, traps = (
        str(write(t.to_csv(index=False), n)) for t, n in [(CAPTURES, "c"), (TRAPS, "t")]
    )
    files = [captures, "--detectors", traps, "--detector", "proximity", "--unit", "km"]
    assert main(["describe", *files]) == 0
    assert "16 detectors" in capsys.readouterr().out
    flags = ["--habitat=-2.5,-2.5,5.5,5.5", *(f"--prior={k}={x}" for k, x in PRIORS.items())]
    flags += ["--seed", "1", "--json", "--surface", str(tmp_path / "surface.csv")]
    assert main(["fit", *files, *flags]) == 0
    found = json.loads(capsys.readouterr().out)["summary"]
    assert found["D"]["mean"] == pytest.approx(fitted().summary().loc["D", "mean"])
    assert pd.read_csv(tmp_path / "surface.csv")["area"].sum() == pytest.approx(64)
    for wrong, message in [
        ([*files, "--p", "~ b"], "--p is not for the scr model"),
        ([captures, "--buffer", "3"], "for --model scr"),
        (files[:3], "Say what the detectors are"),
        ([*files, "--centres", traps], "Will not write over"),
    ]:
        assert main(["fit", *wrong]) == 2
        assert message in capsys.readouterr().err


def area(model, data=None):
    return float(model._bind(data or read()).offers.marginal.core.areas.sum())


def test_every_form_of_habitat(write, tmp_path):
    ring = shapely.Point(1.5, 1.5).buffer(4) - shapely.Point(1.5, 1.5).buffer(0.4)
    with shapefile.Writer(tmp_path / "park") as writer:
        writer.field("name")
        writer.shape(ring)
        writer.record("park")
    feature = {"type": "Feature", "geometry": ring.__geo_interface__, "properties": {}}
    geojson = json.dumps({"type": "FeatureCollection", "features": [feature]})
    for given in ring, tmp_path / "park.shp", write(geojson, "park.geojson"):
        assert area(jaxcr.SCR(habitat=given)) == pytest.approx(ring.area)
    near = shapely.multipoints(TRAPS[["x", "y"]].to_numpy()).buffer(2, quad_segs=64)
    assert area(jaxcr.SCR(buffer=2)) == pytest.approx(near.area, rel=0.002)
    assert area(jaxcr.SCR(habitat=ring, buffer=2)) == pytest.approx((near & ring).area, rel=0.002)
    cells = pd.DataFrame(brute.lattice(brute.BOX, 0.5), columns=["x", "y"])[20:]
    assert area(jaxcr.SCR(habitat=write(cells.to_csv(index=False)))) == len(cells) / 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"habitat": (-2, -2, 2.5, 5)}, "Detector 'd12' lies 0.5 km outside the habitat; 4 of"),
        ({"habitat": (5e5, 4e6, 6e5, 5e6)}, "another projection"),
        ({"habitat": (-84, 35, -83, 36)}, "look like degrees"),
        ({"habitat": (0, 5, 4, 1)}, "in that order"),
        ({"habitat": shapely.LineString([(0, 0), (1, 1)])}, "no polygon"),
        ({"habitat": shapely.Polygon([(0, 0), (9, 9), (9, 0), (0, 5)])}, "Self-intersection"),
        ({"habitat": {"x": [0, 2.4, 2, 0.3], "y": [0, 1, 0.1, 1.7]}}, "one square grid"),
        ({"detection": "HH"}, "Did you mean 'HH"),
        ({"buffer": -1}, "buffer must be a positive"),
        ({"buffer": 3, "spacing": 1e-4}, "larger spacing"),
        ({"sigma": "~ sx"}, "Did you mean 'sex'"),
        ({"sigma": "~ log(mass)"}, "undefined where mass is negative"),
        ({"baseline": "~ t"}, "For secr's t, use time"),
        ({"baseline": "~ T"}, "For secr's T, use Time"),
        ({"density": "~ session"}, "For secr's session, use survey"),
        ({"density": "~ Session"}, "For secr's Session, use Survey"),
        ({"sigma": "~ h2"}, "For secr's h2, use mixture"),
        ({"g0": "~ b"}, "secr's g0 is baseline= here"),
        ({"fixed": {"lambda0": 0.2}}, "secr's lambda0 is baseline here"),
        ({"detection": 0}, "is detection='HN' here"),
        ({"detection": "HAN"}, "no curve like secr's HAN"),
        ({"sigma": "~ survey"}, "survey is constant"),
        ({"baseline": "~ time + Time"}, "collinear"),
        ({"density": "~ forest"}, "not a column of a table"),
        ({"priors": {"density_Intercept": "Normal(0, 1)"}}, "does not have"),
    ],
)
def test_mistakes(settings, message):
    captures = CAPTURES.assign(
        sex=np.where(CAPTURES["animal"] % 2, "f", "m"), mass=CAPTURES["animal"]
    )
    with pytest.raises(ValueError, match=message) as caught:
        jaxcr.fit(jaxcr.SCR(**settings), read(captures))
    assert caught.type in (jaxcr.DataError, jaxcr.ModelError)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"buffer": 0.8}, "buffer of 0.8 km is too narrow"),
        ({"habitat": (-0.5, -0.5, 3.5, 3.5)}, "rectangle is too narrow"),
        ({"buffer": 3, "spacing": 1}, "spacing .* is too coarse"),
        ({"buffer": 3, "spacing": 0.3}, "^$"),
        ({"habitat": shapely.Point(1.5, 1.5).buffer(2.3)}, "^$"),
    ],
)
def test_the_buffer_and_the_spacing_are_reviewed(settings, message):
    draws = {"N": np.array([40]), "baseline": np.array([0.4]), "sigma": np.array([0.6])}
    found = " ".join(jaxcr.SCR(**settings)._bind(read()).review(draws))
    assert pd.Series([found]).str.contains(message).all(), found


@slow
@pytest.mark.parametrize(
    ("rows", "detector", "message"),
    [
        (CAPTURES.drop_duplicates("animal"), "proximity", "no recaptures"),
        (CAPTURES[:1], "proximity", "no recaptures"),
        (CAPTURES.assign(detector="d5").drop_duplicates(), "proximity", "at two places"),
        (
            CAPTURES.drop_duplicates(["animal", "occasion"]).drop_duplicates(
                ["detector", "occasion"]
            ),
            "single",
            "fitted as multi-catch",
        ),
    ],
)
def test_awkward_data_are_warned_of(rows, detector, message):
    data = read(rows, detector=detector, columns={"animal": "animal"})
    with pytest.warns(jaxcr.FitWarning) as caught:
        jaxcr.fit(jaxcr.SCR(buffer=3), data, draws=200, seed=1)
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize("detector", ["proximity", "count", "multi"])
def test_simulated_captures_have_their_expected_number(detector):
    model, effort = jaxcr.SCR("EX", habitat=brute.BOX), np.linspace(0, 2, 16)
    design = DESIGN | {"detector": detector, "detectors": TRAPS.assign(effort=effort)}
    data = jaxcr.simulate(model, {"D": 500, "baseline": 0.5, "sigma": 0.7}, seed=1, **design)
    chances = brute.chance(
        "EX", 0, 0.7, None, brute.distances(brute.lattice(brute.BOX, 0.05), TRAPS)
    )
    hazards = -effort * np.log1p(-chances)
    total = hazards.sum(axis=1, keepdims=True)
    each = {"count": hazards, "proximity": -np.expm1(-hazards)}
    each = 4 * each.get(detector, -np.expm1(-total) * hazards / total)
    found = np.bincount(data.captures["detector"], data.captures["count"], 16)
    sds = np.sqrt(32_000 * np.mean(each + each**2, axis=0))
    assert (abs(found - 32_000 * each.mean(axis=0)) <= oracles.Z * sds).all()


def test_a_single_catch_trap_holds_one_animal():
    truth, design = {"N": 900, "baseline": 1, "sigma": 1}, DESIGN | {"detector": "single"}
    captures = jaxcr.simulate(MODEL, truth, seed=1, **design).captures
    assert len(captures) == len(captures.drop_duplicates(["detector", "occasion"])) == 64
    assert not captures.duplicated(["animal", "occasion"]).any()


@slow
def test_a_rich_model_recovers_its_truth(tmp_path):
    cells = pd.DataFrame(brute.lattice((-3, -3, 10, 10), 0.5), columns=["x", "y"])
    cells["height"] = 1000 + 50 * cells["x"]
    model = jaxcr.SCR("HN", "~ b + bait", "~ sex", "~ survey + height", habitat=cells)
    truth = {"baseline_Intercept": -1.5, "baseline_b": 0.7, "baseline_bait": 0.5}
    truth |= {"sigma_Intercept": -0.7, "sigma_sex": 0.3, "density_height": 0.003}
    shares = {"N_group": {"dry": 150, "wet": 250}, "sex_prob": {"f": 0.4, "m": 0.6}}
    design = {
        "detectors": brute.detectors(8).assign(bait=np.arange(64) % 3 - 0.5),
        "detector": "multi",
    }
    design |= {"occasions": {"dry": 4, "wet": 3}, "unit": "km"}
    fit = jaxcr.fit(model, jaxcr.simulate(model, truth | shares, seed=1, **design), seed=1)
    for name, value in (truth | {"N_group": [150, 250], "sex_prob": [0.4, 0.6]}).items():
        draws = fit.draws[name]
        assert (abs(draws.mean(("chain", "draw")) - value) < 4 * draws.std(("chain", "draw"))).all()
    fit.save(tmp_path / "fit.nc")
    fit = jaxcr.load(tmp_path / "fit.nc")
    wet = fit.region((-3, -3, 10, 10), survey="wet").loc["N", "mean"]
    assert wet == pytest.approx(fit.summary().loc["N_group[wet]", "mean"], rel=0.01)
    assert set(fit.centres()["sex[f]"]) == {0, 1}
    assert "expected" in fit.plot("density").axes[1].get_ylabel()


@slow
def test_in_a_study(write):
    path = write(TRAPS.to_csv(index=False))
    spec = {
        "replicates": 4,
        "designs": {"grid": DESIGN | {"detectors": str(path)}},
        "models": {"own": {"family": "scr", "buffer": 3}, "wide": {"family": "scr", "buffer": 4}},
        "truths": {"one": {"D": 1, "baseline": 0.4, "sigma": 0.6}},
    }
    rows = jaxcr.run_study(spec, path.parent / "out").replicates.query("parameter == 'D'")
    assert len(rows) == 8
    assert (abs(rows["mean"] - rows["true"]) < 4 * rows["sd"]).all()
    write(TRAPS[1:].to_csv(index=False))
    with pytest.raises(ValueError, match="detectors' file"):
        jaxcr.run_study(spec, path.parent / "out")


def test_an_expected_density_gives_a_poisson_number_of_animals():
    truth = {"D_expected": 0.5, "baseline": 5, "sigma": 50}  # Every animal is detected.
    seen = [len(x.animals) for x in jaxcr.simulate(MODEL, truth, replicates=200, seed=0, **DESIGN)]
    assert np.mean(seen) == pytest.approx(32, abs=oracles.Z * np.sqrt(32 / 200))
    assert np.var(seen) == pytest.approx(32, abs=oracles.Z * 32 * np.sqrt(2 / 200))
    with pytest.raises(jaxcr.ModelError, match="one of D_expected, D and N"):
        jaxcr.simulate(MODEL, truth | {"N": 9}, **DESIGN)
