"""Which rows of a distance file are detections, and how many animals each holds."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.distance.bands import DistanceColumns, is_empty
from jaxcr.data.distance.transects import SurveyColumns
from jaxcr.data.tables import roles
from jaxcr.data.tables.animals import of_species
from jaxcr.data.tables.cells import to_flag, to_number
from jaxcr.data.tables.table import Table


def detections(table: Table, measures: DistanceColumns, survey: SurveyColumns) -> Table:
    """One row for each object of the chosen species that was detected."""
    if survey.transect or survey.effort:
        table = _with_distances(table, measures, survey)
    table = table.without(~of_species(table, np.ones(len(table.cells), bool)), "another species")
    if detected := roles.find(table, "detected"):
        table = table.without(table.each(detected, lambda x: to_flag(x) is False), "not detected")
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
        table = table.renamed({existing: f"{existing} label"})
    if column is None or column == existing:
        return table
    note = f"column {column!r} gives the size of each group"
    return table.with_column("size", table.cells[column].to_numpy()).noting(note)


def _with_distances(table: Table, measures: DistanceColumns, survey: SurveyColumns) -> Table:
    """A row with no distance stands for a transect on which nothing was seen."""
    empty = np.all([is_empty(table, column) for column in measures.names], axis=0)
    if not empty.any():
        return table
    keys = [name for name in (survey.stratum, survey.transect) if name]
    is_alone = ~table.cells.duplicated(keys, keep=False).to_numpy()
    if size := roles.find(table, "size"):
        is_seen = table.each(size, to_number, float) > is_alone  # A lone 1 may be filled down.
        table.reject(measures.names[0], empty & is_seen, "is no distance, but the row has a size.")
    by_transect = pd.Series(~empty).groupby([table.cells[key].to_numpy() for key in keys])
    is_idle = empty & by_transect.transform("any").to_numpy()  # Its transect has detections.
    table, empty = table.without(is_idle, "no distance"), empty[~is_idle]
    note = f"took {empty.sum():,} rows with no distance as transects with no detection"
    return table.select(~empty).noting(note * bool(empty.any()))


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
        is_said = roles.find(table, "detected") or roles.given(table, "object")
        if is_said or at_same_distance.sum() >= again.sum() / 2:
            return _without_second_observer(table, second, observer)
        raise table.unsure(
            f"two observers have the same numbers in column {objects!r}, at other distances",
            {
                "a number is one object": roles.advice("object", objects),
                "each numbered their own": roles.advice("object", None),
            },
        )
    if at_same_distance.sum() > again.sum() / 2:
        return table.without(at_same_distance, "an earlier row's object and distance again")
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
    table = table.without(second, "an object that the other observer saw too")
    table = replace(table, conflicts={**table.conflicts, observer: conflict})
    return table.noting(
        f"{second.sum():,} object(s) that a second observer saw too count once: the observers are "
        "one team, which is taken to see all at distance 0"
    )
