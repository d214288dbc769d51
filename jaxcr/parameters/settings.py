"""What any model with formulas says, in one form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from jaxcr.parameters.design_data import MIXTURE, DesignData
from jaxcr.parameters.formula import Formula
from jaxcr.parameters.links import LOG_RATE, LOGIT, Link
from jaxcr.parameters.parameter import Parameter
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.priors import Fixed, Priors


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A model's arguments, parsed. Each family adds what is particular to it."""

    formulas: dict[str, Formula]  # By parameter
    kinds: Mapping[str, str]  # The argument covariates=.
    priors: Priors
    fixed: Fixed
    independent: bool = False  # Whether the animals' numbers are independent of their labels.
    mixtures: int = 2
    effects: tuple[str, ...] = ()  # The parameters with a random effect for each animal.
    initial_age: str | None = None  # A column, which may be called age.

    def changed(self, **fields: Any) -> Self:
        return replace(self, **fields)

    @property
    def built_in(self) -> tuple[str, ...]:
        """The variables that no column may stand for."""
        return ()

    @property
    def optional(self) -> tuple[str, ...]:
        """Built in too, unless the data have a column of that name."""
        return ()

    @property
    def given(self) -> set[str]:
        """The names that have a prior or a value."""
        return {*self.priors, *self.fixed}

    @property
    def empirical(self) -> bool:
        """One empirical covariate makes them all so, since they may go together."""
        return "empirical" in self.kinds.values()

    @cached_property
    def names(self) -> dict[str, Formula]:
        """Each variable, with a formula that uses it."""
        return {name: formula for formula in self.formulas.values() for name in formula.variables}

    @property
    def mixed(self) -> list[str]:
        """The parameters that differ between a mixture's classes. The first puts them in order."""
        return [name for name, formula in self.formulas.items() if MIXTURE in formula.variables]

    def as_factor(self, name: str) -> bool:
        """Whether a formula has it as C(name), or has a random effect of it."""
        formulas = self.formulas.values()
        coded = (x.variable for formula in formulas for x in formula.factors if x.kind == "C")
        return name in coded or any(name in formula.groups for formula in formulas)

    def kind(self, name: str, default: str) -> str:
        """A covariate's distribution: as the user gave it, or as C() implies, or the default."""
        implied = "categorical" if self.as_factor(name) else default
        given = self.kinds.get(name, implied)
        if self.empirical and given in ("empirical", "normal"):
            return "categorical" if implied == "categorical" else "empirical"
        return given

    def predictor(
        self,
        parameter: Parameter,
        design_data: DesignData,
        link: Link | None = None,
        formula: Formula | None = None,
    ) -> Predictor:
        """By default it has the user's formula as it stands, and the usual prior of its link."""
        return Predictor(
            parameter,
            formula or self.formulas[parameter.name],
            link or (LOGIT if parameter.link == "logit" else LOG_RATE),
            design_data,
            given=self.given,
            known=self.fixed,
            is_ordered=design_data.has_mixture and [parameter.name] == self.mixed[:1],
        )
