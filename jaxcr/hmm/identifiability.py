"""What the data rule out; and what they cannot tell apart, such as the last phi and p by time.

For the latter the data are summed up by the m-array, with their own releases and typical animals.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from jaxcr.data.histories.container import Histories
from jaxcr.errors import DataError
from jaxcr.hmm.chain import MarkovChain
from jaxcr.hmm.forward import Filtered, forward, safe_log
from jaxcr.hmm.layout import OpenLayout
from jaxcr.hmm.rates import KNOWN_ENTRY, OpenPredictors, Resolved
from jaxcr.hmm.releases import OpenRecords, Releases, m_array_rows, whole_histories
from jaxcr.hmm.timescale import rescaled_logit
from jaxcr.parameters import confounding
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.links import CERTAIN

_IMPOSSIBLE = 1e-11  # A chance fixed at 0 is held as 2e-16, and a belief may magnify that.
# Of intervals' chances and of occasions'. No possible history is nearly impossible under them all.
_LOGITS = (0.0, -5.0), (5.0, -5.0), (-5.0, -5.0), (5.0, 0.0)


def check_possible(
    layout: OpenLayout,
    predictors: OpenPredictors,
    fixed: Values,
    records: OpenRecords,
    data: Histories,
) -> None:
    """Refuse a history that a fixed 0 or 1, or a forbidden move, rules out. Rows are the data's."""
    is_certain = any(np.isin(value, (0, 1)).any() for value in layout.settings.fixed.values())
    if not (layout.settings.forbidden or is_certain or layout.chain.has_dead_ends):
        return
    shares = {name: fixed.get(name, own.mask) > 0 for name, own in layout.shares.items()}
    shares = {name: x / x.sum(axis=-1, keepdims=True) for name, x in shares.items()}
    points = [Resolved(_vectors(layout, predictors, fixed, own), shares, {}) for own in _LOGITS]
    weights = np.ones(len(records.counts))
    releases = whole_histories(layout, with_first_levels(records), weights, in_windows=False)
    found, tallies = filtered_at(layout.chain, predictors, releases, points), releases.tallies
    wrong = (tallies.seen * (found.caught.max(axis=-1) < _IMPOSSIBLE)).any(axis=1)
    wrong |= tallies.missed * (found.missed.max(axis=-1) < _IMPOSSIBLE) > 0
    for row, occasion in np.argwhere(wrong.T):
        raise DataError(
            f"{data._origin.where(row, data._origin.columns[occasion])}: by occasion "
            f"{data.occasions[occasion]} this history is impossible under the model's fixed "
            "values or forbidden moves. Correct the one or the other."
        )


def _vectors(
    layout: OpenLayout, predictors: OpenPredictors, fixed: Values, logits: tuple[float, float]
) -> Values:
    """Coefficients that keep the cells that are fixed at 0 or 1, and make survival high."""
    vectors = {name: np.zeros(x.shape[-1]) for name, x in predictors.typical.items()}
    unit = 1 if predictors.conversion else 1 / layout.typical_interval
    by_kind = {
        "survival": rescaled_logit(5.0, unit, np),
        "recruitment": np.log(0.05 / layout.typical_interval),
    }
    for name, rate in layout.settings.rates.items():
        typical, predictor = predictors.typical[name], layout.grids[name].predictor
        known = np.ravel(typical @ predictor.known_part(fixed))
        wanted = by_kind.get(rate.kind, logits[rate.is_on_occasions])
        wanted = np.where(np.abs(known) > CERTAIN - 1, known, wanted)
        vectors[name] = np.linalg.lstsq(typical.reshape(-1, typical.shape[-1]), wanted)[0]
    return vectors


def with_first_levels(records: OpenRecords) -> OpenRecords:
    """With the first level for a missing label."""
    return replace(records, places=records.places.clip(0))


def filtered_at(
    chain: MarkovChain, predictors: OpenPredictors, releases: Releases, points: list[Resolved]
) -> Filtered:
    """With the points in place of nodes."""
    each = [
        predictors.linked(predictors.completed(x, np), releases.cells, None, np) for x in points
    ]
    linked = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *each)
    chances = predictors.chances(linked, releases.tallies.sampled, np)
    return forward(chain, chances, releases.tallies.observed, np)


_MOST_ELEMENTS = 4_000_000


def confounded(
    layout: OpenLayout,
    predictors: OpenPredictors,
    fixed: Values,
    records: OpenRecords,
    draws: Values,
) -> tuple[str, ...]:
    """Warnings that name what can change while no expected count does, where the posterior lies."""
    values = fixed | confounding.ordinary_point(draws)
    size, moved = _coordinates(layout, predictors, fixed, layout.resolved(predictors, values))
    if not size:
        return ()
    records = replace(with_first_levels(records), sampled=layout.sampled[records.places[:, 0]])
    releases, totals = m_array_rows(layout, records), _free_totals(layout, records)
    points = [moved(step) for step in confounding.steps(size)]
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
    flat = confounding.flat_directions(slopes).T
    if not flat.size:
        return ()

    shown = np.array([_reported(layout, predictors, point) for point in points])
    moves = np.vstack([confounding.derivatives(shown.T) @ flat[:size], flat[size:]])
    also = (
        " So do N_t, entries and growth on their occasions." if layout.settings.has_entries else ""
    )
    return confounding.ridge_warnings([*_names(layout), *totals], moves, also)


def _coordinates(
    layout: OpenLayout, predictors: OpenPredictors, fixed: Values, centre: Resolved
) -> tuple[int, Callable[[np.ndarray], Resolved]]:
    """How many numbers move the cells that are free, each by about 1; and the map from them."""
    axes = {
        name: confounding.free_axes(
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
    return np.hstack([confounding.derivatives(np.asarray(logs)[steps, states, own]), counted])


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
        for cell in confounding.cell_names(name, {dim: coords[dim] for dim in dims[name]})
    ]
