"""From the values that the priors are placed on, to each parameter's rates, inside a program.

Rates stay lazy: a table of cells, with slopes in the animals' own numbers. A likelihood looks its
cells up in that. A dense array of animals by occasions would lose every shortcut.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.links import from_link
from jaxcr.parameters.matrix import Monomial, linear_predictor
from jaxcr.parameters.parameter import Parameter, sole_survival
from jaxcr.parameters.priors import Fixed
from jaxcr.parameters.shares import Shares
from jaxcr.parameters.terms import Coefficients
from jaxcr.parameters.timescale import Conversion


class Resolved(NamedTuple):
    """One value of the parameters."""

    vectors: Values  # The coefficients of each formula that has any.
    shares: Values  # Of the parameters that sum to 1.
    values: Values  # The rest, such as the random effects' sd and the covariates' distributions.


@pytree
class RateMap:
    """Each mapping is by parameter."""

    coefficients: dict[str, Coefficients]
    bases: Mapping[str, Float[Array, "*cells monomials columns"]]
    reported: Mapping[str, Float[Array, "*grid columns"]]  # The design of what users see
    conversion: Conversion | None  # If survival's formula is for another time than the user's unit.
    parameters: tuple[Parameter, ...] = static()  # Those that have coefficients,
    monomials: tuple[tuple[str, tuple[Monomial, ...]], ...] = static()
    shares: tuple[Shares, ...] = static()  # and those that are free in each cell.

    @property
    def survival(self) -> str:
        return sole_survival(self.parameters)

    @property
    def sources(self) -> list[str]:
        parts: list[Coefficients | Shares] = [*self.coefficients.values(), *self.shares]
        return [name for part in parts for name in part.sources]

    def vectors(self, values: Values) -> Values:
        return {name: coefficients(values) for name, coefficients in self.coefficients.items()}

    def resolve(self, values: Values) -> Resolved:
        shares = {table.name: table(values) for table in self.shares}
        others = {name: x for name, x in values.items() if name not in self.sources}
        return self.completed(Resolved(self.vectors(values), shares, others))

    def completed(self, resolved: Resolved, xp: ModuleType = jnp) -> Resolved:
        """With any shares that follow from coefficients."""
        return resolved

    def slopes(self, name: str, vectors: Values) -> Float[Array, "*cells monomials"]:
        return self.bases[name] @ vectors[name]

    def linear(self, name: str, slopes: Array, numbers: Values, xp: ModuleType = jnp) -> Array:
        """On the scale of its link, for animals with these slopes and numbers."""
        return linear_predictor(slopes, dict(self.monomials)[name], numbers, xp)

    def real_scale(self, name: str, linear: Array, xp: ModuleType = jnp) -> Array:
        """As users see it. Survival is per unit of time."""
        link = next(parameter.link for parameter in self.parameters if parameter.name == name)
        rates = from_link(link, linear, xp)
        if name != self.survival or self.conversion is None:
            return rates
        return rates ** (1 / self.conversion.interval)

    def shown(self, resolved: Resolved, fixed: Fixed) -> Values:
        """The draws of all that is not fixed."""
        shown, vectors = resolved.shares | resolved.values, dict(resolved.vectors)
        if self.conversion is not None:
            vectors[self.survival], slope = self.conversion.per_unit(vectors[self.survival])
            if (sd := f"{self.survival}_sd") in shown:
                shown[sd] = shown[sd] * slope
        for parameter in self.parameters:
            name = parameter.name
            shown |= (free_terms := self.coefficients[name].by_term(vectors[name]))
            if free_terms and name in self.reported and not parameter.sums_to_one:
                shown[name] = self.real_scale(name, self.reported[name] @ resolved.vectors[name])
        return {name: x for name, x in shown.items() if name not in fixed}
