"""The result of fitting `Distance`."""

from jaxcr.api.fit import Fit, Plots
from jaxcr.models.distance.model import Distance
from jaxcr.models.distance.selection import select


class DistanceFit(Fit):
    """A fit whose `plot` can show more.

    "detection" is the fitted curve over the distances' histogram; "covariates" the curve at several
    values of each, if sigma has any; and "strata" the density in each, if there are several.
    """

    model: Distance

    def _plots(self) -> Plots:
        from jaxcr.models.distance.plots import survey_plots

        return survey_plots(self, select(self.model._parsed, self.data)) | super()._plots()
