"""The young of a brood are Poisson, with a mean that has a formula."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import gammaln

from jaxcr.contracts import Offers
from jaxcr.contracts.assessment import Assessment, Itemised, Tally
from jaxcr.contracts.model import Bound, Model, Response, Simulator, StudyDesign, Truth
from jaxcr.data.yearly import Broods
from jaxcr.errors import DataError, ModelError, whole_number
from jaxcr.individuals.truths import check_design, occasion_table
from jaxcr.models.joint.plain import Plain
from jaxcr.models.joint.tables import TableLayout, design_data_of, in_places
from jaxcr.parameters.arrays import Array, Values, distinct_rows, pad, pytree, row_bucket
from jaxcr.parameters.formula import parse_formula
from jaxcr.parameters.labels import as_labels
from jaxcr.parameters.parameter import Parameter
from jaxcr.parameters.settings import Settings

YOUNG = Parameter("young", "log", "occasion", "young to a brood", "productivity")
_LARGEST = 20  # Of the broods that the check tells apart
_ADVICE = {
    "young by year": "Try (1 | time) in the formula for young.",
    "spread of the young": "Try a covariate of the broods, or a random effect such as (1 | site).",
}


@pytree
class Poissons(Plain):
    """Rows of the data that are alike in every way are one record."""

    design: Float[Array, "kinds columns"]
    kinds: Int[Array, " records"]
    young: Float[Array, " records"]
    broods: Float[Array, " records"]
    log_constants: Float[Array, " records"]
    counts: Float[Array, " records"]  # Of the rows; 0 in padding

    @property
    def work(self) -> int:
        return self.design.size // 8 + len(self.young)

    def log_records(self, values: Values) -> Array:
        linear = (self.design @ self.rate_map.vectors(values)["young"])[self.kinds]
        return self.young * linear - self.broods * jnp.exp(linear) + self.log_constants

    def log_likelihood(self, values: Values) -> Array:
        return self.counts @ self.log_records(values)


class _Breeding(NamedTuple):
    layout: TableLayout
    target: Poissons
    priors: dict[str, str]
    itemised: Itemised
    design: Float[np.ndarray, "rows columns"]


@dataclass(frozen=True, repr=False)
class Productivity(Model[Broods]):
    """The mean young to a brood, from what `read_broods` returns. It may be a part of a `Joint`.

    Args:
        young: A formula for the log of that mean, in `time`, `Time` and the table's columns.
        priors, fixed: As in `CJS`.

    Example:
        >>> broods = jaxcr.read_broods("owl-broods.csv")
        >>> jaxcr.fit(jaxcr.Productivity("~ (1 | time)"), broods, seed=1)
    """

    young: str = "~ 1"

    _title = "a Poisson model of the young in each brood"

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_formula(self.young)

    def _bind(self, data: Broods) -> Bound:
        layout, target, priors, itemised, _ = self._join(data)
        dims, coords = layout.labelled
        parameters = layout.for_likelihood(target.rate_map)
        return Bound(
            Offers(target),
            priors,
            ("young", *priors),
            dims,
            coords,
            parameters=parameters,
            itemised=itemised,
        )

    def _assess(self, data: Broods) -> Assessment:
        layout, _, _, itemised, design = self._join(data)
        return Assessment(
            subject="the young of each brood",
            records=(data.young, data.broods),
            itemised=itemised,
            replicate=lambda draw, rng: _simulate(
                layout, design, data, {**self.fixed, **draw}, rng
            ),
            tallies=_tallies,
            advice=_ADVICE,
        )

    def _layout(self, truth: Truth, design: StudyDesign) -> TableLayout:
        return self._laid_out(_blank(design))[0]

    def _simulator(self, truth: Truth, design: StudyDesign) -> Simulator:
        blank = _blank(design)
        layout, rows = replace(self, priors={}, fixed={**self.fixed, **truth})._laid_out(blank)
        return partial(_simulate, layout, rows, blank, layout.true_values()[0])

    def _truths(self, design: StudyDesign, count: int, rng: np.random.Generator) -> list[dict]:
        return self._layout({}, design).truths(count, rng)

    def _predict(
        self, data: Broods, draws: Mapping[str, np.ndarray], new: pd.DataFrame
    ) -> np.ndarray:
        return self._responses(data)[0].values(draws, new)

    def _responses(self, data: Broods) -> list[Response]:
        layout, target, *_ = self._join(data)
        return layout.responses(target.rate_map)

    def _answers(self, data: Broods) -> dict[str, str]:
        return {"young": "Young to a brood"}

    def _meanings(self) -> dict[str, object]:
        return {"young": parse_formula(self.young)[1:]}

    def _laid_out(self, data: Broods) -> tuple[TableLayout, Float[np.ndarray, "rows columns"]]:
        if not isinstance(data, Broods):
            raise DataError(
                f"Productivity takes what jaxcr.read_broods returns, not a {type(data).__name__}."
            )
        formula = parse_formula(self.young)
        settings = Settings(
            formulas={"young": formula}, kinds={}, priors=self.priors, fixed=self.fixed
        )
        design_data, table = design_data_of(
            formula, settings, data.years, data.covariates, data._problems
        )
        predictor = settings.predictor(YOUNG, design_data)
        return TableLayout.of(settings, [predictor]), predictor.rows(
            in_places(predictor, table), len(table)
        )

    def _join(self, data: Broods) -> _Breeding:
        (layout, design), total = self._laid_out(data), data.young.sum() + 0.5
        space, words, rate_map = layout.fitted(
            {"young": np.log(total / data.broods.sum())}, {"young": total}
        )
        of_kinds, kinds = distinct_rows(design)
        first, index = distinct_rows(kinds, data.young, data.broods)
        size, young, broods = row_bucket(len(first)), 1.0 * data.young, 1.0 * data.broods
        by_row = kinds, young, broods, young * np.log(broods) - gammaln(young + 1)
        records = [*(pad(x[first], size) for x in by_row), 1.0 * np.bincount(index, minlength=size)]
        target = Poissons(space, rate_map, design[of_kinds], *records)
        sources = partial(layout.sources, rate_map, space.fixed)
        itemised = Itemised(
            target, pd.Series(np.ones_like(index)), index, 0 * index, sources, Poissons.log_records
        )
        return _Breeding(layout, target, words, itemised, design)


def _blank(design: StudyDesign) -> Broods:
    """So many `broods` in each year, at each combination of the `labels`."""
    check_design(design, ["occasions", "broods"], ["labels", "occasion_covariates"])
    by_year, labels = occasion_table(design), design.get("labels", {})
    if not isinstance(labels, Mapping) or not all(
        isinstance(x, list | tuple) for x in labels.values()
    ):
        raise ModelError(f"labels= is like {{'mother': ['young', 'old']}}, not {labels!r}.")
    each = range(whole_number("broods", design["broods"], 1, 10_000))
    places, *columns, _ = zip(
        *itertools.product(by_year.index, *labels.values(), each), strict=True
    )
    covariates = by_year.iloc[list(places)].reset_index(drop=True)
    covariates = covariates.assign(
        **{k: as_labels(x) for k, x in zip(labels, columns, strict=True)}
    )
    ones = np.ones(len(places), int)
    return Broods(years=ones + places, covariates=covariates, young=0 * ones, broods=ones)


def _simulate(
    layout: TableLayout, design: np.ndarray, like: Broods, values: Any, rng: np.random.Generator
) -> Broods:
    vector = layout.predictors["young"].vector(layout.with_effects(values, rng))
    return replace(like, young=rng.poisson(like.broods * np.exp(design @ vector)))


def _tallies(data: Broods) -> dict[str, Tally]:
    years, index = np.unique(data.years, return_inverse=True)
    tallies = {"young by year": Tally(np.bincount(index, data.young), "young", "year", years)}
    if (data.broods > 1).any():
        return tallies
    sizes = np.arange(_LARGEST + 1)

    def dispersion(counts: np.ndarray) -> np.ndarray:
        """Broods that are more alike than a Poisson's do no harm: the interval is then too wide."""
        means, squares = (counts @ sizes**power / len(data.young) for power in (1, 2))
        return (squares - means**2) / np.maximum(means, 1e-9)

    by_size = np.bincount(data.young.clip(max=_LARGEST), minlength=len(sizes))
    return tallies | {
        "spread of the young": Tally(by_size, "broods", "young", sizes, statistic=dispersion)
    }
