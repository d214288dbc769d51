"""The parameters of a distance-sampling model, given what each of its variables is."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxcr.data.tables.units import KILOMETRES
from jaxcr.individuals.covariates import JointNormal, Spread, check_defined
from jaxcr.individuals.variables import Request, Variables, check_clashes
from jaxcr.models.distance.clumping import CLUMPING
from jaxcr.parameters.curves import SHAPE
from jaxcr.parameters.formula import Formula
from jaxcr.parameters.links import log_scale
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.priors import Fixed, Priors, as_distribution, bounds_of
from jaxcr.parameters.space import Declaration, check_names
from jaxcr.parameters.terms import Coefficients, Scaling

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


class DistanceSettings(NamedTuple):
    """A `Distance`, with its formula parsed."""

    curve: str
    formula: Formula
    left: float | None
    right: float | None
    power: int  # As in `Strip`.
    kinds: Mapping[str, str]
    priors: Priors
    fixed: Fixed
    independent: bool
    any_shape: bool = False  # A truth may have a hazard rate with no shoulder.

    @property
    def request(self) -> Request:
        return Request([self.formula], self.kinds, (), self.independent)

    @property
    def shape(self) -> Declaration:
        """The hazard rate's power, which keeps a shoulder unless the user has ruled that out."""
        most = math.inf
        if "z" in self.priors:
            most = np.max(bounds_of(as_distribution("z", self.priors["z"]).support)[1])
        if self.any_shape or "z" in self.fixed or most <= LEAST_SHAPE:
            return SHAPE
        return SHAPE._replace(low=LEAST_SHAPE, remark=f" above {LEAST_SHAPE:g}")


@dataclass(frozen=True)
class DistanceLayout:
    settings: DistanceSettings
    kinds: dict[str, str]
    labels: dict[str, list[str]]
    scale: float  # About where sigma lies.
    observed: Mapping[str, np.ndarray]  # The covariates' values

    def __post_init__(self) -> None:
        check_defined(self.settings.formula, self.kinds)

    @classmethod
    def for_data(
        cls,
        settings: DistanceSettings,
        kinds: dict[str, str],
        labels: dict[str, list[str]],
        scale: float,
        observed: Mapping[str, np.ndarray],
    ) -> "DistanceLayout":
        """Its covariates are empirical, unless the user has said anything of their distribution."""
        variables = Variables([], kinds, labels, {}, settings.independent)
        parameters = {declared.name for declared in variables.declare(defaultdict(Spread))}
        is_named = bool({"normal", "lognormal"} & set(settings.kinds.values()))
        is_set = bool(parameters & {*settings.priors, *settings.fixed})
        if kinds and not (is_named or is_set):
            settings = settings._replace(kinds=dict.fromkeys(kinds, "empirical"))
            kinds = {name: "categorical" if name in labels else "empirical" for name in kinds}
        return cls(settings, kinds, labels, scale, observed)

    @property
    def empirical(self) -> bool:
        return self.settings.request.empirical

    @property
    def variables(self) -> Variables:
        return Variables([], self.kinds, self.labels, {}, self.settings.independent)

    @property
    def described(self) -> Variables:
        """With only the covariates whose distributions are part of the model."""
        return self.variables.only(()) if self.empirical else self.variables

    @property
    def statics(self) -> JointNormal:
        return self.variables.statics

    @cached_property
    def sigma(self) -> Predictor:
        formula, link = self.settings.formula, log_scale(self.scale)
        return Predictor.over_factors(
            "sigma",
            formula,
            link,
            self.labels,
            individual=self.statics.names,
            observed=self.observed,
            given={*self.settings.priors, *self.settings.fixed},
            known=self.settings.fixed,
        )

    def with_any_shape(self) -> "DistanceLayout":
        return replace(self, settings=self.settings._replace(any_shape=True))

    def declare(
        self,
        scaling: Scaling,
        spreads: Mapping[str, Spread],
        priors: Priors,
        fixed: Fixed,
        role: str = "fixed=",
    ) -> tuple[list[Declaration], Coefficients]:
        """The parameters of detection, and then those of the covariates."""
        others = [self.settings.shape] if self.settings.curve == "HR" else []
        others += self.described.declare(spreads)
        names = ["N", *self.sigma.names, *(d.name for d in others), CLUMPING.name]
        check_names("priors=", priors, names)
        check_names(role, fixed, names)
        check_clashes(self.labels, [*names, "sigma", "D"])
        own, coefficients = self.sigma.declare(scaling, priors, fixed)
        return [*own, *others], coefficients
