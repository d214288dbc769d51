"""The result of `fit`."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxcr.errors import DataError, ModelError, suggest, warn, whole_number
from jaxcr.models.base import Bound, Model
from jaxcr.results import abundance, diagnostics
from jaxcr.results.report import report
from jaxcr.run import convergence
from jaxcr.run.chains import Ends, flat

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcr.results.checking import Check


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
    _ends: Ends | None = None
    _checks: convergence.Checks | None = None  # If the run has made them already.

    def __repr__(self) -> str:
        return report(self)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason found why the result may be wrong."""
        return (*self._doubts, *diagnostics.convergence_warnings(self._convergence))

    def summary(self, *, rao_blackwell: bool = False) -> pd.DataFrame:
        """A row for each parameter: mean, sd, median, q2.5, q97.5, mcse, ess, r_hat and ess_tail.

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
        """A Matplotlib figure. By default, it is the family's own.

        Args:
            kind: "posterior", for every parameter; "prior", for each against its prior; "trace";
                "autocorrelation"; "ceiling", for N against M; or "check".
        """
        from jaxcr.results import diagnostic_plots, plots

        return plots.chosen(self._plots() | diagnostic_plots.of(self), kind)(self)

    def acceptance(self) -> pd.DataFrame:
        """The share of its proposals that each chain accepted. Without any, it has no column."""
        faults = "diverging", "negative"
        rates = {k: x.mean("draw") for k, x in self._stats.items() if k not in faults}
        return pd.DataFrame(rates, self.draws.indexes["chain"])

    def extend(self, draws: int, *, progress: bool | None = None) -> Self:
        """A new fit, in which each of these chains has gone on for so many more draws."""
        from jaxcr.results.assembly import extended

        draws = whole_number("draws", draws, 4, 10**9 // self.draws.sizes["chain"])
        with jax.enable_x64(True):
            result: Any = extended(self, draws, progress)
        warn(result.warnings)
        return result

    def check(self, replicates: int = 500, *, seed: int | None = None) -> "Check":
        """Whether the data look like those that the fitted model makes. Print it, or `plot` it.

        Args:
            seed: By default, the fit's.
        """
        from jaxcr.results.checking import check

        seed = self.seed if seed is None else whole_number("seed", seed, 0)
        with jax.enable_x64(True):
            return check(self, whole_number("replicates", replicates, 100, 10**5), seed)

    def log_likelihood(self, draws: int = 1000) -> xr.DataArray:
        """Of one animal in each `row` of the data, given that it was seen.

        The coordinate `animals` says how many share each row.

        Args:
            draws: The most to use of each chain, evenly spaced.
        """
        from jaxcr.results.likelihood import log_likelihood

        with jax.enable_x64(True):
            self._bound()
            return log_likelihood(self, whole_number("draws", draws, 1))

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """The draws for ArviZ: an InferenceData under ArviZ 0.x, and a DataTree from 1.0 on.

        Args:
            log_likelihood: Add each animal's, for `arviz.loo`. Only 1,000 draws of each chain are
                then kept.
        """
        # A DataTree takes a slash in a name for a path.
        names = {
            name: str(name).replace("/", "\N{DIVISION SLASH}") for name in self.draws.variables
        }
        posterior = self.draws.rename({old: new for old, new in names.items() if old != new})
        groups = {"posterior": posterior.copy(), "sample_stats": self._stats.copy()}
        if log_likelihood:
            rows = self.log_likelihood()
            each = rows.isel(row=np.repeat(np.arange(rows.sizes["row"]), rows["animals"]))
            each = each.drop_vars(["row", "animals"]).rename(row="animal")
            groups = {k: x.sel(draw=rows["draw"]) if x else x for k, x in groups.items()}
            groups["log_likelihood"] = each.to_dataset(name="record")
        return for_arviz(groups)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as one web page, with its pictures and checks, that needs no Python."""
        from jaxcr.results.page import write_page

        write_page(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit as netCDF, for `jaxcr.load`. If that fails, an old file stays."""
        from jaxcr.results.storage import save

        save(self, path)

    def _bound(self) -> Bound:
        """The model joined to its data again, which must give what was fitted."""
        bound = self.model._bind(self.data)
        if bound.fingerprint != self._provenance.get("fingerprint", ""):
            raise ModelError(
                "Something that the model's functions read has changed since this fit was made, so "
                "they are another model now. Restore it; or give it to Custom as data=, which "
                "keeps a copy."
            )
        return bound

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


def for_arviz(groups: Mapping[str, Any]) -> Any:
    import arviz

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
