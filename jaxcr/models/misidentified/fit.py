"""The results of fitting `MtAlpha` and `BandReadError`."""

from jaxcr.api.fit import Fit, Plots
from jaxcr.hmm.fit import SurvivalFit
from jaxcr.hmm.survival import Survival
from jaxcr.models.misidentified.model import Misidentified


class MisidentifiedFit(Fit):
    """A fit whose `plot` can show "errors", "alpha", "capture" and any "survival"."""

    model: Misidentified

    def _plots(self) -> Plots:
        from jaxcr.hmm.plots import overview
        from jaxcr.models.misidentified.plots import panels

        return overview(self, Survival(), panels(self, self.model._belief)) | super()._plots()


class BandReadFit(MisidentifiedFit, SurvivalFit):
    """Its `predict` gives survival or capture."""
