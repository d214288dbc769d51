"""From degrees, or any other coordinates, to a plane on which distances and areas are true."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcr.data.tables.units import KILOMETRES
from jaxcr.errors import DataError

if TYPE_CHECKING:
    import pyproj

DEGREES = "EPSG:4326"
_TOLERATED_STRETCH = 0.004  # Of lengths. Areas, and so densities, are then within 1%.
_WIDEST = 1_500_000  # In metres from the middle. Beyond, no one plane is true enough.


def checked_crs(given: object, argument: str) -> str:
    """A coordinate reference system as text: its EPSG code if it has one."""
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(given)
    except (pyproj.exceptions.CRSError, TypeError, ValueError):
        raise DataError(
            f"{argument} is a coordinate reference system such as 'EPSG:32633', not {given!r:.80}."
        ) from None
    if not (crs.is_geographic or crs.is_projected):
        raise DataError(f"{argument} is neither in degrees nor projected: {crs.name}.")
    code = crs.to_epsg(min_confidence=90)
    return f"EPSG:{code}" if code else crs.to_wkt()


def is_geographic(crs: str) -> bool:
    return _crs(crs).is_geographic


def transformed(points: np.ndarray, source: str, target: str) -> np.ndarray:
    """(rows, 2), with x or longitude first."""
    import pyproj

    if source == target:
        return points
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(transformer.transform(*np.asarray(points, dtype=float).T))


def on_plane(points: np.ndarray, source: str, plane: str, unit: str) -> np.ndarray:
    """Places in degrees, or else in `unit`, as places in `unit` on the plane."""
    metres = 1000 * KILOMETRES[unit]
    return transformed(points if is_geographic(source) else points * metres, source, plane) / metres


def true_plane(points: np.ndarray, crs: str, source: str) -> str:
    """`crs` itself if its metres are true where the points are; else a projection about them."""
    degrees = transformed(points, crs, DEGREES)
    if not np.isfinite(degrees).all() or (np.abs(degrees[:, 1]) > 90).any():
        raise DataError(f"{source}: its places are not on the Earth in {crs:.60}. Check crs=.")
    # By the sine and cosine, for an array that straddles the date line.
    angles = np.radians(degrees[:, 0])
    longitude = np.degrees(np.arctan2(np.median(np.sin(angles)), np.median(np.cos(angles))))
    centred = (
        f"+proj=laea +lon_0={longitude:.6f} +lat_0={np.median(degrees[:, 1]):.6f} +datum=WGS84"
    )
    if np.median(np.hypot(*transformed(degrees, DEGREES, centred).T)) > _WIDEST:
        raise DataError(f"{source}: its places span too much of the Earth for one projection.")
    if is_geographic(crs):
        return centred
    steps = transformed(np.array([[0, 0], [1000, 0], [0, 1000]]), centred, crs)
    stretches = np.hypot(*(steps[1:] - steps[0]).T) / 1000
    return crs if np.abs(stretches - 1).max() < _TOLERATED_STRETCH else centred


def _crs(text: str) -> "pyproj.CRS":
    import pyproj

    return pyproj.CRS.from_user_input(text)
