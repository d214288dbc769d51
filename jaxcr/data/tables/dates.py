"""Dates and times, however they are written."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.tables.cells import MISSING, season_start
from jaxcr.data.tables.hints import DATE_ORDERS
from jaxcr.errors import DataError

DAY = np.timedelta64(1, "D")

MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|\bof\b|(?<=\d)(st|nd|rd|th)\b")
_CLOCK = re.compile(
    r"(?:^|[T\s,]+)(\d{1,2})[:h](\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:(Z|UTC|GMT)|([+-]\d\d):?(\d\d)?)?$",
    flags=re.IGNORECASE,
)
_SERIAL = re.compile(r"([2-5]\d{4})([.,]\d+)?")  # A spreadsheet's days: 1954 to 2064.
_SERIAL_ZERO = datetime.date(1899, 12, 30)
_CENTURY_TURNS = 50  # A year of two digits is from 1950 to 2049.
_ORDER_WORDS = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}


class Dates(NamedTuple):
    moments: np.ndarray  # datetime64[s] in local time; NaT where a text is no date
    timed: np.ndarray  # Whether each has a time of day, other than a bare midnight.
    doubt: str = ""

    def part(self, start: int, stop: int) -> "Dates":
        return Dates(self.moments[start:stop], self.timed[start:stop])

    @property
    def days(self) -> np.ndarray:
        return self.moments.astype("datetime64[D]")


def is_clock(text: str) -> bool:
    return bool(_CLOCK.match(text))


def is_weekday(text: str) -> bool:
    return text.isalpha() and bool(_WEEKDAY.fullmatch(text.lower()))


def is_date(text: str) -> bool:
    day = _split(text)[0]
    return any(_day(day, order) for order in DATE_ORDERS)


def read_dates(texts: Sequence[str] | np.ndarray, order: str | None, where: str) -> Dates:
    """Texts that share one order of day and month. `where` names them in messages.

    Where they carry time zones, all are moved to the commonest that is not UTC.
    """
    index, distinct = pd.factorize(np.asarray(texts, dtype=object))
    parts = [_split(text) for text in distinct]
    day_places, day_texts = pd.factorize(np.array([part[0] for part in parts], dtype=object))
    seconds, zones = np.array([part[1:] for part in parts], dtype=float).reshape(-1, 2).T
    readings = {
        each: np.array([_day(text, each) for text in day_texts], dtype="datetime64[D]")
        for each in ([order] if order else DATE_ORDERS)
    }
    days = _only_reading(readings, where)
    timed = (seconds != 0) | ~np.isnan(zones)
    local = pd.Series(zones[np.nan_to_num(zones) != 0]).mode()
    seconds += np.nan_to_num(local[0] - zones) if len(local) else 0
    moments = days[day_places] + seconds.astype("timedelta64[s]")
    return Dates(moments[index], timed[index], _half_converted(list(day_texts), days, where))


def read_together(tables: Sequence[np.ndarray], order: str | None, where: str) -> Dates:
    """Those of several files, one after another. Each may have its own order, if it shows it."""
    with suppress(DataError):
        dates = read_dates(np.concatenate(tables), order, where)
        if not (np.isnat(dates.moments) & ~np.isin(np.concatenate(tables), list(MISSING))).any():
            return dates
    parts = []
    for texts in tables:
        try:
            parts.append(read_dates(texts, None, where))
        except DataError:
            parts.append(read_dates(texts, order, where))
    moments, timed, doubts = zip(*parts, strict=True)
    return Dates(np.concatenate(moments), np.concatenate(timed), max(doubts))


def header_dates(headers: Sequence[str], order: str | None, where: str) -> Dates | None:
    """The dates in headers, which may have a word before them or no year; None if any has none."""
    texts = [_without_stem(header) for header in headers]
    if sum(season_start(text) is not None for text in texts) > 1:
        return None
    if all(map(is_date, texts)):
        return read_dates(texts, order, where)
    if not all(map(_is_day_of_any_year, texts)):
        return None
    year, length = (2001, 365) if all(is_date(f"{text} 2001") for text in texts) else (2004, 366)
    dates = read_dates([f"{text} {year}" for text in texts], order, where)
    later_years = np.cumsum(np.r_[0, np.diff(dates.moments) < np.timedelta64(0)])
    return dates._replace(moments=dates.moments + later_years * length * DAY)


def is_date_header(header: str) -> bool:
    text = _without_stem(header)
    return is_date(text) or _is_day_of_any_year(text)


def with_a_year(texts: Sequence[str]) -> list[str] | None:
    """Days such as "3 Jun", as of one year or one winter; None if they are not all such."""
    if not all(map(_is_day_of_any_year, texts)):
        return None
    year = 2001 if all(is_date(f"{text} 2001") for text in texts) else 2004
    months = [getattr(_day(f"{text} {year}", "dmy"), "month", 6) for text in texts]
    winter = not {5, 6, 7, 8} & set(months)
    return [
        f"{text} {year - (winter and month > 8)}" for text, month in zip(texts, months, strict=True)
    ]


def month_number(word: str) -> int | None:
    found = (
        k for k, name in enumerate(MONTHS, 1) if len(word) > 2 and name.startswith(word.lower())
    )
    return next(found, None)


def _without_stem(header: str) -> str:
    """Without a mark that points to a footnote, or a first word such as R's X."""
    header = header.rstrip("*†‡ ")
    stem = re.match(r"([A-Za-z]+)[\s_.]*(?=\d)", header)
    return header[stem.end() :] if stem and not month_number(stem[1]) else header


