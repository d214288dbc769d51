"""Field records with dates and a fate: a row for each event, or two dates in a row."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data import layouts, nests, occasion_columns, periods, roles
from jaxcr.data.animals import animal_column, identified, read_tags
from jaxcr.data.codes import Captures
from jaxcr.data.date_columns import DateColumns, date_columns
from jaxcr.data.dated_occasions import check_length
from jaxcr.data.dates import DAY
from jaxcr.data.fates import ALIVE, CENSORED, DEAD, meaning_of, read_fates, speak_of_nests
from jaxcr.data.limits import check_limit
from jaxcr.data.long import by_animal
from jaxcr.data.periods import Period, Timeline
from jaxcr.data.seasons import seasons
from jaxcr.data.table import Table
from jaxcr.data.text import fold
from jaxcr.errors import DataError

_NEST = re.compile("nest(id|no|number|name|code)?")
_IN_A_TRAP = r"(?i)trap|handling|net\b|processing"


def holds_fates(table: Table) -> bool:
    """Whether it records deaths in the field, and is no trapping log with a few in the traps."""
    column = roles.find(table, "fate")
    if column is None or table.cells.empty or occasion_columns.by_name(table):
        return False
    if _spans(table):
        return True
    if not (roles.find(table, "date") or roles.likely(table, "date") or table.find("day")):
        return False
    dated, texts = date_columns(table), table.cells[column]
    if dated is None:
        return False
    if roles.given(table, "fate") or table.hints.fates or _are_nests(table, column):
        return True
    meanings = texts.map({text: meaning_of(text) for text in set(texts)}).to_numpy()
    is_dead = (meanings == DEAD) & ~texts.str.contains(_IN_A_TRAP).to_numpy(bool)
    if not is_dead.any():
        return False
    on_other_days = ~np.isin(dated.texts[is_dead], dated.texts[meanings != DEAD])
    return bool(on_other_days.mean() > 0.5 or (CENSORED in meanings and all(meanings[texts != ""])))


def doubt_of_deaths(table: Table) -> str:
    """For a log that is read as live captures, though it speaks of deaths."""
    column = roles.find(table, "fate")
    dead = [text for text in set(table.cells[column]) if meaning_of(text) == DEAD] if column else []
    if not dead:
        return ""
    return (
        f"column {column!r} holds {min(dead)!r}, but every row was taken as a capture of an animal "
        "that was then released. For known fates or dead recoveries, give layout='live-dead'; to "
        "keep this reading, layout='live'."
    )


def read_fate_log(
    table: Table,
    period: Period,
    species: str | Sequence[str] | None,
    keep: list[str],
    is_nest: bool,
) -> tuple[Captures, np.ndarray]:
    """The histories, and whether each was censored. The columns in `keep` become covariates."""
    fate = roles.find(table, "fate")
    if fate is None:
        raise roles.absent(table, "fate")
    is_nest = is_nest or _are_nests(table, fate)
    table, animal = _with_names(table)
    table, rows = identified(table, animal, species)
    table, meanings = read_fates(table.select(rows), fate, is_nest)
    table, dated, meanings = _as_events(table, meanings)
    dates = dated.read(table)
    table, names = read_tags(table.doubting(dates.doubt), animal)
    who, days = pd.factorize(names)[0], dates.days
    last_alive, died = _check_order(table, dated.names[0], who, days, meanings)
    others = [name for name in keep if name not in (animal, fate, *dated.names)]
    if is_nest:
        if period not in (None, "day"):
            raise DataError("Nests are followed day by day, so they take no period=.")
        table = replace(by_animal(table, animal, others, who, 0 * who, (1,)), layout=layouts.NEST)
        return _nests(table, animal, who, days, last_alive, died), np.zeros(len(died), dtype=bool)

    numbers = _period_numbers(days, meanings != DEAD, period or "day")
    when = numbers - numbers.min()
    count = when.max() + 2  # The last occasion only ends the last period.
    check_length(table, count)
    check_limit(table.source, "cells", len(died) * count)
    codes = np.full((len(died), count), ".")
    codes[:, when[meanings != DEAD]] = "0"
    codes[who, when + (meanings == DEAD)] = np.where(meanings == DEAD, "2", "1")
    first = numbers.min() if period == "year" else 1
    labels = tuple(range(first, first + count))
    unit = f"{period} days" if isinstance(period, int) else period or "day"
    table = table.noting(f"an occasion for each {unit} from {days.min()}; period= sets another")
    table = replace(by_animal(table, animal, others, who, when, labels), layout=layouts.FATE_LOG)
    is_censored = np.bincount(who, (meanings == CENSORED) & (days == last_alive[who])) > 0
    times = Timeline(intervals=(1.0,) * (count - 1), unit=unit)
    return Captures(table, codes, (animal,) * count, labels, times), is_censored & np.isnat(died)


def _spans(table: Table) -> list[str]:
    """The columns of the first and the last date, if a row has both."""
    found = [roles.find(table, role) for role in ("entry", "exit")]
    return [name for name in found if name] if all(found) else []


def _are_nests(table: Table, fate: str) -> bool:
    """By the column that names them; or by their fates, if those are all of nests."""
    names = roles.sure(table, "animal") or table.names
    if any(_NEST.fullmatch(fold(name)) for name in names):
        return True
    has_plain_names = not roles.sure(table, "animal") or fold(names[0]) == "id"
    return has_plain_names and speak_of_nests(list(set(table.cells[fate]) - {""}))


def _with_names(table: Table) -> tuple[Table, str]:
    """And the column that names each animal or nest. With a row for each, there need be none."""
    if not roles.sure(table, "animal"):
        for name in (name for name in table.names if _NEST.fullmatch(fold(name))):
            return table, name
        if _spans(table) and not roles.likely(table, "animal"):
            return table.with_column("animal", table.cells.index.astype(str).to_numpy()), "animal"
    if _spans(table) and roles.sure(table, "animal"):
        return table, roles.sure(table, "animal")[0]
    return animal_column(table)


def _as_events(table: Table, meanings: np.ndarray) -> tuple[Table, DateColumns, np.ndarray]:
    """A row with two dates becomes two rows, of which the second has the fate."""
    spans = _spans(table)
    if not spans:
        dated = date_columns(table)
        if dated is None:
            raise roles.absent(table, "date")
        return table, dated, meanings
    table.reject(spans[1], table.blank(spans[1]), "is no date. Give the last that it was known on.")
    texts = table.cells[spans].to_numpy(object).T.ravel()
    both = replace(table, cells=pd.concat([table.cells] * 2))
    days = DateColumns(spans, texts).read(both).days.reshape(2, -1)
    table.reject(spans[1], days[1] < days[0], f"is before the date in {spans[0]!r}.")
    animal = next(iter(roles.sure(table, "animal") + roles.likely(table, "animal")), None)
    if animal is not None:
        table.reject(
            animal,
            table.cells[animal].duplicated().to_numpy(),
            "has a row already. If it went unwatched in between, give each spell its own name.",
        )
    ends = np.where(meanings == DEAD, DEAD, CENSORED)
    return both, DateColumns(spans, texts), np.r_[np.full(len(ends), ALIVE), ends].astype(object)


def _check_order(
    table: Table, column: str, who: np.ndarray, days: np.ndarray, meanings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each animal's last date alive, and that of its death or else NaT."""
    is_dead, by_row = meanings == DEAD, pd.Series(days)
    last_alive = by_row.where(~is_dead).groupby(who).max().to_numpy("datetime64[D]")
    died = by_row.where(is_dead).groupby(who).min().to_numpy("datetime64[D]")
    table.reject(column, np.isnat(last_alive)[who], "is a death, with no record of the marking.")
    table.reject(column, days > died[who], "is after this one's death.")
    return last_alive, died


def _period_numbers(days: np.ndarray, is_alive: np.ndarray, period: Period) -> np.ndarray:
    """A year runs from one season of marking to the next, so a winter's deaths stay together."""
    if period == "burst":
        raise DataError("Deaths fall between bursts, so give a period= such as 'month' or 'year'.")
    by_season = seasons(days, days[is_alive]) if period == "year" else None
    return periods.period_numbers(days, period) if by_season is None else by_season[0]


def _nests(
    table: Table,
    column: str,
    who: np.ndarray,
    days: np.ndarray,
    last_active: np.ndarray,
    failed: np.ndarray,
) -> Captures:
    """From a table with a row for each nest, and the dates of all the visits."""
    found = pd.Series(days).groupby(who).min().to_numpy("datetime64[D]")
    table.reject(column, failed == last_active, "is both active and failed on one day.")
    table, numbers = nests.season_days(table, found)
    table.reject(column, last_active - found > 365 * DAY, "is active for over a year.")
    present = numbers + ((last_active - found) / DAY).astype(int)
    checked = np.where(np.isnat(failed), -1, numbers + (failed - found) / DAY).astype(int)
    return nests.as_histories(table, column, numbers, present, checked)
