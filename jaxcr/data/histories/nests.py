"""Nests: the day found, the last day known active, the last day checked, and the fate."""

import re
from dataclasses import replace

import numpy as np

from jaxcr.data.histories.codes import Captures
from jaxcr.data.histories.fates import DEAD, read_fates
from jaxcr.data.tables.animals import of_species
from jaxcr.data.tables.cells import fold, to_number
from jaxcr.data.tables.columns import read_whole_numbers
from jaxcr.data.tables.date_columns import NO_DATE
from jaxcr.data.tables.dates import DAY, is_date, read_dates
from jaxcr.data.tables.periods import (
    Timeline,
    days_into_year,
    period_numbers,
    season_opens,
)
from jaxcr.data.tables.roles import absent, find
from jaxcr.data.tables.table import Table, check_limit
from jaxcr.data.tables.unknowns import with_unknowns
from jaxcr.errors import DataError, listed

NEST_COLUMNS = "FirstFound", "LastPresent", "LastChecked", "Fate", "Freq"
"""MARK's five, by RMark's names."""

NEST_ROLES = "found", "present", "checked", "fate"
AGE_FOUND = "AgeFound"
WHERE_AND_WHEN = re.compile("^(year|season)$|site|plot|area|wood|colony|island|field|grid|locat")
LONGEST_LIFE = 365 * DAY
_NEST = re.compile("nest(box)?(id|no|number|name|code)?")


def nest_column(table: Table) -> str | None:
    return next((name for name in table.names if _NEST.fullmatch(fold(name))), None)


def visit_columns(table: Table) -> list[str] | None:
    """In a table with a row for each nest: by their names, or as its three dates, in order."""
    if find(table, "present") and find(table, "checked"):
        for role in (role for role in NEST_ROLES if not find(table, role)):
            raise absent(table, role)
        return [str(find(table, role)) for role in NEST_ROLES[:3]]
    name = nest_column(table)
    if not (name and find(table, "fate")) or find(table, "date"):
        return None
    dated = [k for k in table.names if table.cells[k].iloc[:50].map(is_date).mean() > 0.9]
    if len(dated) < 3:
        return None
    days = read_dates(table.cells[dated].to_numpy().ravel(), table.hints.date_order, table.source)
    are_in_order = (np.diff(days.days.reshape(-1, len(dated))) >= 0 * DAY).all(axis=1)
    says_more = any(re.search("hatch|lay|laid|init|fledg|egg", fold(name)) for name in dated)
    if len(dated) == 3 and are_in_order.mean() > 0.9 and not says_more:
        return dated
    raise DataError(
        f"{table.source} has the dates {listed(dated)}. Say on which each nest was found, last "
        "active and last checked, with columns={'found': ..., 'present': ..., 'checked': ...}."
    )


def read_nests(table: Table, visits: list[str]) -> Captures:
    """From a row for each nest."""
    table = table.without(~of_species(table, np.ones(len(table.cells), bool)), "another species")
    table, (found, present, checked) = _days(table, visits)
    fate = str(find(table, "fate"))
    table, fates = read_fates(table, fate, checked == present, of_nests=True)
    failed = fates == DEAD
    table.reject(visits[1], present < found, "is before the nest was found.")
    table.reject(visits[2], checked < present, "is before the last day on which it was active.")
    reason = "says that the nest failed, but it was active when last checked."
    table.reject(fate, failed & (checked == present), reason)
    late = ~failed & (checked > present)
    if late.any():
        table = table.doubting(
            f"{late.sum():,} nest(s) that did not fail were checked after their last active day, "
            f"first on {table.row_word} {table.line_of(int(np.argmax(late)))[1]}. Each counts only "
            f"to that day. If they lived on until hatching, give that day in {visits[1]!r}."
        )
    others = [name for name in table.names if name not in (*visits, fate, "group")]
    table = _with_age_found(with_unknowns(table, others), found)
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
    shifted = found - (season_opens(found) or 0) * DAY
    years, days = period_numbers(shifted, "year"), days_into_year(shifted)
    if season_opens(found) is None or not np.ptp(years):
        return table.noting(f"day 1 is {found.min()}"), (found - found.min()).astype(int) + 1
    if not table.find("year"):
        table = table.with_column("year", years.astype(str))
    note = f"in each year, day 1 falls as {found[np.argmin(days)]} does"
    return table.noting(note), days + 1


def _days(table: Table, columns: list[str]) -> tuple[Table, np.ndarray]:
    """(columns, rows), from numbers of days or from dates."""
    if not is_date(table.cells[columns[0]].iloc[0]):
        numbers = [read_whole_numbers(table, name, "a day of the season") for name in columns]
        for name, values in zip(columns, numbers, strict=True):
            table.reject(name, values < 0, "is not a day of the season.")
        return table, np.array(numbers)
    texts = table.cells[columns].to_numpy().T
    dates = read_dates(texts.ravel(), table.hints.date_order, f"column {columns[0]!r}")
    days = dates.days.reshape(texts.shape)
    for name, values in zip(columns, days, strict=True):
        table.reject(name, np.isnat(values), NO_DATE)
    table, found = season_days(table.doubting(dates.doubt), days[0])
    return table, found + ((days - days[0]) / DAY).astype(int)


def _with_age_found(table: Table, found: np.ndarray) -> Table:
    """MARK's files give a nest's age on day 1 of the season, which may be before it was laid."""
    on_day_1 = [name for name in table.names if re.fullmatch("(nest)?age(on)?day1", fold(name))]
    if not on_day_1 or table.find(AGE_FOUND):
        return table
    ages = table.cells[on_day_1[0]].map(to_number).to_numpy(float) + found - 1
    table.reject(on_day_1[0], ages < 0, "gives an age below 0 when found.")
    return table.with_column(AGE_FOUND, np.array([f"{age:g}" for age in ages], dtype=object))
