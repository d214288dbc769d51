"""The main job on the GPU and on the CPU: timed, and checked one against the other.

It needs no data files, no JAGS and none of the extras. Without a GPU, the CPU stands in for one,
which tests every branch of the code and measures nothing.
"""

import tempfile
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import loky
import numpy as np
import pandas as pd

import jaxcr
from bench import measure
from bench.device_jobs import Job, Result, jobs
from jaxcr.inference import hardware
from jaxcr.inference.batching import cores

_MOST_ERRORS = 5  # Monte Carlo standard errors.
_ALLOWED = 0.04  # In sd: what MCWM and the integration rules may add.


class Runs(NamedTuple):
    first: Result  # With compilation, and the start of any workers.
    again: Result  # From the same seed.


def device(quick: bool = False) -> None:
    card = jax.devices()[0].device_kind
    name = f"{jax.local_device_count()} x {card}" if hardware.gpu_platform() else "no GPU"
    print(f"With {name}, and {cores()} cores.", flush=True)
    if not hardware.gpu_platform():
        print("The CPU takes the GPU's branches, so the times say nothing of a GPU.", flush=True)
    header = ["Job", "GPU: first, s", "again", "CPU: first, s", "again", "CPU / GPU", "Answers"]
    rows = []
    for title, job in jobs(quick).items():
        rows.append([title, *_compared(job)])
        print(" | ".join(rows[-1]), flush=True)
    measure.show(f"With {name}, and {cores()} cores", header, rows)
    if faults := [row[0] for row in rows if row[-1] != "agree"]:
        raise SystemExit(f"These went wrong: {'; '.join(faults)}.")


def _compared(job: Job) -> list[str]:
    """A job's row of the table."""
    with tempfile.TemporaryDirectory() as folder:
        job.write(Path(folder))
        try:
            gpu, cpu = (_twice(job, Path(folder), on) for on in ("gpu", "cpu"))
        except Exception as error:  # The other jobs may still say something.
            traceback.print_exc()
            return [*[""] * 5, f"FAILED: {type(error).__name__}"]
    times = [f"{result.seconds:.3g}" for result in (*gpu, *cpu)]
    return [*times, f"{cpu.again.seconds / gpu.again.seconds:.2g}", verdict(gpu, cpu)]


def _twice(job: Job, folder: Path, device: str) -> Runs:
    platform = hardware.gpu_platform() or "cpu"
    jax.clear_caches()
    with (
        mock.patch.object(hardware, "gpu_platform", return_value=platform),
        warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning),
    ):
        runs = Runs(*(job.run(folder, device, folder / f"{device}-{run}") for run in Runs._fields))
    loky.get_reusable_executor(reuse=True).shutdown(kill_workers=True)
    return runs


def verdict(gpu: Runs, cpu: Runs) -> str:
    if not all(runs.first.posterior.equals(runs.again.posterior) for runs in (gpu, cpu)):
        return "ONE SEED GAVE TWO ANSWERS"
    return "agree" if agree(gpu.first.posterior, cpu.first.posterior) else "DIFFER"


def agree(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Whether each mean and sd does, in every data set and on average over them.

    The Monte Carlo error of an sd is under that of the mean, up to a kurtosis of 5.
    """
    if not one.index.equals(other.index) or one.isna().any(axis=None):
        return False
    gaps = (one - other)[["mean", "sd"]].div(other["sd"], axis=0)
    errors = np.hypot(one["mcse"], other["mcse"]) / other["sd"]
    squares = (errors**2).groupby("parameter")
    trials = (
        (gaps, errors),
        (gaps.groupby("parameter").mean(), np.sqrt(squares.sum()) / squares.size()),
    )
    return all(
        gap.abs().le(_MOST_ERRORS * error + _ALLOWED, axis=0).all(axis=None)
        for gap, error in trials
    )
