"""A `Marginal` from a `Population`: a population under a deterministic rule, with N summed out."""

from jaxcr.contracts.likelihood import log_unseen
from jaxcr.contracts.population import (
    Population,
    Quadrature,
    discrepancy,
    estimate_summed,
    log_records,
    log_sample,
)
from jaxcr.integration import LEVELS, fixed_nodes, is_quadrature
from jaxcr.parameters.abundance import drawn_totals
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.randomness import Random
from jaxcr.parameters.space import Space


@pytree
class Integrated:
    population: Population
    grid: Quadrature
    level: int = static()

    @classmethod
    def build(cls, population: Population, level: int = 0) -> "Integrated":
        unseen = fixed_nodes(population.unseen, level, shared=True)
        seen = fixed_nodes(population.seen, level, shared=False)
        return cls(population, Quadrature(unseen, seen), level)

    @property
    def space(self) -> Space:
        return self.population.space

    @property
    def work(self) -> int:
        return self.population.work(*self._sizes) + self.population.abundance.work

    @property
    def rule(self) -> str:
        if not self._dimensions:
            return ""
        name = "Gauss-Hermite" if is_quadrature(self._dimensions) else "Sobol"
        return f"{max(self._sizes):,} {name} nodes"

    @property
    def tolerance(self) -> float:
        """Another digit costs quadrature a few nodes, but Sobol ten times as many."""
        return 0.005 if is_quadrature(self._dimensions) else 0.03

    @property
    def log_omitted(self) -> float:
        return self.population.abundance.log_omitted

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        return estimate_summed(self.population, position, self.grid)

    def log_likelihood(self, values: Values) -> Array:
        log_density, log_p = log_sample(self.population, values, self.grid)
        return log_density + log_unseen(values, self.population.abundance.seen, log_p)

    def log_records(self, values: Values) -> Array:
        return log_records(self.population, values, self.grid.seen)

    def values(self, position: Array) -> Values:
        return self.population.values(position)

    def complete(self, random: Random, summary: Array) -> Values:
        return drawn_totals(self.population.abundance, random, summary)

    def focused(self, positions: Array) -> "Integrated":
        return self

    def refined(self, positions: Array | None = None) -> "Integrated | None":
        if not self._dimensions or self.level + 1 == LEVELS:
            return None
        return Integrated.build(self.population, self.level + 1)

    def discrepancy(self, errors: Array, summary: Array, finer_summary: Array) -> float:
        return discrepancy(self.population.abundance.seen, errors, summary, finer_summary)

    @property
    def _sizes(self) -> tuple[int, int]:
        return self.grid.unseen.weights.shape[-1], self.grid.seen.weights.shape[-1]

    @property
    def _dimensions(self) -> int:
        return max(self.population.unseen.dimensions, self.population.seen.dimensions)
