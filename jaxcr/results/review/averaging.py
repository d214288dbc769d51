"""The posterior over a set of models: a mixture of theirs, cell by cell.

A rate that one model holds constant and another lets vary has the same value in each of the
other's cells.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxcr.inference.chains import flat
from jaxcr.parameters.abundance import COUNTS
from jaxcr.parameters.confounding import cell_names
from jaxcr.results import diagnostics
from jaxcr.results.answers import unit_of
from jaxcr.results.review.comparability import Entrant

_MOST_DRAWS, _LEAST_DRAWS, _MOST_NUMBERS = 20_000, 2_000, 10_000_000
_FIRST = "D_expected", "N", "D"
_IN_ORDER = (
    "interval",
    "occasion",
    "time",
    "age",
    "capture_age",
)  # Of these, a model may show fewer.
# Where no model has all the axes, they come as they would in one that had: after the labels.
_LATER = {
    k: 1 + n for n, k in enumerate([*_IN_ORDER, "transient", "b", "B", "state", "from", "to"])
}

Axes = dict[str, list]


class Outline(NamedTuple):
    """What is known of a model's draws before there are any."""

    axes: dict[str, Axes]  # By name, if it has any
    meanings: dict[str, tuple]
    coefficients: frozenset[str]  # They mean what the rest of their formula makes them mean.
    fixed: dict[str, float]

    @classmethod
    def of(cls, entrant: Entrant) -> "Outline":
        bound, fixed = entrant.bound, entrant.model.fixed
        predictors = bound.parameters.predictors if bound.parameters else ()
        return cls(
            {name: {k: bound.coords[k] for k in dims} for name, dims in bound.dims.items()},
            {name: entrant.meaning(name) for name in (*COUNTS, *entrant.assessment.meanings)},
            frozenset(name for predictor in predictors for name in predictor.labels),
            {name: float(x) for name, x in fixed.items() if not np.ndim(x)},  # type: ignore
        )


def picks(weights: np.ndarray, lengths: Sequence[int], cells: int = 1) -> list[np.ndarray]:
    """From each model's draws, as many places as its weight calls for, evenly spaced."""
    total = np.clip(_MOST_NUMBERS // max(cells, 1), _LEAST_DRAWS, _MOST_DRAWS)
    counts = np.diff(np.round(total * np.cumsum(weights) / weights.sum()), prepend=0).astype(int)
    return [
        np.linspace(0, length, count, endpoint=False).astype(int)
        for length, count in zip(lengths, counts, strict=True)
    ]


def mixed(
    draws: Sequence[xr.Dataset],
    weights: np.ndarray,
    outlines: Sequence[Outline],
    others: Sequence[Outline] = (),
) -> tuple[dict[str, xr.DataArray], list[str]]:
    """Draws of all that the models share; and the names that mean different things in them.

    Args:
        others: Of models that have too little weight to be drawn from, but may have more cells.
    """
    each = [
        {k: xr.DataArray(np.full((1, 1), x), dims=("chain", "draw")) for k, x in own.fixed.items()}
        | {str(name): x for name, x in dataset.items() if name not in own.coefficients}
        for dataset, own in zip(draws, outlines, strict=True)
    ]
    drawn = dict.fromkeys(str(name) for dataset in draws for name in dataset)
    found, unlike = {}, []
    for name in sorted(drawn, key=lambda name: [*_FIRST, name].index(name)):
        if not all(name in own for own in each):
            continue
        arrays = [own[name] for own in each]
        theirs = [{str(k): x[k].values.tolist() for k in x.dims[2:]} for x in arrays]
        axes = _shared_axes(name, theirs)
        if axes is None or len({repr(own.meanings.get(name)) for own in outlines}) > 1:
            unlike.append(name)
            continue
        wider = _shared_axes(name, [axes, *(own.axes[name] for own in others if name in own.axes)])
        axes = wider or axes
        lengths = [x.sizes["chain"] * x.sizes["draw"] for x in arrays]
        places = picks(weights, lengths, int(np.prod([*map(len, axes.values())])))
        parts = [_spread(name, *own, axes) for own in zip(arrays, theirs, places, strict=True)]
        found[name] = xr.DataArray(np.concatenate(parts)[None], axes, ("chain", "draw", *axes))
    return found, unlike


def summary(draws: Mapping[str, xr.DataArray]) -> pd.DataFrame:
    tables = [
        pd.DataFrame(
            diagnostics.describe(x.values.reshape(x.sizes["chain"] * x.sizes["draw"], -1)),
            cell_names(name, {str(k): x[k].values.tolist() for k in x.dims[2:]}),
        )
        for name, x in draws.items()
    ]
    return pd.concat(tables or [pd.DataFrame(diagnostics.describe(np.zeros((2, 0))))])


def _shared_axes(name: str, each: Sequence[Axes]) -> Axes | None:
    """None if cells do not correspond. The last class of age holds all older animals too."""
    each = [{k.removeprefix(f"{name}_"): x for k, x in axes.items()} for axes in each]
    if name in COUNTS or unit_of(name):  # A total is not each of its parts.
        return each[0] if all(axes == each[0] for axes in each) else None
    found: Axes = {}
    dims = dict.fromkeys(dim for axes in sorted(each, key=len, reverse=True) for dim in axes)
    is_whole = len(dims) == max(map(len, each))
    for dim in dims if is_whole else sorted(dims, key=lambda dim: _LATER.get(dim, 0)):
        shortest, *_, longest = sorted(2 * [axes[dim] for axes in each if dim in axes], key=len)
        found[dim] = longest if dim.endswith("age") else shortest
        is_in_all = all(set(shortest) <= set(axes.get(dim, shortest)) for axes in each)
        if not is_in_all or (dim not in _IN_ORDER and shortest != longest):
            return None
    return found


def _spread(
    name: str, draws: xr.DataArray, own: Axes, places: np.ndarray, axes: Axes
) -> np.ndarray:
    own = {dim.removeprefix(f"{name}_"): labels for dim, labels in own.items()}
    array = xr.DataArray(flat(draws.values)[places], own, ("draw", *own))
    changed = {dim: axes[dim] for dim in own if own[dim] != axes[dim]}
    array = array.reindex(changed, method="ffill")
    array = array.expand_dims({dim: labels for dim, labels in axes.items() if dim not in own})
    return array.transpose("draw", *axes).values
