"""A habitat or a region in the coordinates of the detectors, whichever it came in."""

import numpy as np
import shapely

from jaxcr.data.spatial import projection
from jaxcr.data.spatial.cells import Cells, reprojected
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.habitat import Habitat
from jaxcr.data.tables.units import KILOMETRES
from jaxcr.errors import DataError

_PARTS = 200  # Of a polygon's width, into which its edges are cut, since they will bend.


def placed(habitat: Habitat, crs: str | None, data: Spatial) -> Habitat:
    """`crs` is the habitat's, if that is known."""
    if data.crs is None:
        if crs is not None and projection.is_geographic(crs):
            raise DataError(
                "The habitat is in degrees, and the detectors' projection is not known. Give it to "
                "read_spatial, as with crs='EPSG:32633'."
            )
        return habitat
    crs = crs or _guessed(habitat, data)
    if crs is None:
        return habitat
    target, metres = data.crs, 1000 * KILOMETRES[data.unit]
    if isinstance(habitat, Cells):
        if crs != target:
            return reprojected(habitat, crs, target, metres)
        return habitat._replace(centres=habitat.centres / metres, side=habitat.side / metres)
    if crs != target:
        habitat = shapely.segmentize(habitat, np.ptp(_corners(habitat), axis=0).max() / _PARTS)
    moved = shapely.transform(habitat, lambda xy: projection.transformed(xy, crs, target) / metres)
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        raise DataError(f"The habitat is not on the Earth in {crs:.60}. Check habitat_crs=.")
    return moved if moved.is_valid else moved.buffer(0)


def _guessed(habitat: Habitat, data: Spatial) -> str | None:
    """The files' own system, or else degrees, if that puts the habitat by the detectors."""
    assert data.crs is not None
    detectors = data.detectors[["x", "y"]].to_numpy() * 1000 * KILOMETRES[data.unit]
    low, high = _corners(habitat)
    for crs in dict.fromkeys([data._given_crs or data.crs, projection.DEGREES]):
        there = projection.transformed(detectors, data.crs, crs)
        margin = 3 * np.ptp(there, axis=0).max()
        near = (low <= there.max(axis=0) + margin).all() and (
            high >= there.min(axis=0) - margin
        ).all()
        # Metres or kilometres about the array's middle may span its longitude and latitude too.
        if near and not (
            projection.is_geographic(crs)
            and (low < 0).all()
            and (high > 0).all()
            and (high - low).min() > 1
        ):
            return crs
    return None


def _corners(habitat: Habitat) -> np.ndarray:
    if isinstance(habitat, Cells):
        return np.array([habitat.centres.min(axis=0), habitat.centres.max(axis=0)])
    return np.reshape(habitat.bounds, (2, 2))
