"""The entry points that join a model, its data, a method and a result."""

import secrets
import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxcr.design.abundance import LOG_P_SEEN, Abundance
from jaxcr.errors import FitWarning, ModelError, whole_number
from jaxcr.models.base import Bound, Model
from jaxcr.results.abundance import about_abundance
from jaxcr.results.fit import Fit
from jaxcr.run.chains import Schedule, flat
from jaxcr.run.choice import set_up
from jaxcr.run.imputation import presses
from jaxcr.run.kernel import Kernel
from jaxcr.run.method import Method, sample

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
    progress: bool | None = None,
) -> Fit:
    """Sample the posterior, in float64 whatever JAX's own setting is.

    Args:
        method: "auto", "exact", "marginal", "nuts", "gibbs", "mcwm", "mcmh", "gimh", "augmentation"
            or "rjmcmc"; or an `MCWM`, `Augmentation` or `RJMCMC` with settings.
        draws, warmup: Steps kept and discarded in each chain. The defaults depend on the method.
        seed: The same seed gives the same draws. By default one is chosen, and kept in the fit.
        progress: Whether to show a bar on standard error. By default, only on long runs.

    Raises:
        DataError, ModelError: The data, the model or a setting cannot be used.

    Warns:
        FitWarning: The result may be wrong. The fit keeps these in `warnings`.
    """
    seed = _seed(seed)
    schedule = Schedule(
        np.random.default_rng(seed),
        whole_number("chains", chains, 1, 65_536),
        None if draws is None else whole_number("draws", draws, 4, 10**9 // chains),
        None if warmup is None else whole_number("warmup", warmup, 0),
        progress if progress is None else bool(progress),
    )
    with jax.enable_x64(True):
        bound = _checked(model)._bind(data)
        outcome = sample(set_up(method, bound.offers, schedule), schedule)
    values, stats = dict(outcome.trace.values), outcome.trace.stats
    offer = bound.offers.population or bound.offers.finite
    abundance = offer.abundance if offer else None
    kept = about_abundance(abundance, values.pop(LOG_P_SEEN, None), outcome.pmf)
    stats = {name: x.astype(bool) if name == "diverging" else x for name, x in stats.items()}
    versions = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    result = Fit(
        model=model,
        data=data,
        draws=_dataset(values, bound),
        method=outcome.name,
        seed=seed,
        priors=bound.priors,
        _stats=_dataset(stats, bound) if stats else xr.Dataset(),
        _abundance=kept,
        _details=tuple(filter(None, outcome.details)),
        _doubts=(*bound.warnings, *outcome.warnings, *_abundance_doubts(values, abundance)),
        _provenance={"requested": repr(method), "warmup": warmup, "versions": versions},
    )
    _warn(result.warnings)
    return result


def kernel(model: Model, data: Any, method: str | Method = "auto") -> Kernel:
    """The raw sampler, to run under your own `jit`, `vmap` and `lax.scan`.

    A pilot run with a fixed seed settles its proposal and sizes. Nothing checks your chains.

        k = jaxcr.kernel(model, data, "mcwm")
        state = k.step(key2, k.init(key1))
        k.read(state)["N"]
    """
    with jax.enable_x64(True):
        bound = _checked(model)._bind(data)
        schedule = Schedule(np.random.default_rng(0), unreviewed=True)
        setup = set_up(method, bound.offers, schedule)
    _warn((*bound.warnings, *setup.warnings))
    return Kernel(setup.name, setup.warmup, setup.sampler, setup.starts)


def simulate(
    model: Model,
    truth: Mapping[str, Any],
    *,
    occasions: int,
    replicates: int | None = None,
    seed: int | None = None,
    **study: Any,
) -> Any:
    """Simulate a data set from the model, or a list of `replicates` of them.

    Args:
        truth: A value for N and for each parameter that the model does not fix, named as in a
            fit's draws. `N_group` and `<covariate>_prob` are dicts by label.
        seed: A replicate depends only on this and on its place in the list.
        study: For `Closed`, `occasion_covariates`, as in `read_histories`. For `Hypergeometric`,
            `samples`, the size of each.
    """
    if not isinstance(truth, Mapping):
        raise ModelError(f"The truth is a dict such as {{'N': 100, 'p': 0.3}}, not {truth!r}.")
    count = 1 if replicates is None else whole_number("replicates", replicates, 1)
    sets = [
        _checked(model)._simulate(truth, np.random.default_rng(own), occasions=occasions, **study)
        for own in np.random.SeedSequence(_seed(seed)).spawn(count)
    ]
    return sets[0] if replicates is None else sets


def _checked(model: object) -> Model:
    if not isinstance(model, Model):
        given = getattr(model, "__name__", type(model).__name__)
        raise ModelError(f"The first argument is a model such as jaxcr.Closed(), not {given}.")
    return model


def _seed(seed: int | None) -> int:
    return secrets.randbelow(2**31) if seed is None else whole_number("seed", seed, 0)


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)


def _dataset(values: Mapping[str, np.ndarray], bound: Bound) -> xr.Dataset:
    """Counts first, and then the parameters in the order in which the model names them."""
    totals = [name for name in values if name in ("N", "N_group")]
    names = dict.fromkeys([*totals, *(n for n in bound.order if n in values), *values])
    variables = {
        name: (
            ("chain", "draw", *bound.dims.get(name, ())),
            values[name].astype(np.int64) if name in totals else values[name],
        )
        for name in names
    }
    chains, draws = next(iter(values.values())).shape[:2]
    coords = {dim: bound.coords[dim] for name in names for dim in bound.dims.get(name, ())}
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws), **coords})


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
    pressing = abundance is not None and presses(totals, abundance.seen, abundance.ceiling)
    if abundance is not None and np.any(pressing & (np.ptp(totals, axis=0) > 0)):
        doubts.append(
            f"N presses on its ceiling, the largest value that its prior allows "
            f"({np.max(abundance.ceiling):.0f}). The estimate depends on that bound."
        )
    return doubts
