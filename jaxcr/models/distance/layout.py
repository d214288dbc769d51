"""The parameters of a distance-sampling model, given what each of its variables is."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxcr.data.tables.units import KILOMETRES
from jaxcr.individuals.covariates import Spread
from jaxcr.individuals.variables import Variables
from jaxcr.layout import Layout
from jaxcr.models.distance.clumping import CLUMPING
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.curves import SHAPE
from jaxcr.parameters.design_data import DesignData
from jaxcr.parameters.links import log_scale
from jaxcr.parameters.parameter import SIGMA
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.priors import as_distribution, bounds_of
from jaxcr.parameters.rate_map import RateMap
from jaxcr.parameters.settings import Settings
from jaxcr.parameters.space import Declaration

KINDS = ("normal", "lognormal", "categorical", "empirical")
# Under a smaller power the hazard rate is a spike at distance 0, whose area can shrink to nothing.
LEAST_SHAPE = 1.0


class Strip(NamedTuple):
    """The distances that are used, on both sides of a line or all round a point."""

    left: float
    right: float
    power: int  # Of the distance, in the area that lies within it: 1 for lines, 2 for points.

    def area(self, effort: Any, unit: str, effort_unit: str) -> Any:
        """In km², for a length of line or a number of visits to points."""
        left, right = self.left * KILOMETRES[unit], self.right * KILOMETRES[unit]
        if self.power == 1:
            return effort * KILOMETRES[effort_unit] * 2 * (right - left)
        return effort * math.pi * (right**2 - left**2)

    def in_words(self, unit: str) -> str:
        if self.left:
            return f"between {self.left:.10g} and {self.right:.10g} {unit}"
        return f"within {self.right:.10g} {unit}"


@dataclass(frozen=True, kw_only=True)
class DistanceSettings(Settings):
    curve: str
    left: float | None
    right: float | None
    power: int  # As in `Strip`.
    any_shape: bool = False  # A truth may have a hazard rate with no shoulder.

    @property
    def shape(self) -> Declaration:
        """The hazard rate's power, which keeps a shoulder unless the user has ruled that out."""
        most = math.inf
        if "z" in self.priors:
            most = np.max(bounds_of(as_distribution("z", self.priors["z"]).support)[1])
        if self.any_shape or "z" in self.fixed or most <= LEAST_SHAPE:
            return SHAPE
        return SHAPE._replace(low=LEAST_SHAPE, remark=f" above {LEAST_SHAPE:g}")


@dataclass(frozen=True, eq=False)
class DistanceLayout(Layout[RateMap]):
    settings: DistanceSettings
    scale: float  # About where sigma lies.

    _settable = (CLUMPING.name,)
    _taken = ("D",)

    @classmethod
    def for_data(
        cls, settings: DistanceSettings, variables: Variables, scale: float
    ) -> "DistanceLayout":
        """Its covariates are empirical, unless the user has said anything of their distribution."""
        parameters = {declared.name for declared in variables.declare(defaultdict(Spread))}
        is_named = bool({"normal", "lognormal"} & set(settings.kinds.values()))
        if variables.kinds and not (is_named or parameters & settings.given):
            settings = settings.changed(kinds=dict.fromkeys(variables.kinds, "empirical"))
            numbers = dict.fromkeys(variables.statics.names, "empirical")
            variables = variables._replace(kinds=variables.kinds | numbers)
        return cls(settings, variables, scale)

    @cached_property
    def predictors(self) -> dict[str, Predictor]:
        design_data = DesignData.over_factors(
            self.settings.formulas["sigma"],
            self.variables.labels,
            individual=self.variables.numbers,
            observed=self.variables.observed,
        )
        return {"sigma": self.settings.predictor(SIGMA, design_data, log_scale(self.scale))}

    @property
    def sigma(self) -> Predictor:
        return self.predictors["sigma"]

    @property
    def others(self) -> list[Declaration]:
        return [self.settings.shape] if self.settings.curve == "HR" else []

    @property
    def _bases(self) -> dict[str, np.ndarray]:
        return {"sigma": self.sigma.grid_basis}

    def _reported(self, typical: Values) -> dict[str, np.ndarray]:
        """None, since sigma is shown at the covariates that its population finds typical."""
        return {}
