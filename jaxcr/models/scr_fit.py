"""The results of fitting `SCR` and `OpenSCR`."""

import os
from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcr.api.fit import Fit, Plots, Predict
from jaxcr.data.spatial.cells import Cells
from jaxcr.data.spatial.geotiff import as_geotiff
from jaxcr.data.spatial.habitat import read_habitat
from jaxcr.data.spatial.placing import placed
from jaxcr.errors import DataError, ModelError, suggest
from jaxcr.models.scr import SpatialModel
from jaxcr.results import diagnostics
from jaxcr.results.writing import write_atomically, write_csv
from jaxcr.spatial.maps import Maps
from jaxcr.spatial.surface import DensitySurface

if TYPE_CHECKING:
    from jaxcr.results.plots.panels import Panel


class MappedFit(Fit):
    """A fit that also knows where the animals are."""

    model: SpatialModel

    def centres(self) -> pd.DataFrame:
        """Each seen animal's activity centre (posterior mean and sd), and its class's chances.

        Returns:
            A row for each animal.

        Example:
            >>> files = "captures.csv", "detectors.csv"
            >>> data = jaxcr.read_spatial(*files, detector="proximity", unit="km")
            >>> fit = jaxcr.fit(jaxcr.SCR(buffer=3), data, seed=1)
            >>> fit.centres()
        """
        return self._maps.centres()

    def surface(self, path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
        """The density per km² in each cell of the habitat, whose `area` is in km².

        `expected` is the posterior mean of the density's formula, and has its sd and 95% interval
        beside it. After `SCR`, `realised` also counts the seen animals where they were seen; it is
        smoothed towards `expected`, so it is no map of habitat quality.

        Args:
            path: Where to save it too: as a GeoTIFF if the name ends in .tif or .tiff, with a band
                for each column and survey, and otherwise as CSV.

        Returns:
            A row for each cell.

        Example:
            >>> files = "captures.csv", "detectors.csv"
            >>> data = jaxcr.read_spatial(*files, detector="proximity", unit="km")
            >>> fit = jaxcr.fit(jaxcr.SCR(buffer=3), data, seed=1)
            >>> fit.surface("density.csv")
        """
        if path is not None and Path(path).suffix.lower() in (".tif", ".tiff"):
            write_atomically(Path(path), as_geotiff(self._surface, self.data))
        elif path is not None:
            write_csv(self._surface, Path(path))
        return self._surface.copy()

    def predict(
        self, newdata: pd.DataFrame | Mapping[str, Any], parameter: str | None = None
    ) -> pd.DataFrame:
        """`newdata` with the posterior of the chance of detection at its `distance` beside it.

        It needs a column for each variable of the formulas.

        Args:
            newdata: A DataFrame, or a dict of equally long lists.
            parameter: "baseline", "sigma", "phi" or "f", for that instead.

        Returns:
            Its rows, with the columns mean, sd, median, q2.5 and q97.5.

        Example:
            >>> files = "captures.csv", "detectors.csv"
            >>> data = jaxcr.read_spatial(*files, detector="proximity", unit="km")
            >>> fit = jaxcr.fit(jaxcr.SCR(buffer=3), data, seed=1)
            >>> fit.predict({"distance": [0, 0.5, 1]})
        """
        return self._predicted(newdata, parameter)

    def _predictor(self, parameter: str | None) -> Predict:
        return partial(self.model._predict, self.data, name=parameter or "")

    def _save_table(self, name: str, path: Path) -> None:
        if name == "surface":
            self.surface(path)
        else:
            super()._save_table(name, path)

    def _panels(self) -> dict[str, "Panel"]:
        from jaxcr.spatial import plots

        return {
            "map": lambda axes: plots.captures(
                self, self._surface, self.centres(), self._maps, axes
            ),
            "density": lambda axes: plots.density(self._surface, self._maps, axes),
            "detection": lambda axes: plots.detection(self, self._maps, axes),
        }

    def _plots(self) -> Plots:
        from jaxcr.spatial import plots

        uncertainty: Plots = {"uncertainty": lambda: plots.uncertainty(self._surface, self._maps)}
        return self._overview() | uncertainty | super()._plots()

    def _overview(self) -> Plots:
        from jaxcr.results.plots.panels import estimate, with_overview

        return with_overview(self._panels(), partial(estimate, self))

    @cached_property
    def _surface(self) -> pd.DataFrame:
        return DensitySurface(self._maps).table()

    @cached_property
    def _maps(self) -> Maps:
        return Maps(self.model._parsed, self.data, self._pooled)


class OpenSpatialFit(MappedFit):
    """Its `plot` also shows "trend", "survival" and "recruitment"."""

    def _overview(self) -> Plots:
        from jaxcr.results.plots.panels import posterior, with_overview

        names = {"trend": "D_expected_t", "survival": "phi", "recruitment": "f"}
        panels: dict[str, Panel] = {
            kind: partial(posterior, self, name)
            for kind, name in names.items()
            if name in self.draws
        }
        maps = self._panels()
        is_even = not self.model._parsed.variables("density")
        shown = {kind: panel for kind, panel in maps.items() if kind != "density" or not is_even}
        return with_overview(maps) | with_overview(panels | shown)


class SpatialFit(MappedFit):
    """Its `plot` shows "map", "detection", "density" or "uncertainty"."""

    def region(self, region: Any, *, survey: str | None = None) -> pd.DataFrame:
        """The posterior of the number of centres N in a region's habitat, and of D there.

        Args:
            region: A rectangle, a shapely polygon, or the path of a shapefile or of GeoJSON.
            survey: Which one, if there are several.

        Returns:
            A row of summaries for each of the two.

        Example:
            >>> files = "captures.csv", "detectors.csv"
            >>> data = jaxcr.read_spatial(*files, detector="proximity", unit="km")
            >>> fit = jaxcr.fit(jaxcr.SCR(buffer=3), data, seed=1)
            >>> fit.region((0, 0, 2, 2))
        """
        ground, surveys = read_habitat(region), self.data.surveys
        polygon = placed(ground.habitat, ground.crs, self.data)
        if isinstance(polygon, Cells):
            raise DataError("A region is a rectangle or a polygon, not a table.")
        if (survey is not None or len(surveys) > 1) and str(survey) not in surveys:
            raise ModelError(f"survey= must name one. {suggest(survey, surveys)}")
        place = 0 if survey is None else surveys.index(str(survey))
        totals, area = self._maps.within(polygon, place, np.random.default_rng(self.seed))
        if not area:
            raise DataError("The region holds none of the habitat. Is it in the same projection?")
        rows = {"N": diagnostics.describe(totals), "D": diagnostics.describe(totals / area)}
        table = pd.DataFrame.from_dict(rows, orient="index", dtype=float)
        return table.assign(area=area, outside=max(polygon.area * self._maps.scale - area, 0))
