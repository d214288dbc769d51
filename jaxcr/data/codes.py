"""The codes in a capture history: 0 unseen, a digit or letter for a state, "." not sampled."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.columns import MISSING
from jaxcr.data.table import Table

_WORDS = {"true": "1", "false": "0"}


class Captures(NamedTuple):
    """What a table says about captures, whatever its form. Rows are the table's."""

    table: Table
    codes: np.ndarray  # (rows, occasions) of single characters
    columns: tuple[str, ...]  # where each occasion was read from
    occasions: tuple[int, ...]


def to_code(text: str) -> str:
    """A cell as one character; "?" if it is no code."""
    if match := re.fullmatch(r"([0-9A-Za-z])|([0-9])[.,]0+", text):
        return (match[1] or match[2]).upper()
    return "." if text and text in MISSING else _WORDS.get(text.casefold(), "?")


def column_codes(table: Table, names: Sequence[str]) -> np.ndarray:
    """The codes in a column per occasion, as (rows, occasions)."""
    cells = table.cells[list(names)].to_numpy()
    places, texts = pd.factorize(cells.ravel())
    return np.array([to_code(text) for text in texts])[places].reshape(cells.shape)


def to_states(captures: Captures) -> tuple[np.ndarray, tuple[str, ...]]:
    """Histories of 0, 1, 2, ... and the code that each state had."""
    found, places, totals = np.unique(captures.codes, return_inverse=True, return_counts=True)
    digits = np.char.isdigit(found) & (found != "0")
    letters = np.char.isalpha(found)
    # States are all digits or all letters, so the rarer kind is a slip, such as O for 0.
    is_state = digits if totals[digits].sum() >= totals[letters].sum() else letters
    stray = ~(is_state | np.isin(found, ["0", "."]))[places].reshape(captures.codes.shape)
    if stray.any():
        occasion = int(np.argmax(stray[stray.any(axis=1)][0]))
        captures.table.reject(
            captures.columns[occasion],
            stray[:, occasion],
            f"is not a valid history on occasion {captures.occasions[occasion]}. Write 0 for "
            "unseen, 1 for caught (or digits, or else letters, for states) and . or NA for "
            "not sampled. If the column is no occasion, list those that are in occasions=.",
        )
    numbers = np.where(is_state, np.cumsum(is_state), 0).astype(np.int64)
    return numbers[places].reshape(stray.shape), tuple(map(str, found[is_state]))
