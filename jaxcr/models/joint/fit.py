"""The result of fitting a joint model."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxcr.api.fit import Fit, Plots, Predict
from jaxcr.api.fitting import fit
from jaxcr.errors import DataError, FitWarning, whole_number
from jaxcr.inference.hardware import running_on
from jaxcr.models.joint.counts import Counts
from jaxcr.models.joint.density import shift_of
from jaxcr.models.joint.model import Joint
from jaxcr.models.joint.projection import ALL, Projection
from jaxcr.results import diagnostics
from jaxcr.results.review.checking import Check

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS, _FOR_CONFLICTS, _LEVEL = 4000, 500, 0.05
_ADVICE = {
    shift_of(
        "growth"
    ): "The counts grow otherwise than the rates imply. Try a rate of immigration.",
    shift_of(""): "This part differs from the first that has the rate. Take that out of shared=.",
}


@dataclass(frozen=True, repr=False)
class _InConflict(Joint):
    _in_conflict = True


class JointFit(Fit):
    """A fit of several data sets. If they have `Counts`, its `plot` shows the population."""

    model: Joint

    def predict(
        self, newdata: pd.DataFrame | Mapping[str, Any], parameter: str | None = None
    ) -> pd.DataFrame:
        """`newdata` with the posterior of a rate beside it, as after a fit of `CJS`.

        Args:
            newdata: A DataFrame, or a dict of equally long lists.
            parameter: Such as "phi" or "east_p". By default, the first that is shared.

        Returns:
            Its rows, with the columns mean, sd, median, q2.5 and q97.5.

        Example:
            >>> joint = jaxcr.Joint({"east": jaxcr.CJS("~ Time")})
            >>> data = {"east": jaxcr.read_histories("dipper.inp", groups=2)}
            >>> jaxcr.fit(joint, data, seed=1).predict({"Time": [0, 5]}, "east_phi")
        """
        return self._predicted(newdata, parameter)

    def forecast(
        self,
        years: int,
        newdata: pd.DataFrame | Mapping[str, Any] | None = None,
        *,
        part: str | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The population in the years after the last count, with all of its uncertainty.

        Trends go on, and random years are drawn afresh. Whatever else varies in time is as it was
        in one of the study's years, which is drawn at random.

        Args:
            years: How many.
            newdata: Covariates, with a row for each step. The first is from the last count.
            part: The name of the `Counts`, if there are several.
            seed: By default, the fit's.

        Returns:
            A row for each year and stage, and for the stage "all": mean, sd, median, q2.5 and
            q97.5; and the chances that it is `lower` than in the last year, and is `gone`.

        Example:
            >>> counts = jaxcr.Counts(["adult"], [[0.7]], [["f"]], parameters={"f": "~ 1"})
            >>> data = {"owls": jaxcr.read_counts("owl-counts.csv")}
            >>> jaxcr.fit(jaxcr.Joint({"owls": counts}), data, seed=1).forecast(5)
        """
        count = whole_number("years", years, 1, 1000)
        try:
            new = pd.DataFrame(index=range(count)) if newdata is None else pd.DataFrame(newdata)
        except (TypeError, ValueError):
            new = pd.DataFrame()
        if len(new) != count:
            raise DataError(f"newdata is a DataFrame, or a dict of lists, with {count} rows.")
        rng = np.random.default_rng(self.seed if seed is None else whole_number("seed", seed, 0))
        population = self._population(part)
        sizes = np.concatenate([population.sizes[:, -1:], population.future(new, rng)], axis=1)
        by_stage = dict(zip(population.model.stages, np.moveaxis(sizes, -1, 0), strict=True))
        tables = {
            stage: pd.DataFrame(
                diagnostics.describe(x[:, 1:])
                | {"lower": (x[:, 1:] < x[:, :1]).mean(0), "gone": (x[:, 1:] < 0.5).mean(0)},
                population.years[-1] + np.arange(1, count + 1),
            )
            for stage, x in (by_stage | {ALL: sizes.sum(axis=-1)}).items()
        }
        return pd.concat(tables, names=["stage", "year"])

    def contributions(self, *, part: str | None = None) -> pd.DataFrame:
        """How much of the variance in growth between years is due to each rate.

        The shares of the stages, and the chance in who lives and is born, have their rows too.

        Args:
            part: The name of the `Counts`, if there are several.

        Returns:
            A row for each: its `share` of their sum, and its own mean, sd, median, q2.5 and q97.5.

        Example:
            >>> counts = jaxcr.Counts(["adult"], [[0.7]], [["f"]], parameters={"f": "~ Time"})
            >>> data = {"owls": jaxcr.read_counts("owl-counts.csv")}
            >>> jaxcr.fit(jaxcr.Joint({"owls": counts}), data, seed=1).contributions()
        """
        found = self._population(part).contributions()
        table = pd.DataFrame(
            diagnostics.describe(np.column_stack(list(found.values()))), list(found)
        )
        table.insert(0, "share", table["mean"] / max(table["mean"].sum(), 1e-300))
        return table.round(12)

    def check(self, replicates: int | None = None, *, seed: int | None = None) -> Check:
        """Each part's own check, and whether the parts are in conflict over what they share.

        For that the model is fitted again, with each part free to differ from the first in the
        level of a shared rate, and with `Counts` free to grow otherwise than their rates imply
        (Presanis et al. 2013). `observed` is that difference, on the scale of the link.

        Args:
            replicates, seed: As for any fit.

        Returns:
            A `Check`.

        Example:
            >>> joint = jaxcr.Joint({"east": jaxcr.CJS(), "west": jaxcr.CJS()}, shared=["phi"])
            >>> truth = {"phi": 0.7, "east_p": 0.3, "west_p": 0.6}
            >>> data = jaxcr.simulate(joint, truth, occasions=5, releases=40, seed=1)
            >>> jaxcr.fit(joint, data, seed=1).check()
        """
        found, conflicts = super().check(replicates, seed=seed), self._conflicts(seed)
        table = pd.concat([found.table, conflicts]) if len(conflicts) else found.table
        return replace(found, table=table, _advice={**_ADVICE, **found._advice})

    def _conflicts(self, seed: int | None) -> pd.DataFrame:
        model = _InConflict(
            **{field.name: getattr(self.model, field.name) for field in fields(Joint)}
        )
        with running_on():
            joined = model._join(self.data)
        free = [parameter.name for parameter in joined.target.space.free]
        names = {
            k: key for key in joined.parts for k in free if k.startswith(f"{key}_{shift_of('')}")
        }
        if not names:
            return pd.DataFrame()
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            draws = fit(
                model,
                self.data,
                draws=_FOR_CONFLICTS,
                dispersion=self.dispersion,
                seed=self.seed if seed is None else seed,
            ).draws
        rows = {}
        for name, key in names.items():
            shifts = draws[name].values
            p_value = 2 * min(np.mean(shifts > 0), np.mean(shifts < 0)) or 2 * ndtr(
                -abs(shifts.mean()) / shifts.std()
            )
            rows[f"{name.removeprefix(f'{key}_')} ({key})"] = np.median(shifts), 0.0, p_value
        table = pd.DataFrame.from_dict(
            rows, orient="index", columns=["observed", "replicates", "p_value"]
        )
        return table.assign(flagged=table["p_value"] < _LEVEL / len(table))

    def _population(self, part: str | None) -> Projection:
        draws = {k: x[:: -(-len(x) // _DRAWS)] for k, x in self._pooled.items()}
        with running_on():
            self._bound()
            return Projection.of(self.model._join(self.data), part, draws)

    def _predictor(self, parameter: str | None) -> Predict:
        return partial(self.model._predict, self.data, name=parameter)

    def _plots(self) -> Plots:
        from jaxcr.results.plots.panels import posterior, with_overview

        keys = [key for key, model in self.model.parts.items() if isinstance(model, Counts)]
        panels = {
            "population" if len(keys) == 1 else key: partial(self._plot_population, key)
            for key in keys
        }
        names = [name for name in self.model._answers(self.data) if name in self.draws]
        rates = [partial(posterior, self, name) for name in names if not name.endswith("N_t")]
        return (with_overview(panels, *rates[:5]) if panels else {}) | super()._plots()

    def _plot_population(self, key: str, axes: "Axes") -> None:
        from jaxcr.results.plots.panels import COLOURS, band

        population = self._population(key)
        model, years, sizes = population.model, population.years, population.sizes
        band(
            axes,
            years,
            sizes @ np.array(model._dynamics.counted, float),
            "black",
            label="counted stages",
        )
        for place, stage in enumerate(model.stages if len(model.stages) > 1 else ()):
            axes.plot(
                years, np.median(sizes[..., place], axis=0), color=COLOURS[place % 6], label=stage
            )
        axes.plot(years, self.data[key].counts, "o", color="black", markersize=3, label="counts")
        axes.set(xlabel="year", ylabel="animals", ylim=(0, None))
        axes.locator_params("x", integer=True)
        axes.legend(fontsize="small", frameon=False)
