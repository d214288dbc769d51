"""What the data rule out, on the host."""

from dataclasses import replace

import jax
import numpy as np

from jaxcr.data.histories.container import Histories
from jaxcr.design.arrays import Values
from jaxcr.design.links import CERTAIN
from jaxcr.errors import DataError
from jaxcr.models.open.chain import MarkovChain
from jaxcr.models.open.forward import Filtered, forward
from jaxcr.models.open.layout import OpenLayout
from jaxcr.models.open.predictors import OpenPredictors, Resolved
from jaxcr.models.open.releases import OpenRecords, Releases, whole_histories
from jaxcr.models.open.timescale import rescaled_logit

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
