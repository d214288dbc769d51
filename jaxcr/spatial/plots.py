"""Pictures of a spatial fit. Where there are several surveys, its maps show the first."""

import itertools
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from jaxcr.results.plots.panels import DARK, band, frame, side_by_side, thinned
from jaxcr.results.posterior import Posterior
from jaxcr.spatial.maps import Maps

_ANIMALS = "#D55E00"
_MARGIN = 2.5  # Of a map around the detectors, in sigma.
_LIMITS = {
    "expected_q2.5": "lower 95% limit",
    "expected": "mean",
    "expected_q97.5": "upper 95% limit",
}
_STYLES = tuple(zip((DARK, "#D55E00", "#009E73", "#CC79A7"), ("-", "--", "-.", ":"), strict=True))


def captures(
    fit: Posterior, cells: pd.DataFrame, centres: pd.DataFrame, maps: Maps, axes: Axes
) -> None:
    """Detectors and captures over the habitat that was used."""
    data, cells = fit.data, _in_view(maps, _first(maps, cells))
    centres = centres.iloc[maps.study.seen.of_rows].assign(survey=data.animals["survey"].to_numpy())
    axes.add_collection(_squares(cells, facecolors="#E3EBDD", label="habitat"))
    detectors = _first(maps, data.detectors)
    size = float(np.clip(120 / np.sqrt(len(detectors)), 0.3, 25))
    axes.scatter("x", "y", size, DARK, marker="+", data=detectors, lw=0.7, label="detectors")
    seen = data.captures[data.captures["detector"].isin(detectors.index)]
    ends = (
        table[["x", "y"]].to_numpy()[seen[name]]
        for table, name in ((centres, "animal"), (data.detectors, "detector"))
    )
    spokes = list(np.stack(list(ends), axis=1))
    axes.add_collection(LineCollection(spokes, colors=_ANIMALS, linewidths=0.6, label="captures"))
    axes.scatter("x", "y", 8, _ANIMALS, data=_first(maps, centres), label="activity centres")
    axes.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small", frameon=False
    )
    _frame(axes, maps)


def density(cells: pd.DataFrame, maps: Maps, axes: Axes) -> None:
    """The formula's surface if it varies in space, and otherwise the realised one."""
    cells = _first(maps, cells)
    is_even = np.ptp(cells["expected"]) <= 1e-6 * cells["expected"].max()
    name = "realised" if is_even and "realised" in cells else "expected"
    _coloured(cells, name, f"{name} density (per km²)", maps, axes)


def uncertainty(cells: pd.DataFrame, maps: Maps) -> Figure:
    """The formula's surface, its limits on the same scale, and its coefficient of variation."""
    cells = _first(maps, cells)
    cells = cells.assign(cv=100 * cells["expected_sd"] / cells["expected"])
    scale = 0, _in_view(maps, cells)["expected_q97.5"].quantile(0.99)
    panels = [
        partial(_coloured, cells, name, f"density, {words} (per km²)", maps, clim=scale)
        for name, words in _LIMITS.items()
    ]
    return side_by_side([*panels, partial(_coloured, cells, "cv", "CV of density (%)", maps)])


def _coloured(
    cells: pd.DataFrame, name: str, label: str, maps: Maps, axes: Axes, clim: Any = None
) -> None:
    cells = _in_view(maps, cells)
    squares = _squares(cells, array=cells[name].to_numpy().round(9), cmap="viridis", clim=clim)
    axes.add_collection(squares)
    axes.figure.colorbar(squares, ax=axes, label=label, shrink=0.8)
    detectors = _first(maps, maps.layout.data.detectors)
    size = float(np.clip(40 / np.sqrt(len(detectors)), 0.05, 8))
    axes.scatter("x", "y", size, "white", marker=".", data=detectors, lw=0)
    _frame(axes, maps)


def _first(maps: Maps, table: pd.DataFrame) -> pd.DataFrame:
    return table[table["survey"] == maps.layout.data.surveys[0]]


def _view(maps: Maps) -> tuple[np.ndarray, np.ndarray]:
    """Its least x and y, and its greatest. Farther out, the data say little."""
    places = _first(maps, maps.layout.data.detectors)[["x", "y"]].to_numpy()
    margin = max(_MARGIN * maps.sigma, np.ptp(places, axis=0).max() / 20)
    return places.min(axis=0) - margin, places.max(axis=0) + margin


def _in_view(maps: Maps, cells: pd.DataFrame) -> pd.DataFrame:
    (low, high), places, side = _view(maps), cells[["x", "y"]].to_numpy(), cells.attrs["side"]
    return cells[((places > low - side) & (places < high + side)).all(axis=1)]


def _squares(cells: pd.DataFrame, **style: Any) -> PolyCollection:
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * cells.attrs["side"] / 2
    outlines = cells[["x", "y"]].to_numpy()[:, None] + corners
    return PolyCollection(outlines, linewidths=0, antialiased=False, rasterized=True, **style)


def _frame(axes: Axes, maps: Maps) -> None:
    unit, surveys, (low, high) = maps.layout.data.unit, maps.layout.data.surveys, _view(maps)
    axes.set(aspect="equal", ylabel=f"y ({unit})", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_xlabel(
        f"x ({unit})" + (f", survey {surveys[0]}" if len(surveys) > 1 else ""), parse_math=False
    )
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=4)


def detection(fit: Posterior, maps: Maps, axes: Axes) -> None:
    """A curve for each of the first few combinations of factors. Numbers are at their means."""
    predictors = [maps.layout.predictors[name] for name in ("baseline", "sigma")]
    levels = {**predictors[0].axes, **predictors[1].axes}
    distances = np.linspace(0, 4 * maps.sigma, 80)
    numbers = {name: values[0] for name, values in maps.layout.typical_numbers.items()}
    combinations = itertools.product(*levels.values())
    for (colour, dashes), combination in zip(_STYLES, combinations, strict=False):
        factors = dict(zip(levels, combination, strict=True))
        new = pd.DataFrame(
            {**predictors[0].design_data.in_cells, **numbers, **factors, "distance": distances}
        )
        label = ", ".join(f"{name} {level}" for name, level in factors.items())
        curves = fit.model._predict(fit.data, thinned(fit), new)
        band(axes, distances, curves, colour, linestyle=dashes, label=label)
    for text in axes.legend(fontsize="small", frameon=False).get_texts() if levels else ():
        text.set_parse_math(False)
    frame(axes, fit, "chance at one detector on one occasion")
