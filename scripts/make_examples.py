"""Simulate the files that the manual uses: `python scripts/make_examples.py jaxcr/examples`."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcr

DAY = pd.Timedelta(days=1)


def texts(histories: np.ndarray) -> list[str]:
    return ["".join(map(str, row)) for row in histories]


def with_counts(data) -> pd.DataFrame:
    table = pd.DataFrame({"ch": texts(data.histories)}).value_counts().sort_index(ascending=False)
    return table.rename("freq").reset_index()


def as_inp(table: pd.DataFrame) -> str:
    return "".join(" ".join(map(str, row)) + ";\n" for row in table.to_numpy())


def as_pairs(data) -> str:
    pairs = np.stack([data.histories[:, :-1] == 1, data.histories[:, 1:] == 2], axis=-1)
    counts = pd.Series(texts(1 * pairs.reshape(len(pairs), -1))).value_counts()
    return as_inp(counts.sort_index(ascending=False).reset_index())


def ends(data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places of each one's first record, its last alive, and its last of any kind."""
    last = data.histories.shape[1] - 1
    alive, met = (
        last - np.argmax(x[:, ::-1], axis=1) for x in (data.histories == 1, data.histories > 0)
    )
    return np.argmax(data.histories > 0, axis=1), alive, met


def live_recaptures() -> dict:
    truth = {"N": 90, "p_Intercept": -3, "p_mass": 0.06, "mass_mean": 40, "mass_sd": 10}
    voles = jaxcr.simulate(jaxcr.Closed("~ mass"), truth, occasions=5, seed=1)
    marked, rates = {"occasions": 6, "releases": 30, "seed": 1}, {"phi": 0.6, "p": 0.8}
    birds = jaxcr.simulate(jaxcr.CJS(), rates, groups=2, **marked)
    by_sex = pd.crosstab(np.array(texts(birds.histories)), birds.covariates["group"])
    moves = {"phi": [0.8, 0.6], "p": [0.6, 0.5], "psi": [[0.8, 0.2], [0.3, 0.7]]}
    entering = {"N": 400, "phi": 0.7, "p": 0.5, "f": 0.4}
    away = {"phi": 0.8, "p": 0.4, "leave": 0.2}
    periods = {"secondary": [4] * 4, "releases": [90, 30, 30, 30], "seed": 1}
    tags = jaxcr.HiddenMarkov(
        states=["two", "one", "gone"],
        events=[0, 1, 2],
        parameters=dict.fromkeys(["phi", "p", "loss"], "~ 1"),
        initial=[1, 0, 0],
        transition=[
            ["phi * (1 - loss)^2", "2 * phi * loss * (1 - loss)", "*"],
            [0, "phi * (1 - loss)", "*"],
            [0, 0, 1],
        ],
        emission=[["*", 0, "p"], ["*", "p", 0], [1, 0, 0]],
    )
    studies = {
        "geese.csv": jaxcr.simulate(jaxcr.Multistate(), moves, states=["A", "B"], **marked),
        "newts.csv": jaxcr.simulate(jaxcr.Pradel(), entering, occasions=5, seed=1),
        "dolphins.csv": jaxcr.simulate(jaxcr.RobustDesign(stay_away=None), away, **periods),
        "seals.csv": jaxcr.simulate(tags, {"phi": 0.85, "p": 0.6, "loss": 0.15}, **marked),
        "scats.csv": jaxcr.simulate(
            jaxcr.MtAlpha(), {"N": 150, "p": 0.4, "alpha": 0.9}, occasions=5, seed=1
        ),
        "bands.csv": jaxcr.simulate(jaxcr.BandReadError(), rates | {"alpha": 0.9}, **marked),
    }
    files = {name: with_counts(data) for name, data in studies.items()}
    files["geese.csv"]["ch"] = files["geese.csv"]["ch"].str.translate(str.maketrans("12", "AB"))
    nights = pd.DataFrame(voles.histories, columns=[f"y{t}" for t in voles.occasions])
    return files | {
        "voles.csv": nights.join(voles.covariates.round(1)),
        "dipper.inp": as_inp(by_sex.sort_index(ascending=False).reset_index()),
    }


def deaths() -> dict:
    rng, marked = np.random.default_rng(1), {"occasions": 6, "seed": 1}
    rings = jaxcr.simulate(jaxcr.DeadRecovery(), {"S": 0.65, "r": 0.2}, releases=400, **marked)
    both = {"S": 0.8, "p": 0.6, "r": 0.3, "F": 0.85}
    swans = jaxcr.simulate(jaxcr.LiveDead(), both, releases=100, **marked)
    deer = jaxcr.simulate(
        jaxcr.KnownFate(), {"S": 0.97}, occasions=12, releases=[50, 10, 10, *[0] * 9], seed=1
    )
    first, alive, met = ends(deer)
    months = pd.date_range("2023-01-01", periods=12, freq="MS")
    collars = {
        "id": [f"D{k + 1}" for k in range(len(first))],
        "entry": months[first] + DAY * rng.integers(5, size=len(first)),
        "exit": months[met - 1] + DAY * np.where(met > alive, rng.integers(5, 28, len(first)), 30),
        "fate": np.where(met > alive, "dead", "alive"),
    }
    truth = {"S_Intercept": 2, "S_cover": 2, "cover_mean": 0.5, "cover_sd": 0.15}
    visits = {"occasions": 60, "releases": [*[5] * 30, *[0] * 30], "visits": 4, "seed": 1}
    nests = jaxcr.simulate(jaxcr.NestSurvival("~ cover", nesting_days=24), truth, **visits)
    days = np.transpose(ends(nests)) + 1
    table = pd.DataFrame(days, columns=["FirstFound", "LastPresent", "LastChecked"])
    return {
        "rings.inp": as_pairs(rings),
        "swans.inp": as_pairs(swans),
        "collars.csv": pd.DataFrame(collars),
        "nests.csv": table.assign(Fate=1 * (days[:, 2] > days[:, 1]), **nests.covariates.round(2)),
    }


