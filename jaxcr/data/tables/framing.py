"""From the rows of a file, or a DataFrame, to a table: its header and its body."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import MISSING, NUMBER, cell_text, tidy
from jaxcr.data.tables.dates import is_date
from jaxcr.data.tables.hints import Hints
from jaxcr.data.tables.margins import count_footnotes, without_summaries
from jaxcr.data.tables.table import Row, Table, bad_rows, check_limit, unskipped
from jaxcr.errors import DataError


def from_frame(frame: pd.DataFrame, source: str, hints: Hints | None = None) -> Table:
    """A DataFrame as text, so that it meets the same checks as a file. Rows count from 1."""
    _check_size(source, *frame.shape)
    names = _column_names(source, [tidy(str(name)).strip() for name in frame.columns])
    columns = {name: _as_text(frame.iloc[:, place]) for place, name in enumerate(names)}
    cells = pd.DataFrame(columns, index=np.arange(1, len(frame) + 1), dtype=object)
    table = Table(source, cells, hints or Hints(), row_word="row")
    reasons = table.hints.lines_skipped(source)
    for reason in dict.fromkeys(reasons.values()):
        lines = [line for line, why in reasons.items() if why == reason]
        table = table.without(table.cells.index.isin(lines), reason)
    _check_size(source, *table.cells.shape)
    return table


def without_margins(table: Table) -> Table:
    """A DataFrame that was read from a sheet has the sheet's totals and footnotes."""
    texts = np.where(table.cells.tail(50).isin(MISSING), "", table.cells.tail(50)).tolist()
    count = count_footnotes(list(enumerate(texts)), len(table.names))
    is_note = np.arange(len(table.cells)) >= len(table.cells) - count
    return without_summaries(table.without(is_note, "a note"))


def from_rows(source: str, rows: Sequence[Row], hints: Hints, row_word: str = "line") -> Table:
    """Find the header among the rows of a file, and make a table of what lies below it."""
    rows = [row for row in rows if any(row[1])]
    rows, left_out = unskipped(source, rows, hints)
    if not rows:
        raise DataError(f"{source} is empty.")
    titles, header, body = _parted(rows)
    # A line that was skipped leaves no gap, which would set the next apart as a note.
    foot = [(line - sum(row[1] < line for row in left_out[-40:]), x) for line, x in body[-50:]]
    end = len(body) - count_footnotes(foot, extent(header or body[0][1]))
    for reason, margin in ("a title", titles), ("a note", body[end:]):
        left_out += [(source, line, reason, " ".join(cells).strip()) for line, cells in margin]
    body, notes = body[:end], []
    if header is not None and _has_row_names(header, body):
        header = ["", *header]
    grid = _rectangle(source, row_word, header, body)
    names = (header or []) + [""] * grid.shape[1]
    used = [place for place in range(grid.shape[1]) if names[place] or (grid[:, place] != "").any()]
    lines, row_names = [line for line, _ in body], None
    if header is not None and not header[used[0]] and _counts_rows(grid[:, used[0]]):
        row_names, used = pd.Series(grid[:, used[0]], lines, dtype=object), used[1:]
        notes.append("skipped the unnamed column of row numbers")
    headers = _column_names(source, [names[place] for place in used])
    cells = pd.DataFrame(grid[:, used], lines, headers, dtype=object)
    table = Table(source, cells, hints, header is not None, row_word, row_names=row_names)
    return without_summaries(replace(table, left_out=tuple(left_out)).noting(*notes))


def _as_text(column: pd.Series) -> np.ndarray:
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # Lists and the like have no hash.
        codes, values = pd.factorize(column.astype(str))
    return np.array([*map(cell_text, values), "NaN"], dtype=object)[codes]


def _check_size(source: str, rows: int, columns: int) -> None:
    if not rows or not columns:
        raise DataError(f"{source} has no rows of data.")
    check_limit(source, "rows", rows)
    check_limit(source, "columns", columns)
    check_limit(source, "cells", rows * columns)


