"""A robust design: how many secondary occasions each primary period has."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.data.histories.container import Histories
from jaxcr.data.tables.periods import by_typical_gap, period_numbers
from jaxcr.errors import DataError, listed


def checked_secondary(given: Any) -> tuple[int, ...] | None:
    """The argument `secondary=`."""
    if given is None:
        return None
    counts = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    are_numbers = all(isinstance(count, int | float | np.number) for count in counts)
    if not (counts and are_numbers and all(count >= 1 and count % 1 == 0 for count in counts)):
        raise DataError(
            "secondary= is the number of occasions in each period, like [5, 4, 5], or 'burst'; "
            f"not {given!r}."
        )
    return tuple(map(int, counts))


def from_dates(source: str, dates: Sequence[str]) -> tuple[int, ...]:
    """For `secondary="burst"`: each run of dates is a period."""
    if not dates:
        raise DataError(f"secondary='burst' goes by the occasions' dates, and {source} has none.")
    return tuple(np.bincount(period_numbers(np.array(dates, "datetime64[D]"), "burst")).tolist())


def from_intervals(intervals: Sequence[float]) -> tuple[int, ...]:
    """MARK's way: the interval between two occasions of one period is 0."""
    periods = np.cumsum([0, *np.not_equal(intervals, 0)])
    return tuple(np.bincount(periods).tolist())


def in_periods(data: Histories, secondary: tuple[int, ...], stated: Sequence[float]) -> Histories:
    """With intervals of 0 within the periods, if the data say anything of intervals.

    Args:
        stated: The intervals that the file states in MARK's way, if it does.
    """
    origin, count = data._origin, len(data.occasions)
    if sum(secondary) != count:
        raise DataError(
            f"secondary={list(secondary)} makes {sum(secondary)} occasions, but {origin.source} "
            f"has {count}. occasions= chooses among its columns."
        )
    gaps, unit = _between_periods(data, secondary)
    if len(stated) == count - 1 and from_intervals(stated) == secondary:
        gaps = tuple(gap for gap in stated if gap) if set(stated) - {0, 1} else None
    intervals = None
    if gaps is not None:
        every = np.zeros(count - 1)
        every[np.cumsum(secondary)[:-1] - 1] = gaps
        intervals = tuple(every.tolist())
    return replace(
        data,
        _origin=replace(
            origin,
            notes=(*origin.notes, f"primary periods of {listed(secondary)} occasions"),
            doubts=tuple(doubt for doubt in origin.doubts if "robust design" not in doubt),
            secondary=secondary,
            intervals=intervals,
            interval_unit=unit,
        ),
    )


def for_each_occasion(values: Any, secondary: tuple[int, ...]) -> Any:
    """Covariates may have a value for each period, or for each interval between periods."""
    if not isinstance(values, Mapping | pd.DataFrame):
        return values

    def repeated(values: Any) -> Any:
        if not isinstance(values, Collection) or len(values) not in (
            len(secondary),
            len(secondary) - 1,
        ):
            return values
        by_period = zip([*values, None], secondary, strict=False)
        return [value for value, count in by_period for _ in range(count)]

    return {name: repeated(column) for name, column in values.items()}


def _between_periods(
    data: Histories, secondary: tuple[int, ...]
) -> tuple[tuple[float, ...] | None, str]:
    """The time from the middle of each to that of the next, and its unit. None if it is even."""
    if data.intervals is None or len(secondary) == 1:
        return None, ""
    periods = np.repeat(np.arange(len(secondary)), secondary)
    middles = np.bincount(periods, np.cumsum([0, *data.intervals])) / secondary
    unit = data._origin.interval_unit
    in_days = re.fullmatch(r"(?:([0-9]+) )?(?:days?|night)", unit)
    if in_days is None:
        return tuple(np.diff(middles).tolist()), unit
    times = by_typical_gap(middles * int(in_days[1] or 1))
    return times.intervals, times.unit
