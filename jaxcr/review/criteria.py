"""How well a model predicts an animal that it was not shown: PSIS-LOO and WAIC."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from jaxcr.results.posterior import for_arviz
from jaxcr.run.convergence import mixing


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
    _, first, places = np.unique(probes, axis=1, return_index=True, return_inverse=True)
    fitted = logsumexp(pooled[:, first], axis=0) - np.log(len(pooled))
    if criterion == "loo":
        elpd, shapes = _loo(log_likelihood[..., first])
        doubtful, reason = shapes > 0.7, "a Pareto k above 0.7"
    else:  # ArviZ 1 has no WAIC. The tests hold this to that of ArviZ 0.
        variances = pooled[:, first].var(axis=0)
        elpd = fitted - variances
        doubtful, reason = variances > 0.4, "a log likelihood whose variance is above 0.4"
    places = places.ravel()
    return Predictive(elpd[places], (fitted - elpd)[places], doubtful[places], reason)


def _loo(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A likelihood that no parameter moves has no tail to fit, and needs no weights."""
    import arviz

    elpd, shapes = log_likelihood[0, 0].copy(), np.zeros(log_likelihood.shape[-1])
    varies = np.ptp(log_likelihood, axis=(0, 1)) > 1e-9
    if not varies.any():
        return elpd, shapes
    totals = log_likelihood.sum(axis=-1)
    groups = {
        "posterior": xr.Dataset({"total": (("chain", "draw"), totals)}),
        "log_likelihood": xr.Dataset(
            {"y": (("chain", "draw", "row"), log_likelihood[..., varies])}
        ),
    }
    efficiency = min(mixing(totals).ess / totals.size, 1)
    with warnings.catch_warnings(action="ignore"):  # The caller has its own.
        found = arviz.loo(for_arviz(groups), pointwise=True, reff=efficiency)
    elpd[varies] = found.loo_i if hasattr(found, "loo_i") else found.elpd_i
    shapes[varies] = found.pareto_k
    return elpd, shapes
