"""What a spatial model says, with its formulas parsed and its habitat read."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxcr.data.spatial.habitat import Habitat
from jaxcr.individuals.variables import is_factor
from jaxcr.parameters.formula import Formula
from jaxcr.parameters.priors import Fixed, Priors

DETECTION = "baseline", "sigma"
TURNOVER = "phi", "f"


class SpatialSettings(NamedTuple):
    curve: str
    on_hazard: bool
    formulas: dict[str, Formula]  # For baseline, sigma and density; if it is open, phi and f.
    habitat: Habitat | None
    buffer: float | None
    spacing: float | None
    kinds: Mapping[str, str]  # The argument covariates=.
    priors: Priors
    fixed: Fixed
    habitat_crs: str | None = None
    mixtures: int = 2
    independent: bool = False  # Whether the animals' numbers are independent of their labels.
    is_open: bool = False  # Whether an animal keeps its name and its centre across the surveys.
    intervals: float | tuple[float, ...] | None = None

    @property
    def grouped(self) -> bool:
        """Whether each survey has an N of its own."""
        return "survey" in self.formulas["density"].fixed_variables

    def variables(self, *parameters: str) -> list[str]:
        """Those in the formulas of these parameters."""
        formulas = (self.formulas[name] for name in parameters if name in self.formulas)
        return list(dict.fromkeys(name for formula in formulas for name in formula.variables))

    def is_factor(self, name: str) -> bool:
        return self.kinds.get(name) == "categorical" or is_factor(name, *self.formulas.values())
