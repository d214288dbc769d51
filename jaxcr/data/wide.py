"""Tables with a row per history: a column per occasion, or one `ch` column."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.codes import Captures, noted_codes, one_state
from jaxcr.data.date_columns import no_dates
from jaxcr.data.dates import DAY, header_dates
from jaxcr.data.limits import check_limit
from jaxcr.data.periods import Period, Timeline, by_typical_gap, period_numbers, timeline
from jaxcr.data.series import decorated
from jaxcr.data.table import Table
from jaxcr.errors import DataError, listed


def read_ch(table: Table, column: str, occasions: int | None) -> Captures:
    """Histories written as text, such as 00101. `occasions` restores stripped leading zeros."""
    if "," in table.cells[column].iloc[0]:  # As the R package marked has them.
        long = table.cells[column].str.contains(r"[^\s,']{2}").to_numpy(bool)
        table.reject(column, long, "has a code of several characters. Give each state one.")
    rows, written = pd.factorize(table.cells[column].to_numpy())
    texts = [re.sub(r"^'|[\s,]", "", text).upper() for text in written]
    table.reject(
        column,
        np.array([not re.fullmatch(r"[0-9A-Z.]+", text) or text == "NA" for text in texts])[rows],
        "is not a capture history such as 00101. If a spreadsheet turned it into a number, "
        "format the column as text and enter it again.",
    )
    lengths = np.array([len(text) for text in texts])[rows]
    width = occasions or int(lengths.max())
    check_limit(table.source, "occasions", width)
    check_limit(table.source, "cells", width * len(rows))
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
        table, times = table.doubting(dates.doubt), by_typical_gap(elapsed)
    table, codes = one_state(*noted_codes(table, names))
    return Captures(table, codes, tuple(names), labels, times)


def pooled_by_period(captures: Captures, period: Period) -> Captures:
    """Columns that are headed by dates, as one occasion for each period."""
    table = captures.table
    dates = header_dates(captures.columns, table.hints.date_order, "the headers")
    if dates is None:
        raise no_dates(table)
    numbers = period_numbers(dates.days, period)
    levels, places = np.unique(numbers, return_inverse=True)
    codes = np.full((len(captures.codes), len(levels)), ".")
    for column, place, own in zip(captures.columns, places, captures.codes.T, strict=True):
        caught, earlier = ~np.isin(own, ["0", "."]), codes[:, place]
        clash = caught & ~np.isin(earlier, ["0", "."]) & (earlier != own)
        table.reject(column, clash, "differs from the animal's earlier state in the same period.")
        codes[:, place] = np.where(caught | (earlier == "."), own, earlier)
    firsts = tuple(captures.columns[k] for k in np.unique(places, return_index=True)[1])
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
                "Name the columns after the histories: covariates=['freq'] for frequencies, "
                "or a name such as covariates=['mass']."
            )
