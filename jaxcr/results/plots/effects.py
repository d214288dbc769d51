"""What each variable of a formula does to its parameter, on the real scale."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcr.contracts.model import Response
from jaxcr.errors import ModelError
from jaxcr.parameters.predictor import Predictor
from jaxcr.results.plots.panels import DARK, Panel, band, panels, shortened
from jaxcr.results.posterior import Posterior

_POINTS, _MOST_LABELS = 60, 25
_TRENDS = {"time": "Time", "age": "Age", "cohort": "Cohort"}


Draws = Mapping[str, np.ndarray]
Values = Callable[[pd.DataFrame], np.ndarray]
"""(draws, rows), where the variables that are no columns are typical."""


def plot_effects(fits: Sequence[tuple[Posterior, Draws]]) -> Figure:
    """A panel for each variable, and a map for a smooth of two, over these draws of these fits."""
    by_label: dict[str, list[tuple[Response, Draws]]] = {}
    for fit, draws in fits:
        for response in fit.model._responses(fit.data):
            by_label.setdefault(response.label, []).append((response, draws))
    parts: dict[tuple, Panel] = {}
    for label, each in by_label.items():
        for response, _ in each if len(each) == len(fits) else ():
            for draw, names in _panels(response):
                parts.setdefault((label, names), partial(draw, response, partial(_at, each), names))
    # Where some models have a level for each and others a trend, the levels' panel shows both.
    for label, (level, trend) in itertools.product(by_label, _TRENDS.items()):
        if len(fits) > 1 and (label, (level,)) in parts:
            parts.pop((label, (trend,)), None)
    if not parts:
        raise ModelError("No formula of this model has a variable, so there is no effect to plot.")
    figure, grid = panels(len(parts), 3, 4.2, 3.2)
    for draw, axes in zip(parts.values(), grid, strict=True):
        draw(axes)
    title = (
        "Medians and 95% bands. Other numbers are at their medians, and factors at their "
        "first level."
    )
    figure.suptitle(title, fontsize="small", wrap=True)
    return figure


def _panels(response: Response) -> list[tuple[Callable[..., None], tuple[str, ...]]]:
    formula, held = response.predictor.formula, response.held
    smooths = (tuple(x for part in s.factors for x in part.variables) for s in formula.smooths)
    pairs = [names for names in smooths if len(names) == 2]
    singles = [(x,) for x in formula.fixed_variables if not any(x in y for y in (*pairs, held))]
    nested = (tuple(x for x in term.groups if x not in held) for term in formula.random)
    lines = [(_along, names) for names in (*singles, *nested) if names]
    return [*lines, *((_surface, names) for names in pairs)]


def _along(response: Response, at: Values, names: tuple[str, ...], axes: Axes) -> None:
    predictor, name = response.predictor, names[0]
    if name in predictor.factors:
        new = _levels(predictor, names)
        low, median, high = np.quantile(at(new), [0.025, 0.5, 0.975], axis=0)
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
        band(axes, values, at(pd.DataFrame({name: values})), DARK)
    axes.set_xlabel(name, parse_math=False)
    axes.set_ylabel(response.label, parse_math=False)


def _surface(response: Response, at: Values, names: tuple[str, ...], axes: Axes) -> None:
    x, y = np.meshgrid(*(_span(response.predictor, name) for name in names))
    new = pd.DataFrame(dict(zip(names, (x.ravel(), y.ravel()), strict=True)))
    medians = np.median(at(new), axis=0).reshape(x.shape)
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


def _at(each: Sequence[tuple[Response, Draws]], new: pd.DataFrame) -> np.ndarray:
    parts = []
    for response, draws in each:
        predictor = response.predictor
        typical = {name: levels[0] for name, levels in predictor.factors.items()}
        typical |= {name: np.nanmedian(values) for name, values in predictor.numbers.items()}
        others = {k: typical[k] for k in predictor.formula.fixed_variables if k not in new}
        parts.append(response.values(draws, _in_its_terms(predictor, new).assign(**others)))
    return np.vstack(parts)


def _in_its_terms(predictor: Predictor, new: pd.DataFrame) -> pd.DataFrame:
    """One model's trend in `Time` goes with another's levels of `time`."""
    cells = predictor.design_data.cells
    for level, trend in _TRENDS.items():
        if level in new and trend in predictor.numbers and level in predictor.axes:
            labels = np.array(predictor.axes[level])[cells[level]]
            new = new.assign(
                **{trend: new[level].map(dict(zip(labels, cells[trend], strict=True)))}
            )
    return new
