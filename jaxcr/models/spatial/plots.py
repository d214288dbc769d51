"""Pictures of a spatial fit. Where there are several surveys, its maps show the first."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from jaxcr.models.spatial.maps import Maps
from jaxcr.plots.curves import band, frame, thinned
from jaxcr.plots.panels import DARK
from jaxcr.results.posterior import Posterior

_ANIMALS = "#D55E00"
_STYLES = tuple(zip((DARK, "#D55E00", "#009E73", "#CC79A7"), ("-", "--", "-.", ":"), strict=True))


def captures(fit: Posterior, cells: pd.DataFrame, centres: pd.DataFrame, axes: Axes) -> None:
    """Detectors and captures over the habitat that was used."""
    data, cells = fit.data, _first(fit, cells)
    axes.add_collection(_squares(cells, facecolors="#E3EBDD", label="habitat"))
    detectors = _first(fit, data.detectors)
    size = float(np.clip(120 / np.sqrt(len(detectors)), 0.3, 25))
    axes.scatter("x", "y", size, DARK, marker="+", data=detectors, lw=0.7, label="detectors")
    seen = data.captures[data.captures["detector"].isin(detectors.index)]
    ends = (
        table[["x", "y"]].to_numpy()[seen[name]]
        for table, name in ((centres, "animal"), (data.detectors, "detector"))
    )
    spokes = list(np.stack(list(ends), axis=1))
    axes.add_collection(LineCollection(spokes, colors=_ANIMALS, linewidths=0.6, label="captures"))
    axes.scatter("x", "y", 8, _ANIMALS, data=_first(fit, centres), label="activity centres")
    axes.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small", frameon=False
    )
    _frame(axes, fit)


def density(fit: Posterior, cells: pd.DataFrame, axes: Axes) -> None:
    """The formula's surface if it varies in space, and otherwise the realised one."""
    cells = _first(fit, cells)
    name = "expected" if np.ptp(cells["expected"]) > 1e-6 * cells["expected"].max() else "realised"
    squares = _squares(cells, array=cells[name].to_numpy(), cmap="viridis")
    axes.add_collection(squares)
    axes.figure.colorbar(squares, ax=axes, label=f"{name} density (per km²)", shrink=0.8)
    _frame(axes, fit)


def _first(fit: Posterior, table: pd.DataFrame) -> pd.DataFrame:
    return table[table["survey"] == fit.data.surveys[0]]


def _squares(cells: pd.DataFrame, **style: Any) -> PolyCollection:
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * cells.attrs["side"] / 2
    outlines = cells[["x", "y"]].to_numpy()[:, None] + corners
    return PolyCollection(outlines, linewidths=0, antialiased=False, rasterized=True, **style)


def _frame(axes: Axes, fit: Posterior) -> None:
    unit, surveys = fit.data.unit, fit.data.surveys
    axes.autoscale_view()
    axes.set(aspect="equal", ylabel=f"y ({unit})")
    axes.set_xlabel(
        f"x ({unit})" + (f", survey {surveys[0]}" if len(surveys) > 1 else ""), parse_math=False
    )
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=4)


def detection(fit: Posterior, maps: Maps, axes: Axes) -> None:
    """A curve for each of the first few combinations of factors. Numbers are at their means."""
    linears = [maps.layout.linears[name] for name in ("baseline", "sigma")]
    levels = {**linears[0].axes, **linears[1].axes}
    distances = np.linspace(0, 4 * maps.sigma, 80)
    combinations = itertools.product(*levels.values())
    for (colour, dashes), combination in zip(_STYLES, combinations, strict=False):
        factors = dict(zip(levels, combination, strict=True))
        new = pd.DataFrame({**linears[0].in_cells, **factors, "distance": distances})
        label = ", ".join(f"{name} {level}" for name, level in factors.items())
        curves = fit.model._predict(fit.data, thinned(fit), new)
        band(axes, distances, curves, colour, linestyle=dashes, label=label)
    for text in axes.legend(fontsize="small", frameon=False).get_texts() if levels else ():
        text.set_parse_math(False)
    frame(axes, fit, "chance at one detector on one occasion")
