"""Pictures of a study, and of a calibration."""

import itertools
import math
import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from jaxcr.results.plots.lettering import legible
from jaxcr.study.spec import AXES

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP"
_TITLES = {
    "bias": "bias of the posterior {estimate}",
    "mse": "mean squared error",
    "posterior_sd": "posterior sd",
    "coverage": "coverage of the 95% interval",
    "width": "width of the 95% interval",
    "ess_per_second": "effective draws a second",
}


def plot_measures(rows: pd.DataFrame, estimate: str) -> Figure:
    """The grid's longest axis runs along the bottom, and the others make the series."""
    along = max(("design", "truth", "method", "model"), key=lambda axis: rows[axis].nunique())
    others = [axis for axis in AXES if axis != along and rows[axis].nunique() > 1]
    ticks = list(rows[along].unique())
    series = list(rows.groupby(others, sort=False)) if others else [((), rows)]
    figure, grid = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
    for (name, title), axes in zip(_TITLES.items(), grid.flat, strict=True):
        styles = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
        handles = []
        for k, ((_, rows), (colour, marker)) in enumerate(zip(series, styles, strict=False)):
            places = np.array([ticks.index(label) for label in rows[along]])
            places = places + 0.5 * ((k + 0.5) / len(series) - 0.5)
            errors = 1.96 * rows[f"{name}_mcse"].fillna(0)
            handles.append(
                axes.errorbar(places, rows[name], errors, fmt=marker, color=colour, ms=4)
            )
        if name in ("bias", "coverage"):
            axes.axhline(
                0.95 if name == "coverage" else 0, color="grey", linewidth=1, linestyle=":"
            )
        elif rows[name].max() > 30 * rows[name].min() > 0:
            axes.set_yscale("log")
        _label(axes, ticks, along, title.format(estimate=estimate))
    if others:
        labels = [", ".join(key) for key, _ in series]
        legend = figure.legend(handles, labels, loc="outside right center", title=", ".join(others))
        for text in legend.get_texts():
            text.set_parse_math(False)
    title = f"{rows['parameter'].iloc[0]}: means over replicates, with 95% Monte Carlo intervals"
    figure.suptitle(title, fontsize="medium", parse_math=False)
    return legible(figure)


def _label(axes: Any, ticks: list[str], along: str, title: str) -> None:
    short = [textwrap.shorten(tick, 40) if " " in tick else tick[:40] for tick in ticks]
    slant = {"rotation": 40, "ha": "right"} if sum(map(len, short)) > 36 else {}
    axes.set_xticks(range(len(ticks)), short, parse_math=False, **slant)
    axes.set(xlim=(-0.5, len(ticks) - 0.5), xlabel=along, ylabel=title)
    axes.spines[["top", "right"]].set_visible(False)


def plot_ranks(ranks: pd.DataFrame, levels: int, bins: int = 10) -> Figure:
    columns = min(ranks.shape[1], 3)
    rows = math.ceil(ranks.shape[1] / columns)
    size = 3.6 * columns, 2.7 * rows + 0.3
    figure, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for name, axes in zip(ranks, grid.flat, strict=False):
        of_name = ranks[name].dropna()
        axes.hist(of_name, np.linspace(0, levels, bins + 1), color=_COLOURS[0], edgecolor="white")
        axes.axhspan(*stats.binom(len(of_name), 1 / bins).interval(0.99), color="grey", alpha=0.3)
        axes.set_xlabel(f"rank of the true {name}", parse_math=False)
        axes.set_ylabel("replicates")
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid.flat[ranks.shape[1] :]:
        axes.remove()
    figure.suptitle("Calibrated: 99% of bars end in the band", fontsize="medium")
    return legible(figure)
