"""The columns of a log that say on which day, and at what time, each row was recorded."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import NUMBER, fold
from jaxcr.data.tables.dates import (
    MONTHS,
    Dates,
    is_clock,
    is_date,
    month_number,
    read_dates,
    read_together,
    with_a_year,
)
from jaxcr.data.tables.table import Table
from jaxcr.errors import DataError

NO_DATE = "is neither a whole number nor a date such as 2024-06-30."
_NOT_OF_CAPTURE = re.compile("birth|born|hatch|dob|first")


class DateColumns(NamedTuple):
    names: list[str]  # The date; or the year, month and day. Then perhaps the time of day.
    texts: np.ndarray  # Each row's, as one.

    def read(self, table: Table, *others: Sequence[str]) -> Dates:
        """The rows' dates, and then those of other files or lists, which may be NaT."""
        rows, texts = (
            len(self.texts),
            [np.array(column, object) for column in (self.texts, *others)],
        )
        where, order = f"{table.source}, column {self.names[0]!r},", table.hints.date_order
        dates = read_together(texts, order, where) if others else read_dates(texts[0], order, where)
        unread = np.isnat(dates.moments[:rows])
        if len(self.names) > 2 and unread.any():
            year, month, day = self.names[:3]
            is_year = table.cells[year].str.fullmatch(r"(\d\d){1,2}").to_numpy(bool)
            is_month = _in_words(table.cells[month]).map(month_number).notna().to_numpy()
            table.reject(year, unread & ~is_year, "is not a year.")
            table.reject(month, unread & ~is_month, "is not a month.")
            table.reject(day, unread, "is not a day of that month.")
        table.reject(self.names[0], unread, NO_DATE)
        timed = dates.timed[:rows]
        if rows and timed.mean() > 0.5:  # Among other times of day, midnight is one too.
            timed[~timed] = [":" in text for text in self.texts[~timed]]
        return dates


def date_columns(table: Table) -> DateColumns | None:
    """Those that the user named, or else by their names, or else the one that holds dates."""
    names = _chosen(table)
    if names is None:
        names = roles.sure(table, "date")[:1] or _year_month_day(table) or _unnamed(table)
    if not names or table.cells.empty:
        return None
    texts = _as_one(table, names)
    if not any(map(is_date, texts.iloc[[0, len(texts) // 2, -1]])):
        return None
    clock = roles.find(table, "time")
    if clock is None or clock in names:
        return DateColumns(names, texts.to_numpy(object))
    return DateColumns([*names, clock], _with_times(texts, table.cells[clock]).to_numpy(object))


def no_dates(table: Table) -> DataError:
    return DataError(
        f"period= groups dates, and none were found in {table.source}. If it has some, give "
        f"{roles.advice('date', 'their header')}."
    )


def _chosen(table: Table) -> list[str] | None:
    """The user may call a column of dates, or a year, a month and a day, the occasion."""
    occasion = roles.given(table, "occasion")
    if occasion and (len(occasion) == 3 or _holds_dates(table, occasion[0])):
        return occasion
    return roles.given(table, "date")


def _year_month_day(table: Table) -> list[str]:
    """The year may be left out."""
    spellings = ("year", "yr", "yyyy"), ("month", "mon", "mo", "mm"), ("day", "dd")
    year, month, day = (
        next(filter(None, map(table.find, spelling)), None) for spelling in spellings
    )
    return [name for name in (year, month, day) if name] if month and day else []


def _unnamed(table: Table) -> list[str]:
    """A bare number is taken for a date only under a name that suggests time."""
    numbering = roles.sure(table, "occasion") + roles.likely(table, "occasion")
    found = roles.likely(table, "date") + [name for name in numbering if _holds_dates(table, name)]
    if not found and len(table.cells):
        in_words = [name for name in table.names if not NUMBER.fullmatch(table.cells[name].iloc[0])]
        in_words = [name for name in in_words if not roles.hint_at(name, "animal")]
        found = [name for name in in_words if _holds_dates(table, name)]
    found = [name for name in dict.fromkeys(found) if not _NOT_OF_CAPTURE.search(fold(name))]
    if len(found) > 1 and not roles.sure(table, "occasion"):
        raise roles.absent(table, "date", found)
    return found if len(found) == 1 else []


def _holds_dates(table: Table, column: str) -> bool:
    first = table.cells[column].iloc[:20]
    return sum(map(is_date, first)) > len(first) / 2


def _as_one(table: Table, names: list[str]) -> pd.Series:
    """The columns' texts joined. Days with no year take it from a column, or are of one year."""
    parts = [table.cells[name] for name in names]
    if len(parts) == 3:
        year, month, day = parts
        return day + " " + _in_words(month) + " " + year
    if names == _year_month_day(table):
        month, day = parts
        texts = day + " " + _in_words(month)
    else:
        texts = parts[0].str.cat(parts[1:], sep=" ") if parts[1:] else parts[0]
    if is_date(texts.iloc[0]) or not re.search("[0-9]", texts.iloc[0]):
        return texts
    index, distinct = pd.factorize(texts.to_numpy())
    dated = with_a_year(list(distinct))
    if dated is None:
        return texts
    years = table.find("year")
    if years:
        return texts + " " + table.cells[years]
    return pd.Series(np.array(dated, dtype=object)[index], texts.index, dtype=object)


def _in_words(months: pd.Series) -> pd.Series:
    """So that no one can take them for days."""
    names = {str(k): name for k, name in enumerate(MONTHS, 1)}
    return months.map({text: names.get(text.lstrip("0"), text) for text in set(months)})


def _with_times(dates: pd.Series, clocks: pd.Series) -> pd.Series:
    timed = clocks.map({text: is_clock(text) for text in set(clocks)}).astype(bool)
    days = dates.str.replace(r"[T ]00:00:00$", "", regex=True)  # As a workbook has them.
    return days.where(~timed | days.str.contains(":"), days + " " + clocks)
