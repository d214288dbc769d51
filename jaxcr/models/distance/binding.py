"""Join a distance-sampling model to its data."""

import math
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from jaxcr.contracts import Offers
from jaxcr.contracts.assessment import Itemised
from jaxcr.contracts.empirical import Empirical, stratum_abundance
from jaxcr.contracts.integrated import Integrated
from jaxcr.contracts.model import Bound
from jaxcr.data.distance.read import Distances
from jaxcr.errors import ModelError
from jaxcr.individuals import empirical, formula_warnings
from jaxcr.individuals.covariate_defaults import codes_as_labels
from jaxcr.individuals.covariates import coded_as_numbers
from jaxcr.individuals.variables import Carried
from jaxcr.models.distance.clumping import CLUMPING
from jaxcr.models.distance.detection import Detection, DistanceRecords, Profiles
from jaxcr.models.distance.horvitz_thompson import Composition, StratumTotals
from jaxcr.models.distance.layout import DistanceSettings
from jaxcr.models.distance.population import (
    BOOTSTRAP,
    Bootstrapped,
    ByProfile,
    Covered,
    Parametric,
)
from jaxcr.models.distance.region import BY_STRATUM, Region, covered_individuals
from jaxcr.models.distance.selection import Selection, group_sizes, select
from jaxcr.models.distance.warnings import doubts, notes, review
from jaxcr.parameters.abundance import build_abundance
from jaxcr.parameters.arrays import Array, Values, distinct_rows, pad, row_bucket
from jaxcr.parameters.design_data import grid_shape
from jaxcr.parameters.randomness import Random
from jaxcr.parameters.rate_map import RateMap
from jaxcr.parameters.space import Declaration, build_space
from jaxcr.parameters.terms import Scaling

_ESTIMATES = "D", "N_region", "D_stratum", "N_stratum", "N", "D_covered"


@dataclass(frozen=True)
class Derived:
    """All that follows from a draw of N and of the detection curve."""

    covered: float | None  # In km².
    seen: int
    members: float | None  # Of the groups that were seen.
    region: Region | None
    composition: Composition | None

    def __call__(self, random: Random, values: Values) -> Values:
        found = {name: value for name, value in values.items() if not name.startswith("_")}
        if self.members is not None:
            found["N_individuals"] = covered_individuals(random, values, self.seen, self.members)
        for suffix in "", "_individuals":
            if self.covered and f"N{suffix}" in found:
                density = found[f"N{suffix}"] / self.covered
                found |= {f"D{suffix}": density, f"D_covered{suffix}": density}
        if self.region is not None:
            found |= self.region.drawn(random, values)
        if self.composition is not None:
            found |= self.composition.drawn(random, values)
        return found


def bind(settings: DistanceSettings, data: Distances) -> Bound:
    used = select(settings, data)
    layout, seen, sizes = used.layout, len(used.rows), group_sizes(used.data)
    given = settings.priors, settings.fixed

    covariates = carried(used)
    declared, rate_map = declared_for(used)
    space, words = build_space(
        [*declared, BOOTSTRAP] if layout.settings.empirical else declared, *given
    )
    words.pop(BOOTSTRAP.name, None)
    abundance, abundance_words = build_abundance(np.array([float(seen)]), *given)
    detection, record_of = _detection(used, covariates, rate_map)
    profile_of = np.asarray(detection.records.profiles)[record_of]

    region, strata, transect_of = None, used.strata, used.data._transect_of
    stratum_of = np.zeros(seen, dtype=int)
    if strata is not None and transect_of is not None:
        stratum_of = strata.of_transects[transect_of]
        follows_total = not layout.settings.empirical or abundance_words["N"] != "1/N"
        prior = abundance if follows_total else None
        region, clumping_words = Region.build(strata, transect_of, sizes, prior, *given)
        words |= clumping_words
    elif CLUMPING.name in (*settings.priors, *settings.fixed):
        raise ModelError(f"{CLUMPING.name} needs data with transects and their effort.")
    totals = None
    if region is not None or sizes is not None:
        shape = len(strata.names) if strata else 1, len(detection.profiles.counts)
        totals = StratumTotals.build(shape, stratum_of, profile_of, sizes)

    population: Bootstrapped | Parametric
    composition, alternative = None, None
    if layout.settings.empirical:
        levels = tuple((name, len(levels)) for name, levels in layout.variables.labels.items())
        composition = Composition(layout.variables.statics.names, levels)
        population = Bootstrapped(space, abundance, detection, totals, composition)
        itemised, groups = cast(Integrated, _by_profile(population).target), profile_of
    else:
        population = Parametric(space, abundance, detection, totals, tuple(layout.variables.labels))
        itemised, groups = Integrated.build(population), 0 * profile_of
        if layout.described.checkable:
            build = partial(_by_profile, population)
            described = settings, layout.described, covariates
            alternative = empirical.alternative(build, *described)

    dims, coords = _labels(used, region)
    said = notes(used, data, region, grouped=sizes is not None)
    members = None if sizes is None else float(sizes.sum())
    numbers = {name: used.columns[name] for name in layout.variables.statics.names}
    estimates = [name + suffix for suffix in ("", "_individuals") for name in _ESTIMATES]
    return Bound(
        Offers(Integrated.build(population), population),
        abundance_words | words,
        order=(*estimates, CLUMPING.name, *layout.sigma.labels, "sigma", "z"),
        dims=dims,
        coords=coords,
        parameters=layout.for_likelihood(rate_map, itemised),
        units={"sigma": data.unit},
        warnings=(*_formula_doubts(settings, used, numbers), *doubts(used, data, region)),
        forewarnings=formula_warnings.size_doubts(space.size, seen, seen),
        notes=(*said, empirical.NOTE) if layout.settings.empirical else tuple(said),
        derive=Derived(used.covered, seen, members, region, composition),
        review=review,
        empirical=alternative,
        revisions=codes_as_labels(settings, numbers),
        itemised=Itemised(
            itemised, pd.Series(1, used.rows), record_of, groups, log_records=_log_records
        ),
    )


