"""A term of a formula owns some columns of the design, and the parameters and priors behind them.

There are three sets of numbers. Users see *draws* and set *values*, in the units of their own
columns. The *coefficients* multiply the design's columns. The *sources* are what the priors are
placed on, and what the samplers move.
"""

from collections.abc import Collection, Mapping
from types import ModuleType
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.space import Declaration


class Scaling(NamedTuple):
    """What the data say of a predictor before it is fitted.

    Attributes:
        sample: Any matrix whose cross-product is the mean one of the design's rows. It makes the
            default priors independent of units.
        level: A rough value of the linear predictor, from which to start.
        information: A rough value of Fisher's information on it, by which random effects are
            scaled.
    """

    sample: Float[np.ndarray, "rows columns"]
    level: float = 0.0
    information: float = 0.0


class TermMap(Protocol):
    """A pytree that leads from one term's sources to its coefficients."""

    @property
    def sources(self) -> tuple[str, ...]: ...

    def __call__(self, values: Values) -> Float[Array, " columns"]: ...

    def draws(self, coefficients: Float[Array, "... columns"]) -> Values:
        """What users see of it, unless it is fixed. The coefficients are the whole predictor's."""


class Term(Protocol):
    """One kind of effect in the formula of one parameter."""

    @property
    def names(self) -> list[str]:
        """Those that take a prior or a fixed value."""

    @property
    def labels(self) -> Mapping[str, list[str] | None]:
        """The names of its draws, and the labels along each that is not a single number."""

    def declare(
        self, scaling: Scaling, priors: Collection[str], fixed: Collection[str]
    ) -> tuple[list[Declaration], TermMap]:
        """Its sources, given the names that the user has set."""

    def vector(
        self, values: Values, lead: tuple[int, ...], xp: ModuleType = np
    ) -> Float[Array, "... columns"]:
        """Its coefficients, from users' values that have the `lead` axes or none of them."""

    def sources(self, term_map: TermMap, values: Values, count: int) -> Values:
        """The inverse of its map, for so many draws."""


def coefficients_of(name: str) -> str:
    """The key, among some values, of all a parameter's coefficients as one vector."""
    return f"_coefficients of {name}"


@pytree
class Coefficients:
    """From the sources of all a predictor's terms to its coefficients.

    Attributes:
        levelling: If there is one, the fixed effects' sources are those at the mean of the random
            effects, and this matrix gives what that mean adds to each coefficient.
    """

    name: str = static()  # Of the parameter
    maps: tuple[TermMap, ...]
    levelling: Float[Array, "columns columns"] | None = None

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(name for term_map in self.maps for name in term_map.sources)

    def __call__(self, values: Values) -> Float[Array, " columns"]:
        """The values may hold the coefficients themselves, which no prior has then shaped."""
        key = coefficients_of(self.name)
        return values[key] if key in values else self.from_sources(values)

    def from_sources(self, values: Values) -> Float[Array, " columns"]:
        vector = jnp.concatenate([term_map(values) for term_map in self.maps])
        return vector if self.levelling is None else vector - self.levelling @ vector

    def undone(self, vectors: Float[Array, "draws columns"], others: Values) -> Array:
        """What the maps gave, from the coefficients and the sources of earlier predictors."""
        return vectors

    def by_term(self, coefficients: Float[Array, "... columns"]) -> Values:
        """The draws of each term that is not fixed."""
        return {k: x for term_map in self.maps for k, x in term_map.draws(coefficients).items()}
