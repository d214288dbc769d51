"""The nodes at which the spatial likelihood is summed, laid out for where its posterior lies.

Nothing of the size cells x detectors is ever built. A detector counts only within a reach, so the
number of terms is linear in the area, and in the number of animals.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxcr.parameters.arrays import Array, distinct_rows, pad, pytree, row_bucket
from jaxcr.spatial import lattices
from jaxcr.spatial.animals import Candidates
from jaxcr.spatial.lattices import Scales
from jaxcr.spatial.likelihood import DetectedAnimals, RowSums, SpatialStudy, padded_terms
from jaxcr.spatial.patches import Masses, Patch, build_masses, lay
from jaxcr.spatial.probing import RoughRecords, lattices_for
from jaxcr.spatial.raster import tile_side
from jaxcr.spatial.sums import Addends, Knots, Sums, build_sums

_FINER = 1.3  # From one level to the next, along each axis.
# At the first level: the cells along the side of an animal's lattice; the side of an even cell, in
# sigma; and the step between knots.
_FIRST = {"HN": (8, 0.8, 0.15), "EX": (15, 0.7, 0.17), "HR": (16, 0.5, 0.1)}
_USUAL_Z = 4.0  # A hazard rate of a higher power falls more sharply, and needs finer cells.
_ROUGH_DEPTH = 16  # The reach of the detectors that decide where an animal's lattice goes.
_UNKNOWN_EVASION = 5  # In depth, to allow for centres that it pushes outwards.
_FEW_CASES = 4  # With no more, an animal's detections are always summed together.
_FEW_ANIMALS = 80  # With no more, a generous rule costs less than a second compilation.
_ALIKE = 1.6  # Profiles whose sigmas are within this factor share their even cells.


class Focus(NamedTuple):
    """Where the posterior lies: each profile's range of sigma and its baselines, and z's range."""

    narrow: np.ndarray
    wide: np.ndarray
    baselines: Float[np.ndarray, "profiles cases"] | None = None  # As hazards, if they are known
    least_z: float = 3.0
    most_z: float = _USUAL_Z

    def suits(self, other: "Focus") -> bool:
        """Whether nodes for this one would serve the other, and not be wasted."""
        ratios = [
            *(other.narrow / self.narrow),
            *(self.wide / other.wide),
            other.least_z / self.least_z,
            self.most_z / other.most_z,
        ]
        return min(ratios) > 0.83 and max(ratios) < 1.5


class Fineness(NamedTuple):
    cells: int
    side: float
    step: float
    depth: float  # What is left out is a share exp(-depth).
    least_knots: int  # Few animals get more than they need, so that like studies share a program.

    @classmethod
    def at(cls, level: int, curve: str, focus: Focus, animals: int) -> "Fineness":
        (cells, side, step), factor = _FIRST[curve], _FINER**level
        # The animals' errors add up, so many need finer cells; and few can afford them.
        more = max((animals / 200) ** 0.1, 1) if animals > _FEW_ANIMALS else 1.25
        sharpness = float(np.clip(focus.most_z / _USUAL_Z, 1, 3))
        return cls(
            round(cells * factor * more),
            side / factor / math.sqrt(sharpness),
            step / math.sqrt(factor) / sharpness,
            8.0 + 1.5 * level,
            0 if animals > _FEW_ANIMALS else 8 * (level + (4 if curve == "HN" else 6)),
        )

    def knots(self, sigma: float) -> Knots:
        """For curves that are no narrower than this."""
        return Knots(1.5 * sigma, self.step, self.least_knots)


def hermite_nodes(level: int) -> int:
    return 8 + 4 * level


@pytree
class SeenCells:
    """A patch for each row of `DetectedAnimals`."""

    sums: RowSums
    log_masses: Masses


@pytree
class EvenCells:
    """Patches that tile the ground within reach, once for each set of like profiles."""

    hazards: Sums  # For each patch and visit.
    log_masses: Masses
    groups: Int[Array, " patches"]
    profiles: Int[Array, "patches profiles"]
    weights: Float[Array, "patches profiles"]  # 0 in padding


def seen_cells(
    study: SpatialStudy,
    candidates: Candidates,
    animals: DetectedAnimals,
    focus: Focus,
    fineness: Fineness,
) -> tuple[SeenCells, list[Patch]]:
    layout, encounters = study.layout, study.encounters
    raster, places, settings = layout.raster, layout.detector_xy, layout.settings
    detections = [encounters.detections[animal] for animal in candidates.animals]
    profiles = candidates.profile_index
    scales = Scales(settings.curve, focus.narrow[profiles], focus.wide[profiles], focus.least_z)
    tree = KDTree(places)
    depth = fineness.depth + (_UNKNOWN_EVASION if focus.baselines is None else 1)
    records = _rough_records(study, candidates, focus, scales, tree)
    each = lattices_for(raster, records, scales, depth, fineness.cells)
    if settings.spacing:
        each = lattices.aligned(each, tile_side(raster, settings.spacing))
    patches = lay(raster, each, is_plain=bool(settings.spacing))
    near = _in_reach(tree, patches, detections, scales.reach(fineness.depth))
    knots = fineness.knots(scales.narrow.min())

    def hazards(rows: np.ndarray, faced: np.ndarray, size: int) -> Sums:
        exposures = [
            _only(encounters.exposures[place], near[row])
            for row, place in zip(rows, faced, strict=True)
        ]
        nodes = [patches[row].nodes for row in rows]
        return build_sums(exposures, nodes, places, layout.case_count, knots, size)

    faced, size = encounters.faced[candidates.animals], len(animals.profiles)
    by_visit = np.repeat(np.arange(len(faced)), faced.shape[1])
    is_real = np.asarray(animals.catch_counts) > 0
    caught = np.asarray(animals.catch_rows)[is_real], np.asarray(animals.catch_faced)[is_real]
    of_visits = hazards(by_visit, faced.ravel(), size * faced.shape[1])
    # A proximity detection gives back a hazard that its visit counts, so they need one form.
    form = type(of_visits) if animals.is_once else None
    sums = RowSums(
        of_visits,
        hazards(*caught, len(is_real)) if is_real.any() else None,
        *_detection_sums(study, detections, patches, knots, size, form),
    )
    return SeenCells(sums, build_masses(layout, patches, size)), patches


def _rough_records(
    study: SpatialStudy, candidates: Candidates, focus: Focus, scales: Scales, tree: KDTree
) -> RoughRecords:
    """For each row. In an open model, it takes in the surveys in which the animal surely lived."""
    encounters, animals, places = study.encounters, candidates.animals, study.layout.detector_xy
    detections, catches = encounters.detections, encounters.catches
    met, is_met = _padded([record.detectors for record in detections])
    counts = _padded([record.weights for record in detections])[0] * is_met
    where, count = places[met[animals]], len(animals)
    given = encounters.grounds[animals], where, counts[animals]
    if focus.baselines is None:
        return RoughRecords(*given, where[:, :0], np.zeros((count, 1, 0)), np.zeros((count, 0)))

    middles = np.mean(where, axis=1, where=is_met[animals, :, None])
    strays = np.linalg.norm(where - middles[:, None], axis=2).max(axis=1)
    near, is_near = _padded(tree.query_ball_point(middles, strays + scales.reach(_ROUGH_DEPTH)))
    was_seen = encounters.was_seen[animals]
    is_alive = (was_seen.cumsum(axis=1) > 0) & (was_seen[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
    starts = np.searchsorted(catches.animals, np.arange(len(detections) + 1))
    slots = np.arange(np.diff(starts).max())
    is_catch = slots < np.diff(starts)[animals, None]
    own_catches = np.where(is_catch, starts[animals, None] + slots, 0)

    faced = np.hstack([encounters.faced[animals], catches.faced[own_catches]])
    rows, columns = np.nonzero(np.hstack([is_alive, is_catch]))
    slots = np.maximum(columns + 1 - is_alive.shape[1], 0)  # The visits add up in the first.
    pairs = np.column_stack([faced[rows, columns], candidates.profile_index[rows]])
    first, index = distinct_rows(pairs)
    alike = np.split(np.argsort(index), np.cumsum(np.bincount(index))[:-1])
    hazards = np.zeros((count, 1 + is_catch.shape[1], near.shape[1]))
    for (exposure, profile), terms in zip(pairs[first], alike, strict=True):
        detectors, cases, weights = encounters.exposures[exposure]
        totals = np.bincount(detectors, weights * focus.baselines[profile, cases], len(places))
        hazards[rows[terms], slots[terms]] += totals[near[rows[terms]]]
    repeats = catches.counts[own_catches] * is_catch
    return RoughRecords(*given, places[near], hazards * is_near[:, None], repeats)


def _padded(rows: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """As a table in which short rows repeat their first entry; and which entries are real."""
    lengths = np.array(list(map(len, rows)))[:, None]
    is_real = np.arange(lengths.max()) < lengths
    index = np.cumsum(lengths)[:, None] - lengths + np.arange(lengths.max()) * is_real
    return np.concatenate(list(rows))[index], is_real


def _detection_sums(
    study: SpatialStudy,
    detections: list[Addends],
    patches: list[Patch],
    knots: Knots,
    size: int,
    form: type[Sums] | None,
) -> tuple[Sums, np.ndarray | None]:
    """By row; or one by one, with their rows, where some animals' are of many cases."""
    places, cases = study.layout.detector_xy, len(study.encounters.cases)
    lengths = [len(record.cases) for record in detections]
    most_cases = max(len(set(record.cases)) for record in detections)
    if cases <= _FEW_CASES or most_cases <= max(sum(lengths) / len(lengths), 2):
        nodes = [patch.nodes for patch in patches]
        return build_sums(detections, nodes, places, cases, knots, size, form), None
    rows = np.repeat(np.arange(len(lengths)), lengths)
    each = [
        record.select(slice(k, k + 1)) for record in detections for k in range(len(record.cases))
    ]
    count = padded_terms(len(rows))
    sums = build_sums(each, [patches[row].nodes for row in rows], places, cases, knots, count, form)
    return sums, pad(rows, count, fill=size - 1)


