"""Dates and times, however they are written."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.hints import DATE_ORDERS
from jaxcr.data.series import season_start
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


def is_date(text: str) -> bool:
    day = _split(text)[0]
    return any(_day(day, order) for order in DATE_ORDERS)


def read_dates(texts: Sequence[str] | np.ndarray, order: str | None, where: str) -> Dates:
    """Texts that share one order of day and month. `where` names them in messages.

    Where they carry time zones, all are moved to the commonest that is not UTC.
    """
    places, distinct = pd.factorize(np.asarray(texts, dtype=object))
    parts = [_split(text) for text in distinct]
    day_places, day_texts = pd.factorize(np.array([part[0] for part in parts], dtype=object))
    seconds, zones = np.array([part[1:] for part in parts], dtype=float).reshape(-1, 2).T
    readings = {
        each: np.array([_day(text, each) for text in day_texts], dtype="datetime64[D]")
        for each in ([order] if order else DATE_ORDERS)
    }
    days, doubt = _likeliest(readings, where)
    timed = (seconds != 0) | ~np.isnan(zones)
    local = pd.Series(zones[np.nan_to_num(zones) != 0]).mode()
    seconds += np.nan_to_num(local[0] - zones) if len(local) else 0
    moments = days[day_places] + seconds.astype("timedelta64[s]")
    doubt = doubt or _half_converted(list(day_texts), days, where)
    return Dates(moments[places], timed[places], doubt)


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


def _day(text: str, order: str) -> datetime.date | None:
    """`order` matters only for three numbers that do not begin with a year in full."""
    if _SERIAL.fullmatch(text):
        return _SERIAL_ZERO + datetime.timedelta(int(text))
    if len(text) > 40 or not re.fullmatch(r"[0-9A-Za-z\s,./:_-]+", text):
        return None
    compact = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text)
    if compact:
        return _date(*compact.groups())
    plain = _WEEKDAY.sub(" ", text.lower())
    words, numbers = re.findall(r"[a-z]+", plain), re.findall(r"\d+", plain)
    if words:
        month = month_number(words[0]) if len(words) == 1 else None
        if month and len(numbers) == 2:
            year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
            return _date(year, month, day)
        only_year = len(numbers) == 1 and (len(numbers[0]) == 4 or re.match(r"[a-z]+-", plain))
        return _date(numbers[0], month, 1) if month and only_year else None
    if len(numbers) == 2 and re.fullmatch(r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}", text):
        year, month_text = sorted(numbers, key=len, reverse=True)
        return _date(year, month_text, 1)
    if len(numbers) != 3 or (":" in text and len(numbers[0]) != 4):
        return None
    if len(numbers[0]) == 4:
        return _date(*numbers)
    if len(numbers[2]) == 4 and order == "ymd":
        return None
    return _date(*(numbers[order.index(part)] for part in "ymd"))


def _date(year: str, month: str | int, day: str | int) -> datetime.date | None:
    if len(year) not in (2, 4):
        return None
    full_year = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 69 else 1900)
    try:
        return datetime.date(full_year, int(month), int(day)) if 1800 < full_year < 2200 else None
    except (ValueError, OverflowError):
        return None


def _likeliest(readings: dict[str, np.ndarray], where: str) -> tuple[np.ndarray, str]:
    """Of the orders that give the most dates, the one that keeps the study shortest."""
    most = max(np.sum(~np.isnat(days)) for days in readings.values())
    spans: dict[str, float] = {}
    for order, days in readings.items():
        known = days[~np.isnat(days)]
        new = not any(np.array_equal(days, readings[other], equal_nan=True) for other in spans)
        if len(known) == most and new:
            spans[order] = np.ptp(known) / DAY if most else 0.0
    # A short year is seldom written first, so that reading needs the evidence on its side.
    if len(spans) > 1 and "ymd" in spans and spans["ymd"] >= min(spans.values()) * 2:
        del spans["ymd"]
    best, *rivals = sorted(spans, key=spans.__getitem__)
    if not rivals:
        return readings[best], ""
    choices = " or ".join(f"date_order={order!r} for {_ORDER_WORDS[order]}" for order in spans)
    if spans[best] >= spans[rivals[0]] / 2:
        best = next(iter(spans))
        sequences = {tuple(np.argsort(readings[order], kind="stable")) for order in spans}
        if len(sequences) > 1:
            raise DataError(
                f"{where}: the dates could be day/month or month/day, and their order depends on "
                f"it. Give {choices}."
            )
    days = readings[best]
    return days, (
        f"the order of day and month in {where} cannot be told. They were taken as "
        f"{_ORDER_WORDS[best]}, from {np.nanmin(days)} to {np.nanmax(days)}. Give {choices}."
    )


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
