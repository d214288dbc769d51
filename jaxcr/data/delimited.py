"""Text with commas, semicolons, tabs or spaces between its cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from jaxcr.data.framing import from_rows
from jaxcr.data.limits import check_limit
from jaxcr.data.table import Row, Table
from jaxcr.errors import DataError

# In order of preference: a decimal comma may stand between semicolons, but not the reverse.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_PROSE = re.compile(r"[^\t;,|0-9]*|[*#\u2020].*|\w+: .*")  # A title or a note shows no separator.


def read_delimited(text: str, source: str) -> Table:
    rows, separator = split_rows(text, source)
    table = from_rows(source, rows)
    if len(table.names) > 1 and separator != ",":
        table = table.noting(f"cells separated by {_SEPARATORS[separator]}")
    return replace(table, separator=separator)


def split_rows(text: str, source: str) -> tuple[list[Row], str]:
    """Split text by whichever separator gives its rows one width, and give that too."""
    check_limit(source, "rows", text.count("\n"))
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], flags=re.IGNORECASE)
    if declared and declared[1] in _SEPARATORS:
        separator, lines[0] = declared[1], ""
    else:
        sample = [line for line in lines[:300] if line.strip()]
        sample = [line for line in sample if not _PROSE.fullmatch(line)] or sample
        separator = max(_SEPARATORS, key=lambda candidate: _evenness(sample, candidate))
    if separator != " " and '"' not in text:  # Then nothing needs the slower reader of CSV.
        rows = [(k, [*map(str.strip, line.split(separator))]) for k, line in enumerate(lines, 1)]
        return rows, separator
    return list(_split(lines, separator, source)), separator


def _evenness(sample: list[str], separator: str) -> float:
    """The share of lines that have the commonest width, if that is more than one cell."""
    try:
        widths = Counter(len(cells) for _, cells in _split(sample, separator, ""))
    except DataError:
        widths = Counter(line.count(separator) + 1 for line in sample)
    width, lines = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
    if width == 1:
        return 0.0
    # Spaces also stand inside cells and titles, so they must be clearly better to win.
    return lines / len(sample) - 0.01 * (separator == " ")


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
