"""MARK's LDLD pairs: whether an animal was met alive on an occasion, and found dead after it.

So many pairs become one more occasion. A death belongs to the occasion that ends its interval, and
on the last occasion no one looks for the living. An L may be a state's code; or else a D may be 2,
for a sighting of the living animal.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.histories import layouts
from jaxcr.data.histories.container import Histories, with_origin
from jaxcr.data.histories.layouts import DataType
from jaxcr.data.tables.cells import fold
from jaxcr.errors import DataError

_FORM = (
    "In LDLD pairs, L is 1 or a state if the animal was caught, and D is 1 if it was then found "
    "dead, or 2 if it was sighted. If these are live recaptures, give layout='live'."
)


def paired_columns(names: Sequence[str]) -> list[str] | None:
    """The columns L1, D1, L2, D2, ... in that order, if a table has them."""
    live, dead = (
        {int(found[2]): name for name in names if (found := re.fullmatch(pattern, fold(name)))}
        for pattern in (r"(l|live|alive)([0-9]+)", r"(d|dead)([0-9]+)")
    )
    if len(live) < 2 or live.keys() != dead.keys():
        return None
    return [part[number] for number in sorted(live) for part in (live, dead)]


def are_lettered_pairs(codes: np.ndarray) -> bool:
    """Whether every L is a state's letter and every D a 1, which no other type of data has."""
    if codes.shape[1] % 2 or (codes[:, ::2] == "1").any():
        return False
    live, dead = (set(np.unique(codes[:, start::2])) - {"0", "."} for start in (0, 1))
    return dead == {"1"} and "".join(live).isalpha()


def with_deaths(data: Histories) -> Histories:
    """From LDLD pairs; or a code for each occasion, with a 2 or a second 1 at an animal's death."""
    seen = data.histories > 0
    is_last = seen & (seen[:, ::-1].cumsum(axis=1)[:, ::-1] == 1)
    begin_at_a_d = np.sum(seen.argmax(axis=1) % 2)  # In pairs with a slip, few would.
    are_no_pairs = seen.shape[1] % 2 or begin_at_a_d > max(len(seen) / 5, 2)
    if data.states == ("1",) and seen.sum(axis=1).max() == 2 and are_no_pairs:
        histories, code = seen * seen.cumsum(axis=1), "a second 1"
    elif data.states == layouts.FATES and is_last[data.histories == 2].all():
        histories, code = data.histories, "the code 2"
    else:
        return _from_pairs(data)
    notes = *data._origin.notes, f"{code} is taken as found dead since the occasion before"
    data = replace(data, histories=histories, states=layouts.FATES)
    return with_origin(data, layout=layouts.LIVE_DEAD, notes=notes)


def _from_pairs(data: Histories) -> Histories:
    """From histories that were read with an occasion for each L and each D."""
    _check_pairs(data)
    codes = np.array(["0", *data.states])[data.histories]
    live = np.pad(codes[:, ::2], ((0, 0), (0, 1)), constant_values="0")
    heard = np.pad(codes[:, 1::2], ((0, 0), (1, 0)), constant_values="0")
    layout, states = layouts.LIVE_DEAD, tuple[str, ...](layouts.FATES)
    histories = (live != "0") + 2 * (heard == "1") + 3 * (heard == "2")
    if (heard == "2").any():
        layout, states = layouts.RESIGHTINGS, layouts.RESIGHTING_CODES
    elif len(met_in := np.unique(live)) > 2:
        layout, states = layouts.STATES_AND_DEATHS, (*met_in[1:].tolist(), layouts.DEAD)
        histories = np.searchsorted(met_in, live) + len(states) * (heard == "1")
    rows, pairs = codes[:, ::2].shape
    origin = data._origin
    doubts = origin.doubts
    if (data.sampled[:, ::2] & ~data.sampled[:, 1::2]).any():
        doubts += (
            f"{origin.source}: a dot for a D was taken as 0. If no one looked for the dead then, "
            "fix r at 0 for that interval.",
        )
    return replace(
        data,
        histories=histories,
        occasions=tuple(range(1, pairs + 2)),
        states=states,
        sampled=np.column_stack([data.sampled[:, ::2], np.zeros(rows, dtype=bool)]),
        occasion_covariates=pd.DataFrame(index=pd.RangeIndex(pairs + 1)),
        _origin=replace(
            origin,
            columns=(*origin.columns[::2], origin.columns[-1]),
            notes=(*origin.notes, f"read as {pairs} LDLD pairs"),
            doubts=doubts,
            intervals=None,
            layout=layout,
        ),
    )


