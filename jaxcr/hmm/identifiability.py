"""What the data rule out; and what they cannot tell apart, such as the last phi and p by time.

For the latter the data are summed up by the m-array, with their own releases and typical animals.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcr.data.histories.container import Histories
from jaxcr.errors import DataError
from jaxcr.hmm.chain import MarkovChain
from jaxcr.hmm.forward import Filtered, forward, safe_log
from jaxcr.hmm.layout import OpenLayout
from jaxcr.hmm.rates import KNOWN_ENTRY, OpenRateMap
from jaxcr.hmm.releases import OpenRecords, Releases, m_array_rows, whole_histories
from jaxcr.hmm.secondary_occasions import InPeriods
from jaxcr.hmm.timetable import EARLIER, JUST_CAUGHT
from jaxcr.parameters import confounding
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.links import CERTAIN
from jaxcr.parameters.rate_map import Resolved
from jaxcr.parameters.timescale import rescaled_logit

_IMPOSSIBLE = 1e-11  # A chance fixed at 0 is held as 2e-16, and a belief may magnify that.
# Of intervals' chances and of occasions'. No possible history is nearly impossible under them all.
_LOGITS = (0.0, -5.0), (5.0, -5.0), (-5.0, -5.0), (5.0, 0.0)


def check_possible(
    layout: OpenLayout,
    rate_map: OpenRateMap,
    fixed: Values,
    records: OpenRecords,
    data: Histories,
) -> None:
    """Refuse a history that a fixed 0 or 1, or a forbidden move, rules out. Rows are the data's."""
    is_certain = any(np.isin(value, (0, 1)).any() for value in layout.settings.fixed.values())
    if not (layout.settings.forbidden or is_certain or layout.chain.has_dead_ends):
        return
    points = [_point(layout, rate_map, fixed, logits) for logits in _LOGITS]
    weights = np.ones(len(records.counts))
    releases = whole_histories(layout, with_first_levels(records), weights, in_windows=False)
    found, tallies = filtered_at(layout.chain, rate_map, releases, points), releases.tallies
    wrong = (tallies.seen * (found.caught.max(axis=-1) < _IMPOSSIBLE)).any(axis=1)
    wrong |= tallies.missed * (found.missed.max(axis=-1) < _IMPOSSIBLE) > 0
    if releases.within_periods:
        captures, trials = releases.within_periods
        logits = _linked_at(rate_map, releases, points)["p"]
        never, always = ((sign * logits > CERTAIN - 1).all(axis=-1) for sign in (-1, 1))
        within = (never & (captures > 0)) | (always & (trials > captures))
        wrong |= within.reshape(len(wrong), -1, wrong.shape[1]).any(axis=1)
    for row, step in np.argwhere(wrong.T):
        occasion = layout.timetable.last_occasions[step]
        raise DataError(
            f"{data._origin.where(row, data._origin.columns[occasion])}: by occasion "
            f"{data.occasions[occasion]} this history is impossible under the model's fixed "
            "values or forbidden moves. Correct the one or the other."
        )


def _point(
    layout: OpenLayout, rate_map: OpenRateMap, fixed: Values, logits: tuple[float, float]
) -> Resolved:
    """It keeps the cells that are fixed at 0 or 1, and has a high survival and even shares."""
    vectors = {name: np.zeros(x.shape[-1]) for name, x in rate_map.typical.items()}
    unit = 1 if rate_map.conversion else 1 / layout.typical_interval
    for name, rate in layout.settings.rates.items():
        typical, predictor = rate_map.typical[name], layout.grids[name].predictor
        known = np.ravel(typical @ predictor.known_part(fixed))
        wanted: Any = (
            rescaled_logit(5.0, unit, np) if rate.is_survival else logits[rate.is_on_occasions]
        )
        wanted = np.log(0.05 / layout.typical_interval) if rate.is_recruitment else wanted
        wanted = np.where(np.abs(known) > CERTAIN - 1, known, wanted)
        vectors[name] = np.linalg.lstsq(typical.reshape(-1, typical.shape[-1]), wanted)[0]
    allowed = {name: fixed.get(name, shares.mask) > 0 for name, shares in layout.shares.items()}
    shares = {name: x / x.sum(axis=-1, keepdims=True) for name, x in allowed.items()}
    return Resolved(vectors, shares, {})