def sightings() -> dict:
    truth = {"S": 0.7, "p": 0.5, "r": 0.3, "R": 0.4, "R_dead": 0.2, "F": 0.8, "F_return": 0.2}
    trout = jaxcr.simulate(jaxcr.Barker(), truth, occasions=5, releases=80, seed=1).histories
    live, heard = np.isin(trout[:, :-1], [1, 4]), np.array([0, 0, 1, 2, 2])[trout[:, 1:]]
    counts = pd.Series(
        texts(np.stack([live, heard], axis=-1).reshape(len(live), -1))
    ).value_counts()
    truth = {"occupancy_Intercept": -2, "occupancy_depth": 2, "depth_mean": 1.2, "depth_sd": 0.3}
    truth |= {"p": 0.5, "colonisation": 0.2, "extinction": 0.3}
    ponds = jaxcr.simulate(jaxcr.Occupancy("~ depth"), truth, sites=120, secondary=[3] * 3, seed=1)
    visits = pd.DataFrame(ponds.histories, columns=[f"visit{k}" for k in ponds.occasions])
    return {
        "trout.inp": as_inp(counts.sort_index(ascending=False).reset_index()),
        "ponds.csv": visits.join(ponds.covariates.round(2)),
    }


def owls() -> dict:
    """Rings, broods and counts of one population, which breeds best where voles abound."""
    years, rng = np.arange(2010, 2025), np.random.default_rng(1)
    voles = {"voles": rng.gamma(6, 1 / 6, len(years)).round(1)}
    counts = jaxcr.Counts(
        ["yearling", "adult"], 2 * [[0, "phi[1]"]], 2 * [["young / 2 * phi[0]", 0]], error="poisson"
    )
    parts = {"rings": jaxcr.CJS("~ age", age_classes=2), "broods": jaxcr.Productivity("~ voles")}
    truth = {"phi": [0.25, 0.65], "rings_p": 0.6, "young_Intercept": 0.4, "young_voles": 0.6}
    truth |= {"counts_first_size": 120, "counts_first_shares": [0.35, 0.65]}
    design = {"occasions": len(years), "occasion_covariates": voles}
    design |= {"rings": {"releases": 80}, "broods": {"broods": 20}}
    data = jaxcr.simulate(jaxcr.Joint(parts | {"counts": counts}), truth, seed=1, **design)
    broods = {"year": years[data["broods"].years - 1], "young": data["broods"].young}
    pairs = pd.DataFrame({"year": years, "count": data["counts"].counts.astype(int)} | voles)
    return {
        "owl-rings.csv": with_counts(data["rings"]),
        "owl-broods.csv": pd.DataFrame(broods).join(data["broods"].covariates),
        "owl-counts.csv": pairs.drop(index=10),
    }


def places() -> dict:
    x, y = np.indices((6, 6)).reshape(2, -1)
    detectors = pd.DataFrame({"detector": [f"T{k + 1}" for k in range(36)], "x": x, "y": y})
    design = {
        "detectors": detectors,
        "detector": "proximity",
        "unit": "km",
        "occasions": 4,
        "seed": 1,
    }
    truth = {"D": 0.8, "baseline": 0.3, "sigma": 0.6}
    data = jaxcr.simulate(jaxcr.SCR(buffer=3), truth, **design)
    captures = {
        "animal": data.animals["animal"].to_numpy()[data.captures["animal"]],
        "occasion": data.captures["occasion"].to_numpy(),
        "detector": detectors["detector"].to_numpy()[data.captures["detector"]],
    }
    rng = np.random.default_rng(1)
    lines = np.repeat(np.arange(20), rng.poisson(rng.gamma(8, 6 / 8, 20)).clip(1))
    survey = {"stratum": np.where(lines < 10, "north", "south"), "area": 50, "transect": lines + 1}
    survey |= {"effort": 3, "distance": np.abs(rng.normal(0, 150, len(lines))).round(1)}
    return {
        "detectors.csv": detectors,
        "captures.csv": pd.DataFrame(captures),
        "survey.csv": pd.DataFrame(survey),
    }


if __name__ == "__main__":
    for name, content in (live_recaptures() | deaths() | sightings() | owls() | places()).items():
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (Path(sys.argv[1]) / name).write_text(text)
