"""The spatial model with its centres summed over tiles: a `Marginal`.

Nothing of the size tiles x detectors is ever built. A detector counts only within a reach, an
animal only on the tiles near its detections, and the sums over detectors are matrix products.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Int, Shaped
from scipy.spatial import KDTree

from jaxcr.contracts.population import discrepancy, finite_or_impossible
from jaxcr.design.abundance import drawn_totals
from jaxcr.design.arrays import Array, Values, hosted, pytree, row_bucket
from jaxcr.design.parameters import Space
from jaxcr.design.randomness import Random
from jaxcr.errors import ModelError
from jaxcr.models.spatial.detection import Rates
from jaxcr.models.spatial.layout import SpatialLayout
from jaxcr.models.spatial.population import Core
from jaxcr.models.spatial.raster import Tiles, by_survey, nearest, tile, tile_side
from jaxcr.models.spatial.records import DetectedAnimals, Effort
from jaxcr.models.spatial.sums import Knots, Pairs, Sums, build_sums, ranks_within

_LEVELS, _MOST_REFINED, _CHUNK = 6, 40_000_000, 2048
# In spreads: a detector's reach, and an animal's radius. Then how fast the reach grows.
_EXTENTS = {"HN": (5.5, 5.25, 1.3), "EX": (8, 4.5, 1.4), "HR": (15, 6, 2)}


class Resolution(NamedTuple):
    side: float
    reach: float
    radius: float
    step: float  # Between knots.

    @classmethod
    def first(cls, layout: SpatialLayout, side: float, spread: float) -> "Resolution":
        reach, radius, _ = _EXTENTS[layout.settings.curve]
        return cls(side, max(reach * spread, 2 * side), radius * spread, 0.1)

    def finer(self, layout: SpatialLayout) -> "Resolution":
        """A spacing that the user has set stays."""
        side = layout.settings.spacing or tile_side(layout.raster, self.side).max() / 1.3
        growth = _EXTENTS[layout.settings.curve][2]
        return Resolution(side, growth * self.reach, 1.25 * self.radius, self.step / 1.3)


@pytree
class CellSums:
    totals: Sums  # For each period and tile.
    detections: Sums  # For each animal and near tile.
    near: Int[Array, "animals near"]
    log_near: Array  # -inf in padding
    members: Shaped[Array, "groups tiles"]  # 1 where a tile is the group's
    habitats: Int[Array, "parts tiles"]  # The kinds of habitat in a tile,
    areas: Array  # and their areas.

    def work(self, core: Core) -> int:
        tiles = self.totals.work + len(core.effort.repeats) * self.areas.shape[1]
        animals = self.detections.work + self.near.size * len(core.animals.exposure)
        classes = len(core.animals.log_allowed)
        return core.predictors.conditions * tiles + classes * animals + self.areas.size

    def masses(self, rates: Rates) -> Array:
        return jnp.sum(self.areas * rates.density[self.habitats], axis=0)

    def terms(self, core: Core, rates: Rates) -> tuple[Array, Array]:
        """The seen animals' log densities as (classes, animals, near tiles); each tile's chance."""
        animals, masses = core.animals, self.masses(rates)
        totals = jnp.maximum(self.totals(rates.hazard), 0)
        totals = totals.reshape(*totals.shape[:2], -1, len(masses))
        detections = self.detections(partial(animals.log_detection, rates))
        detections = detections.reshape(-1, *self.near.shape)

        def exposed(records: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
            exposure, field = own
            return records + exposure[:, None] * field[:, self.near], None

        # One field at a time, since XLA is several times as slow to gather within a sum.
        fields = animals.exposure, animals.fields(totals).swapaxes(0, 1)
        records, _ = jax.lax.scan(exposed, animals.log_classes(rates) + detections, fields)
        log_centres = jnp.log(masses)[self.near] + self.log_near
        return records + log_centres, core.effort.chance_seen(rates, totals)


@pytree
class Gridded:
    core: Core
    grid: CellSums
    rule: str = hosted()
    refined: Callable[[], "Gridded | None"] = hosted()

    tolerance = 0.02

    @classmethod
    def build(
        cls, core: Core, layout: SpatialLayout, resolution: Resolution, level: int = 0
    ) -> "Gridded":
        tiles, grid = build_grid(core, layout, resolution)
        # If no animal moved, sigma may be as small as any tile, and the fit warns of that.
        levels = _LEVELS if layout.data._moved else 2
        last = level + 1 == levels or grid.totals.stored + grid.detections.stored > _MOST_REFINED

        @cache
        def refined() -> "Gridded | None":
            if level and last:
                return None
            return cls.build(core, layout, resolution.finer(layout), level + 1)

        rule = f"{len(tiles.areas):,} cells of side {tiles.side.max():.3g} {layout.data.unit}"
        return cls(core, grid, rule, refined)

    @property
    def space(self) -> Space:
        return self.core.space

    @property
    def work(self) -> int:
        return self.grid.work(self.core) + self.core.abundance.work

    @property
    def log_omitted(self) -> float:
        return self.core.abundance.log_omitted

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        values, log_density = self.space.constrain(position)
        log_animals, log_p = self._integrals(values)
        log_density += self.core.animals.weights @ log_animals
        return finite_or_impossible(log_density + self.core.abundance.log_summed(log_p)), log_p

    def log_records(self, values: Values) -> Array:
        return self._integrals(values)[0]

    def values(self, position: Array) -> Values:
        return self.core.values(position)

    def complete(self, random: Random, summary: Array) -> Values:
        return drawn_totals(self.core.abundance, random, summary)

    def discrepancy(self, errors: Array, summary: Array, finer_summary: Array) -> float:
        return discrepancy(self.core.abundance.seen, errors, summary, finer_summary)

    def _integrals(self, values: Values) -> tuple[Array, Array]:
        """Each seen animal's log density, and each group's log chance of being seen."""
        core, grid = self.core, self.grid
        rates = core.predictors.rates(values)
        terms, chances = grid.terms(core, rates)
        log_masses = jnp.log(core.areas @ rates.density)
        log_animals = logsumexp(terms, axis=(0, 2)) - log_masses[core.animals.groups]
        log_p = jnp.log(grid.members @ (grid.masses(rates) * chances)) - log_masses
        return log_animals, jnp.minimum(log_p, 0)


def build_grid(core: Core, layout: SpatialLayout, resolution: Resolution) -> tuple[Tiles, CellSums]:
    detectors = by_survey(layout.surveys, layout.places)
    tiles = tile(layout.raster, resolution.side, detectors, resolution.reach)
    size, kinds = len(tiles.areas), core.predictors.rows["sigma"].shape[2]
    knots = Knots(layout.spread, resolution.step, resolution.reach)
    pairs = _reached(core.effort, tiles.points, resolution.reach)
    totals = build_sums(len(core.effort.repeats) * size, kinds, pairs, knots)

    near, real = _near(core.animals, tiles, resolution.radius, layout.settings.curve)
    met = _met(core.animals, tiles.centroids[near])
    usable = _in_reach(met, real, resolution, layout.settings.curve)
    knots = knots._replace(reach=met.distances.max() + layout.spread)
    detections = build_sums(near.size, len(core.animals.kinds), [met], knots)

    count = len(layout.habitats.weights)
    keys = tiles.pieces.tiles * count + layout.habitats.places[tiles.pieces.pixels]
    keys, parts = np.unique(keys, return_inverse=True)
    at = ranks_within(keys // count), keys // count
    habitats, areas = (np.zeros((at[0].max() + 1, size), dtype) for dtype in (int, float))
    habitats[at], areas[at] = keys % count, np.bincount(parts, tiles.pieces.areas)
    members = tiles.squares[:, 0] * layout.settings.grouped == np.arange(len(core.areas))[:, None]
    log_near = np.where(usable, 0, -np.inf)
    return tiles, CellSums(totals, detections, near, log_near, members * 1.0, habitats, areas)


def _reached(effort: Effort, points: np.ndarray, reach: float) -> Iterator[Pairs]:
    """Each tile with each detector in reach."""
    entries = KDTree(by_survey(effort.surveys, effort.places))
    for start in range(0, len(points), _CHUNK):
        chunk = KDTree(points[start:][:_CHUNK])
        found = chunk.sparse_distance_matrix(entries, reach, output_type="ndarray")
        for period, weights in enumerate(effort.weights.T):
            own = found if weights.all() else found[weights[found["j"]] > 0]
            sums = period * len(points) + start + own["i"]
            yield Pairs(sums, np.asarray(effort.kinds)[own["j"]], own["v"], weights[own["j"]])


def _near(
    animals: DetectedAnimals, tiles: Tiles, radius: float, curve: str
) -> tuple[np.ndarray, np.ndarray]:
    """Equally many tiles for each animal, and which of them are real."""
    if curve != "HN":  # The centre may then lie by any one detection.
        radius += animals.strays().max()
    count = min(math.pi * radius**2 / tiles.side.prod(), np.bincount(tiles.squares[:, 0]).max())
    count = row_bucket(math.ceil(count), least=16, costly=16)
    centroids = by_survey(animals.surveys, animals.centroids())
    distances, near = nearest(tiles.points, centroids, count=count)
    if not np.isfinite(distances[:, 0]).all():
        raise ModelError("No habitat lies within reach of a survey's detectors.")
    return np.where(np.isfinite(distances), near, near[:, :1]), np.isfinite(distances)


def _met(animals: DetectedAnimals, centres: np.ndarray) -> Pairs:
    """Each detection with each tile near its animal."""
    at, count = np.nonzero(animals.counts), centres.shape[1]
    distances = np.linalg.norm(centres[at[1]] - animals.places[at][:, None], axis=-1)
    sums = at[1][:, None] * count + np.arange(count)
    cases, counts = (np.repeat(x[at], count) for x in (animals.cases, animals.counts))
    return Pairs(sums.ravel(), cases, distances.ravel(), counts)


def _in_reach(met: Pairs, real: np.ndarray, resolution: Resolution, curve: str) -> np.ndarray:
    """Which near tiles all of an animal's detections can have come from.

    Beyond the reach, a tile would get credit for a detection and pay for no effort, which makes a
    false mode at large sigma. Only an animal that has strayed too far for that keeps such tiles.
    """
    farthest = np.where(real, 0, np.inf)
    np.maximum.at(farthest.reshape(-1), met.sums, met.distances)
    needed = farthest.min(axis=1, keepdims=True) * (1 if curve == "HN" else 2)
    return farthest <= np.maximum(resolution.reach, needed + resolution.radius / 2)
