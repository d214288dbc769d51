"""The occasion of each spatial capture, from its number or its date, and the effort by occasion."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.histories.occasions import check_length, occasion_numbers
from jaxcr.data.spatial.deployments import daily_effort
from jaxcr.data.spatial.detectors import Detectors
from jaxcr.data.spatial.surveys import stated_length
from jaxcr.data.tables import periods, roles
from jaxcr.data.tables.date_columns import DateColumns, date_columns, no_dates
from jaxcr.data.tables.dates import DAY, Dates, read_dates
from jaxcr.data.tables.hints import Period, as_texts
from jaxcr.data.tables.table import LIMITS, Table
from jaxcr.errors import DataError, listed

_LONG_BREAK = 90 * DAY


class Clock(NamedTuple):
    """The columns that say when. Either `numbers` or `dated` is None."""

    table: Table
    columns: list[str]
    numbers: np.ndarray | None  # From 1; negative where the animal was removed.
    dated: DateColumns | None = None


class Calendar(NamedTuple):
    table: Table
    layout: Detectors
    occasions: np.ndarray  # Of each capture, as `Clock.numbers`.
    # For dated captures: the moment of each; and (detectors, days) of effort, with each one's day.
    moments: np.ndarray | None = None
    daily: tuple[np.ndarray, np.ndarray] | None = None


def find_clock(table: Table, period: Period, cameras: bool) -> Clock:
    """Numbers are preferred to dates, unless the detectors have dates or `period` is given."""
    dated, column = date_columns(table), roles.find(table, "occasion")
    by_number = column and (not dated or column not in dated.names)
    if dated and not (by_number and (roles.given(table, "occasion") or not (period or cameras))):
        return Clock(table, dated.names, None, dated)
    if column is None:
        table, column = _likely_occasion(table)
    times = occasion_numbers(table, column)
    table.reject(column, times == 0, "is no occasion: they count from 1.")
    too_late = f"is beyond the limit of {LIMITS['occasions']:,}. Number the occasions from 1."
    table.reject(column, np.abs(times) > LIMITS["occasions"], too_late)
    return Clock(table, [column], times)


def _likely_occasion(table: Table) -> tuple[Table, str]:
    """A day or a visit is an occasion. A session or a year may be, if there is nothing finer."""
    guesses = roles.likely(table, "occasion")
    surveys = roles.sure(table, "survey") + roles.likely(table, "survey")
    finer = [name for name in guesses if name not in surveys]
    if len(finer) == 1:
        return table, finer[0]
    if finer or len(guesses) != 1:
        raise roles.absent(table, "occasion", finer or guesses)
    return roles.taking(table, "occasion", guesses[0]), guesses[0]


def read_calendar(
    clock: Clock, surveys: np.ndarray, layout: Detectors, period: Period, given: Any
) -> Calendar:
    """`surveys` has each capture's, and `given` is the argument `occasions=`."""
    table, deployments = clock.table, layout.deployments
    if clock.numbers is not None and deployments is None:
        if period is not None:
            raise no_dates(table)
        return Calendar(table, layout, clock.numbers)
    listing = as_texts(given) if isinstance(given, list | tuple | np.ndarray | pd.Index) else ()
    others = [] if deployments is None else list(deployments.texts(layout.table)), listing
    if clock.dated:
        dates = clock.dated.read(table, *others)
    else:
        dates = read_dates([*others[0], *listing], table.hints.date_order, layout.table.source)
    table, rows = table.doubting(dates.doubt), len(surveys) if clock.dated else 0
    listed_from = len(dates.moments) - len(listing)
    moments, of_cameras = dates.part(0, rows), dates.part(rows, listed_from)
    of_listing = dates.part(listed_from, len(dates.moments))
    if np.isnat(of_listing.moments).any():
        raise DataError(f"occasions= is a number, or a list of dates; not {listed(listing)}.")
    if deployments:
        first, effort = daily_effort(layout.table, deployments, of_cameras, period)
        days = first + np.arange(effort.shape[1]) * DAY
    elif layout.days is not None:
        days, effort = layout.days, layout.effort
    else:
        return _without_effort(
            table, clock.columns[0], moments, surveys, layout, period, given, of_listing
        )
    if given is None:
        table = table.doubting(_doubt_of_a_break(layout, days, effort))
    return _with_effort(clock._replace(table=table), moments, surveys, layout, period, days, effort)


def _doubt_of_a_break(layout: Detectors, days: np.ndarray, effort: np.ndarray) -> str:
    """Seasons that are months apart are hardly one closed population."""
    for survey in [""] if layout.surveys is None else dict.fromkeys(layout.surveys):
        worked = days[effort[layout.within(survey)].any(axis=0)]
        long = np.diff(worked) > _LONG_BREAK
        if long.any():
            before = np.argmax(long)
            return (
                f"no detector worked between {worked[before]} and {worked[before + 1]}, but the "
                "days on both sides were taken as one survey. If they are seasons, give both "
                f"tables a column for that, with {roles.advice('survey', 'its header')}; if not, "
                "give the number of occasions in occasions=."
            )
    return ""


