"""The default prior of a parameter that differs between cells: one vague level, and differences.

A uniform prior on each cell adds a success and a failure to each, and over many cells those add
up: 30 nights would bring 30 captures that never happened. So only the cells' mean, on the link's
scale, has the vague prior. Each level of a factor, and each combination in an interaction, moves
its cells away from that mean by a normal effect, as in an analysis of variance. Their sd is fixed,
so that `~ time` keeps its usual meaning; `(1 | time)` learns it.
"""

import math
from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Int
from numpyro.distributions import constraints

from jaxcr.parameters.arrays import Array

DIFFERENCE_SD = 1.5  # Two cells' odds then differ by a factor under 64, 19 times in 20.
ON_DIFFERENCES = "on the differences between levels"


class Levelled(dist.Distribution):
    """A level, and after it `size - 1` normal differences of this `sd`."""

    arg_constraints = {"sd": constraints.positive}  # noqa: RUF012
    support = constraints.real_vector
    pytree_data_fields = ("level", "sd")

    def __init__(
        self, level: dist.Distribution, sd: float, size: int, *, validate_args: bool | None = None
    ) -> None:
        self.level, self.sd = level, sd
        super().__init__((), (size,), validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        for_level, for_differences = jax.random.split(key)
        differences = self.sd * jax.random.normal(for_differences, self.shape(sample_shape))
        return differences.at[..., 0].set(self.level.sample(for_level, sample_shape))

    def log_prob(self, value: Array) -> Array:
        differences = dist.Normal(0.0, self.sd, validate_args=False).log_prob(value[..., 1:])
        return self.level.log_prob(value[..., 0]) + jnp.sum(differences, axis=-1)


class LevelledShares(dist.Distribution):
    """The same rule for rows that sum to 1, on the log of each entry over its row's baseline.

    Those logs, less their offsets, are a table of cells by entries. It has one logistic level, and
    normal effects of the cell, of the entry, and of the two together.
    """

    support = constraints.simplex
    pytree_data_fields = ("contrasts", "offsets")

    def __init__(
        self,
        contrasts: Float[Array, "rows entries-1 entries"],
        offsets: Float[Array, "rows entries-1"],
        cells: int,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.contrasts, self.offsets = contrasts, offsets
        shape = cells, len(contrasts), contrasts.shape[-1]
        super().__init__((), shape, validate_args=validate_args)

    @classmethod
    def build(
        cls,
        cells: int,
        baselines: Int[np.ndarray, " rows"],
        sizes: Float[np.ndarray, " entries"],
        validate_args: bool | None = None,
    ) -> "LevelledShares":
        """The entries are offset by their `sizes`, so the level is about the log odds of any."""
        each = np.eye(len(sizes))
        others = np.array([np.delete(each, baseline, axis=0) for baseline in baselines])
        offsets = np.log(others @ sizes / (others @ sizes).sum(axis=1, keepdims=True))
        return cls(others - each[baselines, None], offsets, cells, validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        cells, entries, keys = self.event_shape[0], self.offsets.size, jax.random.split(key, 4)
        shapes = (cells, 1), (1, entries), (cells, entries) if min(cells, entries) > 1 else (1, 1)
        table = jax.random.logistic(keys[0], (*sample_shape, 1, 1))
        for part_key, shape in zip(keys[1:], shapes, strict=True):
            effects = DIFFERENCE_SD * jax.random.normal(part_key, (*sample_shape, *shape))
            table = table + effects - effects.mean(axis=(-2, -1), keepdims=True)
        logs = table.reshape(*sample_shape, cells, *self.offsets.shape) + self.offsets
        return jax.nn.softmax(jnp.einsum("...rk,rke->...re", logs, self.contrasts.clip(0)))

    def log_prob(self, value: Array) -> Array:
        cells, entries, logs = self.event_shape[0], self.offsets.size, jnp.log(value)
        table = jnp.einsum("...re,rke->...rk", logs, self.contrasts) - self.offsets
        table = table.reshape(*value.shape[:-2], entries)
        level = table.mean(axis=(-2, -1), keepdims=True)
        by_cell, by_entry = (table.mean(axis, keepdims=True) - level for axis in (-1, -2))
        total = dist.Logistic(0.0, 1.0).log_prob(level[..., 0, 0]) - math.log(cells * entries) / 2
        # An analysis of variance: each part, its degrees of freedom, and its expected mean square.
        for part, freedom, multiple in (
            (by_cell, cells - 1, entries + (entries > 1)),
            (by_entry, entries - 1, cells + (cells > 1)),
            (table - level - by_cell - by_entry, (cells - 1) * (entries - 1), 1),
        ):
            variance = multiple * DIFFERENCE_SD**2
            squares = jnp.sum(jnp.broadcast_to(part, table.shape) ** 2, axis=(-2, -1))
            total -= (squares / variance + freedom * math.log(2 * math.pi * variance)) / 2
        return total - logs.sum(axis=(-3, -2, -1))  # The Jacobian of the logs of ratios


def level_and_differences(
    rows: Float[np.ndarray, "cells columns"],
    groupings: Sequence[Int[np.ndarray, " cells"]],
    set_by_user: Collection[int],
) -> tuple[Float[np.ndarray, "columns columns"], int | None, Float[np.ndarray, " columns"]]:
    """The coordinates in which that prior is a level and independent normals.

    Args:
        rows: The design of the factors.
        groupings: For each factor and interaction, the level that each cell is at.
        set_by_user: Columns that keep their own coefficients, and have no part in this prior.

    Returns:
        The map from the coefficients to those coordinates; the place of the level, unless the user
        has set it; and the coefficients that raise every cell by 1.
    """
    count = rows.shape[1]
    distinct = np.unique(np.column_stack([rows, *groupings])[rows.any(axis=1)], axis=0)
    rows, to_coefficients = distinct[:, :count], np.linalg.pinv(distinct[:, :count])
    constant = to_coefficients.sum(axis=1).round(9)
    free = [column for column in range(count) if column not in set_by_user]
    level = next((column for column in free if constant[column]), None)
    others, coordinates = [column for column in free if column != level], np.eye(count)
    if level is not None:
        cells = np.unique(rows[:, free], axis=0)
        coordinates[level, free] = cells[cells.any(axis=1)].mean(axis=0)
        coordinates[others, level] = -constant[others] / constant[level]
    if others:
        covariance = np.zeros((count, count))
        for grouping in distinct[:, count:].T.astype(int):
            effects = np.zeros((grouping.max() + 1, count))  # On the coefficients, of each level
            np.add.at(effects, grouping, to_coefficients.T)
            covariance += effects.T @ effects
        contrasts = coordinates[others]
        root = np.linalg.cholesky(contrasts @ covariance @ contrasts.T)
        coordinates[others] = np.linalg.solve(root, contrasts)
    return coordinates, level, constant
