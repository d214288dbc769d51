"""Pictures of a distance fit: the curve, the curve by covariate, and density by stratum."""

from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcr.models.distance.prediction import average_curve
from jaxcr.models.distance.selection import band_edges, select
from jaxcr.results import plots
from jaxcr.results.detection_plots import band, frame, thinned

_POINTS = 101
_MOST_WITH_BANDS = 4  # Curves in one panel. More are drawn as lines alone.
_DASHES = "-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))


def of(fit: Any) -> dict[str, Callable[[Any], Figure]]:
    """The first shows them all."""
    parts: dict[str, list[plots.Panel]] = {"detection": [over_histogram]}
    if names := fit.model._parsed.formula.variables:
        parts["covariates"] = [partial(by_covariate, name) for name in names]
    if by_stratum := [name for name in fit.draws.data_vars if name.startswith("D_stratum")]:
        parts["strata"] = [partial(plots.posterior, name) for name in by_stratum]
    # Without transects D is N over an area, and takes only such values.
    estimate = plots.estimate
    if "D" in fit.draws and fit.data.transects is not None:
        estimate = partial(plots.posterior, "D")
    first, *others = (panel for own in parts.values() for panel in own)
    parts = {"overview": [first, estimate, *others]} | parts
    return {name: partial(plots.side_by_side, own) for name, own in parts.items()}


def over_histogram(axes: Axes, fit: Any) -> None:
    """The bars are detections per unit of area, scaled to the curve's mean."""
    used = select(fit.model._parsed, fit.data)
    strip, seen = used.strip, len(used.rows)
    edges = np.linspace(strip.left, strip.right, int(np.clip(np.sqrt(seen), 4, 20)) + 1)
    if used.data.bands is not None:
        edges = band_edges(strip, used.data)
    areas = np.diff(edges**strip.power)
    expected = np.median(fit.draws["N"]) * areas / areas.sum()
    heights = np.histogram(used.data.distances, edges)[0] / expected
    axes.bar(
        edges[:-1], heights, np.diff(edges), align="edge", color=plots.LIGHT, edgecolor="white"
    )
    distances = np.linspace(0, strip.right, _POINTS)
    band(axes, distances, average_curve(used, thinned(fit), distances), plots.DARK)
    frame(axes, fit, "chance of detection")


def by_covariate(name: str, axes: Axes, fit: Any) -> None:
    """At each level, or at a number's 10%, 50% and 90% points; averaged over other covariates."""
    used = select(fit.model._parsed, fit.data)
    if name in used.layout.labels:
        labels = plots.shortened(used.layout.labels[name], lines=1)
        held = list(range(len(labels)))
    else:
        values = used.columns[name]
        held = np.unique(np.quantile(values, [0.1, 0.5, 0.9], method="nearest")).tolist()
        held = held if len(held) > 1 else [values.min(), values.max()]
        labels = [f"{value:.4g}" for value in held]
    distances, draws = np.linspace(0, used.strip.right, _POINTS), thinned(fit)
    styles = zip(cycle(plots.COLOURS), cycle(_DASHES))
    for label, value, (colour, dashes) in zip(labels, held, styles, strict=False):
        curves = average_curve(used, draws, distances, {name: value})
        if len(held) > _MOST_WITH_BANDS:
            curves = np.median(curves, axis=0, keepdims=True)
        band(axes, distances, curves, colour, linestyle=dashes, label=label)
    legend = axes.legend(title=name, fontsize="small", frameon=False, ncols=len(held) // 12 + 1)
    for text in *legend.get_texts(), legend.get_title():
        text.set_parse_math(False)
    frame(axes, fit, "chance of detection")
