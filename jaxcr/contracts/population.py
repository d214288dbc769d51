"""`Population`: animals with latent parts, of which only those seen are in the data."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxcr.integration import BEYOND_REACH, Integrals, Nodes, Rule
from jaxcr.parameters.abundance import Abundance
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.randomness import Shape
from jaxcr.parameters.space import Space


class Population(Protocol):
    """A pytree whose leaves are the data.

    An animal's latent part is a function of the parameters and of standard normal `variates`,
    which have the shape (rows or 1, dimensions, nodes).
    """

    @property
    def space(self) -> Space: ...

    @property
    def abundance(self) -> Abundance: ...

    @property
    def unseen(self) -> Integrals:
        """A row for each group of animals. There is none if the seen are taken as given."""

    @property
    def seen(self) -> Integrals:
        """A row for each distinct seen animal that has a latent part. There may be none."""

    @property
    def counts(self) -> Array:
        """The animals in each row of `seen`; 0 in padding."""

    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        """The places in a position that a blockwise sampler should update together."""

    def work(self, unseen_nodes: int, seen_nodes: int) -> int:
        """Roughly the array elements in the three methods below."""

    def log_missed(self, values: Values, variates: Array) -> Array:
        """(groups, nodes): the log chance that such an animal is never seen."""

    def log_seen(self, values: Values, variates: Array) -> Array:
        """(rows, nodes): the log density of a seen animal's record, given its latent part."""

    def log_known(self, values: Values) -> Array:
        """The log density of the records of all seen animals that have no latent part."""

    def values(self, position: Array) -> Values:
        """What users see of a position."""


class Quadrature(NamedTuple):
    """The nodes for a population's two kinds of integral."""

    unseen: Nodes
    seen: Nodes


def estimate(population: Population, position: Array, grid: Quadrature) -> tuple[Array, Array]:
    """The log of the prior times the seen animals' density, and each group's log chance seen."""
    values, log_prior = population.space.constrain(position)
    log_density, log_p = log_sample(population, values, grid)
    return log_prior + log_density, log_p


def log_sample(population: Population, values: Values, grid: Quadrature) -> tuple[Array, Array]:
    """The same without the prior."""
    log_density = population.log_known(values)
    if population.seen.rows:
        log_density += jnp.sum(population.counts * log_records(population, values, grid.seen))
    return log_density, log_chance_seen(population, values, grid.unseen)


def log_records(population: Population, values: Values, nodes: Nodes) -> Array:
    """For each row of `seen`, with its latent part integrated out."""
    return logsumexp(population.log_seen(values, nodes.variates) + jnp.log(nodes.weights), axis=-1)


def log_chance_seen(population: Population, values: Values, nodes: Nodes) -> Array:
    """(groups,). A sum of positive terms: 1 - P0 would lose its digits when captures are rare.

    Animals beyond the outermost nodes count as seen. Or else a population that lay so far from its
    sample would seem never to be seen at all, and dividing by that would raise a false mode.
    """
    chances = -jnp.expm1(population.log_missed(values, nodes.variates))
    return jnp.minimum(jnp.log(jnp.sum(nodes.weights * chances, axis=-1) + BEYOND_REACH), 0)


def estimate_summed(
    population: Population, position: Array, grid: Quadrature
) -> tuple[Array, Array]:
    """The log posterior density with N summed out, and each group's log chance seen."""
    log_density, log_p = estimate(population, position, grid)
    return finite_or_impossible(log_density + population.abundance.log_summed(log_p)), log_p


def finite_or_impossible(log_density: Array) -> Array:
    """Overflow happens only absurdly far out, and must not be mistaken for a high density."""
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)


def discrepancy(seen: Array, errors: Array, log_p: Array, finer_log_p: Array) -> float:
    """An error in the log density moves a posterior mean by at most its own sd, in sd units."""
    spread = spread_of_log_total(finer_log_p, seen)
    shift = np.max(np.sqrt(np.mean((log_p - finer_log_p) ** 2, axis=0)) / spread, initial=0)
    return float(np.max([errors.std(), shift]))


def spread_of_log_total(log_p: Array, seen: Array) -> np.ndarray:
    """Each group's posterior sd of log N under the prior 1/N, from (draws, groups) of log p.

    An error in log p is an error in log N, so this is the scale on which to judge it. The floor
    is a tenth of an animal.
    """
    seen = np.maximum(seen, 1)
    conditional = np.mean(-np.expm1(log_p), axis=0) / seen
    return np.sqrt(log_p.var(axis=0) + conditional + (0.1 / seen) ** 2)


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
