"""The table that `compare` returns, and the answers over all its models."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxcr import markup
from jaxcr.api.fit import Fit, predictions
from jaxcr.api.model_sets import SetFits, for_each
from jaxcr.errors import ModelError, listed
from jaxcr.inference.progress import progress_bar
from jaxcr.results import abundance
from jaxcr.results.answers import answers
from jaxcr.results.report import entry, units_of
from jaxcr.results.review import averaging
from jaxcr.results.review.averaging import Outline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEGLIGIBLE = 0.001  # The weight, in all, of the models that are not fitted just for an average.


class Comparison(pd.DataFrame):
    """A DataFrame with a row for each model, in the order given. It is printed best first.

    Attributes:
        fits: By name. After `by="aicc"`, each is made when it is first needed.
        notes, warnings: What was done to compare them, and why the result may be wrong.

    Example:
        >>> jaxcr.compare({"constant": fit}).average
    """

    _metadata = ["fits", "notes", "warnings", "_outlines", "_mixture", "_average"]  # noqa: RUF012
    fits: SetFits
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _outlines: dict[Any, Outline]
    _mixture: dict[str, xr.DataArray] | None = None
    _average: pd.DataFrame | None = None

    def __repr__(self) -> str:
        parts = [self._headlines(), *(entry("Note", note) for note in self.notes)]
        parts += [entry("Warning", warning) for warning in self.warnings]
        return "\n\n".join([self._shown.to_string(), *("\n".join(x) for x in parts if x)])

    def _repr_html_(self) -> str:
        remarks = [("Estimates", self._headlines()), *(("Note", [x]) for x in self.notes)]
        remarks += [("Warning", [x]) for x in self.warnings]
        return markup.for_a_notebook(self._shown.to_html(), markup.facts(remarks))

    @property
    def average(self) -> pd.DataFrame:
        """Every rate, abundance and density that the models share, cell by cell, over them all.

        Each model counts by its `weight`. The columns are mean, sd, median, q2.5 and q97.5.
        """
        if self._average is None:
            fits, weights = self._weighty()
            self._mixture, unlike = self._mixed(lambda fit: fit.draws)
            self._average = averaging.summary(self._mixture)
            if "N" in self._mixture and all("N" in fit.draws for fit in fits.values()):
                parts = (fit.pmf() * x for fit, x in zip(fits.values(), weights, strict=True))
                self._average.loc["N"] = abundance.describe(pd.concat(parts).groupby(level=0).sum())
            cells = [f"{k}[{listed(x.dims[2:])}]" for k, x in self._mixture.items() if x.ndim > 3]
            self.notes += (f"The averaged cells are {listed(cells)}.",) * bool(cells)
            if unlike:
                self.notes += (f"Not averaged, since they differ in meaning: {listed(unlike)}.",)
        return self._average

    def predict(
        self, newdata: pd.DataFrame | Mapping[str, Any], name: str | None = None
    ) -> pd.DataFrame:
        """As a fit's `predict`, over all the models.

        Args:
            newdata: A DataFrame, or a dict of equally long lists, with each model's variables.
            name: The parameter, such as "p". By default it is that which a fit predicts.

        Returns:
            Its rows, with the columns mean, sd, median, q2.5 and q97.5.

        Example:
            >>> models = jaxcr.model_set(jaxcr.CJS, phi=["~ 1", "~ group"])
            >>> table = jaxcr.compare(models, jaxcr.read_histories("dipper.inp", groups=2))
            >>> table.predict({"group": ["1", "2"]}, "phi")
        """
        parts = [(fit._predictor(name), draws) for fit, draws in self._picked()]
        count = sum(len(next(iter(draws.values()))) for _, draws in parts)
        return predictions(newdata, count, lambda new: np.vstack([f(x, new) for f, x in parts]))

    def derived(self, span: tuple[int, int] | None = None) -> pd.DataFrame:
        """As a fit's `derived`, over all the models of survival.

        Args:
            span: The first and the last occasion for `span_survival`; by default, the study's.

        Returns:
            A row for each value, with the columns mean, sd, median, q2.5 and q97.5.

        Example:
            >>> models = jaxcr.model_set(jaxcr.CJS, phi=["~ 1", "~ Time"])
            >>> jaxcr.compare(models, jaxcr.read_histories("dipper.inp", groups=2)).derived()
        """
        return averaging.summary(self._mixed(lambda fit: fit._derived(span))[0])

    def plot(self, kind: str | None = None) -> "Figure":
        """A Matplotlib figure.

        Args:
            kind: "weights", the default; "average", for the averaged estimates; or "effects", for
                what each variable of a formula does, over all the models.

        Returns:
            The figure.

        Example:
            >>> jaxcr.compare({"constant": fit}).plot("average")
        """
        from jaxcr.results.plots import panels
        from jaxcr.results.plots.effects import plot_effects
        from jaxcr.results.plots.lettering import legible
        from jaxcr.results.plots.weights import plot_weights

        def average() -> "Figure":
            summary = self.average
            if summary.empty:
                raise ModelError("These models share nothing that can be averaged.")
            return panels.plot_fit(xr.Dataset(self._mixture), summary)

        plots: panels.Plots = {"weights": lambda: plot_weights(self._ranked), "average": average}
        plots["effects"] = lambda: plot_effects(self._picked(every=10))
        return legible(panels.chosen(plots, kind)())

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the table, the averages and a check of the best model as one web page.

        Args:
            path: The file to write.

        Example:
            >>> jaxcr.compare({"constant": fit}).report("models.html")
        """
        from jaxcr.api.page import write_set_page  # It loads Matplotlib.

        write_set_page(self, path)

    @property
    def _ranked(self) -> pd.DataFrame:
        order = ["aicc"] if "aicc" in self else ["weight"]
        return pd.DataFrame(self).sort_values(order, ascending="aicc" in self, kind="stable")

    @property
    def _shown(self) -> pd.DataFrame:
        """The warnings have the errors."""
        table = self._ranked.drop(columns="error", errors="ignore")
        shown = table.map(lambda x: "" if pd.isna(x) else f"{x:.3f}" if isinstance(x, float) else x)
        if "aicc" in table:
            shown["parameters"] = shown["parameters"].map(lambda x: str(x).removesuffix(".000"))
        return shown

    @property
    def _best(self) -> Fit:
        return self.fits[self._ranked.index[0]]

    def _headlines(self) -> list[str]:
        if self._average is None:
            return ["For estimates, .average (--average) fits the models that have weight."]
        best = self._best
        lines = answers(self._average, best.model._answers(best.data), units_of(best))
        return [line if line.endswith(":") else f"Model-averaged {line}" for line in lines]

    def _weighty(self) -> tuple[dict[Any, Fit], np.ndarray]:
        """The fits, best first, of all models but the least; and their weights."""
        weights = self._ranked["weight"].dropna()
        matters = weights[::-1].cumsum()[::-1] > _NEGLIGIBLE
        weights = weights[
            matters.to_numpy() | np.array(list(map(self.fits.is_made, weights.index)))
        ]
        unmade = [name for name in weights.index if not self.fits.is_made(name)]
        with progress_bar(None, len(unmade), "fitting", "model") as bar:
            made = for_each(self.fits.__getitem__, unmade, bar)
        for name, fit in made.items():
            if isinstance(fit, Exception):
                raise ModelError(f"{name!r} has weight, but cannot be fitted. {fit}") from fit
            self.warnings += tuple(f"The fit {name!r} had a warning: {x}" for x in fit.warnings[:1])
        return {k: self.fits[k] for k in weights.index}, weights.to_numpy() / weights.sum()

    def _mixed(
        self, draws_of: Callable[[Fit], xr.Dataset]
    ) -> tuple[dict[str, xr.DataArray], list[str]]:
        fits, weights = self._weighty()
        others = [outline for name, outline in self._outlines.items() if name not in fits]
        outlines = [self._outlines[name] for name in fits]
        return averaging.mixed(list(map(draws_of, fits.values())), weights, outlines, others)

    def _picked(self, every: int = 1) -> list[tuple[Fit, dict[str, np.ndarray]]]:
        """Each fit that has weight, with its share of the draws."""
        fits, weights = self._weighty()
        lengths = [fit.draws.sizes["chain"] * fit.draws.sizes["draw"] for fit in fits.values()]
        return [
            (fit, {name: x[places[::every]] for name, x in fit._pooled.items()})
            for fit, places in zip(fits.values(), averaging.picks(weights, lengths), strict=True)
            if len(places) >= every
        ]
