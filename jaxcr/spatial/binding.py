"""Join a spatial model to its data."""

import math
from functools import partial

import numpy as np
import pandas as pd
import shapely

from jaxcr.contracts import Offers
from jaxcr.contracts.assessment import Itemised
from jaxcr.contracts.empirical import Empirical
from jaxcr.contracts.model import Alternative, Bound, Revision
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.habitat import is_rectangle
from jaxcr.data.spatial.over_time import in_order_of_time
from jaxcr.data.spatial.placing import placed
from jaxcr.data.tables.units import KILOMETRES
from jaxcr.errors import DataError, listed
from jaxcr.hmm.abundance import Census
from jaxcr.individuals import empirical, formula_warnings
from jaxcr.individuals.covariate_defaults import codes_as_labels, where_not_normal
from jaxcr.parameters.abundance import Abundance, build_abundance, expected_totals
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.randomness import Random
from jaxcr.parameters.space import build_space
from jaxcr.spatial.animals import read_animals
from jaxcr.spatial.design_data import COORDINATES, TURNOVER, SpatialSettings, SurveyDesignData
from jaxcr.spatial.encounters import read_encounters
from jaxcr.spatial.gridded import Gridded
from jaxcr.spatial.layout import SpatialLayout
from jaxcr.spatial.likelihood import SURVEY_SHARES, SpatialStudy
from jaxcr.spatial.population import SpatialPopulation
from jaxcr.spatial.presence import ALIVE
from jaxcr.spatial.raster import Raster, rasterise, subdivided
from jaxcr.spatial.scales import default_buffer, first_side, rough_spread
from jaxcr.spatial.warnings import check_habitat, doubts, review, taken_as_numbers, wider_buffer

_CHEAP_PIXELS, _RECTANGLE_PARTS = 100_000, 64
_DENSITIES = [f"{stem}{by}" for stem in ("D", "D_expected") for by in ("", "_group", "_t")]
_BY_GROUP = "D_expected_group", "N_group", "D_group"
_BY_SURVEY = "D_expected_t", "N_t", "D_t", "entries"


def bind(settings: SpatialSettings, data: Spatial) -> Bound:
    study, priors = join(settings, data)
    layout, gridded = study.layout, Gridded.build(study)
    marginal = gridded.as_empirical() if study.is_empirical else gridded
    if study.is_empirical:
        offers = Offers(marginal)
    elif settings.is_open:
        offers = Offers(marginal, summed=study.abundance)
    else:
        offers = Offers(marginal, SpatialPopulation.build(study))
    areas = study.areas.sum(axis=1) * KILOMETRES[data.unit] ** 2
    derive = partial(_closed_densities, study.abundance, areas, settings.grouped)
    totals = ["D_expected", "D_expected_group", "N", "N_group", "D", "D_group"]
    if settings.is_open:
        derive = partial(_open_densities, study.abundance, _census(study), float(areas.sum()))
        totals = ["D_expected_t", "phi", "f", "growth", "N_t", "D_t", "entries", "N"]
    dims, coords = _axes(layout)
    terms = (
        name
        for predictor in layout.predictors.values()
        for name in (predictor.name, *predictor.labels)
    )
    return Bound(
        offers,
        priors,
        order=(*totals, *terms),
        dims=dims,
        coords=coords,
        parameters=layout.for_likelihood(study.rate_map),
        units={"sigma": data.unit} | dict.fromkeys(_DENSITIES, "per km²"),
        warnings=doubts(study),
        forewarnings=formula_warnings.size_doubts(
            study.space.size, study.seen.total, data.captures["count"].sum()
        ),
        notes=_notes(study, areas.sum(), chosen=settings.buffer != layout.settings.buffer),
        derive=derive,
        review=partial(review, study),
        empirical=_alternative(study),
        itemised=itemised(gridded),
        revisions=_revisions(study),
        revised_by=partial(wider_buffer, study),
        since=1 if study.presence.lost is None else 5,
    )


def _revisions(study: SpatialStudy) -> list[Revision]:
    seen, settings = study.seen, study.layout.settings
    found = codes_as_labels(settings, taken_as_numbers(study))
    if study.is_empirical or not study.abundance.seen.all():
        return found
    return found + where_not_normal(settings, seen.variables, seen.carried, np.ones(seen.total))


