"""Tables with a row per history: a column per occasion, or one `ch` column."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.histories.codes import (
    Captures,
    as_meant,
    column_codes,
    noted_codes,
    one_code_each,
    one_state,
)
from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import decorated, fold
from jaxcr.data.tables.date_columns import no_dates
from jaxcr.data.tables.dates import DAY, header_dates, is_date_header, is_weekday, month_number
from jaxcr.data.tables.periods import Timeline, by_typical_gap, period_numbers, timeline
from jaxcr.data.tables.table import Table, check_limit
from jaxcr.errors import DataError, listed


def read_ch(table: Table, column: str, occasions: int | None) -> Captures:
    """Histories written as text, such as 00101. `occasions` restores stripped leading zeros."""
    if "," in table.cells[column].iloc[0]:  # As the R package marked has them.
        long = table.cells[column].str.contains(r"[^\s,']{2}").to_numpy(bool)
        table.reject(column, long, "has a code of several characters. Give each state one.")
    rows, written = pd.factorize(table.cells[column].to_numpy())
    texts = [re.sub(r"^'|[\s,]", "", text).upper() for text in written]
    if all(re.fullmatch(r"(0|[1-9][0-9]*)\.0", text) for text in texts):  # Saved as decimals
        texts = [text[:-2] for text in texts]
    if len(texts) > 3 and all(re.fullmatch(r"[1-9][0-9]{0,2}(\.[0-9]{3})+", x) for x in texts):
        raise DataError(
            f"{table.source}: the dots in column {column!r} may part thousands. If so, take them "
            "out. If they are occasions with no sampling, give each occasion a column."
        )
    if table.hints.codes:
        texts = ["".join(as_meant(table, text)) for text in texts]
    table.reject(
        column,
        np.array(
            [not re.fullmatch(r"[0-9A-Z.]+", text) or text in ("NA", "NAN") for text in texts]
        )[rows],
        "is not a capture history such as 00101. If a spreadsheet turned it into a number, "
        "format the column as text and enter it again.",
    )
    lengths = np.array([len(text) for text in texts])[rows]
    width = occasions or int(lengths.max())
    check_limit(table.source, "occasions", width)
    check_limit(table.source, "cells", width * len(rows))
    table.refuse(column, lengths > width, f"is longer than occasions={width}.")
    short = lengths < width
    if short.any():
        if not all(text.isdigit() and (text[0] != "0" or text == "0") for text in texts):
            usual = occasions or pd.Series(lengths).mode().max()
            reason = f"has a different length from the {usual} occasions of the other histories."
            table.reject(column, lengths != usual, reason)
        if occasions is None:
            advice = f"If a spreadsheet stripped leading zeros, occasions={width} restores them."
            table.refuse(column, short, f"is shorter than the longest history. {advice}")
        table = table.noting(f"restored the leading zeros of {short.sum():,} histories")
    padded = np.array([text.zfill(width) for text in texts], dtype=f"U{width}")
    codes = padded.view("U1").reshape(len(texts), width)[rows]
    return Captures(table, codes, (column,) * width, tuple(range(1, width + 1)))


def read_columns(table: Table, names: Sequence[str]) -> Captures:
    """Histories from the given columns, in the given order."""
    check_limit(table.source, "occasions", len(names))
    if len(set(names)) < len(names):
        raise DataError(f"occasions= names a column twice: {listed(names)}.")
    series, times = [*decorated(names).values(), []][0], Timeline()
    labels = tuple(number for number, _ in series)
    if [name for _, name in series] != list(names) or len(set(labels)) < len(labels):
        labels = tuple(range(1, len(names) + 1))
    dates = header_dates(names, table.hints.date_order, "the headers")
    if dates is not None:
        elapsed = (dates.moments - dates.moments[0]) / DAY
        if (np.diff(elapsed) <= 0).any():
            raise DataError(
                f"{table.source}: the dates {listed(names)} are not in order. List them in order "
                "in occasions=, or say how they are written with date_order=."
            )
        table, times = (
            table.doubting(dates.doubt),
            by_typical_gap(elapsed, tuple(map(str, dates.days))),
        )
    table, codes = one_state(*noted_codes(table, names))
    return Captures(table, codes, tuple(names), labels, times)


def pooled_by_period(captures: Captures) -> Captures:
    """Columns that are headed by dates, as one occasion for each period."""
    table, period = captures.table, captures.table.hints.heed("period")
    dates = header_dates(captures.columns, table.hints.date_order, "the headers")
    if dates is None:
        raise no_dates(table)
    numbers = period_numbers(dates.days, period)
    levels, index = np.unique(numbers, return_inverse=True)
    rows, dated = np.indices(captures.codes.shape).reshape(2, -1)
    records = rows, index[dated], captures.codes.ravel()
    codes = one_code_each(table, *records, (len(captures.codes), len(levels)), rows, ".")
    firsts = tuple(captures.columns[k] for k in np.unique(index, return_index=True)[1])
    table = replace(table, cells=table.cells.drop(columns=list({*captures.columns} - {*firsts})))
    labels = levels.tolist() if period == "year" else range(1, len(levels) + 1)
    return Captures(table, codes, firsts, tuple(labels), timeline(dates.days, numbers, period))


def read_leading(table: Table, occasions: int) -> Captures:
    """Histories from the first columns."""
    if occasions > len(table.names):
        raise DataError(
            f"{table.source} has {len(table.names)} columns, not {occasions} occasions."
        )
    return read_columns(table, table.names[:occasions])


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
                "Name the columns after the histories, in covariates=. Call frequencies 'freq'."
            )


_ADVICE = "List the columns that are occasions in occasions=."
_FIRST_CAPTURE = re.compile("mark|first|initial|capt|caught|releas|tagg|ring|band|last|final")
_SAMPLED_ROWS = 5_000
_CONVINCING = 5  # So many animals, each seen in one column alone, show that it is an occasion.


def by_name(table: Table) -> list[str] | None:
    """Columns that hold codes, and are headed by dates or by one stem with rising numbers."""
    sample = _sample(table)
    dated = [
        name for name in table.names if is_date_header(name) and _hold_codes(sample, [name], 0)
    ]
    if len(dated) > 1 and _hold_codes(sample, dated):
        dates = header_dates(dated, table.hints.date_order, f"the headers of {table.source}")
        if dates is not None:
            return [dated[k] for k in np.argsort(dates.moments, kind="stable")]
    candidates = []
    for columns in decorated(table.names).values():
        names = [name for _, name in columns]
        if len(names) > 1 and _hold_codes(sample, names):
            candidates.append((columns, np.mean(np.isin(column_codes(sample, names), ["0", "1"]))))
    if not candidates:
        return None
    # Small measurements taken at capture look like codes too, but are not mostly 0 and 1.
    likely = [columns for columns, binary in candidates if binary > 0.5 or len(candidates) == 1]
    if len(likely) > 1:  # So do labels that were written at capture, but they leave no zeros.
        likely = [
            column for column in likely if _is_plain(sample, [name for _, name in column])
        ] or likely
    if len(likely) != 1:
        choices = " or ".join(listed(name for _, name in columns) for columns, _ in candidates)
        raise DataError(f"{table.source}: the occasions could be {choices}. {_ADVICE}")
    names = [name for _, name in likely[0]]
    if len({number for number, _ in likely[0]}) < len(names):
        raise DataError(f"{table.source}: two of {listed(names)} share a number. {_ADVICE}")
    _refuse_misnamed(table, likely[0])
    return names


def in_seasons(table: Table, secondary: object) -> list[str] | None:
    """Columns such as A1, A2, B1, B2, if they are as many in each season as the user says."""
    blocks = [[name for _, name in series] for series in decorated(table.names).values()]
    blocks = [block for block in blocks if _hold_codes(_sample(table), block)]
    if len(blocks) > 1 and tuple(map(len, blocks)) == secondary:
        return [name for block in blocks for name in block]
    return None


def by_content(table: Table) -> list[str] | None:
    """Three or more columns side by side that hold only caught and unseen, and miss no animal."""
    sample = _sample(table)
    free = [k for k in table.names if not roles.heads([k], ["freq", "group"]) and fold(k) != "sex"]
    runs = itertools.groupby(table.names, lambda k: k in free and _hold_codes(sample, [k], 0))
    found = [names for holds, run in runs if holds and len(names := list(run)) > 2]
    found = [names for names in found if _is_plain(sample, names)]
    if len(found) != 1 or (column_codes(sample, found[0]) == "1").any(axis=1).mean() < 0.9:
        return None
    if not all(is_weekday(name) or month_number(name) for name in found[0]):
        raise table.unsure(
            f"nothing in their headers shows that {listed(found[0])} are occasions",
            {"they are, in that order": f"occasions={found[0]}", "not": "those that are"},
        )
    return found[0]


def with_neighbours(table: Table, names: list[str]) -> tuple[Table, list[str]]:
    """With a column just before or after, such as "Marked", that seems to be an occasion too."""
    index = [table.names.index(name) for name in names]
    for place in (min(index) - 1, max(index) + 1):
        if not 0 <= place < len(table.names) or roles.heads(
            [table.names[place]], ["freq", "group"]
        ):
            continue
        neighbour, before = table.names[place], place < min(index)
        wider = [neighbour, *names] if before else [*names, neighbour]
        if not _hold_codes(_sample(table), [neighbour], 0):
            continue
        codes = column_codes(table, wider)
        end_column, rest = (codes[:, 0], codes[:, 1:]) if before else (codes[:, -1], codes[:, :-1])
        if not set(np.unique(end_column)) <= {"0", ".", *np.unique(rest)} - {"?"}:
            continue
        seen_here, never_seen = (
            ~np.isin(end_column, ["0", "."]),
            np.isin(rest, ["0", "."]).all(axis=1),
        )
        explains = never_seen.any() and seen_here[never_seen].all()
        named = bool(_FIRST_CAPTURE.search(fold(neighbour)))
        readings = {"it is": f"occasions={wider}", "it is a covariate": f"occasions={names}"}
        if explains and (named or never_seen.sum() >= _CONVINCING):
            note = f"column {neighbour!r} is an occasion too, since some were seen only then"
            table, names = table.noting(note), wider
        elif explains:
            raise table.unsure(f"column {neighbour!r} may be an occasion", readings)
        elif named and seen_here.any():
            table = table.doubting(
                f"column {neighbour!r} was taken as a covariate, but may be an occasion. Give "
                f"occasions={wider} with it, or occasions={names} without."
            )
    return table, names


def _sample(table: Table) -> Table:
    step = max(len(table.cells) // _SAMPLED_ROWS, 1)
    return table if step == 1 else table.select(np.arange(len(table.cells)) % step == 0)


def _hold_codes(table: Table, names: list[str], least_zeros_and_ones: int = 1) -> bool:
    codes = column_codes(table, names)
    if len(names) == 1:  # Alone, nothing shows what its empty cells are.
        codes = codes[~table.cells[names].isin(["", "-"]).to_numpy()]
    plain = np.isin(codes, ["0", "1"]).sum() >= least_zeros_and_ones
    return bool(plain and (not codes.size or np.mean(codes != "?") > 0.5))


def _is_plain(table: Table, names: list[str]) -> bool:
    """Whether the columns hold caught and unseen alone, in numbers or in one mark."""
    written = set(np.unique(table.cells[names].to_numpy(str)))
    digits = any(text[:1].isdigit() for text in written)
    return set(np.unique(column_codes(table, names))) <= {"0", "1", "."} and (
        digits or len(written) <= 3
    )


def _refuse_misnamed(table: Table, columns: list[tuple[int, str]]) -> None:
    """A 0/1 column beside the occasions that carries a number may be one of them, mistyped."""
    index = [table.names.index(name) for _, name in columns]
    alone = {found[0][1] for found in decorated(table.names).values() if len(found) == 1}
    has_gap = columns[-1][0] - columns[0][0] >= len(columns)
    for place in range(max(min(index) - 1, 0), min(max(index) + 2, len(table.names))):
        name = table.names[place]
        suspect = name in alone or (min(index) < place < max(index) and has_gap)
        if place in index or not suspect:
            continue
        if _is_plain(table, [name, table.names[index[0]]]):
            every = [table.names[k] for k in sorted([*index, place])]
            raise DataError(
                f"{table.source}: column {name!r} looks like an occasion, but is not named like "
                f"{listed(name for _, name in columns)}. If it is one, give occasions={every}; if "
                "not, leave it out of that list."
            )
