"""The result of `fit`, and all that can be done with it."""

import os
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from jaxcr.api.sampling import continue_chains
from jaxcr.errors import DataError, ModelError, warn, whole_number
from jaxcr.families import family_of
from jaxcr.inference.device import alone
from jaxcr.inference.hardware import running_on
from jaxcr.inference.placement import placed
from jaxcr.results import diagnostics, storage
from jaxcr.results.methods_text import methods_text
from jaxcr.results.posterior import Posterior, for_arviz
from jaxcr.results.report import as_html, report
from jaxcr.results.review.checking import Check, check
from jaxcr.results.review.criteria import log_likelihood
from jaxcr.results.review.summarising import on_assumptions, summarise
from jaxcr.results.writing import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Plots = dict[str, Callable[[], "Figure"]]
"""The ways to plot a fit, by name. The first is the default."""

Predict = Callable[[Mapping[str, np.ndarray], pd.DataFrame], np.ndarray]
"""From draws along one leading axis and a table, (draws, rows)."""


class Fit(Posterior):
    """A fitted model. Print it for a report. A family may add methods and plots of its own.

    Attributes:
        model, data: What was fitted.
        draws: The posterior, with the dimensions chain, draw, and any that a parameter has.
        method: The name of the method that made the draws.
        seed: The seed that makes them again.
        priors: Each parameter's prior or fixed value, in words.

    Example:
        >>> print(fit)
    """

    def __repr__(self) -> str:
        return report(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def predict(self, newdata: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
        """`newdata` with the posterior of the capture probability for each row beside it.

        It needs a column for each variable of the formula. A random effect is zero unless its
        factor is a column, and is drawn afresh for a new level. After `SCR` and `Distance` it needs
        a column `distance` too.

        Args:
            newdata: A DataFrame, or a dict of equally long lists.

        Returns:
            Its rows, with the columns mean, sd, median, q2.5 and q97.5.

        Example:
            >>> fit = jaxcr.fit(jaxcr.Closed("~ mass"), jaxcr.read_histories("voles.csv"), seed=1)
            >>> fit.predict({"mass": [30, 50]})
        """
        return self._predicted(newdata, None)

    def plot(self, kind: str | None = None) -> "Figure":
        """A Matplotlib figure. By default, it is the family's own.

        Args:
            kind: "posterior", for every parameter; "prior", for each against its prior; "trace";
                "autocorrelation"; "ceiling", for N against M; "effects", for what each variable of
                a formula does; or "check".

        Returns:
            The figure.

        Example:
            >>> fit.plot("trace").savefig("trace.png")
        """
        from jaxcr.results.plots import panels
        from jaxcr.results.plots.diagnostics import diagnostic_plots
        from jaxcr.results.plots.effects import plot_effects
        from jaxcr.results.plots.lettering import legible

        of_family = self._plots()
        general: Plots = {
            "check": lambda: self.check().plot(),
            "effects": lambda: plot_effects([(self, panels.thinned(self))]),
        }
        general |= diagnostic_plots(self, shown_apart=of_family)
        return legible(panels.chosen(of_family | general, kind)())

    def extend(self, draws: int, *, progress: bool | None = None) -> Self:
        """A new fit, in which each of these chains has gone on for so many more draws.

        Args:
            draws: For each chain.
            progress: Whether to show a bar on standard error. By default, only on long runs.

        Returns:
            The longer fit. This one stays as it is.

        Example:
            >>> longer = fit.extend(1000)
        """
        draws = whole_number("draws", draws, 4, 10**9 // self.draws.sizes["chain"])
        so_far, provenance = self.draws.sizes["draw"], dict(self._provenance)
        provenance["extended"] = [*provenance.get("extended", []), so_far]
        rng = np.random.default_rng([self.seed, so_far, provenance.get("replicate", 0), 1])
        with running_on(self._hardware):
            bound = self._bound_under_its_priors()
            outcome = continue_chains(self, bound, draws, progress, rng)
            if provenance.get("device") != self._hardware.name:
                provenance |= placed()
            found = outcome, provenance, alone(on_assumptions(bound, outcome))
            longer = summarise(self.model, self.data, self.seed, bound, *found, earlier=self)
        result = cast(Self, as_fit(longer.posterior()))
        warn(result.warnings)
        return result

    def check(self, replicates: int | None = None, *, seed: int | None = None) -> Check:
        """Whether the data look like those that the fitted model makes. Print it, or `plot` it.

        Args:
            replicates: The data sets to simulate. By default 125, and up to 500 while a verdict is
                in doubt. There are at least 20 for each statistic.
            seed: By default, the fit's.

        Returns:
            A `Check`.

        Example:
            >>> fit.check().flagged
        """
        seed = self.seed if seed is None else whole_number("seed", seed, 0)
        count = None if replicates is None else whole_number("replicates", replicates, 100, 10**5)
        with running_on(self._hardware):
            return check(self, count, seed)

    def log_likelihood(self, draws: int = 1000) -> xr.DataArray:
        """Of one animal in each `row` of the data, given that it was seen.

        The coordinate `animals` says how many share each row.

        Args:
            draws: The most to use of each chain, evenly spaced.

        Returns:
            An array by chain, draw and row.

        Example:
            >>> fit.log_likelihood(100)
        """
        with running_on(self._hardware):
            self._bound()
            return log_likelihood(self, whole_number("draws", draws, 1))

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """The draws for ArviZ: an InferenceData under ArviZ 0.x, and a DataTree from 1.0 on.

        Args:
            log_likelihood: Add each animal's, for `arviz.loo`. Only 1,000 draws of each chain are
                then kept.

        Returns:
            That container.

        Example:
            >>> fit.to_arviz()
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

    def methods(self) -> str:
        """A paragraph of methods to adapt for a paper, with its references.

        Returns:
            The text.

        Example:
            >>> print(fit.methods())
        """
        paragraph, *references = methods_text(self)
        return "\n".join([paragraph, "", *references])

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as one web page, with its pictures and checks, that needs no Python.

        Args:
            path: The file to write.

        Example:
            >>> fit.report("voles.html")
        """
        from jaxcr.api.page import write_page  # It loads Matplotlib.

        write_page(self, path, self.plot, self.check)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit as netCDF, for `jaxcr.load`. If that fails, an old file stays.

        Args:
            path: The file to write.

        Example:
            >>> fit.save("voles.nc")
        """
        storage.save(self, path)

    def _predicted(self, newdata: Any, parameter: str | None) -> pd.DataFrame:
        pooled = self._pooled
        count = len(next(iter(pooled.values())))
        return predictions(newdata, count, partial(self._predictor(parameter), pooled))

    def _predictor(self, parameter: str | None) -> Predict:
        if parameter not in (None, "p"):
            raise ModelError(f"{type(self.model).__name__} predicts only p, not {parameter!r}.")
        return partial(self.model._predict, self.data)

    def _derived(self, span: tuple[int, int] | None) -> xr.Dataset:
        raise ModelError(f"{type(self.model).__name__} has no derived values of survival.")

    def _save_table(self, name: str, path: Path) -> None:
        """What the method of this name returns."""
        write_csv(getattr(self, name)(), path)

    def _plots(self) -> Plots:
        from jaxcr.results.plots.panels import plot_fit

        return {"posterior": lambda: plot_fit(self.draws, self.summary())}


def predictions(
    newdata: Any, draws: int, predict: Callable[[pd.DataFrame], np.ndarray]
) -> pd.DataFrame:
    """Its rows, with a summary of the (draws, rows) that `predict` gives for them."""
    try:
        new = pd.DataFrame(newdata)
    except (TypeError, ValueError):
        raise DataError("newdata is a DataFrame, or a dict of equally long lists.") from None
    rows = max(10_000_000 // draws, 1)
    parts = [
        diagnostics.describe(predict(new.iloc[start:][:rows]))
        for start in range(0, max(len(new), 1), rows)
    ]
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return pd.concat([new, pd.DataFrame(table, index=new.index)], axis=1)


def as_fit(posterior: Posterior) -> Fit:
    """In the class that its family has for fits."""
    family = family_of(posterior.model)
    fit_class = Fit if family is None else family.fit_class
    return fit_class(**{field.name: getattr(posterior, field.name) for field in fields(Posterior)})
