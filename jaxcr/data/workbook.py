"""Tables in .xlsx workbooks."""

import io
import re
import warnings
import zipfile
from typing import Any

from jaxcr.data.framing import from_rows
from jaxcr.data.limits import check_limit
from jaxcr.data.table import Row, Table
from jaxcr.data.text import cell_text
from jaxcr.errors import DataError, listed, suggest


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def read_sheet(content: bytes, source: str, sheet: str | None) -> Table:
    """The named sheet, or the only one that holds more than remarks."""
    sheets = read_sheets(content, source)
    if sheet is None:
        sheets = {name: rows for name, rows in sheets.items() if not _is_prose(rows)} or sheets
    if sheet is None and len(sheets) > 1:
        raise DataError(f"{source} has the sheets {listed(sheets)}. Choose one with sheet=.")
    if sheet is not None and sheet not in sheets:
        raise DataError(f"{source} has no data in a sheet {sheet!r}. {suggest(sheet, sheets)}")
    name = sheet or next(iter(sheets), "")
    return from_rows(source, sheets.get(name, []), row_word="row").noting(f"sheet {name!r}")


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
