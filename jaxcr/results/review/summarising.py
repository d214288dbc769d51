"""From a run of the chains to named draws, with every reason found to doubt them."""

import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxcr.contracts.model import Bound, Model
from jaxcr.data.together import as_one
from jaxcr.inference import convergence
from jaxcr.inference.assumptions import Verdict, check_assumptions
from jaxcr.inference.augmentation import presses
from jaxcr.inference.chains import Schedule, flat
from jaxcr.inference.choice import write_method
from jaxcr.inference.device import Calls
from jaxcr.inference.method import Method, Outcome
from jaxcr.inference.traced_summary import COLUMNS
from jaxcr.parameters.abundance import LARGEST, LOG_P_SEEN, Abundance
from jaxcr.parameters.arrays import Values
from jaxcr.results import diagnostics
from jaxcr.results.abundance import about_abundance
from jaxcr.results.naming import Naming
from jaxcr.results.posterior import Posterior
from jaxcr.results.review.ridges import confounded

_LIBRARIES = ("jaxcr", "jax", "numpyro", "blackjax", "numpy", "scipy", "xarray")
_MIXTURE_REACH = 2


def provenance_of(bound: Bound, method: str | Method, schedule: Schedule) -> dict[str, Any]:
    """What must be kept of a request, for its chains to be continued."""
    provenance: dict[str, Any] = {
        "requested": write_method(method),
        "warmup": schedule.warmup,
        "float32": schedule.float32,
    }
    if schedule.dispersion != 1:
        provenance["dispersion"] = schedule.dispersion
    if bound.fingerprint:
        provenance["fingerprint"] = bound.fingerprint
    return provenance


@dataclass(frozen=True)
class Reviewed:
    """All that a `Posterior` holds, as plain arrays. A batch builds one only if it is looked at."""

    facts: dict[str, Any]  # Its fields that are no Dataset
    naming: Naming
    values: Values
    stats: tuple[Naming, Values]
    abundance: tuple[np.ndarray | None, np.ndarray | None, pd.Series | None]

    def posterior(self) -> Posterior:
        stats_naming, stats = self.stats
        return Posterior(
            draws=self.naming.dataset(self.values),
            _stats=stats_naming.dataset(stats),
            _abundance=about_abundance(*self.abundance),
            **self.facts,
        )

    @cached_property
    def rows(self) -> diagnostics.Rows:
        """Of its summary."""
        known = self.facts["_known_rows"]
        return known if known and self.facts["method"] != "exact" else self.posterior()._rows()

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.facts["_doubts"], *diagnostics.convergence_warnings(self.rows))


