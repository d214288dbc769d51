"""Where the animals are, given draws of the parameters.

Given a draw, the seen animals' centres are independent, and each unseen animal's has the density
of the habitat times the chance of being missed there.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import shapely
from jax.scipy.special import logsumexp
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxcr.data.spatial.container import Spatial
from jaxcr.data.units import KILOMETRES
from jaxcr.design.abundance import expected_totals
from jaxcr.design.arrays import Array, Values, pad
from jaxcr.design.predictor import grid_cells
from jaxcr.design.randomness import HostRandom
from jaxcr.models import assessment
from jaxcr.models.spatial.binding import join
from jaxcr.models.spatial.gridded import Gridded
from jaxcr.models.spatial.patches import Patch
from jaxcr.models.spatial.raster import Tiles, by_survey, covered, nearest, tile, tile_side
from jaxcr.models.spatial.settings import SpatialSettings
from jaxcr.run.device import Program, batch_size

_MOST_SHOWN, _SHOWN_SIDE = 250_000, 0.5  # The cells of a surface, and their side in sigma.
_FEWEST_DRAWS, _DRAWS, _REGION_DRAWS = 50, 400, 4000
_MOST_WORK = 200_000_000  # Over all the draws, unless they are the fewest.
_MOST_PARTS = 8  # Along each side of a node's cell, when it is shared out among a surface's.


class Given(NamedTuple):
    """What follows from some draws. Masses are shares of their group's."""

    seen: Float[Array, "draws rows nodes"]  # Each animal's sums to 1
    found: Float[Array, "draws patches nodes"]  # The mass that is seen
    density: Float[Array, "draws groups kinds"]  # The mass on a unit of area


