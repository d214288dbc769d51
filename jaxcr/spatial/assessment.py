"""A spatial model's replicates of its data, and its likelihood animal by animal."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxcr.contracts.assessment import Assessment
from jaxcr.data.spatial.container import Spatial
from jaxcr.individuals import assessment, tallies
from jaxcr.individuals.described import describe, describe_together
from jaxcr.parameters.abundance import COUNTS, totals_in
from jaxcr.parameters.arrays import Values
from jaxcr.spatial.binding import itemised, join
from jaxcr.spatial.design_data import SpatialSettings, survey_places
from jaxcr.spatial.gridded import Gridded
from jaxcr.spatial.likelihood import SpatialStudy
from jaxcr.spatial.one_draw import OneDraw
from jaxcr.spatial.trapping import Inhabitants, drawn_centres, drawn_population, trapped

_COPIES = 5  # Of each seen animal, for each that it stands for, so that one is nearly surely seen.
_ADVICE = {
    "counts by animal": (
        "Try mixture, bk or a class such as sex in the formulas for baseline and sigma."
    ),
    "counts by detector": (
        "Try a covariate of the detectors in baseline, or of the habitat or s(x, y) in density."
    ),
    "movements": "Try detection='HEX', or mixture in the formula for sigma.",
    "animals by survey": "Try survey or Survey in the formula for density; or time in f's.",
    "times detected by survey": "Try survey or (1 | survey) in the formula for baseline.",
    "moves by survey": "Try survey or (1 | survey) in the formula for sigma.",
    "animals by first survey": "Try time in the formulas for phi and f, or survey in baseline's.",
    "shifts between surveys": (
        "Animals seem to move their centres between surveys, which makes sigma too high and phi "
        "too low. For density, fit SCR(density='~ survey'), which lets them move."
    ),
}


def assess(settings: SpatialSettings, data: Spatial) -> Assessment:
    study, _ = join(settings, data)
    layout, seen, data = study.layout, study.seen, study.layout.data
    fixed = study.space.fixed
    sources = partial(layout.sources, study.rate_map, fixed)
    removed = data.animals["removed"].to_numpy()
    rates = assessment.removal_rates(_caught(data), removed)

    def replicate(values: Values, rng: np.random.Generator) -> Spatial:
        draw, totals = OneDraw.of(layout, study.rate_map, {**fixed, **values}), totals_in(values)
        if study.is_empirical:
            drawn = _of_like_animals(study, draw, totals, rng)
        else:
            drawn = trapped(draw, drawn_population(draw, totals, rng), rng)[0]
        if not rates.any():
            return drawn
        free, is_removed = assessment.removals(_caught(drawn), rates, rng)
        drawn = replace(drawn, captures=drawn.captures[free[_cells(drawn)]])
        return _with_rows(drawn, ~_were_removed(drawn, is_removed))

    tables = [tallies.spatial(data)]
    tables += [tallies.by_survey(data)] if len(data.surveys) > 1 else []
    tables += [tallies.across_surveys(data)] if "phi" in layout.predictors else []
    covariates = study.space, seen.variables, seen.carried, np.ones(seen.total)
    if not study.is_empirical:
        tables.append(tallies.covariates(seen.variables.statics.names, data))
    detectors = data.detectors[["x", "y"]].to_numpy()
    subject = f"the detections at {data.detector} detectors"
    return Assessment(
        subject=subject
        + (", with animals linked across surveys" if "phi" in layout.predictors else ""),
        records=(data.captures.to_numpy(), removed, detectors, data.effort, data.unit),
        described=() if study.is_empirical else describe(*covariates),
        together=None if study.is_empirical else describe_together(*covariates),
        meanings=dict.fromkeys(COUNTS, (layout.settings.buffer, f"{study.areas.sum():.3g}"))
        | dict.fromkeys(["baseline", "sigma", "z"], layout.settings.curve),
        surveys=study.groups,
        itemised=itemised(Gridded.build(study))._replace(sources=sources),
        replicate=replicate,
        tallies=tallies.together(*tables),
        advice=_ADVICE,
    )


def _of_like_animals(
    study: SpatialStudy, draw: OneDraw, totals: list[int], rng: np.random.Generator
) -> Spatial:
    """A record for each seen animal's covariates, given that it is seen."""
    variables, carried = study.seen.variables, study.seen.carried
    copies = int(np.ceil(_COPIES * sum(totals) / study.seen.total))
    originals = np.repeat(np.argsort(study.groups, kind="stable"), copies)
    counts = np.bincount(study.groups, minlength=len(totals)) * copies
    animals = Inhabitants(
        *drawn_centres(draw, counts.tolist(), rng),
        classes=variables.class_of(carried.label_index)[originals],
        numbers=variables.statics.named(carried.statics[originals], np),
    )
    drawn, which = trapped(draw, animals, rng)
    first_copies = pd.Series(which).groupby(originals[which]).transform("min").to_numpy()
    return _with_rows(drawn, which == first_copies)


def _were_removed(data: Spatial, is_removed: np.ndarray) -> np.ndarray:
    """For each row of the animals, whether that animal was removed in an earlier survey."""
    surveys = survey_places(data, data.animals)
    ends = pd.Series(np.where(is_removed, surveys, np.inf)).groupby(data.animals["animal"])
    return surveys > ends.transform("min").to_numpy()


def _with_rows(data: Spatial, is_kept: np.ndarray) -> Spatial:
    """With only these rows of the animals."""
    if is_kept.all():
        return data
    captures = data.captures[is_kept[data.captures["animal"]]]
    return replace(
        data,
        captures=captures.assign(animal=(np.cumsum(is_kept) - 1)[captures["animal"]]),
        animals=data.animals[is_kept].reset_index(drop=True),
        covariates=data.covariates[is_kept].reset_index(drop=True),
    )


def _cells(data: Spatial) -> tuple[np.ndarray, np.ndarray]:
    return data.captures["animal"].to_numpy(int), data.captures["occasion"].to_numpy(int) - 1


def _caught(data: Spatial) -> np.ndarray:
    caught = np.zeros((len(data.animals), data.effort.shape[1]), dtype=bool)
    caught[_cells(data)] = True
    return caught
