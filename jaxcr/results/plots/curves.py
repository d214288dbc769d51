"""Detection curves, each with its 95% band."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxcr.results.posterior import Posterior

_DRAWS = 400


def thinned(fit: Posterior) -> dict[str, np.ndarray]:
    return {name: x[:: max(len(x) // _DRAWS, 1)] for name, x in fit._pooled.items()}


def band(axes: Axes, distances: np.ndarray, curves: np.ndarray, colour: str, **style: Any) -> None:
    low, median, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    axes.fill_between(distances, low, high, color=colour, alpha=0.25, linewidth=0)
    axes.plot(distances, median, color=colour, **style)


def frame(axes: Axes, fit: Posterior, label: str) -> None:
    axes.set(xlabel=f"distance ({fit.data.unit})", ylabel=label, ylim=(0, None))
    axes.margins(x=0)
