"""From the rows of a file, or a DataFrame, to a table: its header and its body."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.headers import extent, parted
from jaxcr.data.limits import check_limit
from jaxcr.data.margins import count_footnotes, without_summaries
from jaxcr.data.table import Row, Table
from jaxcr.data.text import MISSING, cell_text, tidy
from jaxcr.errors import DataError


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
    texts = np.where(last.isin(MISSING), "", last).tolist()
    rows = list(zip(last.index, texts, strict=True))
    count = count_footnotes(rows, len(table.names))
    notes = _skipped("note", table.row_word, rows[len(rows) - count :])
    body = replace(table, cells=table.cells.iloc[: len(table.cells) - count])
    return without_summaries(body.noting(*notes))


def from_rows(source: str, rows: Sequence[Row], *, row_word: str = "line") -> Table:
    """Find the header among the rows of a file, and make a table of what lies below it."""
    rows = [row for row in rows if any(row[1])]
    if not rows:
        raise DataError(f"{source} is empty.")
    titles, header, body = parted(rows)
    end = len(body) - count_footnotes(body, extent(header or body[0][1]))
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
