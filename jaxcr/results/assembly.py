"""From a model and its data to a fit, and from a fit to a longer one."""

import re
import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from jaxcr.design.abundance import COUNTS, LARGEST, LOG_P_SEEN, Abundance
from jaxcr.design.arrays import Values
from jaxcr.design.randomness import HostRandom
from jaxcr.models.base import Bound, Model
from jaxcr.results.abundance import about_abundance
from jaxcr.results.fit import Fit
from jaxcr.results.kinds import fit_class
from jaxcr.results.ridges import confounded
from jaxcr.run import convergence
from jaxcr.run.assumptions import Verdict, check_assumptions
from jaxcr.run.chains import Schedule, flat
from jaxcr.run.choice import read_method, set_up, write_method
from jaxcr.run.imputation import presses
from jaxcr.run.method import Method, Outcome, sample
from jaxcr.run.precision import float32_fault

_LIBRARIES = ("jaxcr", "jax", "numpyro", "blackjax", "numpy", "scipy", "xarray")


def fitted(
    model: Model,
    data: Any,
    bound: Bound,
    method: str | Method,
    schedule: Schedule,
    seed: int,
    **origin: Any,
) -> Fit:
    """A fit, with JAX in float64. `origin` is kept in its provenance."""
    provenance: dict[str, Any] = {
        "requested": write_method(method),
        "warmup": schedule.warmup,
        "float32": schedule.float32,
    }
    if bound.fingerprint:
        provenance["fingerprint"] = bound.fingerprint
    schedule, fault = _precise(bound, schedule)
    outcome = sample(set_up(method, bound.offers, schedule), schedule)
    outcome = outcome._replace(details=(*outcome.details, fault and f"in float64: {fault}"))
    inputs = {"model": model, "data": data, "seed": seed}
    return _assembled(inputs, bound, outcome, schedule.rng, provenance | origin)


def extended(fit: Fit, draws: int, progress: bool | None) -> Fit:
    """The fit's seed sets its sampler up again, and new random numbers drive it."""
    bound, provenance, sizes = fit._bound(), dict(fit._provenance), fit.draws.sizes
    settings = provenance["warmup"], progress, provenance.get("float32", False)
    schedule = Schedule(np.random.default_rng(fit.seed), sizes["chain"], draws, *settings)
    schedule, _ = _precise(bound, schedule)
    requested = provenance["requested"]
    method = read_method(requested) if isinstance(requested, dict) else fit.method
    if (setup := set_up(method, bound.offers, schedule)).name != fit.method:
        setup = set_up(fit.method, bound.offers, schedule)  # A review had called it in.
    rng = np.random.default_rng([fit.seed, sizes["draw"], provenance.get("replicate", 0), 1])
    outcome = sample(setup, replace(schedule, rng=rng), fit._ends)
    inputs = {"model": fit.model, "data": fit.data, "seed": fit.seed}
    provenance["extended"] = [*provenance.get("extended", []), sizes["draw"]]
    return _assembled(inputs, bound, outcome, rng, provenance, fit)


def _precise(bound: Bound, schedule: Schedule) -> tuple[Schedule, str]:
    fault = float32_fault(bound.offers.marginal, schedule.rng) if schedule.float32 else ""
    return replace(schedule, float32=False) if fault else schedule, fault


def _assembled(
    inputs: dict[str, Any],
    bound: Bound,
    outcome: Outcome,
    rng: np.random.Generator,
    provenance: dict[str, Any],
    earlier: Fit | None = None,
) -> Fit:
    values, abundance, checks = dict(outcome.trace.values), bound.offers.abundance, outcome.checks
    log_p = {LOG_P_SEEN: values.pop(LOG_P_SEEN)} if LOG_P_SEEN in values else {}
    stats = {k: x.astype(bool) if k == "diverging" else x for k, x in outcome.trace.stats.items()}
    values = bound.derive(HostRandom(rng), values)
    if earlier:
        values, stats = _after(earlier.draws, values), _after(earlier._stats, stats)
        log_p, checks = _after(earlier._abundance, log_p), {}
    pooled = {name: flat(x) for name, x in values.items()}
    positions = flat(outcome.trace.positions)
    verdict = _on_assumptions(bound, positions, pooled)
    doubts = [
        *inputs["data"].warnings,
        *bound.forewarnings,
        *bound.warnings,
        *verdict.warnings,
        *outcome.warnings,
    ]
    doubts += _abundance_doubts(values, abundance) if "N" in values else []
    doubts += [*bound.review(pooled), *confounded(bound, positions, pooled)]
    if earlier:
        kinds = set(map(_kind, doubts))
        doubts += [doubt for doubt in earlier._doubts if _kind(doubt) not in kinds]
    provenance |= {
        "versions": {k: sys.modules[k].__version__ for k in _LIBRARIES if k in sys.modules},
        "notes": [*bound.notes, *bound.remarks(pooled), *verdict.notes],
        "ceiling": [] if outcome.ceiling is None else outcome.ceiling.tolist(),
    }
    return fit_class(inputs["model"])(
        **inputs,
        draws=_dataset(values, bound),
        method=outcome.name,
        priors=bound.priors,
        _stats=_dataset(stats, bound) if stats else xr.Dataset(),
        _abundance=about_abundance(abundance, log_p.get(LOG_P_SEEN), outcome.pmf),
        _details=tuple(filter(None, outcome.details)),
        _doubts=tuple(doubts),
        _provenance=provenance,
        _ends=outcome.ends,
        _checks=checks | convergence.check({k: x for k, x in values.items() if k not in checks}),
    )


def _on_assumptions(bound: Bound, positions: np.ndarray, draws: Values) -> Verdict:
    if bound.empirical is None or not np.ptp(draws["N"]):
        return Verdict()
    build, advice = bound.empirical
    return check_assumptions(bound.offers, build(), advice, positions, draws["N"])


def _after(earlier: xr.Dataset, values: Values) -> Values:
    return {k: np.hstack([earlier[k].values, x]) for k, x in values.items() if k in earlier}


def _kind(warning: str) -> str:
    return re.sub(r"[\d.,]+", "", warning)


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
