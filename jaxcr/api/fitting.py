"""One model fitted to one data set."""

import sys
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxcr.api.arguments import checked_model, checked_schedule, checked_seed
from jaxcr.design.abundance import COUNTS, LARGEST, LOG_P_SEEN, Abundance
from jaxcr.design.randomness import HostRandom
from jaxcr.errors import FitWarning
from jaxcr.models.base import Bound, Model
from jaxcr.results.abundance import about_abundance
from jaxcr.results.fit import Fit
from jaxcr.results.kinds import fit_class
from jaxcr.run import convergence
from jaxcr.run.chains import Schedule, flat
from jaxcr.run.choice import set_up
from jaxcr.run.imputation import presses
from jaxcr.run.kernel import Kernel
from jaxcr.run.method import Method, sample
from jaxcr.run.precision import float32_fault

_LIBRARIES = ("jaxcr", "jax", "numpyro", "blackjax", "numpy", "scipy", "xarray")


def fit(
    model: Model,
    data: Any,
    *,
    method: str | Method = "auto",
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    dtype: str = "float64",
    progress: bool | None = None,
) -> Fit:
    """Sample the posterior.

    Args:
        method: "auto", "exact", "marginal", "nuts", "gibbs", "mcwm", "mcmh", "gimh",
            "augmentation", "rjmcmc" or "markov-basis"; or an `MCWM`, `Augmentation`, `RJMCMC` or
            `MarkovBasis` with settings.
        draws, warmup: Steps kept and discarded in each chain. The defaults depend on the method.
        seed: The same seed gives the same draws. By default one is chosen, and kept in the fit.
        dtype: The chains' precision, whatever JAX's own setting is. "float32" is for GPUs, and
            gives way to float64 where its rounding would matter.
        progress: Whether to show a bar on standard error. By default, only on long runs.

    Raises:
        DataError, ModelError: The data, the model or a setting cannot be used.

    Warns:
        FitWarning: The result may be wrong. The fit keeps these in `warnings`.
    """
    model, seed = checked_model(model), checked_seed(seed)
    schedule = checked_schedule(seed, chains, draws, warmup, dtype, progress=progress)
    with jax.enable_x64(True):
        result = fitted(model, data, method, schedule, seed)
    _warn(result.warnings)
    return result


def fitted(
    model: Model, data: Any, method: str | Method, schedule: Schedule, seed: int, **origin: Any
) -> Fit:
    """A fit, with JAX in float64. `origin` is kept in its provenance."""
    bound = model._bind(data)
    if fault := float32_fault(bound.offers.marginal, schedule.rng) if schedule.float32 else "":
        schedule = replace(schedule, float32=False)
    outcome = sample(set_up(method, bound.offers, schedule), schedule)
    values, stats = dict(outcome.trace.values), outcome.trace.stats
    abundance = bound.offers.abundance
    kept = about_abundance(abundance, values.pop(LOG_P_SEEN, None), outcome.pmf)
    stats = {name: x.astype(bool) if name == "diverging" else x for name, x in stats.items()}
    versions = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    provenance: dict[str, Any] = {
        "requested": repr(method),
        "warmup": schedule.warmup,
        "versions": versions,
    }
    values = bound.derive(HostRandom(schedule.rng), values)
    derived = {name: x for name, x in values.items() if name not in outcome.checks}
    doubts = _abundance_doubts(values, abundance) if "N" in values else []
    pooled = {name: flat(x) for name, x in values.items()}
    doubts += bound.review(pooled)
    provenance["notes"] = [*bound.notes, *bound.remarks(pooled)]
    return fit_class(model)(
        model=model,
        data=data,
        draws=_dataset(values, bound),
        method=outcome.name,
        seed=seed,
        priors=bound.priors,
        _stats=_dataset(stats, bound) if stats else xr.Dataset(),
        _abundance=kept,
        _details=tuple(filter(None, (*outcome.details, fault and f"in float64: {fault}"))),
        _doubts=(*bound.warnings, *outcome.warnings, *doubts),
        _provenance=provenance | origin,
        _checks=outcome.checks | convergence.check(derived),
    )


def kernel(model: Model, data: Any, method: str | Method = "auto") -> Kernel:
    """The raw sampler, to run under your own `jit`, `vmap` and `lax.scan`.

    A pilot run with a fixed seed settles its proposal and sizes. Nothing checks your chains.

        k = jaxcr.kernel(model, data, "mcwm")
        state = k.step(key2, k.init(key1))
        k.read(state)["N"]
    """
    with jax.enable_x64(True):
        bound = checked_model(model)._bind(data)
        schedule = Schedule(np.random.default_rng(0), unreviewed=True)
        setup = set_up(method, bound.offers, schedule)
    _warn((*bound.warnings, *setup.warnings))
    return Kernel(setup.name, setup.warmup, setup.sampler, setup.starts, bound.derive)


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)


def _dataset(values: Mapping[str, np.ndarray], bound: Bound) -> xr.Dataset:
    """Counts first, and then the parameters in the order in which the model names them."""
    totals = [name for name in values if name in COUNTS]
    names = dict.fromkeys(
        [
            *(n for n in totals if n not in bound.order),
            *(n for n in bound.order if n in values),
            *values,
        ]
    )
    variables = {
        name: (
            ("chain", "draw", *bound.dims.get(name, ())),
            values[name].astype(np.int64) if name in totals else values[name],
        )
        for name in names
    }
    chains, draws = next(iter(values.values())).shape[:2]
    labels = {dim: tuple(bound.coords[dim]) for name in names for dim in bound.dims.get(name, ())}
    return xr.Dataset(variables, _coordinates(chains, draws, *labels.items()))


@lru_cache(maxsize=64)
def _coordinates(chains: int, draws: int, *labels: tuple[str, tuple]) -> xr.Coordinates:
    """Many fits share these, which take longer to make than the rest of a Dataset."""
    own = {dim: list(levels) for dim, levels in labels}
    return xr.Coordinates({"chain": np.arange(chains), "draw": np.arange(draws), **own})


def _abundance_doubts(values: Mapping[str, np.ndarray], abundance: Abundance | None) -> list[str]:
    doubts = []
    totals = flat(values.get("N_group", values["N"][..., None]))
    median, upper = np.quantile(totals, [0.5, 0.975], axis=0)
    if (reach := np.max(upper / median)) > 8:
        doubts.append(
            f"The data barely bound N{' in a group' * (len(median) > 1)}: its interval reaches "
            f"{reach:,.0f} times its median. That limit rests on the priors, and N's mean and sd "
            "are meaningless."
        )
    if np.mean(totals >= LARGEST) > 0.025:
        doubts.append(f"N's draws are cut off at {LARGEST:.0e}, so its estimate is meaningless.")
    pressing = abundance is not None and presses(totals, abundance.seen, abundance.ceiling)
    if abundance is not None and np.any(pressing & (np.ptp(totals, axis=0) > 0)):
        doubts.append(
            f"N presses on its ceiling, the largest value that its prior allows "
            f"({np.max(abundance.ceiling):.0f}). The estimate depends on that bound."
        )
    return doubts