def data_type(data: Histories) -> DataType:
    """What they hold. Of live and dead encounters, it is the narrowest type that they fit."""
    if data._layout != layouts.LIVE_DEAD:
        return layouts.BY_LAYOUT[data._layout]
    return type_of_pairs(data.histories[:, :-1] == 1, data.histories[:, 1:] == 2)


def of_another_type(data: Histories, advice: str = "") -> DataError:
    """For a model that they do not suit."""
    kind = data_type(data)
    if not advice and data._layout == layouts.ROBUST:
        advice = (
            "To keep every occasion for another model, read them with layout='live'; or to make "
            "each run of dates one occasion, with period='burst'."
        )
    elif not advice and data._layout == layouts.FATE_LOG:
        advice = "To leave the deaths out, read them with layout='live'."
    elif not advice and data._layout in (layouts.RESIGHTINGS, layouts.STATES_AND_DEATHS):
        totals = np.bincount(data.histories.ravel()).astype(float)
        totals[[0, *np.unique(data.histories[data._is_death])]] = np.inf
        row = np.argwhere(data.histories == np.argmin(np.where(totals, totals, np.inf)))[0, 0]
        advice = f"If the rarest code is a slip, correct it: it is in {data._origin.where(row)}."
    elif not advice and data._layout not in (layouts.LIVE, layouts.M_ARRAY, layouts.NEST):
        advice = "If they are ordinary live recaptures after all, read them with layout='live'."
    return DataError(
        f"{data._origin.source} holds {kind.meaning}, which this model does not take. Use "
        f"{kind.models}. {advice}".strip()
    )


def type_of_pairs(live: np.ndarray, dead: np.ndarray) -> DataType:
    """From (rows, pairs) of each."""
    if dead.any() and (dead <= live).all():
        return layouts.KNOWN_FATES
    return layouts.RECOVERIES if live.sum(axis=1).max() == 1 else layouts.LIVE_AND_DEAD


def _check_pairs(data: Histories) -> None:
    origin, seen = data._origin, data.histories > 0
    if seen.shape[1] % 2:
        raise DataError(f"{origin.source} has histories of odd length, {seen.shape[1]}. {_FORM}")
    codes, is_a_d = np.array(["0", *data.states])[data.histories], np.arange(seen.shape[1]) % 2 == 1
    is_dead, is_sighted = is_a_d & (codes == "1"), is_a_d & (codes == "2")
    has_states = len(np.unique(codes[seen & ~is_a_d])) > 1
    faults = {
        "has a D that is neither 1 nor 2": seen & is_a_d & ~is_dead & ~is_sighted,
        "is sighted, which has no model where there are states": is_sighted & has_states,
        "is found dead before it is marked": is_dead & (seen.cumsum(axis=1) == 1),
        "is sighted before it is marked": is_sighted & (seen.cumsum(axis=1) == 1),
        "is met after it was found dead": seen & (is_dead.cumsum(axis=1) > is_dead),
    }
    for fault, cells in faults.items():
        for row, column in np.argwhere(cells):
            where = origin.where(row, origin.columns[column])
            raise DataError(f"{where}: in pair {column // 2 + 1} this animal {fault}. {_FORM}")
