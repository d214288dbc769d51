"""From the rows of a file, or a DataFrame, to a table: its header and its body."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcr.data import roles
from jaxcr.data.dates import is_date
from jaxcr.data.limits import check_limit
from jaxcr.data.margins import count_footnotes, without_summaries
from jaxcr.data.table import Row, Table
from jaxcr.data.text import MISSING, NUMBER, cell_text, tidy
from jaxcr.errors import DataError

_UNIT = re.compile(
    r"[(\[].+[)\]]|[kmc]?[gm]|%|ft|feet|miles?|met(re|er)s|days?|years?|deg(rees)?|[dmy]{2,4}([-/.][dmy]+){2}"
)
_KEY_ROLES = ("animal", "history", "occasion", "date", "distance", "detector")


def from_frame(frame: pd.DataFrame, source: str = "The DataFrame") -> Table:
    """A DataFrame as text, so that it meets the same checks as a file. Rows count from 1."""
    _check_size(source, *frame.shape)
    names = _column_names(source, [tidy(str(name)).strip() for name in frame.columns])
    columns = {name: _as_text(frame.iloc[:, place]) for place, name in enumerate(names)}
    cells = pd.DataFrame(columns, index=np.arange(1, len(frame) + 1), dtype=object)
    return Table(source, cells, row_word="row")


def without_margins(table: Table) -> Table:
    """A DataFrame that was read from a sheet has the sheet's totals and footnotes."""
    last = table.cells.tail(50)
    rows = [
        (n, [x * (x not in MISSING) for x in row])
        for n, row in zip(last.index, last.values, strict=True)
    ]
    kept = len(table.cells) - count_footnotes(rows, len(table.names))
    notes = _skipped("note", table.row_word, rows[len(rows) - len(table.cells) + kept :])
    return without_summaries(table.select(np.arange(len(table.cells)) < kept).noting(*notes))


def from_rows(source: str, rows: Sequence[Row], *, row_word: str = "line") -> Table:
    """Find the header among the rows of a file, and make a table of what lies below it."""
    rows = [row for row in rows if any(row[1])]
    if not rows:
        raise DataError(f"{source} is empty.")
    titles, header, body = _parted(rows)
    end = len(body) - count_footnotes(body, _extent(header or body[0][1]))
    notes = [*_skipped("title", row_word, titles), *_skipped("note", row_word, body[end:])]
    body = body[:end]
    if header is not None and _has_row_names(header, body):
        header = ["", *header]
    grid = _rectangle(source, row_word, header, body)
    names = (header or []) + [""] * grid.shape[1]
    used = [place for place in range(grid.shape[1]) if names[place] or (grid[:, place] != "").any()]
    lines, row_names = [line for line, _ in body], None
    if header is not None and not header[used[0]] and _counts_rows(grid[:, used[0]]):
        row_names, used = pd.Series(grid[:, used[0]], lines, dtype=object), used[1:]
        notes.append("skipped the unnamed column of row numbers")
    cells = pd.DataFrame(
        grid[:, used],
        columns=_column_names(source, [names[place] for place in used]),
        index=lines,
        dtype=object,
    )
    return without_summaries(
        Table(source, cells, header is not None, row_word, notes=tuple(notes), row_names=row_names)
    )


def _parted(rows: list[Row]) -> tuple[list[Row], list[str] | None, list[Row]]:
    """The titles, the header and the body. Two rows of headers become one."""
    width = int(np.median([_extent(cells) for _, cells in rows[:200]]) + 0.5)
    start = next((i for i, (_, cells) in enumerate(rows) if not _is_title(cells, width)), 0)
    for top in range(max(start - 1, 0), min(start + 1, len(rows) - 2)):
        upper, lower, below = (cells for _, cells in rows[top : top + 3])
        if header := _joined(upper, lower, below, upper_is_title=top < start):
            return rows[:top], header, rows[top + 2 :]
    if _is_header(rows[start][1]):
        return rows[:start], rows[start][1], rows[start + 1 :]
    return rows[:start], None, rows[start:]


