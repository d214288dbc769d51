"""Tables with a row per capture, rewritten with a row per animal."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.codes import Captures, column_codes, to_states
from jaxcr.data.columns import MISSING, read_covariate, read_labels, read_whole_numbers
from jaxcr.data.limits import check_limit
from jaxcr.data.table import Table, cell_text, fold
from jaxcr.errors import DataError, listed

ANIMAL = ("animal", "animal_id", "individual", "individual_id", "id", "ind", "tag", "ring", "band")
OCCASION = ("occasion", "occ", "date", "capture_date", "day", "night", "year", "time")
_CAUGHT = ("state", "caught", "captured", "detected", "seen", "y")


def read_long(
    table: Table, animal: str, occasion: str, occasions: int | Sequence | None, keep: list[str]
) -> Captures:
    """Pivot the captures. The columns in `keep` become covariates of one kind or another."""
    table.reject(animal, table.cells[animal].isin(MISSING).to_numpy(), "names no animal.")
    tags = read_labels(table, animal)
    who, _ = pd.factorize(tags.values)
    when, labels, note = _occasions(table, occasion, occasions)
    check_limit(table.source, "cells", (who.max() + 1) * len(labels))
    outcome = _outcome_column(table)
    codes = np.full((who.max() + 1, len(labels)), "0")
    found = _codes(table, outcome, keep, complete=len(who) == codes.size)
    codes[who, when] = found
    table.reject(outcome or animal, codes[who, when] != found, "contradicts a later row.")
    repeats = len(who) - len(np.unique(who * len(labels) + when))
    notes = [f"a row per capture, by {animal} and {occasion}", tags.note, note]
    if repeats:
        notes.append(f"{repeats:,} repeated capture(s) within an occasion count once")
    first = np.unique(who, return_index=True)[1]
    cells = {animal: table.cells[animal].to_numpy()[first]}
    for name in keep:
        if name not in (animal, occasion, outcome):
            cells |= _pivot(table, name, who, when, labels)
    frame = pd.DataFrame(cells, index=table.cells.index[first], dtype=object)
    table = replace(table, cells=frame).noting(*filter(None, notes))
    return Captures(table, codes, (outcome or occasion,) * len(labels), labels)


def _outcome_column(table: Table) -> str | None:
    for name in filter(None, map(table.find, _CAUGHT)):
        if fold(name) == "state" or set(column_codes(table, [name]).ravel()) <= set("01."):
            return name
    return None


def _codes(table: Table, outcome: str | None, others: list[str], complete: bool) -> np.ndarray:
    if outcome is not None:
        codes = column_codes(table, [outcome])
        wrong = codes[:, 0] == "?"
        table.reject(outcome, wrong, "is not a state. Write each state as one digit or letter.")
        to_states(Captures(table, codes, (outcome,), (1,)))
        return codes[:, 0]
    for name in others if complete else []:
        if set(column_codes(table, [name]).ravel()) == {"0", "1"}:
            raise DataError(
                f"{table.source} has a row for every animal on every occasion. If column {name!r} "
                "says whether it was caught, call it 'caught'; if not, leave it out of covariates=."
            )
    return np.full(len(table.cells), "1")


def _occasions(
    table: Table, name: str, given: int | Sequence | None
) -> tuple[np.ndarray, tuple[int, ...], str | None]:
    """Each row's place among the occasions, their labels, and a note on what was assumed."""
    texts = table.cells[name]
    table.reject(name, texts.isin(MISSING).to_numpy(), "is not an occasion.")
    listing = None if given is None or isinstance(given, int) else [*map(cell_text, given)]
    if texts.str.fullmatch(r"[0-9]{1,4}([.,]0)?").mean() > 0.5:
        values = read_whole_numbers(table, name, "an occasion")
        levels = _numbers(table, name, values, listing or given)
        labels, note = tuple(map(int, levels)), None
    else:
        values, dates = _dates(table, name, listing or [])
        levels = dates if listing else np.unique(values)
        labels = tuple(range(1, len(levels) + 1))
        note = f"occasions are the dates {listed(levels)}"
        if listing is None:
            note += "; list the dates in occasions= if one had no captures"
        if isinstance(given, int) and given != len(levels):
            raise DataError(f"{table.source} has {len(levels)} dates. List all in occasions=.")
    check_limit(table.source, "occasions", len(levels))
    if not pd.Index(levels).is_unique:
        raise DataError(f"occasions= lists an occasion twice: {listed(levels)}.")
    places = pd.Index(levels).get_indexer(values)
    table.reject(name, places < 0, f"is not among the occasions {listed(levels)}.")
    return places, labels, note


