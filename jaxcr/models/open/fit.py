"""The result of fitting `CJS`, `Multistate` or `JollySeber`."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import pandas as pd
import xarray as xr

from jaxcr.api.fit import Fit, Plots
from jaxcr.errors import ModelError
from jaxcr.models.open.model import Open
from jaxcr.models.open.states import state_chances


class SurvivalFit(Fit):
    """A fit with formulas for phi and p."""

    model: Any

    def predict(
        self, newdata: pd.DataFrame | Mapping[str, Any], parameter: str = "phi"
    ) -> pd.DataFrame:
        """`newdata` with the posterior of survival, or of "p", for each row beside it.

        It needs a column for each variable of that formula. A random effect is taken as zero.
        """
        if parameter not in ("phi", "p"):
            raise ModelError(f"parameter is 'phi' or 'p', not {parameter!r}.")
        return self._predicted(newdata, partial(self.model._predict, name=parameter))


class OpenFit(SurvivalFit):
    """A fit whose `plot` can show "survival", "capture", "transitions" or "abundance"."""

    model: Open

    def states(self) -> xr.DataArray:
        """The chance that the animals of each row of the data were in each state on each occasion.

        The last state is "dead", which takes in those that left for good, or after `JollySeber`
        "absent". NaN stands where the model says nothing: after a removal, and except after
        `JollySeber` before the first capture. It is the mean over 1,000 of the draws.
        """
        settings = self.model._parsed
        with jax.enable_x64(True):
            chances = state_chances(settings, self.data, self._pooled)
        living = self.data.states if settings.has_states else ["alive"]
        coords = {
            "row": range(len(chances)),
            "occasion": list(self.data.occasions),
            "state": [*living, "absent" if settings.counted else "dead"],
        }
        return xr.DataArray(chances, coords, name="probability")

    def _plots(self) -> Plots:
        from jaxcr.models.open.plots import overview

        return overview(self, {}) | super()._plots()