def _has_row_names(header: list[str], body: Sequence[Row]) -> bool:
    """R's write.table gives its row numbers no cell in the header."""
    longer = all(len(cells) == len(header) + 1 for _, cells in body)
    return longer and _counts_rows([cells[0] for _, cells in body])


def _counts_rows(column: Sequence[str] | np.ndarray) -> bool:
    whole = all(re.fullmatch(r"0|[1-9][0-9]*", cell) for cell in column)
    return whole and len(set(column)) == len(column) > 0


def _rectangle(
    source: str, row_word: str, header: list[str] | None, body: Sequence[Row]
) -> np.ndarray:
    """The cells as (rows, columns). A row may neither stop short of the names nor overrun them."""
    first = header or body[0][1]
    least, most = extent(first), len(first)
    _check_size(source, len(body), most)
    against = f"{'the first row' if header is None else 'the header'} has {least}"
    faults = {
        (source, line): f"{source}, {row_word} {line}: {len(cells)} cells, where {against}. Look "
        "for a missing cell, a note among the data or a separator inside a value."
        for line, cells in body
        if len(cells) != most and (len(cells) < least or any(cells[most:]))
    }
    if faults:
        raise bad_rows(faults, len(body))
    rows = [cells if len(cells) == most else (cells + [""] * most)[:most] for _, cells in body]
    return np.array(rows, dtype=object)


def _column_names(source: str, header: list[str]) -> list[str]:
    names = [name or f"column {place}" for place, name in enumerate(header, 1)]
    repeated = pd.Index(names)[pd.Index(names).duplicated()]
    if len(repeated):
        raise DataError(f"{source} has two columns called {repeated[0]!r}. Rename one.")
    return names


_UNIT = re.compile(
    r"[(\[].+[)\]]|[kmc]?[gm]|%|ft|feet|miles?|met(re|er)s|days?|years?|deg(rees)?|[dmy]{2,4}([-/.][dmy]+){2}"
)
_KEY_ROLES = ("animal", "history", "occasion", "date", "distance", "distend", "detector")


def _parted(rows: list[Row]) -> tuple[list[Row], list[str] | None, list[Row]]:
    """The titles, the header and the body. Two rows of headers become one."""
    width = int(np.median([extent(cells) for _, cells in rows[:200]]) + 0.5)
    start = next((i for i, (_, cells) in enumerate(rows) if not _is_title(cells, width)), 0)
    if start and not roles.heads(rows[start][1], _KEY_ROLES) and len(rows[start - 1][1]) == 1:
        (text,) = rows[start - 1][1]
        words = text.split()
        is_last_word = width == 1 and not _is_header(rows[start][1]) and text[0] != "#"
        if (is_last_word and roles.hint_at(text, "distance")) or (
            len(words) == width and roles.heads(words, _KEY_ROLES)
        ):
            # It heads the only column, or has spaces where the rows have tabs.
            return rows[: start - 1], [text] if width == 1 else words, rows[start:]
    # The upper row of two may be so sparse that it passed for a title.
    for top in range(max(start - 1, 0), min(start + 1, len(rows) - 2)):
        upper, lower, below = _padded([cells for _, cells in rows[top : top + 3]])
        if top == start and not _is_header(upper):
            break
        header = _with_units(upper, lower, below)
        header = header or (_with_dates(upper, lower, below) if top == start else None)
        header = header or _with_merged_cells(upper, lower, sparse=top < start)
        if header:
            return rows[:top], header, rows[top + 2 :]
    if _is_header(rows[start][1]):
        return rows[:start], rows[start][1], rows[start + 1 :]
    return rows[:start], None, rows[start:]


def extent(cells: list[str]) -> int:
    return max(place for place, cell in enumerate(cells, 1) if cell)


def _is_title(cells: list[str], width: int) -> bool:
    """A comment, or words that fill at most half of the table's width."""
    filled = [cell for cell in cells if cell]
    if filled[0].startswith("#") and len(filled) != width:
        return True
    if width == 1:
        return len(filled) > 1 or " " in filled[0]
    sparse = len(filled) <= width / 2 and bool(cells[0] or width > 2)
    return sparse and not NUMBER.fullmatch(filled[0]) and not {"0", "1"} & set(filled)


