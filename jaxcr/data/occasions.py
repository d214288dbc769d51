"""On which occasion each row of a trapping log falls, from its numbers, labels or dates."""

import re

import numpy as np
import pandas as pd

from jaxcr.data import periods, roles
from jaxcr.data.columns import read_whole_numbers
from jaxcr.data.date_columns import NO_DATE, DateColumns, date_columns, no_dates
from jaxcr.data.dated_occasions import Given, Occasions, by_date, with_gaps
from jaxcr.data.dates import DAY, header_dates, is_date, month_number
from jaxcr.data.limits import check_limit
from jaxcr.data.periods import Period, Timeline
from jaxcr.data.series import season_start
from jaxcr.data.table import Table
from jaxcr.data.text import cell_text, fold
from jaxcr.errors import DataError, listed

_COARSE_TO_FINE = "year season session survey trip period month week round visit night day check"
_PRIMARY = re.compile("session|season|period|trip")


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
        return by_date(table, dated, given, period)
    if period:
        raise no_dates(table)
    if chosen and len(chosen) > 1:
        return _crossed(table, chosen, dated)
    varying = (name for name in numbering if table.cells[name].nunique() > 1)
    column = by_name or roles.find(table, "date") or next(varying, numbering[0])
    found = _by_number(table, column, given)
    return found if dated is None or "year" in fold(column) else with_gaps(found, dated)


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
        divides = len(np.unique(slots * count + values)) > len(np.unique(slots))
        if divides and not found.timeline.dates:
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
                "robust design. For RobustDesign, give "
                f"{roles.advice('occasion', [other, column])}; "
                f"to pool each, {roles.advice('occasion', other)}; to keep every occasion, {own}."
            )
    return table


def _fineness(column: str) -> int | None:
    words = _COARSE_TO_FINE.split()
    return next((k for k, word in enumerate(words, 1) if word in fold(column)), None)


def _numbering(table: Table) -> list[str]:
    return roles.sure(table, "occasion") + roles.likely(table, "occasion")


def _by_number(table: Table, column: str, given: Given) -> Occasions:
    """Numbers, perhaps after a word, as in "Night 2"; or else labels."""
    table.reject(column, table.blank(column), "is not an occasion.")
    listing = None if given is None or isinstance(given, int) else [*map(cell_text, given)]
    places, texts = pd.factorize(table.cells[column].to_numpy())
    plain = np.array([bool(re.fullmatch(r"[0-9]{1,4}([.,]0)?", text)) for text in texts])
    if plain[places].mean() > 0.5:
        values = read_whole_numbers(table, column, "an occasion")
    elif listing is None and (numbers := _numbers_after_a_word(list(texts))) is not None:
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


def occasion_numbers(table: Table, column: str) -> np.ndarray:
    """Whole numbers, which may follow a word."""
    table.reject(column, table.blank(column), "names no occasion.")
    places, texts = pd.factorize(table.cells[column].to_numpy())
    if len(texts) and (numbers := _numbers_after_a_word(list(texts))) is not None:
        return numbers[places]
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
    if listing is None and all(map(month_number, texts)):
        listing = sorted(texts, key=lambda text: month_number(text) or 0)
        table = table.doubting(
            f"the months in column {column!r} were taken in the order of the calendar. Confirm or "
            f"change it with occasions={listing}."
        )
    if listing is None:
        advice = f"If these are the occasions' names, list them in order: occasions={texts[:30]}."
        wrong = ~table.cells[column].isin([text for text in texts if is_date(text)]).to_numpy()
        raise DataError(table.complaint(column, wrong, f"{NO_DATE} {advice}"))
    levels = pd.Index([text.casefold() for text in listing])
    if not levels.is_unique:
        raise DataError(f"occasions= lists an occasion twice: {listed(listing)}.")
    places = levels.get_indexer(table.cells[column].str.casefold())
    table.reject(column, places < 0, f"is not among the occasions {listed(listing)}.")
    times = Timeline()
    dates = header_dates(listing, table.hints.date_order, "occasions=")
    if dates is not None:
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
    parts = [occasion_numbers(table, column) for column in columns]
    levels, places = np.unique(np.column_stack(parts), axis=0, return_inverse=True)
    check_limit(table.source, "occasions", len(levels))
    # Numbered like a robust design's columns, so that no open model takes the gaps as even.
    steps = np.where((np.diff(levels[:, :-1], axis=0) != 0).any(axis=1), 10, 1)
    found = Occasions(table, columns, places.ravel(), tuple(np.cumsum([1, *steps]).tolist()))
    found = found if dated is None else with_gaps(found, dated)
    secondary = tuple(np.bincount(np.cumsum([0, *(steps > 1)])).tolist())
    return found._replace(timeline=found.timeline._replace(secondary=secondary))
