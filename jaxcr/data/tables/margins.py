"""Rows that are not data: footnotes, totals, and a header that is repeated.

No word proves that. A tag may be SD-26 and a site Key Largo, so a row that parses like its
neighbours is data, whatever it is called.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcr.data.tables.cells import MISSING, NUMBER, to_flag, to_number
from jaxcr.data.tables.dates import is_date
from jaxcr.data.tables.table import Row, Table

_NOTE_MARK = re.compile(r"[*†‡]|#(\s|$)|[^\W\d][\w .]*:(\s|$)")
_TOTAL = r"((grand|sub)[ -]?)?(totals?|totale|totaal|sums?|summe|suma|somme|gesamt)"
_STATISTIC = r"mean|average|median|s\.?[de]\.?|overall|min|max"
_PLAIN_LABEL = re.compile(rf"(?i)({_TOTAL}|{_STATISTIC}):?")
_LABEL = re.compile(rf"(?i)({_TOTAL}|{_STATISTIC})\b.*|.*\s{_TOTAL}:?")
_FOOT, _MOST_SUBTOTALS = 6, 200  # In rows


def count_footnotes(body: Sequence[Row], width: int) -> int:
    """How many of the last rows are remarks. Once one begins, the sparse rows below continue it."""
    count = 0
    for back in range(1, min(len(body), 40)):
        line, cells = body[-back]
        filled = [cell for cell in cells if cell]
        text, has_values = " ".join(filled), any(map(_is_value, filled))
        words = len(re.findall(r"[^\W\d]{2,}", text))
        is_marked = bool(_NOTE_MARK.match(text)) and words > 0
        if len(filled) > 1:
            is_sentence = filled[0].count(" ") > 1 or _NOTE_MARK.fullmatch(filled[0])
            if words > 2 and ((is_marked and is_sentence) or len(cells) < width):
                count = back
            elif len(cells) >= width or has_values:
                break
        elif has_values:
            break
        else:
            is_apart = line > body[-back - 1][0] + 1 and words > (width == 1)
            is_prose = "=" in text or words > (2 if len(cells) < width else 4)
            count = back if is_marked or is_apart or is_prose or not filled else count
    return count


def without_summaries(table: Table) -> Table:
    """Without repeats of the header, and rows of totals or means."""
    if table.has_header and len(table.names) > 1:
        again = table.cells.iloc[:, 0].to_numpy() == table.names[0]
        again[again] = (table.cells[again].to_numpy() == table.names).all(axis=1)
        table = table.without(again & ~again.all(), "the header again")
    cells = table.cells
    labels = cells.iloc[:, 0].to_numpy().copy()
    for place in range(1, min(cells.shape[1], 3)):
        empty = (labels == "") | (labels == "NaN")
        labels[empty] = cells.iloc[:, place].to_numpy()[empty]
    subtotals = [k for k, label in enumerate(labels) if "otal" in label or "OTAL" in label]
    foot = range(max(len(cells) - _FOOT, 0), len(cells))
    found = np.zeros(len(cells), dtype=bool)
    for row in sorted({*subtotals[:_MOST_SUBTOTALS], *foot} - {0}):
        found[row] = _is_summary(table, row, labels[row], found)
    return table.without(found, "a total or a summary")


def _is_summary(table: Table, row: int, label: str, summaries: np.ndarray) -> bool:
    """By two of: its label, its numbers, and cells that are unlike those of the rows above."""
    cells, above = table.cells.iloc[row].to_numpy(), np.flatnonzero(~summaries[:row])
    neighbours = table.cells.iloc[above[-50:]].to_numpy().T
    is_unlike = any(map(_is_unlike, cells, neighbours))
    has_gaps = [x in MISSING and not MISSING & {*y} for x, y in zip(cells, neighbours, strict=True)]
    is_labelled, is_plain = bool(_LABEL.fullmatch(label)), bool(_PLAIN_LABEL.fullmatch(label))
    is_alone = label not in neighbours  # A name or a site comes again.
    if (is_labelled and is_unlike and is_alone) or (summaries[row - 1] and (is_unlike or is_plain)):
        return True
    if not (is_alone and (is_labelled or is_unlike or has_gaps[0])):
        return False
    numbers = np.array([to_number(text) for text in cells])
    since_the_last = above[above > np.flatnonzero(summaries).max(initial=-1)]
    is_like_data = not (is_unlike or any(has_gaps))
    for rows in (rows for rows in (above, since_the_last) if len(rows) > 2):
        agree = [
            _sums_up(numbers[place], table.cells.iloc[rows], place, is_plain)
            for place in np.flatnonzero(np.isfinite(numbers)).tolist()
        ]
        if is_like_data:  # One number may be a sum by chance.
            needed = max(len(agree), 2)
        else:
            needed = 1 if is_labelled else max(len(agree) // 2 + 1, 2)
        if sum(agree) >= needed:
            return True
    if re.fullmatch(rf"(?i){_TOTAL}:?", label) and is_alone and any(has_gaps):
        wrong = np.arange(len(table.cells)) == row
        table.reject(table.names[0], wrong, "may begin a row of totals, but they do not add up.")
    return False


def _is_value(text: str) -> bool:
    return bool(NUMBER.fullmatch(text)) or is_date(text)


def _is_unlike(text: str, column: np.ndarray) -> bool:
    """A number among ticks, or a word among numbers or dates."""
    others = set(column) - MISSING
    if text in MISSING or text in others or not others or len(column) < 3:
        return False
    if all(to_flag(other) is not None or other in "xX-+" for other in others):
        return bool(NUMBER.fullmatch(text)) and to_flag(text) is None
    return not _is_value(text) and all(map(_is_value, others))


def _sums_up(number: float, rows: pd.DataFrame, place: int, may_be_mean: bool) -> bool:
    """A tick counts as 1. An effort that each of a transect's rows repeats counts once."""
    index, texts = pd.factorize(rows.iloc[:, place].to_numpy())
    ticks = [text not in MISSING and to_flag(text) is not False for text in texts]
    parsed = np.array([to_number(text) for text in texts]).clip(-1e100, 1e100)
    values = np.where(np.isnan(parsed), ticks, parsed)[index]
    firsts = (~rows.iloc[:, :keys].duplicated().to_numpy() for keys in range(1, min(place, 3) + 1))
    totals = [values.sum(), len(values), *(values[first].sum() for first in firsts)]
    if number > values.max() and np.isclose(number, totals, rtol=1e-3).any():
        return True
    return bool(may_be_mean and number % 1 and np.isclose(number, values.mean(), rtol=5e-3))
