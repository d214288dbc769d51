"""Spatial surveys of real size, as whole cold processes, beside secr where it is installed."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from bench import measure
from bench.cases import CASES, DATA
from bench.large import cold

_FOLDER = DATA / "spatial"
# For each survey: its detectors, its buffer, any polygon, and the rest of secr.fit's arguments.
_IN_SECR = {
    "housemouse": ("multi", 20, "NULL", "detectfn = 'HN', model = g0 ~ t"),
    "blackbear": (
        "proximity",
        6000,
        "sf::st_set_crs(sf::st_read('GSMboundary.shp'), NA)",
        "detectfn = 'EX', hcov = 'sex', model = list(g0 ~ h2, sigma ~ h2)",
    ),
    "OVpossum": (
        "multi",
        120,
        "sf::st_set_crs(sf::st_read('OVforest.geojson'), NA)",
        "detectfn = 'HN', model = D ~ session",
    ),
}
_SCRIPT = """library(secr)
data <- read.capthist('{0}capt.txt', '{0}trap.txt', detector = '{1}', covnames = 'sex')
mask <- make.mask(traps(data), buffer = {2}, type = 'trapbuffer', poly = {3})
print(secr.fit(data, mask = mask, {4}, trace = FALSE, ncores = 2))"""


def surveys() -> None:
    """The median of three processes that have no compiled programs."""
    with tempfile.TemporaryDirectory() as name:
        measure.isolated(write_cameras, Path(name))
        folders = dict.fromkeys(_IN_SECR, _FOLDER) | {"cameras": Path(name)}
        _timed(folders, Path(name), turns=3)


def national() -> None:
    with tempfile.TemporaryDirectory() as name:
        measure.isolated(write_national, Path(name))
        _timed({"national": Path(name)}, Path(name), turns=1)


def write_cameras(folder: Path) -> None:
    """70 cameras for 90 days. They are set over the first week, and a third fail for a while."""
    import jaxcr

    rng, days = np.random.default_rng(0), np.arange(90)
    x, y = np.indices((10, 7)).reshape(2, -1) * 2.0 + rng.uniform(-0.5, 0.5, (2, 70))
    set_up, fails, lasts = (rng.integers(most, size=(70, 1)) for most in (7, 270, 20))
    works = (days >= set_up) & ~((days >= fails) & (days <= fails + lasts))
    detectors = pd.DataFrame({"detector": range(70), "x": x, "y": y})
    detectors = detectors.join(pd.DataFrame(works * 1, columns=[f"effort{t + 1}" for t in days]))
    truth = {"D": 0.1, "baseline_Intercept": -3.5, "baseline_b": 0.3, "baseline_sex": -0.3}
    truth |= {"sigma_Intercept": np.log(0.8), "sigma_sex": 0.5, "sex_prob": {"F": 0.6, "M": 0.4}}
    model = jaxcr.SCR("EX", "~ b + sex", "~ sex", buffer=12)
    data = jaxcr.simulate(
        model, truth, detectors=detectors, detector="proximity", unit="km", seed=0
    )
    _write(folder, "cameras", data, detectors)


def write_national(folder: Path) -> None:
    """6,000 detectors 5 km apart for 10 years, with efforts that change from year to year."""
    import jaxcr

    rng, (x, y) = np.random.default_rng(0), np.indices((100, 60)).reshape(2, -1) * 5.0
    array = pd.DataFrame({"detector": range(len(x)), "x": x, "y": y})
    detectors = pd.concat(
        array.assign(survey=year, effort=rng.choice([0, 0.5, 1, 2], len(x), p=[0.1, 0.3, 0.4, 0.2]))
        for year in range(2011, 2021)
    )
    truth = {"N": 1950, "phi": 0.75, "f": 0.27, "baseline": 0.22, "sigma": 6}
    design = {"detectors": detectors, "detector": "proximity", "unit": "km", "occasions": 1}
    _write(
        folder,
        "national",
        jaxcr.simulate(jaxcr.OpenSCR(buffer=24), truth, **design, seed=0),
        detectors,
    )


def _write(folder: Path, name: str, data, detectors: pd.DataFrame) -> None:
    animals = data.animals[["survey", "animal"]].join(data.covariates)
    captures = animals.iloc[data.captures["animal"]].assign(
        occasion=data.captures["occasion"].to_numpy(),
        detector=data.detectors["detector"].to_numpy()[data.captures["detector"]],
    )
    captures.to_csv(folder / f"{name}-captures.csv", index=False)
    detectors.to_csv(folder / f"{name}-detectors.csv", index=False)
    print(f"{name}: {captures['animal'].nunique():,} animals, {len(captures):,} detections")


def _timed(folders: dict[str, Path], scratch: Path, turns: int) -> None:
    voles = CASES["voles"]
    voles.frame().to_csv(scratch / "voles.csv", index=False)
    commands = {"NUTS on the voles": ["bench.peers.nuts", voles.peer_model, scratch / "voles.csv"]}
    commands |= {name: ["bench.spatial_fits", name, folder] for name, folder in folders.items()}
    rounds = [
        {name: cold(command, scratch / f"{turn} {name}") for name, command in commands.items()}
        for turn in range(turns)
    ]
    medians = {name: sorted(own[name] for own in rounds)[turns // 2] for name in commands}
    unit, rows = medians["NUTS on the voles"][0], []
    for name, (seconds, gigabytes, words) in medians.items():
        figures = f"{seconds:.1f}", f"{seconds / unit:.2f}", f"{gigabytes:.2f}"
        rows.append([name, *figures, words if name in folders else "", _in_secr(name)])
    header = ["Work", "s", "Units", "GB", "Least ESS; warnings", "secr, s"]
    measure.show("A whole process", header, rows)


def _in_secr(name: str) -> str:
    if name not in _IN_SECR:
        return ""
    probe = ["Rscript", "-e", "library(secr)"]
    if shutil.which("Rscript") is None or subprocess.run(probe, capture_output=True).returncode:
        return "not installed"
    start, script = time.perf_counter(), _SCRIPT.format(name, *_IN_SECR[name])
    done = subprocess.run(["Rscript", "-e", script], cwd=_FOLDER, capture_output=True)
    return "failed" if done.returncode else f"{time.perf_counter() - start:.0f}"
