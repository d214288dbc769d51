"""The codes in a capture history: 0 unseen, a digit or letter for a state, "." not sampled."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from jaxcr.data.histories.layouts import OCCUPANCY
from jaxcr.data.tables.cells import MISSING, cell_text
from jaxcr.data.tables.periods import Timeline
from jaxcr.data.tables.table import Table
from jaxcr.errors import DataError, listed

_WORDS = dict.fromkeys(
    ("true", "yes", "caught", "seen", "present", *"+*\u2713\u2714\u221a\xd7"), "1"
)
_WORDS |= dict.fromkeys(
    ("false", "no", "unseen", "absent", "not caught", "not seen", *"\u2717\u2718"), "0"
)
_LETTERS_FOR_NO = {"Y": "N", "T": "F", "P": "A", "J": "N", "S": "N", "O": "N"}  # By that for yes.
UNTOLD = "U"
"""As in MARK, a capture whose state was not told. It may stand among numbered states."""

_FEW_ROWS = 8
_DASHES = ("-", "--", "\u2013", "\u2014")


class Captures(NamedTuple):
    """What a table says about captures, whatever its form. Rows are the table's."""

    table: Table
    codes: Shaped[np.ndarray, "rows occasions"]  # Of single characters
    columns: tuple[str, ...]  # where each occasion was read from
    occasions: tuple[int, ...]
    timeline: Timeline = Timeline()
    removed: np.ndarray | None = None  # Whether each left the study after its last record.
    at_risk: np.ndarray | None = None  # As in `Origin`.


def checked_codes(given: object) -> dict[str, str] | None:
    """The argument `codes=`."""
    if given is None:
        return None
    pairs = given.items() if isinstance(given, Mapping) else [(..., ...)]
    if any(code is ... or to_code(cell_text(meant)) == "?" for code, meant in pairs):
        raise DataError(
            "codes= says which code of yours stands for 0 (unseen), for 1 or another state's digit "
            f"or letter, or for a dot (not sampled); not {given!r}."
        )
    return {cell_text(code).casefold(): to_code(cell_text(meant)) for code, meant in pairs}


def as_meant(table: Table, texts: Sequence[str]) -> list[str]:
    """With the user's `codes=` put in."""
    meanings = table.hints.codes or {}
    if meanings.keys() & {text.casefold() for text in texts}:
        table.hints.heed("codes")
    return [meanings.get(text.casefold(), text) for text in texts]


def to_code(text: str) -> str:
    """A cell as one character; "?" if it is no code."""
    match = re.fullmatch(r"([0-9A-Za-z])|([0-9])[.,]0+", text)
    if match:
        return (match[1] or match[2]).upper()
    return "." if text and text in MISSING else _WORDS.get(text.casefold(), "?")


def column_codes(table: Table, names: Sequence[str]) -> np.ndarray:
    """The codes in a column per occasion, as (rows, occasions)."""
    return noted_codes(table, names)[1]


def noted_codes(table: Table, names: Sequence[str]) -> tuple[Table, np.ndarray]:
    """Also the table, which notes anything but 0 that was taken for unseen."""
    cells = table.cells[list(names)].to_numpy()
    index, written = pd.factorize(cells.ravel())
    texts = np.array(as_meant(table, list(written)), dtype=object)
    codes = np.array([to_code(text) for text in texts])
    declared = {code.casefold() for name in names for code in table.hints.codes_for(name)}
    unsampled = np.array([text.casefold() in declared for text in texts])
    unsampled &= ~np.isin(codes, ["0", "1"])
    if table.layout == OCCUPANCY and "0" in codes:  # Few surveys make every visit.
        unsampled |= np.isin(texts, ["", *_DASHES])
    if "0" not in codes and len(names) > 1:
        table, codes = _with_zeros(table, texts, codes, ~unsampled)
    codes = np.where(unsampled, ".", codes)[index].reshape(cells.shape)
    if len(names) > 1 and (codes == "?").any() and _empty_until_marked(cells == "", codes):
        table = table.noting("took empty cells before a first capture as not caught")
        codes = np.where(cells == "", "0", codes)
    return table, codes


def one_state(table: Table, codes: np.ndarray) -> tuple[Table, np.ndarray]:
    """N or M at every first capture, and R at every other, say new and recaptured."""
    if not (codes == "R").any():
        return table, codes
    caught = (codes != "0") & (codes != ".")
    first = caught & (np.cumsum(caught, axis=1) == 1)
    if set(codes[first]) in ({"N"}, {"M"}) and set(codes[caught & ~first]) == {"R"}:
        table = table.noting("took the codes for new and recaptured as caught")
        codes = np.where(caught, "1", codes)
    return table, codes


def _with_zeros(
    table: Table, texts: np.ndarray, codes: np.ndarray, sampled: np.ndarray
) -> tuple[Table, np.ndarray]:
    """No study catches every animal every time, so some other text must stand for unseen.

    The arrays have an entry for each distinct text.
    """
    unseen = _unseen(texts, codes, sampled)
    marks = set(codes[~unseen & sampled]) - {".", "?"}
    if not (unseen.any() and marks):
        return table, codes
    if len(marks) == 1 or marks <= set("1XY"):  # Ticks, and not states.
        codes = np.where(np.isin(codes, list(marks)), "1", codes)
    return _noting_unseen(table, list(texts[unseen])), np.where(unseen, "0", codes)


