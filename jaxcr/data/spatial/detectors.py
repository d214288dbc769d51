"""Where the detectors stood, and when they worked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.columns import MISSING, Covariate, read_covariates, read_labels, read_numbers
from jaxcr.data.histories import numbered
from jaxcr.data.limits import check_limit
from jaxcr.data.spatial import tables
from jaxcr.data.table import Table, fold
from jaxcr.errors import DataError, listed

_PROJECT = "Project them to metres first, for instance to UTM."


class Detectors(NamedTuple):
    table: Table
    surveys: np.ndarray | None  # If the table says.
    names: np.ndarray
    places: np.ndarray  # (detectors, 2)
    effort: np.ndarray  # (detectors, occasions), or (detectors,) if it is the same on all
    covariates: dict[str, Covariate]

    def within(self, survey: str) -> np.ndarray:
        """The rows that served in a survey."""
        if self.surveys is None:
            return np.arange(len(self.names))
        return np.flatnonzero(self.surveys == survey)


def read_detectors(source: object, unit: str, covariates: Sequence[str] | None = None) -> Detectors:
    table = tables.open_detectors(source, covariates)
    check_limit(table.source, "detectors", len(table.cells))
    x, y, places = read_places(table)
    if looks_like_degrees(places, unit):
        raise DataError(
            f"{table.source}: x and y, near {places[0, 0]:g} and {places[0, 1]:g}, look like "
            f"degrees. {_PROJECT} If they really are in {unit}, subtract the least x and y."
        )
    name = table.first_of((*tables.DETECTOR, "id", "name"))
    if name is None:
        raise DataError(f"{table.source} needs a column detector, with each one's name.")
    survey = table.find(*tables.SURVEY)
    keys = [column for column in (survey, name) if column]
    for column in keys:
        table.reject(column, table.cells[column].isin(MISSING).to_numpy(), "is no name.")
    names = plain_names(table.cells[name])
    surveys = None
    if survey:
        table, surveys = read_names(table, survey)
    repeated = pd.DataFrame({"name": names, "survey": surveys}).duplicated().to_numpy()
    table.reject(name, repeated, "names a detector for the second time.")
    effort, used = _effort(table)
    others = (column for column in table.names if column not in (x, y, *keys, *used))
    return Detectors(table, surveys, names, places, effort, read_covariates(table, others))


def read_places(table: Table) -> tuple[str, str, np.ndarray]:
    """The columns of x and y, and their values as (rows, 2)."""
    x, y = table.first_of(tables.X), table.first_of(tables.Y)
    if not (x and y):
        if table.first_of(tables.DEGREES):
            raise DataError(
                f"{table.source} gives places in degrees. {_PROJECT} Call them x and y."
            )
        raise DataError(f"{table.source} needs columns x and y. It has: {listed(table.names)}.")
    return x, y, np.column_stack([read_numbers(table, name, "a coordinate") for name in (x, y)])


def read_names(table: Table, column: str) -> tuple[Table, np.ndarray]:
    """With each name in one spelling. The table notes any that were changed."""
    labels = read_labels(table, column)
    names = plain_names(pd.Series(labels.values, dtype=object))
    return table.noting(labels.note) if labels.note else table, names


def plain_names(column: pd.Series) -> np.ndarray:
    """Names are text, but a program that wrote 7.0 for 7 meant the same one."""
    return column.str.replace(r"^([0-9]+)\.0$", r"\1", regex=True).to_numpy(object)


def looks_like_degrees(places: np.ndarray, unit: str) -> bool:
    """Within their range, in a small patch, and much farther from the origin than it is wide."""
    extent, offset = np.ptp(places, axis=0).max(), np.hypot(*places.mean(axis=0))
    ends = np.sort(np.abs(places).max(axis=0))
    in_range = ends[0] <= 90 and ends[1] <= 180
    return bool(
        in_range and 0 < extent < 5 and offset > max(5, extent * (3 if unit == "m" else 10))
    )


def _effort(table: Table) -> tuple[np.ndarray, list[str]]:
    """The effort, and the columns that hold it."""
    series = [own for k, own in numbered(table.names).items() if fold(k) in ("effort", "usage")]
    usage, constant = table.find("usage"), table.find("effort")
    if len(series) + bool(usage) + bool(constant) > 1:
        raise DataError(f"{table.source} gives both usage and effort, or one twice. Keep one.")
    if usage:
        texts = table.cells[usage]
        table.reject(usage, ~texts.str.fullmatch("[01]+").to_numpy(bool), "is not like 1101.")
        lengths = texts.str.len().to_numpy()
        reason = f"is shorter than the longest usage, of {lengths.max()}. Were zeros stripped?"
        table.reject(usage, lengths < lengths.max(), reason)
        return np.array([[*map(float, text)] for text in texts]), [usage]
    if series and [number for number, _ in series[0]] != list(range(1, len(series[0]) + 1)):
        raise DataError(f"{table.source}: number the columns of effort from 1, with no gap.")
    columns = [name for _, name in series[0]] if series else [constant] if constant else []
    efforts = [read_numbers(table, name, "an effort") for name in columns]
    for name, effort in zip(columns, efforts, strict=True):
        table.reject(name, effort < 0, "is a negative effort.")
    if series:
        return np.column_stack(efforts), columns
    return efforts[0] if constant else np.ones(len(table.cells)), columns
