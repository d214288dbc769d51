"""Field records with dates and a fate: a row for each event, or two dates in a row."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcr.data.histories import layouts, nests, wide
from jaxcr.data.histories.codes import Captures
from jaxcr.data.histories.fates import (
    ALIVE,
    CENSORED,
    DEAD,
    are_found_between,
    fate_column,
    meaning_of,
    meanings_in,
    read_fates,
)
from jaxcr.data.histories.long import by_animal
from jaxcr.data.histories.occasions import check_length, is_log
from jaxcr.data.tables import periods, roles
from jaxcr.data.tables.animals import animal_column, identified, read_tags
from jaxcr.data.tables.cells import MISSING, fold
from jaxcr.data.tables.date_columns import DateColumns, date_columns
from jaxcr.data.tables.dates import DAY
from jaxcr.data.tables.hints import Period
from jaxcr.data.tables.table import LIMITS, Table, check_limit
from jaxcr.errors import DataError


class _Events(NamedTuple):
    """Each row of the table is one. A spell is a time for which an animal's fate is known."""

    table: Table
    columns: list[str]  # Those that gave the dates and the fates
    who: np.ndarray
    days: np.ndarray
    meanings: np.ndarray
    spells: tuple[np.ndarray, np.ndarray]  # The events that begin them, and those that end them


def holds_fates(table: Table) -> bool:
    """Whether it follows animals or nests in the field, and is no log of trapping."""
    if table.cells.empty or wide.by_name(table):
        return False
    if _spans(table):
        return True
    if not (is_log(table) or nests.nest_column(table)):
        return False
    column = fate_column(table, next(iter(roles.sure(table, "animal")), None))
    dated = date_columns(table) if column else None
    if column is None or dated is None:
        return False
    if _are_nests(table, column):
        return True
    meanings, given = meanings_in(table, column), set(table.hints.fates.values())
    is_dead = meanings == DEAD
    if DEAD in given or not is_dead.any():
        return bool(given & {DEAD, CENSORED})
    return are_found_between(table, is_dead) or (CENSORED in meanings and all(meanings))


def read_fate_log(table: Table, keep: list[str], is_nest: bool) -> Captures:
    """The columns in `keep` become covariates."""
    table, animal = _with_names(table)
    fate = fate_column(table, animal)
    is_nest = is_nest or bool(fate and _are_nests(table, fate))
    table, names = read_tags(identified(table, animal)[0], animal)
    read = _from_spans if _spans(table) else _from_rows
    table, columns, who, days, meanings, spells = read(table, fate, pd.factorize(names)[0], is_nest)
    if is_nest:
        _refuse_reused_names(table, animal, who)
    is_dead, by_row = meanings == DEAD, pd.Series(days)
    last_alive = by_row.where(~is_dead).groupby(who).max().to_numpy("datetime64[D]")
    died = by_row.where(is_dead).groupby(who).min().to_numpy("datetime64[D]")
    table.reject(columns[0], np.isnat(last_alive)[who], "is a death, with no earlier record.")
    table.reject(columns[0], days > died[who], "is after this one's death.")
    others = [name for name in keep if name not in (animal, *columns)]
    if is_nest:
        table = replace(by_animal(table, animal, others, who, 0 * who, (1,)), layout=layouts.NEST)
        return _nests(
            table, animal, by_row.groupby(who).min().to_numpy(days.dtype), last_alive, died
        )

    is_censored = np.bincount(who, (meanings == CENSORED) & (days == last_alive[who])) > 0
    period = table.hints.heed("period") or _default_period(days, is_censored)
    edges, first = _edges(days, by_row.groupby(who).min().to_numpy(days.dtype), period)
    when, count = np.searchsorted(edges, days, side="right") - 1, len(edges)
    check_length(table, count)
    check_limit(table.source, "cells", len(died) * count)
    codes = np.full((len(died), count), ".")  # The last occasion only ends the last period.
    codes[:, when[~is_dead]] = "0"
    codes[who[~is_dead], when[~is_dead]] = "1"
    codes[who[is_dead], when[is_dead] + 1] = "2"
    labels = tuple(range(first, first + count))
    unit = f"{period} days" if isinstance(period, int) else str(period)
    table = table.noting(f"an occasion for each {unit} from {edges[0]}; period= sets another")
    table = replace(by_animal(table, animal, others, who, when, labels), layout=layouts.FATE_LOG)
    times = periods.Timeline(intervals=(1.0,) * (count - 1), unit=unit)
    at_risk = _shares_at_risk(who[spells[0]], days[spells[0]], days[spells[1]], edges)
    sources = (animal,) * count
    return Captures(table, codes, sources, labels, times, is_censored & np.isnat(died), at_risk)


