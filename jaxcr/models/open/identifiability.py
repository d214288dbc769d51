"""What an open study cannot tell apart, such as the last phi and p when both are by time.

The data are summed up by the m-array, with the releases as they were and typical animals.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from jaxcr.design import ridges
from jaxcr.design.arrays import Array, Values
from jaxcr.models.open.checks import filtered_at, with_first_levels
from jaxcr.models.open.forward import safe_log
from jaxcr.models.open.layout import OpenLayout
from jaxcr.models.open.predictors import KNOWN_ENTRY, OpenPredictors, Resolved
from jaxcr.models.open.releases import OpenRecords, Releases, m_array_rows

_MOST_ELEMENTS = 4_000_000


def confounded(
    layout: OpenLayout,
    predictors: OpenPredictors,
    fixed: Values,
    records: OpenRecords,
    draws: Values,
) -> tuple[str, ...]:
    """Warnings that name what can change while no expected count does, where the posterior lies."""
    values = fixed | ridges.ordinary_point(draws)
    size, moved = _coordinates(layout, predictors, fixed, layout.resolved(predictors, values))
    if not size:
        return ()
    records = replace(with_first_levels(records), sampled=layout.sampled[records.places[:, 0]])
    releases, totals = m_array_rows(layout, records), _free_totals(layout, records)
    points = [moved(step) for step in ridges.steps(size)]
    slopes = np.zeros((0, size + len(totals)))
    chunk = max(_MOST_ELEMENTS // (len(points) * releases.tallies.seen[..., 0].size), 1)
    for start in range(0, len(releases.groups), chunk):
        more = _slopes(
            layout,
            predictors,
            _some(releases, slice(start, start + chunk)),
            points,
            len(totals),
        )
        slopes = np.asarray(np.linalg.qr(np.vstack([slopes, more]), "r"))
    flat = ridges.flat_directions(slopes).T
    if not flat.size:
        return ()

    shown = np.array([_reported(layout, predictors, point) for point in points])
    moves = np.vstack([ridges.derivatives(shown.T) @ flat[:size], flat[size:]])
    also = (
        " So do N_t, entries and growth on their occasions." if layout.settings.has_entries else ""
    )
    return ridges.ridge_warnings([*_names(layout), *totals], moves, also)


def _coordinates(
    layout: OpenLayout, predictors: OpenPredictors, fixed: Values, centre: Resolved
) -> tuple[int, Callable[[np.ndarray], Resolved]]:
    """How many numbers move the cells that are free, each by about 1; and the map from them."""
    axes = {
        name: ridges.free_axes(
            grid.predictor.fixed_effects,
            predictors.typical[name].reshape(len(grid.predictor.basis), -1),
            fixed,
        )
        for name, grid in layout.linears.items()
    }
    shares = {name: centre.shares[name] for name in layout.shares}
    free = [name for name in shares if name not in fixed]
    ends = np.cumsum([0, *(x.shape[1] for x in axes.values()), *(shares[k].size for k in free)])

    def moved(step: np.ndarray) -> Resolved:
        parts = dict(zip([*axes, *free], np.split(step, ends[1:-1]), strict=True))
        weights = {k: shares[k] * np.exp(parts[k]).reshape(shares[k].shape) for k in free}
        return Resolved(
            vectors={name: centre.vectors[name] + axes[name] @ parts[name] for name in axes},
            shares=shares | {k: x / x.sum(axis=-1, keepdims=True) for k, x in weights.items()},
            values={},
        )

    return int(ends[-1]), moved


def _free_totals(layout: OpenLayout, records: OpenRecords) -> list[str]:
    """The name of each pool's, if it is estimated."""
    if layout.settings.has_pools:
        some, groups = (
            records.select(np.unique(records.pools, return_index=True)[1]),
            layout.variables.groups,
        )
        cells = zip(some.places[:, 0], layout.timetable.periods[some.cohorts] + 1, strict=True)
        name = "unmarked" if layout.settings.has_states else "N_t"
        return [
            f"{name}[{groups[k]}, {period}]" if groups else f"{name}[{period}]"
            for k, period in cells
        ]
    if not layout.settings.counted or {"N", "N_group"} & set(layout.settings.fixed):
        return []
    return [f"N_group[{group}]" for group in layout.variables.groups] or ["N"]


def _some(releases: Releases, own: slice) -> Releases:
    tallies, cells = jax.tree.map(
        lambda x: x[..., own] if x.shape[-1] > 1 else x, (releases.tallies, releases.cells)
    )
    return replace(
        releases,
        tallies=tallies,
        cells=cells,
        groups=releases.groups[own],
        pools=releases.pools[own],
    )


def _slopes(
    layout: OpenLayout,
    predictors: OpenPredictors,
    releases: Releases,
    points: list[Resolved],
    totals: int,
) -> np.ndarray:
    """Of the log of each expected count in the m-array, in the coordinates and in each log N."""
    found, tallies = filtered_at(layout.chain, predictors, releases, points), releases.tallies
    unmarked = tallies.observed.sum(axis=(0, 1)) == 0
    released = np.cumsum(tallies.observed.sum(axis=1), axis=0) > tallies.observed.sum(axis=1)
    followed = (released | unmarked) & (tallies.seen.any(axis=(0, 1)) | tallies.missed.any(axis=0))
    if layout.settings.has_pools and predictors.lengths is not None:
        followed &= ~unmarked | _in_first_period(predictors.lengths, releases.cells[KNOWN_ENTRY])
    log_missed = safe_log(found.missed, np) * followed[..., None]
    logs = safe_log(found.caught, np) + (log_missed.cumsum(axis=0) - log_missed)[:, None]
    steps, states, own = np.nonzero(followed[:, None] & (found.caught[..., 0] > 1e-14))
    counted = unmarked[own, None] * (releases.pools[own, None] == np.arange(totals))
    return np.hstack([ridges.derivatives(np.asarray(logs)[steps, states, own]), counted])


def _in_first_period(lengths: Array, entries: Array) -> np.ndarray:
    """(steps, releases). In a robust design, a pool of the unmarked is followed no longer."""
    clock = np.cumsum(lengths)[:, None]
    return np.asarray(clock == np.sum(clock * entries[:, 0], axis=0))


def _reported(layout: OpenLayout, predictors: OpenPredictors, point: Resolved) -> np.ndarray:
    """In the order of `_names`, and each on a scale of about 1."""
    point = predictors.completed(point, np)
    logits = [predictors.shown_logits(rate.name, point) for rate in predictors.rates]
    logs = [
        safe_log(point.shares[name], np) for name, grid in layout.grids.items() if not grid.is_rate
    ]
    return np.concatenate([np.ravel(part) for part in (*logits, *logs)])


def _names(layout: OpenLayout) -> list[str]:
    dims, coords = layout.labelled()
    return [
        cell
        for name in layout.grids
        for cell in ridges.cell_names(name, {dim: coords[dim] for dim in dims[name]})
    ]
