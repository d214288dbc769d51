"""What can be wrong with a spatial study's habitat, before the fit and after it."""

import numpy as np
import shapely

from jaxcr.data.spatial.cells import Cells
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.habitat import Habitat, is_rectangle
from jaxcr.data.spatial.places import looks_like_degrees
from jaxcr.design.arrays import Values
from jaxcr.errors import DataError
from jaxcr.models.cautions import NO_RECAPTURES
from jaxcr.models.spatial.detection import Rates
from jaxcr.models.spatial.layout import SpatialLayout
from jaxcr.models.spatial.population import Core
from jaxcr.models.spatial.raster import by_survey, nearest, rasterise, tile_side
from jaxcr.models.spatial.scales import detector_gap

_TOLERATED_BIAS, _PROBES = 0.02, 4000


def check_habitat(habitat: Habitat, data: Spatial) -> None:
    """A detector may stand just outside: by a cell's diagonal, or a tenth of their spacing."""
    places = data.detectors[["x", "y"]].to_numpy()
    if isinstance(habitat, Cells):
        corners = habitat.centres.min(axis=0), habitat.centres.max(axis=0)
        offsets = abs(places - habitat.centres[nearest(habitat.centres, places)[1][:, 0]])
        gaps = np.linalg.norm(np.maximum(offsets - habitat.side / 2, 0), axis=1)
        outside = gaps > np.sqrt(2) * habitat.side
    else:
        corners = tuple(np.reshape(habitat.bounds, (2, 2)))
        gaps = np.zeros(len(places))
        beyond = ~shapely.intersects_xy(habitat, *places.T)
        gaps[beyond] = shapely.distance(habitat, shapely.points(places[beyond]))
        outside = gaps > (detector_gap(data) or 0) / 10
    if not outside.any():
        return
    if outside.all() and not ((corners[0] <= places) & (places <= corners[1])).all(axis=1).any():
        degrees = ", which look like degrees" * looks_like_degrees(np.array(corners), data.unit)
        raise DataError(
            f"The habitat spans {_span(*corners)}{degrees}, but the detectors span "
            f"{_span(places.min(axis=0), places.max(axis=0))}. It seems to be in another "
            "projection or unit. Give both in the same one; or say which each is in, with crs= "
            "in read_spatial and habitat_crs= in the model."
        )
    first = np.argmax(outside)
    raise DataError(
        f"Detector {data.detectors['detector'][first]!r} lies {gaps[first]:.3g} {data.unit} "
        f"outside the habitat; {outside.sum():,} of the {len(places):,} are outside it. Correct "
        "their coordinates, or widen the habitat."
    )


def doubts(data: Spatial) -> tuple[str, ...]:
    found = []
    if data.detector == "single":
        found.append(
            "Single-catch traps are fitted as multi-catch. Where many traps are full, the "
            "baseline is too low, and a density that varies in space is biased."
        )
    if data.captures["count"].sum() == len(data.animals):
        found.append(NO_RECAPTURES)
    elif not data._moved:
        found.append(
            "No animal was detected at two places, so the data cannot bound sigma from below: "
            "N and D rest on its prior."
        )
    return tuple(found)


def review(layout: SpatialLayout, core: Core, draws: Values) -> tuple[str, ...]:
    """Judge the buffer and the spacing by the posterior's medians."""
    medians = {name: np.median(x, axis=0) for name, x in draws.items()}
    rates = rates_at(layout, core, medians)
    found = _narrow(layout, core, rates, float(medians["N"])), _coarse(layout, rates)
    return tuple(filter(None, found))


def rates_at(layout: SpatialLayout, core: Core, draw: Values) -> Rates:
    """From one draw, on the host."""
    values = {**core.space.fixed, **draw}
    vectors = {name: linear.vector(values) for name, linear in layout.linears.items()}
    return core.predictors.rates(values, vectors, np)


def _narrow(layout: SpatialLayout, core: Core, rates: Rates, total: float) -> str:
    """Compare the area that is effectively sampled beyond an arbitrary edge with that within it."""
    settings, raster, unit = layout.settings, layout.raster, layout.data.unit
    if not settings.buffer and not is_rectangle(settings.habitat):
        return ""
    sigma = float(np.exp(rates.log_sigma.max()))
    scale = min(sigma, np.max(raster.side * raster.shape[1:]))
    wide = {"HN": 6, "EX": 12, "HR": 20}[settings.curve] * scale
    detectors = layout.surveys, layout.places + raster.origin
    ground = rasterise(settings.habitat if settings.buffer else None, wide, *detectors, wide / 14)
    points = ground.centres + ground.origin - raster.origin
    if settings.buffer:
        gaps = nearest(by_survey(layout.surveys, layout.places), by_survey(ground.surveys, points))
        depth = gaps[0][:, 0] - settings.buffer
    else:
        depth = np.maximum(-points, points - raster.side).max(axis=1)
    areas = ground.areas * np.clip(depth / ground.side.max() + 0.5, 0, 1)
    beyond = np.flatnonzero(areas)
    stride = len(beyond) // _PROBES + 1
    sampled, size = 0.0, max(2**21 // (len(core.effort.kinds) * core.predictors.conditions), 1)
    for start in range(0, len(beyond), size * stride):
        own = beyond[start::stride][:size]
        totals = core.effort.totals(rates, ground.surveys[own, None], points[own, :, None], np)
        sampled += stride * areas[own] @ core.effort.chance_seen(rates, totals, np)[:, 0]
    bias = sampled / (raster.areas.sum() * len(layout.data.animals) / total)
    if bias <= _TOLERATED_BIAS:
        return ""
    edge = f"The buffer of {settings.buffer:g} {unit}" if settings.buffer else "The rectangle"
    return (
        f"{edge} is too narrow for a sigma of {sigma:.3g} {unit}: animals from beyond it can be "
        f"detected, so D may be {bias:.0%} too high. Widen it, unless none can live there."
    )


def _coarse(layout: SpatialLayout, rates: Rates) -> str:
    """Only a spacing that the user set, or a huge polygon's pixels, escape the run's own check."""
    settings, sigma = layout.settings, float(np.exp(np.median(rates.log_sigma, axis=2).min()))
    if settings.spacing:
        side, advice = tile_side(layout.raster, settings.spacing).max(), "Leave spacing= unset."
    elif isinstance(settings.habitat, shapely.Geometry) and not is_rectangle(settings.habitat):
        side, advice = layout.raster.side.max(), "Give buffer= too, to keep what is near."
    else:
        return ""
    if side <= sigma:
        return ""
    return (
        f"The spacing of the habitat's cells, {side:.3g} {layout.data.unit}, is too coarse for a "
        f"sigma of {sigma:.3g}, so the estimates may be biased. {advice}"
    )


def _span(low: np.ndarray, high: np.ndarray) -> str:
    return f"x from {low[0]:.8g} to {high[0]:.8g} and y from {low[1]:.8g} to {high[1]:.8g}"