def _spans(table: Table) -> list[str]:
    """If a row has both: the column of the first date, and those of a death's and of the last."""
    recovered, exit_, entry = (roles.find(table, role) for role in ("recovered", "exit", "entry"))
    entry = entry or (recovered and roles.find(table, "date"))
    if not entry or not (recovered or (exit_ and fate_column(table, None))):
        return []
    return [name for name in dict.fromkeys((entry, recovered, exit_)) if name]


def _are_nests(table: Table, fate: str) -> bool:
    """By the column that names them; or by their fates, if those are all of nests."""
    names = roles.sure(table, "animal")
    if nests.nest_column(table) in (names or table.names) or " | " in "".join(names[:1]):
        return nests.nest_column(table) is not None
    texts = set(table.cells[fate]) - MISSING
    hatch = any(text.casefold().startswith(("hatch", "fledg")) for text in texts)
    is_plain = not names or fold(names[0]) == "id"
    return is_plain and hatch and all(meaning_of(text, of_nests=True) for text in texts)


def _with_names(table: Table) -> tuple[Table, str]:
    """And the column that names each animal or nest. With a row for each, there need be none."""
    named = roles.sure(table, "animal")
    if not named and (nest := nests.nest_column(table)):
        return table, nest
    if not named and _spans(table) and not roles.likely(table, "animal"):
        return table.with_column("animal", table.cells.index.astype(str).to_numpy()), "animal"
    return (table, named[0]) if len(named) == 1 and _spans(table) else animal_column(table)


def _from_rows(table: Table, fate: str | None, who: np.ndarray, is_nest: bool) -> _Events:
    """An animal is followed from each record to its next, unless the first censors it."""
    dated = date_columns(table)
    if fate is None or dated is None:
        raise roles.absent(table, "date" if fate else "fate")
    dates = dated.read(table)
    by_animal = pd.Series(dates.days).groupby(who)
    survived = dates.days < by_animal.transform("max").to_numpy()
    table, meanings = read_fates(table.doubting(dates.doubt), fate, survived, is_nest)
    order = np.lexsort([meanings != CENSORED, dates.days, who])
    goes_on = (who[order] == np.r_[who[order][1:], -1]) & (meanings[order] != CENSORED)
    spells = order, np.where(goes_on, np.roll(order, -1), order)
    return _Events(table, [*dated.names, fate], who, dates.days, meanings, spells)


def _from_spans(table: Table, fate: str | None, who: np.ndarray, is_nest: bool) -> _Events:
    """A row with two dates becomes two rows. That of a ring which was never found stays one."""
    entry, *ends = columns = _spans(table)
    last = np.where(table.blank(ends[0]), table.cells[ends[-1]], table.cells[ends[0]])
    has_end, rows = ~np.isin(last, list(MISSING)), np.arange(len(who))
    is_found = ~table.blank(ends[0]) & (ends[0] == roles.find(table, "recovered"))
    if roles.find(table, "exit"):
        table.refuse(  # Without those that are still followed, survival would be too low.
            ends[-1],
            ~has_end,
            f"is no date. In all {np.sum(~has_end):,} such rows, give the last on which the animal "
            "was known to be alive.",
        )
    both = replace(table, cells=pd.concat([table.cells, table.cells[has_end]]))
    both = both.with_column(entry, np.r_[table.cells[entry].to_numpy(object), last[has_end]])
    dates = DateColumns([entry], both.cells[entry].to_numpy(object)).read(both)
    finish = np.where(has_end, len(who) + np.cumsum(has_end) - 1, rows)
    days = dates.days[finish]
    table.reject(ends[-1], days < dates.days[rows], f"is before the date in {entry!r}.")
    is_dead = is_found
    if fate:
        to_the_end = days == days.max()  # The study's last day censors several at once.
        table, meanings = read_fates(table, fate, to_the_end & (to_the_end.sum() > 1), is_nest)
        is_dead = np.where(table.blank(fate), is_found, meanings == DEAD)
        table.reject(ends[0], is_dead & ~has_end, "is no date, but this one died.")
    ending = np.where(is_dead, DEAD, np.where(is_found, ALIVE, CENSORED))[has_end]
    meanings = np.r_[np.full(len(who), ALIVE), ending].astype(object)
    both = replace(both, notes=table.notes).doubting(dates.doubt)
    columns += [fate] if fate else []
    return _Events(both, columns, np.r_[who, who[has_end]], dates.days, meanings, (rows, finish))