def summarise(
    model: Model,
    data: Any,
    seed: int,
    bound: Bound,
    outcome: Outcome,
    provenance: Mapping[str, Any],
    verdict: Verdict,
    earlier: Posterior | None = None,
) -> Reviewed:
    """Name the draws, and review them. JAX must be in float64.

    Args:
        provenance: As `provenance_of` gives it, with anything else to keep.
        verdict: As `on_assumptions` gives it.
        earlier: That whose chains these continue.
    """
    data = as_one(data)
    trace, values, checks, table = outcome.trace, outcome.values, outcome.checks, outcome.table
    log_p = {name: x for name, x in trace.values.items() if name == LOG_P_SEEN}
    stats = {
        name: x.astype(bool) if name == "diverging" else x
        for name, x in trace.stats.items()
        if not name.startswith("_")
    }
    if outcome.modes is not None:
        stats["mode"] = outcome.modes
    if earlier is not None:
        values, stats = _after(earlier.draws, values), _after(earlier._stats, stats)
        log_p, checks, table = _after(earlier._abundance, log_p), convergence.check(values), {}

    pooled = {name: flat(x) for name, x in values.items()}
    positions = flat(trace.positions) if outcome.is_in_the_space else None
    doubts = [*data.warnings, *bound.forewarnings, *bound.warnings]
    doubts += [*verdict.warnings, *outcome.warnings]
    doubts += about_totals(values, bound.offers.abundance)
    doubts += [*bound.review(pooled), *confounded(bound, positions, pooled)]
    if earlier is not None:
        kinds = set(map(_kind, doubts))
        doubts += [doubt for doubt in earlier._doubts if _kind(doubt) not in kinds]

    notes = *bound.notes, *bound.remarks(pooled), *verdict.notes
    naming, rows = Naming.of(values, bound), None
    if table.keys() == values.keys():
        rows = {
            label: dict(zip(COLUMNS, row, strict=True))
            for name, labels in naming.scalars.items()
            for label, row in zip(labels, table[name].tolist(), strict=True)
        }
    facts = {
        "model": model,
        "data": data,
        "method": outcome.name,
        "seed": seed,
        "priors": bound.priors,
        "_details": tuple(filter(None, outcome.details)),
        "_doubts": tuple(doubts),
        "_provenance": {
            **provenance,
            "versions": {k: sys.modules[k].__version__ for k in _LIBRARIES if k in sys.modules},
            "notes": [*provenance.get("settled", ()), *notes],
            "ceiling": [] if outcome.ceiling is None else outcome.ceiling.tolist(),
        },
        "_ends": outcome.ends,
        "_checks": checks,
        "_known_rows": rows,
    }
    seen = None if bound.offers.abundance is None else np.asarray(bound.offers.abundance.seen)
    abundance = seen, log_p.get(LOG_P_SEEN), outcome.pmf
    return Reviewed(facts, naming, values, (Naming.of(stats, bound), stats), abundance)


def on_assumptions(bound: Bound, outcome: Outcome, is_stacked: bool = False) -> Calls[Verdict]:
    """Whether N rests on the distribution that is assumed for the covariates."""
    if bound.empirical is None:
        return Verdict()
    build, advice, _, name = bound.empirical
    positions = flat(outcome.trace.positions)
    totals = outcome.values[name].reshape(len(positions), -1).sum(axis=1)
    if not np.ptp(totals):
        return Verdict()
    name = name if name == "N" else f"the sum of {name}"
    return (
        yield from check_assumptions(
            bound.offers, build(), advice, positions, totals, name, is_stacked
        )
    )


def _after(earlier: xr.Dataset, values: Values) -> Values:
    return {k: np.hstack([earlier[k].values, x]) for k, x in values.items() if k in earlier}


def _kind(warning: str) -> str:
    return re.sub(r"[\d.,]+", "", warning)


def about_totals(values: Values, abundance: Abundance | None) -> list[str]:
    """Warnings, from draws by chain."""
    if "N" in values:
        return _abundance_doubts(values, abundance)
    return (
        _abundance_doubts(_each_as_a_group(values), None, "a period")
        if "unmarked" in values
        else []
    )


def _each_as_a_group(values: Values) -> Values:
    """For a model that has an N in each period, and no total."""
    each = np.maximum(values["N_t"].reshape(*values["N_t"].shape[:2], -1), 1)
    return values | {"N": each.sum(axis=-1), "N_group": each}


def _abundance_doubts(
    values: Mapping[str, np.ndarray], abundance: Abundance | None, part: str = "a group"
) -> list[str]:
    doubts = []
    totals = flat(values.get("N_group", values["N"][..., None]))
    median, upper = np.quantile(totals, [0.5, 0.975], axis=0)
    seen = np.ones(len(median)) if abundance is None else abundance.seen
    reach = np.max(upper[seen > 0] / median[seen > 0])  # Where none was seen, N may well be 0.
    if reach > 8:
        whose = f"N in {part}" if len(median) > 1 else "N"
        doubts.append(
            f"The data barely bound {whose}: its interval reaches "
            f"{reach:,.0f} times its median. That limit rests on the priors, and N's mean and sd "
            "are meaningless."
        )
    if reach > _MIXTURE_REACH and "mixture_prob" in values:
        doubts.append(
            f"A class of the mixture may be hardly ever caught, so the data barely bound N: its "
            f"interval reaches {reach:.1f} times its median, and that limit rests on the priors. "
            "Report the lower limit, or give a prior that rules out so shy a class."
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
