"""How individual covariates are distributed in a population, and how their means differ.

A class is a group together with a level of each label. `x_mean` is the mean over a whole group.
Each level of a label moves it by `x_by_<label>` from the first level's, and the moves add up.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.formula import Formula
from jaxcr.parameters.space import Declaration, rounded


@dataclass(frozen=True)
class ClassMeans:
    sizes: tuple[int, ...] = (1,)  # The number of groups, and of each label's levels.
    labels: tuple[str, ...] = ()  # Those labels; or none, if the numbers are independent of them.
    hidden: str = ""  # One among them that is never seen, and that they do not depend on.

    def declare(self, name: str, sd: float) -> list[Declaration]:
        """The differences between levels, for a covariate with this sd among the animals seen."""
        prior = partial(dist.Normal, 0.0, rounded(2.5 * sd, sd))
        return [
            Declaration(f"{name}_by_{label}", np.zeros(levels - 1), prior, scaled=True, usually=0.0)
            for label, levels in zip(self.labels, self.sizes[1:], strict=False)
            if label != self.hidden
        ]

    def overall(self, name: str, values: Values, classes: Array, xp: ModuleType = jnp) -> Array:
        """The mean of the whole group that each of these classes is in."""
        mean = values[f"{name}_mean"]
        if not xp.ndim(mean):
            return xp.broadcast_to(mean, classes.shape)
        return xp.asarray(mean)[classes // math.prod(self.sizes[1:])]

    def within(self, name: str, values: Values, classes: Array, xp: ModuleType = jnp) -> Array:
        """The mean of each of these classes."""
        if not self.labels:
            return self.overall(name, values, classes, xp)
        table = xp.broadcast_to(values[f"{name}_mean"], self.sizes[:1])[:, None]
        for label, levels in zip(self.labels, self.sizes[1:], strict=False):
            if label == self.hidden:
                table = xp.repeat(table, levels, axis=1)
                continue
            moves = xp.concatenate([xp.zeros(1), values[f"{name}_by_{label}"]])
            centred = moves - xp.atleast_2d(values[f"{label}_prob"]) @ moves[:, None]
            table = (table[:, :, None] + centred[:, None]).reshape(len(table), -1)
        return table.ravel()[classes]


class Spread(NamedTuple):
    """A covariate's mean and sd among the animals seen, which scale its default priors."""

    mean: float = 0.0
    sd: float = 1.0
    interval: float = 1.0  # The typical time between two measurements, if it varies in time.


@dataclass(frozen=True)
class JointNormal:
    """Covariates that are constant within an animal, and jointly normal (some after a log)."""

    names: tuple[str, ...]
    logged: tuple[bool, ...]
    means: ClassMeans

    def declare(self, spreads: Mapping[str, Spread], groups: tuple[int, ...]) -> list[Declaration]:
        declared = []
        for name in self.names:
            declared += _declare_normal(name, spreads[name], groups, self.means)
        flat = partial(dist.Uniform, -1.0, 1.0)
        return declared + [
            Declaration(name, np.zeros(()), flat, -1, 1, usually=0.0) for name in self._partials
        ]

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        """(..., covariates) on the scale on which they are normal."""
        return np.log(values, out=values.copy(), where=np.array(self.logged, dtype=bool))

    def named(self, normal: Array, xp: ModuleType = jnp) -> Values:
        """Each covariate in the user's units, from an array with covariates on its second axis."""
        pairs = enumerate(zip(self.names, self.logged, strict=True))
        return {name: xp.exp(normal[:, k]) if log else normal[:, k] for k, (name, log) in pairs}

    def medians(self, values: Values, classes: Array) -> Values:
        """Each covariate by row, in the user's units, at the centre of that row's whole group."""
        centres = [self.means.overall(name, values, classes) for name in self.names]
        return self.named(jnp.stack(centres, axis=-1)) if centres else {}

    def moments(self, values: Values, classes: Array, xp: ModuleType = jnp) -> tuple[Array, Array]:
        """Each row's mean, (rows, covariates), and the covariance's Cholesky factor."""
        means = [self.means.within(name, values, classes, xp) for name in self.names]
        sds = xp.stack([values[f"{name}_sd"] for name in self.names])
        return xp.stack(means, axis=-1), sds[:, None] * self._correlation_factor(values, xp)

    def correlations(self, values: Values, fixed: Collection[str]) -> Values:
        """The plain ones, to be shown beside any partial ones that are free."""
        if all(name in fixed for name in self._partials if name.endswith("_partial_corr")):
            return {}
        factor = self._correlation_factor(values, jnp)
        pairs = combinations(enumerate(self.names), 2)
        plain = {f"{a}_{b}_corr": factor[i] @ factor[j] for (i, a), (j, b) in pairs}
        return {name: x for name, x in plain.items() if name not in fixed}

    @property
    def _partials(self) -> dict[str, tuple[int, int]]:
        """Each pair's correlation given the covariates before the pair's first (a C-vine)."""
        pairs = combinations(enumerate(self.names), 2)
        return {f"{a}_{b}_{'partial_' if i else ''}corr": (j, i) for (i, a), (j, b) in pairs}

    def _correlation_factor(self, values: Values, xp: ModuleType) -> Array:
        partials = {place: values[name] for name, place in self._partials.items()}
        rows = []
        for i in range(len(self.names)):
            row, left = [], 1.0
            for j in range(i):
                row.append(partials[i, j] * left)
                left = left * xp.sqrt(1 - partials[i, j] ** 2)
            rows.append(xp.asarray([*row, left] + [0.0] * (len(self.names) - i - 1)))
        return xp.stack(rows)


