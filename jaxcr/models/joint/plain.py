"""A `Marginal` with nothing to integrate by a rule, and no N to draw."""

from abc import ABC, abstractmethod
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.contracts.population import finite_or_impossible
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.randomness import Random
from jaxcr.parameters.rate_map import RateMap
from jaxcr.parameters.space import Space


@pytree
class Plain(ABC):
    """A subclass gives the log density of each record."""

    space: Space
    rate_map: RateMap

    rule, tolerance, log_omitted = "", np.inf, 0.0

    @property
    @abstractmethod
    def work(self) -> int: ...

    @abstractmethod
    def log_records(self, values: Values) -> Float[Array, " records"]: ...

    def log_likelihood(self, values: Values) -> Array:
        return self.log_records(values).sum()

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        values, log_prior = self.space.constrain(position)
        return finite_or_impossible(log_prior + self.log_likelihood(values)), jnp.zeros(0)

    def values(self, position: Array) -> Values:
        resolved = self.rate_map.resolve(self.space.constrain(position)[0])
        return self.rate_map.shown(resolved, self.space.fixed)

    def complete(self, random: Random, summary: Array) -> Values:
        return {}

    def focused(self, positions: np.ndarray) -> Self:
        return self

    def refined(self, positions: np.ndarray | None = None) -> None:
        return None

    def discrepancy(self, errors: Array, summary: Array, finer_summary: Array) -> float:
        return float(errors.std())
