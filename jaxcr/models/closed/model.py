"""The description of a closed-population model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.contracts.assessment import Assessment
from jaxcr.contracts.model import Bound, Model, Response, Simulator, StudyDesign, Truth
from jaxcr.data.histories.container import Histories
from jaxcr.errors import ModelError
from jaxcr.individuals.truths import occasion_table
from jaxcr.individuals.variables import (
    KINDS,
    check_kinds,
    checked_mixtures,
    independent_in_format_1,
)
from jaxcr.models.closed.assessment import assess
from jaxcr.models.closed.binding import bind, join
from jaxcr.models.closed.layout import ClosedSettings
from jaxcr.models.closed.simulation import layout_for, simulator, truths
from jaxcr.parameters.formula import parse_formula


@dataclass(frozen=True, repr=False)
class Closed(Model[Histories]):
    """A population with no births, deaths or migration during the study.

    Args:
        p: The formula for the logit of the capture probability, over the data's columns and
            `time` (a factor), `Time` (a trend from 0), `b` (caught before), `B` (caught last time),
            `group` and `mixture` (a class that is never seen). It may hold random effects such as
            `(1 | time)`, and smooths such as `s(mass)`.
        heterogeneity: Whether each animal's logit has a normal random effect, of sd `p_sd`.
        covariates: A column's distribution in the population: "normal", "lognormal",
            "categorical" (for labels) or "random-walk" (time-varying). "empirical" assumes none,
            for any covariate: it is Huggins's model. By default a number is normal, or empirical
            where the normal fails.
        independent_covariates: Whether a number has the same mean at every level of a label.
        mixtures: How many classes `mixture` has; by default, 2.
        priors: A NumPyro distribution for any parameter. "N" also takes "1/N" and "flat".
        fixed: A known value for any parameter.

    Example:
        >>> data = jaxcr.read_histories("voles.csv")
        >>> jaxcr.fit(jaxcr.Closed("~ mass + time"), data, seed=1)
    """

    p: str = "~ 1"
    heterogeneity: bool = False
    covariates: Mapping[str, str] | None = None
    independent_covariates: bool = field(default=False, kw_only=True)
    mixtures: int | None = field(default=None, kw_only=True)

    _title = "a closed-population capture-recapture model"
    _source = ("Otis et al. 1978", "Wildlife Monographs 62: 1-135")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._freeze("covariates")
        if self.heterogeneity not in (True, False, "p"):
            raise ModelError(f"heterogeneity is True or False, not {self.heterogeneity!r}.")
        object.__setattr__(self, "heterogeneity", bool(self.heterogeneity))
        check_kinds(self._parsed.kinds, list(self._parsed.names), KINDS)

    @property
    def _parsed(self) -> ClosedSettings:
        formula = parse_formula(self.p)
        return ClosedSettings(
            formulas={"p": formula},
            effects=("p",) if self.heterogeneity or formula.by_animal else (),
            mixtures=checked_mixtures(self.mixtures, [formula]),
            kinds=self.covariates or {},
            independent=bool(self.independent_covariates),
            priors=self.priors,
            fixed=self.fixed,
        )

    @classmethod
    def _earlier_defaults(cls, version: int, settings: Mapping[str, Any]) -> dict[str, Any]:
        return independent_in_format_1(version, [settings.get("p")])

    def _bind(self, data: Histories) -> Bound:
        return bind(self._parsed, data)

    def _assess(self, data: Histories) -> Assessment:
        return assess(self._parsed, data)

    def _simulator(self, truth: Truth, design: StudyDesign) -> Simulator:
        return simulator(self._parsed, truth, design)

    def _layout(self, truth: Truth, design: StudyDesign) -> Any:
        return layout_for(self._parsed, dict(truth), occasion_table(design))

    def _truths(self, design: StudyDesign, count: int, rng: np.random.Generator) -> list[dict]:
        return truths(self._parsed, design, count, rng)

    def _predict(
        self, data: Histories, draws: Mapping[str, np.ndarray], new: pd.DataFrame
    ) -> np.ndarray:
        return self._responses(data)[0].values(draws, new)

    def _responses(self, data: Histories) -> list[Response]:
        joined = join(self._parsed, data)
        return joined.layout.responses(joined.population.rate_map)
