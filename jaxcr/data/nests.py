"""Nests: the day found, the last day known active, the last day checked, and the fate."""

import re
from dataclasses import replace

import numpy as np

from jaxcr.data.codes import Captures
from jaxcr.data.columns import read_whole_numbers
from jaxcr.data.date_columns import NO_DATE
from jaxcr.data.dates import DAY, is_date, read_dates
from jaxcr.data.fates import DEAD, read_fates
from jaxcr.data.limits import check_limit
from jaxcr.data.periods import Timeline
from jaxcr.data.roles import absent, find
from jaxcr.data.seasons import seasons
from jaxcr.data.table import Table
from jaxcr.data.text import fold, to_number
from jaxcr.errors import DataError

NEST_COLUMNS = "FirstFound", "LastPresent", "LastChecked", "Fate", "Freq"
"""MARK's five, by RMark's names."""

NEST_ROLES = "found", "present", "checked", "fate"
AGE_FOUND = "AgeFound"


def holds_nests(table: Table) -> bool:
    return all(find(table, role) for role in ("present", "checked"))


def read_nests(table: Table) -> Captures:
    """From a row for each nest."""
    for role in (role for role in NEST_ROLES if not find(table, role)):
        raise absent(table, role)
    *visits, fate = (str(find(table, role)) for role in NEST_ROLES)
    table, fates = read_fates(table, fate, of_nests=True)
    table, days = _days(table, visits)
    (found, present, checked), failed = days, fates == DEAD
    table.reject(visits[1], present < found, "is before the nest was found.")
    table.reject(visits[2], checked < present, "is before the last day on which it was active.")
    table.reject(
        fate,
        failed & (checked == present),
        "says that the nest failed, but it was active when last checked. As in MARK, 0 is a "
        "success and 1 a failure; fates= gives other codes.",
    )
    late = ~failed & (checked > present)
    if late.any():
        table = table.doubting(
            f"{late.sum():,} nest(s) that did not fail were checked after their last active day, "
            f"first on {table.row_word} {table.cells.index[np.argmax(late)]}. Each counts only to "
            f"that day. If they lived on until hatching, give that day in {visits[1]!r}."
        )
    table = _with_age_found(table, found)
    table = replace(table, cells=table.cells.drop(columns=[*visits[:2], fate]))
    return as_histories(table, visits[2], found, present, np.where(failed, checked, -1))


def as_histories(
    table: Table, column: str, found: np.ndarray, present: np.ndarray, failed: np.ndarray
) -> Captures:
    """From each nest's days. `failed` is that on which it was found so, or -1."""
    first, last = found.min(), max(present.max(), failed.max())
    check_limit(table.source, "occasions", last - first + 1)
    days = np.arange(first, last + 1)
    codes = np.where((found[:, None] <= days) & (days <= present[:, None]), "1", ".")
    codes[days == failed[:, None]] = "2"
    times = Timeline(intervals=(1.0,) * (len(days) - 1), unit="day")
    return Captures(table, codes, (column,) * len(days), tuple(days.tolist()), times)


def season_days(table: Table, found: np.ndarray) -> tuple[Table, np.ndarray]:
    """The day of its season, from 1, for the date on which each nest was found.

    With several seasons, the table gains their years.
    """
    by_season = seasons(found, found)
    if by_season is None or not np.ptp(by_season[0]):
        return table.noting(f"day 1 is {found.min()}"), ((found - found.min()) / DAY).astype(
            int
        ) + 1
    years, days = by_season
    if not table.find("year"):
        table = table.with_column("year", years.astype(str))
    note = f"in each year, day 1 falls as {found[np.argmin(days)]} does"
    return table.noting(note), days + 1


def _days(table: Table, columns: list[str]) -> tuple[Table, np.ndarray]:
    """(columns, rows), from numbers of days or from dates."""
    if not is_date(table.cells[columns[0]].iloc[0]):
        numbers = [read_whole_numbers(table, name, "a day of the season") for name in columns]
        for name, own in zip(columns, numbers, strict=True):
            table.reject(name, own < 0, "is not a day of the season.")
        return table, np.array(numbers)
    texts = table.cells[columns].to_numpy().T
    dates = read_dates(texts.ravel(), table.hints.date_order, f"column {columns[0]!r}")
    days = dates.days.reshape(texts.shape)
    for name, own in zip(columns, days, strict=True):
        table.reject(name, np.isnat(own), NO_DATE)
    table, found = season_days(table.doubting(dates.doubt), days[0])
    return table, found + ((days - days[0]) / DAY).astype(int)


def _with_age_found(table: Table, found: np.ndarray) -> Table:
    """MARK's files give a nest's age on day 1 of the season, which may be before it was laid."""
    on_day_1 = [name for name in table.names if re.fullmatch("(nest)?age(on)?day1", fold(name))]
    if not on_day_1 or table.find(AGE_FOUND):
        return table
    ages = table.cells[on_day_1[0]].map(to_number).to_numpy(float) + found - 1
    if (ages < 0).any():
        raise DataError(table.complaint(on_day_1[0], ages < 0, "gives an age below 0 when found."))
    return table.with_column(AGE_FOUND, np.array([f"{age:g}" for age in ages], dtype=object))
