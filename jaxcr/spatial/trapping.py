"""Simulate animals in a habitat, their lives, and their detections. All is on the host."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcr.data.spatial.container import Spatial
from jaxcr.data.tables.columns import frame_of
from jaxcr.hmm.simulated_chains import pick, simulated_histories
from jaxcr.individuals.covariates import log_shares
from jaxcr.individuals.truths import categories
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.design_data import grid_cells
from jaxcr.spatial.detection import Rates
from jaxcr.spatial.layout import SpatialLayout
from jaxcr.spatial.one_draw import OneDraw
from jaxcr.spatial.presence import Turnover, life_chain
from jaxcr.spatial.raster import by_survey, pairs_within
from jaxcr.spatial.warnings import sigmas

_FEW_PAIRS = 2**16  # Of an animal and a detector. Up to so many, none is left out.
_CAPTURES = pd.Index(["animal", "occasion", "detector", "count"])
_REACHES = {"HN": 6.5, "EX": 22.0, "HR": 1e6}  # In sigma. A curve is then below 1e-9.


class Inhabitants(NamedTuple):
    grounds: Int[np.ndarray, " animals"]  # Their layers of the raster
    centres: Float[np.ndarray, "animals 2"]
    classes: Int[np.ndarray, " animals"]
    numbers: Values


def drawn_population(draw: OneDraw, totals: list[int], rng: np.random.Generator) -> Inhabitants:
    """So many in each group."""
    variables = draw.layout.variables
    grounds, centres = drawn_centres(draw, totals, rng)
    shares = np.exp(log_shares(variables.labels, draw.values, np))
    classes, numbers = categories(shares, np.zeros(len(grounds), dtype=int), rng), {}
    if variables.statics.names:
        mean, factor = variables.statics.moments(draw.values, classes, np)
        numbers = variables.statics.named(mean + rng.standard_normal(mean.shape) @ factor.T, np)
    return Inhabitants(grounds, centres, classes, numbers)


def drawn_centres(
    draw: OneDraw, totals: list[int], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Their grounds, and their places."""
    layout, raster = draw.layout, draw.layout.raster
    masses = raster.areas * draw.density[layout.habitats.row_index]
    shares = (masses * (layout.groups == group) for group in range(len(totals)))
    pixels = np.concatenate(
        [rng.choice(len(p), total, p=p / p.sum()) for p, total in zip(shares, totals, strict=True)]
    )
    centres = (raster.squares[pixels, 1:] + rng.random((len(pixels), 2))) * raster.side
    return raster.surveys[pixels], centres


def trapped(
    draw: OneDraw, animals: Inhabitants, rng: np.random.Generator
) -> tuple[Spatial, np.ndarray]:
    """The data that these animals give; and which animal each row of the data's is."""
    layout, data = draw.layout, draw.layout.data
    rates = draw.rates(animals.classes, animals.numbers)
    is_present = _presence(layout, rates, animals, rng)
    visits = np.hstack(list(_visits(layout, rates, animals, is_present, rng)))
    keys, visits[0] = np.unique(visits[0], return_inverse=True)
    in_order = visits.T[np.lexsort(visits[2::-1])]
    seen, surveys = np.divmod(keys, len(data.surveys))
    described = {
        "survey": np.array(data.surveys, dtype=object)[surveys],
        "animal": (np.unique(seen, return_inverse=True)[1] + 1).astype(str).astype(object),
        "removed": np.zeros(len(seen), dtype=bool),
    }
    labels = layout.variables.labels
    covariates = {
        name: np.array(labels[name], dtype=object)[cells[animals.classes[seen]]]
        for name, cells in grid_cells(labels).items()
        if name not in layout.variables.built_in
    }
    covariates |= {name: values[seen] for name, values in animals.numbers.items()}
    recorded = replace(
        data,
        captures=pd.DataFrame(in_order, columns=_CAPTURES),
        animals=frame_of(described, len(seen)),
        covariates=frame_of(covariates, len(seen)),
    )
    return recorded, seen


