"""Pictures of a distance fit: the curve, the curve by covariate, and density by stratum."""

from collections.abc import Mapping
from functools import partial
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from jaxcr.models.distance.selection import Selection, band_edges
from jaxcr.parameters.curves import log_curve
from jaxcr.results.plots import panels
from jaxcr.results.plots.panels import band, frame, thinned
from jaxcr.results.posterior import Posterior

_MOST_DETECTIONS = 200  # Over which a curve is averaged.

_POINTS = 101
_MOST_WITH_BANDS = 4  # Curves in one panel. More are drawn as lines alone.
_DASHES = "-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))


def survey_plots(fit: Posterior, used: Selection) -> panels.Plots:
    """The first shows them all."""
    parts: dict[str, list[panels.Panel]] = {"detection": [partial(over_histogram, fit, used)]}
    names = used.layout.settings.names
    if names:
        parts["covariates"] = [partial(by_covariate, fit, used, name) for name in names]
    by_stratum = [name for name in map(str, fit.draws) if name.startswith("D_stratum")]
    if by_stratum:
        parts["strata"] = [partial(panels.posterior, fit, name) for name in by_stratum]
    # Without transects D is N over an area, and takes only such values.
    estimate = partial(panels.estimate, fit)
    if "D" in fit.draws and fit.data.transects is not None:
        estimate = partial(panels.posterior, fit, "D")
    first, *others = (panel for part in parts.values() for panel in part)
    parts = {"overview": [first, estimate, *others], **parts}
    return {name: partial(panels.side_by_side, part) for name, part in parts.items()}


def over_histogram(fit: Posterior, used: Selection, axes: Axes) -> None:
    """The bars are detections per unit of area, scaled to the curve's mean."""
    strip, seen = used.strip, len(used.rows)
    edges = np.linspace(strip.left, strip.right, int(np.clip(np.sqrt(seen), 4, 20)) + 1)
    if used.data.bands is not None:
        edges = band_edges(strip, used.data)
    areas = np.diff(edges**strip.power)
    expected = np.median(fit.draws["N"]) * areas / areas.sum()
    heights = np.histogram(used.data.distances, edges)[0] / expected
    axes.bar(
        edges[:-1], heights, np.diff(edges), align="edge", color=panels.LIGHT, edgecolor="white"
    )
    distances = np.linspace(0, strip.right, _POINTS)
    band(axes, distances, average_curve(used, thinned(fit), distances), panels.DARK)
    frame(axes, fit, "chance of detection")


def by_covariate(fit: Posterior, used: Selection, name: str, axes: Axes) -> None:
    """At each level, or at a number's 10%, 50% and 90% points; averaged over other covariates."""
    if name in used.layout.variables.labels:
        labels = panels.shortened(used.layout.variables.labels[name], lines=1)
        held = list(range(len(labels)))
    else:
        values = used.columns[name]
        held = np.unique(np.quantile(values, [0.1, 0.5, 0.9], method="nearest")).tolist()
        held = held if len(held) > 1 else [values.min(), values.max()]
        labels = [f"{value:.4g}" for value in held]
    distances, draws = np.linspace(0, used.strip.right, _POINTS), thinned(fit)
    styles = zip(cycle(panels.COLOURS), cycle(_DASHES))
    for label, value, (colour, dashes) in zip(labels, held, styles, strict=False):
        curves = average_curve(used, draws, distances, {name: value})
        if len(held) > _MOST_WITH_BANDS:
            curves = np.median(curves, axis=0, keepdims=True)
        band(axes, distances, curves, colour, linestyle=dashes, label=label)
    legend = axes.legend(title=name, fontsize="small", frameon=False, ncols=len(held) // 12 + 1)
    for text in *legend.get_texts(), legend.get_title():
        text.set_parse_math(False)
    frame(axes, fit, "chance of detection")


def average_curve(
    used: Selection,
    draws: Mapping[str, np.ndarray],
    distances: np.ndarray,
    held: Mapping[str, float] | None = None,
) -> np.ndarray:
    """(draws, distances): the mean curve of the population, in which a detection counts for 1 / p.

    Args:
        distances: Evenly spaced, from 0 to the truncation.
        held: A value, or the place of a level, to give to every animal in place of its own.
    """
    layout, seen = used.layout, len(used.rows)
    values, count = {**layout.settings.fixed, **draws}, len(draws["N"])
    coefficients = layout.sigma.vector(values, (count,))
    z = np.reshape(values.get("z", 0), (-1, 1))
    changed = used.columns | {name: np.full(seen, value) for name, value in (held or {}).items()}
    pairs = np.stack([layout.sigma.rows(used.columns, seen), layout.sigma.rows(changed, seen)], 1)
    pairs, repeats = np.unique(
        pairs[:: max(seen // _MOST_DETECTIONS, 1)], axis=0, return_counts=True
    )

    def curve(design_row: np.ndarray) -> np.ndarray:
        log_sigma = (coefficients @ design_row)[:, None]
        return np.exp(log_curve(layout.settings.curve, distances, log_sigma, z, np))

    areas = distances ** (used.strip.power - 1) * (distances >= used.strip.left)
    total = np.zeros((count, len(distances)))
    for (as_seen, other), times in zip(pairs, repeats, strict=True):
        seen_by = curve(as_seen)
        total += times * (curve(other) if held else seen_by) / (seen_by @ areas + 1e-100)[:, None]
    return total / total[:, :1]