def _numbers(
    table: Table, name: str, values: np.ndarray, given: int | Sequence | None
) -> np.ndarray:
    if given is not None and not isinstance(given, int):
        if not all(text.isascii() and text.isdigit() and len(text) < 10 for text in given):
            raise DataError(f"With a row per capture, occasions= lists values of {name!r}.")
        return np.array(given, dtype=int)
    counted = fold(name) in ("occasion", "occ") and values.min() < 1000
    start = max(min(values.min(), 1), 0) if counted else values.min()
    check_limit(table.source, "occasions", given or values.max() - start + 1)
    levels = np.arange(start, start + given if given else values.max() + 1)
    if not (counted or given) and len(absent := np.setdiff1d(levels, values)):
        raise DataError(
            f"{table.source} has no captures in {name} {listed(absent)}. Say whether sampling took "
            "place then, by listing every sampled one in occasions=."
        )
    return levels


def _dates(table: Table, name: str, given: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The dates in a column, and those that the user listed."""
    texts = pd.Series([*table.cells[name], *given], dtype=object)
    plain = texts.str.replace(r"[T ][0-9]+:.*", "", regex=True).str.replace(
        r"[/. ]", "-", regex=True
    )
    forms = ["%Y-%m-%d", "%Y%m%d", "%d-%b-%Y", "%d-%b-%y", "%d-%B-%Y"]
    forms += [f"{order}-{year}" for year in ("%Y", "%y") for order in ("%d-%m", "%m-%d")]
    readings = [pd.to_datetime(plain, format=form, errors="coerce") for form in forms]
    best = min(readings, key=lambda dates: dates.isna().sum())
    reason = "is neither a whole number nor a date such as 2024-06-30."
    table.reject(name, best.isna().to_numpy()[: len(table.cells)], reason)
    if best.isna().any():
        raise DataError(f"In occasions=, {texts[best.isna()].iloc[0]!r} {reason}")
    if any(dates.notna().all() and not dates.rank().equals(best.rank()) for dates in readings):
        raise DataError(
            f"{table.source}: the dates in {name!r} could be day/month or month/day, and their "
            "order depends on it. Write them as 2024-06-30."
        )
    days = best.to_numpy().astype("datetime64[D]")
    return days[: len(table.cells)], days[len(table.cells) :]


def _pivot(
    table: Table, name: str, who: np.ndarray, when: np.ndarray, labels: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """One column if an animal keeps its value, and otherwise one for each occasion."""
    column = read_covariate(table, name)
    known = ~pd.isna(column.values)
    texts = table.cells[name].to_numpy()

    def spread(keys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The first known text for each key, and the rows that disagree with it."""
        source = np.full(size, -1)
        source[keys[known][::-1]] = np.flatnonzero(known)[::-1]
        differs = known & (column.values != column.values[source[keys]])
        return np.where(source < 0, "", texts[source]), differs

    animals = who.max() + 1
    constant, differs = spread(who, animals)
    if not differs.any():
        return {name: constant}
    shared, differs_between_animals = spread(when, len(labels))
    # Values that agree on an occasion say so only if several animals have one.
    several = np.bincount(np.unique((who * len(labels) + when)[known]) % len(labels)).max() > 1
    if fold(name) not in ("group", "freq") and several and not differs_between_animals.any():
        grid = np.tile(shared, (animals, 1))
    else:
        if column.values.dtype == object or fold(name) in ("group", "freq"):
            if column.problem:
                raise DataError(column.problem)
            advice = "Correct it, or list only the other columns in covariates=."
            table.reject(name, differs, f"differs from this animal's earlier row. {advice}")
        cells, differs = spread(who * len(labels) + when, animals * len(labels))
        table.reject(name, differs, "differs from this animal's other row for the occasion.")
        grid = cells.reshape(animals, -1)
    stem = name + "_" * name[-1].isdigit()
    return {f"{stem}{label}": grid[:, place] for place, label in enumerate(labels)}