def _default_period(days: np.ndarray, is_censored: np.ndarray) -> Period:
    """Days if there is room for them. Rings, which no one follows to an end, go by years."""
    if np.ptp(days) < (LIMITS["occasions"] - 2) * DAY:
        return "day"
    return "month" if is_censored.any() else "year"


def _edges(days: np.ndarray, marking: np.ndarray, period: Period) -> tuple[np.ndarray, int]:
    """The day on which each period begins, and that after the last; and the first one's label.

    A year runs from one season of marking to the next, so that a winter's deaths stay together.
    """
    if period == "burst":
        raise DataError("Deaths fall between bursts, so give a period= such as 'month' or 'year'.")
    if period not in ("month", "year"):
        step = int(periods.days_in(str(period)))
        return days.min() + np.arange(np.ptp(days) // DAY // step + 2) * step * DAY, 1
    opens = (periods.season_opens(marking) or 0) * DAY * (period == "year")
    elapsed = (days - opens).astype(f"datetime64[{period[0].upper()}]")
    first = int(elapsed.min().astype(int)) + 1970 if period == "year" else 1
    return np.arange(elapsed.min(), elapsed.max() + 2).astype("datetime64[D]") + opens, first


def _shares_at_risk(
    who: np.ndarray, first: np.ndarray, last: np.ndarray, edges: np.ndarray
) -> Float[np.ndarray, "animals periods"]:
    """From spells, which may overlap. Each counts its first day and its last."""
    order = np.lexsort([first, who])
    who, starts, ends = who[order], first[order].astype(int), last[order].astype(int) + 1
    so_far = pd.Series(ends).groupby(who).cummax().groupby(who).shift(fill_value=starts.min())
    starts, bounds = np.maximum(starts, so_far.to_numpy()), edges.astype(int)
    days = np.zeros((who.max() + 1, len(edges) - 1))
    for period in range(len(edges) - 1):
        watched = np.minimum(ends, bounds[period + 1]) - np.maximum(starts, bounds[period])
        days[:, period] = np.bincount(who, watched.clip(0))
    return days / np.diff(bounds)


def _refuse_reused_names(table: Table, column: str, who: np.ndarray) -> None:
    """A nest stays in its place and in its year, so a name that has two is that of two nests."""
    for other in () if roles.given(table, "animal") else table.names:
        if nests.WHERE_AND_WHEN.search(fold(other)):
            values = table.cells[other].where(~table.blank(other)).groupby(who)
            table.refuse(
                column,
                values.transform("nunique").to_numpy() > 1,
                f"has more than one {other!r}. If each has its own names, give "
                f"{roles.advice('animal', [other, column])}.",
            )


def _nests(
    table: Table, column: str, found: np.ndarray, last_active: np.ndarray, failed: np.ndarray
) -> Captures:
    """From a table with a row for each nest, and their dates."""
    if table.hints.heed("period") not in (None, "day"):
        raise DataError("Nests are followed day by day, so they take no period=.")
    table.reject(column, failed == last_active, "is both active and failed on one day.")
    table, numbers = nests.season_days(table, found)
    table.refuse(
        column,
        np.fmax(last_active, failed) - found > nests.LONGEST_LIFE,
        "lasts over a year. If names come again each year, give each nest its own.",
    )
    present = numbers + ((last_active - found) / DAY).astype(int)
    checked = np.where(np.isnat(failed), -1, numbers + (failed - found) / DAY).astype(int)
    return nests.as_histories(table, column, numbers, present, checked)
