"""From dates to occasions, and the time between them."""

from typing import NamedTuple

import numpy as np

from jaxcr.data.tables.dates import DAY, Dates
from jaxcr.data.tables.hints import Period

NOON = np.timedelta64(12, "h")
EVEN = 1.11  # The longest interval over the shortest. Calendar months stay just under it.
_SHORTEST_BREAK = 60  # In days. With none so long, work goes on all the year.
BY_NIGHT = "captures run past midnight and stop by day, so each night is one occasion"


class Timeline(NamedTuple):
    """When the occasions were."""

    dates: tuple[str, ...] = ()  # The first day of each, if it is known.
    intervals: tuple[float, ...] | None = None  # None if all are alike.
    unit: str = ""  # Of the intervals, such as "year" or "14 days".
    secondary: tuple[int, ...] | None = None  # The occasions in each session, if a column says.


def days_of(dates: Dates, period: Period) -> np.ndarray:
    """A night runs from noon to noon, and has the date of its evening."""
    if period != "night":
        return dates.days
    return (dates.moments - NOON * dates.timed).astype("datetime64[D]")


def period_numbers(days: np.ndarray, period: Period) -> np.ndarray:
    """Each day's period. Those that follow each other differ by 1, and a year is its own number."""
    elapsed = ((days - days.min()) / DAY).astype(int)
    if period == "year":
        return days.astype("datetime64[Y]").astype(int) + 1970
    if period == "month":
        return days.astype("datetime64[M]").astype(int)
    if period == "week":
        # From the first day, or from a few days sooner if that cuts no run of trapping in two.
        idle = np.setdiff1d(np.arange(7), elapsed % 7)
        return (elapsed + (6 - idle.max() if len(idle) else 0)) // 7
    if period == "burst":
        distinct = np.unique(elapsed)
        return np.searchsorted(distinct[1:][_breaks(np.diff(distinct))], elapsed, side="right")
    return elapsed // (period if isinstance(period, int) else 1)


def timeline(days: np.ndarray, numbers: np.ndarray, period: Period) -> Timeline:
    """Of the periods that hold any of these days. Intervals are in periods, if those are given."""
    levels, index = np.unique(numbers, return_inverse=True)
    firsts = np.full(len(levels), days.max())
    np.minimum.at(firsts, index, days)
    dates = tuple(map(str, firsts))
    if period in (None, "burst"):
        elapsed = (days - days.min()) / DAY
        return by_typical_gap(np.bincount(index, elapsed) / np.bincount(index), dates)
    unit = f"{period} days" if isinstance(period, int) else str(period)
    return Timeline(dates, tuple(np.diff(levels).astype(float).tolist()) or None, unit)


def by_typical_gap(elapsed_days: np.ndarray, dates: tuple[str, ...] = ()) -> Timeline:
    """With the median gap as the unit, so that a slightly uneven study is much like an even one."""
    gaps = np.diff(elapsed_days)
    if not len(gaps) or gaps.min() <= 0 or gaps.max() <= EVEN * gaps.min():
        return Timeline(dates)
    typical = max(round(np.quantile(gaps, 0.5, method="lower")), 1)
    if abs(typical / 365.25 - 1) < EVEN - 1:
        return Timeline(dates, tuple((gaps / 365.25).tolist()), "year")
    unit = "day" if typical == 1 else f"{typical} days"
    return Timeline(dates, tuple((gaps / typical).tolist()), unit)


def in_bursts(days: np.ndarray) -> np.ndarray | None:
    """Each day's burst, if the days fall in several short runs with long breaks between."""
    distinct = np.unique(days)
    bursts = period_numbers(distinct, "burst")
    gaps, sizes = np.diff(distinct) / DAY, np.bincount(bursts)
    between = np.diff(bursts) > 0
    if not between.any() or between.all() or np.mean(sizes > 1) <= 0.5:
        return None
    longest = np.bincount(bursts[1:], gaps * ~between).max()
    if gaps[between].min() < max(1.5 * longest, 20 if len(sizes) > 2 else 180):
        return None
    return bursts[np.searchsorted(distinct, days)]


def is_nocturnal(dates: Dates) -> bool:
    """Whether captures run on past midnight, and stop by day."""
    if dates.timed.mean() < 0.5:
        return False
    hours = ((dates.moments - dates.days) / np.timedelta64(1, "h"))[dates.timed]
    by_day = np.mean((hours > 10) & (hours < 15))
    late = ((hours > 22) | (hours < 4)).any()
    return bool(by_day < 0.02 and late and (hours < 10).any() and (hours > 15).any())


def days_in(unit: str) -> float:
    """Of a `Timeline.unit`."""
    lengths = {"day": 1, "night": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}
    return lengths.get(unit) or float(unit.split()[0])


def season_opens(working_days: np.ndarray) -> int | None:
    """The day of the year, from 0, that follows the longest yearly break in the work."""
    worked = np.unique(days_into_year(working_days))
    breaks = np.diff(worked, prepend=worked[-1] - 365)
    return int(worked[np.argmax(breaks)]) if breaks.max() >= _SHORTEST_BREAK else None


def days_into_year(days: np.ndarray) -> np.ndarray:
    return ((days - days.astype("datetime64[Y]")) / DAY).astype(int)


def _breaks(gaps: np.ndarray) -> np.ndarray:
    """The gaps that end a burst: the shortest that dwarf both the gaps and the runs below them.

    Failing those, they are the gaps beyond the greatest jump in size, if that is threefold.
    """
    sizes = np.unique(gaps)
    jumps = sizes[1:] / sizes[:-1]
    for place in np.flatnonzero(jumps >= 3):
        are_breaks = gaps > sizes[place]
        longest_run = np.bincount(np.cumsum(are_breaks), gaps * ~are_breaks).max()
        if sizes[place + 1] >= max(1.5 * longest_run, 5):
            return are_breaks
    if not len(jumps) or jumps.max() < 3:
        return np.ones(len(gaps), dtype=bool)
    return gaps > sizes[np.argmax(jumps)]
