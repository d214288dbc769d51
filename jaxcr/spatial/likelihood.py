"""The spatial likelihood given the activity centres, which both its contracts integrate."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float, Int

from jaxcr.contracts.empirical import stratum_abundance
from jaxcr.parameters.abundance import Abundance
from jaxcr.parameters.arrays import Array, Values, bucket, pad, pytree, row_bucket, static
from jaxcr.parameters.curves import log_share_once
from jaxcr.parameters.space import Space
from jaxcr.spatial.animals import AnimalProfiles, Candidates, SeenAnimals, candidates_of
from jaxcr.spatial.detection import Rates, SpatialRateMap
from jaxcr.spatial.encounters import Encounters
from jaxcr.spatial.layout import SpatialLayout
from jaxcr.spatial.presence import Presence, Resident, Turnover
from jaxcr.spatial.sums import Sums

SURVEY_SHARES = "_survey_shares"
"""Of the animals, where the surveys share one N but not one density."""


class SpatialStudy(NamedTuple):
    """A model joined to its data, before any rule of integration is chosen."""

    layout: SpatialLayout
    seen: SeenAnimals
    encounters: Encounters
    space: Space
    abundance: Abundance
    rate_map: SpatialRateMap
    is_empirical: bool

    @property
    def groups(self) -> np.ndarray:
        """Of the animals seen."""
        return self.encounters.grounds * self.layout.settings.grouped

    @property
    def presence(self) -> Presence:
        if "phi" not in self.layout.predictors:
            return Resident()
        was_seen, is_gone = self.encounters.was_seen, self.encounters.is_gone
        lost = np.diff(is_gone.sum(axis=0)) / np.maximum(was_seen.sum(axis=0)[:-1], 1)
        return Turnover(np.diff(self.layout.design_data.times), lost if lost.any() else None)

    @property
    def areas(self) -> Float[np.ndarray, "grounds kinds"]:
        """Of each kind of habitat, in each layer of the raster."""
        raster, habitats = self.layout.raster, self.layout.habitats
        size = raster.shape[0], len(habitats.weights)
        index = np.ravel_multi_index((raster.surveys, habitats.row_index), size)
        return np.bincount(index, raster.areas, np.prod(size)).reshape(size)


class RowSums(NamedTuple):
    """The sums over detectors that the seen animals' records need, at the nodes of their rows."""

    hazards: Sums  # For each row and visit.
    catches: Sums | None  # For each catch.
    detections: Sums  # For each row; or else, if that is cheaper, for each one
    detection_rows: Int[Array, " detections"] | None = None  # and of these rows.


@pytree
class DetectedAnimals:
    """A row is an animal with one of the profiles that it may have. Both are padded."""

    weights: Float[Array, " animals"]
    rows: Int[Array, "animals candidates"]
    log_allowed: Float[Array, "animals candidates"]  # 0 where that is one of its rows
    owners: Int[Array, " rows"]  # The animal of each
    groups: Int[Array, " rows"]
    profiles: Int[Array, " rows"]
    was_seen: Bool[Array, "rows visits"]
    is_gone: Bool[Array, "rows visits"]
    catch_rows: Int[Array, " catches"]  # As `Catches`, by row.
    catch_faced: Int[Array, " catches"]
    catch_counts: Float[Array, " catches"]
    cases: Array  # What each kind of detection stands for.
    log_efforts: Array
    is_once: bool = static()  # Whether a detection says only that the animal came.

    def log_detection(self, rates: Rates, profiles: Array, kinds: Array, distances: Array) -> Array:
        cases, log_efforts = (jnp.asarray(x)[kinds] for x in (self.cases, self.log_efforts))
        log_hazard = rates.log_hazard(profiles, cases, distances) + log_efforts
        if not self.is_once:
            return log_hazard
        return log_hazard + jnp.exp(log_hazard) + log_share_once(jnp.exp(log_hazard))

    def by_animal(self, log_rows: Float[Array, "rows ..."]) -> Float[Array, "animals ..."]:
        """The log of the sum over each one's rows."""
        of_rows = log_rows[self.rows]
        if self.rows.shape[1] == 1:
            return of_rows[:, 0]
        return logsumexp(
            of_rows + self.log_allowed.reshape(of_rows.shape[:2] + (1,) * (of_rows.ndim - 2)), 1
        )


