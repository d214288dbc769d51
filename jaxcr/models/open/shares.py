"""Parameters that sum to 1 in each cell of a grid: the rows of psi, and the shares of entry."""

from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxcr.design.arrays import Array, Values
from jaxcr.design.parameters import Declaration
from jaxcr.design.priors import Fixed, Priors, as_distribution, write_prior
from jaxcr.errors import ModelError


class Shares(NamedTuple):
    """Rows that allow the same entries are one parameter, so the zeros are no part of any."""

    name: str
    shape: tuple[int, ...]
    allowed: tuple[tuple[bool, ...], ...]  # The pattern of one cell: (rows, entries).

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
        return table.reshape(self.shape)

    @property
    def sources(self) -> tuple[str, ...]:
        return self.name, *self._parts

    def parts(self, tables: np.ndarray) -> Values:
        """The inverse of a call, for draws along one leading axis."""
        return {name: tables.reshape(-1, *self._by_row)[at] for name, at in self._parts.items()}

    def concentrations(self, priors: Priors) -> np.ndarray:
        if self.name not in priors:
            return np.ones(self.shape)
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

    def declare(self, priors: Priors, fixed: Fixed) -> list[Declaration]:
        """The user's prior, cut into parts, is each part's default."""
        if self.name in fixed:
            return [
                Declaration(self.name, np.zeros(self.shape), dist.Dirichlet, 0, 1, True, ends=True)
            ]
        concentrations, declared = self.concentrations(priors).reshape(self._by_row), []
        for name, at in self._parts.items():
            own = concentrations[at]
            guess = np.full(own.shape, 1 / own.shape[-1])
            declared.append(Declaration(name, guess, partial(dist.Dirichlet, own), 0, 1, True))
        return declared

    def in_words(self, priors: Priors) -> str:
        return (
            write_prior(priors[self.name])
            if self.name in priors
            else "Dirichlet(1), which is uniform"
        )

    @property
    def mask(self) -> np.ndarray:
        return np.broadcast_to(self.allowed, self._by_row).reshape(self.shape)

    @property
    def _by_row(self) -> tuple[int, ...]:
        return int(np.prod(self.shape)) // np.size(self.allowed), *np.shape(self.allowed)

    @property
    def _parts(self) -> dict[str, tuple]:
        patterns = dict.fromkeys(row for row in self.allowed if sum(row) > 1)
        return {
            f"_{self.name}{k}": (..., *np.ix_([row == own for row in self.allowed], own))
            for k, own in enumerate(patterns)
        }
