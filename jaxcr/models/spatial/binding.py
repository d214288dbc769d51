"""Join a spatial model to its data."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from jaxcr.contracts import Offers
from jaxcr.contracts.assessment import Itemised
from jaxcr.contracts.model import Alternative, Bound
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.habitat import is_rectangle
from jaxcr.data.spatial.placing import placed
from jaxcr.data.units import KILOMETRES
from jaxcr.design.abundance import Abundance, build_abundance, expected_totals
from jaxcr.design.arrays import Values
from jaxcr.design.labels import as_labels, levels_of, places_of
from jaxcr.design.parameters import build_space
from jaxcr.design.predictor import MIXTURE, grid_cells, grid_shape
from jaxcr.design.randomness import Random
from jaxcr.errors import DataError, ModelError, listed, suggest
from jaxcr.models import cautions
from jaxcr.models.naming import matching
from jaxcr.models.spatial import checks
from jaxcr.models.spatial.empirical import as_empirical
from jaxcr.models.spatial.gridded import Gridded, Resolution
from jaxcr.models.spatial.layout import BUILT_IN, SpatialLayout, SpatialSettings, survey_places
from jaxcr.models.spatial.population import Core, SpatialPopulation
from jaxcr.models.spatial.raster import Raster, rasterise
from jaxcr.models.spatial.records import build_records
from jaxcr.models.spatial.scales import default_buffer, first_side, rough_spread
from jaxcr.models.variables import Variables

_CHEAP_PIXELS = 100_000
_BY_SURVEY = "D_expected_group", "N_group", "D_group"


class SpatialBinding(NamedTuple):
    layout: SpatialLayout
    core: Core
    side: float  # Of the first tiles.
    priors: dict[str, str]


def bind(settings: SpatialSettings, data: Spatial) -> Bound:
    layout, core, side, priors = join(settings, data)
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(_BY_SURVEY, ("group",))
    coords: dict[str, list] = {"group": list(data.surveys)} if settings.grouped else {}
    for linear in layout.linears.values():
        own_dims, own_coords = linear.labelled()
        dims, coords = dims | own_dims, coords | own_coords
    order = (name for own in layout.linears.values() for name in (own.name, *own.labels))
    areas = np.asarray(core.areas).sum(axis=1) * KILOMETRES[data.unit] ** 2
    marginal = Gridded.build(core, layout, Resolution.first(layout, side, layout.spread))
    (variables, places), animals = labelled(layout), np.arange(len(data.animals))
    alternative = None
    if variables.checkable:
        advice = f"Join {listed(layout.labels)} into one column, with a label for each combination."
        alternative = Alternative(partial(as_empirical, marginal, variables, places), advice)
    doubts = cautions.formula_doubts(settings.formulas.values(), _numbers(layout), settings.kinds)
    return Bound(
        Offers(marginal, SpatialPopulation.build(core, layout)),
        priors,
        order=("D_expected", "D_expected_group", "N", "N_group", "D", "D_group", *order),
        dims=dims | {f"{name}_prob": (name,) for name in layout.labels},
        coords=coords,
        warnings=(*doubts, *checks.doubts(data)),
        forewarnings=cautions.size_doubts(
            core.space.size, len(animals), data.captures["count"].sum()
        ),
        notes=(
            "D_expected is the density of the population around the detectors: the one to report",
            _note(layout, areas.sum(), chosen=settings.buffer != layout.settings.buffer),
            "D is N over that area, so its interval is for that patch alone, and narrows with it",
            *cautions.unseen_levels(settings.formulas.values(), layout.labels),
        ),
        derive=partial(_derive, core.abundance, areas),
        review=partial(checks.review, layout, core),
        empirical=alternative,
        itemised=Itemised(
            target=marginal,
            animals=pd.Series(1, animals),
            places=animals,
            groups=np.asarray(core.animals.groups)[animals],
            log_records=Gridded.log_records,
        ),
    )


def join(settings: SpatialSettings, data: Spatial) -> SpatialBinding:
    if not isinstance(data, Spatial):
        raise DataError(
            f"This model takes what jaxcr.read_spatial returns, not a {type(data).__name__}."
        )
    if data.animals.empty:
        raise DataError(f"{data._source}: no animal was detected, so there is nothing to fit.")
    if settings.habitat is not None:
        settings = settings._replace(habitat=placed(settings.habitat, settings.habitat_crs, data))
    spread = rough_spread(settings, data)
    if settings.habitat is None and settings.buffer is None:
        settings = settings._replace(buffer=default_buffer(settings.curve, spread))
    side = settings.spacing or first_side(settings.curve, data, spread)
    labels, log_allowed = _classes(settings, data)
    layout = SpatialLayout(settings, data, habitat_of(settings, data, side), labels, spread)
    given = settings.priors, settings.fixed
    declared, predictors = layout.declare(*given)
    space, words = build_space(declared, settings.priors, {**settings.fixed, **layout.absorbed})
    abundance, abundance_words = build_abundance(_seen(settings, data), *given)
    areas = np.zeros((len(abundance.seen), len(layout.habitats.weights)))
    np.add.at(areas, (layout.groups, layout.habitats.places), layout.raster.areas)
    core = Core(space, abundance, predictors, *build_records(layout, log_allowed), areas)
    words = {name: text for name, text in words.items() if name not in layout.absorbed}
    return SpatialBinding(layout, core, side, abundance_words | words)


def habitat_of(settings: SpatialSettings, data: Spatial, side: float) -> Raster:
    """On pixels a third as wide as the first tiles, or less.

    A pixel blurs a polygon's edge, and no later check sees that. An edge may pass right by the
    detectors, so it gets pixels as fine as are cheap.
    """
    habitat, buffer = settings.habitat, settings.buffer
    if habitat is not None:
        checks.check_habitat(habitat, data)
    detectors = survey_places(data, data.detectors), data.detectors[["x", "y"]].to_numpy()
    parts = max(3, math.ceil(8 * side / (buffer or np.inf) - 1e-6))
    raster = rasterise(habitat, buffer, *detectors, side / parts)
    finer = min(int(parts * math.sqrt(_CHEAP_PIXELS / len(raster.cover))), 12)
    if isinstance(habitat, shapely.Geometry) and not is_rectangle(habitat) and finer > parts:
        return rasterise(habitat, buffer, *detectors, side / finer)
    return raster


def labelled(layout: SpatialLayout) -> tuple[Variables, np.ndarray]:
    """The animals' labels, and each animal's places among their levels as in `Carried`."""
    settings, data = layout.settings, layout.data
    places = [
        places_of(_labels(settings, data, name), levels) for name, levels in layout.labels.items()
    ]
    variables = Variables([], dict.fromkeys(layout.labels, "categorical"), layout.labels, {})
    variables = variables._replace(built_in=(MIXTURE,) if settings.has_mixture(data) else ())
    return variables, np.column_stack([np.zeros(len(layout.data.animals), int), *places])


def _numbers(layout: SpatialLayout) -> dict[str, np.ndarray]:
    """The covariates of the detectors and of the habitat that are taken as numbers."""
    habitats, detectors = layout.habitats, layout.data.detector_covariates
    numbers = {name: habitats.columns[name][habitats.places] for name in habitats.typical}
    for name in layout.linears["sigma"].in_cells.keys() - BUILT_IN:
        numbers[name] = detectors[matching(name, detectors)].to_numpy()
    return numbers


def _seen(settings: SpatialSettings, data: Spatial) -> np.ndarray:
    if not settings.grouped:
        return np.array([float(len(data.animals))])
    seen = np.bincount(survey_places(data, data.animals), minlength=len(data.surveys))
    if not seen.all():
        raise ModelError(
            f"Survey {data.surveys[np.argmin(seen)]!r} detected no animal, so it can have no "
            "density of its own. Take survey out of the density's formula, or leave it out."
        )
    return seen.astype(float)


def _classes(settings: SpatialSettings, data: Spatial) -> tuple[dict[str, list[str]], np.ndarray]:
    """The animals' factors, and (animals, classes) of 0 where an animal may be in a class."""
    for name in settings.variables:
        owners = matching(name, data.covariates), matching(name, data.detector_covariates)
        if (name in BUILT_IN) + sum(owner is not None for owner in owners) > 1:
            raise ModelError(f"{name} has two meanings in these data. Rename a column.")
    known = {name: _labels(settings, data, name) for name in settings.of_animals(data)}
    labels = {name: levels_of(values) for name, values in known.items()}
    if settings.has_mixture(data):
        labels[MIXTURE] = [str(k + 1) for k in range(settings.mixtures)]
    allowed = np.ones((len(data.animals), math.prod(grid_shape(labels))), dtype=bool)
    for name, cells in grid_cells(labels).items():
        places = places_of(known[name], labels[name])[:, None]
        allowed &= (places < 0) | (places == cells)
    return labels, np.where(allowed, 0, -np.inf)


