"""The results of fitting `MtAlpha` and `BandReadError`."""

from jaxcr.api.fit import Fit, Plots
from jaxcr.models.misidentified.model import Misidentified
from jaxcr.models.open.fit import SurvivalFit
from jaxcr.models.open.survival import Survival


class MisidentifiedFit(Fit):
    """A fit whose `plot` can show "errors", "alpha", "capture" and any "survival"."""

    model: Misidentified

    def _plots(self) -> Plots:
        from jaxcr.models.misidentified.plots import panels
        from jaxcr.models.open.plots import overview

        return overview(self, Survival(), panels(self, self.model._belief)) | super()._plots()


class BandReadFit(MisidentifiedFit, SurvivalFit):
    """Its `predict` gives survival or capture."""
