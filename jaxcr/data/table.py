"""A grid of text cells that remembers where each came from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxcr.data.limits import check_limit
from jaxcr.data.text import tidy
from jaxcr.errors import DataError, suggest

Row = tuple[int, list[str]]
"""A line number and the cells on that line."""

NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")


@dataclass(frozen=True)
class Table:
    """Trimmed text cells. The index holds each row's line in the source."""

    source: str
    cells: pd.DataFrame
    has_header: bool = True
    row_word: str = "line"
    separator: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def where(self, row: int, column: str | None = None) -> str:
        """The place of a cell, for a message. `row` counts from 0."""
        place = f"{self.source}, {self.row_word} {self.cells.index[row]}"
        return place if column is None else f"{place}, column {column!r}"

    def find(self, *names: str) -> str | None:
        """The column that goes by one of these names, in any letter case."""
        wanted = {fold(name) for name in names}
        found = [name for name in self.names if fold(name) in wanted]
        if len(found) > 1:
            raise DataError(
                f"{self.source}: columns {found[0]!r} and {found[1]!r} mean the same thing. "
                "Rename the one that is a covariate."
            )
        return found[0] if found else None

    def first_of(self, names: Sequence[str]) -> str | None:
        """The column that goes by the earliest of `names`."""
        return next(filter(None, map(self.find, names)), None)

    def require(self, name: object) -> str:
        """The column that the user named."""
        if str(name) in self.names:
            return str(name)
        found = self.find(str(name))
        if found is None:
            raise DataError(f"{self.source} has no column {name!r}. {suggest(name, self.names)}")
        return found

    def reject(self, column: str, wrong: np.ndarray, reason: str) -> None:
        """Raise a DataError for the first of the `wrong` cells in a column, if there is one."""
        if np.any(wrong):
            row = int(np.argmax(wrong))
            value = self.cells[column].iloc[row]
            shown = repr(value[:60]) if value else "an empty cell"
            raise DataError(f"{self.where(row, column)}: {shown} {reason}")

    def select(self, rows: np.ndarray) -> "Table":
        return replace(self, cells=self.cells[rows])

    def noting(self, *notes: str) -> "Table":
        return replace(self, notes=(*self.notes, *notes))


def fold(name: str) -> str:
    """A header without its letter case, spaces and punctuation between words."""
    return re.sub(r"[\s_.-]+", "", name.casefold())


def from_frame(frame: pd.DataFrame, source: str = "The DataFrame") -> Table:
    """A DataFrame as text, so that it meets the same checks as a file. Rows count from 1."""
    _check_size(source, *frame.shape)
    names = _column_names(source, [tidy(str(name)).strip() for name in frame.columns])
    columns = {name: _as_text(frame.iloc[:, place]) for place, name in enumerate(names)}
    cells = pd.DataFrame(columns, index=np.arange(1, len(frame) + 1), dtype=object)
    return Table(source, cells, row_word="row")


def from_rows(source: str, rows: Sequence[Row], *, row_word: str = "line") -> Table:
    """Find the header among the rows of a file, and make a table of what lies below it."""
    rows = [row for row in rows if any(row[1])]
    if not rows:
        raise DataError(f"{source} is empty.")
    width = int(np.median([_extent(cells) for _, cells in rows[:200]]) + 0.5)
    start = next((i for i, (_, cells) in enumerate(rows) if not _is_title(cells, width)), 0)
    notes = [
        f"skipped the title on {row_word} {line}: {' '.join(cells).strip()[:60]!r}"
        for line, cells in rows[:start]
    ]
    header = rows[start][1] if _is_header(rows[start][1]) else None
    body = rows[start + (header is not None) :]
    if header is not None and _has_row_names(header, body):
        header = ["", *header]
    grid = _rectangle(source, row_word, header, body)
    names = (header or []) + [""] * grid.shape[1]
    used = [place for place in range(grid.shape[1]) if names[place] or (grid[:, place] != "").any()]
    if header is not None and not header[used[0]] and _counts_rows(grid[:, used[0]]):
        used = used[1:]
        notes.append("skipped the unnamed column of row numbers")
    cells = pd.DataFrame(
        grid[:, used],
        columns=_column_names(source, [names[place] for place in used]),
        index=[line for line, _ in body],
        dtype=object,
    )
    return Table(source, cells, header is not None, row_word, notes=tuple(notes))


def cell_text(value: object) -> str:
    """A value from a frame or a workbook, as someone would have typed it."""
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return tidy(str(value)).strip()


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
    """Names, or numbers that only a header would hold: 1 2 3 4, or a run of years."""
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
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