def _labels(settings: SpatialSettings, data: Spatial, name: str) -> np.ndarray:
    if name == MIXTURE and settings.has_mixture(data):
        return np.full(len(data.animals), None)
    column = matching(name, data.covariates)
    if column is None:
        hint = suggest(name, [*BUILT_IN, *data.covariates, *data.detector_covariates])
        raise ModelError(f"{name!r} is no covariate of the animals or the detectors. {hint}")
    if column in data._problems:
        raise DataError(data._problems[column])
    values: pd.Series = data.covariates[column]
    if values.dtype == float and not settings.is_factor(name):
        raise ModelError(
            f"{name} holds numbers, but in a spatial model an animal's covariate must be a class. "
            f"If they are codes, give covariates={{{name!r}: 'categorical'}}."
        )
    return as_labels(values)


def _note(layout: SpatialLayout, area: float, chosen: bool) -> str:
    settings, data = layout.settings, layout.data
    note = f"N counts the centres on {area:,.5g} km²"
    if len(data.surveys) > 1:
        note += f", summed over {len(data.surveys)} surveys"
        note += " that share one density" if not settings.grouped else ""
    if settings.buffer:
        note += f", within {settings.buffer:g} {data.unit} of a detector"
    return note + (" (chosen from the movements seen)" if chosen else "")


def _derive(
    abundance: Abundance, areas: np.ndarray, random: Random, values: Mapping[str, np.ndarray]
) -> Values:
    """The draws with the densities per km². `areas` are the groups'."""
    totals = values["N_group"] if "N_group" in values else values["N"][..., None]
    expected, whole_area = expected_totals(abundance, random, totals), float(areas.sum())
    densities = {"D_expected": expected.sum(axis=-1) / whole_area, "D": values["N"] / whole_area}
    if "N_group" in values:
        densities["D_expected_group"] = expected / random.xp.array(areas.tolist())
        densities["D_group"] = totals / random.xp.array(areas.tolist())
    return {**values, **densities}
