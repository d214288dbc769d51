"""What the data cannot tell apart. Unless a family has a better way, the records show it.

If the records' likelihoods can all be held still while the parameters move, the posterior has a
ridge along which only the priors act.
"""

from collections.abc import Sequence

import numpy as np

from jaxcr.contracts.assessment import Itemised
from jaxcr.contracts.model import Bound
from jaxcr.inference.density import Pointwise, values_at
from jaxcr.parameters import confounding
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.couplings import Centring
from jaxcr.parameters.space import Space
from jaxcr.results.review.criteria import by_row

# All three are in posterior sd, on which scale a direction that the data inform has slopes near 1.
_NARROW = 0.25  # Of the prior's. A posterior that is so narrow in every direction has no ridge.
_FLAT = 1e-3
_MOVED = 0.05


def confounded(bound: Bound, positions: np.ndarray | None, draws: Values) -> tuple[str, ...]:
    """Warnings, from the draws and any positions of the marginal, each along one leading axis."""
    itemised, space = bound.itemised, getattr(bound.offers.marginal, "space", None)
    if positions is None or space is None or not space.free or not (itemised or bound.confounded):
        return bound.confounded(draws) if bound.confounded else ()
    positions = positions[:, : space.size]
    thinned = positions[:: max(len(positions) // 2000, 1)]
    sds = thinned.std(axis=0, ddof=1)
    centre = confounding.ordinary_point({"position": positions})["position"]
    free = np.delete(np.arange(space.size), _held(space, itemised.held if itemised else ()))
    if not sds.all() or _is_narrow((thinned / space.prior_extent(centre, sds)[1])[:, free]):
        return ()
    if bound.confounded:
        return bound.confounded(draws)
    assert itemised is not None
    axes = 1.0 * (free[:, None] == np.arange(space.size))
    points = centre + confounding.steps(len(axes)) @ axes * sds
    slopes, log_p_slopes = _slopes(
        itemised, points, knows_total="N" in draws and not np.ptp(draws["N"])
    )
    if not np.isfinite(slopes).all():
        return ()
    flat = confounding.flat_directions(slopes, _FLAT).T
    # So few distinct records that each has a direction to itself prove nothing.
    if not flat.size or len(axes) - flat.shape[1] >= len(slopes):
        return ()

    shown = Pointwise(values_at, itemised.target)(points)
    names, moves = [], []
    if len(log_p_slopes):
        total = "N_group" if "N_group" in draws else "N"
        names += confounding.cell_names(total, _axes(bound, total))
        # With empirical covariates, the one N has a chance for each stratum.
        moves.append((log_p_slopes @ flat).reshape(len(names), -1, flat.shape[1]).mean(axis=1))
    for name in (name for name in shown if name in draws):
        cells = np.asarray(shown[name]).reshape(len(points), -1).T
        spreads = np.subtract(*np.quantile(draws[name], [0.84, 0.16], axis=0)).reshape(-1, 1) / 2
        names += confounding.cell_names(name, _axes(bound, name))
        moves.append(confounding.derivatives(cells) @ flat / (spreads + 1e-300))
    return confounding.ridge_warnings(names, np.vstack(moves), least=_MOVED)


def count_estimable(itemised: Itemised, centre: np.ndarray, sds: np.ndarray) -> int:
    """The directions from a position, whose numbers have these sds, in which some record moves."""
    slopes = _slopes(itemised, centre + confounding.steps(len(sds)) * sds, knows_total=False)[0]
    return len(sds) - len(confounding.flat_directions(np.nan_to_num(slopes), _FLAT))


def _is_narrow(points: np.ndarray) -> bool:
    offsets = points - points.mean(axis=0)
    covariance = offsets.T @ offsets / (len(points) - 1)
    return np.linalg.eigvalsh(covariance).max(initial=0) < _NARROW**2


def _held(space: Space, others: Sequence[str]) -> list[int]:
    """Their places in a position. Random effects are held, as their prior is part of the model."""
    centrings = (coupling for coupling in space.couplings if isinstance(coupling, Centring))
    effects = [name for centring in centrings for name in (centring.variates, centring.sd)]
    return space.indices_of([*effects, *others])


def _slopes(
    itemised: Itemised, points: np.ndarray, knows_total: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Of each distinct record's log likelihood given that it was seen, and of each log p*.

    Where N is known, the number seen is one more record, and N itself cannot move.
    """
    records, log_p = by_row(itemised.target, itemised.log_records, points)
    records = records[:, itemised.record_index] - (log_p[:, itemised.groups] if log_p.size else 0)
    slopes, log_p_slopes = confounding.derivatives(records.T), confounding.derivatives(log_p.T)
    _, first, index = np.unique(slopes.round(7), axis=0, return_index=True, return_inverse=True)
    slopes = slopes[first] * np.sqrt(np.bincount(index.ravel(), itemised.animals))[:, None]
    if knows_total:
        return np.vstack([slopes, log_p_slopes]), log_p_slopes[:0]
    return slopes, log_p_slopes


def _axes(bound: Bound, name: str) -> dict[str, list]:
    return {dim: bound.coords[dim] for dim in bound.dims.get(name, ())}
