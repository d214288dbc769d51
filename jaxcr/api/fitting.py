"""One model fitted to one data set."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcr.api.arguments import checked_model, checked_schedule, checked_seed
from jaxcr.api.fit import Fit, as_fit
from jaxcr.api.sampling import sample_settled, settle
from jaxcr.contracts.model import Model
from jaxcr.errors import DataError, Forewarning, warn
from jaxcr.inference.chains import Schedule
from jaxcr.inference.choice import set_up
from jaxcr.inference.device import alone
from jaxcr.inference.hardware import CPU, requested, running_on, with_one_numpy_thread
from jaxcr.inference.kernel import Kernel, Parts
from jaxcr.inference.method import Method, Setup
from jaxcr.inference.modes.partition import unweighed
from jaxcr.inference.placement import placed, quicker_for


def fit(
    model: Model,
    data: Any,
    *,
    method: str | Method = "auto",
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    dispersion: float = 1.0,
    seed: int | None = None,
    dtype: str = "float64",
    device: str | None = None,
    progress: bool | None = None,
) -> Fit:
    """Sample the posterior.

    Args:
        model: Such as `Closed()` or `CJS()`.
        data: What that model's reader returns, or `simulate`.
        method: "auto", "exact", "marginal", "hmc", "nuts", "gibbs", "mcwm", "mcmh", "gimh",
            "augmentation", "rjmcmc" or "markov-basis"; or an `HMC`, `NUTS`, `MCWM`,
            `Augmentation`, `RJMCMC` or `MarkovBasis` with settings.
        chains: By default, 4 on a CPU and 32 on a GPU.
        draws, warmup: Steps kept and discarded in each chain. The defaults depend on the method.
        dispersion: The overdispersion, such as a check's `c_hat`. It divides the log likelihood,
            which widens every interval. One under 1 is taken as 1.
        seed: The same seed gives the same draws on the same kind of device. By default one is
            chosen, and kept in the fit.
        dtype: The chains' precision, whatever JAX's own setting is. "float32" is for GPUs, and
            gives way to float64 where its rounding would matter.
        device: "cpu" or "gpu". By default a GPU, if there is one, takes only a large fit.
        progress: Whether to show it on standard error. By default, only after a few seconds.

    Returns:
        A `Fit`. Its `model` has written out whatever the data settled, such as a wider buffer.

    Raises:
        DataError, ModelError: The data, the model or a setting cannot be used.

    Warns:
        FitWarning: The result may be wrong. The fit keeps these in `warnings`.

    Example:
        >>> model = jaxcr.Closed()
        >>> fit = jaxcr.fit(model, jaxcr.read_histories("voles.csv"), seed=1)
    """
    model, seed, asked_for = checked_model(model), checked_seed(seed), requested(device)
    lengths = CPU.chains if chains is None else chains, draws, warmup
    schedule = checked_schedule(seed, *lengths, dtype, progress=progress, dispersion=dispersion)
    with running_on():
        settled = settle(model, data, method)
    bound = settled.bound
    warn(bound.forewarnings, Forewarning)
    hardware = asked_for or quicker_for(bound.offers, schedule)
    if chains is None:
        schedule = replace(schedule, chains=hardware.chains)
    with running_on(hardware), with_one_numpy_thread(), schedule.progress.ticking():
        where = placed(asked_for is not None)
        posterior = alone(sample_settled(settled, data, method, schedule, seed, where)).posterior()
    warn(message for message in posterior.warnings if message not in bound.forewarnings)
    return as_fit(posterior)


def kernel(model: Model, data: Any, method: str | Method = "auto") -> Kernel:
    """The raw sampler, to run under your own `jit`, `vmap` and `lax.scan`.

    A pilot run with a fixed seed settles its proposal and sizes. Nothing checks your chains.

    Args:
        model, method: As in `fit`.
        data: As in `fit`; or a list of data sets of one design, which then step together.

    Returns:
        A `Kernel`.

    Example:
        >>> import jax
        >>> kernel = jaxcr.kernel(jaxcr.Closed(), jaxcr.read_histories("voles.csv"), "marginal")
        >>> state = kernel.init(jax.random.key(0))
        >>> kernel.read(kernel.step(jax.random.key(1), state))["N"]
    """
    is_of_many = isinstance(data, list | tuple)
    if is_of_many and not data:
        raise DataError("The list of data sets is empty.")
    first, parts = _set_up_alone(checked_model(model), data[0] if is_of_many else data, method)
    same = first.name if method == "auto" else method
    others = [_set_up_alone(model, each, same)[1] for each in data[1:]] if is_of_many else []
    return Kernel(first.name, first.warmup, [parts, *others], is_of_many)


def _set_up_alone(model: Model, data: Any, method: str | Method) -> tuple[Setup, Parts]:
    with running_on():
        bound = settle(model, data, method).bound
    warn(bound.forewarnings, Forewarning)
    schedule = Schedule(np.random.default_rng(0), unreviewed=True)
    with running_on(requested(None) or quicker_for(bound.offers, schedule)):
        setup = alone(set_up(method, bound.offers, schedule))
    warn((*bound.warnings, *setup.warnings))
    if setup.basins is not None:
        search, jumps = setup.basins.search, setup.name in ("marginal", "hmc", "nuts")
        warn(search.warnings if jumps else search.warnings + unweighed(search))
    return setup, Parts(setup.sampler, setup.starts, bound.derive)
