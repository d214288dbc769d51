"""The result of `fit`."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxcr.errors import DataError, ModelError, suggest
from jaxcr.models.base import Model
from jaxcr.results import abundance, diagnostics
from jaxcr.results.report import report
from jaxcr.run import convergence
from jaxcr.run.chains import flat

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. Print it for a report.

    Attributes:
        model, data: What was fitted.
        draws: The posterior, with the dimensions chain, draw, and any that a parameter has.
        method: The name of the method that made the draws.
        seed: The seed that makes them again.
        priors: Each parameter's prior or fixed value, in words.
    """

    model: Model
    data: Any
    draws: xr.Dataset
    method: str
    seed: int
    priors: Mapping[str, str]
    _stats: xr.Dataset
    _abundance: xr.Dataset
    _details: tuple[str, ...]
    _doubts: tuple[str, ...]
    _provenance: Mapping[str, Any]
    _checks: convergence.Checks | None = None  # If the run has made them already.

    def __repr__(self) -> str:
        return report(self)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason found why the result may be wrong."""
        return (*self._doubts, *diagnostics.convergence_warnings(self._convergence))

    def summary(self, *, rao_blackwell: bool = False) -> pd.DataFrame:
        """A row for each parameter: mean, sd, median, q2.5, q97.5, mcse, ess and r_hat.

        N can be so skewed that its mean is unstable. Report its median and interval.

        Args:
            rao_blackwell: Take N's row from `pmf` instead of from its draws. After the exact
                method, it always is.
        """
        return pd.DataFrame.from_dict(self._rows(rao_blackwell), orient="index", dtype=float)

    def pmf(self, group: str | None = None) -> pd.Series:
        """The posterior probability of each value of N, or of N in one group.

        It is exact after the exact method. Otherwise it is Rao-Blackwellised where that can be
        done, and is the share of the draws where it cannot.
        """
        return self._posterior(group).pmf.rename("probability").rename_axis("N")

    def estimate(self, *, over: float = 1.0, under: float = 1.0, group: str | None = None) -> int:
        """The estimate of N with the least expected loss. By default, that is the median.

        Args:
            over, under: The loss for each animal by which the estimate is too high, or too low.
        """
        if not (0 < over < np.inf and 0 < under < np.inf):
            raise ModelError(f"The losses must be positive, not over={over} and under={under}.")
        return abundance.quantile(self.pmf(group), under / (over + under))

    def predict(self, newdata: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
        """`newdata` with the posterior of the capture probability for each row beside it.

        It needs a column for each variable of the formula. A random effect is taken as zero.
        After `SCR` and `Distance` it needs a column `distance` too.
        """
        return self._predicted(newdata, self.model._predict)

    def plot(self, kind: str | None = None) -> "Figure":
        """A Matplotlib figure. `kind="posterior"` shows N and every other parameter."""
        plots = self._plots()
        if kind is not None and kind not in list(plots):
            raise ModelError(f"There is no plot {kind!r}. {suggest(kind, plots)}")
        return plots[kind or next(iter(plots))](self)

    def to_arviz(self) -> Any:
        """The draws for ArviZ: an InferenceData under ArviZ 0.x, and a DataTree from 1.0 on."""
        import arviz

        # A DataTree takes a slash in a name for a path.
        names = {
            name: str(name).replace("/", "\N{DIVISION SLASH}") for name in self.draws.variables
        }
        posterior = self.draws.rename({old: new for old, new in names.items() if old != new})
        groups: dict[str, Any] = {"posterior": posterior.copy(), "sample_stats": self._stats.copy()}
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
        return xr.DataTree.from_dict(groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit as netCDF, for `jaxcr.load`. If that fails, an old file stays."""
        from jaxcr.results.storage import save

        save(self, path)

    def _predicted(self, newdata: Any, predict: Callable[..., np.ndarray]) -> pd.DataFrame:
        try:
            new = pd.DataFrame(newdata)
        except (TypeError, ValueError):
            raise DataError("newdata is a DataFrame, or a dict of equally long lists.") from None
        pooled = self._pooled
        rows = max(10_000_000 // len(next(iter(pooled.values()))), 1)
        parts = [
            diagnostics.describe(predict(self.data, pooled, new.iloc[start:][:rows]))
            for start in range(0, max(len(new), 1), rows)
        ]
        table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return pd.concat([new, pd.DataFrame(table, index=new.index)], axis=1)

    def _plots(self) -> dict[str, Callable[[Any], "Figure"]]:
        """The first is the default."""
        from jaxcr.results.plots import plot_fit

        return {"posterior": lambda fit: plot_fit(fit.draws, fit.summary())}

    @property
    def _pooled(self) -> dict[str, np.ndarray]:
        return {str(name): flat(x.values) for name, x in self.draws.data_vars.items()}

    @property
    def _groups(self) -> list[str]:
        return list(self.draws["group"].values.tolist()) if "N_group" in self.draws else []

    def _rows(self, rao_blackwell: bool = False) -> diagnostics.Rows:
        rows = {name: row | self._convergence[name] for name, row in self._estimates.items()}
        if "N" in rows and (rao_blackwell or self.method == "exact"):
            for group in (None, *self._groups):
                pmf, means = self._posterior(group)
                row = abundance.describe(pmf) | {"mcse": convergence.mcse(means)}
                rows["N" if group is None else f"N_group[{group}]"] |= row
        return rows

    def _posterior(self, group: str | None) -> abundance.Averaged:
        if "N" not in self.draws:
            raise ModelError(f"{type(self.model).__name__} does not estimate N. JollySeber does.")
        if group is None:
            return abundance.posterior(self.model, self._abundance, self.draws["N"].values, None)
        if str(group) not in self._groups:
            raise ModelError(f"There is no group {group!r}. {suggest(group, self._groups)}")
        place = self._groups.index(str(group))
        totals = self.draws["N_group"].values[..., place]
        return abundance.posterior(self.model, self._abundance, totals, place)

    @cached_property
    def _convergence(self) -> diagnostics.Rows:
        checks = self._checks or convergence.check(
            {str(name): variable.values for name, variable in self.draws.data_vars.items()}
        )
        return diagnostics.convergence(self.draws, checks)

    @cached_property
    def _estimates(self) -> diagnostics.Rows:
        return diagnostics.estimates(self.draws)
