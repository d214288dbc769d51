"""Where the animals are, given draws of the parameters.

Given a draw, the seen animals' centres are independent, and each unseen animal's has the density
of the habitat times the chance of being missed there.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import shapely
from jaxtyping import Float
from scipy.special import softmax

from jaxcr.data.spatial.container import Spatial
from jaxcr.data.units import KILOMETRES
from jaxcr.design.arrays import Array, Values
from jaxcr.design.predictor import grid_cells
from jaxcr.models.spatial.binding import join
from jaxcr.models.spatial.checks import rates_at
from jaxcr.models.spatial.detection import Rates
from jaxcr.models.spatial.gridded import CellSums, Resolution, build_grid
from jaxcr.models.spatial.layout import SpatialSettings
from jaxcr.models.spatial.population import Core
from jaxcr.models.spatial.raster import by_survey, covered, nearest, tile

_MOST_SHOWN = 250_000
_DRAWS, _MOST_DRAWS, _MOST_WORK = 400, 4000, 2_000_000_000


class Given(NamedTuple):
    """What follows from one draw."""

    rates: Rates
    totals: np.ndarray  # N in each group.
    seen: Float[np.ndarray, "classes animals near"]  # Each animal's sums to 1
    found: np.ndarray  # Each tile's mass times its chance of being seen.


class Maps:
    def __init__(self, settings: SpatialSettings, data: Spatial, draws: Values) -> None:
        """`draws` has one leading axis."""
        with jax.enable_x64(True):
            self.layout, self._core, side, _ = join(settings, data)
        self._draws, self._data = draws, data
        medians = {name: np.median(x, axis=0) for name, x in draws.items()}
        sigmas = np.exp(rates_at(self.layout, self._core, medians).log_sigma)
        narrow, wide = np.quantile(sigmas, [0.1, 0.9])
        spread = np.clip(wide, self.layout.spread, 3 * self.layout.spread)
        side = settings.spacing or np.clip(0.6 * narrow, side / 3, side)
        first = Resolution.first(self.layout, side, spread)
        self._tiles, self._grid = build_grid(self._core, self.layout, first.finer(self.layout))
        self._near = self._grid.near[: len(data.animals)]
        self._groups = self._grid.members.argmax(axis=0)
        self.scale, self.sigma = KILOMETRES[data.unit] ** 2, float(wide)

    def centres(self) -> pd.DataFrame:
        shares = sum(given.seen for given in self._given())
        shares = shares / np.sum(shares, axis=(0, 2), keepdims=True)
        weights, places = shares.sum(axis=0)[..., None], self._tiles.centroids[self._near]
        mean = np.sum(weights * places, axis=1)
        sd = np.sqrt(np.sum(weights * (places - mean[:, None]) ** 2, axis=1))
        moments = [*(mean + self.layout.raster.origin).T, *sd.T]
        columns = dict(zip(("x", "y", "x_sd", "y_sd"), moments, strict=True))
        for name, cells in grid_cells(self.layout.labels).items():
            levels = self.layout.labels[name]
            sums = np.array([shares[cells == k].sum(axis=(0, 2)) for k in range(len(levels))])
            for level, chances in zip(levels, sums / sums.sum(axis=0), strict=True):
                columns[f"{name}[{level}]"] = chances
        return self._data.animals[["survey", "animal"]].assign(**columns)

    def within(
        self, region: shapely.Geometry, survey: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """Draws of the centres in a region, and its area of habitat in km²."""
        raster, pieces, layout = self.layout.raster, self._tiles.pieces, self.layout
        wanted = raster.surveys == survey
        areas = covered(region, raster.origin, raster.centres, raster.side) * raster.side.prod()
        areas = np.minimum(areas, raster.areas) * wanted
        inside = covered(region, raster.origin, pieces.centres, pieces.side) * pieces.side.prod()
        inside = np.minimum(inside, pieces.areas) * wanted[pieces.pixels]
        shares = np.bincount(pieces.tiles, inside) / self._tiles.areas
        by_habitat = np.zeros(self._core.areas.shape)
        np.add.at(by_habitat, (layout.groups, layout.habitats.places), areas)
        count = min(max(_MOST_WORK // self._grid.work(self._core), _DRAWS), _MOST_DRAWS)
        totals = []
        for given in self._given(count):
            chances = np.sum(given.seen * shares[self._near], axis=(0, 2))
            missed = by_habitat @ given.rates.density - self._grid.members @ (shares * given.found)
            unseen = (given.totals - self._core.abundance.seen).astype(int)
            share = np.clip(missed / self._missed(given), 0, 1)
            totals.append(
                np.sum(rng.random(len(chances)) < chances) + rng.binomial(unseen, share).sum()
            )
        return np.array(totals), float(areas.sum() * self.scale)

    def surface(self) -> pd.DataFrame:
        raster, layout, tiles = self.layout.raster, self.layout, self._tiles
        expected, unseen, excess, used = np.zeros(self._core.areas.shape), 0.0, 0.0, 0
        for used, given in enumerate(self._given(), 1):  # noqa: B007
            masses, density = self._core.areas @ given.rates.density, given.rates.density
            rate = (given.totals - self._core.abundance.seen) / self._missed(given)
            seen = np.bincount(self._near.ravel(), given.seen.sum(axis=0).ravel(), len(tiles.areas))
            expected += np.outer(given.totals / masses, density)
            unseen += np.outer(rate, density)
            excess += seen - rate[self._groups] * given.found
        side = max(tiles.side.max(), math.sqrt(raster.areas.sum() / _MOST_SHOWN))
        shown = tile(raster, side, by_survey(layout.surveys, layout.places), 1e20)
        pieces, size = shown.pieces, len(shown.areas)
        at = layout.groups[pieces.pixels], layout.habitats.places[pieces.pixels]
        by_formula, realised = (
            np.bincount(pieces.tiles, pieces.areas * np.asarray(x)[at]) for x in (expected, unseen)
        )
        realised += np.bincount(nearest(shown.points, tiles.points)[1][:, 0], excess, size)
        x, y = ((shown.squares[:, 1:] + 0.5) * shown.side + raster.origin).T
        areas, surveys = shown.areas * self.scale, np.array(self._data.surveys, dtype=object)
        densities = {"expected": by_formula, "realised": np.maximum(realised, 0)}
        table = pd.DataFrame(
            {"survey": surveys[shown.squares[:, 0]], "x": x, "y": y, "area": areas}
        )
        table.attrs["side"] = shown.side.tolist()
        return table.assign(**{name: total / used / areas for name, total in densities.items()})

    def _missed(self, given: Given) -> np.ndarray:
        masses = self._core.areas @ given.rates.density
        return np.maximum(masses - self._grid.members @ given.found, 1e-12 * masses)

    def _given(self, count: int = _DRAWS) -> Iterator[Given]:
        total = len(self._draws["N"])
        with jax.enable_x64(True):
            grid, core = jax.device_put((self._grid, self._core))
        for place in np.linspace(0, total - 1, min(count, total)).astype(int):
            draw = {name: x[place] for name, x in self._draws.items()}
            rates = rates_at(self.layout, self._core, draw)
            with jax.enable_x64(True):
                terms, found = map(np.asarray, _terms(grid, core, rates))
            seen = softmax(terms[:, : len(self._near)], axis=(0, 2))
            yield Given(rates, np.atleast_1d(draw.get("N_group", draw["N"])), seen, found)


@jax.jit
def _terms(grid: CellSums, core: Core, rates: Rates) -> tuple[Array, Array]:
    terms, chances = grid.terms(core, rates)
    return terms, grid.masses(rates) * chances
