"""The jobs of `bench device`, each from a file to a saved result. All data are simulated."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcr
from jaxcr.inference.batching import cores

COLUMNS = ["mean", "sd", "mcse"]


class Result(NamedTuple):
    seconds: float  # Of the fitting alone.
    posterior: pd.DataFrame  # `COLUMNS`, by data set and parameter.


class Job(NamedTuple):
    """`write` puts its files in a folder. `run` takes that, the device and a folder to save in."""

    write: Callable[[Path], None]
    run: Callable[[Path, str, Path], Result]


def jobs(quick: bool) -> dict[str, Job]:
    """By their titles. A batch fills one of a GPU's stacks in each process."""
    side, processes = 5 if quick else 20, min(max(cores(), 2), 8)
    sets = processes * (8 if quick else 128)
    by_covariate = partial(_fit, _histories, jaxcr.Closed("~ x"))
    chosen = {
        "400 animals by a covariate": Job(partial(_write_closed, 400), by_covariate),
        "The same by MCWM": Job(partial(_write_closed, 400), partial(by_covariate, method="mcwm")),
        "100,000 animals by time": Job(
            partial(_write_closed, 100_000, slope=0),
            partial(_fit, _histories, jaxcr.Closed("~ time")),
        ),
        f"`SCR` on {side**2} detectors": Job(
            partial(_write_spatial, side), partial(_fit, _captures, jaxcr.SCR(buffer=3))
        ),
    }
    batches = {"of `CJS`": _SURVIVAL} | ({} if quick else {"by a covariate": _CLOSED})
    for title, spec in batches.items():
        job = Job(partial(_write_spec, spec, sets), partial(_study, processes))
        chosen[f"{sets:,} data sets {title}"] = job
    return chosen


_CLOSED = """
occasions = 5
models.only = { p = "~ x" }
truths.only = { N = 400, p_Intercept = -0.7, p_x = 0.6, x_mean = 0, x_sd = 1 }
"""
_SURVIVAL = """
designs.only = { occasions = 6, releases = 40 }
models.only = { family = "cjs" }
truths.only = { phi = 0.8, p = 0.5 }
"""


def _write_spec(text: str, replicates: int, folder: Path) -> None:
    (folder / "study.toml").write_text(f"replicates = {replicates}{text}")


def _write_closed(animals: int, folder: Path, slope: float = 0.6) -> None:
    rng = np.random.default_rng(0)
    x = rng.normal(size=animals).round(2)
    caught = rng.random((animals, 5)) < expit(-0.7 + slope * x)[:, None]
    table = pd.DataFrame(caught.astype(int), columns=[f"y{k}" for k in range(1, 6)])
    table = table.assign(x=x) if slope else table
    table[caught.any(axis=1)].to_csv(folder / "histories.csv", index=False)


def _write_spatial(side: int, folder: Path) -> None:
    """A square of detectors 1 km apart, with one animal to a km², for 5 occasions."""
    rng, places = np.random.default_rng(0), np.indices((side, side)).reshape(2, -1).T
    centres = rng.uniform(-3, side + 2, ((side + 5) ** 2, 1, 1, 2))
    chances = 0.3 * np.exp(-np.sum((centres - places) ** 2, axis=-1) / (2 * 0.6**2))
    found = np.argwhere(rng.random((len(centres), 5, len(places))) < chances) + 1
    captures = pd.DataFrame(found, columns=["animal", "occasion", "detector"])
    captures.to_csv(folder / "captures.csv", index=False)
    detectors = pd.DataFrame(places, range(1, len(places) + 1), ["x", "y"])
    detectors.to_csv(folder / "detectors.csv", index_label="detector")


def _histories(folder: Path) -> Any:
    return jaxcr.read_histories(folder / "histories.csv")


def _captures(folder: Path) -> Any:
    files = folder / "captures.csv", folder / "detectors.csv"
    return jaxcr.read_spatial(*files, detector="proximity", unit="km")


def _fit(
    read: Callable[[Path], Any],
    model: Any,
    folder: Path,
    device: str,
    out: Path,
    method: str = "auto",
) -> Result:
    data = read(folder)
    start = time.perf_counter()
    fit = jaxcr.fit(model, data, method=method, device=device, seed=1, progress=False)
    seconds = time.perf_counter() - start
    fit.check(100)
    out.mkdir()
    fit.save(out / "fit.nc")
    saved = jaxcr.load(out / "fit.nc").summary()[COLUMNS]
    return Result(seconds, pd.concat({0: saved}, names=["replicate", "parameter"]))


def _study(processes: int, folder: Path, device: str, out: Path) -> Result:
    """The time ends with the last checkpoint, before the figures are drawn."""
    start = time.time()
    jaxcr.run_study(folder / "study.toml", out, device=device, processes=processes, progress=False)
    seconds = max(path.stat().st_mtime for path in (out / "checkpoints").iterdir()) - start
    saved = jaxcr.load(out).replicates.set_index(["replicate", "parameter"])[COLUMNS]
    return Result(seconds, saved)
