"""Histories cut at each capture, and the m-array that tallies the pieces."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from jaxcr.data.histories import Histories


class Spells(NamedTuple):
    """One for each capture: what happened up to the next. States count from 0."""

    rows: np.ndarray
    starts: np.ndarray
    origins: np.ndarray
    ends: np.ndarray  # The next capture; or else one past the last occasion on which it was free.
    destinations: np.ndarray  # -1 if there was no next capture.


def spells(histories: np.ndarray, removed: np.ndarray) -> Spells:
    rows, starts = np.nonzero(histories)
    origins, last = histories[rows, starts] - 1, rows != np.r_[rows[1:], -1]
    ends = np.where(removed[rows], starts + 1, histories.shape[1])
    following = np.where(last, ends, np.roll(starts, -1)), np.where(last, -1, np.roll(origins, -1))
    return Spells(rows, starts, origins, *following)


def next_captures(data: "Histories", own: Spells, classes: np.ndarray, count: int) -> np.ndarray:
    """An m-array for each of `count` classes of spells, one below the other."""
    states, free = len(data.states), (own.destinations >= 0) | ~data.removed[own.rows]
    size = (len(data.occasions) - 1) * states
    column = np.where(own.destinations < 0, size, (own.ends - 1) * states + own.destinations)
    padded = np.zeros((count, size + states, size + 1), dtype=np.int64)
    at = classes, own.starts * states + own.origins, column
    np.add.at(padded, at, data.counts[own.rows] * free)
    return padded[:, :size].reshape(-1, size + 1)


def m_array(data: "Histories") -> pd.DataFrame:
    own, states = spells(data.histories, data.removed), len(data.states)
    groups = data.covariates.get("group", np.zeros(len(data.counts)))
    places, labels = pd.factorize(np.asarray(groups), sort=True)
    tallies = next_captures(data, own, places[own.rows], len(labels))
    axes = {"group": labels, "occasion": data.occasions[:-1], "state": data.states}
    index = pd.MultiIndex.from_product(axes.values(), names=axes)
    index = index.droplevel([k for k in ("group", "state") if len(axes[k]) == 1])
    names = [f"{t}:{s}" if states > 1 else str(t) for t in data.occasions[1:] for s in data.states]
    table = np.column_stack([tallies.sum(axis=1), tallies])
    return pd.DataFrame(table, index, ["released", *names, "never"])
