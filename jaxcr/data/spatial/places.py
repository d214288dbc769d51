"""Coordinates in a table, and what can be said against an array of them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxcr.data.tables import roles
from jaxcr.data.tables.columns import read_numbers
from jaxcr.data.tables.table import Table
from jaxcr.data.tables.units import KILOMETRES
from jaxcr.errors import DataError

_CLOSEST, _FARTHEST = 0.002, 100  # In km: the least and the most that detectors are set apart.
# A stray is so many of the others' radii from their middle, and so many spacings beyond them.
_STRAY_RADII, _STRAY_SPACINGS = 3, 8


class Places(NamedTuple):
    table: Table
    columns: list[str]
    points: Float[np.ndarray, "rows 2"]  # X and y, or longitude and latitude
    in_degrees: bool
    unit: str | None  # If the headers give it.


def has_places(table: Table) -> bool:
    return any(roles.find(table, role) or roles.likely(table, role) for role in ("x", "longitude"))


def read_places(table: Table) -> Places:
    """Projected coordinates if the table has them, and otherwise degrees."""
    pairs = [("x", "y"), ("longitude", "latitude")]
    pairs.sort(key=lambda pair: not roles.given(table, pair[0]))
    found = [[roles.find(table, role) for role in pair] for pair in pairs]
    found += [
        [_only(roles.sure(table, k) or roles.likely(table, k)) for k in pair] for pair in pairs
    ]
    place = next((k for k, names in enumerate(found) if all(names) and names[0] != names[1]), None)
    if place is None:
        raise DataError(
            f"{table.source} needs columns x and y, or longitude and latitude. It has: "
            f"{', '.join(table.names[:20])}. Say which they are, with "
            "columns={'x': 'its header', 'y': 'its header'}."
        )
    columns, in_degrees = [str(name) for name in found[place]], pairs[place % 2][0] != "x"
    points = np.column_stack([read_numbers(table, name, "a coordinate") for name in columns])
    for name, values, most in zip(columns, points.T, (360, 90), strict=True):
        table.reject(name, table.declared_missing(name) & (values < -90), "is an unknown place.")
        advice = "is not in degrees. If it is projected, give columns={'x': ..., 'y': ...}."
        table.reject(name, (np.abs(values) > most) & in_degrees, advice)
    units = {roles.unit_of(table, name) for name in columns} - {None}
    if len(units) > 1:
        raise DataError(f"{table.source}: {columns[0]!r} and {columns[1]!r} differ in their unit.")
    return Places(table, columns, points, in_degrees, next(iter(units), None))


def looks_like_degrees(places: np.ndarray, unit: str) -> bool:
    """Within their range, in a small patch, and much farther from the origin than it is wide."""
    extent, offset = np.ptp(places, axis=0).max(), np.hypot(*places.mean(axis=0))
    ends = np.sort(np.abs(places).max(axis=0))
    in_range = ends[0] <= 90 and ends[1] <= 180
    return bool(
        in_range and 0 < extent < 5 and offset > max(5, extent * (3 if unit == "m" else 10))
    )


def spacing(points: np.ndarray) -> float | None:
    """The median distance to the nearest other place."""
    distinct = np.unique(points, axis=0)
    if len(distinct) < 2:
        return None
    sample = distinct[:: max(len(distinct) // 2000, 1)]
    return float(np.median(KDTree(distinct).query(sample, [2])[0]))


def doubt_of_unit(points: np.ndarray, unit: str, stated: bool) -> str:
    """No field study has its detectors a hand's breadth apart, or a day's drive."""
    gap = spacing(points)
    if gap is None:
        return ""
    kilometres = gap * KILOMETRES[unit]
    apart = f"the detectors are about {gap:.3g} {unit} apart"
    if unit == "km" and kilometres >= _FARTHEST:
        return f"{apart}. If x and y are in metres, give unit='m'."
    if gap < 0.1 and np.abs(points).max() <= 180 and not stated:
        return f"{apart}. If x and y are degrees, give crs='EPSG:4326'; if kilometres, unit='km'."
    # As on a map's grid: a few units wide, with x up to 1,000 and y in the thousands.
    on_a_map = (
        np.ptp(points, axis=0).max() < 200 and 1000 < np.abs(points).max() < 10_000 and gap < 8
    )
    if not stated and (kilometres <= _CLOSEST or on_a_map):
        return f"{apart}. If x and y are in kilometres, give unit='km'; if not, unit='m'."
    return ""


def strays(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The few rows that lie far from all the others, and each row's distance from the middle."""
    distances = np.hypot(*(points - np.median(points, axis=0)).T)
    if len(points) < 5:
        return np.zeros(0, dtype=int), distances
    order, gap = np.argsort(-distances), spacing(points) or 0
    for count in range(min(max(len(points) // 15, 1), 3), 0, -1):
        nearest, radius = distances[order[count - 1]], distances[order[count]]
        if nearest > _STRAY_RADII * radius > 0 and nearest - radius > _STRAY_SPACINGS * gap:
            return order[:count], distances
    return np.zeros(0, dtype=int), distances


def _only(names: list[str]) -> str | None:
    return names[0] if len(names) == 1 else None
