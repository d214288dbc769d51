"""Tables with a row per capture, rewritten with a row per animal."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.histories.codes import (
    UNTOLD,
    Captures,
    as_meant,
    column_codes,
    one_code_each,
    to_states,
)
from jaxcr.data.histories.fates import losses_on_capture
from jaxcr.data.histories.layouts import OCCUPANCY
from jaxcr.data.histories.occasions import Given, read_occasions, with_nesting
from jaxcr.data.tables import roles
from jaxcr.data.tables.animals import animal_column, identified, read_tags, refuse_shared_names
from jaxcr.data.tables.cells import fold, to_flag
from jaxcr.data.tables.columns import read_covariate
from jaxcr.data.tables.table import Table, check_limit
from jaxcr.data.tables.unknowns import with_unknowns
from jaxcr.errors import DataError


def read_long(table: Table, occasions: Given, keep: list[str]) -> Captures:
    """Pivot the captures. The columns in `keep` become covariates of one kind or another."""
    are_sites = table.layout == OCCUPANCY
    if are_sites and not roles.find(table, "animal") and (site := table.find("site")):
        table = replace(
            table, hints=replace(table.hints, columns={**table.hints.columns, "animal": (site,)})
        )
    table, animal = animal_column(table)
    table, fate, is_removed = losses_on_capture(table, animal)
    # A row with no animal, or one of another species, still shows that the traps were open.
    found = read_occasions(table, occasions)
    table, rows = identified(found.table, animal)
    table, names = read_tags(table, animal)
    who, is_removed = pd.factorize(names)[0], is_removed[rows]
    found = with_nesting(found._replace(table=table, places=found.places[rows]), who)
    table, when, labels = found.table, found.places, found.labels
    shape = who.max() + 1, len(labels)
    check_limit(table.source, "cells", shape[0] * shape[1])
    times = (
        when if found.moments is None else np.unique(found.moments[rows], return_inverse=True)[1]
    )
    refuse_shared_names(table, animal, who, times)

    table, outcome, written = _codes(table, who, when, keep)
    order = np.argsort(times, kind="stable")
    if are_sites and outcome is None:
        raise DataError(
            f"{table.source} must have a row for every visit, and say whether it had a detection. "
            f"Give {roles.advice('caught', 'the header of that column')}."
        )
    unlisted = "." if are_sites else "0"
    codes = one_code_each(table, who[order], when[order], written[order], shape, order, unlisted)
    last = pd.Series(when).where(is_removed).groupby(who).transform("min").to_numpy()
    table.reject(animal, when > last, "is caught after it was removed.")
    table = table.noting(f"a row per capture, by {animal} and {' and '.join(found.columns)}")
    if repeats := len(who) - len(np.unique(who * len(labels) + when)):
        table = table.noting(f"{repeats:,} repeated capture(s) within an occasion count once")

    sources = (outcome or found.columns[0],) * len(labels)
    others = [name for name in keep if name not in (animal, outcome, fate, *found.columns)]
    table = by_animal(table, animal, others, who, when, labels)
    return Captures(table, codes, sources, labels, found.timeline, np.bincount(who, is_removed) > 0)


def by_animal(
    table: Table,
    animal: str,
    others: list[str],
    who: np.ndarray,
    when: np.ndarray,
    labels: tuple[int, ...],
) -> Table:
    """A row for each animal, from the places of each row's animal and occasion."""
    table = with_unknowns(table, [name for name in others if fold(name) != "group"])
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
    table: Table, who: np.ndarray, when: np.ndarray, keep: list[str]
) -> tuple[Table, str | None, np.ndarray]:
    """The column that says what each row records, if any does; and each row's code."""
    role = "state" if roles.find(table, "state") else "caught"
    column, caught = roles.find(table, role), np.full(len(who), "1")
    is_given = bool(roles.given(table, role))
    # Only a table that lists the misses too has a row for each animal on each occasion.
    is_complete = len(np.unique(who * (when.max() + 1) + when)) == len(set(who)) * len(set(when))
    if column is None or (fold(column) == "y" and not (is_given or is_complete)):
        for name in keep if is_complete and roles.given(table, "caught") is None else []:
            if {*map(to_flag, set(table.cells[name]))} == {False, True}:
                raise roles.either(table, "caught", name, "say who was caught on each occasion")
        return table, None, caught
    codes = column_codes(table, [column])[:, 0]
    is_constant = (table.cells[column].groupby(who).nunique() == 1).all()
    if role == "caught" and is_constant and not is_given and len(who) > 1.5 * len(set(who)):
        return table, None, caught  # It is a fact about the animal.
    if role == "caught":
        flags = table.each(column, to_flag, object)
        codes = np.where(pd.isna(flags), codes, np.where(flags.astype(bool), "1", "0"))
        table.reject(column, ~np.isin(codes, list("01.")), "is neither 1 for caught nor 0.")
        return table, column, codes
    is_blank, has_zeros = table.blank(column), (codes == "0").any()
    in_words = ((codes == "?") & ~is_blank).any()
    if not is_given and (in_words or has_zeros):
        if is_constant:
            return table, None, caught
        if has_zeros and not is_complete:
            readings = {
                "0 means not caught": roles.advice("state", column),
                "every row is a capture": roles.advice("state", None),
            }
            raise table.unsure(f"column {column!r} holds zeros", readings)
    if in_words:
        table, codes = _initials(table, column, is_blank)
    if not (is_complete and has_zeros) and is_blank.any():
        told = set(codes[~is_blank]) - {"0"}
        codes = np.where(is_blank, UNTOLD if len(told) > 1 else min(told, default="1"), codes)
        table = table.noting(f"a capture with no state has the code {codes[is_blank][0]}")
    to_states(Captures(table, codes[:, None], (column,), (1,)))
    return table, column, codes


def _initials(table: Table, column: str, is_blank: np.ndarray) -> tuple[Table, np.ndarray]:
    """States that are written as words go by their first letters, if those differ."""
    words = pd.Series(as_meant(table, table.cells[column].tolist()), dtype=object).str.upper()
    shared = words[~is_blank].groupby(words.str[:1]).transform("nunique").reindex(words.index) > 1
    table.refuse(
        column,
        ~is_blank & (shared | ~words.str.match("[A-Z]")).to_numpy(bool),
        "needs a letter of its own, as a state. Give each one in codes=. If the column holds no "
        f"states, give {roles.advice('state', None)}.",
    )
    note = f"the states in column {column!r} go by their first letters"
    return table.noting(note), np.where(is_blank, ".", words.str[:1].to_numpy(str))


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
    if fold(name) == "group" or [name] == roles.given(table, "freq"):
        table.refuse(name, changes, f"{changed} Correct it, or give {roles.advice('group', None)}.")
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
