"""Detection curves, each with its 95% band."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.results.plots import DARK

STYLES = tuple(zip((DARK, "#D55E00", "#009E73", "#CC79A7"), ("-", "--", "-.", ":"), strict=True))
_DRAWS = 400


def by_distance(axes: Any, fit: Any) -> None:
    """A curve for each of the first few combinations of factors. Numbers are at their means."""
    linears = [fit._maps.layout.linears[name] for name in ("baseline", "sigma")]
    levels = linears[0].axes | linears[1].axes
    distances = np.linspace(0, 4 * fit._maps.sigma, 80)
    combinations = itertools.product(*levels.values())
    for (colour, dashes), combination in zip(STYLES, combinations, strict=False):
        factors = dict(zip(levels, combination, strict=True))
        new = pd.DataFrame({**linears[0].typical, **factors, "distance": distances})
        label = ", ".join(f"{name} {level}" for name, level in factors.items())
        curves = fit.model._predict(fit.data, thinned(fit), new)
        band(axes, distances, curves, colour, linestyle=dashes, label=label)
    for text in axes.legend(fontsize="small", frameon=False).get_texts() if levels else ():
        text.set_parse_math(False)
    frame(axes, fit, "chance at one detector on one occasion")


def thinned(fit: Any) -> dict[str, np.ndarray]:
    return {name: x[:: max(len(x) // _DRAWS, 1)] for name, x in fit._pooled.items()}


def band(axes: Any, distances: np.ndarray, curves: np.ndarray, colour: str, **style: Any) -> None:
    low, median, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    axes.fill_between(distances, low, high, color=colour, alpha=0.25, linewidth=0)
    axes.plot(distances, median, color=colour, **style)


def frame(axes: Any, fit: Any, label: str) -> None:
    axes.set(xlabel=f"distance ({fit.data.unit})", ylabel=label, ylim=(0, None))
    axes.margins(x=0)
