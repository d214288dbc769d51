"""The spatial model with continuous activity centres: a `Population`.

An animal's latent part is its centre. Its class is summed out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Float

from jaxcr.design.abundance import Abundance
from jaxcr.design.arrays import Array, Values, pytree
from jaxcr.design.parameters import Space
from jaxcr.integrate.nodes import Integrals
from jaxcr.models.spatial.detection import Rates, SpatialPredictors
from jaxcr.models.spatial.layout import SpatialLayout
from jaxcr.models.spatial.records import DetectedAnimals, Effort, distance

_FREEDOM = 4
_OUTSIDE = -1e9  # Finite, so that a chain that starts outside the habitat can tell that it left.


@pytree
class Core:
    """What both contracts need."""

    space: Space
    abundance: Abundance
    predictors: SpatialPredictors
    effort: Effort
    animals: DetectedAnimals
    areas: Float[Array, "groups habitats"]

    def values(self, position: Array) -> Values:
        return self.predictors.shown(self.space.constrain(position)[0], self.space.fixed)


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
    # A seen animal's variates are those of a bivariate t about its detections, and `log_seen` holds
    # the ratio of the densities. From the whole habitat, almost no proposal would suit its record.
    centroids: Array
    scales: Array

    @classmethod
    def build(cls, core: Core, layout: SpatialLayout) -> "SpatialPopulation":
        raster, groups, animals = layout.raster, layout.groups, core.animals
        columns = raster.keys // raster.shape[2]
        ranges = (
            np.stack([np.searchsorted(owners, wanted, side) for side in ("left", "right")])  # type: ignore
            for owners, wanted in ((columns, columns), (groups, np.unique(groups)))
        )
        lattice = raster.side, np.array(raster.shape), raster.squares, raster.keys
        pixels = Pixels(*lattice, raster.cover, layout.habitats.places, *ranges)
        variances = 1.2 * layout.spread**2 / animals.counts.sum(axis=0)
        if layout.settings.curve != "HN":  # The centre may then lie by any one detection.
            variances += animals.strays() ** 2 / 4
        return cls(core, pixels, animals.centroids(), np.sqrt(variances))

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
        maps = self.core.predictors.coefficients
        detection = *maps["baseline"].sources, *maps["sigma"].sources, "z"
        return self.space.blocks([detection, maps["density"].sources])

    def work(self, unseen_nodes: int, seen_nodes: int) -> int:
        points = self.unseen.rows * unseen_nodes + self.seen.rows * seen_nodes
        each = self.core.predictors.conditions * len(self.core.effort.kinds)
        return points * each + len(self.pixels.keys)

    def log_missed(self, values: Values, variates: Array) -> Array:
        rates, effort = self.core.predictors.rates(values), self.core.effort
        totals = effort.totals(rates, *self._anywhere(rates, ndtr(variates)))
        return jnp.log1p(-jnp.minimum(effort.chance_seen(rates, totals), 1 - 1e-7))

    def log_seen(self, values: Values, variates: Array) -> Array:
        rates, animals = self.core.predictors.rates(values), self.core.animals
        half_square = jnp.maximum(jnp.sum(variates**2, axis=1), 1e-12) / 2
        stretch = jnp.sqrt(jnp.expm1(2 * half_square / _FREEDOM) * _FREEDOM / 2 / half_square)
        points = self.centroids[..., None] + (self.scales[:, None] * stretch)[:, None] * variates
        log_proposal = -half_square * (1 + 2 / _FREEDOM) - 2 * jnp.log(self.scales)[:, None]

        fields = animals.fields(self.core.effort.totals(rates, animals.surveys[:, None], points))
        distances = distance(animals.places[..., None], points)
        terms = animals.log_detection(rates, animals.cases[..., None], distances)
        records = animals.log_classes(rates) + jnp.sum(animals.exposure[..., None] * fields, 1)
        records += jnp.sum(animals.counts[..., None] * terms, 1)
        log_density = logsumexp(records, axis=0) + self._log_density(rates, points) - log_proposal
        return jnp.maximum(log_density, _OUTSIDE)

    def log_known(self, values: Values) -> Array:
        return jnp.zeros(())

    def values(self, position: Array) -> Values:
        return self.core.values(position)

    def _masses(self, rates: Rates) -> Array:
        return self.pixels.cover * rates.density[self.pixels.habitats]

    def _log_density(self, rates: Rates, points: Array) -> Array:
        """Of the seen animals' centres."""
        pixels, animals = self.pixels, self.core.animals
        steps = jnp.floor(points / pixels.side[:, None])
        inside = jnp.all((steps >= 0) & (steps < pixels.shape[1:, None]), axis=1)
        column, row = jnp.moveaxis(steps.astype(int), 1, 0)
        keys = (animals.surveys[:, None] * pixels.shape[1] + column) * pixels.shape[2] + row
        found = jnp.minimum(jnp.searchsorted(pixels.keys, keys), len(pixels.keys) - 1)
        inside &= jnp.asarray(pixels.keys)[found] == keys
        total = (self.core.areas @ rates.density)[animals.groups, None]
        return jnp.where(inside, jnp.log(self._masses(rates)[found] / total), -jnp.inf)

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