def with_first_levels(records: OpenRecords) -> OpenRecords:
    """With the first level for a missing label."""
    return replace(records, label_index=records.label_index.clip(0))


def filtered_at(
    chain: MarkovChain, rate_map: OpenRateMap, releases: Releases, points: list[Resolved]
) -> Filtered:
    """With the points in place of nodes."""
    chances = rate_map.chances(_linked_at(rate_map, releases, points), releases.tallies.sampled, np)
    return forward(chain, chances, releases.tallies.observed, np)


def _linked_at(rate_map: OpenRateMap, releases: Releases, points: list[Resolved]) -> Values:
    each = [rate_map.linked(rate_map.completed(x, np), releases.cells, None, np) for x in points]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *each)


_MOST_ELEMENTS = 4_000_000


def has_an_m_array(layout: OpenLayout, rate_map: OpenRateMap) -> bool:
    return layout.chain.reveals and not (layout.variables.has_mixture or rate_map.enters_by_period)


def count_ridges(
    layout: OpenLayout, rate_map: OpenRateMap, fixed: Values, records: OpenRecords
) -> tuple[int, bool]:
    """As in `Assessment`. Animals that differ in a number may tell more than typical ones."""
    size, moved = _coordinates(layout, rate_map, fixed, _point(layout, rate_map, fixed, _LOGITS[0]))
    anywhere = moved(np.random.default_rng(0).normal(0, 0.3, size))
    moves = _along_the_ridges(layout, rate_map, fixed, records, anywhere)[1]
    count = int(np.linalg.matrix_rank(moves, tol=1e-3)) if moves.size else 0
    return count, not (layout.variables.numbers or layout.settings.effects)


def confounded(
    layout: OpenLayout,
    rate_map: OpenRateMap,
    fixed: Values,
    records: OpenRecords,
    draws: Values,
) -> tuple[str, ...]:
    """Warnings that name what can change while no expected count does, where the posterior lies."""
    values = fixed | confounding.ordinary_point(draws)
    centre = layout.resolved(rate_map, values)
    also = " So do N_t, entries and growth on their occasions." * layout.settings.has_entries
    return confounding.ridge_warnings(
        *_along_the_ridges(layout, rate_map, fixed, records, centre), also
    )


