"""Pictures of an open population: what changes over time, and the moves between states."""

import itertools
from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcr.data.histories.container import Histories
from jaxcr.hmm.process import DerivedRate, Process
from jaxcr.parameters.abundance import COUNTS
from jaxcr.parameters.parameter import Parameter
from jaxcr.results.plots.panels import (
    COLOURS,
    Panel,
    Plots,
    estimate,
    posterior,
    shortened,
    with_overview,
)
from jaxcr.results.posterior import Posterior

_MARKERS = "osD^v<>PX"
_MOST_SERIES = 9
_ALONG = {
    "interval": "occasion at which the interval starts",
    "start": "occasion on which it starts",
    "period": "period",
    "time": "occasion",
    "occasion": "occasion",
    "age": "occasions since marking",
    "capture_age": "occasions since marking",
}


def overview(fit: Posterior, process: Process, more: Mapping[str, Panel]) -> Plots:
    """A plot for each parameter that is in the draws, and for each of `more`; and all together."""
    panels: dict[str, Panel] = {}
    each: list[Parameter | DerivedRate] = [*process.rates, *process.derived]
    for parameter in (rate for rate in each if rate.name in fit.draws):
        label, on_occasions = (
            f"{parameter.name} ({parameter.meaning})",
            getattr(parameter, "is_on_occasions", False),
        )
        panels[parameter.plot] = partial(
            series, fit, parameter.name, label, on_occasions=on_occasions
        )
        if getattr(parameter, "acts", "") == "start":
            panels[parameter.plot] = partial(posterior, fit, parameter.name)
    for name in {f"{rate.name}_overall" for rate in process.rates} & set(fit.draws):
        by_start = partial(series, fit, name, f"{name} (survival to the end)")
        panels["overall"] = (
            by_start if "start" in fit.draws[name].dims else partial(posterior, fit, name)
        )
    for choice in (x for x in process.parameters if x.axis and x.name in fit.draws):
        label = f"{choice.name} (shares)"
        panels[choice.name] = partial(
            series, fit, choice.name, label, on_occasions=choice.is_on_occasions
        )
    if "psi" in fit.draws:
        panels["transitions"] = partial(_transitions, fit, "psi", "psi (chance of the move)")
    if "N_t" in fit.draws:
        panels["abundance"] = partial(series, fit, "N_t", "N_t (animals present)")
    if "growth" in fit.draws and "growth" not in panels:
        panels["growth"] = partial(series, fit, "growth", "growth (of N_t, per unit of time)")
    panels |= more
    total = [partial(estimate, fit)] if "N" in fit.draws else []
    return with_overview(panels, *total) if panels else {}


def series(fit: Posterior, name: str, label: str, axes: Axes, on_occasions: bool = False) -> None:
    """Medians and 95% intervals over time, or else age; what varies with neither is drawn level."""
    variable = fit.draws[name]
    variable = variable.rename({dim: str(dim).removeprefix(f"{name}_") for dim in variable.dims})
    along = next((dim for dim in _ALONG if dim in variable.dims), None)
    if along is None:
        along = "time" if on_occasions else "interval"
        variable = variable.expand_dims({along: _times(fit.data, on_occasions)})
    limits = variable.quantile([0.025, 0.5, 0.975], ("chain", "draw"))
    others = [dim for dim in limits.dims if dim not in ("quantile", along)]
    labels = list(itertools.product(*(limits[dim].values for dim in others)))
    shown, places = labels[:_MOST_SERIES], limits[along].values
    gap = 0.5 * np.diff(places).min(initial=np.ptp(places) or 1) / len(shown)
    lines = []
    for k, levels in enumerate(shown):
        low, middle, high = limits.sel(dict(zip(others, levels, strict=True))).transpose(
            "quantile", along
        )
        x, colour = places + gap * (k - (len(shown) - 1) / 2), COLOURS[k % len(COLOURS)]
        axes.vlines(x, low, high, color=colour)
        lines += axes.plot(x, middle, marker=_MARKERS[k], color=colour, lw=0.7, markersize=4)
    if others:
        title = ", ".join(map(str, others)) + (
            f" (the first {len(shown)})" if shown != labels else ""
        )
        texts = shortened([", ".join(map(str, levels)) for levels in shown])
        legend = axes.legend(lines, texts, title=title, fontsize="small", ncols=1 + len(shown) // 4)
        for text in (*legend.get_texts(), legend.get_title()):
            text.set_parse_math(False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    is_chance = name not in (*COUNTS, "growth") and limits.max() <= 1
    # Daily survival would be lost against the top.
    least = 2 * float(limits.min()) - 1 if is_chance and limits.min() > 0.8 else 0
    xlabel = _ALONG[along].replace(
        "occasion", "period", bool(fit.data.secondary and along == "interval")
    )
    axes.set(
        xlabel=xlabel, ylabel=label, ylim=(least, 1 + 0.02 * (1 - least) if is_chance else None)
    )
    axes.set_title("Medians and 95% intervals", fontsize="medium")


def _times(data: Histories, on_occasions: bool) -> list[int]:
    """The occasions of recapture, or those on which an interval starts."""
    if on_occasions:
        return np.array(data.occasions)[1:][data.sampled[:, 1:].any(axis=0)].tolist()
    return list(range(1, len(data.secondary)) if data.secondary else data.occasions[:-1])


def _transitions(fit: Posterior, name: str, label: str, axes: Axes) -> None:
    psi: xr.DataArray = fit.draws[name]
    if psi.ndim > 4:
        series(fit, name, label, axes)
        return
    low, middle, high = psi.quantile([0.025, 0.5, 0.975], ("chain", "draw")).values
    image = axes.imshow(middle, cmap="Blues", vmin=0, vmax=1)
    axes.figure.colorbar(image, ax=axes, label=label)
    for at in np.ndindex(middle.shape) if len(middle) <= 8 else ():
        text = f"{middle[at]:.2f}" + (
            f"\n{low[at]:.2f} to {high[at]:.2f}" if len(middle) <= 4 else ""
        )
        colour = "white" if middle[at] > 0.6 else "black"
        axes.text(at[1], at[0], text, ha="center", va="center", color=colour, fontsize="small")
    for set_ticks in axes.set_xticks, axes.set_yticks:
        set_ticks(range(len(middle)), shortened(psi["to"].values.tolist()), parse_math=False)
    axes.set(xlabel="to state", ylabel="from state")
