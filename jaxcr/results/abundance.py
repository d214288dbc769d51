"""The posterior of N, with less Monte Carlo error than its draws have."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxcr.contracts.model import Model
from jaxcr.inference.hardware import running_on
from jaxcr.parameters.abundance import Abundance, build_abundance, log_complement, log_weights

_MOST_VALUES, _MOST_TERMS = 100_000, 20_000_000


class Averaged(NamedTuple):
    pmf: pd.Series
    means: Float[
        np.ndarray, "chain draw"
    ]  # The terms of the mean, which show its Monte Carlo error


def about_abundance(
    seen: np.ndarray | None, log_p: np.ndarray | None, pmf: pd.Series | None
) -> xr.Dataset:
    """What a fit keeps for `posterior`, where its method gave it."""
    if pmf is not None:
        return xr.Dataset({"pmf": ("N", pmf.to_numpy())}, {"N": pmf.index.to_numpy()})
    if seen is None or log_p is None:
        return xr.Dataset()
    chances = (("chain", "draw", "group"), log_p)
    return xr.Dataset({"seen": ("group", seen), "log_p_seen": chances})


def posterior(model: Model, kept: xr.Dataset, totals: np.ndarray, group: int | None) -> Averaged:
    """The best that can be had for N, or for N in one group, whose draws are `totals`."""
    if "pmf" in kept:
        pmf = kept["pmf"].to_series()
        return Averaged(pmf, np.zeros(totals.shape))
    if "seen" not in kept or (group is None and len(kept["seen"]) > 1):
        return frequencies(totals)
    with running_on():
        abundance, _ = build_abundance(kept["seen"].values, model.priors, model.fixed)
    return rao_blackwell(abundance, group or 0, totals, kept["log_p_seen"].values[..., group or 0])


def frequencies(totals: np.ndarray) -> Averaged:
    values, counts = np.unique(totals, return_counts=True)
    return Averaged(pd.Series(counts / totals.size, values), totals)


def rao_blackwell(
    abundance: Abundance, group: int, totals: np.ndarray, log_p: np.ndarray
) -> Averaged:
    """The average of N's conditional distribution over the draws of the chance of being seen."""
    seen, reach = float(abundance.seen[group]), np.ptp(totals) + 20
    if reach > _MOST_VALUES / 3:
        return frequencies(totals)
    support = np.arange(max(totals.min() - reach, seen), totals.max() + reach)
    # Draws whose chances are all but equal share one conditional.
    edges = np.linspace(log_p.min(), log_p.max(), min(_MOST_TERMS // len(support), 2000))
    _, index, counts = np.unique(np.digitize(log_p, edges), return_inverse=True, return_counts=True)
    centres = np.bincount(index.ravel(), log_p.ravel()) / counts
    terms = log_weights(abundance, group, support)
    terms = terms + (support - seen) * log_complement(centres, np)[:, None]
    masses = np.exp(terms - terms.max(axis=1, keepdims=True))
    masses /= masses.sum(axis=1, keepdims=True)
    pmf = pd.Series(counts @ masses / counts.sum(), support.astype(np.int64))
    return Averaged(pmf[pmf > 0], (masses @ support)[index].reshape(totals.shape))


def quantile(pmf: pd.Series, share: float) -> Any:
    """The least N at which the distribution function reaches `share`."""
    place = np.searchsorted(pmf.cumsum().to_numpy(), share - 1e-12)
    return pmf.index[min(place, len(pmf) - 1)].item()


def describe(pmf: pd.Series) -> dict[str, float]:
    mean = pmf @ pmf.index
    shares = {"median": 0.5, "q2.5": 0.025, "q97.5": 0.975}
    moments = {"mean": mean, "sd": np.sqrt(pmf @ (pmf.index - mean) ** 2)}
    return moments | {name: quantile(pmf, share) for name, share in shares.items()}