def condition(mean: Array, factor: Array, given: Array, known: Array) -> tuple[Array, Array, Array]:
    """Condition each row of mean + factor @ z on its `known` entries of `given`, one at a time.

    Returns the log density of those entries, (rows,), and the new mean and factor of each row.
    """
    log_density, factor = jnp.zeros(()), factor[None]
    for k in range(mean.shape[-1]):
        covariances = jnp.sum(factor * factor[:, k, None], axis=-1)
        variance, residual = covariances[:, k], given[:, k] - mean[:, k]
        log_density += known[:, k] * _log_normal(residual, variance)
        gain = known[:, k, None] * covariances / variance[:, None]
        mean = mean + gain * residual[:, None]
        factor = factor - gain[..., None] * factor[:, k, None]
    return log_density, mean, factor


@dataclass(frozen=True)
class RandomWalk:
    """A covariate that is normal where it begins, and takes a normal step to each next occasion."""

    name: str
    means: ClassMeans

    def declare(self, spread: Spread, groups: tuple[int, ...]) -> list[Declaration]:
        """In a typical interval, the drift and a step may each be about as large as the sd."""
        speed, scale = spread.sd / spread.interval, spread.sd / math.sqrt(spread.interval)
        drift = partial(dist.Normal, 0.0, rounded(speed, speed))
        step = partial(dist.HalfNormal, rounded(scale, scale))
        return [
            *_declare_normal(self.name, spread, groups, self.means),
            Declaration(f"{self.name}_drift", np.zeros(()), drift, scaled=True, usually=0.0),
            Declaration(
                f"{self.name}_step_sd",
                np.array(scale / 3),
                step,
                low=0,
                knee=0.03 * rounded(scale, scale),
                scaled=True,
            ),
        ]

    def medians(self, values: Values, classes: Array, ages: Array) -> Array:
        """(rows, occasions): the centre of each row's whole group."""
        start = self.means.overall(self.name, values, classes)[:, None]
        return start + values[f"{self.name}_drift"] * ages

    def moments(self, values: Values, classes: Array, ages: Array, xp: ModuleType = jnp) -> tuple:
        """The mean and the variance, as (rows or 1, occasions).

        So is `ages`, the time since each walk began. Where it is negative, the variance is 0.
        """
        mean = self.means.within(self.name, values, classes, xp)[:, None]
        variance = values[f"{self.name}_sd"] ** 2 + values[f"{self.name}_step_sd"] ** 2 * ages
        return mean + values[f"{self.name}_drift"] * xp.maximum(ages, 0), variance * (ages >= 0)

    def paths(
        self,
        values: Values,
        classes: Array,
        ages: Array,
        given: Array,
        known: Array,
        variates: Array,
    ) -> tuple[Array, Array]:
        """The log density of each row's `known` values, and paths through them.

        Less its mean, the walk is a Brownian motion whose clock is its variance. Between known
        values it is a bridge. `variates` and the paths are (rows, occasions, nodes).
        """
        occasions = given.shape[-1]
        mean, clock = self.moments(values, classes, ages)
        residual, time = given - mean, jnp.arange(occasions)
        earlier_clock = jnp.pad(clock[:, :-1], ((0, 0), (1, 0)))

        def at(array: Array, index: Array) -> Array:
            return jnp.take_along_axis(array, index, axis=1)

        latest = jax.lax.cummax(jnp.where(known, time, -1), axis=1)
        last = jnp.pad(latest[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
        jump = residual - (last >= 0) * at(residual, last)
        variance = jnp.where(known, clock - (last >= 0) * at(clock, last), 1)
        log_density = jnp.sum(known * _log_normal(jump, variance), axis=1)

        coming = jax.lax.cummin(jnp.where(known, time, occasions), axis=1, reverse=True)
        bridged, coming = coming < occasions, jnp.minimum(coming, occasions - 1)
        pull = bridged * (clock - earlier_clock) / (at(clock, coming) - earlier_clock)
        target, free = at(residual, coming), ~known & (ages >= 0)
        sd = free * jnp.sqrt(jnp.where(free, (clock - earlier_clock) * (1 - pull), 1))

        def advance(level: jax.Array, step: tuple[Array, ...]) -> tuple[jax.Array, Array]:
            mean, pull, target, sd, variates = step
            level = level * (1 - pull) + pull * target + sd * variates
            return level, mean + level

        by_row = (part[..., None] for part in (mean, pull, target, sd))
        steps = tuple(part.swapaxes(0, 1) for part in (*by_row, variates))
        start = jnp.zeros((len(given), variates.shape[-1]))
        # Unrolled, the steps fuse and run twice as fast, but many are slow to compile.
        _, path = jax.lax.scan(advance, start, steps, unroll=12)
        return log_density, path.swapaxes(0, 1)


def wrongly_signed(formula: Formula, kinds: Mapping[str, str]) -> list[str]:
    """The covariates that could be negative under their distributions, and must not be."""
    positive = (
        name for factor in formula.factors if factor.needs_positive for name in factor.variables
    )
    return [name for name in positive if kinds.get(name) in ("normal", "random-walk")]


def check_defined(formula: Formula, kinds: Mapping[str, str]) -> None:
    """Refuse a formula that an unseen animal's covariates could make undefined."""
    for name in wrongly_signed(formula, kinds):
        raise ModelError(
            f"{formula.text!r} is undefined where {name} is negative, as a normal covariate can "
            f"be. Give covariates={{{name!r}: 'lognormal'}} or 'empirical', or put the transformed "
            "values in a column of their own."
        )


def coded_as_numbers(name: str, values: np.ndarray) -> str:
    """A warning, if a covariate that was taken as normal looks like a code."""
    if len(np.unique(values[~np.isnan(values)])) != 2:
        return ""
    return (
        f"{name} takes only two values, but was modelled as normal in the population. "
        f"If it is a code, give covariates={{{name!r}: 'categorical'}}."
    )


def declare_effect(name: str) -> Declaration:
    """The sd of each animal's random effect on the logit of a parameter."""
    return Declaration(f"{name}_sd", np.array(0.7), partial(dist.HalfNormal, 1.0), low=0, knee=0.1)


def log_shares(labels: Iterable[str], values: Values, xp: ModuleType = jnp) -> Array:
    """(..., classes): the labels are independent, and the last varies fastest."""
    shares = xp.zeros(1)
    for name in labels:
        crossed = shares[..., None] + xp.log(values[f"{name}_prob"])[..., None, :]
        shares = crossed.reshape(*crossed.shape[:-2], -1)
    return shares


def log_shares_by_group(labels: Iterable[str], values: Values, groups: int) -> Array:
    """The same for one group after another."""
    return (jnp.zeros((groups, 1)) + log_shares(labels, values)).ravel()


def candidates(label_index: np.ndarray, sizes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The levels of every label that any row lacks, crossed: each row's places, and which fit."""
    lacking = (label_index < 0).any(axis=0)
    choices = np.array(list(product(*map(range, np.where(lacking, sizes, 1)))))
    given = label_index[:, None]
    possible = (~lacking | (given < 0) | (given == choices)).all(axis=-1)
    return np.where(lacking, choices, given), possible


def declare_shares(name: str, levels: int, groups: tuple[int, ...]) -> Declaration:
    """The share of each level of a categorical covariate."""
    uniform = partial(dist.Dirichlet, np.ones(levels))
    guess = np.full((*groups, levels), 1 / levels)
    return Declaration(f"{name}_prob", guess, uniform, 0, 1, simplex=True)


def _declare_normal(
    name: str, spread: Spread, groups: tuple[int, ...], means: ClassMeans
) -> list[Declaration]:
    mean, wide, half = (
        rounded(x, spread.sd) for x in (spread.mean, 5 * spread.sd, 2.5 * spread.sd)
    )
    centre = partial(dist.Normal, mean, wide)
    width = partial(dist.HalfNormal, half)
    return [
        Declaration(f"{name}_mean", np.full(groups, spread.mean), centre, scaled=True),
        Declaration(f"{name}_sd", np.array(spread.sd), width, low=0, scaled=True),
        *means.declare(name, spread.sd),
    ]


def _log_normal(residual: Array, variance: Array) -> Array:
    return -0.5 * (residual**2 / variance + jnp.log(2 * math.pi * variance))
