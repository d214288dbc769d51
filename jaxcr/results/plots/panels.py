"""Pictures of a fit."""

import math
import textwrap
import unicodedata
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator

from jaxcr.errors import ModelError, suggest
from jaxcr.parameters.abundance import COUNTS
from jaxcr.results.answers import unit_of
from jaxcr.results.diagnostics import scalars
from jaxcr.results.posterior import Posterior

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"
DARK, ORANGE, LIGHT = *COLOURS[:2], "#A9D0E8"
Panel = Callable[[Axes], None]  # Draws on axes.
Plots = dict[str, Callable[[], Figure]]  # By name. The first is the default.
_SHORT_LABEL, _LINE = 10, 18  # In characters.


def plot_fit(draws: xr.Dataset, summary: pd.DataFrame) -> Figure:
    """A histogram for each scalar, N first, and intervals for each parameter that has labels."""
    names = [str(name) for name in draws.data_vars]
    figure, grid = panels(len(names))
    for name, axes in zip(names, grid, strict=True):
        _panel(axes, draws, name, summary)
    figure.suptitle("Posterior medians and 95% intervals", fontsize="medium")
    return figure


def panels(
    count: int, columns: int = 3, width: float = 3.6, height: float = 2.7
) -> tuple[Figure, list[Axes]]:
    """So many axes, each of this size in inches. Four make a square."""
    columns = min(count, 2 if count == 4 else columns)
    rows = math.ceil(count / columns)
    layout = ConstrainedLayoutEngine(hspace=0.08)
    figure = plt.figure(figsize=(width * columns, height * rows + 0.3), layout=layout)
    grid = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def chosen(plots: Plots, kind: str | None) -> Callable[[], Figure]:
    """The first is the default."""
    if kind is not None and kind not in list(plots):
        raise ModelError(f"There is no plot {kind!r}. {suggest(kind, plots)}")
    return plots[kind or next(iter(plots))]


def with_overview(parts: Mapping[str, Panel], *more: Panel) -> Plots:
    """All the panels and some more together, or one alone."""
    alone: Plots = {name: partial(side_by_side, [panel]) for name, panel in parts.items()}
    return {"overview": partial(side_by_side, [*parts.values(), *more]), **alone}


def side_by_side(parts: list[Panel]) -> Figure:
    figure, grid = panels(len(parts), 2, 5.2, 4.0)
    for panel, axes in zip(parts, grid, strict=True):
        panel(axes)
    return figure


def axis_label(name: str) -> str:
    stem = name.partition("[")[0]
    unit = "animals" if stem in COUNTS else unit_of(stem)
    unit = unit and f" ({unit})"
    return (name if len(name) <= _LINE + 6 else shortened([name])[0]) + unit


def posterior(fit: Posterior, name: str, axes: Axes) -> None:
    """One of the draws: a histogram, or intervals if it has labels."""
    _panel(axes, fit.draws, name, fit.summary())


def _panel(axes: Axes, draws: xr.Dataset, name: str, summary: pd.DataFrame) -> None:
    if draws[name].ndim == 2:
        _histogram(axes, name, draws[name].values.ravel(), summary.loc[name])
    else:
        _intervals(axes, draws[name], summary.loc[[key for key, _ in scalars(draws[[name]])]])
    for axis in (axes.xaxis, axes.yaxis) if "units" in draws[name].attrs else ():
        if axis.get_label_text() == name:
            axis.set_label_text(f"{name} ({draws[name].attrs['units']})", parse_math=False)


def estimate(fit: Posterior, axes: Axes) -> None:
    """D's bars are N's, since equal ones would hold unequal numbers of its values."""
    if "D_expected" in fit.draws:
        posterior(fit, "D_expected", axes)
        return
    name, totals = "D" if "D" in fit.draws else "N", fit.draws["N"].values.ravel()
    _histogram(
        axes, name, totals, fit.summary().loc[name], float(fit.draws[name][0, 0] / totals[0])
    )


