"""How well a model predicts an animal that it was not shown: PSIS-LOO and WAIC.

Under the prior 1/N the posterior is the prior times each animal's likelihood given that it was
seen, so one can be left out.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from jaxcr.contracts.assessment import Assessment, Itemised
from jaxcr.contracts.marginal import Marginal
from jaxcr.errors import ModelError
from jaxcr.inference.accuracy import settle
from jaxcr.inference.chains import flat
from jaxcr.inference.convergence import mixing
from jaxcr.inference.density import Pointwise
from jaxcr.inference.proposal.weights import pareto_tail, smoothed
from jaxcr.inference.sharing import shared
from jaxcr.parameters.arrays import Array, Values
from jaxcr.results.posterior import Posterior

_MOST_CELLS = 2**28


def log_likelihood(fit: Posterior, most: int, assessment: Assessment | None = None) -> xr.DataArray:
    assessment = assessment or fit.model._assess(fit.data)
    itemised = assessment.itemised
    if itemised is None:
        raise ModelError(
            f"Under {type(fit.model).__name__} the animals' records are not independent, so none "
            "has a likelihood of its own, and none can be left out."
        )
    chains, length, animals = fit.draws.sizes["chain"], fit.draws.sizes["draw"], itemised.animals
    if chains * min(most, length) * len(animals) > _MOST_CELLS:
        most = _MOST_CELLS // chains // len(animals)
        raise ModelError(f"With {len(animals):,} rows, at most {most:,} draws a chain fit.")
    kept, points = positions(fit, most, itemised)
    target = settle(itemised.target, points).target
    records, log_p = by_row(target, itemised.log_records, points)
    found = records[:, itemised.record_index] + sum(
        described.log_jacobians for described in assessment.described
    )
    found -= log_p[:, itemised.groups] if log_p.size else 0
    coords = {"chain": kept["chain"], "draw": kept["draw"], "row": animals.index.to_numpy()}
    array = xr.DataArray(found.reshape(chains, -1, len(animals)), coords, name="log_likelihood")
    return array.assign_coords(animals=("row", animals.to_numpy()))


def positions(fit: Posterior, most: int, itemised: Itemised) -> tuple[xr.Dataset, np.ndarray]:
    """At most so many draws of each chain, evenly spaced; and their positions, pooled."""
    length = fit.draws.sizes["draw"]
    kept = fit.draws.isel(draw=np.linspace(0, length - 1, min(most, length)).astype(int))
    draws = {str(name): flat(x.values).astype(float) for name, x in kept.data_vars.items()}
    return kept, itemised.target.space.positions(draws | itemised.sources(draws))


def by_row(
    target: Marginal, log_records: Callable[[Any, Values], Array], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The records' log densities and the summary at each point."""
    form = shared(target)
    return Pointwise(_with_summary(log_records), form.target)(form.lifted(points))


@cache
def _with_summary(log_records: Callable[[Any, Values], Array]) -> Callable[..., Any]:
    def at(target: Marginal, position: Array) -> tuple[Array, Array]:
        values = target.space.constrain(position)[0]
        return log_records(target, values), target.evaluate(position)[1]

    return at


class Predictive(NamedTuple):
    """For one animal in each row."""

    elpd: np.ndarray
    penalty: np.ndarray
    doubtful: np.ndarray
    reason: str


def predictive(log_likelihood: np.ndarray, criterion: str) -> Predictive:
    """From (chain, draw, row). Rows that are alike are worked out once."""
    pooled = log_likelihood.reshape(-1, log_likelihood.shape[-1])
    probes = pooled[:: max(len(pooled) // 8, 1)]
    _, first, index = np.unique(probes, axis=1, return_index=True, return_inverse=True)
    fitted = logsumexp(pooled[:, first], axis=0) - np.log(len(pooled))
    if criterion == "loo":
        elpd, shapes = _loo(log_likelihood[..., first])
        doubtful, reason = shapes > 0.7, "a Pareto k above 0.7"
    else:  # ArviZ 1 has no WAIC. The tests hold this to that of ArviZ 0.
        variances = pooled[:, first].var(axis=0)
        elpd = fitted - variances
        doubtful, reason = variances > 0.4, "a log likelihood whose variance is above 0.4"
    index = index.ravel()
    return Predictive(elpd[index], (fitted - elpd)[index], doubtful[index], reason)


def _loo(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A likelihood that no parameter moves has no tail to fit, and needs no weights."""
    elpd, shapes = log_likelihood[0, 0].copy(), np.zeros(log_likelihood.shape[-1])
    varying = np.flatnonzero(np.ptp(log_likelihood, axis=(0, 1)) > 1e-9)
    totals = log_likelihood.sum(axis=-1)
    efficiency = min(mixing(totals).ess / totals.size, 1) if len(varying) else 1
    for row in varying:
        logs = log_likelihood[..., row].ravel()
        ratios = np.exp(logs.min() - logs)
        tail = pareto_tail(ratios, efficiency)
        weights = smoothed(ratios, tail)
        elpd[row], shapes[row] = logsumexp(logs, b=weights / weights.sum()), tail.k
    return elpd, shapes
