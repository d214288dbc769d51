"""On which occasion each row of a trapping log falls, from its numbers, labels or dates."""

import calendar
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data import periods, roles
from jaxcr.data.columns import read_whole_numbers
from jaxcr.data.dates import (
    DAY,
    Dates,
    header_dates,
    is_clock,
    is_date,
    month_number,
    read_dates,
    with_a_year,
)
from jaxcr.data.limits import LIMITS, check_limit
from jaxcr.data.periods import Period, Timeline
from jaxcr.data.series import season_start
from jaxcr.data.table import Table
from jaxcr.data.text import cell_text, fold
from jaxcr.errors import DataError, listed

Given = int | Sequence[object] | None
"""The argument `occasions=`."""

_COARSE_TO_FINE = "year season session survey trip period month week round visit night day check"
_PRIMARY = re.compile("session|season|period|trip")
_NO_DATE = "is neither a whole number nor a date such as 2024-06-30."


class DateColumns(NamedTuple):
    names: list[str]  # The date; or the year, month and day. Then perhaps the time of day.
    texts: np.ndarray  # Each row's, as one.

    def read(self, table: Table, extra: Sequence[str] = ()) -> Dates:
        """The rows' dates, and then those of `extra`, which may be NaT."""
        where = f"column {self.names[0]!r}"
        dates = read_dates(
            np.r_[self.texts, np.array(extra, dtype=object)], table.hints.date_order, where
        )
        table.reject(self.names[0], np.isnat(dates.moments[: len(self.texts)]), _NO_DATE)
        own = dates.timed[: len(self.texts)]
        if len(own) and own.mean() > 0.5:  # Among other times of day, midnight is one too.
            own[~own] = [":" in text for text in self.texts[~own]]
        return dates


class Occasions(NamedTuple):
    table: Table
    columns: list[str]  # Those that gave them.
    places: np.ndarray  # Each row's, from 0.
    labels: tuple[int, ...]
    timeline: Timeline = Timeline()


