"""A closed spatial model with continuous activity centres: a `Population`.

An animal's latent part is its centre. Its profile is summed out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Float, Int

from jaxcr.integration import Integrals
from jaxcr.parameters.abundance import Abundance
from jaxcr.parameters.arrays import Array, Values, pad, pytree, row_bucket
from jaxcr.parameters.space import Space
from jaxcr.spatial.detection import Rates
from jaxcr.spatial.likelihood import Core, RowSums, SpatialStudy
from jaxcr.spatial.sums import Addends, ListedTerms

_FREEDOM = 4
_HERMITE_NODES = 16
_OUTSIDE = -1e9  # Finite, so that a chain that starts outside the habitat can tell that it left.


class Placed(NamedTuple):
    """Several `Addends`, padded, with the places of their detectors."""

    places: Float[Array, "lists terms 2"]
    cases: Int[Array, "lists terms"]
    weights: Float[Array, "lists terms"]

    @classmethod
    def build(cls, lists: Sequence[Addends], places: np.ndarray, size: int) -> "Placed":
        depth = row_bucket(max(len(terms.cases) for terms in lists), least=4, costly=8)
        detectors, cases = np.zeros((2, size, depth), dtype=int)
        weights = np.zeros((size, depth))
        for row, terms in enumerate(lists):
            at = row, slice(len(terms.cases))
            detectors[at], cases[at], weights[at] = terms
        return cls(places[detectors], cases, weights)

    def at(self, lists: Array, points: Float[Array, "rows 2 nodes"]) -> ListedTerms:
        """The terms of these lists, for centres at these points."""
        places, cases, weights = (jnp.asarray(field)[lists] for field in self)
        x, y = (places[:, :, axis, None] - points[:, None, axis] for axis in range(2))
        return ListedTerms(cases, weights, jnp.sqrt(x**2 + y**2))


class Pixels(NamedTuple):
    """A raster as arrays. Each range is (2, ...) of a first pixel and one past the last."""

    side: Array
    shape: Array
    squares: Array
    keys: Array
    cover: Array
    habitats: Array
    columns: Array  # The range of each pixel's column.
    groups: Array  # The range of each group.


@pytree
class SpatialPopulation:
    core: Core
    pixels: Pixels
    exposures: Placed  # Those that differ.
    detections: Placed  # For each animal.
    faced: Int[Array, " rows"]  # The exposure of each of the core's rows.
    unexposed: Placed  # One list, of an animal never seen, over all the surveys.
    term_surveys: Array  # The survey of each of its terms.
    unseen_profiles: Array
    surveys: Int[Array, " animals"]
    groups: Int[Array, " animals"]
    # A seen animal's variates are those of a bivariate t about its detections, and `log_seen` holds
    # the ratio of the densities. From the whole habitat, almost no proposal would suit its record.
    centroids: Array
    scales: Array

    @classmethod
    def build(cls, study: SpatialStudy) -> "SpatialPopulation":
        layout, encounters = study.layout, study.encounters
        raster, groups, places = layout.raster, layout.groups, layout.detector_xy
        core, candidates = Core.build(study, _HERMITE_NODES)
        animals, rows = len(core.animals.weights), len(core.animals.profiles)
        columns = raster.keys // raster.shape[2]
        ranges = (
            np.stack([np.searchsorted(owners, wanted, side) for side in ("left", "right")])  # type: ignore
            for owners, wanted in ((columns, columns), (groups, np.unique(groups)))
        )
        lattice = raster.side, np.array(raster.shape), raster.squares, raster.keys

        detections = Placed.build(encounters.detections, places, study.seen.total)
        counts = detections.weights
        centroids = np.sum(counts[..., None] * detections.places, axis=1) / counts.sum(1)[:, None]
        variances = 1.2 * layout.spread**2 / counts.sum(axis=1)
        if layout.settings.curve != "HN":  # The centre may then lie by any one detection.
            strays = np.linalg.norm(detections.places - centroids[:, None], axis=-1)
            variances += np.max(strays * (counts > 0), axis=1) ** 2 / 4
        by_survey = encounters.exposures[: len(layout.data.surveys)]
        unseen = Addends(*map(np.concatenate, zip(*by_survey, strict=True)))
        unexposed = Placed.build([unseen], places, 1)
        exposures = encounters.exposures
        return cls(
            core=core,
            pixels=Pixels(*lattice, raster.cover, layout.habitats.row_index, *ranges),
            exposures=Placed.build(exposures, places, row_bucket(len(exposures), 1, costly=32)),
            detections=Placed(*(pad(np.asarray(field), animals) for field in detections)),
            faced=pad(encounters.faced[candidates.animals, 0], rows),
            unexposed=unexposed,
            term_surveys=pad(layout.grounds[unseen.detectors], unexposed.cases.size),
            unseen_profiles=candidates.unseen,
            surveys=pad(encounters.grounds, animals),
            groups=pad(study.groups, animals),
            centroids=pad(centroids, animals),
            scales=pad(np.sqrt(variances), animals),
        )

    @property
    def space(self) -> Space:
        return self.core.space

    @property
    def abundance(self) -> Abundance:
        return self.core.abundance

    @property
    def unseen(self) -> Integrals:
        return Integrals(len(self.core.areas), 2)

    @property
    def seen(self) -> Integrals:
        return Integrals(len(self.scales), 2)

    @property
    def counts(self) -> Array:
        return self.core.animals.weights

    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        maps = self.core.rate_map.coefficients
        detection = *maps["baseline"].sources, *maps["sigma"].sources, "z"
        return self.space.blocks([detection, maps["density"].sources])

    def work(self, unseen_nodes: int, seen_nodes: int) -> int:
        unseen = self.unseen.rows * len(self.unseen_profiles) * len(self.term_surveys)
        seen = (len(self.faced) + len(self.core.animals.catch_rows)) * self.exposures.cases.shape[1]
        return unseen * unseen_nodes + seen * seen_nodes + len(self.pixels.keys)

    def log_missed(self, values: Values, variates: Array) -> Array:
        rates, log_shares = self.core.resolve(values)
        surveys, points = self._anywhere(rates, ndtr(variates))
        terms = self.unexposed.at(np.zeros(len(points), dtype=int), points)
        hazards = rates.hazard(
            self.unseen_profiles[:, None, None, None], terms.cases[..., None], terms.distances
        )
        weights = terms.weights[..., None] * (self.term_surveys[:, None] == surveys[:, None])
        chances = -jnp.expm1(-jnp.sum(weights * hazards, axis=2))
        chance_seen = jnp.tensordot(jnp.exp(log_shares[self.unseen_profiles]), chances, 1)
        return jnp.log1p(-jnp.minimum(chance_seen, 1 - 1e-7))

    def log_seen(self, values: Values, variates: Array) -> Array:
        (rates, log_shares), animals = self.core.resolve(values), self.core.animals
        half_square = jnp.maximum(jnp.sum(variates**2, axis=1), 1e-12) / 2
        stretch = jnp.sqrt(jnp.expm1(2 * half_square / _FREEDOM) * _FREEDOM / 2 / half_square)
        points = self.centroids[..., None] + (self.scales[:, None] * stretch)[:, None] * variates
        log_proposal = -half_square * (1 + 2 / _FREEDOM) - 2 * jnp.log(self.scales)[:, None]

        of_rows = points[animals.owners]
        catches = self.exposures.at(animals.catch_faced, of_rows[animals.catch_rows])
        sums = RowSums(
            hazards=self.exposures.at(self.faced, of_rows),
            catches=catches if animals.catch_rows.size else None,
            detections=self.detections.at(animals.owners, of_rows),
        )
        log_rows = self.core.log_rows(rates, sums) + log_shares[animals.profiles, None]
        log_density = animals.by_animal(log_rows) + self._log_density(rates, points) - log_proposal
        return jnp.maximum(log_density, _OUTSIDE)

    def log_known(self, values: Values) -> Array:
        return jnp.zeros(())

    def values(self, position: Array) -> Values:
        return self.core.values(position)

    def _masses(self, rates: Rates) -> Array:
        return self.pixels.cover * jnp.exp(rates.log_density)[self.pixels.habitats]

    def _log_density(self, rates: Rates, points: Array) -> Array:
        """Of the seen animals' centres."""
        pixels = self.pixels
        steps = jnp.floor(points / pixels.side[:, None])
        inside = jnp.all((steps >= 0) & (steps < pixels.shape[1:, None]), axis=1)
        column, row = jnp.moveaxis(steps.astype(int), 1, 0)
        keys = (self.surveys[:, None] * pixels.shape[1] + column) * pixels.shape[2] + row
        found = jnp.minimum(jnp.searchsorted(pixels.keys, keys), len(pixels.keys) - 1)
        inside &= jnp.asarray(pixels.keys)[found] == keys
        log_total = self.core.log_masses(rates)[self.groups, None]
        return jnp.where(inside, jnp.log(self._masses(rates)[found]) - log_total, -jnp.inf)

    def _anywhere(self, rates: Rates, uniform: Array) -> tuple[Array, Array]:
        """Surveys and centres from the density: a column of pixels, and then a place in it."""
        sums = jnp.concatenate([jnp.zeros(1), jnp.cumsum(self._masses(rates))])
        columns, squares = jnp.asarray(self.pixels.columns), jnp.asarray(self.pixels.squares)

        def invert(share: Array, first: Array, end: Array) -> tuple[Array, Array]:
            level = sums[first] + share * (sums[end] - sums[first])
            return level, jnp.clip(jnp.searchsorted(sums, level) - 1, first, end - 1)

        def part(level: Array, first: Array, end: Array) -> Array:
            return jnp.clip((level - sums[first]) / (sums[end] - sums[first] + 1e-30), 0, 1)

        across, pixel = invert(uniform[:, 0], *self.pixels.groups[..., None])
        first, end = columns[:, pixel]
        along, pixel = invert(uniform[:, 1], first, end)
        x = squares[pixel, 1] + part(across, first, end)
        y = squares[pixel, 2] + part(along, pixel, pixel + 1)
        return squares[pixel, 0], jnp.stack([x, y], axis=1) * self.pixels.side[:, None]
