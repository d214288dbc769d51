"""Checks on the arguments that the entry points share."""

import secrets
from typing import Any

import numpy as np

from jaxcr.contracts.model import Model
from jaxcr.errors import ModelError, positive_number, whole_number
from jaxcr.inference.chains import Schedule
from jaxcr.inference.hardware import preferred, requested
from jaxcr.inference.progress import Progress
from jaxcr.inference.workers import Sharing


def checked_model(model: object) -> Model:
    if not isinstance(model, Model):
        given = getattr(model, "__name__", type(model).__name__)
        raise ModelError(f"The first argument is a model such as jaxcr.Closed(), not {given}.")
    return model


def checked_seed(seed: int | None) -> int:
    return secrets.randbelow(2**31) if seed is None else whole_number("seed", seed, 0)


def checked_sharing(device: str | None, batch: int | None, processes: int | None) -> Sharing:
    """A batch of any size takes the GPU, so that no fit's draws depend on how many there are."""
    return Sharing(
        requested(device) or preferred("gpu"),
        None if batch is None else whole_number("batch", batch, 1, 2**16),
        None if processes is None else whole_number("processes", processes, 1, 1024),
    )


def checked_schedule(
    seed: int,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    dtype: Any = "float64",
    ess: int | None = None,
    progress: bool | None = False,
    dispersion: float = 1.0,
) -> Schedule:
    chains, name = whole_number("chains", chains, 1, 65_536), getattr(dtype, "__name__", str(dtype))
    if name not in ("float32", "float64"):
        raise ModelError(f"dtype is 'float64' or 'float32', not {dtype!r}.")
    return Schedule(
        np.random.default_rng(seed),
        chains,
        draws=None if draws is None else whole_number("draws", draws, 4, 10**9 // chains),
        warmup=None if warmup is None else whole_number("warmup", warmup, 0),
        progress=Progress(progress if progress is None else bool(progress)),
        float32=name == "float32",
        ess=None if ess is None else whole_number("ess", ess, 400, 10**7),
        dispersion=checked_dispersion(dispersion),
    )


def checked_dispersion(dispersion: float) -> float:
    """An estimate under 1 is chance, and is taken as 1 (Burnham and Anderson 2002)."""
    return max(positive_number("dispersion", dispersion), 1.0)


def stream(seed: int, index: int, use: int = 0) -> np.random.Generator:
    """A replicate's own random numbers: use 0 simulates it, and use 1 fits it."""
    key = (index, 2**31 + use) if use else (index,)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
