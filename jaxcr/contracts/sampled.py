"""A `Population` under a Monte Carlo rule."""

from collections.abc import Sequence

from jaxcr.contracts.population import Population, Quadrature
from jaxcr.integration import Rule
from jaxcr.parameters.arrays import Array, pytree
from jaxcr.parameters.randomness import Shape


@pytree
class Sampled:
    population: Population
    unseen: Rule
    seen: Rule

    @property
    def work(self) -> int:
        return self.population.work(self.unseen.size, self.seen.size)

    @property
    def needs(self) -> tuple[Shape, Shape]:
        return self.unseen.needs, self.seen.needs

    def grid(self, uniform: Sequence[Array]) -> Quadrature:
        """Fresh nodes, from uniforms of the shapes in `needs`."""
        return Quadrature(self.unseen.nodes(uniform[0]), self.seen.nodes(uniform[1]))
