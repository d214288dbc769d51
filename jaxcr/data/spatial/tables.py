"""Captures or detectors as a table, whatever form their file has."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import pandas as pd

from jaxcr.data.spatial import secr
from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import NUMBER, fold
from jaxcr.data.tables.framing import from_rows
from jaxcr.data.tables.hints import Hints
from jaxcr.data.tables.sources import Text, content_of, decode, is_workbook, open_table, read_sheets
from jaxcr.data.tables.table import Row, Table
from jaxcr.errors import DataError, listed

_PLACES = ("x", "y", "longitude", "latitude")
_WHEN = ("occasion", "date")


def open_spatial(source: object, role: str, hints: Hints) -> Table:
    """`role` is "captures" or "detectors". For secr's text, `has_header` is false."""
    if isinstance(source, pd.DataFrame):
        return open_table(source, hints, name=f"The DataFrame of {role}")
    content = content_of(source)
    if is_workbook(content):
        return _sheet(content, str(source), role, hints)
    text = Text(str(source), decode(content, str(source)))
    bare = text._replace(text=secr.without_comments(text.text))
    table = bare.table(hints) if _has_header(bare.text, role, hints) else None
    if table is None or not table.has_header:
        table = secr.read_rows(text, role, hints)
    lines = enumerate(text.text.replace('"', "").split("\n"), 1) if "#" in text.text else ()
    return _no_row_lost(
        table, ((k, x.strip().split(table.separator)) for k, x in lines if "#" in x)
    )


def _has_header(text: str, role: str, hints: Hints) -> bool:
    """Whether an early line names a role, or the first is words alone. secr's rows hold numbers."""
    lines = text.strip().split("\n", 5)[:5]
    wanted = _PLACES if role == "detectors" else (*_WHEN, "detector")
    for place, line in enumerate(lines):
        words = [word for word in re.split(r'[\s,;|"]+', line) if word]
        cells = [cell.strip() for cell in re.split(r'[\t,;|"]+', line)]
        if place == 0 and len(cells) > 2 and not any(map(NUMBER.fullmatch, words)):
            return True
        numbers = words[1:3] if role == "detectors" else words[2:3]  # As secr would have them.
        if place == 0 and len(cells) > 2 and all(word[0].isalpha() for word in numbers):
            return True
        exact = {*map(fold, words + cells)} & {*wanted, "trap", "occ", "easting", "lon", "long"}
        is_data = len(words) > 2 and bool(NUMBER.fullmatch(words[2])) and role == "captures"
        is_data |= len(words) > 2 and all(map(NUMBER.fullmatch, words[1:3])) and role != "captures"
        if not is_data and (exact or roles.heads(words + cells, wanted, hints)):
            return True
    return False


def _heads(cells: Sequence[str], role: str, hints: Hints) -> bool:
    has_places, has_times = (roles.heads(cells, group, hints) for group in (_PLACES, _WHEN))
    if role == "detectors":
        return has_places and not has_times
    return has_times and roles.heads(cells, ["animal", "detector"], hints)


def _sheet(content: bytes, source: str, role: str, hints: Hints) -> Table:
    whole = read_sheets(content, source)
    sheets = {name: [row for row in rows if row[1][0][:1] != "#"] for name, rows in whole.items()}
    found = [k for k, rows in sheets.items() if any(_heads(x[1], role, hints) for x in rows[:5])]
    if not found and len(sheets) == 1:
        found = list(sheets)
    if len(found) != 1:
        wanted = "animal, occasion and detector" if role == "captures" else "detector, x and y"
        raise DataError(
            f"{source} must have one sheet of {role}, headed {wanted}; it has {len(found)} among "
            f"{listed(sheets) or 'its empty sheets'}. Name other headers with columns=."
        )
    table = from_rows(f"{source}, sheet {found[0]!r}", sheets[found[0]], hints, "row")
    return _no_row_lost(table, whole[found[0]])


def _no_row_lost(table: Table, rows: Iterable[Row]) -> Table:
    """Comments among the rows are left out. Under a header, one may be an animal called #12."""
    comments = []
    for line, cells in (row for row in rows if row[1][0].startswith("#")):
        filled = list(filter(None, map(str.strip, cells)))
        like_data = len(filled) >= 3 and any(map(NUMBER.fullmatch, filled[1:]))
        if table.has_header and like_data and re.match(r"#[^\s#]", cells[0]):
            raise DataError(
                f"{table.source}, {table.row_word} {line}: {cells[0]!r} may begin a comment, or be "
                "a name. For a comment, write a space after the #; for a name, leave the # out."
            )
        if table.has_header or line > table.cells.index[0]:
            comments.append((table.source, line, "a comment", " ".join(filled)))
    return replace(table, left_out=(*table.left_out, *comments))
