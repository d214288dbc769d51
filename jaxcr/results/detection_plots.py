"""Detection curves, each with its 95% band."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.models.distance.binding import average_curve, used
from jaxcr.results.plots import DARK, LIGHT

_STYLES = tuple(zip((DARK, "#D55E00", "#009E73", "#CC79A7"), ("-", "--", "-.", ":"), strict=True))
_DRAWS = 400


def by_distance(axes: Any, fit: Any) -> None:
    """A curve for each of the first few combinations of factors. Numbers are at their means."""
    linears = [fit._maps.layout.linears[name] for name in ("baseline", "sigma")]
    levels = linears[0].axes | linears[1].axes
    distances = np.linspace(0, 4 * fit._maps.sigma, 80)
    combinations = itertools.product(*levels.values())
    for (colour, dashes), combination in zip(_STYLES, combinations, strict=False):
        factors = dict(zip(levels, combination, strict=True))
        new = pd.DataFrame({**linears[0].typical, **factors, "distance": distances})
        label = ", ".join(f"{name} {level}" for name, level in factors.items())
        curves = fit.model._predict(fit.data, _thinned(fit), new)
        _band(axes, distances, curves, colour, linestyle=dashes, label=label)
    for text in axes.legend(fontsize="small", frameon=False).get_texts() if levels else ():
        text.set_parse_math(False)
    _frame(axes, fit, "chance at one detector on one occasion")


def over_histogram(axes: Any, fit: Any) -> None:
    """The bars are detections per unit of area, scaled to the curve's mean."""
    settings = fit.model._parsed
    _, width, rows, _ = used(settings, fit.data)
    distances, power = np.linspace(0, width, 101), settings.power
    curves = average_curve(settings, fit.data, _thinned(fit), distances)
    edges = np.linspace(0, width, int(np.clip(np.sqrt(len(rows)), 4, 20)) + 1)
    shares = np.histogram(fit.data.distances[rows], edges)[0] / len(rows)
    heights = shares / np.diff((edges / width) ** power) * len(rows) / np.median(fit.draws["N"])
    axes.bar(edges[:-1], heights, np.diff(edges), align="edge", color=LIGHT, edgecolor="white")
    _band(axes, distances, curves, DARK)
    _frame(axes, fit, "chance of detection")


def _thinned(fit: Any) -> dict[str, np.ndarray]:
    return {name: x[:: max(len(x) // _DRAWS, 1)] for name, x in fit._pooled.items()}


def _band(axes: Any, distances: np.ndarray, curves: np.ndarray, colour: str, **style: Any) -> None:
    low, median, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    axes.fill_between(distances, low, high, color=colour, alpha=0.25, linewidth=0)
    axes.plot(distances, median, color=colour, **style)


def _frame(axes: Any, fit: Any, label: str) -> None:
    axes.set(xlabel=f"distance ({fit.data.unit})", ylabel=label, ylim=(0, None))
    axes.margins(x=0)
