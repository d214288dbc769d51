"""The coefficients of a formula, and their default priors.

Users see coefficients in the units of their own columns. Default priors are placed on other
coordinates, a linear map away, so that no choice of units or contrasts changes the answer:

- where the factors give one coefficient per cell, each cell's probability is uniform; otherwise
  the first term's are, and the other contrasts are normal;
- numeric columns are centred, made uncorrelated and scaled to unit variance, and their
  coefficients are then normal. The probabilities above are those at the mean of these columns.

Under a log link, the link says what takes the place of a uniform probability.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxcr.design.arrays import Array, Scalar, Values, pytree, static
from jaxcr.design.matrix import Design
from jaxcr.design.parameters import Declaration
from jaxcr.errors import ModelError

SLOPE_SD = 2.5
CERTAIN = 36.0  # The logit of the largest float64 below 1, nearly.


class Link(NamedTuple):
    """A link function, and the default prior of a cell on its scale."""

    name: str
    prior: Callable[..., dist.Distribution]
    remark: str  # With {0} for the parameter's name.
    scaled: bool = False  # Whether the prior depends on the data.


_LOGISTIC = partial(dist.Logistic, 0.0, 1.0)
LOGIT = Link("logit", _LOGISTIC, "on each logit, so {0} is uniform")
LOG_RATE = Link("log", _LOGISTIC, "on each log, so {0} / (1 + {0}) is uniform")


def log_scale(typical: float) -> Link:
    """For a length that is of the order of `typical`."""
    prior = partial(dist.Normal, math.log(typical), 1.5)
    return Link("log", prior, "on each log of {0}", scaled=True)


def to_link(link: str, value: Array, xp: ModuleType = jnp) -> Array:
    if link != "logit":
        return xp.log(value)
    with np.errstate(divide="ignore"):  # A probability may be fixed at 0 or 1.
        return xp.clip(xp.log(value) - xp.log1p(-value), -CERTAIN, CERTAIN)


def from_link(link: str, linear: Scalar, xp: ModuleType = jnp) -> Array:
    return xp.exp(-xp.logaddexp(0, -linear) if link == "logit" else linear)


@pytree
class Coefficients:
    """The linear map from parameters, on the scale of their priors, to the coefficients."""

    matrix: Array
    sources: tuple[str, ...] = static()
    link: str = static()  # Empty unless the sources are on the real scale.
    reported: tuple[tuple[str, int, int, bool], ...] = static()  # name, start, end, is a scalar

    def __call__(self, values: Values) -> Array:
        vector = jnp.concatenate([jnp.ravel(values[name]) for name in self.sources])
        return self.matrix @ (to_link(self.link, vector) if self.link else vector)

    def by_term(self, vector: Array) -> Values:
        """Each term that is not fixed, from coefficients on the last axis."""
        return {n: vector[..., a if scalar else slice(a, b)] for n, a, b, scalar in self.reported}


@dataclass(frozen=True)
class Terms:
    """The named coefficients of `design` for the parameter `name`.

    `basis` is the design's, as (*grid, monomials, columns), with an axis for each factor.
    """

    name: str
    design: Design
    basis: np.ndarray
    link: Link = LOGIT

    @cached_property
    def places(self) -> dict[str, list[int]]:
        return {f"{self.name}_{term}": places for term, places in self.design.terms.items()}

    @cached_property
    def labels(self) -> dict[str, list[str] | None]:
        return {f"{self.name}_{term}": self.design.labels(term) for term in self.design.terms}

    @cached_property
    def cells(self) -> np.ndarray | None:
        """(*cells, columns), if the formula has one coefficient per cell and nothing else."""
        indicators = self.basis[..., 0, :]
        if any(column.numbers for column in self.design.columns):
            return None
        if (rows := _saturated(indicators)) is None:
            return None
        varies = [np.ptp(indicators, axis=axis).any() for axis in range(indicators.ndim - 1)]
        grid = indicators[tuple(slice(None) if flag else 0 for flag in varies)]
        return grid if grid.size == rows.size else rows

    @cached_property
    def from_cells(self) -> np.ndarray:
        """The matrix from the cells' logits to the coefficients."""
        return np.linalg.inv(np.reshape(np.asarray(self.cells), (len(self.design.columns), -1)))

    @property
    def names(self) -> list[str]:
        """The names that take a prior or a fixed value."""
        return [*self.places, *([self.name] if self.cells is not None else [])]

    def check_settable(self, given: Collection[str]) -> None:
        if self.name in given and self.cells is None:
            raise ModelError(
                f"{self.name} can be set only if the formula has one coefficient per cell, as "
                f"'~ 1' and '~ 0 + time' have. Set its coefficients: {', '.join(self.places)}."
            )

    def shape(self, name: str) -> tuple[int, ...]:
        if name == self.name and self.cells is not None:
            return self.cells.shape[:-1]
        return (len(self.places[name]),) if self.labels[name] is not None else ()

    def vector(self, values: Mapping[str, Any], lead: tuple[int, ...] = ()) -> np.ndarray:
        """(*lead, columns) from values in the user's units, with or without the `lead` axes."""

        def flat(name: str) -> np.ndarray:
            return np.broadcast_to(values[name], lead + self.shape(name)).reshape(*lead, -1)

        if self.cells is not None and not all(name in values for name in self.places):
            return np.matmul(to_link(self.link.name, flat(self.name), np), self.from_cells.T)
        return np.concatenate([flat(name) for name in self.places], axis=-1)

    def sources(self, coefficients: Coefficients, values: Mapping[str, Any], count: int) -> Values:
        """The inverse of `coefficients`, for `count` draws of values in the user's units."""
        own = self.vector(values, (count,)) @ np.linalg.inv(coefficients.matrix).T
        parts = {name: own[:, places] for name, places in self.places.items()}
        if coefficients.link:
            parts = {self.name: from_link(coefficients.link, own, np)}
        return {name: x.reshape(count, *self.shape(name)) for name, x in parts.items()}

    def declare(
        self, sample: np.ndarray, level: float, priors: Collection[str], fixed: Collection[str]
    ) -> tuple[list[Declaration], Coefficients]:
        """The parameters behind the coefficients.

        Args:
            sample: Any matrix whose cross-product is the mean one of the design's rows.
            level: A rough value of the linear predictor.
            priors, fixed: The names that the user has set.
        """
        given = {*priors, *fixed} & {*self.places, self.name}
        if self.name in given and len(given) > 1:
            raise ModelError(f"Set {self.name} or its coefficients, not both: {sorted(given)}.")
        own = [place for name in given & set(self.places) for place in self.places[name]]
        standard, uniform = self._standardiser(sample, sorted(own))
        guess = np.where(uniform, level, 0.0)
        reported = tuple(
            (name, places[0], places[-1] + 1, self.labels[name] is None)
            for name, places in self.places.items()
            if name not in fixed and self.name not in fixed
        )
        if self.name in given:
            link = self.link.name
            value = np.full(self.shape(self.name), from_link(link, level, np))
            high = 1 if link == "logit" else np.inf
            declared = Declaration(self.name, value, self.link.prior, low=0, high=high)
            return [declared], Coefficients(self.from_cells, (self.name,), link, reported)
        mixed = standard.copy()
        mixed[own] = np.eye(len(standard))[own]
        guess = mixed @ np.linalg.solve(standard, guess)
        declarations = [self._declaration(name, guess, uniform) for name in self.places]
        return declarations, Coefficients(np.linalg.inv(mixed), (*self.places,), "", reported)

    def _declaration(self, name: str, guess: np.ndarray, uniform: np.ndarray) -> Declaration:
        first = self.places[name][0]
        has_numbers = any(column.numbers for column in self.design.columns)
        default: Any = partial(dist.Normal, 0.0, SLOPE_SD)
        remark = " on the standardised column" if self.design.columns[first].numbers else ""
        if uniform[first]:
            default, remark = self.link.prior, " " + self.link.remark.format(self.name)
            remark += " at the mean of the covariates" if has_numbers else ""
        value = guess[self.places[name]].reshape(self.shape(name))
        return Declaration(
            name, value, default, remark=remark, scaled=has_numbers or self.link.scaled
        )

    def _standardiser(self, sample: np.ndarray, own: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The map from coefficients to the default priors' coordinates, and which are cells."""
        columns = self.design.columns
        factors = [j for j, column in enumerate(columns) if not column.numbers]
        # The user's own columns go first, so that no default prior involves them.
        numbers = sorted(set(range(len(columns))) - set(factors), key=lambda j: (j not in own, j))
        order, count = factors + numbers, len(factors)
        upper = self._triangle(sample, order)
        upper[:count] = np.linalg.solve(upper[:count, :count], upper[:count])
        uniform = np.zeros(len(columns), dtype=bool)
        if (cells := _saturated(self.basis[..., 0, factors])) is not None:
            upper[:count], uniform[factors] = cells @ upper[:count], True
        elif factors:
            uniform[self.design.terms[columns[factors[0]].term]] = True
        standard = np.empty_like(upper)
        standard[np.ix_(order, order)] = upper
        return standard, uniform

    def _triangle(self, sample: np.ndarray, order: list[int]) -> np.ndarray:
        """R of the columns' QR decomposition. Refuses a column that the earlier ones determine."""
        padded = np.vstack([sample[:, order], np.zeros((len(order), len(order)))])
        upper = np.linalg.qr(padded, mode="r")
        redundant = np.abs(np.diag(upper)) <= 1e-10 * np.linalg.norm(padded, axis=0)
        if redundant.any():
            column = self.design.columns[order[int(np.argmax(redundant))]]
            at = ", ".join(f"{n} = {self.design.levels[n][k]}" for n, k in column.levels)
            term = f"{column.term!r} at {at}" if at else repr(column.term)
            raise ModelError(
                f"In {self.design.formula.text!r}, the term {term} is constant in these data, "
                "or collinear with the other terms. Remove it."
            )
        return upper * np.sign(np.diag(upper))[:, None]


def _saturated(indicators: np.ndarray) -> np.ndarray | None:
    """The distinct rows, if there is one per column; row j is the cell that column j adds."""
    if not indicators.size:
        return None
    rows = np.unique(indicators.reshape(-1, indicators.shape[-1]), axis=0)
    if len(rows) != rows.shape[1] or not rows.any(axis=1).all():
        return None
    last = rows.shape[1] - 1 - np.argmax(rows[:, ::-1] != 0, axis=1)
    return rows[np.argsort(last)] if len(set(last)) == len(last) else None
