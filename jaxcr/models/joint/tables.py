"""Parameters whose design data are plain tables: of years, of broods, or of several studies."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcr.errors import DataError, ModelError, suggest
from jaxcr.individuals.covariates import Spread
from jaxcr.individuals.variables import Variables, matching
from jaxcr.layout import Layout
from jaxcr.parameters.arrays import Array, pytree, static
from jaxcr.parameters.design_data import DesignData, checked_axes, grid_cells
from jaxcr.parameters.formula import Formula
from jaxcr.parameters.labels import as_labels, levels_of, places_of
from jaxcr.parameters.links import from_link
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.rate_map import RateMap
from jaxcr.parameters.settings import Settings
from jaxcr.parameters.space import Declaration, Space, build_space
from jaxcr.parameters.terms import Scaling

_SAMPLE = 200  # Quantiles of the animals' numbers, by which default priors are scaled


@pytree
class Lent:
    """A value that follows from the coefficients of a rate: `matrix @ coefficients`."""

    matrix: Float[Array, "*values columns"]
    key: str = static()  # Under which it is wanted
    rate: str = static()
    link: str = static()  # Through whose inverse it is taken, unless it is coefficients too.

    def __call__(
        self, vectors: Mapping[str, Array], shift: Array | float = 0.0, xp: ModuleType = jnp
    ) -> Array:
        linear = xp.tensordot(vectors[self.rate], self.matrix, (-1, -1)) + shift
        return from_link(self.link, linear, xp) if self.link else linear


@dataclass(frozen=True, eq=False)
class TableLayout(Layout[RateMap]):
    """Its rates are per unit of time, and survival's priors are for `interval`."""

    given: tuple[Predictor, ...]
    declared: tuple[Declaration, ...] = ()
    interval: float = 1.0

    may_be_certain = True
    has_survival_per_unit = True

    @classmethod
    def of(
        cls,
        settings: Settings,
        predictors: list[Predictor],
        *declared: Declaration,
        interval: float = 1.0,
    ) -> "TableLayout":
        kinds = {name: "empirical" for x in predictors for name in _carried(x)}
        variables = Variables([], kinds, {}, {})
        return cls(settings.changed(kinds=kinds), variables, tuple(predictors), declared, interval)

    @cached_property
    def predictors(self) -> dict[str, Predictor]:
        return {predictor.name: predictor for predictor in self.given}

    @property
    def others(self) -> list[Declaration]:
        return list(self.declared)

    @property
    def totals(self) -> list[str]:
        return []

    @property
    def typical_interval(self) -> float:
        return self.interval

    @property
    def shown_axes(self) -> dict[str, dict[str, list]]:
        def dimension(axis: str, predictor: Predictor) -> str:
            return "interval" if (axis, predictor.parameter.acts) == ("time", "interval") else axis

        return {
            x.name: {dimension(k, x): labels for k, labels in x.axes.items()} for x in self.given
        }

    @cached_property
    def typical(self) -> dict[str, float]:
        """The animals' own numbers, at which rates are shown and are lent to a population."""
        return {k: float(np.nanmean(x.numbers[k])) for x in self.given for k in _carried(x)}

    def fitted(
        self, levels: Mapping[str, float], informations: Mapping[str, float]
    ) -> tuple[Space, dict[str, str], RateMap]:
        """With the words for each prior. The arguments are by rate, as in `Scaling`."""

        def scaling(name: str) -> Scaling:
            return Scaling(_sample(self.predictors[name]), levels[name], informations[name])

        declared, rate_map = self.declare(scaling, {k: Spread(x) for k, x in self.typical.items()})
        return *build_space(declared, self.settings.priors, self.settings.fixed), rate_map

    @property
    def _for_a_typical_interval(self) -> list[str]:
        names = super()._for_a_typical_interval
        return [name for name in names if self.predictors[name].parameter.is_survival]