def join(settings: SpatialSettings, data: Spatial) -> tuple[SpatialStudy, dict[str, str]]:
    """Also the words for each prior."""
    if not isinstance(data, Spatial):
        raise DataError(
            f"This model takes what jaxcr.read_spatial returns, not a {type(data).__name__}."
        )
    if data.animals.empty:
        raise DataError(f"{data._source}: no animal was detected, so there is nothing to fit.")
    settings, data = suited(settings, data)
    spread = rough_spread(settings, data)
    if settings.habitat is None and settings.buffer is None:
        settings = settings.changed(buffer=default_buffer(settings.curve, spread))
    design_data = SurveyDesignData(settings, data)
    seen = read_animals(design_data)
    raster = habitat_of(design_data, settings.spacing or first_side(settings.curve, data, spread))
    spreads = seen.carried.spreads(seen.variables, np.ones(seen.total))
    layout = SpatialLayout(settings, seen.variables, design_data, raster, spreads, spread)
    given = settings.priors, settings.fixed
    if layout.settings.empirical:
        empirical.check_abundance(settings)
    declared, rate_map = layout.declare(layout.scaling, spreads)
    space, words = build_space(declared, settings.priors, {**settings.fixed, **layout.held})
    encounters = read_encounters(layout, seen)
    groups = len(data.surveys) if settings.grouped else 1
    totals = np.bincount(encounters.grounds * settings.grouped, minlength=groups)
    abundance, abundance_words = build_abundance(totals * 1.0, *given)
    study = SpatialStudy(
        layout, seen, encounters, space, abundance, rate_map, layout.settings.empirical
    )
    return study, abundance_words | {k: text for k, text in words.items() if k not in layout.held}


def suited(settings: SpatialSettings, data: Spatial) -> tuple[SpatialSettings, Spatial]:
    """With the habitat where the detectors are, and an open model's surveys in order.

    A lone survey has no interval, and so no phi or f.
    """
    if settings.habitat is not None:
        settings = settings.changed(habitat=placed(settings.habitat, settings.habitat_crs, data))
    if not settings.is_open:
        return settings, data
    if len(data.surveys) > 1:
        return settings, in_order_of_time(data)
    formulas, priors, fixed = (
        {name: x for name, x in given.items() if name not in TURNOVER}
        for given in (settings.formulas, settings.priors, settings.fixed)
    )
    return settings.changed(formulas=formulas, priors=priors, fixed=fixed), data


def itemised(gridded: Gridded) -> Itemised:
    study, core = gridded.plan.study, gridded.core
    animals, groups = np.arange(study.seen.total), study.groups
    if core.strata is not None:
        strata = np.asarray(core.strata)[np.asarray(core.abundance.seen) > 0]
        groups = np.searchsorted(
            strata, groups * len(core.unseen) + gridded.plan.candidates.profile_index
        )
    rows = pd.Series(1, study.seen.first_rows)
    return Itemised(gridded, rows, animals, groups, log_records=Gridded.log_records)


def habitat_of(design_data: SurveyDesignData, side: float) -> Raster:
    """On pixels a third as wide as a cell of this side, or less.

    A pixel blurs a polygon's edge, and no later check sees that. An edge may pass right by the
    detectors, so it gets pixels as fine as are cheap.
    """
    settings, data = design_data.settings, design_data.data
    habitat, buffer = settings.habitat, settings.buffer
    if habitat is not None:
        check_habitat(habitat, data)
    detectors = design_data.surveys * (not settings.is_open), data.detectors[["x", "y"]].to_numpy()
    parts = max(3, math.ceil(8 * side / (buffer or np.inf) - 1e-6))
    raster = rasterise(habitat, buffer, *detectors, side / parts)
    finer = min(int(parts * math.sqrt(_CHEAP_PIXELS / len(raster.cover))), 12)
    if isinstance(habitat, shapely.Geometry) and not is_rectangle(habitat) and finer > parts:
        return rasterise(habitat, buffer, *detectors, side / finer)
    if raster.shape[1:] == (1, 1) and set(COORDINATES) & set(settings.variables("density")):
        return subdivided(raster, _RECTANGLE_PARTS)
    return raster


def _alternative(study: SpatialStudy) -> Alternative | None:
    variables, carried = study.seen.variables, study.seen.carried
    if study.is_empirical or not variables.checkable or not study.abundance.seen.all():
        return None
    build = partial(_without_distribution, study)
    if variables.statics.names:
        return empirical.alternative(build, study.layout.settings, variables, carried)
    advice = f"Join {listed(variables.labels)} into one column, with a label for each combination."
    return Alternative(build, advice)


