"""Open what a reader is given: a DataFrame, a workbook or a text file."""

import os
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxcr.data.delimited import read_delimited
from jaxcr.data.framing import from_frame, without_margins
from jaxcr.data.table import Table
from jaxcr.data.text import decode, read_bytes
from jaxcr.data.workbook import is_workbook, read_sheet
from jaxcr.errors import DataError

Source = str | os.PathLike[str] | pd.DataFrame


class Text(NamedTuple):
    """A file that may be a table, or in another program's own form."""

    source: str
    text: str
    encoding: str

    def table(self) -> Table:
        table = read_delimited(self.text, self.source)
        return table if self.encoding == "UTF-8" else table.noting(f"text in {self.encoding}")


def open_source(source: object, sheet: str | None = None) -> Table | Text:
    if isinstance(source, pd.DataFrame):
        named = [name for name in source.index.names if name not in (None, *source.columns)]
        return without_margins(from_frame(source.reset_index(named) if named else source))
    content = content_of(source)
    if is_workbook(content):
        return read_sheet(content, str(source), sheet)
    if sheet is not None:
        raise DataError(f"{source} is not a workbook, so it has no sheet {sheet!r}.")
    return Text(str(source), *decode(content, str(source)))


def open_table(source: object, sheet: str | None = None) -> Table:
    opened = open_source(source, sheet)
    return opened if isinstance(opened, Table) else opened.table()


def content_of(source: object) -> bytes:
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"Give a path or a pandas DataFrame, not a {type(source).__name__}.")
    return read_bytes(Path(os.path.expanduser(source)))