def design_data_of(
    formula: Formula,
    settings: Settings,
    years: np.ndarray,
    covariates: pd.DataFrame,
    problems: Mapping[str, str],
) -> tuple[DesignData, pd.DataFrame]:
    """From a table with a row for each record; and that table, in the formula's variables.

    What has one value in each year belongs to the years. A label that has only random effects is no
    axis, since it may have hundreds of levels.
    """
    if formula.by_animal:
        raise ModelError(f"Here no animal has an effect of its own, as in {formula.text!r}.")
    table = pd.DataFrame({"time": years, "Time": 1.0 * (years - years.min())})
    for name in (name for name in formula.variables if name not in ("time", "Time")):
        column = matching(name, covariates.columns)
        if column is None:
            hint = suggest(name, [*covariates.columns, "time", "Time"])
            raise ModelError(f"{formula.text!r} uses {name!r}, which is no covariate. {hint}")
        values = covariates[column].to_numpy()
        if column in problems and not settings.as_factor(name):
            raise DataError(problems[column])
        for year in years[pd.isna(values)]:
            raise DataError(f"{column} is missing in the year {year}. Give a value for it.")
        is_label = values.dtype != float or settings.as_factor(name)
        table[name] = pd.Series(as_labels(values), dtype=object) if is_label else values
    used, by_year = table[formula.variables], table.groupby("time")
    levels = {name: levels_of(x.to_numpy()) for name, x in used.items() if x.dtype == object}
    yearly = [name for name in used if name == "time" or by_year[name].nunique().max() == 1]
    axes: dict[str, list] = {
        k: x for k, x in levels.items() if k not in yearly and k in formula.fixed_variables
    }
    axes |= {"time": sorted(set(years.tolist()))} if yearly else {}
    in_cells = {}
    for name in (name for name in yearly if name != "time"):
        values = by_year[name].first().to_numpy()[grid_cells(axes)["time"]]
        in_cells[name] = places_of(values, levels[name]) if name in levels else values
    numbers = {k: x.to_numpy() for k, x in used.items() if k not in (*levels, *yearly)}
    off_grid = {name: labels for name, labels in levels.items() if name not in axes}
    occurring = {k: places_of(table[k].to_numpy(), x) for k, x in levels.items()}
    return DesignData(
        checked_axes(axes, formula), in_cells, off_grid, set(numbers), numbers, occurring
    ), table


def cell_table(predictor: Predictor) -> pd.DataFrame:
    """A row for each cell, with the label or the number of each axis and each variable."""
    design_data, columns = predictor.design_data, {}
    for name, values in design_data.cells.items():
        if name in (*design_data.axes, *predictor.formula.variables):
            labels = np.array(predictor.factors.get(name, ()), dtype=object)
            each = np.broadcast_to(values, design_data.size)
            columns[name] = (
                pd.Series(labels[each.astype(int)], dtype=object) if len(labels) else each
            )
    return pd.DataFrame(columns, range(design_data.size))


def in_places(predictor: Predictor, table: pd.DataFrame) -> dict[str, np.ndarray]:
    """The columns of a table as `Predictor.rows` takes them."""
    factors = predictor.factors
    return {
        str(k): places_of(x.to_numpy(), factors[k]) if k in factors else x.to_numpy()
        for k, x in table.items()
    }


def _carried(predictor: Predictor) -> list[str]:
    return [name for name in predictor.numbers if name in predictor.design_data.individual]


def _sample(predictor: Predictor) -> Float[np.ndarray, "rows columns"]:
    """As in `Scaling`: of all the cells, for animals whose numbers are independent."""
    shares, rng = (np.arange(_SAMPLE) + 0.5) / _SAMPLE, np.random.default_rng(0)
    numbers = {
        k: np.nanquantile(predictor.numbers[k], rng.permutation(shares))
        for k in _carried(predictor)
    }
    root = np.linalg.qr(predictor.features(numbers, _SAMPLE), "r")
    rows = (root @ predictor.basis).reshape(-1, predictor.basis.shape[-1])
    return rows / np.sqrt(_SAMPLE * len(predictor.basis))
