"""Tables with a row per capture, rewritten with a row per animal."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data import roles
from jaxcr.data.animals import animal_column, identified, read_tags
from jaxcr.data.codes import Captures, column_codes, to_states
from jaxcr.data.columns import read_covariate
from jaxcr.data.dated_occasions import Given
from jaxcr.data.limits import check_limit
from jaxcr.data.occasions import question_nesting, read_occasions
from jaxcr.data.periods import Period
from jaxcr.data.table import Table
from jaxcr.data.text import fold, to_flag
from jaxcr.data.unknowns import with_unknowns
from jaxcr.errors import DataError

_OF_THE_ANIMAL = ("group", "freq")


def read_long(
    table: Table,
    occasions: Given,
    period: Period,
    species: str | Sequence[str] | None,
    keep: list[str],
) -> Captures:
    """Pivot the captures. The columns in `keep` become covariates of one kind or another."""
    table, animal = animal_column(table)
    # A row with no animal, or one of another species, still shows that the traps were open.
    found = read_occasions(table, occasions, period)
    table, rows = identified(found.table, animal, species)
    table, when, labels = table.select(rows), found.places[rows], found.labels
    table, names = read_tags(table, animal)
    who, _ = pd.factorize(names)
    check_limit(table.source, "cells", (who.max() + 1) * len(labels))
    table = question_nesting(found._replace(table=table, places=when), who)

    outcome = roles.find(table, "state") or roles.find(table, "caught")
    if outcome and fold(outcome) == "y" and table.find("x") and not roles.given(table, "caught"):
        outcome = None  # A trap's place.
    others = [name for name in keep if name not in (animal, outcome, *found.columns)]
    codes = np.full((who.max() + 1, len(labels)), "0")
    table, written = _codes(table, outcome, others, complete=len(who) == codes.size)
    codes[who, when] = written
    if outcome and set(written) <= {"0", "1"} and found.timeline.unit:
        codes[who[written == "1"], when[written == "1"]] = "1"  # On any day of a period.
    else:
        table.reject(outcome or animal, codes[who, when] != written, "contradicts a later row.")
    table = table.noting(f"a row per capture, by {animal} and {' and '.join(found.columns)}")
    repeats = len(who) - len(np.unique(who * len(labels) + when))
    if repeats:
        table = table.noting(f"{repeats:,} repeated capture(s) within an occasion count once")

    sources = (outcome or found.columns[0],) * len(labels)
    table = by_animal(table, animal, others, who, when, labels)
    return Captures(table, codes, sources, labels, found.timeline)


def by_animal(
    table: Table,
    animal: str,
    others: list[str],
    who: np.ndarray,
    when: np.ndarray,
    labels: tuple[int, ...],
) -> Table:
    """A row for each animal, from the places of each row's animal and occasion."""
    table = with_unknowns(table, [name for name in others if fold(name) not in _OF_THE_ANIMAL])
    first = np.unique(who, return_index=True)[1]
    cells = {animal: table.cells[animal].to_numpy()[first]}
    conflicts: dict[str, str] = {}
    for name in others:
        columns, conflict = _pivot(table, name, who, when, labels)
        cells |= columns
        conflicts |= dict.fromkeys(columns, conflict) if conflict else {}
    frame = pd.DataFrame(cells, index=table.cells.index[first], dtype=object)
    return replace(table, cells=frame, conflicts=conflicts)


def _codes(
    table: Table, outcome: str | None, others: list[str], complete: bool
) -> tuple[Table, np.ndarray]:
    """Each row's code. `complete` is whether every animal has a row for every occasion."""
    if outcome is None:
        for name in others if complete and roles.given(table, "caught") is None else []:
            if {*map(to_flag, set(table.cells[name]))} == {False, True}:
                raise DataError(
                    f"{table.source} has a row for every animal on every occasion. If column "
                    f"{name!r} says whether it was caught, give {roles.advice('caught', name)}; "
                    f"if not, {roles.advice('caught', None)}."
                )
        return table, np.full(len(table.cells), "1")
    codes = column_codes(table, [outcome])[:, 0]
    if outcome != roles.find(table, "state"):
        flags = table.cells[outcome].map({x: to_flag(x) for x in set(table.cells[outcome])})
        codes = np.where(flags.isna(), codes, np.where(flags.eq(True), "1", "0"))
        table.reject(outcome, ~np.isin(codes, list("01.")), "is neither 1 for caught nor 0.")
    elif (codes == "?").any():
        table, codes = _initials(table, outcome)
    to_states(Captures(table, codes[:, None], (outcome,), (1,)))
    return table, codes


def _initials(table: Table, column: str) -> tuple[Table, np.ndarray]:
    """States that are written as words go by their first letters, if those differ."""
    words = table.cells[column].str.upper()
    shared = words.groupby(words.str[:1]).transform("nunique").to_numpy() > 1
    table.reject(
        column,
        shared | table.blank(column) | ~words.str.match("[A-Z]").to_numpy(bool),
        "is not a state. Write each state as one digit or letter, or as words whose first letters "
        f"differ. If the column holds no states, give {roles.advice('state', None)}.",
    )
    return table.doubting(
        f"the words in column {column!r} were taken as states, by their first letters. If they are "
        f"not states for a multistate model, give {roles.advice('state', None)}."
    ), words.str[:1].to_numpy(str)


def _pivot(
    table: Table, name: str, who: np.ndarray, when: np.ndarray, labels: tuple[int, ...]
) -> tuple[dict[str, np.ndarray], str]:
    """One column if an animal keeps its value, and otherwise one for each occasion.

    Also why no formula can use them, if that is so: a log holds traps, times and remarks too.
    """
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
    constant, changes = spread(who, animals)
    if not changes.any():
        return {name: constant}, ""
    changed = "differs from this animal's earlier row."
    if fold(name) in _OF_THE_ANIMAL:
        table.reject(
            name, changes, f"{changed} Correct it, or give {roles.advice(fold(name), None)}."
        )
    shared, differs_between_animals = spread(when, len(labels))
    # Values that agree on an occasion say so only if several animals have one.
    several = np.bincount(np.unique((who * len(labels) + when)[known]) % len(labels)).max() > 1
    conflict = ""
    if several and not differs_between_animals.any():
        grid = np.tile(shared, (animals, 1))
    elif column.values.dtype == object:
        return {name: constant}, column.problem or table.complaint(name, changes, changed)
    else:
        cells, differs = spread(who * len(labels) + when, animals * len(labels))
        grid = cells.reshape(animals, -1)
        if differs.any():
            reason = "differs from this animal's other row for the occasion."
            conflict = table.complaint(name, differs, reason)
    stem = name + ("_" if name[-1].isdigit() else "")
    return {f"{stem}{label}": grid[:, place] for place, label in enumerate(labels)}, conflict
