"""Which rows of a distance file are detections, and how many animals each holds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxcr.data import roles
from jaxcr.data.animals import of_species
from jaxcr.data.bands import DistanceColumns, is_empty
from jaxcr.data.table import Table
from jaxcr.data.text import to_flag, to_number
from jaxcr.data.transects import SurveyColumns


def detections(
    table: Table,
    measures: DistanceColumns,
    survey: SurveyColumns,
    species: str | Sequence[str] | None,
) -> Table:
    """One row for each object of the chosen species that was detected."""
    if survey.transect or survey.effort:
        table = _with_distances(table, measures)
    table, chosen = of_species(table, species, np.ones(len(table.cells), dtype=bool))
    table = table.select(chosen)
    detected = roles.find(table, "detected")
    if detected:
        missed = table.cells[detected].map(to_flag).eq(False).to_numpy()
        note = f"left out {missed.sum():,} row(s) on which {detected} is 0"
        table = table.select(~missed).noting(note if missed.any() else "")
    objects = roles.find(table, "object")
    if objects:
        table = _each_once(table, objects, measures, survey)
    return table


def with_sizes(table: Table) -> Table:
    """The groups' sizes go by the name `size`, whatever else they are called."""
    column = roles.find(table, "size")
    if column is None and (guesses := roles.likely(table, "size")):
        return table.doubting(
            f"column {guesses[0]!r} was taken as a covariate. If it is the animals in each group, "
            f"give {roles.advice('size', guesses[0])}; if not, {roles.advice('size', None)}."
        )
    existing = table.find("size")
    if existing and existing != column:
        table = replace(table, cells=table.cells.rename(columns={existing: f"{existing} label"}))
    if column is None or column == existing:
        return table
    note = f"column {column!r} gives the size of each group"
    return table.with_column("size", table.cells[column].to_numpy()).noting(note)


def _with_distances(table: Table, measures: DistanceColumns) -> Table:
    """A row with no distance stands for a transect on which nothing was seen."""
    empty = np.all([is_empty(table, column) for column in measures.names], axis=0)
    if not empty.any():
        return table
    size = roles.find(table, "size")
    if size:
        counted = empty & (table.cells[size].map(to_number).to_numpy(float) > 0)
        if counted.any():
            table = table.doubting(
                f"{counted.sum():,} row(s) have a size but no distance in column "
                f"{measures.names[0]!r}, the first on {table.row_word} "
                f"{table.cells.index[counted][0]}. They were left out, so density is too low by "
                "their share. Enter their distances."
            )
    note = f"took {empty.sum():,} rows with no distance as transects with no detection"
    return table.select(~empty).noting(note)


def _each_once(
    table: Table, objects: str, measures: DistanceColumns, survey: SurveyColumns
) -> Table:
    """Rows with one number on one transect are one object, unless the numbers are used again.

    That shows in their distances. Two observers of one object may differ in that too, but their
    table has a column `detected`, or else they agree about most objects.
    """
    keys = [column for column in (survey.stratum, survey.transect, objects) if column]

    def repeats(*more: str) -> np.ndarray:
        return table.cells[[*keys, *more]].duplicated().to_numpy() & ~table.blank(objects)

    again, at_same_distance = repeats(), repeats(*measures.names)
    if not again.any():
        return table
    observer = roles.find(table, "observer")
    by_two = observer is not None and repeats(observer).sum() < again.sum() / 2
    if observer and by_two:
        second = again & ~repeats(observer)
        if roles.find(table, "detected") or at_same_distance.sum() >= again.sum() / 2:
            return _without_second_observer(table, second, observer)
        return _without_second_observer(table, second, observer).doubting(
            f"rows with one number in column {objects!r} were taken as one object, though the "
            f"observers' distances differ. If each numbered their own, give "
            f"{roles.advice('object', None)}."
        )
    if at_same_distance.sum() > again.sum() / 2:
        line = table.cells.index[at_same_distance][0]
        return table.select(~at_same_distance).doubting(
            f"{at_same_distance.sum():,} row(s) repeat an earlier row's {objects} and distance, "
            f"the first on {table.row_word} {line}. Each object counts once. To count every row, "
            f"give {roles.advice('object', None)}."
        )
    return table.doubting(
        f"{again.sum():,} row(s) repeat a number in column {objects!r}, the first on "
        f"{table.row_word} {table.cells.index[again][0]}, but at other distances. All were "
        f"counted. If they are different objects, give {roles.advice('object', None)}; if not, "
        "delete the repeats."
    )


def _without_second_observer(table: Table, second: np.ndarray, observer: str) -> Table:
    conflict = (
        f"{table.source}: two observers saw some objects, so {observer} cannot be a covariate."
    )
    table = replace(table.select(~second), conflicts={**table.conflicts, observer: conflict})
    return table.noting(
        f"{second.sum():,} object(s) that a second observer saw too count once: the observers are "
        "one team, which is taken to see all at distance 0"
    )
