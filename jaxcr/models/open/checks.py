"""What the data rule out, and what they cannot tell apart. All on the host."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxcr.data.histories import Histories
from jaxcr.design.arrays import Values
from jaxcr.design.coefficients import CERTAIN
from jaxcr.errors import DataError, listed
from jaxcr.models.open.forward import Filtered, build_chances, forward, safe_log
from jaxcr.models.open.layout import Layout
from jaxcr.models.open.lines import Lines, Records, m_array_lines, whole_lines
from jaxcr.models.open.predictors import Predictors, Resolved

_STEP, _FLAT, _MOVED = 1e-4, 1e-6, 1e-3
_IMPOSSIBLE = 1e-11  # A chance fixed at 0 is held as 2e-16, and a belief may magnify that.
_MOST_ELEMENTS = 4_000_000


def check_possible(
    layout: Layout, predictors: Predictors, fixed: Values, records: Records, data: Histories
) -> None:
    """Refuse a history that a fixed 0 or 1, or a forbidden move, rules out. Rows are the data's."""
    if not layout.settings.forbidden and not any(np.isin(x, (0, 1)).any() for x in fixed.values()):
        return
    # Under these values no possible history is nearly impossible.
    vectors = {name: np.zeros(x.shape[-1]) for name, x in predictors.typical.items()}
    for name, logit in ("phi", 5.0), ("p", -5.0):
        typical, terms = predictors.typical[name], layout.grids[name].terms
        logits = np.ravel(typical @ terms.vector(fixed)) if name in fixed else np.zeros(1)
        logits = np.where(np.abs(logits) > CERTAIN - 1, logits, logit)
        rows = typical.reshape(-1, typical.shape[-1])
        vectors[name] = np.linalg.lstsq(rows, np.broadcast_to(logits, len(rows)))[0]
    shares = {name: fixed.get(name, own.mask) > 0 for name, own in layout.shares.items()}
    shares = {name: x / x.sum(axis=-1, keepdims=True) for name, x in shares.items()}
    lines = whole_lines(layout, _plain(records), np.ones(len(records.counts)))
    found, tallies = _filtered(predictors, lines, [Resolved(vectors, shares, {})]), lines.tallies
    wrong = (tallies.seen * (found.caught[..., 0] < _IMPOSSIBLE)).any(axis=1)
    wrong |= tallies.missed * (found.missed[..., 0] < _IMPOSSIBLE) > 0
    for row, occasion in np.argwhere(wrong.T):
        raise DataError(
            f"{data._origin.where(row, data._origin.columns[occasion])}: by occasion "
            f"{data.occasions[occasion]} this history is impossible under the model's fixed "
            "values or forbidden moves. Correct the one or the other."
        )


def confounded(
    layout: Layout, predictors: Predictors, fixed: Values, records: Records
) -> list[str]:
    """Warnings that name the values which can change while no chance in the m-array does.

    Those lie along the null space of the chances' derivatives, at any point that is not special
    (Catchpole and Morgan 1997). Animals are taken to have typical numbers.
    """
    records = replace(_plain(records), sampled=layout.sampled[records.places[:, 0]])
    lines, (size, resolve) = m_array_lines(layout, records), _coordinates(layout, predictors, fixed)
    if not size:
        return []
    centre = np.random.default_rng(0).normal(0, 0.5, size)
    points = [resolve(centre + step) for step in _STEP * np.vstack([np.eye(size), -np.eye(size)])]
    totals = _free_totals(layout)
    slopes = np.zeros((size + len(totals),) * 2)
    chunk = max(_MOST_ELEMENTS // (len(points) * lines.tallies.seen[..., 0].size), 1)
    for start in range(0, len(lines.groups), chunk):
        own = _slopes(predictors, _some(lines, slice(start, start + chunk)), points, len(totals))
        slopes = np.asarray(np.linalg.qr(np.vstack([slopes, own]), "r"))
    _, lengths, directions = np.linalg.svd(slopes)
    if not len(flat := directions[lengths < _FLAT]):
        return []

    shown = np.array([_reported(predictors, point) for point in points])
    moves = np.vstack([_derivative(shown.T) @ flat[:, :size].T, flat[:, size:].T])
    names, sizes = np.array([*_names(layout), *totals]), np.linalg.norm(moves, axis=1)
    moves, names = moves[sizes > _MOVED] / sizes[sizes > _MOVED, None], names[sizes > _MOVED]
    sets = connected_components(np.abs(moves @ moves.T) > _MOVED)[1]
    alone = np.bincount(sets)[sets] == 1
    also = " So do N_t and entries on their occasions." * layout.settings.counted
    doubts = [
        f"The data cannot separate {listed(names[sets == k], 40)}: only combinations of these are "
        f"estimated, and each alone rests on its prior.{also}"
        for k in np.unique(sets[~alone])
    ]
    unknown = f"The data say nothing of {listed(names[alone])}: what is shown is the prior."
    return [*doubts, *[unknown] * bool(alone.any())]


def _plain(records: Records) -> Records:
    """With the first level for a missing label."""
    return replace(records, places=records.places.clip(0))


def _filtered(predictors: Predictors, lines: Lines, points: list[Resolved]) -> Filtered:
    """With the points in place of nodes."""
    each = [predictors.linked(predictors.completed(x, np), lines.cells, None, np) for x in points]
    linked = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *each)
    chances = build_chances(linked, lines.tallies.sampled, predictors.lengths, np)
    return forward(chances, lines.tallies.observed, np)


