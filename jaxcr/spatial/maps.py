"""Where the animals are, given draws of the parameters.

Given a draw, the seen animals' centres are independent, and each unseen animal's has the density
of the habitat times the chance of being missed there.
"""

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
from jaxcr.data.tables.units import KILOMETRES
from jaxcr.inference.device import Program, batch_size
from jaxcr.inference.hardware import running_on
from jaxcr.parameters.arrays import Array, Values, pad
from jaxcr.parameters.design_data import grid_cells
from jaxcr.spatial.binding import join
from jaxcr.spatial.design_data import SpatialSettings
from jaxcr.spatial.gridded import Gridded
from jaxcr.spatial.patches import Patch
from jaxcr.spatial.raster import covered

_FEWEST_DRAWS, _DRAWS, _REGION_DRAWS = 50, 400, 4000
_MOST_WORK = 200_000_000  # Over all the draws, unless they are the fewest.


class Given(NamedTuple):
    """What follows from some draws. Masses are shares of their group's."""

    seen: Float[Array, "draws rows nodes"]  # Each animal's sums to 1
    found: Float[Array, "draws patches nodes"]  # The mass that is seen
    density: Float[Array, "draws groups kinds"]  # The mass on a unit of area


class Maps:
    def __init__(self, settings: SpatialSettings, data: Spatial, draws: Values) -> None:
        """`draws` has one leading axis."""
        self.draws = _evenly(draws, _REGION_DRAWS)
        with running_on():
            self.study = study = join(settings, data)[0]
            self.layout = study.layout
            sources = self.layout.sources(study.rate_map, study.space.fixed, self.draws)
            self._positions = study.space.positions(self.draws | sources)
            self._target = Gridded.build(study, 1, self._positions)
        plan = self._target.plan
        self.plan, self._owners = plan, plan.candidates.animals
        self._groups = np.asarray(self._target.even.groups)[: len(plan.even)]
        self.areas = np.asarray(self._target.core.areas)  # (groups, kinds of habitat)
        self.scale = KILOMETRES[data.unit] ** 2
        self.sigma = float(np.quantile(np.sqrt(plan.focus.narrow * plan.focus.wide), 0.9))

    def centres(self) -> pd.DataFrame:
        seen, labels = self.study.seen, self.layout.variables.labels
        weights, nodes = self.means[0], np.array([patch.nodes for patch in self.plan.seen])
        members = csr_array(np.arange(seen.total)[:, None] == self._owners)
        mean = members @ np.einsum("rn,rnk->rk", weights, nodes)
        offsets = nodes - mean[self._owners, None]
        sd = np.sqrt(members @ np.einsum("rn,rnk->rk", weights, offsets**2))
        moments = [*(mean + self.layout.raster.origin).T, *sd.T]
        columns = dict(zip(("x", "y", "x_sd", "y_sd"), moments, strict=True))
        classes = np.asarray(self._target.core.profiles.classes)[self.plan.candidates.profile_index]
        for name, cells in grid_cells(labels).items():
            is_level = cells[classes, None] == np.arange(len(labels[name]))
            chances = members @ (weights.sum(axis=1, keepdims=True) * is_level)
            chances /= chances.sum(axis=1, keepdims=True)
            columns |= {
                f"{name}[{k}]": chance for k, chance in zip(labels[name], chances.T, strict=True)
            }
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
        by_kind = np.bincount(layout.habitats.row_index, areas, len(layout.habitats.weights))
        group = survey * layout.settings.grouped
        of_seen, of_even = (
            self._shares_in(region, patches, survey) for patches in (self.plan.seen, self.plan.even)
        )
        totals = []
        for rows, given in self._given(_REGION_DRAWS):
            chances = np.add.reduceat(np.sum(given.seen * of_seen, axis=2), self._starts, axis=1)
            missed = given.density[:, group] @ by_kind - np.sum(given.found * of_even, axis=(1, 2))
            share = np.clip(missed / self._missed(given)[:, group], 0, 1)
            unseen = rng.binomial(self.unseen[rows, group].astype(int), share)
            totals.append(unseen + np.sum(rng.random(chances.shape) < chances, axis=1))
        return np.concatenate(totals), float(areas.sum() * self.scale)

    @cached_property
    def means(self) -> tuple[np.ndarray, ...]:
        """`Given`'s, with the last two times the animals that a unit of missed mass stands for."""
        sums, count = [0.0, 0.0, 0.0], 0
        for rows, given in self._given(_DRAWS):
            rates, count = self.unseen[rows] / self._missed(given), count + len(rows)
            sums[0] += np.sum(given.seen, axis=0)
            sums[1] += np.einsum("dp,dpn->pn", rates[:, self._groups], given.found)
            sums[2] += np.einsum("dg,dgk->gk", rates, given.density)
        return tuple(np.asarray(total) / count for total in sums)

    def _shares_in(self, region: shapely.Geometry, patches: list[Patch], survey: int) -> np.ndarray:
        """(patches, nodes): the share of each cell's habitat that lies in the region."""
        region = shapely.transform(region, lambda points: points - self.layout.raster.origin)
        shapely.prepare(region)
        shares = np.zeros((len(patches), len(patches[0].areas)))
        for share, patch in zip(shares, patches, strict=True):
            corners = patch.boxes
            whole = shapely.box(*corners[0, :2], *corners[-1, 2:])
            if patch.lattice.ground != survey or not region.intersects(whole):
                continue
            if region.contains(whole):
                share[:] = 1
                continue
            boxes = shapely.box(*corners.T)
            share[:] = shapely.contains(region, boxes)
            is_cut = shapely.intersects(region, boxes) & (share == 0) & (patch.areas > 0)
            inside = shapely.area(shapely.intersection(boxes[is_cut], region.intersection(whole)))
            weight = patch.lattice.x.scale * patch.lattice.y.scale
            share[is_cut] = np.minimum(inside * weight / patch.areas[is_cut], 1)
        return shares

    @cached_property
    def _starts(self) -> np.ndarray:
        """Each animal's first row."""
        return np.flatnonzero(np.diff(self._owners, prepend=-1))

    @cached_property
    def unseen(self) -> Float[np.ndarray, "draws groups"]:
        totals = self.draws["N_group"] if "N_group" in self.draws else self.draws["N"][:, None]
        return totals - np.asarray(self.study.abundance.seen)

    def _missed(self, given: Given) -> Float[np.ndarray, "draws groups"]:
        members = self._groups[:, None] == np.arange(given.density.shape[1])
        return np.maximum(1 - np.sum(given.found, axis=2) @ members, 1e-12)

    def _given(self, most: int) -> Iterator[tuple[np.ndarray, Given]]:
        """For so many of the draws, or fewer if they are costly: their places, and what follows."""
        target, total = self._target, len(self._positions)
        count = min(max(_MOST_WORK // max(target.work, 1), _FEWEST_DRAWS), most, total)
        size, index = batch_size(target.work, 32), np.linspace(0, total - 1, count).astype(int)
        with running_on():
            program = Program(_at_each, target, work=size * target.work)
        for rows in np.split(index, range(size, count, size)):
            seen, found, density = map(np.asarray, program(pad(self._positions[rows], size)))
            kept = seen[:, : len(self._owners)], found[:, : len(self._groups)], density
            yield rows, Given(*(array[: len(rows)] for array in kept))


def _at_each(target: Gridded, positions: Array) -> Given:
    def at(position: Array) -> Given:
        core, even = target.core, target.even
        rates, log_shares = core.resolve(core.space.constrain(position)[0])
        log_seen, found, chances, _ = target.terms(rates, log_shares)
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
    index = np.linspace(0, total - 1, min(most, total)).astype(int)
    return {name: np.asarray(values[index], dtype=float) for name, values in draws.items()}
