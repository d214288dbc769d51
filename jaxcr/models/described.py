"""The part of a model that describes some covariates, as a model of its own.

Where covariates do not bear on capture, those of the seen animals are a random sample. So this is
the factor by which a model without them falls short of one with them.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcr.contracts.population import finite_or_impossible
from jaxcr.design.arrays import Array, Values, hosted, pytree, static
from jaxcr.design.parameters import Space
from jaxcr.design.priors import write_prior
from jaxcr.design.randomness import Random
from jaxcr.models.covariates import JointNormal, RandomWalk, Spread, condition
from jaxcr.models.variables import Carried, Variables


@pytree
class _Numbers:
    numbers: Array  # (rows, covariates) on the normal scale, and NaN if missing
    statics: JointNormal = static()

    def log_density(self, values: Values, groups: Array) -> Array:
        given = jnp.nan_to_num(self.numbers), ~jnp.isnan(self.numbers)
        return condition(*self.statics.moments(values, groups), *given)[0]


@pytree
class _Walk:
    numbers: Array  # (rows, occasions)
    ages: Array
    walk: RandomWalk = static()

    def log_density(self, values: Values, groups: Array) -> Array:
        given = jnp.nan_to_num(self.numbers), ~jnp.isnan(self.numbers) & (self.ages >= 0)
        variates = jnp.zeros((1, self.numbers.shape[1], 1))
        return self.walk.paths(values, groups, self.ages, *given, variates)[0]


@pytree
class _Label:
    places: Array  # -1 if missing
    name: str = static()

    def log_density(self, values: Values, groups: Array) -> Array:
        shares = jnp.atleast_2d(values[self.name])
        return jnp.where(self.places < 0, 0, jnp.log(shares[groups % len(shares), self.places]))


@pytree
class Described:
    """Contract 1, for covariates that are independent of all others."""

    space: Space
    part: _Numbers | _Walk | _Label
    groups: Array
    counts: Array
    log_jacobians: Array  # Of each row, for taking the logs of lognormal covariates.
    kinds: dict[str, str] = hosted()
    columns: dict[str, np.ndarray] = hosted()  # As they were measured.

    rule, tolerance, log_omitted = "", 1.0, 0.0

    @property
    def work(self) -> int:
        return 4 * len(self.counts) * len(self.space.free or "1")

    @property
    def form(self) -> tuple:
        """Equal for two that are the same model."""
        priors = {p.name: (write_prior(p.prior), p.guess.shape) for p in self.space.free}
        return self.kinds, priors, {k: write_prior(x) for k, x in self.space.fixed.items()}

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        values, log_prior = self.space.constrain(position)
        log_likelihood = self.counts @ (self.log_records(values) + self.log_jacobians)
        return finite_or_impossible(log_prior + log_likelihood), jnp.zeros(0)

    def log_records(self, values: Values) -> Array:
        return self.part.log_density(values, self.groups)

    def values(self, position: Array) -> Values:
        return {"position": position}

    def complete(self, random: Random, summary: Array) -> Values:
        return {}

    def refined(self) -> None:
        return None

    def discrepancy(self, errors: Array, summary: Array, finer_summary: Array) -> float:
        return float(errors.std())


def describe(
    space: Space, variables: Variables, carried: Carried, counts: np.ndarray, ages: Any = None
) -> tuple[Described, ...]:
    """`ages` are those of `RandomWalk.moments`."""
    groups, described = carried.places[:, 0], []
    for part, names, columns, log_jacobians in _parts(variables, carried, ages):
        kinds = {name: variables.kinds[name] for name in columns}
        rows = groups, counts.astype(float), log_jacobians + np.zeros(len(counts))
        described.append(Described(space.only(names), part, *rows, kinds, columns))
    return tuple(described)


def _parts(variables: Variables, carried: Carried, ages: Any) -> Iterator[tuple]:
    """Each with the names of its parameters, its columns, and its log Jacobians."""
    statics, spreads = variables.statics, defaultdict[str, Spread](Spread)
    if statics.names:
        names = [declared.name for declared in statics.declare(spreads, ())]
        log_jacobians = -np.nan_to_num(carried.statics) @ statics.logged
        columns: Mapping[str, np.ndarray] = statics.named(carried.statics, np)
        yield _Numbers(carried.statics, statics), names, columns, log_jacobians
    for name, numbers in zip(variables.walks, carried.walks.swapaxes(0, 1), strict=True):
        names = [declared.name for declared in RandomWalk(name).declare(Spread(), ())]
        yield _Walk(numbers, ages, RandomWalk(name)), names, {name: numbers}, 0
    for name, places in zip(variables.labels, carried.places.T[1:], strict=False):
        yield _Label(places, f"{name}_prob"), [f"{name}_prob"], {name: places}, 0
