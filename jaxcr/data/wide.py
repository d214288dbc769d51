"""Tables with a row per history: a column per occasion, or one `ch` column."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxcr.data.codes import Captures, column_codes
from jaxcr.data.histories import numbered
from jaxcr.data.limits import check_limit
from jaxcr.data.table import Table
from jaxcr.errors import DataError, listed


def read_ch(table: Table, column: str, occasions: int | None) -> Captures:
    """Histories written as text, such as 00101. `occasions` restores stripped leading zeros."""
    texts = np.array([re.sub(r"^'|\s", "", text).upper() for text in table.cells[column]], object)
    table.reject(
        column,
        np.array([not re.fullmatch(r"[0-9A-Z.]+", text) or text == "NA" for text in texts]),
        "is not a capture history such as 00101. If a spreadsheet turned it into a number, "
        "format the column as text and enter it again.",
    )
    lengths = np.array([len(text) for text in texts])
    width = occasions or int(lengths.max())
    check_limit(table.source, "occasions", width)
    check_limit(table.source, "cells", width * len(texts))
    table.reject(column, lengths > width, f"is longer than occasions={width}.")
    short = lengths < width
    if short.any():
        uneven = f"has a different length from the {width} occasions of the longest history."
        if not all(text.isdigit() and (text[0] != "0" or text == "0") for text in texts):
            table.reject(column, short, uneven)
        if occasions is None:
            advice = f"If a spreadsheet stripped leading zeros, occasions={width} restores them."
            table.reject(column, short, f"{uneven} {advice}")
        table = table.noting(f"restored the leading zeros of {short.sum():,} histories")
    padded = np.array([text.zfill(width) for text in texts], dtype=f"U{width}")
    codes = padded.view("U1").reshape(len(texts), width)
    return Captures(table, codes, (column,) * width, tuple(range(1, width + 1)))


def read_columns(table: Table, names: Sequence[str]) -> Captures:
    """Histories from the given columns, in the given order."""
    check_limit(table.source, "occasions", len(names))
    if len(set(names)) < len(names):
        raise DataError(f"occasions= names a column twice: {listed(names)}.")
    series = [*numbered(names).values(), []][0]
    labels = tuple(number for number, _ in series)
    if [name for _, name in series] != list(names) or len(set(labels)) < len(labels):
        labels = tuple(range(1, len(names) + 1))
    return Captures(table, column_codes(table, names), tuple(names), labels)


def read_leading(table: Table, occasions: int) -> Captures:
    """Histories from the first columns."""
    if occasions > len(table.names):
        raise DataError(
            f"{table.source} has {len(table.names)} columns, not {occasions} occasions."
        )
    return read_columns(table, table.names[:occasions])


def find_occasions(table: Table) -> list[str] | None:
    """The columns that share a stem, have rising numbers and mostly hold codes."""
    candidates = []
    for columns in numbered(table.names).values():
        names = [name for _, name in columns]
        codes = column_codes(table, names)
        if len(names) > 1 and np.mean(codes != "?") > 0.5 and np.isin(codes, ["0", "1"]).any():
            candidates.append((columns, np.mean(np.isin(codes, ["0", "1"]))))
    if not candidates:
        return None
    # Small measurements taken at capture look like codes too, but are not mostly 0 and 1.
    likely = [columns for columns, binary in candidates if binary > 0.5 or len(candidates) == 1]
    if len(likely) != 1:
        choices = " or ".join(listed(name for _, name in columns) for columns, _ in candidates)
        raise DataError(f"{table.source}: the occasions could be {choices}. {_ADVICE}")
    names = [name for _, name in likely[0]]
    if len({number for number, _ in likely[0]}) < len(names):
        raise DataError(f"{table.source}: two of {listed(names)} share a number. {_ADVICE}")
    _refuse_misnamed(table, likely[0])
    return names


def name_headerless(table: Table, leading: int, names: Sequence[str] | None) -> Table:
    """Give names to the columns that follow the histories in a file with no header."""
    rest = table.names[leading:]
    if names is None:
        unnamed = "covariates= names the columns after the histories; 'freq' is for frequencies"
        return table.noting(unnamed) if rest else table
    header = [*table.names[:leading], *map(str, names)]
    if not len(set(header)) == len(header) == len(table.names):
        raise DataError(
            f"{table.source} has {len(rest)} column(s) after the histories, so covariates= "
            f"needs that many different names, not {list(names)}."
        )
    return replace(table, cells=table.cells.set_axis(header, axis=1))


def refuse_unnamed_frequencies(captures: Captures) -> None:
    """Whole numbers beside histories that never repeat, or only 1s, may count the animals."""
    table = captures.table
    distinct = len(np.unique(captures.codes, axis=0)) == len(captures.codes)
    for name in set(table.names) - set(captures.columns):
        column = table.cells[name]
        if column.str.fullmatch(r"-?[0-9]+").all() and (distinct or (column == "1").mean() > 0.5):
            raise DataError(
                f"{table.source} has no header, and {name} could hold frequencies or a covariate. "
                "Name the columns after the histories: covariates=['freq'] for frequencies, "
                "or a name such as covariates=['mass']."
            )


_ADVICE = "List the columns that are occasions in occasions=."


def _refuse_misnamed(table: Table, columns: list[tuple[int, str]]) -> None:
    """A 0/1 column beside the occasions that carries a number may be one of them, mistyped."""
    places = [table.names.index(name) for _, name in columns]
    alone = {found[0][1] for found in numbered(table.names).values() if len(found) == 1}
    for place in range(max(min(places) - 1, 0), min(max(places) + 2, len(table.names))):
        name = table.names[place]
        suspect = name in alone or (min(places) < place < max(places) and _has_gap(columns))
        binary = set(np.unique(column_codes(table, [name]))) <= {"0", "1"}
        if place not in places and suspect and binary:
            raise DataError(
                f"{table.source}: column {name!r} looks like an occasion, but is not named like "
                f"{listed(name for _, name in columns)}. {_ADVICE}"
            )


def _has_gap(columns: list[tuple[int, str]]) -> bool:
    return columns[-1][0] - columns[0][0] >= len(columns)
