"""Public distance surveys against mrds 3.0.1, and untidy files against their truths."""

import numpy as np
import pytest

import jaxcr

pytestmark = pytest.mark.slow
NESTS = {"effort_unit": "km"}
MINKE = {"D": 0.02214, "D_stratum[North]": 0.01932, "D_stratum[South]": 0.04312}


def amakihi(sigma):
    return jaxcr.Distance("HR", sigma, 82.5, "point")


@pytest.mark.parametrize(
    ("file", "reading", "model", "estimates", "interval"),
    [
        ("minke", {"unit": "km"}, jaxcr.Distance("HR", truncation=1.5), MINKE, (0.01173, 0.04179)),
        ("ducknest", NESTS, jaxcr.Distance(truncation=2.4), {"D": 49.7}, (44.2, 55.87)),
        (
            "ducknest",
            NESTS | {"bands": np.arange(9) * 0.3},
            jaxcr.Distance(),
            {"D": 49.8},
            (44.2, 55.87),
        ),
        ("amakihi", {}, amakihi("~ OBs"), {"N": 3955, "D": 692.8}, (603.8, 794.9)),
        ("amakihi", {}, amakihi("~ OBs + MAS"), {"N": 3901, "D": 683.2}, (596.8, 782.1)),
    ],
)
def test_against_mrds(shared, file, reading, model, estimates, interval):
    data = jaxcr.read_distances(shared / "distance" / f"{file}.csv", **reading)
    summary = jaxcr.fit(model, data, seed=1).summary()
    for name, estimate in estimates.items():
        assert abs(summary.loc[name, "median"] - estimate) < 0.3 * summary.loc[name, "sd"]
    width = np.log(summary.loc["D", "q97.5"] / summary.loc["D", "q2.5"])
    assert width == pytest.approx(np.log(interval[1] / interval[0]), rel=0.25)


@pytest.mark.parametrize(
    ("file", "model", "truth"),
    [
        ("distance_total_row", jaxcr.Distance(), {"D": 40.1}),
        ("two_observers", jaxcr.Distance(truncation=50), {"N": 400}),
        ("two_strata", jaxcr.Distance(truncation=50), {"D": 38, "N_region": 3800}),
        ("bins_only", jaxcr.Distance(), {"D": 1000, "sigma": 20}),
        ("bins_and_midpoints", jaxcr.Distance(), {"D": 1000, "sigma": 20}),
        ("skewed_groups", jaxcr.Distance(sigma="~ size", truncation=300), {"N": 800}),
        ("point_hr_fails", amakihi("~ OBs"), {"N": 3900}),
    ],
)
def test_untidy_files(shared, file, model, truth):
    data = jaxcr.read_distances(shared.parent / "cases" / "distance" / f"{file}.csv")
    summary = jaxcr.fit(model, data, seed=1).summary()
    for name, value in truth.items():
        assert (
            value / 2 < summary.loc[name, "q2.5"] < value < summary.loc[name, "q97.5"] < 2 * value
        )