def _unseen(texts: np.ndarray, codes: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """A letter for no, or else a dash, an empty cell, or NA."""
    dashes = np.isin(texts, _DASHES) & sampled
    blanks = dashes if dashes.any() else (texts == "") & sampled
    letters = set(codes[sampled]) - {".", "?"}
    for yes, no in _LETTERS_FOR_NO.items():
        # Beside blanks, S and N are more likely two sites than two answers.
        answers = yes in "YT" or not blanks.any()
        if answers and no in letters and len(letters) > 1 and letters - {no} <= {yes, "1"}:
            return codes == no
    return blanks if blanks.any() else (codes == ".") & sampled


def _empty_until_marked(empty: np.ndarray, codes: np.ndarray) -> bool:
    """Whether the empty cells are just those before each animal's first capture."""
    leading = np.cumprod(empty, axis=1).astype(bool)
    first_codes = codes[np.arange(len(codes)), np.argmin(empty, axis=1)]
    marked = ~np.isin(first_codes, ["0", ".", "?"])
    return bool(empty[:, 0].sum() > 1 and (empty == leading).all() and marked.all())


def _noting_unseen(table: Table, texts: list[str]) -> Table:
    shown = " or ".join(repr(text) if text else "an empty cell" for text in texts)
    # In a DataFrame, NaN is how an empty cell arrives.
    if set(texts) & (MISSING - {""}) and "DataFrame" not in table.source:
        return table.doubting(
            f"no history has a 0, so {shown} was taken as not caught. If it means not sampled, "
            f"give missing={texts}."
        )
    return table.noting(f"took {shown} as not caught")


def one_code_each(
    table: Table,
    who: np.ndarray,
    when: np.ndarray,
    written: np.ndarray,
    shape: tuple[int, int],
    rows: np.ndarray,
    otherwise: str = "0",
) -> np.ndarray:
    """(animals, occasions), from records in order of time. `rows` has each one's in the table.

    A capture overrules a miss, and a state one that is untold. Between two states the user chooses.
    """
    codes, keep = np.full(shape, otherwise), table.hints.keep_state
    is_told = ~np.isin(written, ["0", ".", UNTOLD])
    for is_code in written == ".", written == "0", written == UNTOLD, is_told:
        is_code = np.flatnonzero(is_code)[:: -1 if keep == "first" else 1]
        codes[who[is_code], when[is_code]] = written[is_code]
    differs = is_told & (codes[who, when] != written)
    if keep is None and differs.any():
        raise DataError(
            f"{table.where(rows[np.argmax(differs)])}: this animal has two states in one occasion. "
            "To count the first, give keep_state='first'; or the last, keep_state='last'."
        )
    return codes


def to_states(captures: Captures, may_mix: bool = False) -> tuple[np.ndarray, tuple[str, ...]]:
    """Histories of 0, 1, 2, ... and the code that each state had. `may_mix` digits and letters."""
    found, index, totals = np.unique(captures.codes, return_inverse=True, return_counts=True)
    digits = np.char.isdigit(found) & (found != "0")
    letters = np.char.isalpha(found)
    # States are all digits or all letters, so the rarer kind is a slip, such as O for 0.
    is_state = digits if totals[digits].sum() >= totals[letters].sum() else letters
    is_state |= (found == UNTOLD) & (digits.sum() > 1) & digits[is_state].all()
    is_state |= (digits | letters) & may_mix
    table, index = captures.table, index.reshape(captures.codes.shape)
    stray = ~(is_state | np.isin(found, ["0", "."]))[index]
    for occasion in np.flatnonzero(stray.any(axis=0)):
        table.reject(
            captures.columns[occasion],
            stray[:, occasion],
            f"is not a valid history on occasion {captures.occasions[occasion]}. Write 0 for "
            "unseen, 1 for caught (or digits, or else letters, for states) and . or NA for "
            "not sampled; codes= takes others. If the column is no occasion, list those that are "
            "in occasions=.",
        )
    numbers = np.where(is_state, np.cumsum(is_state), 0).astype(np.int64)
    return numbers[index], tuple(map(str, found[is_state]))


def refuse_without_unseen(captures: Captures) -> None:
    """No study meets every animal on every occasion, so one of several codes must mean unseen."""
    table, codes = captures.table, captures.codes
    if table.hints.codes is not None or len(codes) < _FEW_ROWS or np.isin(codes, ["0", "."]).any():
        return
    are_fates = (codes[:, :-1] == "1").all()  # All were followed to the last occasion.
    if len(found := np.unique(codes)) > 1 and not are_fates:
        raise table.unsure(
            f"no history has a 0, but only {listed(found)}",
            {
                "one of those means unseen": "it in codes={...: '0'}",
                "every animal was always seen": "codes={}",
            },
        )
