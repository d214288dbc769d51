"""The results of fitting `MtAlpha` and `BandReadError`."""

from collections.abc import Callable
from typing import Any

from jaxcr.results.fit import Fit
from jaxcr.results.open import SurvivalFit


class MisidentifiedFit(Fit):
    """A fit whose `plot` can show "errors", "alpha", "capture" and any "survival"."""

    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        from jaxcr.results import misidentified_plots, open_plots

        return open_plots.of(self, open_plots.PANELS | misidentified_plots.PANELS)


class BandReadFit(MisidentifiedFit, SurvivalFit):
    """Its `predict` gives survival or capture."""
