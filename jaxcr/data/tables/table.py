"""A grid of text cells that remembers where each came from, and which lines were left out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.data.tables.cells import MISSING, fold, to_number
from jaxcr.data.tables.hints import Hints
from jaxcr.errors import DataError, suggest

LIMITS = {
    "bytes": 200_000_000,
    "rows": 2_000_000,
    "columns": 5_000,
    "cells": 100_000_000,
    "animals": 1_000_000_000,
    "occasions": 1_000,
    "groups": 200,
    "surveys": 200,
    "detectors": 500_000,
    "habitat cells": 2_000_000,
}


def check_limit(source: str, what: str, amount: int) -> None:
    """Refuse more than `LIMITS[what]`."""
    if amount > LIMITS[what]:
        raise DataError(f"{source} has {amount:,} {what}; the limit is {LIMITS[what]:,}.")


Row = tuple[int, list[str]]
"""A line number and the cells on that line."""


LeftOut = tuple[str, int, str, str]
"""The source, the number, the reason and the text of a line that is not in the data."""

LINES_APART = 10_000_000
"""Where several tables are one, the lines of each are numbered from a multiple of this."""


def located(sources: Sequence[str], number: int) -> tuple[str, int]:
    """The source of a line, and its number there."""
    return sources[number // LINES_APART], int(number % LINES_APART)


class BadRows(DataError):
    """Some rows cannot be read, but the rest may be. `faults` has a message by source and line."""

    def __init__(self, faults: dict[tuple[str, int], str]) -> None:
        super().__init__(next(iter(faults.values())))
        self.faults = faults


def bad_rows(faults: dict[tuple[str, int], str], rows: int) -> DataError:
    """If most rows have a fault, it is the reading that is wrong, and none may be skipped."""
    error = BadRows(faults)
    return error if len(faults) <= rows / 2 else DataError(str(error))


def unskipped(source: str, rows: Sequence[Row], hints: Hints) -> tuple[list[Row], list[LeftOut]]:
    """The rows that are to be read, and the others."""
    reasons = hints.lines_skipped(source)
    gone = [(source, k, reasons[k], " ".join(cells)) for k, cells in rows if k in reasons]
    return [row for row in rows if row[0] not in reasons], gone


@dataclass(frozen=True)
class Table:
    """Trimmed text cells. The index holds each row's line in the source."""

    source: str
    cells: pd.DataFrame
    hints: Hints
    has_header: bool = True
    row_word: str = "line"
    separator: str | None = None
    notes: tuple[str, ...] = ()  # Of readings that are sure.
    doubts: tuple[str, ...] = ()  # Of those that are as written, but may not be as meant.
    left_out: tuple[LeftOut, ...] = ()
    conflicts: Mapping[str, str] = field(default_factory=dict)  # Why a column has no one value.
    row_names: pd.Series | None = None  # An unnamed first column of whole numbers, as R writes.
    layout: str | None = None  # If the form of the source shows it.
    intervals: tuple[float, ...] = ()  # Those that a MARK file states.
    parts: tuple[str, ...] = ()  # The sources of the tables that it joins, if there are several.

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def line_of(self, row: int) -> tuple[str, int]:
        """`row` counts from 0."""
        return located(self.parts or [self.source], self.cells.index[row])

    def where(self, row: int, column: str | None = None) -> str:
        """The place of a cell, for a message."""
        source, line = self.line_of(row)
        place = f"{source}, {self.row_word} {line}"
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

    def blanks(self, column: str) -> frozenset[str]:
        """Nothing, NA and its like. Among names, an empty list in `missing=` makes NA a name."""
        if self.hints.codes_for(column) or not self.hints.settles_codes(column):
            return MISSING
        others = set(self.cells[column]) - MISSING
        are_names = all(len(text) > 1 and np.isnan(to_number(text)) for text in others)
        return MISSING - {"NA", "na"} if are_names else MISSING

    def blank(self, column: str) -> np.ndarray:
        return self.cells[column].isin(self.blanks(column)).to_numpy()

    def declared_missing(self, column: str) -> np.ndarray:
        """The cells that hold one of the user's codes, in any letter case or form of a number."""
        declared = self.hints.codes_for(column)
        if not declared:
            return np.zeros(len(self.cells), dtype=bool)
        words, numbers = {code.casefold() for code in declared}, set(map(to_number, declared))
        numbers = {number for number in numbers if np.isfinite(number)}
        return self.each(
            column, lambda text: text.casefold() in words or to_number(text) in numbers
        )

    def each(self, column: str, function: Callable[[str], Any], dtype: type = bool) -> np.ndarray:
        """A function of each cell, which is called once for each distinct text."""
        index, texts = pd.factorize(self.cells[column].to_numpy())
        return np.array([function(text) for text in texts], dtype=dtype)[index]

    def reject(self, column: str, wrong: np.ndarray, reason: str) -> None:
        """Stop at any rows that cannot be read. The user may correct them, or skip them."""
        rows = np.flatnonzero(wrong).tolist()
        self.refuse(column, wrong & (len(rows) > len(self.cells) / 2), reason)
        if len(rows):
            raise BadRows({self.line_of(k): self._about(k, column, reason) for k in rows})

    def refuse(self, column: str, wrong: np.ndarray, reason: str) -> None:
        """Stop at any cells for which leaving out their rows would be no remedy."""
        if np.any(wrong):
            raise DataError(self.complaint(column, wrong, reason))

    def require_names(self, column: str, thing: str) -> None:
        blank = self.blank(column) | self.declared_missing(column)
        if (self.cells[column][blank] == "NA").any() and looks_like_a_name(self.cells[column]):
            raise self.unsure(
                f"in column {column!r}, NA may be a name",
                {"it is": f"missing={{{column!r}: []}}", "not": "those cells a name"},
            )
        self.reject(column, blank, f"names no {thing}.")

    def complaint(self, column: str, wrong: np.ndarray, reason: str) -> str:
        return self._about(int(np.argmax(wrong)), column, reason)

    def unsure(self, doubt: str, readings: Mapping[str, str]) -> DataError:
        """For contents that allow several readings: when each holds, and the argument for it."""
        choices = " ".join(f"If {case}, give {argument}." for case, argument in readings.items())
        return DataError(f"{self.source}: {doubt}. {choices}")

    def select(self, rows: np.ndarray) -> "Table":
        return replace(self, cells=self.cells[rows])

    def without(self, rows: np.ndarray, reason: str) -> "Table":
        """The one way in which rows leave the data."""
        if not rows.any():
            return self
        gone = self.cells[rows]
        sources, texts = self.parts or [self.source], map(" ".join, gone.to_numpy().tolist())
        lines = zip(gone.index.tolist(), texts, strict=True)
        added = ((*located(sources, line), reason, text.strip()) for line, text in lines)
        return replace(self, cells=self.cells[~rows], left_out=(*self.left_out, *added))

    def with_column(self, name: str, texts: np.ndarray) -> "Table":
        cells = self.cells.copy(deep=False)
        cells[name] = pd.Series(texts, index=cells.index, dtype=object)
        return replace(self, cells=cells)

    def renamed(self, names: Mapping[str, str]) -> "Table":
        return replace(self, cells=self.cells.rename(columns=names))

    def noting(self, *notes: str | None) -> "Table":
        return replace(self, notes=(*self.notes, *filter(None, notes)))

    def with_remarks_of(self, other: "Table") -> "Table":
        notes, doubts = self.notes + other.notes, self.doubts + other.doubts
        return replace(self, notes=notes, doubts=doubts, left_out=self.left_out + other.left_out)

    def doubting(self, *doubts: str | None) -> "Table":
        """Each doubt is a sentence or more, and is headed with the source."""
        headed = (f"{self.source}: {doubt}" for doubt in doubts if doubt)
        return replace(self, doubts=(*self.doubts, *headed))

    def _about(self, row: int, column: str, reason: str) -> str:
        value = self.cells[column].iloc[row]
        return (
            f"{self.where(row, column)}: {repr(value[:60]) if value else 'an empty cell'} {reason}"
        )


def looks_like_a_name(column: pd.Series) -> bool:
    """Whether a column has NA among other pairs of capitals, such as NB and SA."""
    others = set(column.to_numpy()[:2000]) - MISSING
    pairs = [len(text) == 2 and text.isalpha() and text.isupper() for text in others]
    return bool(pairs and all(pairs) and (column == "NA").any())
