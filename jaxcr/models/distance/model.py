"""The description of a distance-sampling model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.design.formula import parse_formula
from jaxcr.errors import ModelError, positive_number, suggest
from jaxcr.models.assessment import Assessment
from jaxcr.models.base import Bound, Model, Simulator, check_kinds
from jaxcr.models.distance import binding, simulation
from jaxcr.models.distance.assessment import assess
from jaxcr.models.distance.layout import KINDS, Settings


@dataclass(frozen=True, repr=False)
class Distance(Model):
    """Animals, or groups, seen from lines or points. All at distance 0 are seen.

    Args:
        detection: "HN" (half-normal) or "HR" (hazard-rate, whose power is `z`).
        sigma: The formula for the log of its scale, over the data's columns.
        truncation: The farthest distance that is used. By default, the farthest in the data.
        transect: "line" or "point".
        covariates: A column's distribution in the population: "normal" (the default for
            numbers), "lognormal", "categorical" (for labels) or "empirical", as in `Closed`.
        independent_covariates: Whether a number has the same mean at every level of a label.
        priors: A NumPyro distribution for any parameter. "N" also takes "1/N" and "flat".
        fixed: A known value for any parameter.
    """

    detection: str = "HN"
    sigma: str = "~ 1"
    truncation: float | None = None
    transect: str = "line"
    covariates: Mapping[str, str] | None = None
    independent_covariates: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._freeze("covariates")
        for name, allowed in ("detection", ("HN", "HR")), ("transect", ("line", "point")):
            if (value := getattr(self, name)) not in allowed:
                raise ModelError(f"There is no {name} {value!r}. {suggest(value, allowed)}")
        if self.truncation is not None:
            object.__setattr__(self, "truncation", positive_number("truncation", self.truncation))
        check_kinds(self._parsed.kinds, self._parsed.formula.variables, KINDS)

    @property
    def _parsed(self) -> Settings:
        formula, power = parse_formula(self.sigma), 1 if self.transect == "line" else 2
        given = self.covariates or {}, self.priors, self.fixed
        return Settings(
            self.detection,
            formula,
            self.truncation,
            power,
            *given,
            bool(self.independent_covariates),
        )

    def _meanings(self) -> dict[str, object]:
        return {"D": None, "N": (self.truncation, self.transect)}

    def _bind(self, data: Any) -> Bound:
        return binding.bind(self._parsed, data)

    def _assess(self, data: Any) -> Assessment:
        return assess(self._parsed, data)

    def _simulator(self, truth: Mapping[str, Any], design: Mapping[str, Any]) -> Simulator:
        return simulation.simulator(self._parsed, truth, design)

    def _truths(
        self, design: Mapping[str, Any], count: int, rng: np.random.Generator
    ) -> list[dict]:
        return simulation.truths(self._parsed, count, rng)

    def _predict(self, data: Any, draws: Mapping[str, np.ndarray], new: pd.DataFrame) -> np.ndarray:
        return binding.predict(self._parsed, data, draws, new)