def _is_day_of_any_year(text: str) -> bool:
    return bool(re.search(r"[A-Za-z/]", text)) and is_date(f"{text} 2004")  # A leap year.


def _split(text: str) -> tuple[str, float, float]:
    """The day's text, the seconds since midnight, and the time zone in seconds or NaN."""
    serial = _SERIAL.fullmatch(text)
    if serial:
        return serial[1], round(86_400 * float((serial[2] or "0").replace(",", "."))), np.nan
    clock = _CLOCK.search(text)
    if not clock:
        return text, 0, np.nan
    hours, minutes, seconds, half, utc, zone_hours, zone_minutes = clock.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    if hour > 24 or int(minutes) > 59:
        return text, 0, np.nan
    zone = 0.0 if utc else np.nan
    if zone_hours:
        zone = 3600 * int(zone_hours) + 60 * int(zone_hours[0] + (zone_minutes or "0"))
    return text[: clock.start()], 3600 * hour + 60 * int(minutes) + int(seconds or 0), zone


@lru_cache(maxsize=65_536)
def _day(text: str, order: str) -> datetime.date | None:
    """`order` matters only for three numbers that do not begin with a year in full."""
    if _SERIAL.fullmatch(text):
        return _SERIAL_ZERO + datetime.timedelta(int(text))
    plain = _WEEKDAY.sub(" ", text.lower())
    words, numbers = re.findall(r"[a-z]+", plain), re.findall(r"\d+", plain)
    if len(text) > 40 or not re.fullmatch(r"[0-9a-z\s,./:_-]+", plain) or len(words) > 1:
        return None
    if re.fullmatch(r"(19|20)\d{6}", text):
        fields = dict(zip("ymd", (text[:4], text[4:6], text[6:]), strict=True))
    elif words and len(numbers) == 2:
        fields = dict(zip("yd" if len(numbers[0]) == 4 else "dy", numbers, strict=True))
    elif words and len(numbers) == 1 and re.fullmatch(r".*\d{4}.*|[a-z]+-.*", plain):
        fields = {"y": numbers[0]}
    elif re.fullmatch(r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}", text):
        fields = dict(zip("my", sorted(numbers, key=len), strict=True))
    elif not words and len(numbers) == 3 and (len(numbers[0]) == 4 or ":" not in text):
        fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    else:
        return None
    year, month = fields["y"], fields.get("m") or month_number(words[0])
    if len(year) == 2:
        year = f"{19 if int(year) >= _CENTURY_TURNS else 20}{year}"
    with suppress(ValueError):
        day = datetime.datetime.strptime(f"{year} {month} {fields.get('d', 1)}", "%Y %m %d").date()
        return day if 1800 < day.year < 2200 else None
    return None


def _only_reading(readings: dict[str, np.ndarray], where: str) -> np.ndarray:
    """That of the one order which gives the most dates."""
    most = max(np.sum(~np.isnat(days)) for days in readings.values())
    spans: dict[str, float] = {}
    for order, days in readings.items():
        known = days[~np.isnat(days)]
        new = not any(np.array_equal(days, readings[other], equal_nan=True) for other in spans)
        if len(known) == most and new:
            spans[order] = np.ptp(known) / DAY if most else 0.0
    # With a short year first, days in a row would have to be as many years in a row.
    if len(spans) > 1 and "ymd" in spans and spans["ymd"] >= min(spans.values()) * 2:
        del spans["ymd"]
    if len(spans) == 1:
        return readings[min(spans)]
    choices = (
        f"If they are {_ORDER_WORDS[k]}, from {np.nanmin(readings[k])} to "
        f"{np.nanmax(readings[k])}, give date_order={k!r}."
        for k in spans
    )
    raise DataError(f"The order of day and month in {where} cannot be told. {' '.join(choices)}")


def _half_converted(texts: list[str], days: np.ndarray, where: str) -> str:
    """A spreadsheet that expects the other order swaps the days up to the 12th, and no others."""
    typed = np.array([bool(re.fullmatch(r"\d\d?[-/.]\d\d?[-/.]\d+", text)) for text in texts])
    early = pd.DatetimeIndex(days).day <= 12
    known = ~np.isnat(days)
    if len(set(typed[known])) < 2 or (typed == early)[known].any():
        return ""
    return (
        f"in {where}, the dates up to the 12th of a month are written in one form and the rest in "
        "another, as when a spreadsheet has swapped their day and month. Check them, and write "
        "all in one form, such as 2024-06-30."
    )