def _without_distribution(study: SpatialStudy) -> Empirical:
    """The same model of detection, with the covariates made empirical, as a check on its N."""
    seen = study.seen
    captures = np.array([record.weights.sum() for record in study.encounters.detections])
    label_index, statics = empirical.borrowed(
        seen.carried.label_index, seen.carried.statics, captures
    )
    described = {declared.name for declared in seen.variables.declare(study.layout.spreads)}
    names = {*study.space.fixed, *(parameter.name for parameter in study.space.free)}
    changed = study._replace(
        seen=seen._replace(carried=seen.carried._replace(label_index=label_index, statics=statics)),
        space=study.space.only(names - described),
        is_empirical=True,
    )
    return Gridded.build(changed).as_empirical()


def _axes(layout: SpatialLayout) -> tuple[dict[str, tuple[str, ...]], dict[str, list]]:
    """The trailing dimensions of each name in the draws, and the labels along each."""
    (dims, coords), surveys = layout.labelled, list(layout.data.surveys)
    dims = dims | dict.fromkeys(_BY_GROUP, ("group",)) | dict.fromkeys(_BY_SURVEY, ("survey",))
    return dims, {"group": surveys, "survey": surveys} | coords


def _notes(study: SpatialStudy, area: float, chosen: bool) -> tuple[str, ...]:
    layout, settings, data = study.layout, study.layout.settings, study.layout.data
    where = f"the centres on {area:,.5g} km²"
    if len(data.surveys) > 1 and not settings.is_open:
        where += f", summed over {len(data.surveys)} surveys"
        where += " that share one density" if study.areas.all() else ""
    if settings.buffer:
        where += f", within {settings.buffer:g} {data.unit} of a detector"
    where += " (chosen from the movements seen)" if chosen else ""
    notes = [
        "D_expected is the density of the population around the detectors: the one to report",
        f"N counts {where}",
        "D is N over that area, so its interval is for that patch alone, and narrows with it",
    ]
    if settings.is_open:
        notes = [
            "D_expected_t is the density per km² at each survey: the one to report",
            f"N_t counts {where}; D_t is N_t over that area, and N all that were ever alive",
        ]
    if "phi" in layout.predictors or "Survey" in settings.variables(*settings.formulas):
        pairs = zip(data.surveys, layout.design_data.times, strict=True)
        notes.append(f"the surveys' times are {listed(f'{k} at {time:g}' for k, time in pairs)}")
    if not study.abundance.seen.all():
        empty = np.array(data.surveys)[study.abundance.seen == 0]
        notes.append(
            f"in survey {listed(empty)} none was seen, so 1/N gives way to Jeffreys' prior"
        )
    notes += [empirical.NOTE] if study.is_empirical else []
    return *notes, *formula_warnings.unseen_levels(settings, layout.variables.labels)


def _closed_densities(
    abundance: Abundance,
    areas: np.ndarray,
    is_grouped: bool,
    random: Random,
    values: Values,
) -> Values:
    """The draws with the densities per km². `areas` are the surveys'."""
    drawn, by_survey = dict(values), random.xp.array(areas.tolist())
    totals = drawn["N_group"] if "N_group" in drawn else drawn["N"][..., None]
    expected, whole_area = expected_totals(abundance, random, totals), float(areas.sum())
    drawn |= {"D_expected": expected.sum(axis=-1) / whole_area, "D": drawn["N"] / whole_area}
    if is_grouped:
        drawn |= {"D_expected_group": expected / by_survey, "D_group": totals / by_survey}
    elif SURVEY_SHARES in drawn:
        drawn["D_expected_group"] = expected * drawn.pop(SURVEY_SHARES) / by_survey
    return drawn


def _census(study: SpatialStudy) -> Census:
    encounters, count = study.encounters, study.seen.total
    removed = np.bincount(study.seen.of_rows, study.layout.data.animals["removed"]) > 0
    return Census.build(encounters.was_seen, removed, np.zeros(count, dtype=int), np.ones(count))


def _open_densities(
    abundance: Abundance, census: Census, area: float, random: Random, values: Values
) -> Values:
    drawn, totals = dict(values), values["N"][..., None]
    expected = expected_totals(abundance, random, totals) * drawn.pop(ALIVE, 1)
    drawn = census.draw(random, drawn) if ALIVE in values else drawn | {"N_t": totals}
    return drawn | {"D_expected_t": expected / area, "D_t": drawn["N_t"] / area}