def _presence(
    layout: SpatialLayout, rates: Rates, animals: Inhabitants, rng: np.random.Generator
) -> Bool[np.ndarray, "animals surveys"]:
    count, surveys = len(animals.grounds), len(layout.data.surveys)
    if "phi" not in layout.predictors:
        return animals.grounds[:, None] == np.arange(surveys)
    chances = Turnover(np.diff(layout.design_data.times)).chances(rates, np.arange(count), np)
    waiting = np.cumprod(np.vstack([np.ones(count), chances["1 - entry"][:-1, 0, :, 0]]), axis=0)
    entries = pick(waiting * chances["entry"][:, 0, :, 0], rng.random(count))
    certain = np.ones((surveys, 1, 1, 1))
    chances |= {"p": certain, "1 - p": 1 - certain}
    return simulated_histories(life_chain(), chances, entries, 0 * entries, rng) > 0


def _visits(
    layout: SpatialLayout,
    rates: Rates,
    animals: Inhabitants,
    is_present: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[Int[np.ndarray, "4 visits"]]:
    """Who was recorded when, where and how often, occasion by occasion.

    An animal's number there is its place among (animals, surveys).
    """
    data, surveys = layout.data, layout.design_data.surveys
    visitors, detectors, distances = _pairs(layout, rates, animals, is_present)
    stays = visitors * len(data.surveys) + surveys[detectors]  # Responses last within a survey.
    just_met = ever_met = np.zeros(len(visitors), dtype=bool)
    for occasion, (effort, kinds) in enumerate(zip(data.effort.T, layout.kinds.T, strict=True)):
        responses = {"bk": ever_met, "Bk": just_met}
        for anywhere in {"b", "B"} & set(layout.design_data.responses):
            responses[anywhere] = np.isin(stays, stays[responses[f"{anywhere}k"]])
        cases = layout.cases(kinds[detectors], responses)
        hazards = effort[detectors] * rates.hazard(visitors, cases, distances, np)
        if data.detector == "binomial":
            trials = np.ceil(effort[detectors]).astype(int)
            counts = rng.binomial(trials, -np.expm1(-hazards / np.maximum(trials, 1)))
        else:
            counts = rng.poisson(np.minimum(hazards, 1e9))
        pairs = np.flatnonzero(counts)
        if data.detector not in ("count", "binomial"):
            pairs = pairs[np.argsort(rng.beta(1, counts[pairs]))]  # By the time of the first visit
            pairs = pairs[_recorded(data.detector, stays[pairs], detectors[pairs])]
            counts = np.ones_like(counts)
        just_met = np.zeros(len(visitors), dtype=bool)
        just_met[pairs] = True
        ever_met = ever_met | just_met
        yield np.array([stays[pairs], 0 * pairs + occasion + 1, detectors[pairs], counts[pairs]])


def _pairs(
    layout: SpatialLayout, rates: Rates, animals: Inhabitants, is_present: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each animal with each detector that it could meet, and their distance."""
    rows, surveys = np.nonzero(is_present)
    reach = 1e20
    if len(rows) * len(layout.detector_xy) > _FEW_PAIRS:
        reach = _REACHES[layout.settings.curve] * _widest(rates)
    detectors = by_survey(layout.design_data.surveys, layout.detector_xy)
    animal_index, places, distances = pairs_within(
        by_survey(surveys, animals.centres[rows]), detectors, reach
    )
    return rows[animal_index], places, distances


def _widest(rates: Rates) -> float:
    """The greatest sigma, among animals that span the classes and the range of each number."""
    ends = [end(values) for values in rates.numbers.values() for end in (np.argmin, np.argmax)]
    some = np.r_[np.unique(rates.classes, return_index=True)[1], ends].astype(int)
    numbers = {name: values[some] for name, values in rates.numbers.items()}
    return float(sigmas(replace(rates, classes=rates.classes[some], numbers=numbers)).max())


def _recorded(detector: str, animals: np.ndarray, traps: np.ndarray) -> np.ndarray:
    """Among visits in order of time. A trap holds the animal; a single-catch trap then shuts."""
    if detector == "proximity":
        return np.arange(len(animals))
    if detector == "multi":
        return np.unique(animals, return_index=True)[1]
    held, shut, kept = set(), set(), []
    for row, (animal, trap) in enumerate(zip(animals.tolist(), traps.tolist(), strict=True)):
        if animal not in held and trap not in shut:
            held.add(animal)
            shut.add(trap)
            kept.append(row)
    return np.array(kept, dtype=int)