@pytree
class Core:
    """Attributes:
    unseen: For each profile, 1 if an animal never seen may have it.
    strata: With empirical covariates, each group and profile that was seen, as a flat place.
    """

    space: Space
    abundance: Abundance
    rate_map: SpatialRateMap
    profiles: AnimalProfiles
    animals: DetectedAnimals
    presence: Presence
    unseen: Float[Array, " profiles"]
    strata: Int[Array, " strata"] | None
    areas: Float[Array, "groups kinds"]
    survey_areas: Float[Array, "surveys kinds"] | None

    @classmethod
    def build(cls, study: SpatialStudy, nodes: int) -> tuple["Core", Candidates]:
        """With so many nodes for each of the animals' numbers that is unknown."""
        layout, abundance, strata = study.layout, study.abundance, None
        candidates = candidates_of(study.seen, nodes, study.is_empirical)
        count, areas = len(candidates.profiles.classes), study.areas
        if study.is_empirical:
            strata, seen = np.unique(
                study.groups * count + candidates.profile_index, return_counts=True
            )
            size = row_bucket(len(strata), least=4, costly=32)
            strata, abundance = pad(strata, size), stratum_abundance(pad(seen, size, fill=0))
        settings = layout.settings
        differ = not settings.grouped and len(areas) > 1 and not areas.all()
        core = cls(
            space=study.space,
            abundance=abundance,
            rate_map=study.rate_map,
            profiles=candidates.profiles,
            animals=_detected(study, candidates),
            presence=study.presence,
            unseen=np.isin(np.arange(count), candidates.unseen) * 1.0,
            strata=strata,
            areas=areas if settings.grouped else areas.sum(axis=0, keepdims=True),
            survey_areas=areas if differ else None,
        )
        return core, candidates

    def resolve(self, values: Values) -> tuple[Rates, Float[Array, " profiles"]]:
        """Also the log share of each profile, or its log density where it has known numbers."""
        numbers, log_shares = self.profiles.resolve(values)
        vectors = self.rate_map.vectors(values)
        rates = self.rate_map.rates(vectors, values.get("z"), self.profiles.classes, numbers)
        return rates, log_shares

    def log_masses(self, rates: Rates) -> Float[Array, " groups"]:
        """The integral of the density over each group's habitat."""
        return jnp.log(self.areas @ jnp.exp(rates.log_density))

    def log_rows(self, rates: Rates, sums: RowSums) -> Float[Array, "rows nodes"]:
        """The log chance of each row's record, were its centre at each node."""
        animals, count = self.animals, len(self.unseen)
        (rows, visits), profiles = animals.was_seen.shape, jnp.asarray(animals.profiles)[:, None]

        def by_row(terms: Array, owners: Array) -> Array:
            return jax.ops.segment_sum(terms, owners, rows, indices_are_sorted=True)

        hazards = sums.hazards(
            rates.hazard, jnp.repeat(profiles, visits, axis=0), count, is_positive=True
        )
        hazards = hazards.reshape(rows, visits, -1)
        log_rows = self.presence.log_records(
            rates, animals.profiles, hazards, animals.was_seen, animals.is_gone
        )
        if sums.catches is not None:
            totals = sums.catches(
                rates.hazard, profiles[animals.catch_rows], count, is_positive=True
            )[:, 0]
            log_rows += by_row(
                animals.catch_counts[:, None] * log_share_once(totals), animals.catch_rows
            )
        log_detection = partial(animals.log_detection, rates)
        if sums.detection_rows is None:
            return log_rows + sums.detections(log_detection, profiles, count)[:, 0]
        terms = sums.detections(log_detection, profiles[sums.detection_rows], count)[:, 0]
        return log_rows + by_row(terms, sums.detection_rows)

    def values(self, position: Array) -> Values:
        values = self.space.constrain(position)[0]
        shown = self.rate_map.shown(self.rate_map.resolve(values), self.space.fixed)
        if self.survey_areas is None:
            return shown
        masses = self.survey_areas @ jnp.exp(self.resolve(values)[0].log_density)
        return shown | {SURVEY_SHARES: masses / masses.sum()}


def padded_rows(count: int) -> int:
    """Small studies share one size, and so their programs."""
    return row_bucket(count, least=40, costly=160)


def padded_terms(count: int) -> int:
    """The same for catches and detections."""
    return row_bucket(count, least=80, costly=640)


def _detected(study: SpatialStudy, candidates: Candidates) -> DetectedAnimals:
    encounters, total = study.encounters, study.seen.total
    animals, rows = (padded_rows(n) for n in (total, len(candidates.animals)))
    counts = np.bincount(candidates.animals)[:, None]
    offsets = np.arange(bucket(counts.max(), 1))
    starts = np.cumsum(counts)[:, None] - counts
    owners = pad(candidates.animals, rows)
    catches = encounters.catches
    firsts, ends = (
        np.searchsorted(catches.animals, candidates.animals, side) for side in ("left", "right")
    )  # type: ignore[call-overload]
    index = np.concatenate(list(map(np.arange, firsts, ends)))
    catch_rows = np.repeat(np.arange(len(firsts)), ends - firsts)
    size = padded_terms(len(index))
    return DetectedAnimals(
        weights=pad(np.ones(total), animals, fill=0),
        rows=pad(starts + np.minimum(offsets, counts - 1), animals),
        log_allowed=pad(np.where(offsets < counts, 0, -np.inf), animals),
        owners=owners,
        groups=study.groups[owners],
        profiles=pad(candidates.profile_index, rows),
        catch_rows=pad(catch_rows, size, fill=rows - 1),
        catch_faced=pad(catches.faced[index], size),
        catch_counts=pad(catches.counts[index], size, fill=0),
        was_seen=encounters.was_seen[owners],
        is_gone=encounters.is_gone[owners],
        cases=encounters.cases,
        log_efforts=encounters.log_efforts,
        is_once=study.layout.data.detector in ("proximity", "binomial"),
    )
