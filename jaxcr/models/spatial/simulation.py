"""Simulated spatial captures, and truths drawn from the priors."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.contracts.model import Simulator, StudyDesign, Truth
from jaxcr.data.columns import frame_of
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.detectors import read_detectors
from jaxcr.data.spatial.placing import placed
from jaxcr.data.spatial.read import checked_kind
from jaxcr.data.spatial.surveys import checked_lengths, laid_out
from jaxcr.data.text import cell_text
from jaxcr.data.units import KILOMETRES, checked_unit
from jaxcr.design.arrays import Values
from jaxcr.design.predictor import MIXTURE, grid_cells
from jaxcr.errors import ModelError, listed, positive_number, whole_number
from jaxcr.models.spatial.binding import habitat_of
from jaxcr.models.spatial.detection import Rates, SpatialPredictors
from jaxcr.models.spatial.layout import SpatialLayout, SpatialSettings
from jaxcr.models.spatial.scales import detector_gap
from jaxcr.models.truths import (
    MOST_ANIMALS,
    categories,
    check_design,
    checked_truth,
    mixture_in,
    numbered_labels,
    total_of,
    truths_from_priors,
    unpack,
)

_CHUNK = 2**20


def simulator(settings: SpatialSettings, truth: Truth, design: StudyDesign) -> Simulator:
    truth = {**settings.fixed, **truth}
    layout, truth = _layout(settings._replace(priors={}, fixed=truth), truth, design)
    areas = np.bincount(layout.groups, layout.raster.areas) * KILOMETRES[layout.data.unit] ** 2
    density = truth.pop("D_expected", None)
    if density is not None and {"N", "N_group", "D"} & set(truth):
        raise ModelError("The truth takes one of D_expected, D and N, not several.")
    if "D" in truth:
        truth["N"] = total_of(truth, areas.sum())
    declared, predictors = layout.declare({}, truth, "The truth")
    name = "N_group" if settings.grouped else "N"
    values = checked_truth(truth | layout.absorbed, declared, *([name] if density is None else []))
    rates = partial(_rates, layout, predictors, values)
    if density is not None:
        means = positive_number("The true D_expected", density) * areas
        whole_number("The N that D_expected implies", round(means.sum()), 0, MOST_ANIMALS)
        return partial(_simulate_poisson, layout, rates, means)
    totals = [whole_number(name, total, 0, MOST_ANIMALS) for total in _totals(layout, truth[name])]
    return partial(_simulate_fixed, layout, rates, totals)


def truths(
    settings: SpatialSettings, design: StudyDesign, count: int, rng: np.random.Generator
) -> list[dict]:
    layout, _ = _layout(settings, numbered_labels(settings.priors, settings.fixed), design)
    declared, predictors = layout.declare(settings.priors, settings.fixed)
    given = settings.priors, {**settings.fixed, **layout.absorbed}
    drawn = truths_from_priors(declared, predictors.coefficients.values(), *given, count, rng)
    for truth in drawn if settings.grouped else ():
        truth["N_group"] = dict(zip(layout.data.surveys, truth["N_group"].values(), strict=True))
    return [{k: x for k, x in truth.items() if k not in layout.absorbed} for truth in drawn]


def _layout(
    settings: SpatialSettings, truth: dict[str, Any], design: StudyDesign
) -> tuple[SpatialLayout, dict[str, Any]]:
    if settings.habitat is None and settings.buffer is None:
        raise ModelError("To simulate, the model needs habitat= or buffer=, where N animals live.")
    data = _empty(design)
    if settings.habitat is not None:
        settings = settings._replace(habitat=placed(settings.habitat, settings.habitat_crs, data))
    classes = [str(k + 1) for k in range(settings.mixtures)]
    labels = {
        name: mixture_in(truth, classes) if name == MIXTURE else unpack(truth, f"{name}_prob")
        for name in settings.of_animals(data)
    }
    scale = detector_gap(data) or settings.buffer or 1.0
    return SpatialLayout(
        settings, data, habitat_of(settings, data, scale / 2), labels, scale
    ), truth


def _empty(design: StudyDesign) -> Spatial:
    """The study before anything is detected."""
    check_design(design, ["detectors", "detector"], ["occasions", "unit"])
    unit, occasions = checked_unit(design.get("unit", "m")), design.get("occasions")
    detectors = design["detectors"]
    found = read_detectors(
        pd.DataFrame(detectors) if isinstance(detectors, dict) else detectors, unit
    )
    if occasions is None and found.effort.ndim == 1:
        raise ModelError("The design needs occasions=.")
    named = occasions if isinstance(occasions, Mapping) else ["1"]
    surveys = tuple(
        dict.fromkeys(map(cell_text, named if found.surveys is None else found.surveys))
    )
    lengths = checked_lengths(
        surveys, found.effort.shape[-1] if occasions is None else occasions, found
    )
    problems = {name: own.problem for name, own in found.covariates.items() if own.problem}
    kind, nothing = checked_kind(design["detector"]), pd.DataFrame()
    array = laid_out(found, lengths)
    return Spatial(
        *(nothing, nothing, nothing, *array),
        surveys=surveys,
        detector=kind,
        unit=unit,
        _source="Simulated data",
        _notes=(),
        _problems=problems,
        crs=found.crs,
    )


def _totals(layout: SpatialLayout, given: Any) -> list:
    if not layout.settings.grouped:
        return [given]
    by_survey = {cell_text(k): x for k, x in given.items()} if isinstance(given, Mapping) else {}
    if set(by_survey) != set(layout.data.surveys):
        raise ModelError(f"N_group is a dict with a value for: {listed(layout.data.surveys)}.")
    return [by_survey[survey] for survey in layout.data.surveys]


def _simulate_poisson(
    layout: SpatialLayout, rates: Callable[..., Rates], means: np.ndarray, rng: np.random.Generator
) -> Spatial:
    return _simulate_fixed(layout, rates, rng.poisson(means).tolist(), rng)


def _simulate_fixed(
    layout: SpatialLayout, rates: Callable[..., Rates], totals: list[int], rng: np.random.Generator
) -> Spatial:
    return simulate(layout, rates(rng), totals, rng)


def _rates(
    layout: SpatialLayout, predictors: SpatialPredictors, values: Values, rng: np.random.Generator
) -> Rates:
    """With any random effects drawn for one study."""
    vectors = {
        name: own.vector(own.with_effects(values, rng)) for name, own in layout.linears.items()
    }
    return predictors.rates(values, vectors, np)


def simulate(
    layout: SpatialLayout, rates: Rates, totals: list[int], rng: np.random.Generator
) -> Spatial:
    raster, data = layout.raster, layout.data
    masses = raster.areas * rates.density[layout.habitats.places]
    shares = (masses * (layout.groups == group) for group in range(len(totals)))
    pixels = np.concatenate(
        [rng.choice(len(p), total, p=p / p.sum()) for p, total in zip(shares, totals, strict=True)]
    )
    centres = (raster.squares[pixels, 1:] + rng.random((len(pixels), 2))) * raster.side
    classes = categories(np.exp(rates.log_shares), np.zeros(len(pixels), dtype=int), rng)
    before, rows = np.zeros(len(pixels), dtype=int), []
    for occasion in range(data.effort.shape[1]):
        animals = raster.surveys[pixels], centres, classes, before
        found = _detections(data.detector, _hazards(layout, rates, occasion, *animals), rng)
        before[found["animal"]] = rates.log_sigma.shape[1] - 1
        rows.append(found.assign(occasion=occasion + 1))
    captures = pd.concat(rows)[["animal", "occasion", "detector", "count"]]
    seen, captures["animal"] = np.unique(captures["animal"], return_inverse=True)
    described = {
        "survey": np.array(data.surveys, dtype=object)[raster.surveys[pixels[seen]]],
        "animal": np.arange(1, len(seen) + 1).astype(str).astype(object),
        "removed": np.zeros(len(seen), dtype=bool),
    }
    labels = {
        name: np.array(layout.labels[name], dtype=object)[cells[classes[seen]]]
        for name, cells in grid_cells(layout.labels).items()
        if name != MIXTURE or not layout.settings.has_mixture(data)
    }
    return replace(
        data,
        captures=captures.sort_values(["animal", "occasion", "detector"], ignore_index=True),
        animals=frame_of(described, len(seen)),
        covariates=frame_of(labels, len(seen)),
    )


def _hazards(
    layout: SpatialLayout,
    rates: Rates,
    occasion: int,
    surveys: np.ndarray,
    centres: np.ndarray,
    classes: np.ndarray,
    before: np.ndarray,
) -> Iterator[tuple[int, np.ndarray]]:
    """(animals, detectors) in chunks, each with its first animal."""
    size = max(_CHUNK // len(layout.places), 1)
    for start in range(0, max(len(centres), 1), size):
        own = slice(start, start + size)
        distances = np.hypot(*np.moveaxis(centres[own, None] - layout.places, -1, 0))
        hazards = rates.hazard(layout.kinds[None, :, occasion], distances, np)
        hazards = hazards[classes[own], before[own], np.arange(len(distances))]
        yield (
            start,
            hazards * layout.data.effort[:, occasion] * (surveys[own, None] == layout.surveys),
        )


def _detections(
    detector: str, hazards: Iterator[tuple[int, np.ndarray]], rng: np.random.Generator
) -> pd.DataFrame:
    """Visits are a Poisson process. A trap holds the animal; a single-catch trap then shuts."""
    parts = []
    for start, chunk in hazards:
        counts = rng.poisson(np.minimum(chunk, 1e9))
        animals, places = np.nonzero(counts)
        parts.append(np.column_stack([start + animals, places, counts[animals, places]]))
    visits = pd.DataFrame(np.concatenate(parts), columns=["animal", "detector", "count"])
    if detector == "count":
        return visits
    visits = visits.iloc[np.argsort(rng.beta(1, visits["count"]))].assign(count=1)
    if detector != "single":
        return visits if detector == "proximity" else visits.drop_duplicates("animal")
    held, shut, kept = set(), set(), []
    for row, (animal, trap) in enumerate(zip(visits["animal"], visits["detector"], strict=True)):
        if animal not in held and trap not in shut:
            held.add(animal)
            shut.add(trap)
            kept.append(row)
    return visits.iloc[kept]
