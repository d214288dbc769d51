"""Parameters that sum to 1 in each cell of a grid, such as psi's rows and the shares of entry."""

from collections.abc import Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.levels import DIFFERENCE_SD, ON_DIFFERENCES, LevelledShares
from jaxcr.parameters.priors import Fixed, Priors, as_distribution, write_prior
from jaxcr.parameters.single_cells import named_cells
from jaxcr.parameters.space import Declaration, checked_value


class Shares(NamedTuple):
    """Rows that allow the same entries, under one kind of prior, are one parameter.

    So the zeros are no part of any.
    """

    name: str
    shape: tuple[int, ...]
    allowed: tuple[tuple[bool, ...], ...]  # The pattern of one cell: (rows, entries).
    # For each row of a cell, the entry that its others are compared with in the default prior.
    # Without these that prior is uniform.
    baselines: tuple[int, ...] = ()
    # Where single entries are set, the pattern and these two span all the cells.
    known: tuple[tuple[float, ...], ...] = ()  # The fixed values, and else 0
    weights: tuple[tuple[float, ...], ...] = ()  # As `concentrations` gives them
    set_cells: tuple[str, ...] = ()

    def with_cells(self, axes: Mapping[str, Sequence], priors: Priors, fixed: Fixed) -> "Shares":
        """The rest of a row shares what its fixed entries leave. An entry's prior is a Beta."""
        cells = named_cells(self.name, axes, {*priors, *fixed})
        if not cells:
            return self
        if self.name in fixed:
            raise ModelError(f"Fix {self.name} or some of its cells, not both.")
        rows = {key: is_meant.reshape(-1, self.shape[-1]) for key, is_meant in cells.items()}
        allowed = self.mask.reshape(-1, self.shape[-1]).copy()
        known, weights = (
            np.zeros(allowed.shape),
            np.array(self.concentrations(priors), float).reshape(allowed.shape),
        )
        for key in (key for key in rows if key in fixed):
            chance = Declaration(key, np.zeros(()), dist.Uniform, 0, 1, ends=True)
            known[rows[key]] = checked_value(chance, fixed[key], "The fixed value")
            if (known * ~allowed)[rows[key]].any():
                raise ModelError(f"{key} is a move that is forbidden.")
            allowed &= ~rows[key]
        left = 1 - known.sum(axis=1, keepdims=True)
        allowed &= left > 1e-9
        if (left < -1e-9).any() or (left[~allowed.any(axis=1)] > 1e-9).any():
            raise ModelError(
                f"With the cells that are fixed, a row of {self.name} cannot sum to 1."
            )
        has_prior = np.zeros(len(allowed), dtype=bool)
        for key in (key for key in rows if key in priors):
            prior, rows_set = as_distribution(key, priors[key]), rows[key].any(axis=1)
            others = allowed[rows_set] & ~rows[key][rows_set]
            is_alone = (
                rows[key].sum() == rows_set.sum()
                and not (has_prior[rows_set] | known[rows_set].any(axis=1)).any()
            )
            if (
                type(prior) is not dist.Beta
                or prior.shape()
                or not is_alone
                or not others.any(axis=1).all()
            ):
                raise ModelError(
                    f"The prior for {key} must be a Beta, in a row that has another free entry and "
                    f"no other that is set but to 0. Or give {self.name} a Dirichlet."
                )
            rest = prior.concentration0 / others.sum(axis=1, keepdims=True)
            weights[rows_set], has_prior[rows_set] = (
                np.where(rows[key][rows_set], prior.concentration1, rest),
                True,
            )
        tables = {"allowed": allowed, "known": known, "weights": weights}
        frozen: Any = {name: tuple(map(tuple, table.tolist())) for name, table in tables.items()}
        return self._replace(**frozen, set_cells=tuple(cells))

    @property
    def names(self) -> tuple[str, ...]:
        """Those that take a prior or a value."""
        return self.name, *self.set_cells

    def __call__(self, values: Values, xp: ModuleType = jnp) -> Array:
        if self.name in values:
            return values[self.name]
        _, rows, entries = self._by_row
        sole = np.array(self.allowed) * (np.sum(self.allowed, axis=1, keepdims=True) == 1)
        table = xp.zeros(self._by_row) + sole
        for name, (_, *at) in self._parts.items():
            own_rows, own_entries = np.eye(rows)[at[0].ravel()], np.eye(entries)[at[1].ravel()]
            whole = values[name].shape == self._by_row
            table = table + (values[name] if whole else own_rows.T @ values[name] @ own_entries)
        return (table * self._left + np.array(self.known) if self.known else table).reshape(
            self.shape
        )

    @property
    def sources(self) -> tuple[str, ...]:
        return self.name, *self._parts

    def parts(self, tables: Array) -> Values:
        """The inverse of a call, for draws along one leading axis."""
        free = tables.reshape(-1, *self._by_row) / np.maximum(self._left, 1e-300)
        return {name: free[at] for name, at in self._parts.items()}

    def concentrations(self, priors: Priors) -> np.ndarray:
        """Of each row's Dirichlet prior; 0 where it has the default one of `LevelledShares`."""
        if self.weights:
            return np.reshape(self.weights, self.shape)
        if self.name not in priors:
            return np.zeros(self.shape) if self.baselines else np.ones(self.shape)
        prior = as_distribution(self.name, priors[self.name])
        while isinstance(prior, dist.ExpandedDistribution | dist.Independent):
            prior = prior.base_dist
        complaint = f"The prior for {self.name}, {write_prior(prior)},"
        if not isinstance(prior, dist.Dirichlet) or not np.all(prior.concentration > 0):
            raise ModelError(f"{complaint} must be a Dirichlet with positive concentrations.")
        if prior.shape() != self.shape[-len(prior.shape()) :]:
            raise ModelError(
                f"{complaint} has the shape {prior.shape()}, but {self.name} has {self.shape}."
            )
        return np.broadcast_to(prior.concentration, self.shape)

    def declare(self, priors: Priors, fixed: Fixed, sizes: np.ndarray) -> list[Declaration]:
        """The user's prior, cut into parts, is each part's default.

        Args:
            sizes: Those that the entries are expected to have, beside one another.
        """
        if self.name in fixed:
            return [
                Declaration(self.name, np.zeros(self.shape), dist.Dirichlet, 0, 1, True, ends=True)
            ]
        concentrations, declared = self.concentrations(priors).reshape(self._by_row), []
        for name, at in self._parts.items():
            weights = concentrations[at]
            guess = np.full(weights.shape, 1 / weights.shape[-1])
            default = partial(dist.Dirichlet, weights if weights.any() else weights + 1)
            if self._is_levelled(weights):
                rows, entries = at[1].ravel(), at[2].ravel()
                baselines = np.take(self.baselines, rows, mode="wrap")
                index = np.argmax(entries == baselines[:, None], axis=1)  # Or else the first.
                default = partial(LevelledShares.build, len(weights), index, sizes[entries])
            declared.append(Declaration(name, guess, default, 0, 1, True))
        return declared

    def in_words(self, priors: Priors) -> str:
        if self.name in priors:
            return write_prior(priors[self.name])
        if not self.is_levelled(priors):
            return "Dirichlet(1), which is uniform"
        baseline = "staying" if len(self.baselines) > 1 else "the first"
        return (
            f"Logistic(0, 1) on the mean log odds against {baseline}, and "
            f"Normal(0, {DIFFERENCE_SD}) {ON_DIFFERENCES}"
        )

    def is_levelled(self, priors: Priors) -> bool:
        """Whether any part has a prior that is no Dirichlet."""
        concentrations = self.concentrations(priors).reshape(self._by_row)
        return any(self._is_levelled(concentrations[at]) for at in self._parts.values())

    @staticmethod
    def _is_levelled(concentrations: np.ndarray) -> bool:
        """A lone chance has no differences, and its logistic level is a uniform."""
        return not concentrations.any() and concentrations.size > 2

    @property
    def mask(self) -> np.ndarray:
        """The entries that are not 0."""
        is_known = np.array(self.known or 0) > 0
        return np.broadcast_to(np.array(self.allowed) | is_known, self._by_row).reshape(self.shape)

    @property
    def _left(self) -> np.ndarray:
        """Of each row, for its free entries."""
        return 1 - np.sum(self.known or [0], axis=-1, keepdims=True)

    @property
    def _by_row(self) -> tuple[int, ...]:
        return int(np.prod(self.shape)) // np.size(self.allowed), *np.shape(self.allowed)

    @property
    def _parts(self) -> dict[str, tuple]:
        has_prior = map(any, self.weights or self.allowed)
        kinds = list(zip(self.allowed, has_prior, strict=True))
        patterns = dict.fromkeys(kind for kind in kinds if sum(kind[0]) > 1)
        return {
            f"_{self.name}{k}": (..., *np.ix_([kind == pattern for kind in kinds], pattern[0]))
            for k, pattern in enumerate(patterns)
        }
