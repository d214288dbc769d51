"""What a closed study cannot tell apart, such as N and the last p of a removal study by time.

The data are summed up by two kinds of count for each class of animal: those first caught on each
occasion, and of those that were released, the ones caught again on each later occasion.
"""

import numpy as np

from jaxcr.data.histories.container import Histories
from jaxcr.models.closed.layout import ClosedLayout, ClosedRecords
from jaxcr.parameters import confounding
from jaxcr.parameters.arrays import Values

_NODES = 12  # For the random effect. Any rule gives the same rank.


def confounded(
    layout: ClosedLayout,
    records: ClosedRecords,
    data: Histories,
    rows: np.ndarray,
    fixed: Values,
    draws: Values,
) -> tuple[str, ...]:
    """Warnings that name what can change while no expected count does, where the posterior lies.

    `rows` are the records of the data's rows.
    """
    settings, variables, predictor = layout.settings, layout.variables, layout.predictor
    if variables.has_mixture:  # The classes have no counts of their own.
        return ()
    by_recapture = not {"b", "B"} & set(layout.condition_axes) and not data.removed.any()
    if by_recapture and not settings.effects and layout.sampled.sum(axis=1).min() > 1:
        return ()  # Recaptures then give every p, and the ps give N.
    values = fixed | confounding.ordinary_point(draws)
    design = _typical_design(layout, records)
    axes = confounding.free_axes(
        predictor.fixed_effects, design.reshape(-1, design.shape[-1]), fixed
    )
    learns_sd = bool(settings.effects) and "p_sd" not in fixed
    size = axes.shape[1] + learns_sd
    if not size:
        return ()
    steps = confounding.steps(size).T
    logits = design @ (predictor.vector(values)[:, None] + axes @ steps[: axes.shape[1]])
    # Near 0 the effect's sd is a special point, at which it seems to change nothing.
    sds = max(values.get("p_sd", 0), 0.3 * learns_sd) * np.exp(steps[-1] * learns_sd)

    classes = np.unique(variables.class_of(records.label_index.clip(0)))
    groups = classes // (layout.classes // len(layout.sampled))
    counted = classes[: 0 if {"N", "N_group"} & set(settings.fixed) else None]
    of_rows, slopes = variables.class_of(records.label_index.clip(0))[rows], []
    for place, group in zip(classes, groups, strict=True):
        released = _released(data.histories[of_rows == place] > 0, data.removed[of_rows == place])
        logs = _log_expected(layout, logits[place], sds, layout.sampled[group], released)
        in_totals = np.tile(place == counted, (len(logs), 1))
        slopes.append(np.linalg.qr(np.hstack([confounding.derivatives(logs), in_totals]), mode="r"))
    flat = confounding.flat_directions(np.vstack(slopes)).T

    shown = layout.shown_axes["p"]
    names = confounding.cell_names("p", shown)
    moves = [confounding.derivatives(logits).reshape(-1, size)[: len(names)] @ flat[:size]]
    if learns_sd:
        names, moves = [*names, "p_sd"], [*moves, flat[size - 1 : size]]
    if len(counted):
        totals = [f"N_group[{group}]" for group in variables.groups] or ["N"]
        members = groups == np.arange(len(totals))[:, None]
        names, moves = [*totals, *names], [members @ flat[size:], *moves]
    return confounding.ridge_warnings(names, np.vstack(moves))


def _typical_design(layout: ClosedLayout, records: ClosedRecords) -> np.ndarray:
    """(classes, conditions, columns), for an animal whose numbers are the means of the seen."""
    variables, carried = layout.variables, records.carried
    numbers = carried.filled(variables, carried.spreads(variables, records.counts))
    monomials = layout.predictor.features(numbers, len(records.counts)).mean(axis=0)
    return np.einsum("m,ckmj->ckj", monomials, layout.basis)


def _released(caught: np.ndarray, removed: np.ndarray) -> np.ndarray:
    """For each occasion, whether animals that were first caught then could be caught again."""
    let_go = ~removed | (caught.sum(axis=1) > 1)
    first_captures = np.argmax(caught, axis=1)
    removed_all = np.setdiff1d(first_captures, first_captures[let_go])
    return ~np.isin(np.arange(caught.shape[1]), removed_all) & let_go.any()


def _log_expected(
    layout: ClosedLayout,
    logits: np.ndarray,
    sds: np.ndarray,
    sampled: np.ndarray,
    released: np.ndarray,
) -> np.ndarray:
    """(counts, points): the log of each expected count of one class, for each animal in it.

    Args:
        logits: (conditions, points).
        sds: (points,), of the random effect.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES if sds.any() else 1)
    times = np.flatnonzero(sampled)
    unmarked, marked, just_caught = (
        logits[layout.condition(times, np.array(before), last), :, None] + sds[:, None] * nodes
        for before, last in ((0, 0), (1, 0), (1, 1))
    )
    log_missed = -np.logaddexp(0, unmarked)
    log_first = unmarked + np.cumsum(log_missed, axis=0)
    scales = log_first.max(axis=-1, keepdims=True)
    first, is_next = weights * np.exp(log_first - scales), times == times[:, None] + 1
    again = np.where(is_next[..., None, None], just_caught, marked)
    pairs = np.einsum("spn,stpn->stp", first, np.exp(-np.logaddexp(0, -again))) + 1e-300
    followed = np.triu(np.outer(released[times], np.ones(len(times), dtype=bool)), 1)
    return np.vstack(
        [
            np.log(first.sum(axis=-1)) + scales[..., 0],
            (np.log(pairs) + scales[:, None, :, 0])[followed],
        ]
    )
