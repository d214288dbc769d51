"""The bears against JAGS and NUTS, the wolverines, and the cost of a larger area."""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from bench import measure, speed
from bench.cases import DATA, Bears

_PRIORS = {"N": "flat", "baseline": "Uniform(0, 1)", "sigma": "Uniform(0, 50)"}
_JAGS_STEPS, _WOLVERINE_DRAWS = 1_000, 500


def bears() -> None:
    found = {"JAGS": _jags, "NUTS": _nuts, "jaxcr default": _jaxcr}
    speed.compare("bears", {name: measure.isolated(run) for name, run in found.items()})


def wolverines() -> None:
    """Both are whole processes, from the files to a summary."""
    ours = [sys.executable, "-m", "bench.spatial"]
    own, peer = measure.cold_seconds([ours, [sys.executable, "-m", "bench.peers.nuts_spatial"]])
    ess, median, peak = measure.isolated(_wolverines)
    header = ["N", "ESS", "Peak GB", "s", "The bears' NUTS script, s", "Ratio"]
    row = [f"{median:.0f}", f"{ess:,.0f}", f"{peak:.2f}", f"{own:.1f}", f"{peer:.1f}"]
    measure.show("The wolverines", header, [[*row, f"{own / peer:.2f}"]])


def areas() -> None:
    rows = []
    for side in 25, 50, 100:
        seen, seconds, peak = measure.isolated(_by_area, side)
        rows.append([f"{side**2:,}", f"{seen:,}", f"{seconds:.1f}", f"{peak:.2f}"])
    measure.show("By the area surveyed", ["Detectors", "Seen", "s for 4 x 500", "Peak GB"], rows)


def _jags() -> measure.Speed:
    from bench.peers import jags_marginal

    return measure.speed(*jags_marginal.run_bears(_JAGS_STEPS))


def _nuts() -> measure.Speed:
    from bench.peers import nuts, nuts_spatial

    return measure.median_speed(nuts_spatial.sampler(10_000 // nuts.CHAINS))


def _jaxcr() -> measure.Speed:
    import jaxcr

    data = jaxcr.read_spatial(*_files("bear"), detector="proximity", unit="km")
    return measure.fit_speed(jaxcr.SCR(habitat=Bears.read().box, priors=_PRIORS), data, "auto")


def _wolverines() -> tuple[float, float, float]:
    import jaxcr

    data = jaxcr.read_spatial(*_files("wolverine"), detector="proximity", unit="km")
    model = jaxcr.SCR("HN", habitat=DATA / "spatial" / "wolverine-mask.csv", priors=_PRIORS)
    row = jaxcr.fit(model, data, draws=_WOLVERINE_DRAWS, seed=1, progress=False).summary().loc["N"]
    return row["ess"], row["median"], measure.peak_gigabytes()


def _by_area(side: int) -> tuple[int, float, float]:
    import jaxcr

    x, y = np.indices((side, side)).reshape(2, -1)
    design = {"detector": "proximity", "unit": "km", "occasions": 3, "seed": 0}
    design["detectors"] = pd.DataFrame({"detector": np.arange(len(x)), "x": x, "y": y})
    model = jaxcr.SCR(buffer=5)
    data = jaxcr.simulate(model, {"D": 0.05, "baseline": 0.15, "sigma": 1}, **design)
    for seed in 0, 1:
        start = time.perf_counter()
        jaxcr.fit(model, data, draws=500, seed=seed, progress=False)
    return len(data.animals), time.perf_counter() - start, measure.peak_gigabytes()


def _files(name: str) -> list[Path]:
    return [DATA / "spatial" / f"{name}-{part}.csv" for part in ("captures", "detectors")]


if __name__ == "__main__":
    print(_wolverines())
