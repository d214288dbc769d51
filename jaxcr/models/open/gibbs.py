"""Open models with a Beta or Dirichlet prior in each cell: contract 3.

The states are imputed by forward filtering and backward sampling, for all the animals of a row of
the m-array at once. Given them, every cell is Dirichlet. A position holds the logs of the gamma
variates behind those.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcr.contracts.blocks import Blocks, BlocksState, Update
from jaxcr.design.abundance import named_totals
from jaxcr.design.arrays import Array, Values, pytree
from jaxcr.design.randomness import Random, TracedRandom
from jaxcr.models.conjugate import beta_priors, log_gammas
from jaxcr.models.open.forward import Belief, Chances, build_chances, forward
from jaxcr.models.open.layout import OpenLayout
from jaxcr.models.open.lines import Tallies, joined
from jaxcr.models.open.population import OpenPopulation
from jaxcr.models.open.predictors import Resolved


@pytree
class ConjugateCells(Blocks):
    population: OpenPopulation
    tallies: Tallies  # With a line at the end for each group's unseen animals.
    cells: Values
    priors: Values  # Concentrations, on the last axis.
    from_cells: Values  # For phi and p: the matrix from the logits to the coefficients,
    members: Values  # and the logit that holds in each cell of the grid.

    rule = "Beta and Dirichlet steps, and the states by backward sampling"

    @property
    def work(self) -> int:
        return 100 * self.tallies.seen.size

    @property
    def updates(self) -> Sequence[Update]:
        return (self._update_cells, self._update_totals)[: 1 + bool(self.population.missed)]

    def starts(self, random: Random, count: int) -> tuple[Array, Array]:
        size, abundance = sum(x.size for x in self.priors.values()), self.population.abundance
        log_p = np.log(0.5 + 0.4 * random.uniform((count, len(abundance.seen))))
        return np.log(random.gamma(np.full((count, size), 3.0))), abundance.draw(random, log_p)

    def values(self, position: Array) -> Values:
        return self.population.shown(self._resolve(position))

    def complete(self, random: Random, rest: Array) -> Values:
        return named_totals(rest)

    def _resolve(self, position: Array) -> Resolved:
        logs = ravel_pytree(self.priors)[1](position)
        vectors = {k: to @ (logs[k][:, 0] - logs[k][:, 1]) for k, to in self.from_cells.items()}
        shares = {
            own.name: jax.nn.softmax(logs[own.name], where=own.mask)
            for own in self.population.predictors.shares
        }
        return Resolved(vectors, shares, {})

    def _chances(self, position: Array) -> Chances:
        linked = self.population.predictors.linked(self._resolve(position), self.cells, None)
        return build_chances(linked, self.tallies.sampled, None)

    def _update_totals(self, key: Array, state: BlocksState) -> BlocksState:
        position, rest, *_ = state
        missed = forward(self._chances(position), self.tallies.observed).missed[:, -len(rest) :, 0]
        log_p = jnp.log(-jnp.expm1(jnp.log(missed).sum(axis=0)))
        return state._replace(rest=self.population.abundance.draw(TracedRandom(key), log_p))

    def _update_cells(self, key: Array, state: BlocksState) -> BlocksState:
        position, rest, *_ = state
        tallies, (for_states, for_cells) = self.tallies, jax.random.split(key)
        unseen = rest - self.population.abundance.seen
        missed = tallies.missed + jnp.pad(unseen, (len(tallies.founders) - len(rest), 0))
        moves = _impute(for_states, self._chances(position), tallies._replace(missed=missed))

        living, seen = moves[:, :, 1:-1, 1:-1], jnp.moveaxis(tallies.seen, -1, 1)
        present = moves[..., 1:-1].sum(axis=2)
        pairs = {
            "phi": (living.sum(axis=-1), moves[:, :, 1:-1, -1]),
            "p": (seen, (present - seen) * tallies.sampled[..., None]),
        }
        shapes = {name: jnp.asarray(prior) for name, prior in self.priors.items()}
        for name, pair in pairs.items():
            at = jnp.asarray(self.members[name])[jnp.moveaxis(self.cells[name], -1, 1)]
            shapes[name] = _added(shapes[name], at, jnp.stack(pair, axis=-1), 1)
        if "psi" in shapes:
            shapes["psi"] = _added(shapes["psi"], self.cells["psi"][:, 0], living, 2)
        if "entry" in shapes:
            entered = moves[:, :, 0, 1].T
            shapes["entry"] = _added(shapes["entry"], self.cells["entry"][0, 0], entered, 1)
        return state._replace(position=log_gammas(TracedRandom(for_cells), ravel_pytree(shapes)[0]))


def as_blocks(layout: OpenLayout, population: OpenPopulation) -> ConjugateCells | None:
    """The model as conjugate cells, if its formulas, its priors and its data allow."""
    predictors, given = population.predictors, layout.settings.priors
    plain = predictors.lengths is None and not (layout.described.kinds or population.space.fixed)
    if not plain or not population.known or population.hidden or "entry" in layout.linears:
        return None
    priors, from_cells, members = {}, {}, {}
    for name, grid in layout.linears.items():
        if (shapes := beta_priors(grid.terms, given, population.space)) is None:
            return None
        priors[name], from_cells[name] = shapes.T, grid.terms.from_cells
        members[name] = np.argmax(grid.basis[:, 0] @ from_cells[name], axis=1)
    priors |= {name: shares.concentrations(given) for name, shares in layout.shares.items()}
    known, missed = population.known, population.missed
    tallies, cells = joined(known, missed) if missed else (known.tallies, known.cells)
    if missed:
        tallies.missed[:, len(known.groups) :] = 0
    return ConjugateCells(population, tallies, cells, priors, from_cells, members)


def _added(table: Array, at: Array, counts: Array, axes: int) -> Array:
    """`table` with `counts` added at the cells `at`. Its last `axes` are no part of the cell."""
    at = jnp.broadcast_to(at, counts.shape[:-axes])
    return table.reshape(-1, *table.shape[-axes:]).at[at].add(counts).reshape(table.shape)


def _impute(key: Array, chances: Chances, tallies: Tallies) -> Array:
    """(steps, lines, from, to): the animals that make each move among waiting, states and dead."""
    beliefs = _stacked(forward(chances, tallies.observed).beliefs)
    earlier = jnp.concatenate([jnp.zeros_like(beliefs[:1]).at[..., 0].set(1), beliefs[:-1]])
    weights = earlier[..., None] * _transitions(chances, beliefs.shape[1])
    seen = jnp.pad(jnp.moveaxis(tallies.seen, -1, 1), ((0, 0), (0, 0), (1, 1)))
    # The study ends for some after each step. They are then wherever the belief has them.
    going_on = jnp.pad((tallies.missed + seen.sum(axis=-1))[1:], ((0, 1), (0, 0)))
    for_ends, for_steps = jax.random.split(key)
    ending = TracedRandom(for_ends).multinomial(jnp.maximum(tallies.missed - going_on, 0), beliefs)

    def back(unseen: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        key, weights, placed, followed = step
        moves = TracedRandom(key).multinomial(placed + unseen * followed, weights.swapaxes(1, 2))
        return moves.sum(axis=1), moves.swapaxes(1, 2)

    followed = tallies.missed[..., None] > 0
    steps = jax.random.split(for_steps, len(seen)), weights, seen + ending, followed
    return jax.lax.scan(back, jnp.zeros_like(seen[0]), steps, reverse=True)[1]


def _stacked(beliefs: Belief) -> Array:
    """(steps, lines, waiting + states + dead)."""
    alive = jnp.moveaxis(beliefs.alive[..., 0], 1, -1)
    return jnp.concatenate([beliefs.waiting, alive, beliefs.dead], axis=-1)


def _transitions(chances: Chances, lines: int) -> Array:
    """(steps, lines, from, to)."""
    own = jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], -1, 1), chances)
    steps, _, states, _ = own.moving.shape
    matrix = jnp.zeros((steps, lines, states + 2, states + 2)).at[..., -1, -1].set(1)
    matrix = matrix.at[..., 0, 0].set(own.waiting).at[..., 0, 1].set(own.entering)
    matrix = matrix.at[..., 1:-1, 1:-1].set(own.surviving[..., None] * own.moving)
    return matrix.at[..., 1:-1, -1].set(own.dying)
