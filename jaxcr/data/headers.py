"""Which of a file's first rows are its titles, and which are its header."""

import re

import numpy as np

from jaxcr.data import roles
from jaxcr.data.dates import is_date
from jaxcr.data.table import Row
from jaxcr.data.text import NUMBER

_UNIT = re.compile(
    r"[(\[].+[)\]]|[kmc]?[gm]|%|ft|feet|miles?|met(re|er)s|days?|years?|deg(rees)?|[dmy]{2,4}([-/.][dmy]+){2}"
)
_KEY_ROLES = ("animal", "history", "occasion", "date", "distance", "distend", "detector")


def parted(rows: list[Row]) -> tuple[list[Row], list[str] | None, list[Row]]:
    """The titles, the header and the body. Two rows of headers become one."""
    width = int(np.median([extent(cells) for _, cells in rows[:200]]) + 0.5)
    start = next((i for i, (_, cells) in enumerate(rows) if not _is_title(cells, width)), 0)
    # The upper row of two may be so sparse that it passed for a title.
    for top in range(max(start - 1, 0), min(start + 1, len(rows) - 2)):
        upper, lower, below = _padded([cells for _, cells in rows[top : top + 3]])
        if top == start and not _is_header(upper):
            break
        header = _with_units(upper, lower, below)
        header = header or (_with_dates(upper, lower, below) if top == start else None)
        header = header or _with_merged_cells(upper, lower, sparse=top < start)
        if header:
            return rows[:top], header, rows[top + 2 :]
    if _is_header(rows[start][1]):
        return rows[:start], rows[start][1], rows[start + 1 :]
    return rows[:start], None, rows[start:]


def extent(cells: list[str]) -> int:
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


def _padded(rows: list[list[str]]) -> list[list[str]]:
    width = max(map(len, rows))
    return [row + [""] * (width - len(row)) for row in rows]


def _with_units(names: list[str], units: list[str], first: list[str]) -> list[str] | None:
    """The header, if the second row holds units alone. `first` is the first row of data."""
    header = []
    for name, unit, value in zip(names, units, first, strict=True):
        measured = unit[:1] in ("(", "[") or NUMBER.fullmatch(value) or is_date(value)
        if unit not in ("", "-") and not (name and measured and _UNIT.fullmatch(unit.lower())):
            return None
        # A unit of length says how to read a place or a distance. Others would only be in the way.
        bare = unit.strip("()[]")
        header.append(f"{name} ({bare})" if roles.is_length(bare) else name)
    return header


def _with_dates(names: list[str], dates: list[str], first: list[str]) -> list[str] | None:
    """The header, if the second row dates the occasions, and perhaps has a label for itself."""
    dated = [is_date(date) and len(code) <= 1 for date, code in zip(dates, first, strict=True)]
    if sum(dated) < max(2, sum(map(bool, dates)) - 1):
        return None
    return [date if own else name for name, date, own in zip(names, dates, dated, strict=True)]


def _with_merged_cells(upper: list[str], lower: list[str], sparse: bool) -> list[str] | None:
    """The header, if cells of the upper row span several columns, or both rows."""
    # A merged cell's text stands in its first column, and those to its right are empty.
    spans, spanning = [], ""
    for place, (top, name) in enumerate(zip(upper, lower, strict=True)):
        spanning = top or (spanning if name else "")
        goes_on = place + 1 < len(upper) and lower[place + 1] and not upper[place + 1]
        spans.append(spanning if goes_on or not top else "")
    names = list(filter(None, lower))
    repeats, several = len(set(names)) < len(names), sum(map(bool, upper)) > 1
    columns = list(zip(upper, spans, lower, strict=True))
    if sparse:
        joins = several and (repeats or any(top and not name for top, _, name in columns))
    elif roles.heads(lower, _KEY_ROLES) and not roles.heads(upper, _KEY_ROLES):
        joins = repeats or not all(upper)  # The upper row names groups of columns.
    else:  # Under a cell that spans nothing, a second header has no name, but data would.
        loose = (name for top, span, name in columns if top and name and not span)
        joins = any(spans) and all(_UNIT.fullmatch(name.lower()) for name in loose)
    if not joins or not _is_header(list(dict.fromkeys(names))):
        return None
    return [
        f"{span} {name}" if span and name and (repeats or name.isdigit()) else name or top
        for top, span, name in columns
    ]
