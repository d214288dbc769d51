"""What can be wrong with a spatial study's habitat, before the fit and after it."""

import numpy as np
import shapely

from jaxcr.contracts.model import Revision
from jaxcr.data.spatial.cells import Cells
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.habitat import Habitat, is_rectangle
from jaxcr.data.spatial.over_time import doubts_of_order
from jaxcr.data.spatial.places import looks_like_degrees
from jaxcr.errors import DataError
from jaxcr.individuals import formula_warnings
from jaxcr.individuals.covariates import coded_as_numbers
from jaxcr.parameters.arrays import Values
from jaxcr.spatial.design_data import COORDINATES
from jaxcr.spatial.detection import Rates
from jaxcr.spatial.likelihood import SpatialStudy
from jaxcr.spatial.one_draw import OneDraw
from jaxcr.spatial.raster import by_survey, nearest, pairs_within, rasterise, tile_side
from jaxcr.spatial.scales import default_buffer, detector_gap

_TOLERATED_BIAS, _PROBES = 0.02, 4000
_LEAST_WIDENING = 1.5
_LEAST_SHARE = 0.55  # Of the buffer that the largest sigma would have been given.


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


def doubts(study: SpatialStudy) -> tuple[str, ...]:
    layout, settings, data = study.layout, study.layout.settings, study.layout.data
    found = [*formula_warnings.formula_doubts(settings, taken_as_numbers(study))]
    observed = layout.variables.observed
    assumed = (name for name in observed if name not in settings.kinds and not study.is_empirical)
    found += filter(None, (coded_as_numbers(name, observed[name]) for name in assumed))
    if settings.is_open or "Survey" in settings.variables(*settings.formulas):
        found += doubts_of_order(data.surveys)
    if "phi" in layout.predictors and study.seen.total == len(data.animals):
        found.append(
            "No animal was detected in two surveys, so phi and f rest on their priors. An animal "
            "must keep its name from one survey to the next."
        )
    if data.detector == "single":
        found.append(
            "Single-catch traps are fitted as multi-catch. Where many traps are full, the "
            "baseline is too low, and a density that varies in space is biased."
        )
    if data.captures["count"].sum() == study.seen.total:
        found.append(formula_warnings.NO_RECAPTURES)
    elif not data._moved:
        found.append(
            "No animal was detected at two places, so the data cannot bound sigma from below: "
            "N and D rest on its prior."
        )
    return tuple(found)


def review(study: SpatialStudy, draws: Values) -> tuple[str, ...]:
    """Judge the buffer and the spacing by the posterior's medians."""
    rates, shares, total = _at_the_medians(study, draws)
    return tuple(filter(None, [_narrow(study, rates, shares, total), _coarse(study, rates)]))


def wider_buffer(study: SpatialStudy, draws: Values) -> Revision | None:
    """For a default one that is too narrow, unless the data cannot tell sigma at all."""
    settings, data = study.layout.settings, study.layout.data
    if settings.habitat is not None or not (settings.buffer and data._moved):
        return None
    rates, shares, total = _at_the_medians(study, draws)
    enough = default_buffer(settings.curve, float(sigmas(rates).max()))
    # A narrow buffer lowers sigma, and so hides some of its own bias.
    if settings.buffer >= _LEAST_SHARE * enough and not _narrow(study, rates, shares, total):
        return None
    buffer = max(enough, float(f"{_LEAST_WIDENING * settings.buffer:.2g}"))
    reason = f"the buffer was widened to {buffer:g} {data.unit}, to suit the widest movements"
    return Revision({"buffer": buffer}, reason, keeps_meanings=False, unless_given="buffer")


def _at_the_medians(study: SpatialStudy, draws: Values) -> tuple[Rates, np.ndarray, float]:
    """Each class's rates and share, and N."""
    medians = {name: np.median(x, axis=0) for name, x in draws.items()}
    draw = OneDraw.of(study.layout, study.rate_map, {**study.space.fixed, **medians})
    return *draw.of_each_class(), float(medians["N"])


def sigmas(rates: Rates) -> np.ndarray:
    """(profiles, cases), on the host."""
    profiles, cases = len(rates.classes), rates.slopes["sigma"].shape[1]
    return np.exp(rates.linear("sigma", np.arange(profiles)[:, None], np.arange(cases), np))


