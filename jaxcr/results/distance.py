"""The result of fitting `Distance`."""

from collections.abc import Callable
from typing import Any

from jaxcr.results.fit import Fit


class DistanceFit(Fit):
    """A fit whose `plot` can show more.

    "detection" is the fitted curve over the distances' histogram; "covariates" the curve at several
    values of each, if sigma has any; and "strata" the density in each, if there are several.
    """

    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        from jaxcr.results import distance_plots

        return distance_plots.of(self) | super()._plots()