def _is_header(cells: list[str]) -> bool:
    """Names, or numbers that only a header would hold: 1 2 3 4, or a run of years or dates."""
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    if numbers and len(cells[0]) > 1 and roles.heads(cells[:1], ["animal", "detector", "history"]):
        return not re.search(r"[0-9]", cells[0]) and len(set(numbers)) == len(numbers)
    if len(numbers) > 1 and all(map(is_date, numbers)) and numbers == sorted(set(numbers)):
        return len(numbers) > 2 and all(number.isdigit() for number in numbers)
    if not numbers:
        return not any(re.fullmatch(r"[01.]{2,}|[A-Z.]*0[A-Z0.]+|[A-Z]+0", cell) for cell in cells)
    if len(numbers) < 2 or not all(re.fullmatch(r"0|[1-9][0-9]{0,3}", cell) for cell in numbers):
        return False
    values = np.array(numbers, dtype=int)
    steps = np.diff(values)
    years = 1800 < values[0] <= values[-1] < 2200 and (steps > 0).all()
    return bool(years or ((steps == 1).all() and len(values) > 3 - values[0]))


def _padded(rows: list[list[str]]) -> list[list[str]]:
    width = max(map(len, rows))
    return [row + [""] * (width - len(row)) for row in rows]


def _with_units(names: list[str], units: list[str], first: list[str]) -> list[str] | None:
    """The header, if the second row holds units alone. `first` is the first row of data."""
    header = []
    for name, unit, value in zip(names, units, first, strict=True):
        measured = unit[:1] in ("(", "[") or NUMBER.fullmatch(value) or is_date(value)
        if unit not in ("", "-") and not (name and measured and _UNIT.fullmatch(unit.lower())):
            return None
        # A unit of length says how to read a place or a distance. Others would only be in the way.
        bare = unit.strip("()[]")
        header.append(f"{name} ({bare})" if roles.is_length(bare) else name)
    return header


def _with_dates(names: list[str], dates: list[str], first: list[str]) -> list[str] | None:
    """The header, if the second row dates the occasions, and perhaps has a label for itself."""
    dated = [is_date(date) and len(code) <= 1 for date, code in zip(dates, first, strict=True)]
    if sum(dated) < max(2, sum(map(bool, dates)) - 1):
        return None
    return [
        date if is_date else name for name, date, is_date in zip(names, dates, dated, strict=True)
    ]


def _with_merged_cells(upper: list[str], lower: list[str], sparse: bool) -> list[str] | None:
    """The header, if cells of the upper row span several columns, or both rows."""
    # A merged cell's text stands in its first column, and those to its right are empty.
    spans, spanning = [], ""
    for place, (top, name) in enumerate(zip(upper, lower, strict=True)):
        spanning = top or (spanning if name else "")
        goes_on = place + 1 < len(upper) and lower[place + 1] and not upper[place + 1]
        spans.append(spanning if goes_on or not top else "")
    names = list(filter(None, lower))
    repeats, several = len(set(names)) < len(names), sum(map(bool, upper)) > 1
    columns = list(zip(upper, spans, lower, strict=True))
    if sparse:
        joins = several and (repeats or any(top and not name for top, _, name in columns))
    elif roles.heads(lower, _KEY_ROLES) and not roles.heads(upper, _KEY_ROLES):
        joins = repeats or not all(upper)  # The upper row names groups of columns.
    else:  # Under a cell that spans nothing, a second header has no name, but data would.
        loose = (name for top, span, name in columns if top and name and not span)
        joins = any(spans) and all(_UNIT.fullmatch(name.lower()) for name in loose)
    if not joins or not _is_header(list(dict.fromkeys(names))):
        return None
    return [
        f"{span} {name}" if span and name and (repeats or name.isdigit()) else name or top
        for top, span, name in columns
    ]
