"""The part of a model that describes some covariates, as a model of its own.

Where covariates do not bear on capture, those of the seen animals are a random sample. So this is
the factor to take out of a model with them, to set it beside one without.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from jaxcr.contracts.population import finite_or_impossible
from jaxcr.individuals.covariates import (
    ClassMeans,
    JointNormal,
    RandomWalk,
    Spread,
    candidates,
    condition,
    log_shares_by_group,
)
from jaxcr.individuals.variables import Carried, Variables
from jaxcr.parameters.arrays import Array, Values, hosted, pytree, static
from jaxcr.parameters.priors import write_prior
from jaxcr.parameters.randomness import Random
from jaxcr.parameters.space import Space


@pytree
class _Numbers:
    numbers: Float[Array, "rows covariates"]  # On the normal scale, and NaN if missing
    statics: JointNormal = static()

    def log_density(self, values: Values, classes: Array) -> Array:
        given = jnp.nan_to_num(self.numbers), ~jnp.isnan(self.numbers)
        return condition(*self.statics.moments(values, classes), *given)[0]


@pytree
class _Walk:
    numbers: Float[Array, "rows occasions"]
    ages: Array
    walk: RandomWalk = static()

    def log_density(self, values: Values, classes: Array) -> Array:
        given = jnp.nan_to_num(self.numbers), ~jnp.isnan(self.numbers) & (self.ages >= 0)
        variates = jnp.zeros((1, self.numbers.shape[1], 1))
        return self.walk.paths(values, classes, self.ages, *given, variates)[0]


@pytree
class _Label:
    label_index: Array  # -1 if missing
    name: str = static()

    def log_density(self, values: Values, groups: Array) -> Array:
        shares = jnp.atleast_2d(values[self.name])
        return jnp.where(
            self.label_index < 0, 0, jnp.log(shares[groups % len(shares), self.label_index])
        )


@pytree
class _Together:
    """Labels, and numbers that depend on them."""

    numbers: tuple[_Numbers | _Walk, ...]
    classes: Int[Array, "rows candidates"]  # Several, where a label is missing
    possible: Array
    means: ClassMeans = static()

    def log_density(self, values: Values, groups: Array) -> Array:
        log_shares = log_shares_by_group(self.means.labels, values, self.means.sizes[0])

        def in_classes(classes: Array) -> Array:
            return log_shares[classes] + sum(x.log_density(values, classes) for x in self.numbers)

        terms = jax.vmap(in_classes, 1, 1)(self.classes)
        return logsumexp(jnp.where(self.possible, terms, -jnp.inf), axis=1)


@pytree
class Described:
    """A `Marginal` for covariates that are independent of all others."""

    space: Space
    part: _Numbers | _Walk | _Label | _Together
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
        return finite_or_impossible(log_prior + self.log_likelihood(values)), jnp.zeros(0)

    def log_likelihood(self, values: Values) -> Array:
        return self.counts @ (self.log_records(values) + self.log_jacobians)

    def log_records(self, values: Values) -> Array:
        return self.part.log_density(values, self.groups)

    def values(self, position: Array) -> Values:
        return {"position": position}

    def complete(self, random: Random, summary: Array) -> Values:
        return {}

    def focused(self, positions: Array) -> "Described":
        return self

    def refined(self, positions: Array | None = None) -> None:
        return None

    def discrepancy(self, errors: Array, summary: Array, finer_summary: Array) -> float:
        return float(errors.std())


def describe(
    space: Space, variables: Variables, carried: Carried, counts: np.ndarray, ages: Any = None
) -> tuple[Described, ...]:
    """The numbers, each walk and each label by itself. `ages` are as in `RandomWalk.moments`."""
    groups, described = carried.label_index[:, 0], []
    for part, names, columns, log_jacobians in _parts(variables, carried, ages):
        kinds = {name: variables.kinds[name] for name in columns}
        rows = groups, counts.astype(float), log_jacobians + np.zeros(len(counts))
        described.append(Described(space.only(names), part, *rows, kinds, columns))
    return tuple(described)


def describe_together(
    space: Space, variables: Variables, carried: Carried, counts: np.ndarray, ages: Any = None
) -> Described | None:
    """All the covariates as the model has them, if its numbers depend on its labels."""
    if not variables.linked:
        return None
    statics, walks = variables.statics, carried.walks.swapaxes(0, 1)
    numbers: list[_Numbers | _Walk] = [_Numbers(carried.statics, statics)] if statics.names else []
    numbers += [_Walk(x, ages, walk) for x, walk in zip(walks, variables.random_walks, strict=True)]
    label_index, possible = candidates(carried.label_index, variables.sizes)
    return Described(
        space=space.only([declared.name for declared in variables.declare(defaultdict(Spread))]),
        part=_Together(tuple(numbers), variables.class_of(label_index), possible, variables.means),
        groups=carried.label_index[:, 0],
        counts=counts.astype(float),
        log_jacobians=-np.nan_to_num(carried.statics) @ np.array(statics.logged, dtype=float),
        kinds=variables.kinds,
        columns={},
    )


def _parts(variables: Variables, carried: Carried, ages: Any) -> Iterator[tuple]:
    """Each with the names of its parameters, its columns, and its log Jacobians."""
    unlabelled = variables.only([*variables.statics.names, *variables.walks])
    statics, spreads = unlabelled.statics, defaultdict[str, Spread](Spread)
    if statics.names:
        names = [declared.name for declared in statics.declare(spreads, ())]
        log_jacobians = -np.nan_to_num(carried.statics) @ statics.logged
        columns: Mapping[str, np.ndarray] = statics.named(carried.statics, np)
        yield _Numbers(carried.statics, statics), names, columns, log_jacobians
    for walk, numbers in zip(unlabelled.random_walks, carried.walks.swapaxes(0, 1), strict=True):
        names = [declared.name for declared in walk.declare(Spread(), ())]
        yield _Walk(numbers, ages, walk), names, {walk.name: numbers}, 0
    for name, label_index in zip(variables.labels, carried.label_index.T[1:], strict=False):
        if name in variables.recorded:
            yield _Label(label_index, f"{name}_prob"), [f"{name}_prob"], {name: label_index}, 0
