"""Rows that are not data: footnotes, totals, and a header that is repeated."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcr.data.dates import is_date
from jaxcr.data.table import Row, Table
from jaxcr.data.text import MISSING, NUMBER, to_number

_FOOTNOTE_MARK = re.compile(r"(?i)[*†‡]|#\s|(notes?|n\.?b\.?|source|key|legend|comments?)(:|\s|$)")
_TOTAL = re.compile(r"(?i)((grand|sub)[ -]?)?totals?\b.*|.*\s(sub)?totals?:?")
_OTHER_SUMMARY = re.compile(r"(?i)(sums?|mean|average|median|sd|overall)\b.{0,20}")
_MOST_SUMMARIES = 5


def count_footnotes(body: Sequence[Row], width: int) -> int:
    """How many of the last rows are remarks. Once one begins, short rows of text continue it."""
    count = 0
    for back in range(1, min(len(body), 40)):
        line, cells = body[-back]
        filled = [cell for cell in cells if cell]
        if not filled:
            count = back
            continue
        marked = bool(_FOOTNOTE_MARK.match(filled[0])) and " " in " ".join(filled)
        sparse = len(filled) == 1 or len(cells) != width
        like_data = any(NUMBER.fullmatch(cell) or is_date(cell) for cell in filled)
        words = len(re.findall(r"[^\W\d]{2,}", " ".join(filled)))
        if marked and (sparse or not like_data or " " in filled[0]):
            count = back
        elif not sparse or (like_data and (len(filled) == 1 or words < 3)):
            break
        elif len(filled) == 1 or (" " in filled[0] and not like_data):
            set_apart = line > body[-back - 1][0] + 1 and width > 1
            text = " ".join(filled)
            remark = re.search("[:=]", text) or (
                not re.search("[0-9]", text) and (" " in text or len(cells) < width)
            )
            count = back if words >= 3 or (set_apart and words) or (remark and width > 1) else count
    return count


def without_summaries(table: Table) -> Table:
    """Without rows of totals or means, and repeats of the header."""
    cells = table.cells
    skipped = _labelled(cells)
    if table.has_header and len(table.names) > 1:
        suspects = np.flatnonzero(cells.iloc[:, 0].to_numpy() == table.names[0])
        skipped[suspects] |= (cells.iloc[suspects].to_numpy() == table.names).all(axis=1)
    if not skipped.all() and _sums_the_rest(cells[~skipped] if skipped.any() else cells):
        skipped[np.flatnonzero(~skipped)[-1]] = True
    if not skipped.any() or skipped.all():
        return table
    first = np.argmax(skipped)
    note = f"skipped {table.row_word} {cells.index[first]}, which is a total or a header: "
    note += repr(" ".join(cells.iloc[first]).strip()[:60])
    more = f", and {skipped.sum() - 1} more" if skipped.sum() > 1 else ""
    return table.select(~skipped).noting(note + more)


def _labelled(cells: pd.DataFrame) -> np.ndarray:
    """Rows whose first filled cell calls them a total, unless that is a stratum's name or so."""
    labels = cells.iloc[:, 0].to_numpy().copy()
    for place in range(1, min(cells.shape[1], 3)):
        empty = (labels == "") | (labels == "NA")
        labels[empty] = cells.iloc[:, place].to_numpy()[empty]
    texts = pd.unique(labels)
    totals = [text for text in texts if "otal" in text.lower() and _TOTAL.fullmatch(text)]
    found = pd.Series(labels, dtype=object).isin(totals).to_numpy().copy()
    if found.sum() > max(len(found) / 3, 1):
        found[:] = False
    for row in range(len(labels) - 1, max(len(labels) - 1 - _MOST_SUMMARIES, 0), -1):
        alone = _OTHER_SUMMARY.fullmatch(labels[row]) and np.sum(labels == labels[row]) == 1
        if not (found[row] or alone):
            break
        found[row] = True
    # Words that follow the grand total, under names that all have digits, are further tallies.
    for row in np.flatnonzero(found)[-1:]:
        after, before = (
            pd.Series(x, dtype=object).str.contains("[0-9]")
            for x in (labels[row:], labels[:row][-50:])
        )
        if len(after) <= _MOST_SUMMARIES and not after.any() and before.all():
            found[row:] = True
    return found


def _sums_the_rest(cells: pd.DataFrame) -> bool:
    """Whether the last row's numbers are mostly their columns' sums, whatever it is called."""
    last = np.array([to_number(text) for text in cells.iloc[-1]])
    places = np.flatnonzero(np.isfinite(last))
    if len(cells) < 4 or np.sum(last[places] > 1) < 2:
        return False
    head = cells.iloc[:-1].head(50)
    places = places[[last[k] >= _total(head.iloc[:, k])[0] - 0.01 for k in places]]
    if len(places) < 2:
        return False
    sums, largest = np.array([_total(cells.iloc[:-1, k]) for k in places]).T
    agree = np.isclose(last[places], sums, rtol=1e-3)
    return bool(
        np.sum(agree & (sums > largest)) >= 2 and agree.sum() > np.isfinite(last).sum() * 0.7
    )


def _total(column: pd.Series) -> tuple[float, float]:
    """The sum and the largest value. A mark such as X counts as 1."""
    counts = column.value_counts()
    marks = [text not in MISSING and text.casefold() not in ("n", "no") for text in counts.index]
    numbers = np.array([to_number(text) for text in counts.index])
    values = np.where(np.isfinite(numbers), numbers, marks)
    with np.errstate(over="ignore", invalid="ignore"):
        return float(values @ counts.to_numpy()), float(values.max())
