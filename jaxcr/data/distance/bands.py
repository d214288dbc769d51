"""Distances that were recorded in bands, or are to be put into them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import to_number
from jaxcr.data.tables.columns import read_numbers
from jaxcr.data.tables.table import Table
from jaxcr.errors import DataError, listed

_NUMBER = r"(\d+(?:[.,]\d+)?)\s*(?:k?m)?"
_BETWEEN = re.compile(rf"[(\[]?{_NUMBER}\s*(?:[-\u2013\u2014]|to)\s*{_NUMBER}[)\]]?")
_WITHIN = re.compile(rf"(?:<=?|\u2264)\s*{_NUMBER}")
_BEYOND = re.compile(rf"(?:>=?|\u2265)\s*{_NUMBER}|{_NUMBER}\s*\+")
_ENDLESS = ("inf", "infinity")
_MOST_BANDS, _LEAST_IN_A_BAND = 12, 5  # On average, for exact distances to look like bands.


class Measured(NamedTuple):
    """Each detection lies between `near` and `far`, which are equal if its distance is exact."""

    near: np.ndarray
    far: np.ndarray  # Infinite in a band such as "over 50".

    @property
    def banded(self) -> np.ndarray:
        return self.far > self.near

    @property
    def middles(self) -> np.ndarray:
        return np.where(np.isinf(self.far), self.near, (self.near + self.far) / 2)


class DistanceColumns(NamedTuple):
    """A table has the first of these, or the other two, or all three."""

    exact: str | None
    near: str | None
    far: str | None

    @property
    def names(self) -> list[str]:
        return [name for name in self if name]


def distance_columns(table: Table) -> tuple[Table, DistanceColumns]:
    near, far = roles.find(table, "distbegin"), roles.find(table, "distend")
    if near and far:
        return table, DistanceColumns(roles.find(table, "distance"), near, far)
    if (near or far) and not roles.find(table, "distance"):
        raise roles.absent(table, "distend" if near else "distbegin")
    table, exact = roles.required(table, "distance")
    return table, DistanceColumns(exact, None, None)


def is_empty(table: Table, column: str) -> np.ndarray:
    return table.blank(column) | table.declared_missing(column)


def read_measured(table: Table, columns: DistanceColumns) -> Measured:
    """A row's band comes before any distance that stands beside it, which is often its middle."""
    near, far = np.zeros((2, len(table.cells)))
    in_band = np.zeros(len(table.cells), dtype=bool)
    if columns.near and columns.far:
        in_band = ~(is_empty(table, columns.near) & is_empty(table, columns.far))
        in_band |= columns.exact is None
        near[in_band], far[in_band] = _edges(table.select(in_band), columns.near, columns.far)
    if columns.exact:
        near[~in_band], far[~in_band] = _one_column(table.select(~in_band), columns.exact)
    return Measured(near, far)


def checked_edges(bands: Sequence[float]) -> np.ndarray:
    """The argument `bands=`."""
    try:
        edges = np.asarray(bands, dtype=float)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.ndim != 1 or len(edges) < 3 or edges[0] < 0 or not (np.diff(edges) > 0).all():
        raise DataError(
            f"bands= takes the rising edges of two or more bands, like [0, 10, 25], not {bands!r}."
        )
    return edges


def put_into_bands(table: Table, measured: Measured, edges: np.ndarray) -> Measured:
    """Distances on an edge were rounded to it from either side, so they go to each in turn.

    None goes to a side on which nothing at all was recorded.
    """
    every, near = np.unique(np.r_[0, edges, np.inf]).round(10), measured.near.round(10)
    index = np.searchsorted(every, near, side="right") - 1
    on_edge = np.isin(near, every) & ~measured.banded & (near > 0)
    is_farthest = on_edge & (near == every[-2]) & (measured.far.round(10).max(initial=0) == near)
    is_nearest = (near == edges[0].round(10)) & (near.min(initial=np.inf) == near)
    shared = np.flatnonzero(on_edge & ~is_farthest & ~is_nearest)
    index[shared[np.argsort(near[shared], kind="stable")][1::2]] -= 1
    index[is_farthest] -= 1
    regrouped = Measured(every[index], every[index + 1])
    split = measured.far.round(10) > regrouped.far
    if split.any():
        row = int(np.argmax(split))
        raise DataError(
            f"{table.where(row)}: bands= would split the band from {measured.near[row]:g} to "
            f"{measured.far[row]:g}. Its edges must be among the file's."
        )
    return regrouped


def midpoint_doubt(distances: np.ndarray) -> str:
    """A warning, if distances that were taken as exact have only a few values."""
    values = np.unique(distances)
    if not 1 < len(values) <= min(_MOST_BANDS, len(distances) / _LEAST_IN_A_BAND):
        return ""
    shown = listed((f"{value:g}" for value in values), _MOST_BANDS)
    doubt = f"its distances are only {shown}, and were taken as exact, which biases density if"
    edges = [0.0]
    for value in values:
        edges.append(2 * value - edges[-1])
    if (np.diff(edges) > 0).all():
        written = ", ".join(f"{edge:g}" for edge in edges)
        return f"{doubt} they are the midpoints of bands. If so, give bands=[{written}]."
    return f"{doubt} they stand for bands. If so, give the bands' edges as bands=."


def _edges(table: Table, near_column: str, far_column: str) -> Measured:
    near = _distances(table, near_column)
    endless = is_empty(table, far_column)
    endless = endless | table.cells[far_column].str.casefold().isin(_ENDLESS).to_numpy()
    far = np.full(len(near), np.inf)
    far[~endless] = _distances(table.select(~endless), far_column)
    table.reject(far_column, far < near, f"is less than {near_column}, where the band begins.")
    inside = endless & (near < far[~endless].max(initial=0))
    table.refuse(far_column, inside, "is not a distance. Only the last band may have no end.")
    return Measured(near, far)


def _one_column(table: Table, column: str) -> Measured:
    """Exact distances, or bands that are written out, as 0-10 and >50 are."""
    texts = table.cells[column]
    bands = {text: band for text in texts.unique() if (band := _written_band(text))}
    written = texts.isin(bands).to_numpy()
    near, far = np.zeros((2, len(texts)))
    near[~written] = far[~written] = _distances(table.select(~written), column)
    near[written], far[written] = np.reshape([bands[text] for text in texts[written]], (-1, 2)).T
    table.reject(column, far < near, "is a band that ends before it begins.")
    # Bands such as 0-10 and 11-25 meet, though the second is written as if it began later.
    ends = np.unique(far[written])
    near[written & ~np.isin(near, ends) & np.isin(near - 1, ends) & (near > 5)] -= 1
    return Measured(near, far)


def _written_band(text: str) -> tuple[float, float] | None:
    found = _BETWEEN.fullmatch(text)
    if found:
        return to_number(found[1]), to_number(found[2])
    found = _WITHIN.fullmatch(text)
    if found:
        return 0.0, to_number(found[1])
    found = _BEYOND.fullmatch(text)
    if found:
        return to_number(found[1] or found[2]), np.inf
    return None


def _distances(table: Table, column: str) -> np.ndarray:
    distances = read_numbers(table, column, "a distance")
    table.refuse(column, distances < 0, "is negative. Leave out the side of the line.")
    return distances
