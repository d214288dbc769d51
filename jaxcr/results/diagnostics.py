"""The rows of a fit's summary, and the warnings about its convergence."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxcr.inference.convergence import LEAST_ESS, MOST_R_HAT, Checks, mcse

Rows = dict[str, dict[str, float]]


def scalars(draws: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar in the draws as (chain, draw), named like p[3]."""
    for name in draws.data_vars:
        values = draws.variables[name].values
        values = values.reshape(*values.shape[:2], -1)
        for place, label in enumerate(scalar_names(draws, str(name))):
            yield label, values[..., place]


def scalar_names(draws: xr.Dataset, name: str) -> list[str]:
    labels = (draws.variables[dim].values for dim in draws.variables[name].dims[2:])
    return [
        f"{name}[{', '.join(map(str, label))}]" if label else name
        for label in itertools.product(*labels)
    ]


def convergence(draws: xr.Dataset, checks: Checks) -> Rows:
    """The columns ess, r_hat and ess_tail."""
    return {
        label: mixing._asdict()
        for name in map(str, draws.data_vars)
        for label, mixing in zip(scalar_names(draws, name), checks[name], strict=True)
    }


def estimates(draws: xr.Dataset) -> Rows:
    """The columns mean, sd, median, q2.5, q97.5 and mcse, the last being that of the mean."""
    return {
        name: {column: float(x) for column, x in describe(values.ravel()).items()}
        | {"mcse": mcse(values)}
        for name, values in scalars(draws)
    }


def describe(values: np.ndarray) -> dict[str, np.ndarray]:
    """Summaries over the first axis. Those of whole numbers are whole where they are quantiles."""
    method: Any = "inverted_cdf" if values.dtype.kind == "i" else "linear"
    values = np.asarray(values, dtype=float)
    quantiles = np.quantile(values, [0.5, 0.025, 0.975], axis=0, method=method)
    moments = {"mean": values.mean(axis=0), "sd": values.std(axis=0, ddof=1)}
    return moments | dict(zip(("median", "q2.5", "q97.5"), quantiles, strict=True))


def convergence_warnings(rows: Mapping[str, Mapping[str, float]]) -> list[str]:
    warnings, advice = [], "Ask for more draws, or try another method."
    apart = {name: row["r_hat"] for name, row in rows.items() if row["r_hat"] > MOST_R_HAT}
    if apart:
        worst = max(apart, key=apart.__getitem__)
        warnings.append(
            f"The chains disagree: R-hat is {apart[worst]:.3f} for {worst}, and should "
            f"be at most {MOST_R_HAT}. {advice}"
        )
    short = {name: row["ess"] for name, row in rows.items() if row["ess"] < LEAST_ESS}
    thin = {name: row["ess_tail"] for name, row in rows.items() if row["ess_tail"] < LEAST_ESS}
    if short:
        worst = min(short, key=short.__getitem__)
        warnings.append(
            f"The draws are too few: the ESS is {short[worst]:.0f} for {worst}, and should "
            f"be at least {LEAST_ESS}. {advice}"
        )
    elif thin:
        worst = min(thin, key=thin.__getitem__)
        warnings.append(
            f"The draws are too few for an interval: the tail ESS is {thin[worst]:.0f} for "
            f"{worst}, and should be at least {LEAST_ESS}. {advice}"
        )
    return warnings