class Maps:
    def __init__(self, settings: SpatialSettings, data: Spatial, draws: Values) -> None:
        """`draws` has one leading axis."""
        self._draws = _evenly(draws, _REGION_DRAWS)
        with jax.enable_x64(True):
            self.study = study = join(settings, data)[0]
            self.layout, coefficients = study.layout, study.predictors.coefficients
            linears, fixed = self.layout.linears.values(), study.space.fixed
            sources = assessment.sources(linears, coefficients, fixed, self._draws)
            self._positions = study.space.positions(self._draws | sources)
            self._target = Gridded.build(study, 1, self._positions)
        plan = self._target.plan
        self._plan, self._owners = plan, plan.candidates.animals
        self._groups = np.asarray(self._target.even.groups)[: len(plan.even)]
        self.scale = KILOMETRES[data.unit] ** 2
        self.sigma = float(np.quantile(np.sqrt(plan.focus.narrow * plan.focus.wide), 0.9))

    def centres(self) -> pd.DataFrame:
        seen, labels = self.study.seen, self.layout.variables.labels
        weights, nodes = self._means[0], np.array([patch.nodes for patch in self._plan.seen])
        members = csr_array(np.arange(seen.total)[:, None] == self._owners)
        mean = members @ np.einsum("rn,rnk->rk", weights, nodes)
        offsets = nodes - mean[self._owners, None]
        sd = np.sqrt(members @ np.einsum("rn,rnk->rk", weights, offsets**2))
        moments = [*(mean + self.layout.raster.origin).T, *sd.T]
        columns = dict(zip(("x", "y", "x_sd", "y_sd"), moments, strict=True))
        classes = np.asarray(self._target.core.profiles.classes)[self._plan.candidates.places]
        for name, cells in grid_cells(labels).items():
            is_level = cells[classes, None] == np.arange(len(labels[name]))
            chances = members @ (weights.sum(axis=1, keepdims=True) * is_level)
            chances /= chances.sum(axis=1, keepdims=True)
            columns |= {f"{name}[{k}]": own for k, own in zip(labels[name], chances.T, strict=True)}
        animals = self.layout.data.animals.iloc[seen.first_rows].reset_index(drop=True)
        return animals[["animal"] if self.layout.settings.is_open else ["survey", "animal"]].assign(
            **columns
        )

    def within(
        self, region: shapely.Geometry, survey: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """Draws of the centres in a region, and its area of habitat in km²."""
        layout, raster = self.layout, self.layout.raster
        areas = covered(region, raster.origin, raster.centres, raster.side) * raster.side.prod()
        areas = np.minimum(areas, raster.areas) * (raster.surveys == survey)
        by_kind = np.bincount(layout.habitats.places, areas, len(layout.habitats.weights))
        group = survey * layout.settings.grouped
        of_seen, of_even = (
            self._shares_in(region, patches, survey)
            for patches in (self._plan.seen, self._plan.even)
        )
        totals = []
        for rows, given in self._given(_REGION_DRAWS):
            chances = np.add.reduceat(np.sum(given.seen * of_seen, axis=2), self._starts, axis=1)
            missed = given.density[:, group] @ by_kind - np.sum(given.found * of_even, axis=(1, 2))
            share = np.clip(missed / self._missed(given)[:, group], 0, 1)
            unseen = rng.binomial(self._unseen[rows, group].astype(int), share)
            totals.append(unseen + np.sum(rng.random(chances.shape) < chances, axis=1))
        return np.concatenate(totals), float(areas.sum() * self.scale)

    def surface(self) -> pd.DataFrame:
        """With a layer for each survey."""
        layout, raster, shown = self.layout, self.layout.raster, self._shown
        x, y = ((shown.squares[:, 1:] + 0.5) * shown.side + raster.origin).T
        cells = pd.DataFrame({"x": x, "y": y, "area": shown.areas * self.scale})
        surveys = np.array(layout.data.surveys, dtype=object)
        if layout.settings.is_open:
            levels = self._draws["D_expected_t"].T
            layers = [
                cells.assign(survey=k, **self._expected(own))
                for k, own in zip(surveys, levels, strict=True)
            ]
            table = pd.concat(layers, ignore_index=True)
        else:
            level = self._mean_densities()
            table = cells.assign(survey=surveys[shown.squares[:, 0]], **self._expected(level))
            table.insert(5, "realised", self._realised() / cells["area"])
        table.insert(0, "survey", table.pop("survey"))
        table.attrs["side"] = shown.side.tolist()
        return table

    @cached_property
    def _shown(self) -> Tiles:
        """The surface's cells."""
        layout, raster = self.layout, self.layout.raster
        side = layout.settings.spacing or _SHOWN_SIDE * self._plan.focus.narrow.min()
        layers = len(layout.data.surveys) / raster.shape[0]
        side = max(
            tile_side(raster, side).max(), math.sqrt(layers * raster.areas.sum() / _MOST_SHOWN)
        )
        return tile(raster, side, by_survey(layout.grounds, layout.places), 1e20)

    def _mean_densities(self) -> Float[np.ndarray, "draws groups"]:
        """Each group's expected density. A fit saved in the first format has only its N."""
        name = "D_expected_group" if self.layout.settings.grouped else "D_expected"
        if name in self._draws:
            return self._draws[name]
        abundance, random = self.study.abundance, HostRandom(np.random.default_rng(0))
        expected = expected_totals(abundance, random, self._unseen + abundance.seen)
        return np.asarray(expected / (self._target.core.areas.sum(axis=1) * self.scale))

    def _expected(self, levels: np.ndarray) -> dict[str, np.ndarray]:
        """The posterior of the density in each cell, from draws of each group's mean density."""
        layout, shown, pieces = self.layout, self._shown, self._shown.pieces
        values = {**self.study.space.fixed, **self._draws}
        vectors = layout.linears["density"].vector(values, (len(levels),))
        areas, habitats = np.asarray(self._target.core.areas), self.study.predictors.habitats
        rows = np.linspace(
            0, len(levels) - 1, min(len(levels), 2 * 10**7 // len(habitats) + _DRAWS)
        )
        logs = habitats @ vectors[rows.astype(int)].T
        density = np.exp(logs - logs.max(axis=0))
        by_group = levels.reshape(len(levels), -1)[rows.astype(int)].T
        by_group = by_group * areas.sum(axis=1, keepdims=True) / (areas @ density)
        at = pieces.tiles, layout.habitats.places[pieces.pixels]
        shares = csr_array((pieces.areas / shown.areas[pieces.tiles], at))
        shares.resize(len(shown.areas), len(habitats))
        # Cells of the same habitat share a posterior.
        groups = shown.squares[:, 0] * layout.settings.grouped
        keys = (shares @ np.random.default_rng(0).random(len(habitats))).round(12) + groups
        _, first, places = np.unique(keys, return_index=True, return_inverse=True)
        columns = []
        for cells in np.array_split(first, len(first) * len(rows) // 2**22 + 1):
            draws = (shares[cells] @ density) * by_group[groups[cells]]
            limits = np.quantile(draws, [0.025, 0.975], axis=1)
            columns.append([draws.mean(axis=1), draws.std(axis=1), *limits])
        names = "expected", "expected_sd", "expected_q2.5", "expected_q97.5"
        return dict(zip(names, np.hstack(columns)[:, places], strict=True))

    def _realised(self) -> np.ndarray:
        """The mean number of centres in each cell of the surface."""
        layout, pieces = self.layout, self._shown.pieces
        seen, found, unseen = self._means
        at = layout.groups[pieces.pixels], layout.habitats.places[pieces.pixels]
        animals = np.bincount(pieces.tiles, pieces.areas * unseen[at])
        missed = np.maximum(animals - self._spread(self._plan.even, found), 0)
        missed *= (animals.sum() - found.sum()) / max(missed.sum(), 1e-300)
        return missed + self._spread(self._plan.seen, seen)

    @cached_property
    def _means(self) -> tuple[np.ndarray, ...]:
        """`Given`'s, with the last two times the animals that a unit of missed mass stands for."""
        sums, count = [0.0, 0.0, 0.0], 0
        for rows, given in self._given(_DRAWS):
            rates, count = self._unseen[rows] / self._missed(given), count + len(rows)
            sums[0] += np.sum(given.seen, axis=0)
            sums[1] += np.einsum("dp,dpn->pn", rates[:, self._groups], given.found)
            sums[2] += np.einsum("dg,dgk->gk", rates, given.density)
        return tuple(np.asarray(total) / count for total in sums)

    def _spread(self, patches: list[Patch], amounts: np.ndarray) -> np.ndarray:
        """Amounts at the nodes, shared out among the surface's cells that their own overlap."""
        shown, totals = self._shown, np.zeros(len(self._shown.areas))
        boxes, amounts = np.vstack([patch.boxes for patch in patches]), amounts.ravel()
        grounds = np.repeat([patch.lattice.ground for patch in patches], len(patches[0].areas))
        widths = boxes[:, 2:] - boxes[:, :2]
        parts = np.ceil(3 * (widths / shown.side).max(axis=1)).clip(max=_MOST_PARTS).astype(int)
        parts[amounts < 1e-4] = 1
        for count in np.unique(parts):
            own, offsets = parts == count, (np.argwhere(np.ones((count, count))) + 0.5) / count
            points = (boxes[own, None, :2] + offsets * widths[own, None]).reshape(-1, 2)
            cells = nearest(shown.points, by_survey(np.repeat(grounds[own], count**2), points))[1]
            totals += (
                np.bincount(cells[:, 0], np.repeat(amounts[own], count**2), len(totals)) / count**2
            )
        return totals

    def _shares_in(self, region: shapely.Geometry, patches: list[Patch], survey: int) -> np.ndarray:
        """(patches, nodes): the share of each cell's habitat that lies in the region."""
        region = shapely.transform(region, lambda points: points - self.layout.raster.origin)
        shapely.prepare(region)
        shares = np.zeros((len(patches), len(patches[0].areas)))
        for own, patch in zip(shares, patches, strict=True):
            corners = patch.boxes
            whole = shapely.box(*corners[0, :2], *corners[-1, 2:])
            if patch.lattice.ground != survey or not region.intersects(whole):
                continue
            if region.contains(whole):
                own[:] = 1
                continue
            boxes = shapely.box(*corners.T)
            own[:] = shapely.contains(region, boxes)
            is_cut = shapely.intersects(region, boxes) & (own == 0) & (patch.areas > 0)
            inside = shapely.area(shapely.intersection(boxes[is_cut], region.intersection(whole)))
            weight = patch.lattice.x.scale * patch.lattice.y.scale
            own[is_cut] = np.minimum(inside * weight / patch.areas[is_cut], 1)
        return shares

    @cached_property
    def _starts(self) -> np.ndarray:
        """Each animal's first row."""
        return np.flatnonzero(np.diff(self._owners, prepend=-1))

    @cached_property
    def _unseen(self) -> Float[np.ndarray, "draws groups"]:
        totals = self._draws["N_group"] if "N_group" in self._draws else self._draws["N"][:, None]
        return totals - np.asarray(self.study.abundance.seen)

    def _missed(self, given: Given) -> Float[np.ndarray, "draws groups"]:
        members = self._groups[:, None] == np.arange(given.density.shape[1])
        return np.maximum(1 - np.sum(given.found, axis=2) @ members, 1e-12)

    def _given(self, most: int) -> Iterator[tuple[np.ndarray, Given]]:
        """For so many of the draws, or fewer if they are costly: their places, and what follows."""
        target, total = self._target, len(self._positions)
        count = min(max(_MOST_WORK // max(target.work, 1), _FEWEST_DRAWS), most, total)
        size, places = batch_size(target.work, 32), np.linspace(0, total - 1, count).astype(int)
        with jax.enable_x64(True):
            program = Program(_at_each, target, work=size * target.work)
        for rows in np.split(places, range(size, count, size)):
            seen, found, density = map(np.asarray, program(pad(self._positions[rows], size)))
            kept = seen[:, : len(self._owners)], found[:, : len(self._groups)], density
            yield rows, Given(*(array[: len(rows)] for array in kept))


def _at_each(target: Gridded, positions: Array) -> Given:
    def at(position: Array) -> Given:
        core, even = target.core, target.even
        rates, log_shares = core.resolve(core.space.constrain(position)[0])
        log_seen, found, chances = target.terms(rates, log_shares)
        log_animals = core.animals.by_animal(logsumexp(log_seen, axis=1))
        shares = jnp.broadcast_to(target.unseen_shares(log_shares, chances), chances.shape)
        return Given(
            seen=jnp.exp(log_seen - log_animals[core.animals.owners, None]),
            found=jnp.einsum("pi,pin->pn", shares[even.groups[:, None], even.profiles], found),
            density=jnp.exp(rates.log_density - core.log_masses(rates)[:, None]),
        )

    return jax.vmap(at)(positions)


def _evenly(draws: Values, most: int) -> Values:
    total = len(draws["N"])
    places = np.linspace(0, total - 1, min(most, total)).astype(int)
    return {name: np.asarray(values[places], dtype=float) for name, values in draws.items()}
