"""The public robust designs, dead encounters, nests and recruitment against independent results."""

import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests import fate_oracles, open_oracles, oracles
from tests.test_reference_spatial import entry

VOLES = [5, 4, 5, 5, 5, 5]


def second_group(file):
    rows = [
        line.split()[::2] for line in file.read_text().replace(";", "").splitlines() if line.strip()
    ]
    return pd.DataFrame(rows, columns=["ch", "freq"])


def adults(file):
    return pd.read_csv(file, dtype=str).query("ReleaseAge == 'Adult'")


CASES = [
    ("robust", jaxcr.RobustDesign(), "open/robust.inp", str, {}),
    ("blackduck", jaxcr.KnownFate(), "dead/blckduck.inp", str, {"covariates": 4}),
    ("mallard-nests", jaxcr.NestSurvival(), "dead/mallard.txt", str, {}),
    ("mallard-recoveries", jaxcr.DeadRecovery(), "dead/brownadt.inp", str, {}),
    ("mallard-recoveries", jaxcr.DeadRecovery(), "dead/brownie.csv", adults, {}),
    ("live-dead", jaxcr.LiveDead(), "dead/ld1.inp", second_group, {}),
    (
        "dipper-pradel",
        jaxcr.Pradel(priors={"f": "Uniform(0, 2)"}),
        "open/dipper.inp",
        str,
        {"groups": 2},
    ),
]


@pytest.mark.parametrize(
    ("name", "model", "file", "part", "options"), CASES, ids=[x[2] for x in CASES]
)
def test_reference(shared, name, model, file, part, options):
    data = jaxcr.read_histories(part(shared / file), **options)
    summary = jaxcr.fit(model, data, draws=4000, seed=1).summary()
    for parameter, wanted in entry(shared, name).items():
        found = summary.loc[parameter]
        assert found["ess"] > 4000
        assert found["mean"] == pytest.approx(wanted["mean"], abs=0.1 * wanted["sd"])
        assert found["sd"] == pytest.approx(wanted["sd"], rel=0.05)


@pytest.mark.long
def test_the_voles_whole_study(shared):
    """Its posterior has a long arm towards phi = 1, so the sds are held to a grid."""
    table = pd.read_csv(shared / "open" / "mvole.csv").drop(columns="c25")
    data = jaxcr.read_histories(table, secondary=VOLES)
    summary = jaxcr.fit(jaxcr.RobustDesign(), data, seed=1).summary()
    for parameter, wanted in entry(shared, "voles-robust").items():
        assert summary.loc[parameter, "mean"] == pytest.approx(
            wanted["mean"], abs=0.1 * wanted["sd"]
        )

    ranges = {
        "phi": (0.55, 1, 30),
        "leave": (0, 0.45, 22),
        "stay_away": (0, 1, 40),
        "p": (0.5, 0.6, 6),
    }
    axes = (
        low + (high - low) * open_oracles.midpoints(count) for low, high, count in ranges.values()
    )
    *rates, p = grid = np.meshgrid(*axes, indexing="ij", sparse=True)
    # Given the periods in which it was caught, an animal's other captures tell only of p.
    times = np.add.reduceat(data.histories, np.cumsum([0, *VOLES[:-1]]), axis=1)
    logs = np.sum(times - (times > 0)) * np.log(p / (1 - p))
    for periods, count in zip(*np.unique(times > 0, axis=0, return_counts=True), strict=True):
        history = np.concatenate(
            [np.eye(size)[0] * x for size, x in zip(VOLES, periods, strict=True)]
        )
        each = ([rate] * 5 for rate in rates)
        logs = logs + count * np.log(fate_oracles.robust(history, VOLES, *each, lambda *_: p))
    for name, values in zip(ranges, grid, strict=True):
        mean, sd = oracles.moments(values, oracles.normalise(logs))
        assert summary.loc[name, "ess"] > 4000
        assert summary.loc[name, "mean"] == pytest.approx(mean, abs=0.1 * sd)
        assert summary.loc[name, "sd"] == pytest.approx(sd, rel=0.05)


@pytest.mark.long
def test_the_voles_abundances_are_near_rcaptures(shared):
    table = pd.read_csv(shared / "open" / "mvole.csv").drop(columns="c25")
    model = jaxcr.RobustDesign("~ time", "~ period", leave=None)
    totals = jaxcr.fit(model, jaxcr.read_histories(table, secondary=VOLES), seed=1).draws["N_t"]
    gaps = totals.median(["chain", "draw"]) - [56.4, 75.4, 55.6, 60.1, 51.3, 78.8]
    assert (abs(gaps) < 1.5).all(), gaps.values


def test_the_nests_in_marks_form_are_the_same(shared):
    table, marks = (
        jaxcr.read_histories(shared / "dead" / file)
        for file in ("mallard.txt", "mallardnestexample.inp")
    )
    for data in table, marks:
        assert (data.counts.sum(), data.counts @ (data.histories == 2).sum(axis=1)) == (565, 317)
    assert np.array_equal(table.counts @ table.histories, marks.counts @ marks.histories)
