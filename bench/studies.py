"""Many data sets of the second scenario: `fit_many` against a loop over compiled NUTS."""

import time
import warnings

import numpy as np

from bench import measure
from bench.cases import CASES

_TRUTH, _OCCASIONS = {"N": 1000, "x_mean": -3}, 5
_WARMUP, _DRAWS = 150, 4400  # As short as gives NUTS an ESS of about 1,000 in every set.


def studies() -> None:
    runs = [
        ("a loop over NUTS", measure.isolated(_loop, 1_000)),
        ("fit_many", measure.isolated(_batched, 1_000, None)),
        ("fit_many", measure.isolated(_batched, 10_000, None)),
        ("fit_many in one process", measure.isolated(_batched, 1_000, 1)),
    ]
    rows, peer = [], runs[0][1][0] / 1_000
    for program, (seconds, ess, covered, memory) in runs:
        times = f"{seconds:.1f}", f"{peer * len(ess) / seconds:.1f}"
        sizes = f"{ess.min():,.0f}, {np.median(ess):,.0f}"
        coverage = f"{covered.mean():.3f} ({covered.std() / np.sqrt(len(covered)):.3f})"
        rows.append([program, f"{len(ess):,}", *times, sizes, coverage, f"{memory:.2f}"])
    header = ["Program", "Data sets", "s", "Speed", "ESS: least, median", "Coverage of N", "GB"]
    measure.show("Many data sets, after compilation", header, rows)


def _simulated(count: int) -> tuple:
    import jaxcr

    model = jaxcr.Closed(**CASES["scenario2"].settings)
    return model, jaxcr.simulate(model, _TRUTH, occasions=_OCCASIONS, replicates=count, seed=1)


def _batched(count: int, processes: int | None) -> tuple:
    """The whole call, with every fit kept."""
    import jaxcr

    warnings.simplefilter("ignore", jaxcr.FitWarning)
    model, datasets = _simulated(count)
    jaxcr.fit_many(model, datasets[:500], seed=0, processes=processes, progress=False)
    start = time.perf_counter()
    fits = jaxcr.fit_many(model, datasets, seed=1, processes=processes, progress=False)
    seconds, memory = time.perf_counter() - start, measure.peak_gigabytes()
    assert not fits.status["failed"].any()
    draws = [(fit.draws["N"].values, fit.draws["x_mean"].values) for fit in fits]
    return seconds, *_judged(draws), memory


def _loop(count: int) -> tuple:
    """Sampling alone, with no diagnostics."""
    from bench.peers import nuts

    run = nuts.study_sampler(_OCCASIONS, _WARMUP, _DRAWS // nuts.CHAINS)
    covariates = [data.covariates["x"].to_numpy() for data in _simulated(count)[1]]
    run(0, covariates[0])
    start = time.perf_counter()
    draws = [run(seed, x) for seed, x in enumerate(covariates)]
    return time.perf_counter() - start, *_judged(draws), measure.peak_gigabytes()


def _judged(draws: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Each data set's lesser ESS, and whether its interval holds the true N."""
    ess = [min(measure.bulk_ess(values) for values in pair) for pair in draws]
    ends = np.array([np.quantile(totals, [0.025, 0.975]) for totals, _ in draws])
    return np.array(ess), (ends[:, 0] <= _TRUTH["N"]) & (_TRUTH["N"] <= ends[:, 1])