def _coordinates(
    layout: Layout, predictors: Predictors, fixed: Values
) -> tuple[int, Callable[[np.ndarray], Resolved]]:
    """How many numbers set the cells that are free, each moving them by about 1; and the map."""
    axes, offsets = {}, {}
    for name, grid in layout.linears.items():
        terms, rows = grid.terms, predictors.typical[name].reshape(len(grid.basis), -1)
        free = [j for k, at in terms.places.items() if not {k, name} & set(fixed) for j in at]
        zeros = {} if name in fixed else dict.fromkeys(terms.places, 0.0)
        offsets[name] = terms.vector(zeros | fixed)
        scales = np.linalg.norm(rows[:, free], axis=0) + 1e-300
        _, lengths, turn = np.linalg.svd(rows[:, free] / scales, full_matrices=False)
        kept = lengths > 1e-9
        own = (
            turn[kept].T / scales[:, None] / lengths[kept] * np.sqrt(len(rows) / max(kept.sum(), 1))
        )
        axes[name] = np.eye(rows.shape[1])[:, free] @ own
        offsets[name] = (
            offsets[name] - axes[name] @ np.linalg.lstsq(rows @ axes[name], rows @ offsets[name])[0]
        )
    masks = {name: own.mask for name, own in layout.shares.items() if name not in fixed}
    ends = np.cumsum([0, *(x.shape[1] for x in axes.values()), *(x.size for x in masks.values())])

    def resolve(point: np.ndarray) -> Resolved:
        parts = dict(zip([*axes, *masks], np.split(point, ends[1:-1]), strict=True))
        weights = {k: mask * np.exp(parts[k]).reshape(mask.shape) for k, mask in masks.items()}
        shares = {name: x / x.sum(axis=-1, keepdims=True) for name, x in weights.items()}
        shares |= {name: fixed[name] for name in layout.shares if name in fixed}
        return Resolved({k: offsets[k] + axes[k] @ parts[k] for k in axes}, shares, {})

    return int(ends[-1]), resolve


def _free_totals(layout: Layout) -> list[str]:
    if not layout.settings.counted or {"N", "N_group"} & set(layout.settings.fixed):
        return []
    return [f"N_group[{group}]" for group in layout.variables.groups] or ["N"]


def _some(lines: Lines, own: slice) -> Lines:
    tallies, cells = jax.tree.map(
        lambda x: x[..., own] if x.shape[-1] > 1 else x, (lines.tallies, lines.cells)
    )
    return replace(lines, tallies=tallies, cells=cells, groups=lines.groups[own])


def _slopes(
    predictors: Predictors, lines: Lines, points: list[Resolved], totals: int
) -> np.ndarray:
    """Of the log of each expected count in the m-array, in the coordinates and in each log N."""
    found, tallies = _filtered(predictors, lines, points), lines.tallies
    unmarked = ~tallies.observed.any(axis=(0, 1))
    released = np.cumsum(tallies.observed.sum(axis=1), axis=0) > tallies.observed.sum(axis=1)
    followed = (released | unmarked) & (tallies.seen.any(axis=(0, 1)) | tallies.missed.any(axis=0))
    log_missed = safe_log(found.missed, np) * followed[..., None]
    logs = safe_log(found.caught, np) + (log_missed.cumsum(axis=0) - log_missed)[:, None]
    steps, states, own = np.nonzero(followed[:, None] & (found.caught[..., 0] > 1e-14))
    counted = unmarked[own, None] * (lines.groups[own, None] == np.arange(totals))
    return np.hstack([_derivative(logs[steps, states, own]), counted])


def _derivative(values: np.ndarray) -> np.ndarray:
    up, down = np.split(values, 2, axis=-1)
    return (up - down) / (2 * _STEP)


def _reported(predictors: Predictors, point: Resolved) -> np.ndarray:
    """In the order of `_names`, and each on a scale of about 1."""
    point = predictors.completed(point, np)
    logits = [predictors.typical[name] @ point.vectors[name] for name in ("phi", "p")]
    logs = [safe_log(point.shares[name], np) for name in ("psi", "entry") if name in point.shares]
    return np.concatenate([np.ravel(part) for part in (*logits, *logs)])


def _names(layout: Layout) -> list[str]:
    dims, coords = layout.labelled()
    return [
        f"{name}[{', '.join(map(str, label))}]" if label else name
        for name in ("phi", "p", "psi", "entry")
        if name in layout.grids
        for label in itertools.product(*(coords[dim] for dim in dims[name]))
    ]
