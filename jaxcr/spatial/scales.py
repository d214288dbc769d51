"""Lengths that are read off the data before the fit: the default buffer and the first spacing."""

import math

import numpy as np
import shapely

from jaxcr.data.spatial.cells import Cells
from jaxcr.data.spatial.container import Spatial
from jaxcr.errors import ModelError
from jaxcr.spatial.design_data import SpatialSettings, survey_places
from jaxcr.spatial.raster import by_survey, nearest


def detector_gap(data: Spatial) -> float | None:
    """The usual distance to the next detector, if there is one."""
    surveys, places = survey_places(data, data.detectors), data.detectors[["x", "y"]].to_numpy()
    points = np.unique(by_survey(surveys, places), axis=0)
    gaps = nearest(points, points, count=2)[0][:, 1]
    return float(np.median(gaps[np.isfinite(gaps)])) if np.isfinite(gaps).any() else None


def rough_spread(settings: SpatialSettings, data: Spatial) -> float:
    """The pooled sd of an animal's detections along one axis, which is near a half-normal's sigma.

    It is rounded to a few steps of the detectors' gap, so that like data sets share a program.
    """
    gap = detector_gap(data)
    if gap is None:
        return _without_movement(settings)
    animals, counts = (data.captures[name].to_numpy() for name in ("animal", "count"))
    squares, totals = 0.0, np.bincount(animals, counts)
    for axis in data.detectors[["x", "y"]].to_numpy()[data.captures["detector"]].T:
        squares += counts @ (axis - (np.bincount(animals, counts * axis) / totals)[animals]) ** 2
    variance = squares / max(2 * float(np.sum(totals - 1)), 1) / gap**2
    return gap * math.sqrt(2) ** math.floor(math.log2(max(variance, 1 / 8)) + 0.6)


def default_buffer(curve: str, spread: float) -> float:
    return float(f"{(5 if curve == 'HN' else 7) * spread:.2g}")


def first_side(curve: str, data: Spatial, spread: float) -> float:
    """The more detections an animal has, the narrower is the posterior of its centre."""
    often = np.quantile(np.bincount(data.captures["animal"], data.captures["count"]), 0.9)
    share = 0.8 if often <= 4 else 0.57 if often <= 8 else 0.4
    return spread * min(share, 0.8 if curve == "HN" else 0.4)


def _without_movement(settings: SpatialSettings) -> float:
    habitat = settings.habitat
    if settings.buffer:
        return settings.buffer / 5
    if isinstance(habitat, Cells):
        return habitat.side * math.sqrt(len(habitat.centres)) / 10
    if isinstance(habitat, shapely.Geometry):
        return math.sqrt(habitat.area) / 10
    raise ModelError("Detectors at one place say nothing of movement. Give buffer= or habitat=.")
