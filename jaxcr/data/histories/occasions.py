"""On which occasion each row of a trapping log falls, from its numbers, labels or dates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.tables import periods, roles
from jaxcr.data.tables.cells import cell_text, fold, season_start
from jaxcr.data.tables.columns import read_labels, read_whole_numbers
from jaxcr.data.tables.date_columns import NO_DATE, DateColumns, date_columns, no_dates
from jaxcr.data.tables.dates import DAY, header_dates, is_date, month_number, read_dates
from jaxcr.data.tables.hints import Period
from jaxcr.data.tables.periods import Timeline
from jaxcr.data.tables.table import LIMITS, Table, check_limit
from jaxcr.errors import DataError, listed

Given = int | Sequence[object] | None
"""The argument `occasions=`."""

_LEAST_FOR_YEARS = 240 * DAY  # A study that is shorter only happens to cross a new year.
_MANY_DATES_A_YEAR = 10
_LONGEST_SESSION = 31 * DAY  # For the population to be taken as closed within it.
_LONGEST_RUN = 14  # In days of trapping. A longer one is a season, which months may well divide.


class Occasions(NamedTuple):
    table: Table
    columns: list[str]  # Those that gave them.
    places: np.ndarray  # Each row's, from 0.
    labels: tuple[int, ...]
    timeline: Timeline = Timeline()
    moments: np.ndarray | None = None  # Each row's, if dates gave the occasions.


def _by_date(table: Table, dated: DateColumns, given: Given, period: Period) -> Occasions:
    rows, column, listing = len(table.cells), dated.names[0], _listing(given, period)
    dates = dated.read(table, listing) if listing else dated.read(table)
    unread = np.isnat(dates.moments[rows:])
    if unread.any():
        raise DataError(f"In occasions=, {listing[np.argmax(unread)]!r} {NO_DATE}")
    table = table.doubting(dates.doubt)
    is_open = period is None and not listing
    if is_open and periods.is_nocturnal(dates):
        table, period = table.noting(periods.BY_NIGHT), "night"
    is_open = is_open and given is None and not roles.given(table, "occasion")
    if is_open and period is None and _is_yearly(table, np.unique(dates.days)):
        table, period, is_open = (
            table.noting("the column of years gives the occasions"),
            "year",
            False,
        )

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
    index = np.searchsorted(levels, numbers[:rows])
    found = Occasions(
        table.noting(note), dated.names, index, tuple(labels), times, dates.moments[:rows]
    )
    return _with_sessions(found) if is_open else found


def _with_gaps(found: Occasions, dated: DateColumns) -> Occasions:
    """Numbered occasions, with the time between the median dates of their captures."""
    table, column = found.table, dated.names[0]
    dates = read_dates(dated.texts, table.hints.date_order, f"{table.source}, column {column!r},")
    known = ~np.isnat(dates.moments)
    elapsed = pd.Series((dates.days[known] - dates.days[known].min()) / DAY)
    middles = elapsed.groupby(found.places[known]).median()
    if len(middles) == len(found.labels):
        days = dates.days[known].min() + middles.to_numpy().astype(int) * DAY
        times = periods.by_typical_gap(middles.to_numpy(), tuple(map(str, days)))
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


def _is_yearly(table: Table, days: np.ndarray) -> bool:
    """Whether a column of years stands beside dates that run over several."""
    years = len(np.unique(periods.period_numbers(days, "year")))
    spans_years = 1 < years < len(days) and np.ptp(days) > _LEAST_FOR_YEARS
    return bool(table.find("year") and spans_years and not _cuts_runs(days, "year"))


def _with_sessions(found: Occasions) -> Occasions:
    """Days that come in short runs, or that a column groups so, make a robust design."""
    table, days = found.table, np.array(found.timeline.dates, dtype="datetime64[D]")
    runs = periods.in_bursts(days)
    for name in (k for k in roles.likely(table, "occasion") if _PRIMARY.search(fold(k))):
        values = pd.Series(pd.factorize(table.cells[name].to_numpy())[0]).groupby(found.places)
        codes = pd.factorize(values.first())[0]
        if (values.nunique() == 1).all() and min(np.diff(codes), default=0) >= 0:
            if codes.max() + 1 == len(days):
                return found
            runs = codes if 0 < codes.max() < len(days) / 2 else runs
    if runs is not None:
        sizes = np.bincount(runs)
        spans = days[np.cumsum(sizes) - 1] - days[np.cumsum(sizes) - sizes]
        if spans.max() <= _LONGEST_SESSION:
            return found._replace(timeline=found.timeline._replace(secondary=tuple(sizes.tolist())))
    years = len(np.unique(periods.period_numbers(days, "year")))
    if runs is None and not (years > 2 and len(days) > _MANY_DATES_A_YEAR * years):
        return found
    better = "year" if runs is None or runs.max() + 1 == years else "burst"
    doubt = (
        f"each of the {len(days)} dates in column {found.columns[0]!r} was taken as an occasion, "
        f"but they fall in seasons. To make each one occasion, give period={better!r}; to keep the "
        "dates, period='day'."
    )
    return found._replace(table=table.doubting(doubt))


def _cuts_runs(days: np.ndarray, period: Period) -> bool:
    """Whether a month or a year ends in the middle of a run of trapping."""
    days = np.unique(days)
    bursts = periods.in_bursts(days) if period in ("month", "year") else None
    if bursts is None or (period == "month" and np.bincount(bursts).max() > _LONGEST_RUN):
        return False
    periods_in_each = pd.Series(periods.period_numbers(days, period)).groupby(bursts).nunique()
    return periods_in_each.max() == 2


_COARSE_TO_FINE = "year season session survey trip period month week round visit night day check"
_PRIMARY = re.compile("session|season|period|trip")
_PLAIN_NUMBER = re.compile(r"[0-9]{1,4}([.,]0)?")


def is_log(table: Table) -> bool:
    """Whether a table has a column for the animal and one for the occasion."""
    who = roles.sure(table, "animal") or roles.likely(table, "animal")
    return bool(who and (_numbering(table) or roles.find(table, "date") or date_columns(table)))


def read_occasions(table: Table, given: Given) -> Occasions:
    dated, chosen = date_columns(table), roles.given(table, "occasion")
    numbering, period = _numbering(table), table.hints.heed("period")
    by_name = roles.find(table, "occasion")
    asked_for_dates = period or (roles.given(table, "date") and not chosen)
    if dated and (asked_for_dates or not by_name or by_name in dated.names):
        return _by_date(table, dated, given, period)
    if period:
        raise no_dates(table)
    if chosen and len(chosen) > 1:
        return _crossed(table, chosen, dated)
    varying = (name for name in numbering if table.cells[name].nunique() > 1)
    column = by_name or roles.find(table, "date") or next(varying, numbering[0])
    if given is None and dated and not _are_numbers(table, column):
        index = _in_order_of_dates(table, column, dated)
        found = Occasions(table, [column], index, tuple(range(1, index.max() + 2)))
    else:
        found = _by_number(table, column, given)
    return found if dated is None or "year" in fold(column) else _with_gaps(found, dated)


def _are_numbers(table: Table, column: str) -> bool:
    """Mostly; or a word and then numbers that are too small to stand for a date, as in Night 2."""
    numbers = _numbers_after_a_word(list(pd.unique(table.cells[column])))
    if numbers is not None and numbers.max() < 100:
        return True
    return bool(table.each(column, _PLAIN_NUMBER.fullmatch).mean() > 0.5)


def _in_order_of_dates(table: Table, column: str, dated: DateColumns) -> np.ndarray:
    """The place of each row's label, such as a trip's name, by the first date that it has."""
    table.require_names(column, "occasion")
    labels = pd.factorize(read_labels(table, column).values)[0]
    firsts = pd.Series(dated.read(table).moments).groupby(labels).min().to_numpy()
    return np.argsort(np.argsort(firsts, kind="stable"))[labels]


def with_nesting(found: Occasions, animals: np.ndarray) -> Occasions:
    """Whether another column groups numbered occasions in sessions, or divides them further."""
    table, column = found.table, found.columns[0]
    if roles.given(table, "occasion") or found.moments is not None:
        return found
    slots = animals * len(found.labels) + found.places
    for other in roles.likely(table, "occasion"):
        if other in found.columns or _fineness(other) is None:
            continue
        values = pd.factorize(table.cells[other].to_numpy())[0]
        count, advice = values.max() + 1, roles.advice("occasion", column)
        both = sorted([column, other], key=lambda name: _fineness(name) or 99)
        if len(np.unique(slots * count + values)) > len(np.unique(slots)):
            nests = len(np.unique(found.places * count + values)) == count
            if nests and roles.heads([column], ["occasion"]):
                continue  # They are the days of each occasion.
            if _PRIMARY.search(fold(both[0])) and not _PRIMARY.search(fold(both[1])):
                return _crossed(table, both, None)  # The nights begin again in each session.
            raise table.unsure(
                f"an animal has one {column!r} under several values of {other!r}",
                {
                    "each pair of the two is an occasion": roles.advice("occasion", both),
                    f"only {column!r} counts": advice,
                    f"only {other!r} does": roles.advice("occasion", other),
                },
            )
        nested = len(np.unique(found.places * count + values)) == len(np.unique(found.places))
        if nested and 1 < count <= len(found.labels) / 2 and _PRIMARY.search(fold(other)):
            table = table.doubting(
                f"column {other!r} groups the {len(found.labels)} occasions in {count}, as in a "
                "robust design. For RobustDesign, give "
                f"{roles.advice('occasion', [other, column])}; "
                f"to pool each, {roles.advice('occasion', other)}; to keep every occasion, "
                f"{advice}."
            )
    return found._replace(table=table)


def _fineness(column: str) -> int | None:
    words = _COARSE_TO_FINE.split()
    return next((k for k, word in enumerate(words, 1) if word in fold(column)), None)


def _numbering(table: Table) -> list[str]:
    return roles.sure(table, "occasion") + roles.likely(table, "occasion")


def _by_number(table: Table, column: str, given: Given) -> Occasions:
    """Numbers, perhaps after a word, as in "Night 2"; or else labels."""
    table.reject(column, table.blank(column), "is not an occasion.")
    listing = None if given is None or isinstance(given, int) else [*map(cell_text, given)]
    index, texts = pd.factorize(table.cells[column].to_numpy())
    if table.each(column, _PLAIN_NUMBER.fullmatch).mean() > 0.5:
        values = read_whole_numbers(table, column, "an occasion")
    elif listing is None and (numbers := _numbers_after_a_word(list(texts))) is not None:
        values = numbers[index]
    else:
        return _by_label(table, column, list(texts), listing)
    levels = _levels(table, column, values, listing or given)
    check_limit(table.source, "occasions", len(levels))
    if not pd.Index(levels).is_unique:
        raise DataError(f"occasions= lists an occasion twice: {listed(levels)}.")
    index = pd.Index(levels).get_indexer(values)
    table.reject(column, index < 0, f"is not among the occasions {listed(levels)}.")
    return Occasions(table, [column], index, tuple(map(int, levels)))


def occasion_numbers(table: Table, column: str) -> np.ndarray:
    """Whole numbers, which may follow a word."""
    table.reject(column, table.blank(column), "names no occasion.")
    index, texts = pd.factorize(table.cells[column].to_numpy())
    if len(texts) and (numbers := _numbers_after_a_word(list(texts))) is not None:
        return numbers[index]
    return read_whole_numbers(table, column, "an occasion's number")


def _numbers_after_a_word(texts: list[str]) -> np.ndarray | None:
    """Or the first years of winters."""
    if all(map(season_start, texts)):
        return np.array([season_start(text) for text in texts])
    parts = [re.fullmatch(r"([^\W\d_]+)[\s_.-]*([0-9]{1,4})", text) for text in texts]
    if not all(parts) or len({part[1].casefold() for part in parts if part}) > 1:
        return None
    return np.array([int(part[2]) for part in parts if part])


def _by_label(table: Table, column: str, texts: list[str], listing: list[str] | None) -> Occasions:
    months = [month_number(text) or 0 for text in texts]
    if listing is None and all(months) and months == sorted(set(months)):
        listing = texts  # The file and the calendar agree.
    if listing is None:
        are_dates = table.each(column, is_date)
        table.reject(column, ~are_dates & (are_dates.mean() > 0.5), NO_DATE)
        raise DataError(
            f"{table.source}: nothing shows the order of {listed(map(repr, texts), 30)} in column "
            f"{column!r}. List them in order of time, in occasions=[...]."
        )
    levels = pd.Index([text.casefold() for text in listing])
    if not levels.is_unique:
        raise DataError(f"occasions= lists an occasion twice: {listed(listing)}.")
    index = levels.get_indexer(table.cells[column].str.casefold())
    table.reject(column, index < 0, f"is not among the occasions {listed(listing)}.")
    times = Timeline()
    dates = header_dates(listing, table.hints.date_order, "occasions=")
    if dates is not None:
        elapsed = (dates.moments - dates.moments[0]) / DAY
        times = periods.by_typical_gap(elapsed, tuple(map(str, dates.days)))
    return Occasions(table, [column], index, tuple(range(1, len(levels) + 1)), times)


def _levels(table: Table, column: str, values: np.ndarray, given: Given) -> np.ndarray:
    """Every occasion's number. One that had no captures leaves no row."""
    if given is not None and not isinstance(given, int):
        if not all(re.fullmatch("[0-9]{1,9}", str(text)) for text in given):
            raise DataError(f"With a row per capture, occasions= lists values of {column!r}.")
        return np.array(given, dtype=int)
    counted = roles.heads([column], ["occasion"]) and values.min() < 1000
    start = max(min(values.min(), 1), 0) if counted else values.min()
    check_limit(table.source, "occasions", given or values.max() - start + 1)
    levels = np.arange(start, start + given if given else values.max() + 1)
    if not (counted or given) and len(absent := np.setdiff1d(levels, values)):
        raise DataError(
            f"{table.source} has no captures in {column} {listed(absent)}. If there was no "
            f"sampling then, give occasions={np.unique(values).tolist()}; if there was, "
            f"occasions={len(levels)}."
        )
    return levels


def _crossed(table: Table, columns: list[str], dated: DateColumns | None) -> Occasions:
    """An occasion for each combination that occurs, such as of a session and a night."""
    parts = [
        _in_order_of_dates(table, column, dated)
        if dated and not _are_numbers(table, column)
        else occasion_numbers(table, column)
        for column in columns
    ]
    levels, index = np.unique(np.column_stack(parts), axis=0, return_inverse=True)
    check_limit(table.source, "occasions", len(levels))
    # Numbered like a robust design's columns, so that no open model takes the gaps as even.
    steps = np.where((np.diff(levels[:, :-1], axis=0) != 0).any(axis=1), 10, 1)
    found = Occasions(table, columns, index.ravel(), tuple(np.cumsum([1, *steps]).tolist()))
    found = found if dated is None else _with_gaps(found, dated)
    secondary = tuple(np.bincount(np.cumsum([0, *(steps > 1)])).tolist())
    return found._replace(timeline=found.timeline._replace(secondary=secondary))
