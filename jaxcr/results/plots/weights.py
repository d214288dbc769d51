"""The picture of a comparison."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcr.results.plots.panels import DARK, panels

_MOST, _LONGEST = 30, 60  # Models, and characters


def plot_weights(ranked: pd.DataFrame) -> Figure:
    """From the table, best first."""
    weights = ranked["weight"].dropna()
    shown = weights[:_MOST]
    names = [
        str(x) if len(str(x)) < _LONGEST else f"{str(x)[:_LONGEST]}\u2026" for x in shown.index
    ]
    figure, (axes,) = panels(1, 1, 4 + 0.075 * max(map(len, names)), 1 + 0.26 * len(shown))
    bars = axes.barh(np.arange(len(shown)), shown, color=DARK)
    axes.bar_label(bars, fmt="%.3f", padding=3, fontsize="small")
    axes.set_yticks(np.arange(len(shown)), names, parse_math=False)
    best = f", of the best {_MOST} of {len(weights):,} models" * (len(weights) > _MOST)
    axes.set(xlabel=f"weight{best}", xlim=(0, 1.15 * shown.max()), ylim=(len(shown) - 0.4, -0.6))
    return figure
