"""Histories cut at each capture."""

from typing import NamedTuple

import numpy as np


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
