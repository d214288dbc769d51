"""The parameters of a distance-sampling model, given what each of its variables is."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxcr.design.coefficients import Coefficients, log_scale
from jaxcr.design.formula import Formula
from jaxcr.design.parameters import Declaration, check_names
from jaxcr.models.covariates import JointNormal, Spread, check_defined
from jaxcr.models.curves import SHAPE
from jaxcr.models.linear import Linear, check_clashes
from jaxcr.models.variables import Request, Variables

KINDS = ("normal", "lognormal", "categorical", "empirical")


class Settings(NamedTuple):
    """A `Distance`, with its formula parsed."""

    curve: str
    formula: Formula
    truncation: float | None
    power: int  # Of the distance, in the area that lies within it: 1 for lines, 2 for points.
    kinds: Mapping[str, str]
    priors: Mapping[str, Any]
    fixed: Mapping[str, Any]
    independent: bool

    @property
    def request(self) -> Request:
        return Request([self.formula], self.kinds, (), self.independent)


@dataclass(frozen=True)
class Layout:
    settings: Settings
    kinds: dict[str, str]
    labels: dict[str, list[str]]
    scale: float  # About where sigma lies.

    def __post_init__(self) -> None:
        check_defined(self.settings.formula, self.kinds)

    @property
    def variables(self) -> Variables:
        return Variables([], self.kinds, self.labels, {}, self.settings.independent)

    @property
    def described(self) -> Variables:
        """With only the covariates whose distributions are part of the model."""
        return self.variables.only(()) if self.settings.request.empirical else self.variables

    @property
    def statics(self) -> JointNormal:
        return self.variables.statics

    @cached_property
    def sigma(self) -> Linear:
        formula, link = self.settings.formula, log_scale(self.scale)
        return Linear("sigma", formula, link, self.labels, individual=self.statics.names)

    def declare(
        self,
        sample: np.ndarray,
        spreads: Mapping[str, Spread],
        priors: Mapping[str, Any],
        fixed: Mapping[str, Any],
        role: str = "fixed=",
    ) -> tuple[list[Declaration], Coefficients]:
        others = [*[SHAPE] * (self.settings.curve == "HR"), *self.described.declare(spreads)]
        names = ["N", *self.sigma.terms.names, *(d.name for d in others)]
        check_names("priors=", priors, names)
        check_names(role, fixed, names)
        check_clashes(self.labels, [*names, "sigma", "D"])
        own, coefficients = self.sigma.terms.declare(sample, np.log(self.scale), priors, fixed)
        return [*own, *others], coefficients
