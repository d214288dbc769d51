"""A spatial fit's density, cell by cell over its habitat."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxcr.parameters.abundance import expected_totals
from jaxcr.parameters.randomness import HostRandom
from jaxcr.spatial.maps import Maps
from jaxcr.spatial.patches import Patch, shared_out
from jaxcr.spatial.raster import Raster, Tiles, by_survey, tile, tile_side

_MOST_SHOWN, _SHOWN_SIDE = 250_000, 0.5  # The cells, and their side in sigma.
_DRAWS = 400  # At the least.


@dataclass(frozen=True)
class DensitySurface:
    maps: Maps

    def table(self) -> pd.DataFrame:
        """With a layer for each survey."""
        layout, raster, shown = self.maps.layout, self.maps.layout.raster, self._shown
        x, y = ((shown.squares[:, 1:] + 0.5) * shown.side + raster.origin).T
        cells = pd.DataFrame({"x": x, "y": y, "area": shown.areas * self.maps.scale})
        surveys = np.array(layout.data.surveys, dtype=object)
        if layout.settings.is_open:
            levels = self.maps.draws["D_expected_t"].T
            layers = [
                cells.assign(survey=k, **self._expected(level))
                for k, level in zip(surveys, levels, strict=True)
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
        layout, raster = self.maps.layout, self.maps.layout.raster
        side = layout.settings.spacing or _SHOWN_SIDE * self.maps.plan.focus.narrow.min()
        layers = len(layout.data.surveys) / raster.shape[0]
        side = max(
            tile_side(raster, side).max(), math.sqrt(layers * raster.areas.sum() / _MOST_SHOWN)
        )
        return tile(raster, side, by_survey(layout.grounds, layout.detector_xy), 1e20)

    def _mean_densities(self) -> Float[np.ndarray, "draws groups"]:
        """Each group's expected density. A fit saved in the first format has only its N."""
        name = "D_expected_group" if self.maps.layout.settings.grouped else "D_expected"
        if name in self.maps.draws:
            return self.maps.draws[name]
        abundance, random = self.maps.study.abundance, HostRandom(np.random.default_rng(0))
        expected = expected_totals(abundance, random, self.maps.unseen + abundance.seen)
        return np.asarray(expected / (self.maps.areas.sum(axis=1) * self.maps.scale))

    def _expected(self, levels: np.ndarray) -> dict[str, np.ndarray]:
        """The posterior of the density in each cell, from draws of each group's mean density."""
        layout, shown, pieces = self.maps.layout, self._shown, self._shown.pieces
        values = {**self.maps.study.space.fixed, **self.maps.draws}
        vectors = layout.predictors["density"].vector(values, (len(levels),))
        areas, habitats = self.maps.areas, self.maps.study.rate_map.habitats
        rows = np.linspace(
            0, len(levels) - 1, min(len(levels), 2 * 10**7 // len(habitats) + _DRAWS)
        )
        logs = habitats @ vectors[rows.astype(int)].T
        density = np.exp(logs - logs.max(axis=0))
        by_group = levels.reshape(len(levels), -1)[rows.astype(int)].T
        by_group = by_group * areas.sum(axis=1, keepdims=True) / (areas @ density)
        at = pieces.tiles, layout.habitats.row_index[pieces.pixels]
        shares = csr_array((pieces.areas / shown.areas[pieces.tiles], at))
        shares.resize(len(shown.areas), len(habitats))
        # Cells of the same habitat share a posterior.
        groups = shown.squares[:, 0] * layout.settings.grouped
        keys = (shares @ np.random.default_rng(0).random(len(habitats))).round(12) + groups
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        columns = []
        for cells in np.array_split(first, len(first) * len(rows) // 2**22 + 1):
            draws = (shares[cells] @ density) * by_group[groups[cells]]
            limits = np.quantile(draws, [0.025, 0.975], axis=1)
            columns.append([draws.mean(axis=1), draws.std(axis=1), *limits])
        names = "expected", "expected_sd", "expected_q2.5", "expected_q97.5"
        return dict(zip(names, np.hstack(columns)[:, index], strict=True))

    def _realised(self) -> np.ndarray:
        """The mean number of centres in each cell."""
        layout, plan, pieces = self.maps.layout, self.maps.plan, self._shown.pieces
        seen, found, unseen = self.maps.means
        at = layout.groups[pieces.pixels], layout.habitats.row_index[pieces.pixels]
        animals = np.bincount(pieces.tiles, pieces.areas * unseen[at])
        missed = np.maximum(animals - self._spread(plan.even, found), 0)
        missed *= (animals.sum() - found.sum()) / max(missed.sum(), 1e-300)
        return missed + self._spread(plan.seen, seen)

    def _spread(self, patches: list[Patch], amounts: np.ndarray) -> np.ndarray:
        """Amounts at the nodes, shared out among the cells that their own overlap."""
        shown, totals = self._shown, np.zeros(len(self._shown.areas))
        shape = tuple((shown.squares.max(axis=0) + 1).tolist())
        cover = shown.areas / shown.side.prod()
        cells = Raster(np.zeros(2), shown.side, shape, shown.squares, cover, 0 * cover)
        for patch, amount in zip(patches, amounts, strict=True):
            index, shares = shared_out(cells, patch, amount)
            totals[index] += shares
        return totals