def even_cells(
    study: SpatialStudy, candidates: Candidates, focus: Focus, fineness: Fineness
) -> tuple[EvenCells, list[Patch]]:
    layout, raster, spacing = study.layout, study.layout.raster, study.layout.settings.spacing
    narrow = focus.narrow[candidates.unseen]
    sets = np.floor(np.log(narrow / narrow.min()) / math.log(_ALIKE)) * (not spacing)
    tree, patches, members, exposures = KDTree(layout.detector_xy), [], [], list[Addends]()
    for profiles in (candidates.unseen[sets == place] for place in np.unique(sets)):
        ends = focus.narrow[profiles].min(), focus.wide[profiles].max()
        scales = Scales(layout.settings.curve, *ends, focus.least_z)
        reach = float(scales.reach(fineness.depth + 1))
        blocks = np.ceil(raster.extent / (lattices.BLOCK * fineness.side * scales.narrow))
        side = tile_side(raster, spacing) if spacing else raster.extent / blocks / lattices.BLOCK
        tiles = lattices.tiling(raster, layout.grounds, layout.detector_xy, side, reach)
        for patch in lay(raster, tiles, is_plain=bool(spacing)):
            if not patch.areas.any():
                continue
            radius = reach + 0.6 * lattices.BLOCK * side.max()
            near = np.array(tree.query_ball_point(patch.nodes.mean(axis=0), radius), dtype=int)
            ground = int(patch.lattice.ground)
            surveys = range(len(layout.data.surveys)) if layout.settings.is_open else [ground]
            exposures += [_only(study.encounters.exposures[k], near) for k in surveys]
            patches.append(patch)
            members.append(profiles)

    size, most = row_bucket(len(patches), least=16, costly=64), max(map(len, members))
    visits, knots = len(exposures) // len(patches), fineness.knots(narrow.min())
    nodes = [patch.nodes for patch in patches for _ in range(visits)]
    grounds = np.array([patch.lattice.ground for patch in patches])
    cells = EvenCells(
        hazards=build_sums(
            exposures, nodes, layout.detector_xy, layout.case_count, knots, size * visits
        ),
        log_masses=build_masses(layout, patches, size),
        groups=pad(grounds * layout.settings.grouped, size),
        profiles=pad(np.array([pad(profiles, most) for profiles in members]), size),
        weights=pad(
            np.array([np.arange(most) < len(profiles) for profiles in members]) * 1.0, size, fill=0
        ),
    )
    return cells, patches


def _in_reach(
    tree: KDTree, patches: list[Patch], detections: list[Addends], reach: np.ndarray
) -> list[np.ndarray]:
    """The detectors that count for each animal. Its outermost nodes weigh too little to matter.

    Its own are among them, or a detection would cost no effort, which makes a mode at large sigma.
    """
    nodes = np.array([patch.nodes.T for patch in patches])
    low, high = nodes.min(axis=2), nodes.max(axis=2)
    near = tree.query_ball_point((low + high) / 2, 0.35 * np.max(high - low, axis=1) + reach)
    return [np.array([*x, *met.detectors]) for x, met in zip(near, detections, strict=True)]


def _only(addends: Addends, detectors: np.ndarray) -> Addends:
    is_kept = np.zeros(
        max(addends.detectors.max(initial=0), detectors.max(initial=0)) + 1, dtype=bool
    )
    is_kept[detectors] = True
    return addends.select(is_kept[addends.detectors])
