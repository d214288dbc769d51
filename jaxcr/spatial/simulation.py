"""Simulated spatial studies from a truth and a design, and truths drawn from the priors."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.contracts.model import Simulator, StudyDesign, Truth
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.detectors import read_detectors
from jaxcr.data.spatial.over_time import with_covariates
from jaxcr.data.spatial.read import checked_kind
from jaxcr.data.spatial.surveys import checked_lengths, laid_out
from jaxcr.data.tables.cells import cell_text
from jaxcr.data.tables.table import LIMITS
from jaxcr.data.tables.units import KILOMETRES, checked_unit
from jaxcr.errors import ModelError, listed, positive_number, whole_number
from jaxcr.individuals.covariates import Spread
from jaxcr.individuals.drawn_covariates import check_simulable, usual_values
from jaxcr.individuals.truths import (
    MOST_ANIMALS,
    check_design,
    mixture_in,
    numbered_labels,
    total_of,
    unpack,
)
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.design_data import MIXTURE
from jaxcr.spatial.animals import variables_of
from jaxcr.spatial.binding import habitat_of, suited
from jaxcr.spatial.design_data import SpatialSettings, SurveyDesignData
from jaxcr.spatial.detection import SpatialRateMap
from jaxcr.spatial.layout import SpatialLayout
from jaxcr.spatial.one_draw import OneDraw
from jaxcr.spatial.scales import detector_gap
from jaxcr.spatial.trapping import drawn_population, trapped

_OVER_TIME = "occasion_covariates", "survey_covariates"


def simulator(settings: SpatialSettings, truth: Truth, design: StudyDesign) -> Simulator:
    truth = {**settings.fixed, **truth}
    layout = layout_for(settings.changed(priors={}, fixed=truth), truth, design)
    areas = np.bincount(layout.groups, layout.raster.areas) * KILOMETRES[layout.data.unit] ** 2
    if settings.is_open and {"D", "D_expected"} & set(truth):
        raise ModelError("An open model's truth takes N, the animals that were ever alive.")
    density = truth.pop("D_expected", None)
    if density is not None and {"N", "N_group", "D"} & set(truth):
        raise ModelError("The truth takes one of D_expected, D and N, not several.")
    if "D" in truth:
        truth["N"] = total_of(truth, areas.sum())
    name = "N_group" if settings.grouped else "N"
    values, rate_map = layout.true_values(*([name] if density is None else []))
    if density is not None:
        means = positive_number("The true D_expected", density) * areas
        whole_number("The N that D_expected implies", round(means.sum()), 0, MOST_ANIMALS)
        return partial(_simulate_poisson, layout, rate_map, values, means)
    totals = [whole_number(name, total, 0, MOST_ANIMALS) for total in _totals(layout, truth[name])]
    return partial(_simulate_fixed, layout, rate_map, values, totals)


def truths(
    settings: SpatialSettings, design: StudyDesign, count: int, rng: np.random.Generator
) -> list[dict]:
    layout = layout_for(settings, numbered_labels(settings.priors, settings.fixed), design)
    drawn = layout.truths(count, rng)
    for truth in drawn if settings.grouped else ():
        truth["N_group"] = dict(zip(layout.data.surveys, truth["N_group"].values(), strict=True))
    return drawn


def layout_for(
    settings: SpatialSettings, truth: dict[str, Any], design: StudyDesign
) -> SpatialLayout:
    """The truth's dicts by label become lists."""
    if settings.habitat is None and settings.buffer is None:
        raise ModelError("To simulate, the model needs habitat= or buffer=, where N animals live.")
    check_simulable(settings.kinds)
    design_data = SurveyDesignData(*suited(settings, _empty(design)))
    kinds, labels = {}, {}
    for name in design_data.of_animals:
        if name == MIXTURE:
            mixture_in(truth, [str(k + 1) for k in range(settings.mixtures)])
            continue
        is_number = f"{name}_mean" in (*truth, *settings.priors, *settings.fixed)
        kinds[name] = settings.kind(name, "normal" if is_number else "categorical")
        if kinds[name] == "categorical":
            labels[name] = unpack(truth, f"{name}_prob")
    numbers = {name: kind for name, kind in kinds.items() if name not in labels}
    stand_ins = {f"{name}_{moment}": 1 for name in numbers for moment in ("mean", "sd")}
    variables = variables_of(design_data, kinds, labels, usual_values(numbers, stand_ins | truth))
    scale = detector_gap(design_data.data) or settings.buffer or 1.0
    spreads = dict.fromkeys(numbers, Spread(1.0, 1.0))
    raster = habitat_of(design_data, scale / 2)
    return SpatialLayout(design_data.settings, variables, design_data, raster, spreads, scale)


def _empty(design: StudyDesign) -> Spatial:
    """The study before anything is detected."""
    check_design(design, ["detectors", "detector"], ["occasions", "unit", "surveys", *_OVER_TIME])
    unit, occasions = checked_unit(design.get("unit", "m")), design.get("occasions")
    detectors = design["detectors"]
    found = read_detectors(
        pd.DataFrame(detectors) if isinstance(detectors, dict) else detectors, unit
    )
    if occasions is None and found.effort.ndim == 1:
        raise ModelError("The design needs occasions=.")
    named = occasions if isinstance(occasions, Mapping) else design.get("surveys", 1)
    if not np.iterable(named):
        named = range(1, whole_number("surveys", named, 1, LIMITS["surveys"]) + 1)
    surveys = tuple(
        dict.fromkeys(map(cell_text, named if found.surveys is None else found.surveys))
    )
    lengths = checked_lengths(
        surveys, found.effort.shape[-1] if occasions is None else occasions, found
    )
    problems = {
        name: covariate.problem for name, covariate in found.covariates.items() if covariate.problem
    }
    kind, nothing = checked_kind(design["detector"]), pd.DataFrame()
    array = laid_out(found, lengths)
    data = Spatial(
        *(nothing, nothing, nothing, *array),
        surveys=surveys,
        detector=kind,
        unit=unit,
        _source="Simulated data",
        _notes=(),
        _problems=problems,
        crs=found.crs,
    )
    return with_covariates(data, design.get(_OVER_TIME[0]), design.get(_OVER_TIME[1]))


def _totals(layout: SpatialLayout, given: Any) -> list:
    if not layout.settings.grouped:
        return [given]
    by_survey = {cell_text(k): x for k, x in given.items()} if isinstance(given, Mapping) else {}
    if set(by_survey) != set(layout.data.surveys):
        raise ModelError(f"N_group is a dict with a value for: {listed(layout.data.surveys)}.")
    return [by_survey[survey] for survey in layout.data.surveys]


def _simulate_poisson(
    layout: SpatialLayout,
    rate_map: SpatialRateMap,
    values: Values,
    means: np.ndarray,
    rng: np.random.Generator,
) -> Spatial:
    return _simulate_fixed(layout, rate_map, values, rng.poisson(means).tolist(), rng)


def _simulate_fixed(
    layout: SpatialLayout,
    rate_map: SpatialRateMap,
    values: Values,
    totals: list[int],
    rng: np.random.Generator,
) -> Spatial:
    """Any random effects are drawn for this one study."""
    draw = OneDraw.of(layout, rate_map, layout.with_effects(values, rng))
    return trapped(draw, drawn_population(draw, totals, rng), rng)[0]
