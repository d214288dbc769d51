"""The result of fitting an open model."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from jaxcr.api.fit import Fit, Plots
from jaxcr.errors import ModelError
from jaxcr.hmm.model import Open
from jaxcr.hmm.states import state_chances
from jaxcr.inference.hardware import running_on


class SurvivalFit(Fit):
    """A fit with a formula for each of its rates, such as phi and p."""

    model: Any

    def predict(
        self, newdata: pd.DataFrame | Mapping[str, Any], parameter: str | None = None
    ) -> pd.DataFrame:
        """`newdata` with the posterior of survival, or of another rate such as "p", beside it.

        It needs a column for each variable of that formula. A random effect is zero unless its
        factor is a column, and is drawn afresh for a new level. "psi" needs `from` and `to` too.

        Args:
            newdata: A DataFrame, or a dict of equally long lists.
            parameter: The rate. By default it is survival.

        Returns:
            Its rows, with the columns mean, sd, median, q2.5 and q97.5.

        Example:
            >>> data = jaxcr.read_histories("dipper.inp", groups=2)
            >>> jaxcr.fit(jaxcr.CJS("~ group"), data, seed=1).predict({"group": ["1", "2"]})
        """
        rates = [rate.name for rate in self.model._process.rates]
        rates += ["psi"] if getattr(self.model, "psi", None) else []
        if parameter not in (None, *rates):
            raise ModelError(f"parameter is {' or '.join(map(repr, rates))}, not {parameter!r}.")
        return self._predicted(newdata, partial(self.model._predict, name=parameter))


class OpenFit(SurvivalFit):
    """A fit whose `plot` can show each of its rates, such as "survival" or "capture"."""

    model: Open

    def states(self) -> xr.DataArray:
        """The chance that the animals of each row of the data were in each state on each occasion.

        The last state is "dead", which takes in those that left for good, or after `JollySeber`
        "absent". NaN stands where the model says nothing: after a removal, and except after
        `JollySeber` before the first capture. It is the mean over 1,000 of the draws.

        Returns:
            An array by row, occasion and state.

        Example:
            >>> data = jaxcr.read_histories("dipper.inp", groups=2)
            >>> jaxcr.fit(jaxcr.CJS(), data, seed=1).states()
        """
        with running_on():
            return state_chances(*self.model._adapted(self.data), self._pooled)

    def _plots(self) -> Plots:
        from jaxcr.hmm.plots import overview

        return overview(self, self.model._process, {}) | super()._plots()
