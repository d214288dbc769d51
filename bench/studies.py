"""Many data sets: `fit_many` against compiled NUTS and bare programs; and a very long study."""

import subprocess
import sys
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

from bench import measure
from bench.cases import DATA

_SETS = 1_000
_FOR_NUTS = 200  # Each takes it the same time, so these stand for all.
_WARMUP, _DRAWS = 150, 1600  # As short as gives NUTS an ESS of about 1,000 in every set.
_NAMES = "N", "p_Intercept", "p_x", "x_mean", "x_sd"
_SQUARE = np.indices((7, 7)).reshape(2, -1)
_ARRAY = {"detector": range(49), "x": _SQUARE[0], "y": _SQUARE[1]}
# The model's arguments, the truth and the design.
_STUDIES: dict[str, tuple[dict, dict, dict]] = {
    "Closed": (
        {"p": "~ x"},
        {"N": 400, "p_Intercept": -0.7, "p_x": 0.6, "x_mean": 0, "x_sd": 1},
        {"occasions": 5},
    ),
    "CJS": ({}, {"phi": 0.8, "p": 0.5}, {"occasions": 6, "releases": 40}),
    "SCR": (
        {"buffer": 3},
        {"N": 150, "baseline": 0.3, "sigma": 0.6},
        {"occasions": 5, "detectors": _ARRAY, "detector": "proximity", "unit": "km"},
    ),
}


class Batch(NamedTuple):
    seconds: float  # For each data set
    ess: np.ndarray  # The least of each data set
    gigabytes: float
    cpu: float = np.nan  # Its seconds for each data set, if it ran in one process;
    python: float = np.nan  # and the share of those that were in no compiled program.


def studies() -> None:
    runs = {
        "NUTS in a loop": measure.isolated(_nuts, 1),
        "NUTS under vmap, 20 at once": measure.isolated(_nuts, 20),
        "Closed": measure.isolated(_batched, "Closed", _SETS, None),
    }
    peers = {"Closed": min(run.seconds for name, run in runs.items() if "NUTS" in name)}
    for family, count in ("Closed", _SETS), ("CJS", _SETS), ("SCR", 48):
        runs[f"{family}, in one process"] = measure.isolated(_batched, family, count, 1)
        peers.setdefault(family, _bare(family, count))
    rows = []
    for name, run in runs.items():
        family = name.partition(",")[0]
        ratio = (run.seconds if family == "Closed" else run.cpu) / peers.get(family, np.nan)
        times = (f"{1000 * x:.3g}" for x in (run.seconds, run.cpu, peers.get(family, np.nan)))
        ess = f"{run.ess.min():,.0f}, {np.median(run.ess):,.0f}"
        rows.append(
            [name, *times, f"{ratio:.2g}", f"{run.python:.0%}", ess, f"{run.gigabytes:.2f}"]
        )
    rows = [["" if cell.startswith("nan") else cell for cell in row] for row in rows]
    header = ["Program", "ms a set", "CPU ms", "Peer's", "Ratio", "Python", "ESS: least, median"]
    measure.show("Many data sets, after compilation", [*header, "GB"], rows)


def replicates() -> None:
    import jaxcr

    _, truth, design = _STUDIES["CJS"]
    spec = {"models": {"CJS": {"family": "cjs"}}, "truths": {"a": truth}, "designs": {"a": design}}
    start = time.perf_counter()
    table = jaxcr.run_study(spec | {"replicates": 100_000}, progress=False).table
    row = f"{time.perf_counter() - start:.0f}", f"{measure.peak_gigabytes():.2f}"
    covered = ", ".join(f"{x:.1%}" for x in table["coverage"].dropna())
    measure.show("100,000 replicates of CJS", ["s", "GB", "Coverage"], [[*row, covered]])


def _bare(family: str, count: int) -> float:
    """The CPU seconds for a data set of a program that makes no checks, if there is one."""
    script = DATA.parent / "prototypes" / f"batch_{family.lower()}.py"
    if not script.exists():
        return np.nan
    printed = subprocess.check_output([sys.executable, "-B", script, str(count)], text=True)
    return float(printed.split()[0]) / 1000


def _simulated(family: str, count: int) -> tuple[Any, list]:
    import jaxcr

    settings, truth, design = _STUDIES[family]
    model = getattr(jaxcr, family)(**settings)
    return model, list(jaxcr.simulate(model, truth, replicates=count, seed=1, **design))


def _batched(family: str, count: int, processes: int | None) -> Batch:
    """The whole call and its summary, with every fit kept."""
    import jaxcr

    warnings.simplefilter("ignore", jaxcr.FitWarning)
    model, datasets = _simulated(family, count)
    jaxcr.fit_many(model, datasets, seed=0, processes=processes, progress=False)
    clocks = time.perf_counter, time.process_time, time.thread_time
    starts = [clock() for clock in clocks]
    fits = jaxcr.fit_many(model, datasets, seed=1, processes=processes, progress=False)
    fits.summary()
    seconds, cpu, python = (clock() - start for clock, start in zip(clocks, starts, strict=True))
    assert not fits.status["failed"].any()
    ess = [min(measure.bulk_ess(x.values) for x in fit.draws.values()) for fit in fits]
    found = Batch(seconds / count, np.array(ess), measure.peak_gigabytes())
    return found._replace(cpu=cpu / count, python=python / cpu) if processes == 1 else found


def _nuts(at_once: int) -> Batch:
    """Sampling alone, with no diagnostics."""
    from bench.peers import nuts

    run = nuts.study_sampler(_STUDIES["Closed"][2]["occasions"], _WARMUP, _DRAWS // nuts.CHAINS)
    datasets = _simulated("Closed", _FOR_NUTS)[1]
    rows = max(len(data.histories) for data in datasets)
    tables = [
        nuts.by_value(data.histories.sum(axis=1), data.covariates["x"].to_numpy(), rows)
        for data in datasets
    ]
    *columns, moments = map(np.array, zip(*tables, strict=True))

    def sample(first: int) -> np.ndarray:
        own = slice(first, first + at_once)
        draws = run(first, *(column[own] for column in columns), moments[own])
        draws["N"] = nuts.totals(first, moments[own, :1], draws)
        return np.stack([draws[name] for name in _NAMES]).transpose(2, 0, 1, 3)

    sample(0)
    start = time.perf_counter()
    draws = np.concatenate([sample(first) for first in range(0, _FOR_NUTS, at_once)])
    seconds = time.perf_counter() - start
    ess = [min(map(measure.bulk_ess, own)) for own in draws]
    return Batch(seconds / _FOR_NUTS, np.array(ess), measure.peak_gigabytes())
