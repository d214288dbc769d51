"""A grid of text cells that remembers where each came from, and what was assumed of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxcr.data.hints import Hints
from jaxcr.data.text import MISSING, fold, to_number
from jaxcr.errors import DataError, suggest

Row = tuple[int, list[str]]
"""A line number and the cells on that line."""


@dataclass(frozen=True)
class Table:
    """Trimmed text cells. The index holds each row's line in the source."""

    source: str
    cells: pd.DataFrame
    has_header: bool = True
    row_word: str = "line"
    separator: str | None = None
    notes: tuple[str, ...] = ()  # Of readings that are sure.
    doubts: tuple[str, ...] = ()  # Of those that are not. Each becomes a DataWarning.
    conflicts: Mapping[str, str] = field(default_factory=dict)  # Why a column has no one value.
    row_names: pd.Series | None = None  # An unnamed first column of whole numbers, as R writes.
    hints: Hints = field(default_factory=Hints)
    layout: str | None = None  # If the form of the source shows it.
    intervals: tuple[float, ...] = ()  # Those that a MARK file states.

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def where(self, row: int, column: str | None = None) -> str:
        """The place of a cell, for a message. `row` counts from 0."""
        place = f"{self.source}, {self.row_word} {self.cells.index[row]}"
        return place if column is None else f"{place}, column {column!r}"

    def find(self, name: str) -> str | None:
        """The column of this name, or else of this name in another letter case."""
        if name in self.names:
            return name
        found = [other for other in self.names if fold(other) == fold(name)]
        if len(found) > 1:
            raise DataError(
                f"{self.source}: columns {found[0]!r} and {found[1]!r} mean the same thing. "
                "Rename the one that is a covariate."
            )
        return found[0] if found else None

    def require(self, name: object) -> str:
        """The column that the user named."""
        found = self.find(str(name))
        if found is None:
            raise DataError(f"{self.source} has no column {name!r}. {suggest(name, self.names)}")
        return found

    def blank(self, column: str) -> np.ndarray:
        """The cells that are empty, or hold NA or its like."""
        return self.cells[column].isin(MISSING).to_numpy()

    def declared_missing(self, column: str) -> np.ndarray:
        """The cells that hold one of the user's codes, in any letter case or form of a number."""
        declared = self.hints.codes_for(column)
        if not declared:
            return np.zeros(len(self.cells), dtype=bool)
        words, numbers = {code.casefold() for code in declared}, set(map(to_number, declared))
        numbers = {number for number in numbers if np.isfinite(number)}
        places, texts = pd.factorize(self.cells[column].to_numpy())
        found = [text.casefold() in words or to_number(text) in numbers for text in texts]
        return np.array(found, dtype=bool)[places]

    def reject(self, column: str, wrong: np.ndarray, reason: str) -> None:
        """Raise a DataError for the first of the `wrong` cells in a column, if there is one."""
        if np.any(wrong):
            raise DataError(self.complaint(column, wrong, reason))

    def complaint(self, column: str, wrong: np.ndarray, reason: str) -> str:
        row = int(np.argmax(wrong))
        value = self.cells[column].iloc[row]
        shown = repr(value[:60]) if value else "an empty cell"
        return f"{self.where(row, column)}: {shown} {reason}"

    def select(self, rows: np.ndarray) -> "Table":
        return replace(self, cells=self.cells[rows])

    def with_column(self, name: str, texts: np.ndarray) -> "Table":
        cells = self.cells.copy(deep=False)
        cells[name] = pd.Series(texts, index=cells.index, dtype=object)
        return replace(self, cells=cells)

    def noting(self, *notes: str | None) -> "Table":
        return replace(self, notes=(*self.notes, *filter(None, notes)))

    def with_remarks_of(self, other: "Table") -> "Table":
        return replace(self, notes=self.notes + other.notes, doubts=self.doubts + other.doubts)

    def doubting(self, *doubts: str | None) -> "Table":
        """Each doubt is a sentence or more, and is headed with the source."""
        headed = (f"{self.source}: {doubt}" for doubt in doubts if doubt)
        return replace(self, doubts=(*self.doubts, *headed))
