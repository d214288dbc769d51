"""The picture of a posterior predictive check."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxcr.contracts.assessment import Compared
from jaxcr.results.plots.lettering import legible
from jaxcr.results.plots.panels import DARK, LIGHT, ORANGE, panels


def plot_check(p_values: pd.Series, compared: Mapping[str, Compared]) -> Figure:
    figure, grid = panels(len(compared), 2 if len(compared) in (2, 4) else 3, 4.2, 3.4)
    for (name, compared_tally), axes in zip(compared.items(), grid, strict=True):
        (_against_expected if compared_tally.tally.places is None else _in_a_row)(
            axes, compared_tally
        )
        title = f"{name}: p = {p_values[name]:.2g}"
        title += (
            f"\ntheir variance: p = {p_values[f'variance of {name}']:.2g}"
            if compared_tally.tally.times
            else ""
        )
        axes.set_title(title, fontsize="medium", parse_math=False)
        axes.legend(fontsize="small", frameon=False)
    return legible(figure)


def _in_a_row(axes: Axes, compared_tally: Compared) -> None:
    (counts, unit, axis, *_), places = compared_tally.tally, np.array(compared_tally.tally.places)
    width = 0.8 * np.diff(places).min() if len(places) > 1 else 0.8
    axes.bar(
        places,
        compared_tally.high - compared_tally.low,
        width,
        compared_tally.low,
        color=LIGHT,
        label="model, 95% range",
    )
    axes.hlines(compared_tally.expected, places - width / 2, places + width / 2, color=DARK)
    axes.plot(places, counts, "o", color="black", markersize=5, label="observed", clip_on=False)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=places.dtype.kind == "i", min_n_ticks=1))
    axes.set_xlabel(axis, parse_math=False)
    axes.set(ylabel=unit, ylim=(0, 1.25 * max(compared_tally.high.max(), counts.max(), 1)))


def _against_expected(axes: Axes, compared_tally: Compared) -> None:
    used = compared_tally.expected > 0
    counts, expected, low, high = (
        x[used] for x in (compared_tally.tally.counts, *compared_tally[1:])
    )
    axes.vlines(expected, low, high, color=LIGHT, label="model, 95% range", rasterized=True)
    outside = (counts < np.floor(low)) | (counts > np.ceil(high))
    for chosen, style, colour, label in (
        (~outside, "o", "black", "observed"),
        (outside, "^", ORANGE, "observed, outside it"),
    ):
        if chosen.any():
            x, y = expected[chosen], counts[chosen]
            axes.plot(x, y, style, color=colour, markersize=4, label=label, clip_on=False)
    top = 1.1 * max(high.max(initial=1), counts.max(initial=1))
    right = 1.1 * expected.max(initial=1)
    axes.plot([0, right], [0, right], color=DARK, linewidth=0.8)
    roots = (lambda x: np.sqrt(np.maximum(x, 0))), np.square
    for axis, scale, end in (
        (axes.xaxis, axes.set_xscale, right),
        (axes.yaxis, axes.set_yscale, top),
    ):
        scale("function", functions=roots)
        axis.set_ticks(np.square(MaxNLocator(5, integer=True).tick_values(0, np.sqrt(end))))
    axes.set(
        xlim=(0, right),
        ylim=(0, top),
        xlabel=f"expected {compared_tally.tally.unit}",
        ylabel="observed",
    )