def taken_as_numbers(study: SpatialStudy) -> dict[str, np.ndarray]:
    """The covariates that are taken as numbers, with a value for each thing that has one."""
    layout, data = study.layout, study.layout.data
    habitats, working = layout.habitats, layout.working
    numbers = {name: habitats.columns[name][habitats.row_index] for name in habitats.typical}
    first_occasions = np.unique(np.nonzero(data.effort)[0], return_index=True)[1]
    for name in working.typical:
        is_of_detectors = layout.design_data.owner(name).startswith("detector")
        rows = working.row_index[first_occasions] if is_of_detectors else slice(None)
        numbers[name] = working.columns[name][rows]
    amounts = "Time", "Survey", *COORDINATES
    return {k: x for k, x in numbers.items() if k not in amounts} | dict(layout.variables.observed)


def _narrow(study: SpatialStudy, rates: Rates, shares: np.ndarray, total: float) -> str:
    """Compare the area that is effectively sampled beyond an arbitrary edge with that within it."""
    layout = study.layout
    settings, raster, unit = layout.settings, layout.raster, layout.data.unit
    if not settings.buffer and not is_rectangle(settings.habitat):
        return ""
    sigma = float(sigmas(rates).max())
    scale = min(sigma, raster.extent.max())
    wide = {"HN": 6, "EX": 12, "HR": 20}[settings.curve] * scale
    detectors = layout.grounds, layout.detector_xy + raster.origin
    ground = rasterise(settings.habitat if settings.buffer else None, wide, *detectors, wide / 14)
    points = ground.centres + ground.origin - raster.origin
    if settings.buffer:
        gaps = nearest(
            by_survey(layout.grounds, layout.detector_xy), by_survey(ground.surveys, points)
        )
        depth = gaps[0][:, 0] - settings.buffer
    else:
        depth = np.maximum(-points, points - raster.extent).max(axis=1)
    areas = ground.areas * np.clip(depth / ground.side.max() + 0.5, 0, 1)
    beyond = np.flatnonzero(areas)
    stride = len(beyond) // _PROBES + 1
    sample = beyond[::stride]
    chances = _chances_seen(study, rates, ground.surveys[sample], points[sample], 1.5 * wide)
    sampled = stride * shares @ chances @ areas[sample]
    bias = sampled / (raster.areas.sum() * study.seen.total / total)
    if bias <= _TOLERATED_BIAS:
        return ""
    edge = f"The buffer of {settings.buffer:g} {unit}" if settings.buffer else "The rectangle"
    return (
        f"{edge} is too narrow for a sigma of {sigma:.3g} {unit}: animals from beyond it can be "
        f"detected, so D may be {bias:.0%} too high. Widen it, unless none can live there."
    )


def _chances_seen(
    study: SpatialStudy, rates: Rates, grounds: np.ndarray, points: np.ndarray, reach: float
) -> np.ndarray:
    """(profiles, points), for centres there."""
    layout, profiles = study.layout, np.arange(len(rates.classes))
    hazards = np.zeros((len(profiles), len(layout.data.surveys), len(points)))
    for survey in range(len(layout.data.surveys)):
        terms = study.encounters.exposures[survey]
        places = by_survey(layout.grounds, layout.detector_xy)[terms.detectors]
        rows, detector_index, distances = pairs_within(by_survey(grounds, points), places, reach)
        for profile in profiles:
            each = terms.weights[detector_index] * rates.hazard(
                np.array(profile), terms.cases[detector_index], distances, np
            )
            hazards[profile, survey] = np.bincount(rows, each, len(points))
    if not layout.settings.is_open:
        hazards = hazards.sum(axis=1, keepdims=True)
    return np.asarray(study.presence.chance_seen(rates, profiles, hazards, np))


def _coarse(study: SpatialStudy, rates: Rates) -> str:
    """Only a spacing that the user set, or a huge polygon's pixels, escape the run's own check."""
    layout = study.layout
    settings, sigma = layout.settings, float(np.median(sigmas(rates), axis=1).min())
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