def _with_effort(
    clock: Clock,
    dates: Dates,
    surveys: np.ndarray,
    layout: Detectors,
    period: Period,
    days: np.ndarray,
    daily: np.ndarray,
) -> Calendar:
    """Each survey runs from the first day on which any of its detectors worked to the last."""
    table = clock.table
    if layout.surveys is None and len(set(surveys)) > 1:
        raise DataError(
            f"{table.source} has several surveys, so {layout.table.source} needs a column survey, "
            f"to say whose dates are whose. To pool them, give {roles.advice('survey', None)}."
        )
    columns = pd.Index(days).get_indexer(periods.days_of(dates, period))
    occasions, efforts, lengths, starts = np.ones(len(surveys), dtype=int), [], {}, []
    for survey in dict.fromkeys(surveys[:1] if layout.surveys is None else layout.surveys):
        survey_effort = daily[layout.within(survey)]
        if not survey_effort.any():
            raise DataError(f"{layout.table.source}: no detector ever worked in survey {survey!r}.")
        first, last = np.flatnonzero(survey_effort.any(axis=0))[[0, -1]]
        numbers = _from_first(days[first : last + 1], period, every_day=layout.days is None)
        check_length(layout.table, numbers.max() + 1)
        efforts.append(
            pd.DataFrame(survey_effort[:, first : last + 1].T).groupby(numbers).sum().to_numpy().T
        )
        lengths[survey] = numbers.max() + 1
        starts.append(days[first])
        if clock.dated:
            rows = surveys == survey
            occasions[rows] = numbers[(columns[rows] - first).clip(0, len(numbers) - 1)] + 1
    effort = np.zeros((len(layout.names), max(lengths.values())))
    for survey, survey_effort in zip(lengths, efforts, strict=True):
        effort[layout.within(survey), : survey_effort.shape[1]] = survey_effort
    note = f"occasions are by period={period or 'day'!r} from {listed(starts)}, with effort in days"
    dated_layout = layout._replace(effort=effort, lengths=lengths)
    if clock.numbers is None:
        return Calendar(
            table.noting(note), dated_layout, occasions, _moments(dates), (daily, columns)
        )
    last, most = np.abs(clock.numbers).max(), effort.shape[1]
    if period is None and 2 * last < most:
        ignored = 3 * last <= most and len(surveys) >= 10
        table = table.doubting(
            f"the detectors' dates span {most} days, but no capture is after occasion {last}, so "
            f"the dates were {'left unused' if ignored else 'taken as an occasion a day'}. Give "
            f"the days in an occasion, as with period={round(most / last)} or period='day'; or "
            "give columns={'setup': None, 'retrieval': None}."
        )
        if ignored:
            return Calendar(table, layout, clock.numbers)
    return Calendar(table.noting(note), dated_layout, clock.numbers)


def _without_effort(
    table: Table,
    column: str,
    dates: Dates,
    surveys: np.ndarray,
    layout: Detectors,
    period: Period,
    given: Any,
    listing: Dates,
) -> Calendar:
    """Only the captures' own dates, or those in `occasions=`, show when the detectors worked."""
    if period is None and periods.is_nocturnal(dates) and len(listing.moments) == 0:
        table, period = table.noting(periods.BY_NIGHT), "night"
    days, occasions, lengths = periods.days_of(dates, period), np.ones(len(surveys), dtype=int), {}
    has_usage = layout.effort.ndim == 2
    for survey in dict.fromkeys(surveys):
        rows = surveys == survey
        every = np.r_[days[rows], listing.days]
        numbers = periods.period_numbers(every, period)
        survey_numbers, levels = numbers[: rows.sum()], np.arange(numbers.min(), numbers.max() + 1)
        stated = stated_length(given, survey)
        if has_usage:
            stated = (layout.lengths or {}).get(survey, layout.effort.shape[1])
        if len(listing.moments):
            if len(set(surveys)) > 1:
                raise DataError("occasions= can list the dates of one survey only. Give numbers.")
            levels = np.unique(numbers[rows.sum() :])
            table.reject(
                column, ~np.isin(survey_numbers, levels), "is not among the dates in occasions=."
            )
        elif stated == len(set(survey_numbers)):
            levels = np.unique(survey_numbers)
        elif stated is not None and (stated < len(levels) or (has_usage and stated > len(levels))):
            raise DataError(
                f"{table.source}: its dates span {len(levels)} occasions, and "
                f"{len(set(survey_numbers))} of "
                f"those have captures, but the survey has {stated}. List their dates in "
                "occasions=, or give period=."
            )
        elif stated is None and len(set(survey_numbers)) < len(levels):
            table = table.doubting(
                f"{len(levels) - len(set(survey_numbers))} of the {len(levels)} occasions from "
                f"{days[rows].min()} to {days[rows].max()} have no captures, and the detectors "
                f"were taken to have worked on them. If they did, give occasions={len(levels)}; "
                f"if they did not, occasions={len(set(survey_numbers))}. Or list the dates there."
            )
        check_length(table, len(levels))
        occasions[rows], lengths[survey] = np.searchsorted(levels, survey_numbers) + 1, len(levels)
    table = table.noting(f"occasions are by period={period or 'day'!r} from {days.min()}")
    if not has_usage:
        layout = layout._replace(lengths=lengths)
    return Calendar(table, layout, occasions, _moments(dates))


def _from_first(days: np.ndarray, period: Period, every_day: bool) -> np.ndarray:
    """Each day's occasion, from 0."""
    if period == "burst" and every_day:
        raise DataError("period='burst' is for a log of captures; cameras' dates have no breaks.")
    return np.unique(periods.period_numbers(days, period), return_inverse=True)[1]


def _moments(dates: Dates) -> np.ndarray:
    """NaT for a date with no time of day."""
    return np.where(dates.timed, dates.moments, np.datetime64("NaT"))