def _histogram(axes: Axes, name: str, values: np.ndarray, row: pd.Series, scale: float = 1) -> None:
    low, high = np.quantile(values, [0.001, 0.995])
    whole = values.dtype.kind == "i"
    if whole and high > 50 * max(low, 1):
        edges = np.geomspace(low, high, 41)
        axes.set_xscale("log")
    elif whole:
        width = math.ceil((high - low + 1) / 50)
        edges = np.arange(math.floor(low) - 0.5, high + width + 0.5, width)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=scale == 1, min_n_ticks=1))
    else:
        edges = np.histogram_bin_edges(values, 40, (low, high))
    shares, edges = np.histogram(values, edges)[0] / len(values), edges * scale
    inside = (edges[1:] > row["q2.5"]) & (edges[:-1] < row["q97.5"])
    colours = np.where(inside, DARK, LIGHT)
    axes.bar(edges[:-1], shares, np.diff(edges), align="edge", color=colours)
    axes.axvline(row["median"], color="black", linewidth=1)
    median, lower, upper = (
        format(row[k], ",.0f" if whole and (scale == 1 or row["median"] > 100) else ".3g")
        for k in ("median", "q2.5", "q97.5")
    )
    axes.set_title(f"{median} ({lower} to {upper})", fontsize="medium")
    axes.set_xlabel(axis_label(name), parse_math=False)
    axes.set_ylabel("probability")


def _intervals(axes: Axes, variable: xr.DataArray, rows: pd.DataFrame) -> None:
    """Short labels go below the axes. Long ones would flatten them there, so they go beside."""
    places, every = np.arange(len(rows)), math.ceil(len(rows) / 12)
    labels = [key[len(str(variable.name)) + 1 : -1] for key in rows.index][::every]
    along: Axis
    values: Axis
    if max(map(len, labels)) > _SHORT_LABEL:
        along, values = axes.yaxis, axes.xaxis
        axes.hlines(places, rows["q2.5"], rows["q97.5"], color=DARK)
        axes.plot(rows["median"], places, "o", color=DARK, markersize=4)
        axes.set_ylim(len(rows) - 0.5, -0.5)
        labels = shortened(labels, lines=2 if len(labels) <= 5 else 1)
        along.set_ticks(places[::every], labels, fontsize="small", parse_math=False)
    else:
        along, values = axes.xaxis, axes.yaxis
        axes.vlines(places, rows["q2.5"], rows["q97.5"], color=DARK)
        axes.plot(places, rows["median"], "o", color=DARK, markersize=4)
        axes.set_xlim(-0.5, len(rows) - 0.5)
        rotation = 60 if sum(map(len, labels)) > 30 else 0
        along.set_ticks(places[::every], labels, rotation=rotation, parse_math=False)
    dims = [str(dim).removeprefix(f"{variable.name}_") for dim in variable.dims[2:]]
    along.set_label_text(", ".join("index" if x.isdecimal() else x for x in dims), parse_math=False)
    values.set_label_text(axis_label(str(variable.name)), parse_math=False)


def shortened(labels: list[str], lines: int = 2) -> list[str]:
    """Wrapped, or without their middles if that takes more lines; numbered if then alike."""

    def cut(label: str) -> str:
        is_wide = any(unicodedata.east_asian_width(character) in "WF" for character in label)
        width = _LINE // 2 if is_wide else _LINE
        wrapped = textwrap.wrap(label, width)
        if len(wrapped) <= lines:
            return "\n".join(wrapped)
        half = width * lines // 2 - 1
        return label[:half] + "\u2026" + ("\n" if lines > 1 else "") + label[-half:]

    short = [cut(label) for label in labels]
    if len(set(short)) == len(set(labels)):
        return short
    return [f"{place}. {label}" for place, label in enumerate(short, 1)]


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