def declared_for(used: Selection) -> tuple[list[Declaration], RateMap]:
    layout, seen = used.layout, len(used.rows)
    sample = layout.sigma.rows(used.columns, seen) / math.sqrt(seen)
    scaling = Scaling(sample, math.log(layout.scale), information=seen)
    return layout.declare(
        lambda name: scaling, carried(used).spreads(layout.variables, np.ones(seen))
    )


def carried(used: Selection) -> Carried:
    """The covariates of each detection, all of which are in one group."""
    layout, seen = used.layout, len(used.rows)
    label_index = [
        np.zeros(seen, dtype=int),
        *(used.columns[name] for name in layout.variables.labels),
    ]
    numbers = np.reshape(
        [used.columns[name] for name in layout.variables.statics.names], (-1, seen)
    ).T
    return Carried(
        np.column_stack(label_index),
        layout.variables.statics.to_normal(numbers),
        np.zeros((seen, 0, 0)),
    )


def _detection(
    used: Selection, covariates: Carried, rate_map: RateMap
) -> tuple[Detection, np.ndarray]:
    """With each detection's place among its records."""
    layout, strip, measured = used.layout, used.strip, used.data._measured
    classes = np.ravel_multi_index(
        tuple(covariates.label_index.T), (1, *grid_shape(layout.variables.labels))
    )
    first, profile_of = distinct_rows(classes, covariates.statics)
    size = (
        row_bucket(len(first), least=20, costly=320)
        if layout.variables.statics.names
        else len(first)
    )
    profiles = Profiles(
        classes=pad(classes[first], size),
        numbers=pad(covariates.statics[first], size),
        counts=np.bincount(profile_of, minlength=size).astype(float),
    )
    first, record_of = distinct_rows(profile_of, *measured)
    is_banded = bool(measured.banded.any())
    size = row_bucket(len(first), least=10, costly=320) if is_banded else row_bucket(len(first))
    records = DistanceRecords(
        profiles=pad(profile_of[first], size),
        far=pad(measured.far[first], size),
        near=pad(measured.near[first], size) if is_banded else None,
        counts=np.bincount(record_of, minlength=size).astype(float),
    )
    detection = Detection(
        rate_map=rate_map,
        log_right=np.log(np.array(strip.right)),
        inner=np.array(strip.left / strip.right) if strip.left else None,
        profiles=profiles,
        records=records,
        curve=layout.settings.curve,
        power=strip.power,
        statics=layout.variables.statics,
    )
    return detection, record_of


def _by_profile(population: Covered) -> Empirical:
    """The same model of detection, with nothing said of the covariates' distribution."""
    detection, counts = population.detection, population.detection.profiles.counts
    space = population.space.only(detection.names)
    by_profile = ByProfile(space, stratum_abundance(counts), detection, None)
    return Empirical(Integrated.build(by_profile), counts[None])


def _log_records(target: Integrated, values: Values) -> Array:
    return cast(Covered, target.population).log_records(values)


def _labels(
    used: Selection, region: Region | None
) -> tuple[dict[str, tuple[str, ...]], dict[str, list]]:
    """The trailing dimensions of the draws, and the labels along each."""
    dims, coords = used.layout.labelled
    names = [] if region is None else region.strata.names
    if len(names) > 1:
        # A formula's own `stratum` lacks any in which nothing was seen.
        dim = "stratum" if coords.get("stratum", names) == names else "surveyed_stratum"
        return dims | dict.fromkeys([*BY_STRATUM, CLUMPING.name], (dim,)), coords | {dim: names}
    return dims, coords


def _formula_doubts(
    settings: DistanceSettings, used: Selection, numbers: dict[str, np.ndarray]
) -> list[str]:
    unnamed = (name for name in used.layout.described.statics.names if name not in settings.kinds)
    found = [coded_as_numbers(name, numbers[name]) for name in unnamed]
    found += formula_warnings.formula_doubts(settings, numbers)
    return [doubt for doubt in found if doubt]