def _along_the_ridges(
    layout: OpenLayout, rate_map: OpenRateMap, fixed: Values, records: OpenRecords, centre: Resolved
) -> tuple[list[str], np.ndarray]:
    """What is reported, and how each moves in each direction that changes no expected count."""
    size, moved = _coordinates(layout, rate_map, fixed, centre)
    if not size:
        return [], np.zeros((0, 0))
    records = replace(with_first_levels(records), sampled=layout.sampled[records.label_index[:, 0]])
    releases, totals = m_array_rows(layout, records), _free_totals(layout, records)
    points = [moved(step) for step in confounding.steps(size)]
    slopes = np.zeros((0, size + len(totals)))
    chunk = max(_MOST_ELEMENTS // (len(points) * releases.tallies.seen[..., 0].size), 1)
    for start in range(0, len(releases.groups), chunk):
        more = _slopes(
            layout,
            rate_map,
            _some(releases, slice(start, start + chunk)),
            points,
            len(totals),
        )
        slopes = np.asarray(np.linalg.qr(np.vstack([slopes, more]), "r"))
    flat = confounding.flat_directions(slopes).T
    if not flat.size:
        return [], np.zeros((0, 0))

    shown = np.array([_reported(layout, rate_map, point) for point in points])
    moves = np.vstack([confounding.derivatives(shown.T) @ flat[:size], flat[size:]])
    return [*_names(layout), *totals], moves


def _coordinates(
    layout: OpenLayout, rate_map: OpenRateMap, fixed: Values, centre: Resolved
) -> tuple[int, Callable[[np.ndarray], Resolved]]:
    """How many numbers move the cells that are free, each by about 1; and the map from them."""
    axes = {
        name: confounding.free_axes(
            predictor.fixed_effects, rate_map.typical[name].reshape(len(predictor.basis), -1), fixed
        )
        for name, predictor in layout.predictors.items()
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
        cells = zip(some.label_index[:, 0], some.cohorts + 1, strict=True)
        name = "unmarked" if layout.settings.has_states else "N_t"
        return [
            f"{name}[{groups[k]}, {period}]" if groups else f"{name}[{period}]"
            for k, period in cells
        ]
    if not layout.settings.counted or {"N", "N_group"} & set(layout.settings.fixed):
        return []
    return [f"N_group[{group}]" for group in layout.variables.groups] or ["N"]


def _some(releases: Releases, rows: slice) -> Releases:
    tallies, cells = jax.tree.map(
        lambda x: x[..., rows] if x.shape[-1] > 1 else x, (releases.tallies, releases.cells)
    )
    return replace(
        releases,
        tallies=tallies,
        cells=cells,
        groups=releases.groups[rows],
        pools=releases.pools[rows],
    )


def _slopes(
    layout: OpenLayout,
    rate_map: OpenRateMap,
    releases: Releases,
    points: list[Resolved],
    totals: int,
) -> np.ndarray:
    """Of the log of each expected count in the m-array, in the coordinates and in each log N."""
    found, tallies = filtered_at(layout.chain, rate_map, releases, points), releases.tallies
    unmarked = tallies.observed.sum(axis=(0, 1)) == 0
    released = np.cumsum(tallies.observed.sum(axis=1), axis=0) > tallies.observed.sum(axis=1)
    followed = (released | unmarked) & (tallies.seen.any(axis=(0, 1)) | tallies.missed.any(axis=0))
    if layout.settings.has_pools:  # A pool of the unmarked is followed only in its own period.
        followed &= ~unmarked | releases.cells[KNOWN_ENTRY][:, 0]
    log_missed = safe_log(found.missed, np) * followed[..., None]
    logs = safe_log(found.caught, np) + (log_missed.cumsum(axis=0) - log_missed)[:, None]
    steps, states, release = np.nonzero(followed[:, None] & (found.caught[..., 0] > 1e-14))
    counted = unmarked[release, None] * (releases.pools[release, None] == np.arange(totals))
    slopes = np.hstack([confounding.derivatives(np.asarray(logs)[steps, states, release]), counted])
    if layout.in_periods is None:
        return slopes
    logits = _linked_at(rate_map, releases, points)["p"]
    within = _within_periods(
        layout.in_periods, logits, layout.sampled[releases.groups].T, tallies.seen
    )
    return np.vstack([slopes, np.pad(confounding.derivatives(within), ((0, 0), (0, totals)))])


def _within_periods(
    in_periods: InPeriods, logits: np.ndarray, sampled: np.ndarray, seen: Array
) -> np.ndarray:
    """(chances, points), of first captures and of recaptures, in periods with any capture."""
    timetable, sampled = in_periods.timetable, sampled > 0
    so_far: np.ndarray = np.cumsum(sampled, axis=0) - sampled
    before = so_far - so_far[timetable.first_occasions[timetable.periods]]
    is_told = (np.asarray(seen)[timetable.periods] > 0) & sampled[:, None]
    first = safe_log(in_periods.first_captures(logits, sampled[:, None, :, None]), np)
    again = [logits[in_periods.kinds(response)] for response in (JUST_CAUGHT, EARLIER)]
    rows = [
        np.broadcast_to(x, (*is_told.shape, x.shape[-1]))[is_told & (before >= least)[:, None]]
        for least, x in enumerate([first, *again])
    ]
    return np.vstack(rows)


def _reported(layout: OpenLayout, rate_map: OpenRateMap, point: Resolved) -> np.ndarray:
    """In the order of `_names`, and each on a scale of about 1."""
    point = rate_map.completed(point, np)
    logits = [rate_map.reported[rate.name] @ point.vectors[rate.name] for rate in rate_map.rates]
    logs = [
        safe_log(point.shares[name], np)
        for name, grid in layout.grids.items()
        if grid.parameter.sums_to_one
    ]
    return np.concatenate([np.ravel(part) for part in (*logits, *logs)])


def _names(layout: OpenLayout) -> list[str]:
    dims, coords = layout.labelled
    return [
        cell
        for name in layout.grids
        for cell in confounding.cell_names(name, {dim: coords[dim] for dim in dims[name]})
    ]
