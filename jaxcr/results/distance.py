"""The result of fitting `Distance`."""

from collections.abc import Callable
from typing import Any

from jaxcr.results.fit import Fit


class DistanceFit(Fit):
    """A fit whose `plot` can show "detection": the fitted curve over the distances' histogram."""

    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        from jaxcr.results import detection_plots, plots

        panels = {"detection": detection_plots.over_histogram}
        return plots.with_overview(panels, plots.estimate) | super()._plots()
