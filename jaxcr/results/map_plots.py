"""Maps of a spatial fit. Where there are several surveys, they show the first."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection, PolyCollection

from jaxcr.results.plots import DARK

_ANIMALS = "#D55E00"


def captures(axes: Any, fit: Any) -> None:
    """Detectors and captures over the habitat that was used."""
    data, cells, centres = fit.data, _first(fit, fit._surface), fit.centres()
    axes.add_collection(_squares(fit, cells, facecolors="#E3EBDD", label="habitat"))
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


def density(axes: Any, fit: Any) -> None:
    """The formula's surface if it varies in space, and otherwise the realised one."""
    cells = _first(fit, fit._surface)
    name = "expected" if np.ptp(cells["expected"]) > 1e-6 * cells["expected"].max() else "realised"
    squares = _squares(fit, cells, array=cells[name].to_numpy(), cmap="viridis")
    axes.add_collection(squares)
    axes.figure.colorbar(squares, ax=axes, label=f"{name} density (per km²)", shrink=0.8)
    _frame(axes, fit)


def _first(fit: Any, table: pd.DataFrame) -> pd.DataFrame:
    return table[table["survey"] == fit.data.surveys[0]]


def _squares(fit: Any, cells: pd.DataFrame, **style: Any) -> PolyCollection:
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * fit._surface.attrs["side"] / 2
    outlines = cells[["x", "y"]].to_numpy()[:, None] + corners
    return PolyCollection(outlines, linewidths=0, antialiased=False, rasterized=True, **style)


def _frame(axes: Any, fit: Any) -> None:
    unit, surveys = fit.data.unit, fit.data.surveys
    axes.autoscale_view()
    axes.set(aspect="equal", ylabel=f"y ({unit})")
    axes.set_xlabel(f"x ({unit})" + f", survey {surveys[0]}" * (len(surveys) > 1), parse_math=False)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=4)
