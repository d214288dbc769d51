"""The fixed effects of a formula, and their default priors.

Users see coefficients in the units of their own columns. Default priors are placed on other
coordinates, a linear map away, so that no choice of units or contrasts changes the answer:

- the factors' cells have one level, whose probability is uniform, and normal differences from it,
  for the reason in `levels.py`;
- numeric columns are centred, made uncorrelated and scaled to unit variance, and their
  coefficients are then normal. The level is that at the mean of these columns.

Under a log link, the link says what takes the place of a uniform probability. Since that map mixes
the columns, all the fixed effects of a formula are one `Term`.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Int

from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.couplings import Ordering
from jaxcr.parameters.levels import DIFFERENCE_SD, ON_DIFFERENCES, Levelled, level_and_differences
from jaxcr.parameters.links import SLOPE_SD, Link, from_link, to_link
from jaxcr.parameters.matrix import Design
from jaxcr.parameters.space import Declaration
from jaxcr.parameters.terms import Scaling, TermMap


class Reported(NamedTuple):
    """Where a named coefficient, or a run of them, lies among all."""

    name: str
    start: int
    end: int
    is_scalar: bool


@pytree
class LinearMap:
    """From the sources to the coefficients, through the link first if there is one."""

    matrix: Float[Array, "columns columns"]
    sources: tuple[str, ...] = static()
    link: str = static()  # Empty unless the sources are on the real scale.
    reported: tuple[Reported, ...] = static()

    def __call__(self, values: Values) -> Float[Array, " columns"]:
        vector = jnp.concatenate([jnp.ravel(values[name]) for name in self.sources])
        return self.matrix @ (to_link(self.link, vector) if self.link else vector)

    def draws(self, coefficients: Float[Array, "... columns"]) -> Values:
        return {
            name: coefficients[..., start if is_scalar else slice(start, end)]
            for name, start, end, is_scalar in self.reported
        }


@dataclass(frozen=True)
class FixedEffects:
    """The named coefficients of `design` for the parameter `name`.

    Attributes:
        basis: The design's, with an axis for each factor.
        groupings: As `Design.groupings` gives them, for the cells of the basis.
        by_cell: Whether users may set the parameter itself, where each cell has a coefficient.
        is_whole: Whether they are all that tells its cells apart, there being no random effect.
        has_holes: Whether some cells are set apart. The basis then has one axis of the others.
    """

    name: str
    design: Design
    basis: Float[np.ndarray, "*grid monomials columns"]
    groupings: Sequence[Int[np.ndarray, " cells"]]
    link: Link
    by_cell: bool
    is_whole: bool = True
    has_holes: bool = False

    @cached_property
    def term_columns(self) -> dict[str, list[int]]:
        """The columns under each name."""
        return {f"{self.name}_{term}": columns for term, columns in self.design.terms.items()}

    @cached_property
    def labels(self) -> dict[str, list[str] | None]:
        return {f"{self.name}_{term}": self.design.labels(term) for term in self.design.terms}

    @cached_property
    def cells(self) -> np.ndarray | None:
        """(*cells, columns), if the formula has one coefficient per cell and nothing else."""
        indicators = self.basis[..., 0, :]
        if not self.is_whole or any(map(self.design.is_number, self.design.columns)):
            return None
        rows = self._saturated(indicators)
        if rows is None:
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
        if self.by_cell and self.cells is not None:
            return [*self.term_columns, self.name]
        return list(self.term_columns)

    def check_settable(self, given: Collection[str]) -> None:
        """Refuse a prior or a value for the parameter itself, if its cells are not free."""
        if self.by_cell and self.name in given and self.cells is None:
            raise ModelError(
                f"{self.name} can be set only if the formula has one coefficient per cell, as "
                f"'~ 1' and '~ 0 + time' have. Set its coefficients: "
                f"{', '.join(self.term_columns)}."
            )

    def shape(self, name: str) -> tuple[int, ...]:
        if name == self.name and self.cells is not None:
            return self.cells.shape[:-1]
        return (len(self.term_columns[name]),) if self.labels[name] is not None else ()

    def vector(
        self, values: Values, lead: tuple[int, ...], xp: ModuleType = np
    ) -> Float[Array, "... columns"]:
        def flat(name: str) -> Array:
            return xp.broadcast_to(values[name], lead + self.shape(name)).reshape(*lead, -1)

        if self.cells is not None and not all(name in values for name in self.term_columns):
            return xp.matmul(to_link(self.link.name, flat(self.name), xp), self.from_cells.T)
        return xp.concatenate([flat(name) for name in self.term_columns], axis=-1)

    def sources(self, term_map: TermMap, values: Values, count: int) -> Values:
        assert isinstance(term_map, LinearMap)
        linear = self.vector(values, (count,)) @ np.linalg.inv(term_map.matrix).T
        if term_map.link:
            parts = {self.name: from_link(term_map.link, linear, np)}
        else:
            parts = {name: linear[:, columns] for name, columns in self.term_columns.items()}
        return {name: x.reshape(count, *self.shape(name)) for name, x in parts.items()}

    def declare(
        self, scaling: Scaling, priors: Collection[str], fixed: Collection[str]
    ) -> tuple[list[Declaration], TermMap]:
        given = {*priors, *fixed} & set(self.names)
        if self.name in given and len(given) > 1:
            raise ModelError(f"Set {self.name} or its coefficients, not both: {sorted(given)}.")
        set_by_user = sorted(place for name in given for place in self.term_columns.get(name, ()))
        standard, level, raised = self._standardiser(scaling.sample, set_by_user)
        reported = tuple(
            Reported(name, columns[0], columns[-1] + 1, self.labels[name] is None)
            for name, columns in self.term_columns.items()
            if name not in fixed and self.name not in fixed
        )
        if self.name in given:
            link = self.link.name
            value = np.full(self.shape(self.name), from_link(link, scaling.level, np))
            high = 1 if link == "logit" else np.inf
            declared = Declaration(self.name, value, self.link.prior, low=0, high=high)
            return [declared], LinearMap(self.from_cells, (self.name,), link, reported)
        # A user's prior is on the coefficient itself, and a default one on its standardised form.
        to_sources = standard.copy()
        to_sources[set_by_user] = np.eye(len(standard))[set_by_user]
        guess = to_sources @ raised * scaling.level
        declarations = [self._declaration(name, guess, level) for name in self.term_columns]
        matrix = np.linalg.inv(to_sources)
        if self.cells is not None and not given:
            to_cells = self.cells.reshape(len(matrix), -1) @ matrix
            declarations[0] = declarations[0]._replace(to_cells=to_cells)
        return declarations, LinearMap(matrix, (*self.term_columns,), "", reported)

    def in_sources(self, term_map: LinearMap, coefficients: np.ndarray) -> Values:
        """The change in each of the sources that makes this change in the coefficients."""
        changes = np.linalg.solve(term_map.matrix, coefficients)
        parts = {
            name: changes[at].reshape(self.shape(name)) for name, at in self.term_columns.items()
        }
        return {name: x for name, x in parts.items() if np.abs(x).max() > 1e-9}

    def ordering(self, term_map: LinearMap, gaps: Float[np.ndarray, "gaps columns"]) -> Ordering:
        """That which keeps these sums of the factors' coefficients above 0, at typical numbers."""
        is_factor = ~np.array(list(map(self.design.is_number, self.design.columns)))
        gaps = (gaps * is_factor) @ term_map.matrix * is_factor
        if term_map.link:
            return Ordering.build(gaps, term_map.sources)
        used = {k: at for k, at in self.term_columns.items() if np.abs(gaps[:, at]).max() > 1e-9}
        return Ordering.build(np.hstack([gaps[:, at] for at in used.values()]), tuple(used))

    def _declaration(self, name: str, guess: np.ndarray, level: int | None) -> Declaration:
        columns, are_numbers = (
            self.term_columns[name],
            list(map(self.design.is_number, self.design.columns)),
        )
        default: Callable[..., dist.Distribution]
        if are_numbers[columns[0]]:
            default, remark = partial(dist.Normal, 0.0, SLOPE_SD), "on the standardised column"
        elif columns[0] != level:
            default, remark = partial(dist.Normal, 0.0, DIFFERENCE_SD), ON_DIFFERENCES
        else:
            default, remark = self.link.prior, self.link.remark.format(self.name)
            if are_numbers.count(False) > 1:
                remark = remark.replace("on each", "on the mean")
            remark += " at the mean of the covariates" if any(are_numbers) else ""
            remark += "" if self.is_whole else ", other effects aside"
            if len(columns) > 1:
                default = partial(
                    Levelled, default(validate_args=False), DIFFERENCE_SD, len(columns)
                )
                remark += f"; normal {ON_DIFFERENCES}"
        value = guess[columns].reshape(self.shape(name))
        is_scaled = any(are_numbers) or self.link.scaled
        return Declaration(name, value, default, remark=f" {remark}", scaled=is_scaled)

    def _standardiser(
        self, sample: np.ndarray, set_by_user: list[int]
    ) -> tuple[Float[np.ndarray, "columns columns"], int | None, Float[np.ndarray, " columns"]]:
        """As `level_and_differences`, with the numbers too."""
        columns = self.design.columns
        factors = [j for j, column in enumerate(columns) if not self.design.is_number(column)]
        # The user's own columns go first, so that no default prior involves them.
        numbers = sorted(
            set(range(len(columns))) - set(factors), key=lambda j: (j not in set_by_user, j)
        )
        order, count = factors + numbers, len(factors)
        upper, level, raised = self._triangle(sample, order), None, np.zeros(len(columns))
        if factors:
            coordinates, level, raised[factors] = level_and_differences(
                self.basis[..., 0, factors].reshape(-1, count),
                self.groupings,
                [place for place, column in enumerate(factors) if column in set_by_user],
            )
            upper[:count] = coordinates @ np.linalg.solve(upper[:count, :count], upper[:count])
        standard = np.empty_like(upper)
        standard[np.ix_(order, order)] = upper
        return standard, None if level is None else factors[level], raised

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

    def _saturated(self, indicators: np.ndarray) -> np.ndarray | None:
        """The distinct rows, if there is one per column; row j is the cell that column j adds."""
        if not indicators.size:
            return None
        rows = np.unique(indicators.reshape(-1, indicators.shape[-1]), axis=0)
        if len(rows) != rows.shape[1] or not rows.any(axis=1).all():
            return None
        last = rows.shape[1] - 1 - np.argmax(rows[:, ::-1] != 0, axis=1)
        if len(set(last)) == len(last):
            return rows[np.argsort(last)]
        is_rearranged = self.has_holes or self.design.singled
        return rows if is_rearranged and np.linalg.matrix_rank(rows) == len(rows) else None
