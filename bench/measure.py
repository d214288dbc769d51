"""Timed runs. Each is made in a process of its own, so that none warms or disturbs another."""

import multiprocessing
import statistics
import subprocess
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench.cases import CASES


class Speed(NamedTuple):
    """Of several parameters, the ESS is the least, and the summaries are the first one's."""

    rate: float  # Effective draws a second.
    seconds: float
    ess: float
    median: float
    mean: float
    sd: float


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def bulk_ess(draws: np.ndarray) -> float:
    """Every program's draws are judged by the same estimator, ArviZ's."""
    from arviz_stats.base import array_stats

    return float(array_stats.ess(draws.astype(float), method="bulk"))


def speed(draws: np.ndarray, seconds: float) -> Speed:
    """`draws` is (chain, draw), or (chain, draw, parameter)."""
    each = np.moveaxis(np.atleast_3d(draws), 2, 0)
    ess, first = min(map(bulk_ess, each)), each[0]
    return Speed(ess / seconds, seconds, ess, np.median(first), first.mean(), first.std())


def side_by_side(draws: Mapping[str, Any], names: Sequence[str]) -> np.ndarray:
    """(chain, draw, parameter)."""
    arrays = (np.asarray(draws[name]) for name in names)
    return np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], axis=2)


def median_speed(run: Callable[[int], np.ndarray]) -> Speed:
    """After a first call that compiles, the median of five, or of those that begin within 20 s."""
    run(0)
    runs: list[tuple[np.ndarray, float]] = []
    while len(runs) < 5 and sum(seconds for _, seconds in runs) < 20:
        start = time.perf_counter()
        runs.append((run(len(runs) + 1), time.perf_counter() - start))
    return sorted(speed(*pair) for pair in runs)[(len(runs) - 1) // 2]


def jaxcr_speed(case: str, method: str | tuple[str, dict]) -> Speed:
    import jaxcr

    model, data = jaxcr.Closed(**CASES[case].settings), jaxcr.read_histories(CASES[case].frame())
    return fit_speed(model, data, method)


def fit_speed(
    model: Any, data: Any, method: str | tuple[str, dict], names: Sequence[str] = ("N",)
) -> Speed:
    """The whole `fit` call with its default lengths: binding, pilot, warm-up and diagnostics."""
    import jaxcr

    warnings.simplefilter("ignore", jaxcr.FitWarning)
    chosen = method if isinstance(method, str) else getattr(jaxcr, method[0])(**method[1])
    fit = partial(jaxcr.fit, model, data, method=chosen, progress=False)
    return median_speed(lambda seed: side_by_side(fit(seed=seed).draws, names))


def nuts_speed(case: str) -> Speed:
    from bench.peers import nuts

    table = CASES[case].frame().to_numpy()
    return median_speed(nuts.sampler(CASES[case].peer_model, table, 50_000 // nuts.CHAINS))


def jags_speed(case: str) -> Speed:
    from bench.peers import jags_marginal

    steps = 200_000 if CASES[case].peer_model == "mean_only" else 20_000
    return speed(*jags_marginal.run(CASES[case], steps))


def textbook_speed(case: str) -> Speed:
    from bench.peers import jags

    return speed(*jags.run(CASES[case], CASES[case].textbook_steps))


def cold_seconds(commands: list[list[str]], repeats: int = 3) -> list[float]:
    """Each command's median time as a whole process. They take turns, to share any drift."""

    def once(command: list[str]) -> float:
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start

    rounds = [[once(command) for command in commands] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def peak_gigabytes() -> float:
    """The sum of the peaks of this process and of its workers, on Linux."""
    processes = [multiprocessing.current_process(), *multiprocessing.active_children()]
    texts = (Path(f"/proc/{process.pid}/status").read_text() for process in processes)
    return sum(int(text.partition("VmHWM:")[2].split()[0]) for text in texts) * 1024 / 1e9


def show(title: str, header: list[str], rows: list[list[str]]) -> None:
    """Print a Markdown table, ready for the docs."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n## {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)
