"""What came out of a fit: its draws, and all that can be read from them alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxcr.contracts.model import Bound, Model
from jaxcr.errors import ModelError, listed, suggest
from jaxcr.inference import convergence
from jaxcr.inference.chains import Ends, flat
from jaxcr.inference.hardware import Hardware, preferred, requested
from jaxcr.results import abundance, diagnostics

_AGAIN = "For this, fit it again: jaxcr.fit(fit.model, fit.data)."


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The draws of one model for one data set, with how they were made.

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
    _checks: convergence.Checks | None = None  # If the run has made them already,
    _known_rows: diagnostics.Rows | None = None  # or even the whole summary.

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason found why the result may be wrong."""
        return (*self._doubts, *diagnostics.convergence_warnings(self._convergence))

    @property
    def dispersion(self) -> float:
        """The overdispersion that it allows for. By default it is 1, for none."""
        return self._provenance.get("dispersion", 1.0)

    def summary(self, *, rao_blackwell: bool = False) -> pd.DataFrame:
        """A row for each parameter: mean, sd, median, q2.5, q97.5, mcse, ess, r_hat and ess_tail.

        N can be so skewed that its mean is unstable. Report its median and interval.

        Args:
            rao_blackwell: Take N's row from `pmf` instead of from its draws. After the exact
                method, it always is.

        Returns:
            A DataFrame, whose rows have names such as p[3].

        Example:
            >>> fit.summary().loc["N"]
        """
        return pd.DataFrame.from_dict(self._rows(rao_blackwell), orient="index", dtype=float)

    def modes(self) -> pd.DataFrame:
        """The estimates within each mode of the posterior. Most posteriors have only one.

        Returns:
            A row for each mode and parameter: the mode's `share` of the draws, and mean, sd,
            median, q2.5 and q97.5.

        Example:
            >>> fit.modes().loc[1]
        """
        draws = self.to_frame().drop(columns=["chain", "draw"])
        labels = self._stats["mode"].values.ravel() if "mode" in self._stats else 0 * draws.index
        parts = sorted((part for _, part in draws.groupby(labels) if len(part) > 1), key=len)[::-1]
        tables = {
            mode: pd.DataFrame(
                {"share": len(part) / len(draws)} | diagnostics.describe(part.to_numpy(float)),
                draws.columns,
            )
            for mode, part in enumerate(parts, 1)
        }
        return pd.concat(tables, names=["mode", "parameter"])

    def to_frame(self) -> pd.DataFrame:
        """The draws as a table, as for R or a spreadsheet.

        Returns:
            A row for each draw, with its chain and number, and a column for each row of `summary`.

        Example:
            >>> (fit.to_frame()["N"] > 80).mean()
        """
        chain, draw = np.indices((self.draws.sizes["chain"], self.draws.sizes["draw"])).reshape(
            2, -1
        )
        columns = {name: values.ravel() for name, values in diagnostics.scalars(self.draws)}
        return pd.DataFrame({"chain": chain, "draw": draw, **columns})

    def pmf(self, group: str | None = None) -> pd.Series:
        """The posterior probability of each value of N, or of N in one group.

        It is exact after the exact method. Otherwise it is Rao-Blackwellised where that can be
        done, and is the share of the draws where it cannot.

        Args:
            group: Its label. By default, N is the total.

        Returns:
            A Series, by N.

        Example:
            >>> fit.pmf().loc[:80].sum()  # The chance that N is at most 80
        """
        return self._posterior(group).pmf.rename("probability").rename_axis("N")

    def estimate(self, *, over: float = 1.0, under: float = 1.0, group: str | None = None) -> int:
        """The estimate of N with the least expected loss. By default, that is the median.

        Args:
            over, under: The loss for each animal by which the estimate is too high, or too low.
            group: Its label. By default, N is the total.

        Returns:
            A number of animals.

        Example:
            >>> fit.estimate(over=10)
        """
        if not (0 < over < np.inf and 0 < under < np.inf):
            raise ModelError(f"The losses must be positive, not over={over} and under={under}.")
        return abundance.quantile(self.pmf(group), under / (over + under))

    def acceptance(self) -> pd.DataFrame:
        """The share of its proposals that each chain accepted. Without any, it has no column.

        Returns:
            A row for each chain.

        Example:
            >>> fit.acceptance()
        """
        others = "diverging", "negative", "energy", "n_steps", "step_size", "mode"
        rates = {k: x.mean("draw") for k, x in self._stats.items() if k not in others}
        return pd.DataFrame(rates, self.draws.indexes["chain"])

    @property
    def _pooled(self) -> dict[str, np.ndarray]:
        return {str(name): flat(x.values) for name, x in self.draws.data_vars.items()}

    @property
    def _groups(self) -> list[str]:
        return list(self.draws["group"].values.tolist()) if "N_group" in self.draws else []

    @property
    def _hardware(self) -> Hardware:
        """For further work on this fit: the kind of device that made it, if there is one here."""
        return requested(None) or preferred(self._provenance.get("device", "cpu"))

    def _bound(self) -> Bound:
        """The model joined to its data again, which must give what was fitted."""
        bound = self.model._bind(self.data)
        if bound.fingerprint != self._provenance.get("fingerprint", ""):
            raise ModelError(
                "Something that the model's functions read has changed since this fit was made, so "
                "they are another model now. Restore it; or give it to the model as data=, which "
                "keeps a copy."
            )
        if self._provenance.get("format", bound.since) < bound.since:
            raise ModelError(f"This fit was made under a model that is now corrected. {_AGAIN}")
        return bound

    def _bound_under_its_priors(self) -> Bound:
        bound = self._bound()
        self._check_priors(bound)
        return bound

    def _check_priors(self, bound: Bound) -> None:
        """For all that needs the priors too, which a later release may no longer have."""
        names = {**self.priors, **bound.priors}
        changed = [name for name in names if self.priors.get(name) != bound.priors.get(name)]
        if changed:
            raise ModelError(
                "This fit was made under default priors that jaxcr no longer has, for "
                f"{listed(changed)}. {_AGAIN}"
            )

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
            advice = self.model._instead_of_total
            raise ModelError(f"{type(self.model).__name__} does not estimate N. {advice}".strip())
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
        return self._known_rows or diagnostics.estimates(self.draws)


def for_arviz(groups: Mapping[str, Any]) -> Any:
    import arviz

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
