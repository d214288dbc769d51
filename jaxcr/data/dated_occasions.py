"""Occasions from the dates in a trapping log, and the time between them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data import periods, roles
from jaxcr.data.date_columns import NO_DATE, DateColumns
from jaxcr.data.dates import DAY, Dates, read_dates
from jaxcr.data.limits import LIMITS
from jaxcr.data.periods import Period, Timeline
from jaxcr.data.table import Table
from jaxcr.data.text import cell_text
from jaxcr.errors import DataError, listed

Given = int | Sequence[object] | None
"""The argument `occasions=`."""

_LEAST_FOR_YEARS = 240 * DAY  # A study that is shorter only happens to cross a new year.
_MANY_DATES_A_YEAR = 10
_LONGEST_RUN = 14  # In days of trapping. A longer one is a season, which months may well divide.


class Occasions(NamedTuple):
    table: Table
    columns: list[str]  # Those that gave them.
    places: np.ndarray  # Each row's, from 0.
    labels: tuple[int, ...]
    timeline: Timeline = Timeline()


def by_date(table: Table, dated: DateColumns, given: Given, period: Period) -> Occasions:
    rows, column, listing = len(table.cells), dated.names[0], _listing(given, period)
    dates = dated.read(table, listing)
    unread = np.isnat(dates.moments[rows:])
    if unread.any():
        raise DataError(f"In occasions=, {listing[np.argmax(unread)]!r} {NO_DATE}")
    table = table.doubting(dates.doubt)
    if period is None and not listing:
        if periods.is_nocturnal(dates):
            table, period = table.doubting(periods.of_nights(column)), "night"
        elif given != len(np.unique(dates.days)) and not roles.given(table, "occasion"):
            table, period = _question_single_days(table, column, dates)

    days = periods.days_of(dates, period)
    numbers = periods.period_numbers(days, period)
    if period is None and len(set(numbers[rows:])) < len(listing):
        raise DataError(f"occasions= lists an occasion twice: {listed(listing)}.")
    sampled = slice(rows, None) if listing else slice(None)
    levels = np.unique(numbers[sampled])
    check_length(table, len(levels))
    times = periods.timeline(days[sampled], numbers[sampled], period)
    unlisted = ~np.isin(numbers[:rows], levels)
    table.reject(column, unlisted, f"is not among the occasions {listed(times.dates)}.")
    if isinstance(given, int) and given != len(levels):
        raise DataError(f"{table.source} has {len(levels)} dates. List all in occasions=.")

    if _cuts_runs(days, period):
        table = table.doubting(
            f"period={period!r} cuts in two a run of trapping that goes on into the next {period}. "
            "To make each run one occasion, give period='burst'."
        )
    note = f"occasions are the dates {listed(times.dates)}"
    if period is not None:
        note = f"occasions are by period={period!r}, with their first days on {listed(times.dates)}"
    if not listing:
        note += "; list the dates in occasions= if one had no captures"
    labels = levels.tolist() if period == "year" else range(1, len(levels) + 1)
    places = np.searchsorted(levels, numbers[:rows])
    return Occasions(table.noting(note), dated.names, places, tuple(labels), times)


def with_gaps(found: Occasions, dated: DateColumns) -> Occasions:
    """Numbered occasions, with the time between the median dates of their captures."""
    table, column = found.table, dated.names[0]
    try:
        dates = read_dates(dated.texts, table.hints.date_order, f"column {column!r}")
    except DataError as error:
        doubt = f"the gaps between occasions are unknown; {error}"
        return found._replace(table=table.doubting(doubt))
    known = ~np.isnat(dates.moments)
    elapsed = pd.Series((dates.days[known] - dates.days[known].min()) / DAY)
    middles = elapsed.groupby(found.places[known]).median()
    if len(middles) == len(found.labels):
        times = periods.by_typical_gap(middles.to_numpy())
        return found._replace(table=table.doubting(dates.doubt), timeline=times)
    gaps = np.diff(middles) / np.diff(middles.index)
    if len(gaps) and gaps.min() > 0 and gaps.max() > periods.EVEN * gaps.min():
        table = table.doubting(
            f"the dates in column {column!r} are uneven, and an occasion with no captures has "
            "none. Give an open model the time between occasions, as intervals=."
        )
    return found._replace(table=table)


def check_length(table: Table, occasions: int) -> None:
    if occasions > LIMITS["occasions"]:
        raise DataError(
            f"{table.source} spans {occasions:,} occasions; the limit is {LIMITS['occasions']:,}. "
            "Group its dates, as with period='month'."
        )


def _listing(given: Given, period: Period) -> list[str]:
    """The dates in `occasions=`. A year stands for its first day."""
    texts = [] if given is None or isinstance(given, int) else [*map(cell_text, given)]
    if period == "year":
        return [f"{text}-01-01" if re.fullmatch(r"\d{4}", text) else text for text in texts]
    return texts


def _question_single_days(table: Table, column: str, dates: Dates) -> tuple[Table, Period]:
    """Each date is an occasion, but perhaps it should not be. A column of years settles that."""
    days = np.unique(dates.days)
    years, bursts = len(np.unique(periods.period_numbers(days, "year"))), periods.in_bursts(days)
    yearly = 1 < years < len(days) and np.ptp(days) > _LEAST_FOR_YEARS
    yearly = yearly and not _cuts_runs(days, "year")
    if yearly and table.find("year"):
        return table.doubting(
            f"each year was taken as one occasion, not each of the {len(days)} dates in column "
            f"{column!r}. Confirm it with period='year', or give period='day'."
        ), "year"
    if bursts is not None:
        count = len(np.unique(bursts))
        better = "year" if yearly and count == years else "burst"
    elif yearly and years > 2 and len(days) > _MANY_DATES_A_YEAR * years:
        count, better = years, "year"
    else:
        return table, None
    return table.doubting(
        f"each of the {len(days)} dates in column {column!r} was taken as an occasion, but they "
        f"fall in {count} {better}s, as in a robust design or a study over seasons. To make each "
        f"of those one occasion, give period={better!r}; to keep the dates, period='day'."
    ), None


def _cuts_runs(days: np.ndarray, period: Period) -> bool:
    """Whether a month or a year ends in the middle of a run of trapping."""
    days = np.unique(days)
    bursts = periods.in_bursts(days) if period in ("month", "year") else None
    if bursts is None or (period == "month" and np.bincount(bursts).max() > _LONGEST_RUN):
        return False
    periods_in_each = pd.Series(periods.period_numbers(days, period)).groupby(bursts).nunique()
    return periods_in_each.max() == 2
