"""Open what a reader is given: a DataFrame, a workbook or a text file."""

import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import clevercsv
import pandas as pd

from jaxcr.data.tables.cells import cell_text, tidy
from jaxcr.data.tables.framing import from_frame, from_rows, without_margins
from jaxcr.data.tables.hints import Hints
from jaxcr.data.tables.table import Row, Table, check_limit
from jaxcr.errors import DataError, listed, suggest

Source = str | os.PathLike[str] | pd.DataFrame

_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "utf_16_le", "utf_16_be"]  # Likeliest first
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_PROSE = re.compile(r"[^\t;,|0-9]*|[*#\u2020].*|\w+: .*")  # A title or a note shows no separator.
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


class Text(NamedTuple):
    """A file that may be a table, or in another program's own form."""

    source: str
    text: str

    def table(self, hints: Hints) -> Table:
        rows, separator = split_rows(self.text, self.source)
        table = replace(from_rows(self.source, rows, hints), separator=separator)
        is_plain = len(table.names) == 1 or separator == ","
        return table if is_plain else table.noting(f"cells separated by {_SEPARATORS[separator]}")


def open_source(
    source: object, hints: Hints, sheet: str | None = None, name: str = "The DataFrame"
) -> Table | Text:
    if isinstance(source, pd.DataFrame):
        if sheet is not None:
            raise DataError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
        named = [name for name in source.index.names if name not in (None, *source.columns)]
        return without_margins(
            from_frame(source.reset_index(named) if named else source, name, hints)
        )
    content = content_of(source)
    if is_workbook(content):
        return _read_sheet(content, str(source), sheet, hints)
    if sheet is not None:
        raise DataError(f"{source} is not a workbook, so it has no sheet {sheet!r}.")
    return Text(str(source), decode(content, str(source)))


def open_table(
    source: object, hints: Hints, sheet: str | None = None, name: str = "The DataFrame"
) -> Table:
    opened = open_source(source, hints, sheet, name)
    return opened if isinstance(opened, Table) else opened.table(hints)


def content_of(source: object) -> bytes:
    """That of a file that exists, is not empty and is within the size limit."""
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"Give a path or a pandas DataFrame, not a {type(source).__name__}.")
    path = Path(os.path.expanduser(source))
    try:
        check_limit(str(path), "bytes", path.stat().st_size)
        content = path.read_bytes()
    except FileNotFoundError:
        alike = sorted(other.name for other in path.parent.glob("*") if other.suffix == path.suffix)
        hint = suggest(path.name, alike) if alike else f"Paths are taken from {Path.cwd()}."
        raise DataError(f"There is no file {path}. {hint}") from None
    except (OSError, UnicodeError) as error:
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if not content:
        raise DataError(f"{path} is empty.")
    return content


def decode(content: bytes, source: str) -> str:
    """With "\\n" ending each line. DOS programs end a file with Ctrl-Z."""
    fitting = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=1.0)
    best = min(fitting, key=lambda match: _ENCODINGS.index(match.encoding), default=None)
    text = str(best).rstrip("\x1a\r\n")
    if best is None or _CONTROL.search(text):
        raise DataError(
            f"{source} is not text in UTF-8, UTF-16 or Windows-1252. Save it as CSV or .xlsx."
        )
    return tidy(re.sub(r"\r+\n|\r", "\n", text))


def split_rows(text: str, source: str) -> tuple[list[Row], str]:
    """The cells on each line, and what separates them."""
    check_limit(source, "rows", text.count("\n"))
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], flags=re.IGNORECASE)
    if declared and declared[1] in _SEPARATORS:
        separator, lines[0] = declared[1], ""
    else:
        head = [" ".join(filter(None, line[:2000].split(" "))) for line in lines[:60]]
        sample = [line for line in head if not _PROSE.fullmatch(line)] or head
        usual = [
            separator
            for separator in _SEPARATORS
            if sum(separator in x for x in sample) >= len(sample) / 2
        ]
        dialect = clevercsv.Sniffer().sniff("\n".join(sample), delimiters=usual or [","])
        separator = getattr(dialect, "delimiter", "") or ","
    if separator != " " and '"' not in text:  # Then nothing needs the slower reader of CSV.
        rows = [(k, [*map(str.strip, line.split(separator))]) for k, line in enumerate(lines, 1)]
        return rows, separator
    return list(_split(lines, separator, source)), separator


def _split(lines: list[str], separator: str, source: str) -> Iterator[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if reader.line_num > start and _quote_left_open(cells, separator):
                raise csv.Error("a quotation mark is not closed")
            yield start, [cell.strip() for cell in cells]
            start = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{source}, line {start}: {error}.") from None


def _quote_left_open(cells: list[str], separator: str) -> bool:
    """Whether a cell that spans lines has swallowed rows of data, rather than holding a note."""
    later_lines = [line for cell in cells for line in cell.split("\n")[1:] if line]
    widths = max(len(cells) - 1, 1)
    return len(cells) == 1 or any(
        line.count(separator) >= widths and re.search("[01]", line) for line in later_lines
    )


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def _read_sheet(content: bytes, source: str, sheet: str | None, hints: Hints) -> Table:
    """The named sheet, or the only one that holds more than remarks."""
    sheets = read_sheets(content, source)
    if sheet is None:
        sheets = {name: rows for name, rows in sheets.items() if not _is_prose(rows)} or sheets
    if sheet is None and len(sheets) > 1:
        raise DataError(
            f"{source} has the sheets {listed(sheets)}. Choose one with sheet=, or list those that "
            "make one study."
        )
    if sheet is not None and sheet not in sheets:
        raise DataError(f"{source} has no data in a sheet {sheet!r}. {suggest(sheet, sheets)}")
    name = sheet or next(iter(sheets), "")
    return from_rows(f"{source}, sheet {name!r}", sheets.get(name, []), hints, "row")


def read_sheets(content: bytes, source: str) -> dict[str, list[Row]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_limit(f"{source}, unpacked,", "bytes", unpacked)
        with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {sheet.title: _rows(sheet) for sheet in book.worksheets}
    except DataError:
        raise
    except Exception as error:  # A damaged workbook fails in the zip, XML or cell layer.
        raise DataError(f"{source} is not a readable .xlsx workbook: {error}") from None
    return {name: rows for name, rows in sheets.items() if rows}


def _is_prose(rows: list[Row]) -> bool:
    """One cell to a row, and words in each."""
    filled = ([cell for cell in cells if cell] for _, cells in rows)
    return all(len(cells) == 1 and re.search(r"[a-z]{2}", cells[0]) for cells in filled)


def _rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Some programs declare a wrong extent, which would hide rows.
    rows = [
        (line, ["" if value is None else cell_text(value) for value in values])
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1)
    ]
    width = max((len(cells) for _, cells in rows), default=0)
    rows = [(line, cells) for line, cells in rows if any(cells)]
    check_limit(f"Sheet {sheet.title!r}", "cells", width * len(rows))
    return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
