"""Many data sets: `fit_many` against compiled NUTS, and its share of time in Python."""

import time
import warnings
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from bench import measure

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
    idle: float | None = None  # The share of the time in which no compiled program ran,
    python: float | None = None  # and that of Python's in the time of both, were they in turn.


def studies() -> None:
    runs = {
        "NUTS in a loop": measure.isolated(_nuts, 1),
        "NUTS under vmap, 20 at once": measure.isolated(_nuts, 20),
        "fit_many, in one process": measure.isolated(_batched, "Closed", _SETS, 1),
        "fit_many": measure.isolated(_batched, "Closed", _SETS, None),
        "fit_many of CJS, in one process": measure.isolated(_batched, "CJS", _SETS, 1),
        "fit_many of SCR, in one process": measure.isolated(_batched, "SCR", 32, 1),
    }
    peer = min(run.seconds for name, run in runs.items() if "NUTS" in name)
    rows = [
        [
            name,
            f"{1000 * run.seconds:.1f}",
            "" if " of " in name else f"{peer / run.seconds:.1f}",
            f"{run.ess.min():,.0f}, {np.median(run.ess):,.0f}",
            *("" if share is None else f"{share:.0%}" for share in (run.idle, run.python)),
            f"{run.gigabytes:.2f}",
        ]
        for name, run in runs.items()
    ]
    header = ["Program", "ms a set", "Speed", "ESS: least, median", "Idle", "Python", "GB"]
    measure.show("Many data sets, after compilation", header, rows)


def _simulated(family: str, count: int) -> tuple[Any, list]:
    import jaxcr

    settings, truth, design = _STUDIES[family]
    model = getattr(jaxcr, family)(**settings)
    return model, list(jaxcr.simulate(model, truth, replicates=count, seed=1, **design))


def _batched(family: str, count: int, processes: int | None) -> Batch:
    """The whole call, with every fit kept."""
    import jaxcr
    from jaxcr.inference import batching

    warnings.simplefilter("ignore", jaxcr.FitWarning)
    model, datasets = _simulated(family, count)
    jaxcr.fit_many(model, datasets, seed=0, processes=processes, progress=False)
    calls, call = [], batching._call

    def timed_call(*arguments: Any) -> tuple:
        answer, end = call(*arguments), time.perf_counter()
        calls.append((end - answer[-1], end))
        return answer

    start, python = time.perf_counter(), time.thread_time()
    with mock.patch.object(batching, "_call", timed_call):
        fits = jaxcr.fit_many(model, datasets, seed=1, processes=processes, progress=False)
    seconds, python = time.perf_counter() - start, time.thread_time() - python
    assert not fits.status["failed"].any()
    ess = [min(measure.bulk_ess(x.values) for x in fit.draws.values()) for fit in fits]
    found = Batch(seconds / count, np.array(ess), measure.peak_gigabytes())
    if not calls:
        return found
    begins, ends = np.array(sorted(calls)).T
    busy = np.sum((ends - np.maximum(begins, np.r_[0, np.maximum.accumulate(ends)[:-1]])).clip(0))
    return found._replace(idle=1 - busy / seconds, python=python / (python + sum(ends - begins)))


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
