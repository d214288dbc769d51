"""What each variable of a formula does to its parameter, on the real scale."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcr.contracts.model import Response
from jaxcr.errors import ModelError
from jaxcr.parameters.predictor import Predictor
from jaxcr.results.plots.panels import DARK, Panel, band, panels, shortened, thinned
from jaxcr.results.posterior import Posterior

_POINTS, _MOST_LABELS = 60, 25


def plot_effects(fit: Posterior) -> Figure:
    """A panel for each variable, and a map for a smooth of two."""
    draws, parts = thinned(fit), list[Panel]()
    for response in fit.model._responses(fit.data):
        formula = response.predictor.formula
        pairs = [
            [x for factor in smooth.factors for x in factor.variables] for smooth in formula.smooths
        ]
        pairs = [names for names in pairs if len(names) == 2]
        nested = [
            tuple(x for x in term.groups if x not in response.held) for term in formula.random
        ]
        singles = [
            (x,)
            for x in formula.fixed_variables
            if not any(x in names for names in (*pairs, response.held))
        ]
        parts += [
            partial(_along, response, draws, names)
            for names in (
                *singles,
                *dict.fromkeys(names for names in nested if names and names not in singles),
            )
        ]
        parts += [partial(_surface, response, draws, names) for names in pairs]
    if not parts:
        raise ModelError("No formula of this model has a variable, so there is no effect to plot.")
    figure, grid = panels(len(parts), 3, 4.2, 3.2)
    for draw, axes in zip(parts, grid, strict=True):
        draw(axes)
    title = (
        "Medians and 95% bands. Other numbers are at their medians, and factors at their "
        "first level."
    )
    figure.suptitle(title, fontsize="small", wrap=True)
    return figure


def _along(response: Response, draws: Mapping, names: tuple[str, ...], axes: Axes) -> None:
    predictor, name = response.predictor, names[0]
    if name in predictor.factors:
        new = _levels(predictor, names)
        low, median, high = np.quantile(_at(response, draws, new), [0.025, 0.5, 0.975], axis=0)
        is_crowded = len(new) > _MOST_LABELS and name not in ("time", "age", "cohort")
        places = np.argsort(np.argsort(median)) if is_crowded else np.arange(len(new))
        axes.vlines(places, low, high, color=DARK, linewidth=1)
        axes.plot(places, median, "o", color=DARK, markersize=2 if is_crowded else 4)
        labels = shortened([":".join(map(str, row)) for row in new.to_numpy()])
        shown = slice(0) if is_crowded else slice(None, None, 1 + len(new) // 13)
        axes.set_xticks(
            places[shown], labels[shown], parse_math=False, rotation=90 * (len(new) > 6)
        )
        name = ":".join(names) + f" ({len(new)} levels, in rising order)" * is_crowded
    else:
        values = _span(predictor, name)
        band(axes, values, _at(response, draws, pd.DataFrame({name: values})), DARK)
    axes.set_xlabel(name, parse_math=False)
    axes.set_ylabel(response.label, parse_math=False)


def _surface(response: Response, draws: Mapping, names: list[str], axes: Axes) -> None:
    x, y = np.meshgrid(*(_span(response.predictor, name) for name in names))
    new = pd.DataFrame(dict(zip(names, (x.ravel(), y.ravel()), strict=True)))
    medians = np.median(_at(response, draws, new), axis=0).reshape(x.shape)
    axes.figure.colorbar(axes.contourf(x, y, medians), ax=axes, label=response.label)
    axes.set_xlabel(names[0], parse_math=False)
    axes.set_ylabel(names[1], parse_math=False)


def _levels(predictor: Predictor, names: tuple[str, ...]) -> pd.DataFrame:
    """Every combination that occurs."""
    levels = [np.array(predictor.factors[name], dtype=object) for name in names]
    occurs = np.zeros(tuple(map(len, levels)), dtype=bool)
    occurs[tuple(predictor.design_data.occurring.get(name, slice(None)) for name in names)] = True
    each = zip(names, levels, np.nonzero(occurs), strict=True)
    return pd.DataFrame({name: labels[places] for name, labels, places in each})


def _span(predictor: Predictor, name: str) -> np.ndarray:
    return np.linspace(
        np.nanmin(predictor.numbers[name]), np.nanmax(predictor.numbers[name]), _POINTS
    )


def _at(response: Response, draws: Mapping, new: pd.DataFrame) -> np.ndarray:
    predictor = response.predictor
    typical = {name: levels[0] for name, levels in predictor.factors.items()}
    typical |= {name: np.nanmedian(values) for name, values in predictor.numbers.items()}
    others = {k: typical[k] for k in predictor.formula.fixed_variables if k not in new}
    return response.values(draws, new.assign(**others))