def _joined(
    upper: list[str], lower: list[str], below: list[str], upper_is_title: bool
) -> list[str] | None:
    """One header from two rows, if the lower holds units, dates, or the parts of merged cells."""
    width = max(len(upper), len(lower), len(below))
    upper, lower, below = ([*row, *[""] * (width - len(row))] for row in (upper, lower, below))
    filled = [place for place in range(width) if lower[place]]
    if not upper_is_title and not _is_header(upper):
        return None

    def is_unit(place: int) -> bool:
        measured = (
            lower[place][0] in "([" or NUMBER.fullmatch(below[place]) or is_date(below[place])
        )
        return bool(_UNIT.fullmatch(lower[place].lower()) and measured and upper[place])

    if all(lower[k] == "-" or is_unit(k) for k in filled):
        # A unit of length says how to read a place or a distance. Others would only be in the way.
        units = (unit * roles.is_length(unit) for unit in (text.strip("()[]") for text in lower))
        return [f"{a} ({unit})" if unit else a for a, unit in zip(upper, units, strict=True)]
    dated = [k for k in filled if is_date(lower[k]) and len(below[k]) <= 1]
    if len(dated) > 1 and len(dated) >= len(filled) - 1 and not upper_is_title:
        return [lower[k] if k in dated else upper[k] for k in range(width)]

    # A merged cell's text stands in its first column, and those to its right are empty.
    spanning, spans = "", []
    for place in range(width):
        merged = not upper[place] or (place + 1 in filled and not upper[place + 1])
        spanning = upper[place] or spanning * bool(lower[place])
        spans.append(spanning * merged)
    names = [lower[place] for place in filled]
    repeats = len(set(names)) < len(names)
    completes = any(upper[k] and not lower[k] for k in range(width)) and sum(map(bool, upper)) > 1
    if not upper_is_title and roles.heads(lower, _KEY_ROLES) and not roles.heads(upper, _KEY_ROLES):
        upper_is_title, completes = True, not all(upper) or repeats  # Names of groups of columns.
    if upper_is_title:
        if not (completes or (repeats and sum(map(bool, upper)) > 1)):
            return None
    elif not any(spans) or not all(spans[k] or not upper[k] or is_unit(k) for k in filled):
        return None
    if not (_is_header(lower) or _is_header(list(dict.fromkeys(names)))):
        return None
    return [
        f"{span} {name}" if span and name and (repeats or name.isdigit()) else name or top
        for top, span, name in zip(upper, spans, lower, strict=True)
    ]


def _skipped(what: str, row_word: str, rows: Sequence[Row]) -> list[str]:
    return [
        f"skipped the {what} on {row_word} {line}: {' '.join(cells).strip()[:60]!r}"
        for line, cells in rows
        if any(cells)
    ]


def _as_text(column: pd.Series) -> np.ndarray:
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # Lists and the like have no hash.
        codes, values = pd.factorize(column.astype(str))
    return np.array([*map(cell_text, values), "NA"], dtype=object)[codes]


def _check_size(source: str, rows: int, columns: int) -> None:
    if not rows or not columns:
        raise DataError(f"{source} has no rows of data.")
    check_limit(source, "rows", rows)
    check_limit(source, "columns", columns)
    check_limit(source, "cells", rows * columns)


def _extent(cells: list[str]) -> int:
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
    least, most = _extent(first), len(first)
    _check_size(source, len(body), most)
    for line, cells in body:
        if len(cells) < least or any(cells[most:]):
            against = "the first row" if header is None else "the header"
            raise DataError(
                f"{source}, {row_word} {line}: {len(cells)} cells, where {against} has {least}. "
                "Look for a missing cell, a note among the data or a separator inside a value."
            )
    rows = [cells if len(cells) == most else (cells + [""] * most)[:most] for _, cells in body]
    return np.array(rows, dtype=object)


def _column_names(source: str, header: list[str]) -> list[str]:
    names = [name or f"column {place}" for place, name in enumerate(header, 1)]
    repeated = pd.Index(names)[pd.Index(names).duplicated()]
    if len(repeated):
        raise DataError(f"{source} has two columns called {repeated[0]!r}. Rename one.")
    return names
