"""Which animal was detected, where and when."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from jaxcr.data.columns import MISSING, Covariate, to_number
from jaxcr.data.spatial import tables
from jaxcr.data.spatial.detectors import plain_names, read_places
from jaxcr.data.table import Table
from jaxcr.errors import DataError, listed, suggest

_LEADING = ["survey", "animal", "occasion"]


def with_header(
    table: Table,
    names: np.ndarray,
    places: np.ndarray,
    form: str | None,
    covariates: Sequence[str] | None,
) -> Table:
    """secr's text names a detector or gives its x and y, and does not say which."""
    if table.has_header:
        return table
    if len(table.names) < 4 + (form == "xy"):
        raise DataError(
            f"{table.where(0)}: with no header, a capture is its survey, animal, occasion, and "
            "then a detector or x and y. Or head the columns animal, occasion and detector."
        )
    rows = table.cells[table.cells.iloc[:, 1] != "NONE"]
    if form is None and len(table.names) > 4 and len(rows):
        by_name = np.isin(plain_names(rows.iloc[:, 3]), names).mean()
        points = np.nan_to_num(rows.iloc[:, 3:5].map(to_number).to_numpy(float), nan=1e30)
        by_place = np.mean(_nearest(places, points) >= 0)
        if by_name == by_place == 1:
            raise DataError(
                f"{table.source}: the fourth column could name a detector, or be its x. "
                "Say which, with form='detector' or form='xy'."
            )
        form = "xy" if by_place > by_name else "detector"
    where = ["x", "y"] if form == "xy" else ["detector"]
    return tables.named(table, _LEADING + where, covariates, "covariates")


def required(table: Table, names: Sequence[str]) -> str:
    if (column := table.first_of(names)) is None:
        raise DataError(f"{table.source} needs a column {names[0]}. It has: {listed(table.names)}.")
    table.reject(column, table.cells[column].isin(MISSING).to_numpy(), f"names no {names[0]}.")
    return column


def find_detectors(
    table: Table, surveys: np.ndarray, detectors: pd.DataFrame
) -> tuple[np.ndarray, list[str]]:
    """Each capture's row among the detectors, and the columns that gave it."""
    if table.first_of(tables.DETECTOR) or not table.first_of(tables.X):
        column = required(table, tables.DETECTOR)
        names = plain_names(table.cells[column])
        index = pd.MultiIndex.from_frame(detectors[["survey", "detector"]])
        found = index.get_indexer(pd.MultiIndex.from_arrays([surveys, names]))
        if (found < 0).any():
            row = np.argmin(found)
            hint = suggest(names[row], detectors["detector"][detectors["survey"] == surveys[row]])
            table.reject(column, found < 0, f"is an unknown detector. {hint}")
        return found, [column]
    x, y, points = read_places(table)
    found = np.full(len(points), -1)
    for survey, own in detectors.groupby("survey", sort=False):
        nearest = _nearest(own[["x", "y"]].to_numpy(), points[surveys == survey])
        found[surveys == survey] = np.where(nearest < 0, -1, own.index[nearest])
    table.reject(x, found < 0, "and its y are the place of no known detector.")
    shared = detectors.duplicated(["survey", "x", "y"], keep=False).to_numpy()
    table.reject(x, shared[found], "and its y are the place of two detectors. Give its name.")
    return found, [x, y]


def _nearest(places: np.ndarray, points: np.ndarray) -> np.ndarray:
    """-1 where no detector is within rounding: a hundredth of the way to its neighbour."""
    tree = KDTree(places)
    distances, nearest = tree.query(points)
    gaps = tree.query(places, [2])[0][:, 0] if len(places) > 1 else np.zeros(1)
    return np.where(distances <= gaps[nearest] / 100, nearest, -1)


def check_captures(
    table: Table, captures: pd.DataFrame, removed: np.ndarray, detector: str, animal: str
) -> None:
    """Refuse what this kind of detector cannot record."""

    def refuse(wrong: pd.Series, reason: str) -> None:
        table.reject(animal, wrong.to_numpy(), reason)

    several = captures["count"] > 1
    if detector == "proximity":
        refuse(
            captures.duplicated(["animal", "occasion", "detector"]) | several,
            "is detected twice at one detector on one occasion. A proximity detector records only "
            "that an animal came: keep one such row, or give detector='count'.",
        )
    if detector in ("multi", "single"):
        refuse(
            captures.duplicated(["animal", "occasion"]) | several,
            "is caught twice on one occasion, but a trap holds its animal. If these detectors do "
            "not, give detector='proximity' or 'count'.",
        )
    if detector == "single":
        refuse(
            captures.duplicated(["detector", "occasion"]),
            "is the second animal in a single-catch trap on one occasion. Give detector='multi'.",
        )
    end = captures["occasion"].where(removed).groupby(captures["animal"]).transform("min")
    refuse(captures["occasion"] > end, "is detected after it was removed (a negative occasion).")


def by_animal(table: Table, name: str, column: Covariate, animals: np.ndarray) -> Covariate:
    """Each animal's one value, which may be missing from some of its rows."""
    values = pd.Series(column.values, dtype=column.values.dtype)
    first = values.groupby(animals).first().to_numpy(column.values.dtype)
    differs = values.notna().to_numpy() & (column.values != first[animals])
    if not differs.any():
        return column._replace(values=first)
    problem = f"{table.where(int(np.argmax(differs)), name)}: this animal had another value before."
    return column._replace(values=first, problem=column.problem or problem)
