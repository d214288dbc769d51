"""The nodes at which the spatial likelihood is summed, laid out for where its posterior lies.

Nothing of the size cells x detectors is ever built. A detector counts only within a reach, so the
number of terms is linear in the area, and in the number of animals.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxcr.parameters.arrays import Array, pad, pytree, row_bucket
from jaxcr.spatial import lattices
from jaxcr.spatial.animals import Candidates
from jaxcr.spatial.lattices import Scales
from jaxcr.spatial.likelihood import DetectedAnimals, RowSums, SpatialStudy, padded_terms
from jaxcr.spatial.patches import Masses, Patch, build_masses, lay
from jaxcr.spatial.probing import RoughRecord, lattice_for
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
    scales = [_scales(study, focus, profile) for profile in candidates.profile_index]
    tree = KDTree(places)
    depth = fineness.depth + (_UNKNOWN_EVASION if focus.baselines is None else 1)
    records = _rough_records(study, candidates, focus, scales, tree)
    each = [
        lattice_for(raster, record, scale, depth, fineness.cells)
        for record, scale in zip(records, scales, strict=True)
    ]
    if settings.spacing:
        side = tile_side(raster, settings.spacing)
        count = max(lattices.cells_across(lattice, side) for lattice in each)
        each = [lattices.aligned(lattice, side, count + count % 2) for lattice in each]
    patches = [lay(raster, lattice, is_plain=bool(settings.spacing)) for lattice in each]
    near = [
        _in_reach(tree, patch, record, scale.reach(fineness.depth))
        for patch, record, scale in zip(patches, detections, scales, strict=True)
    ]
    knots = fineness.knots(min(scale.narrow for scale in scales))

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
    study: SpatialStudy, candidates: Candidates, focus: Focus, scales: list[Scales], tree: KDTree
) -> Iterator[RoughRecord]:
    """For each row. In an open model, it takes in the surveys in which the animal surely lived."""
    encounters, places, catches = (
        study.encounters,
        study.layout.detector_xy,
        study.encounters.catches,
    )
    was_seen = encounters.was_seen
    is_alive = (was_seen.cumsum(axis=1) > 0) & (was_seen[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
    for animal, profile, scale in zip(
        candidates.animals, candidates.profile_index, scales, strict=True
    ):
        met, is_own = encounters.detections[animal], catches.animals == animal
        record = RoughRecord(encounters.grounds[animal], places[met.detectors], met.weights)
        if focus.baselines is None:
            yield record
            continue
        middle = places[met.detectors].mean(axis=0)
        stray = np.hypot(*(places[met.detectors] - middle).T).max()
        near = np.sort(tree.query_ball_point(middle, stray + scale.reach(_ROUGH_DEPTH))).astype(int)
        lived, in_traps = encounters.faced[animal, is_alive[animal]], catches.faced[is_own]
        hazards = np.zeros((1 + len(in_traps), len(near)))
        for row, place in (*((0, record) for record in lived), *enumerate(in_traps, 1)):
            detectors, cases, weights = _only(encounters.exposures[place], near)
            weights = weights * focus.baselines[profile, cases]
            hazards[row] += np.bincount(np.searchsorted(near, detectors), weights, len(near))
        yield record._replace(
            detectors=places[near], hazards=hazards, catches=catches.counts[is_own]
        )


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
        scales = _scales(study, focus, profiles)
        reach = scales.reach(fineness.depth + 1)
        blocks = np.ceil(raster.extent / (lattices.BLOCK * fineness.side * scales.narrow))
        side = tile_side(raster, spacing) if spacing else raster.extent / blocks / lattices.BLOCK
        for lattice in lattices.tiling(raster, layout.grounds, layout.detector_xy, side, reach):
            patch = lay(raster, lattice, is_plain=bool(spacing))
            if not patch.areas.any():
                continue
            radius = reach + 0.6 * lattices.BLOCK * side.max()
            near = np.array(tree.query_ball_point(patch.nodes.mean(axis=0), radius), dtype=int)
            surveys = (
                range(len(layout.data.surveys)) if layout.settings.is_open else [lattice.ground]
            )
            faced = (study.encounters.exposures[survey] for survey in surveys)
            exposures += [_only(addends, near) for addends in faced]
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


def _scales(study: SpatialStudy, focus: Focus, profiles: np.ndarray) -> Scales:
    narrow, wide = focus.narrow[profiles].min(), focus.wide[profiles].max()
    return Scales(study.layout.settings.curve, narrow, wide, focus.least_z)


def _in_reach(tree: KDTree, patch: Patch, detections: Addends, reach: float) -> np.ndarray:
    """The detectors that count for an animal. Its outermost nodes have too little weight to matter.

    Its own are among them, or a detection would cost no effort, which makes a mode at large sigma.
    """
    low, high = patch.nodes.min(axis=0), patch.nodes.max(axis=0)
    near = tree.query_ball_point((low + high) / 2, 0.35 * np.max(high - low) + reach)
    return np.r_[near, detections.detectors].astype(int)


def _only(addends: Addends, detectors: np.ndarray) -> Addends:
    is_kept = np.zeros(
        max(addends.detectors.max(initial=0), detectors.max(initial=0)) + 1, dtype=bool
    )
    is_kept[detectors] = True
    return addends.select(is_kept[addends.detectors])
