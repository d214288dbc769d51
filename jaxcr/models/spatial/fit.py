"""The result of fitting `SCR`."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.api.fit import Fit, Plots
from jaxcr.data.spatial.cells import Cells
from jaxcr.data.spatial.habitat import read_habitat
from jaxcr.data.spatial.placing import placed
from jaxcr.errors import DataError, ModelError, suggest
from jaxcr.models.spatial.maps import Maps
from jaxcr.models.spatial.model import SCR
from jaxcr.results import diagnostics


class SpatialFit(Fit):
    """A fit that also knows where the animals are. `plot` shows "map", "detection" or "density"."""

    model: SCR

    def centres(self) -> pd.DataFrame:
        """Each seen animal's activity centre (posterior mean and sd), and its class's chances."""
        return self._maps.centres()

    def surface(self) -> pd.DataFrame:
        """The posterior mean density per km² in each cell of the habitat, whose `area` is in km².

        `expected` follows the density's formula. `realised` also counts the seen animals where
        they were seen; it is smoothed towards `expected`, so it is no map of habitat quality.
        """
        return self._surface.copy()

    def region(self, region: Any, *, survey: str | None = None) -> pd.DataFrame:
        """The posterior of the number of centres N in a region's habitat, and of D there.

        Args:
            region: A rectangle, a shapely polygon, or the path of a shapefile or of GeoJSON.
            survey: Which one, if there are several.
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

    def _plots(self) -> Plots:
        from jaxcr.models.spatial import plots
        from jaxcr.plots.panels import Panel, estimate, with_overview

        panels: dict[str, Panel] = {
            "map": lambda axes: plots.captures(self, self._surface, self.centres(), axes),
            "density": lambda axes: plots.density(self, self._surface, axes),
            "detection": lambda axes: plots.detection(self, self._maps, axes),
        }
        return with_overview(panels, partial(estimate, self)) | super()._plots()

    @cached_property
    def _surface(self) -> pd.DataFrame:
        return self._maps.surface()

    @cached_property
    def _maps(self) -> Maps:
        return Maps(self.model._parsed, self.data, self._pooled)
