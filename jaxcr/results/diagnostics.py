"""Rank-normalised R-hat and bulk ESS (Vehtari et al. 2021), and the summary table.

The figures are ArviZ's. They are put together from NumPyro's estimators and one sort, because
ArviZ takes longer to import, and to rank the draws, than a fit takes to make them.
"""

import itertools
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import pandas as pd
import xarray as xr
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

MOST_R_HAT, LEAST_ESS = 1.01, 400


def scalars(draws: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar in the draws as (chain, draw), named like p[3]."""
    for name, variable in draws.data_vars.items():
        values = variable.values.reshape(*variable.shape[:2], -1)
        labels = itertools.product(*(draws[dim].values for dim in variable.dims[2:]))
        for place, label in enumerate(labels):
            suffix = f"[{', '.join(map(str, label))}]" if label else ""
            yield f"{name}{suffix}", values[..., place]


def convergence(draws: xr.Dataset) -> pd.DataFrame:
    """The columns ess and r_hat."""
    rows = {name: ess_and_r_hat(values) for name, values in scalars(draws)}
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=["ess", "r_hat"])


def estimates(draws: xr.Dataset) -> pd.DataFrame:
    """The columns mean, sd, median, q2.5, q97.5 and mcse, the last being that of the mean."""
    rows = {name: describe(x.ravel()) | {"mcse": _mcse(x)} for name, x in scalars(draws)}
    return pd.DataFrame(list(rows.values()), index=list(rows))


def describe(values: np.ndarray) -> dict[str, np.ndarray]:
    """Summaries over the first axis. Those of whole numbers are whole where they are quantiles."""
    method = "inverted_cdf" if values.dtype.kind == "i" else "linear"
    quantiles = np.quantile(values, [0.5, 0.025, 0.975], axis=0, method=method).astype(float)
    moments = {"mean": values.mean(axis=0), "sd": values.std(axis=0, ddof=1)}
    return moments | dict(zip(("median", "q2.5", "q97.5"), quantiles, strict=True))


def ess_and_r_hat(values: np.ndarray) -> tuple[float, float]:
    """From (chain, draw). R-hat is the worse of those for location and for spread."""
    halves = _halves(values)
    order = np.argsort(halves, axis=None)
    ordered = halves.ravel()[order]
    if ordered[0] == ordered[-1]:
        return float(values.size), 1.0
    distances = np.abs(ordered - (ordered[len(order) // 2 - 1] + ordered[len(order) // 2]) / 2)
    folded = np.argsort(distances, kind="stable")  # Two sorted runs, which this merges.
    bulk = _normal_scores(ordered, order).reshape(halves.shape)
    tail = _normal_scores(distances[folded], order[folded]).reshape(halves.shape)
    with np.errstate(all="ignore"):
        r_hat = np.fmax(gelman_rubin(bulk), gelman_rubin(tail))
    return _ess(bulk), float(r_hat)


def convergence_warnings(table: pd.DataFrame) -> list[str]:
    warnings, advice = [], "Ask for more draws, or try another method."
    if table["r_hat"].max() > MOST_R_HAT:
        worst = table["r_hat"].idxmax()
        warnings.append(
            f"The chains disagree: R-hat is {table['r_hat'][worst]:.3f} for {worst}, and should "
            f"be at most {MOST_R_HAT}. {advice}"
        )
    if table["ess"].min() < LEAST_ESS:
        worst = table["ess"].idxmin()
        warnings.append(
            f"The draws are too few: the ESS is {table['ess'][worst]:.0f} for {worst}, and should "
            f"be at least {LEAST_ESS}. {advice}"
        )
    return warnings


def _halves(values: np.ndarray) -> np.ndarray:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]]).astype(float)


def _mcse(values: np.ndarray) -> float:
    sd = values.std(ddof=1)
    return float(sd / np.sqrt(_ess(_halves(values)))) if np.ptp(values) else 0.0


def _ess(chains: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        ess = float(effective_sample_size(chains))
    most = chains.size * np.log10(chains.size)  # Stan's cap, for chains that anticorrelate.
    return float(len(chains) if np.isnan(ess) else ess if 0 < ess < most else most)


def _normal_scores(ordered: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The normal quantile of each draw's rank, with ties averaged, in the draws' own order."""
    edges = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])
    scores = np.empty(len(order))
    scores[order] = np.repeat(_quantiles(len(order))[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores


@lru_cache(maxsize=2)
def _quantiles(size: int) -> np.ndarray:
    """Blom's scores for the ranks 1, 1.5, 2, ..., size."""
    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
