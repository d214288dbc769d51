"""A population's matrices, and the density of its counts."""

from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcr.models.joint import kalman
from jaxcr.models.joint.kalman import Sizes
from jaxcr.models.joint.plain import Plain
from jaxcr.models.joint.tables import Lent
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.expressions import Expression
from jaxcr.parameters.randomness import Random

EXCESS = "conflict over growth"
"""Among the values of a check: the log of the growth that the counts show beyond the rates'."""

Matrix = tuple[tuple[Expression, ...], ...]


def by_year(cell: str) -> str:
    """The key, among some values, of a cell such as phi[0] in each year but the last."""
    return f"_yearly {cell}"


class Dynamics(NamedTuple):
    survival: Matrix
    recruitment: Matrix
    cells: tuple[str, ...]  # The rates that are in those
    counted: tuple[bool, ...]  # For each stage
    error: str
    is_noisy: bool

    def matrices(
        self, rates: Float[Array, "... cells"], xp: ModuleType
    ) -> list[Float[Array, "... stages stages"]]:
        named = {cell: rates[..., k] for k, cell in enumerate(self.cells)}
        named |= {f"1 - {cell}": 1 - x for cell, x in named.items()}

        def row(entries: tuple[Expression, ...]) -> Array:
            each = (xp.broadcast_to(x.evaluate(named, xp), rates.shape[:-1]) for x in entries)
            return xp.stack(list(each), axis=-1)

        return [
            xp.stack(list(map(row, rows)), axis=-2) for rows in (self.survival, self.recruitment)
        ]

    def first_sizes(self, values: Values) -> Float[Array, "... stages"]:
        shares = values.get("first_shares", np.ones(1))
        return (values["first_size"] / (shares @ np.array(self.counted, float)))[..., None] * shares

    def rates(
        self, values: Values, intervals: int, xp: ModuleType
    ) -> Float[Array, "intervals cells"]:
        each = [values[by_year(cell)] for cell in self.cells]
        return xp.stack(each, axis=-1) if each else xp.zeros((intervals, 0))


@pytree
class Counted(Plain):
    counts: Float[Array, " years"]  # A usual one, where none was made
    is_made: Bool[Array, " years"]
    own: tuple[Lent, ...]  # The rates that no other part gives
    dynamics: Dynamics = static()

    @property
    def work(self) -> int:
        return len(self.counts) * (len(self.dynamics.counted) ** 3 + 40)

    def log_records(self, values: Values) -> Array:
        """Of each count, given the earlier ones."""
        constants = kalman.log_constant(
            self.counts, values.get("sd", jnp.ones(())), self.dynamics.error
        )
        return jnp.where(self.is_made, self._filtered(values)[1] + constants, 0)

    def values(self, position: Array) -> Values:
        """With all that `derive` needs."""
        shown = {k: x for k, x in super().values(position).items() if k[0] != "_"}
        values = self.space.constrain(position)[0]
        return shown | self._filtered(values)[0] | {"_rates": self._rates(values)}

    def derive(self, random: Random, values: Values) -> Values:
        """With the sizes of the stages, and the growth of their sum."""
        xp, sizes = random.xp, values["_means"]
        if self.dynamics.is_noisy:
            survival, recruitment = self.dynamics.matrices(values["_rates"], xp)
            sizes = kalman.drawn_backwards(
                sizes, values["_covariances"], survival, recruitment, random
            )
        totals = sizes.sum(axis=-1)
        growth = totals[..., 1:] / xp.maximum(totals[..., :-1], 0.5)
        return {k: x for k, x in values.items() if k[0] != "_"} | {
            "N_t": xp.round(sizes),
            "growth": growth,
        }

    def _rates(self, values: Values) -> Float[Array, "intervals cells"]:
        vectors = self.rate_map.vectors(values)
        own = {lent.key: lent(vectors) for lent in self.own}
        return self.dynamics.rates(values | own, len(self.counts) - 1, jnp)

    def _filtered(self, values: Values) -> tuple[Values, Float[Array, " years"]]:
        """Each year's sizes given the counts so far, and its `log_error` given the earlier."""
        dynamics, rates, sd = self.dynamics, self._rates(values), values.get("sd", jnp.ones(()))
        first, counted = dynamics.first_sizes(values), np.array(dynamics.counted, float)
        survival, recruitment = dynamics.matrices(jnp.concatenate([rates, rates[-1:]]), jnp)
        growth = jnp.exp(values[EXCESS]) if EXCESS in values else 1

        def exactly(sizes: Array, matrix: Array) -> tuple[Array, Array]:
            return growth * (sizes[:, None] * matrix).sum(0), sizes

        def by_chance(sizes: Sizes, year: tuple[Array, ...]) -> tuple[Sizes, tuple[Values, Array]]:
            after, log_error = kalman.updated(sizes, counted, year[0], sd, dynamics.error)
            after = jax.tree.map(partial(jnp.where, year[1]), after, sizes)
            ahead = Sizes(
                *(growth**k * x for k, x in enumerate(kalman.projected(after, *year[2:]), 1))
            )
            return ahead, ({"_means": after.mean, "_covariances": after.covariance}, log_error)

        if dynamics.is_noisy:
            start = Sizes(first, jnp.zeros(2 * first.shape), jnp.zeros(3 * first.shape))
            return jax.lax.scan(
                by_chance, start, (self.counts, self.is_made, survival, recruitment)
            )[1]
        means = jax.lax.scan(exactly, first, survival + recruitment)[1]
        return {"_means": means}, kalman.log_error(self.counts, means @ counted, sd, dynamics.error)
