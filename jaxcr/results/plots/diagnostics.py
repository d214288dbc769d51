"""Pictures by which to judge a fit: its chains, its ceiling and its priors."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcr.errors import ModelError
from jaxcr.inference.device import map_batched
from jaxcr.inference.hardware import running_on
from jaxcr.parameters.prior_draws import draw_from_priors, draw_values
from jaxcr.results.diagnostics import scalars
from jaxcr.results.plots.panels import COLOURS, LIGHT, ORANGE, Plots, axis_label, panels
from jaxcr.results.posterior import Posterior

_MOST_SHOWN, _MOST_CHAINS, _POINTS, _LAGS = 9, 4, 500, 50
_PRIOR_DRAWS = 20_000
_DASHES = "-", "--", "-.", ":"


def chain_plots(draws: xr.Dataset, summary: Callable[[], pd.DataFrame]) -> Plots:
    """Those that need nothing but draws and their summary."""
    return {
        "trace": lambda: _by_scalar(draws, summary(), _trace),
        "autocorrelation": lambda: _by_scalar(draws, summary(), _autocorrelation),
    }


def diagnostic_plots(fit: Posterior, shown_apart: Collection[str]) -> Plots:
    """`shown_apart` are the parameters whose priors the family shows in plots of its own."""
    plots: Plots = {"prior": partial(_priors, fit, shown_apart)}
    plots |= chain_plots(fit.draws, fit.summary)
    if fit._provenance.get("ceiling"):
        plots["ceiling"] = partial(_ceiling, fit)
    return plots


def _by_scalar(
    draws: xr.Dataset, summary: pd.DataFrame, draw: Callable[[Axes, str, np.ndarray], None]
) -> Figure:
    """The first, and those that mix worst."""
    values = dict(scalars(draws))
    worst = summary["ess"].iloc[1:].nsmallest(_MOST_SHOWN - 1).index
    names = [name for name in summary.index if name in (summary.index[0], *worst)]
    figure, grid = panels(len(names))
    for name, axes in zip(names, grid, strict=True):
        draw(axes, name, values[name][:_MOST_CHAINS])
        words = "ESS {ess:,.0f}, MCSE {mcse:.2g}, R-hat {r_hat:.3f}".format(**summary.loc[name])
        axes.set_title(words, fontsize="small")
    entries = grid[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=min(2 * len(names), 4))
    if len(names) < len(summary):
        title = f"The first of {len(summary)} parameters, and those that mix worst"
        figure.suptitle(title, fontsize="medium")
    return figure


def _trace(axes: Axes, name: str, chains: np.ndarray) -> None:
    places = np.arange(0, chains.shape[1], -(-chains.shape[1] // _POINTS))
    for k, chain in enumerate(chains):
        axes.plot(places, chain[places], color=COLOURS[k], linewidth=0.5, label=f"chain {k}")
    axes.set_xlabel("draw" if places[1] == 1 else f"draw (1 in {places[1]} shown)")
    axes.set_ylabel(axis_label(name), parse_math=False)


def _autocorrelation(axes: Axes, name: str, chains: np.ndarray) -> None:
    centred = chains - chains.mean(axis=1, keepdims=True)
    sums = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * chains.shape[1])) ** 2)
    correlations = sums[:, : chains.shape[1] // 2] / np.maximum(sums[:, :1], 1e-300)
    lags = max(2 * int(np.argmax(np.append(correlations.mean(axis=0), 0) < 0.05)), _LAGS)
    for k, correlation in enumerate(correlations):
        axes.plot(
            correlation[: lags + 1], _DASHES[k], color=COLOURS[k], linewidth=1, label=f"chain {k}"
        )
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set(xlabel="lag (draws)", ylim=(min(correlations[:, :lags].min(), 0) - 0.05, 1))
    axes.set_ylabel(f"autocorrelation of {name}", parse_math=False)


def _ceiling(fit: Posterior) -> Figure:
    totals = dict(scalars(fit.draws[["N_group" if "N_group" in fit.draws else "N"]]))
    figure, grid = panels(len(totals), width=4.6, height=3.2)
    for (name, values), most, axes in zip(
        totals.items(), fit._provenance["ceiling"], grid, strict=True
    ):
        edges = _edges(values, values.min(), max(most, values.max()))
        axes.hist(values.ravel(), edges.tolist(), density=True, color=LIGHT, label="posterior")
        axes.axvline(most, color=ORANGE, linestyle="--", label=f"ceiling, {most:,.0f}")
        axes.set_xlabel(axis_label(name), parse_math=False)
        axes.set_ylabel("density")
        axes.legend(fontsize="small", frameon=False)
    return figure


def _priors(fit: Posterior, shown_apart: Collection[str]) -> Figure:
    """Those that overlap their priors most (Gimenez, Morgan and Brooks 2009)."""
    with running_on():
        priors = _prior_draws(fit).drop_vars(list(shown_apart), errors="ignore")
    posteriors, found = dict(scalars(fit.draws)), {}
    for name, prior in scalars(priors):
        values = posteriors[name].ravel()
        if np.ptp(values):
            low, high = np.quantile(values, [0.001, 0.999])
            edges = _edges(values, low - (high - low) / 4, high + (high - low) / 4)
            shares = [np.histogram(x, edges)[0] / x.size for x in (values, prior)]
            found[name] = np.minimum(*shares).sum(), edges, *(x / np.diff(edges) for x in shares)
    if not found:
        raise ModelError("This fit has no parameter with a proper prior to show.")
    most = sorted(found, key=lambda name: -found[name][0])[:_MOST_SHOWN]
    figure, grid = panels(len(most))
    for name, axes in zip((name for name in found if name in most), grid, strict=True):
        overlap, edges, posterior, prior = found[name]
        axes.stairs(posterior, edges, fill=True, color=LIGHT, label="posterior")
        axes.stairs(prior, edges, baseline=None, color="black", label="prior")
        axes.set_title(f"overlap {overlap:.0%}", fontsize="medium")
        axes.set_xlabel(axis_label(name), parse_math=False)
        axes.set_ylabel("density")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    if len(most) < len(found):
        figure.suptitle(f"The {len(most)} of {len(found)} that overlap most", fontsize="medium")
    return figure


def _prior_draws(fit: Posterior) -> xr.Dataset:
    """Of all that follows from the parameters, and of N if its prior is proper."""
    offers, rng = fit._bound_under_its_priors().offers, np.random.default_rng(fit.seed)
    drawn = {}
    prior = fit.model.priors.get("N", "1/N")
    if prior not in ("1/N", "flat") and "N" in fit.draws:
        drawn["N"] = draw_from_priors([], {"N": prior}, {}, _PRIOR_DRAWS, rng, "N")["N"].ravel()
    target = offers.marginal or offers.latent
    if target and target.space.free:
        points = target.space.positions(draw_values(target.space, _PRIOR_DRAWS, rng))

        def shown(position: Any) -> dict[str, Any]:
            values = target.values(position)
            return {k: values[k] for k in fit.draws if k in values}

        drawn |= jax.jit(lambda points: map_batched(shown, points, 256))(points)
    variables = {
        k: (fit.draws[k].dims, np.asarray(drawn[k])[None]) for k in fit.draws if k in drawn
    }
    return xr.Dataset(variables, fit.draws.drop_dims(["chain", "draw"]).coords)


def _edges(values: np.ndarray, low: float, high: float) -> np.ndarray:
    if values.dtype.kind != "i":
        return np.linspace(low, high, 41)
    width = np.ceil((high - low + 1) / 50)
    return np.arange(np.floor(low) - 0.5, high + width + 0.5, width)