def date_columns(table: Table) -> DateColumns | None:
    """By their names; or else the one column that holds dates."""
    chosen = roles.given(table, "occasion") or []
    if chosen and not (len(chosen) == 3 or _holds_dates(table, chosen[0])):
        chosen = []
    names = chosen or roles.given(table, "date")
    if names is None:
        names = roles.sure(table, "date")[:1] or _year_month_day(table) or _unnamed_dates(table)
    if not names:
        return None
    texts = _as_one(table, names)
    if not is_date(texts.iloc[0]) and not is_date(texts.iloc[len(texts) // 2]):
        return None
    clock = roles.find(table, "time")
    if clock and clock not in names:
        places, clocks = pd.factorize(table.cells[clock].to_numpy())
        timed = np.array([is_clock(text) for text in clocks])[places]
        days = texts.str.replace(r"[T ]00:00:00$", "", regex=True)  # As a workbook has them.
        texts = days.where(~timed | days.str.contains(":"), days + " " + table.cells[clock])
        names = [*names, clock]
    return DateColumns(names, texts.to_numpy(object))


def _as_one(table: Table, names: list[str]) -> pd.Series:
    """The columns' texts joined. Days with no year take it from a column, or are of one year."""
    first, *others = (table.cells[name] for name in names)
    if [fold(name)[0] for name in names] == ["m", "d"] and first.str.fullmatch(
        r"\d\d?|[A-Za-z]+"
    ).all():
        months = first.map(
            {x: calendar.month_abbr[int(x) % 13] if x.isdigit() else x for x in set(first)}
        )
        first, others = others[0] + " " + months, []
    texts = first.str.cat(others, sep="-" if len(others) == 2 else " ") if others else first
    if is_date(texts.iloc[0]) or not re.search("[0-9]", texts.iloc[0]):
        return texts
    places, distinct = pd.factorize(texts.to_numpy())
    if (dated := with_a_year(list(distinct))) is None:
        return texts
    if year := table.find("year"):
        return texts + " " + table.cells[year]
    return pd.Series(np.array(dated, dtype=object)[places], texts.index, dtype=object)


def is_log(table: Table) -> bool:
    """Whether a table has a column for the animal and one for the occasion."""
    who = roles.sure(table, "animal") or roles.likely(table, "animal")
    return bool(who and (_numbering(table) or roles.find(table, "date") or date_columns(table)))


def read_occasions(table: Table, given: Given, period: Period) -> Occasions:
    dated, chosen = date_columns(table), roles.given(table, "occasion")
    numbering = _numbering(table)
    by_name = roles.find(table, "occasion")
    asked_for_dates = period or (roles.given(table, "date") and not chosen)
    if dated and (asked_for_dates or not by_name or by_name in dated.names):
        return _by_date(table, dated, given, period)
    if period:
        raise no_dates(table)
    if chosen and len(chosen) > 1:
        return _crossed(table, chosen, dated)
    undated = roles.find(table, "date")
    column = (
        by_name
        or undated
        or next((k for k in numbering if table.cells[k].nunique() > 1), numbering[0])
    )
    found = _by_number(table, column, given)
    return found if dated is None or "year" in fold(column) else _with_gaps(found, dated)


def no_dates(table: Table) -> DataError:
    return DataError(
        f"period= groups dates, and none were found in {table.source}. If it has some, give "
        f"{roles.advice('date', 'their header')}."
    )


def question_nesting(found: Occasions, animals: np.ndarray) -> Table:
    """Doubt the occasions if another column groups them in sessions, or divides them further."""
    table, column = found.table, found.columns[0]
    if roles.given(table, "occasion") or roles.given(table, "date"):
        return table
    slots = animals * len(found.labels) + found.places
    for other in roles.likely(table, "occasion"):
        if other in found.columns or _fineness(other) is None:
            continue
        values = pd.factorize(table.cells[other].to_numpy())[0]
        count, own = values.max() + 1, roles.advice("occasion", column)
        if (
            len(np.unique(slots * count + values)) > len(np.unique(slots))
            and not found.timeline.dates
        ):
            both = sorted([column, other], key=lambda name: _fineness(name) or 99)
            return table.doubting(
                f"the occasions were taken from column {column!r}, but an animal has one occasion "
                f"under several values of {other!r}, and those count as one capture. Confirm it "
                f"with {own}, or give {roles.advice('occasion', both)} to keep them apart, or "
                f"{roles.advice('occasion', other)}."
            )
        nested = len(np.unique(found.places * count + values)) == len(np.unique(found.places))
        if nested and 1 < count <= len(found.labels) / 2 and _PRIMARY.search(fold(other)):
            return table.doubting(
                f"column {other!r} groups the {len(found.labels)} occasions in {count}, as in a "
                "robust design. For survival between them, give "
                f"{roles.advice('occasion', other)}; to keep every occasion, {own}."
            )
    return table


def _fineness(column: str) -> int | None:
    words = _COARSE_TO_FINE.split()
    return next((k for k, word in enumerate(words, 1) if word in fold(column)), None)


def _numbering(table: Table) -> list[str]:
    return roles.sure(table, "occasion") + roles.likely(table, "occasion")


def _holds_dates(table: Table, column: str) -> bool:
    return bool(np.mean([is_date(text) for text in table.cells[column].iloc[:20]]) > 0.5)


def _year_month_day(table: Table) -> list[str]:
    spellings = ("year", "yr", "yyyy"), ("month", "mon", "mo", "mm"), ("day", "dd")
    found = [next(filter(None, map(table.find, names)), "") for names in spellings]
    return [name for name in found if name] if all(found[1:]) else []


def _unnamed_dates(table: Table) -> list[str]:
    """A number is taken for a date only under a name that suggests time."""
    hinted = [
        *roles.likely(table, "date"),
        *(k for k in _numbering(table) if _holds_dates(table, k)),
    ]
    if not hinted and not _numbering(table):
        written = (
            k
            for k in table.names
            if re.search(r"\d\D+\d+\D+\d|[A-Za-z]{3}", table.cells[k].iloc[0])
        )
        hinted = [name for name in written if _holds_dates(table, name)]
    hinted = [k for k in dict.fromkeys(hinted) if not re.search("birth|born|hatch|dob", fold(k))]
    if len(hinted) > 1 and not _numbering(table):
        raise DataError(
            f"{table.source}: the dates of capture could be in {listed(map(repr, hinted))}. Say "
            f"which, as with {roles.advice('occasion', hinted[0])}."
        )
    undisputed = len(hinted) == 1 and (
        hinted[0] in _numbering(table) or "first" not in fold(hinted[0])
    )
    return hinted if undisputed else []


def _by_date(table: Table, dated: DateColumns, given: Given, period: Period) -> Occasions:
    rows, column = len(table.cells), dated.names[0]
    listing = [] if given is None or isinstance(given, int) else [*map(cell_text, given)]
    if listing and period == "year":
        listing = [f"{text}-01-01" if re.fullmatch(r"\d{4}", text) else text for text in listing]
    dates = dated.read(table, listing)
    for text in np.array(listing)[np.isnat(dates.moments[rows:])]:
        raise DataError(f"In occasions=, {str(text)!r} {_NO_DATE}")
    table = table.doubting(dates.doubt)
    settled = listing or given == len(np.unique(dates.days)) or roles.given(table, "occasion")
    if period is None:
        table, period = _default_period(table, dated, dates, bool(settled), bool(listing))
    days = periods.days_of(dates, period)
    numbers = periods.period_numbers(days, period)
    table = table.doubting(_cut_runs(days, numbers, period))
    if len(set(numbers[rows:])) < len(listing) and period is None:
        raise DataError(f"occasions= lists an occasion twice: {listed(listing)}.")
    sampled = slice(rows, None) if listing else slice(None)
    levels = np.unique(numbers[sampled])
    if len(levels) > LIMITS["occasions"]:
        raise DataError(
            f"{table.source} has {len(levels):,} occasions; the limit is {LIMITS['occasions']:,}. "
            "Group its dates, as with period='month'."
        )
    times = periods.timeline(days[sampled], numbers[sampled], period)
    table.reject(
        column,
        ~np.isin(numbers[:rows], levels),
        f"is not among the occasions {listed(times.dates)}.",
    )
    if isinstance(given, int) and given != len(levels):
        raise DataError(f"{table.source} has {len(levels)} dates. List all in occasions=.")
    note = f"occasions are the dates {listed(times.dates)}"
    if period is not None:
        note = f"occasions are by period={period!r}, with their first days on {listed(times.dates)}"
    if not listing:
        note += "; list the dates in occasions= if one had no captures"
    labels = levels.tolist() if period == "year" else range(1, len(levels) + 1)
    places = np.searchsorted(levels, numbers[:rows])
    return Occasions(table.noting(note), dated.names, places, tuple(labels), times)


def _default_period(
    table: Table, dated: DateColumns, dates: Dates, settled: bool, is_listed: bool
) -> tuple[Table, Period]:
    """Each date is an occasion, unless the times of day or a column of years say otherwise."""
    column, count = dated.names[0], len(np.unique(dates.days))
    if periods.is_nocturnal(dates) and not is_listed:
        return table.doubting(periods.of_nights(column)), "night"
    if settled:
        return table, None
    years, bursts = periods.period_numbers(dates.days, "year"), periods.in_bursts(dates.days)
    yearly = (
        np.ptp(years) > 0 and count > len(set(years)) and not _cut_runs(dates.days, years, "year")
    )
    yearly = yearly and np.ptp(dates.days) > 240 * DAY
    if yearly and table.find("year"):
        return table.doubting(
            f"each year was taken as one occasion, not each of the {count} dates in column "
            f"{column!r}. Confirm it with period='year', or give period='day'."
        ), "year"
    if bursts is None and not (yearly and np.ptp(years) > 1 and count > 10 * len(set(years))):
        return table, None
    by_year = bursts is None or (yearly and len(set(years)) == bursts.max() + 1)
    better, groups = ("year", len(set(years))) if by_year else ("burst", len(np.unique(bursts)))  # type: ignore
    return table.doubting(
        f"each of the {count} dates in column {column!r} was taken as an occasion, but they fall "
        f"in {groups} {better}s, as in a robust design or a study over seasons. To make each of "
        f"those one occasion, give period={better!r}; to keep the dates, period='day'."
    ), None


def _cut_runs(days: np.ndarray, numbers: np.ndarray, period: Period) -> str:
    """A doubt, if a month or a year ends in the middle of a run of trapping."""
    bursts = periods.in_bursts(days) if period in ("month", "year") else None
    if bursts is None:
        return ""
    pairs = np.unique(np.column_stack([bursts, numbers]), axis=0)
    if len(pairs) == bursts.max() + 1 or len(pairs) > 2 * (bursts.max() + 1):
        return ""
    if (
        period == "month"
        and len(pairs) == len(set(numbers))
        and np.bincount(bursts[np.unique(days, return_index=True)[1]]).max() > 14
    ):
        return ""
    return (
        f"period={period!r} cuts in two a run of trapping that goes on into the next {period}. "
        "To make each run one occasion, give period='burst'."
    )


def _by_number(table: Table, column: str, given: Given) -> Occasions:
    """Numbers, perhaps after a word, as in "Night 2"; or else labels."""
    table.reject(column, table.blank(column), "is not an occasion.")
    listing = None if given is None or isinstance(given, int) else [*map(cell_text, given)]
    places, texts = pd.factorize(table.cells[column].to_numpy())
    plain = np.array([bool(re.fullmatch(r"[0-9]{1,4}([.,]0)?", text)) for text in texts])
    if plain[places].mean() > 0.5:
        values = read_whole_numbers(table, column, "an occasion")
    elif listing is None and (numbers := numbers_after_a_word(list(texts))) is not None:
        values = numbers[places]
    else:
        return _by_label(table, column, list(texts), listing)
    levels = _levels(table, column, values, listing or given)
    check_limit(table.source, "occasions", len(levels))
    if not pd.Index(levels).is_unique:
        raise DataError(f"occasions= lists an occasion twice: {listed(levels)}.")
    places = pd.Index(levels).get_indexer(values)
    table.reject(column, places < 0, f"is not among the occasions {listed(levels)}.")
    return Occasions(table, [column], places, tuple(map(int, levels)))


def numbers_after_a_word(texts: list[str]) -> np.ndarray | None:
    """Or the first years of winters."""
    if all(map(season_start, texts)):
        return np.array([season_start(text) for text in texts])
    parts = [re.fullmatch(r"([^\W\d_]+)[\s_.-]*([0-9]{1,4})", text) for text in texts]
    if not all(parts) or len({part[1].casefold() for part in parts if part}) > 1:
        return None
    return np.array([int(part[2]) for part in parts if part])


def _by_label(table: Table, column: str, texts: list[str], listing: list[str] | None) -> Occasions:
    if listing is None and all(map(month_number, texts)):
        table = table.doubting(
            f"the months in column {column!r} were taken in the order of the calendar. Confirm or "
            f"change it with occasions={sorted(texts, key=month_number)}."  # type: ignore
        )
        listing = sorted(texts, key=month_number)  # type: ignore
    if listing is None:
        advice = f"If these are the occasions' names, list them in order: occasions={texts[:30]}."
        wrong = ~table.cells[column].isin([text for text in texts if is_date(text)]).to_numpy()
        raise DataError(table.complaint(column, wrong, f"{_NO_DATE} {advice}"))
    levels = pd.Index([text.casefold() for text in listing])
    if not levels.is_unique:
        raise DataError(f"occasions= lists an occasion twice: {listed(listing)}.")
    places = levels.get_indexer(table.cells[column].str.casefold())
    table.reject(column, places < 0, f"is not among the occasions {listed(listing)}.")
    times = Timeline()
    if (dates := header_dates(listing, table.hints.date_order, "occasions=")) is not None:
        times = periods.by_typical_gap((dates.moments - dates.moments[0]) / DAY)
    return Occasions(table, [column], places, tuple(range(1, len(levels) + 1)), times)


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
    parts = []
    for column in columns:
        table.reject(column, table.blank(column), "is not an occasion.")
        places, texts = pd.factorize(table.cells[column].to_numpy())
        numbers = numbers_after_a_word(list(texts))
        parts.append(
            read_whole_numbers(table, column, "an occasion") if numbers is None else numbers[places]
        )
    levels, places = np.unique(np.column_stack(parts), axis=0, return_inverse=True)
    check_limit(table.source, "occasions", len(levels))
    # Numbered like a robust design's columns, so that no open model takes the gaps as even.
    steps = np.where((np.diff(levels[:, :-1], axis=0) != 0).any(axis=1), 10, 1)
    found = Occasions(table, columns, places.ravel(), tuple(np.cumsum([1, *steps]).tolist()))
    return found if dated is None else _with_gaps(found, dated)


def _with_gaps(found: Occasions, dated: DateColumns) -> Occasions:
    """Numbered occasions, with the time between the mean dates of their captures."""
    table = found.table
    try:
        dates = read_dates(dated.texts, table.hints.date_order, f"column {dated.names[0]!r}")
    except DataError as error:
        return found._replace(
            table=table.doubting(f"the gaps between occasions are unknown; {error}")
        )
    known = ~np.isnat(dates.moments)
    elapsed = pd.Series((dates.days[known] - dates.days[known].min()) / DAY)
    middles = elapsed.groupby(found.places[known]).median()
    times = periods.by_typical_gap(np.interp(np.arange(len(found.labels)), middles.index, middles))
    if len(middles) < len(found.labels):
        inner = np.diff(middles) / np.diff(middles.index)
        if len(inner) and inner.min() > 0 and inner.max() > periods.EVEN * inner.min():
            table = table.doubting(
                f"the dates in column {dated.names[0]!r} are uneven, and an occasion with no "
                "captures has none. Give an open model the time between occasions, as intervals=."
            )
        return found._replace(table=table)
    return found._replace(table=table.doubting(dates.doubt), timeline=times)
