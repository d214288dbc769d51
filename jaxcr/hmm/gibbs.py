"""Open models whose parameters are free in each cell, as `Blocks` for Gibbs sampling.

Given the imputed states, every cell is Dirichlet. A position holds the logs of the gamma variates
behind those. Under the default prior of several cells, which share a level, a draw is a proposal.

The states are drawn by forward filtering and backward sampling: all the animals of a row of the
m-array at once, as multinomial counts.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcr.contracts.blocks import Blocks, BlocksState, Update
from jaxcr.hmm.chain import MarkovChain
from jaxcr.hmm.forward import forward
from jaxcr.hmm.layout import OpenLayout
from jaxcr.hmm.population import OpenPopulation
from jaxcr.hmm.releases import Tallies, joined
from jaxcr.parameters.abundance import named_totals
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.conjugate import (
    JEFFREYS,
    CoupledCells,
    beta_priors,
    log_gammas,
    one_at_a_time,
)
from jaxcr.parameters.randomness import Random, TracedRandom
from jaxcr.parameters.rate_map import Resolved
from jaxcr.parameters.shares import Shares


@pytree
class ConjugateCells(Blocks):
    population: OpenPopulation
    tallies: Tallies  # With a release at the end for each group's unseen animals.
    cells: Values
    priors: Values  # Concentrations, on the last axis.
    coupled: dict[str, CoupledCells]  # The true priors of the rates for which those only propose.
    from_cells: Values  # For each rate: the matrix from the logits to the coefficients,
    members: Values  # and the logit that holds in each cell of the grid.
    levelled: tuple[str, ...] = static()  # The shares for which the Dirichlet only proposes.

    rule = "Beta and Dirichlet steps, and the states by backward sampling"

    @property
    def work(self) -> int:
        return 100 * self.tallies.seen.size

    @property
    def updates(self) -> Sequence[Update]:
        if self.population.missed is None:
            return (self._update_cells,)
        return self._update_cells, self._update_totals

    def starts(self, random: Random, count: int) -> tuple[Array, Array]:
        size, abundance = sum(x.size for x in self.priors.values()), self.population.abundance
        log_p = np.log(0.5 + 0.4 * random.uniform((count, len(abundance.seen))))
        return np.log(random.gamma(np.full((count, size), 3.0))), abundance.draw(random, log_p)

    def values(self, position: Array) -> Values:
        return self.population.shown(self._resolve(position))

    def complete(self, random: Random, rest: Array) -> Values:
        return named_totals(rest)

    def _resolve(self, position: Array) -> Resolved:
        logs = ravel_pytree(self.priors)[1](jnp.asarray(position))
        vectors = {k: to @ (logs[k][:, 0] - logs[k][:, 1]) for k, to in self.from_cells.items()}
        shares = {
            shares.name: jax.nn.softmax(logs[shares.name], where=shares.mask)
            for shares in self.population.rate_map.shares
        }
        return Resolved(vectors, shares, {})

    def _chances(self, position: Array) -> Values:
        linked = self.population.rate_map.linked(self._resolve(position), self.cells, None)
        return self.population.rate_map.chances(linked, self.tallies.sampled)

    def _update_totals(self, key: Array, state: BlocksState) -> BlocksState:
        position, rest, *_ = state
        chain, chances = self.population.structure.chain, self._chances(position)
        missed = forward(chain, chances, self.tallies.observed).missed[:, -len(rest) :, 0]
        log_p = jnp.log(-jnp.expm1(jnp.log(missed).sum(axis=0)))
        return state._replace(rest=self.population.abundance.draw(TracedRandom(key), log_p))

    def _update_cells(self, key: Array, state: BlocksState) -> BlocksState:
        position, rest, *_ = state
        tallies, (for_states, for_cells, to_accept) = self.tallies, jax.random.split(key, 3)
        unseen = rest - self.population.abundance.seen
        missed = tallies.missed + jnp.pad(unseen, (len(tallies.first_captures) - len(rest), 0))
        chain, chances = self.population.structure.chain, self._chances(position)
        counts = imputed_counts(for_states, chain, chances, tallies._replace(missed=missed))
        counts = {name: x[..., 0] for name, x in counts.items()}

        shapes = {name: jnp.asarray(prior) for name, prior in self.priors.items()}
        for rate in chain.process.rates:
            name = rate.name
            trials = jnp.stack([counts[name], counts[f"1 - {name}"]], axis=-1)
            if rate.acts == "capture":
                trials *= tallies.sampled[:, None, :, None]
            at = jnp.asarray(self.members[name])[self.cells[name]]
            shapes[name] = _added(shapes[name], at, trials, 1)
        if "psi" in shapes:
            moves = jnp.moveaxis(counts["psi"], -1, 1)
            shapes["psi"] = _added(shapes["psi"], self.cells["psi"][:, 0], moves, 2)
        if "entry" in shapes:
            entered = counts["entry"][:, 0].T
            shapes["entry"] = _added(shapes["entry"], self.cells["entry"][0, 0], entered, 1)
        flat, unravel = ravel_pytree(shapes)
        gammas = jnp.asarray(log_gammas(TracedRandom(for_cells), flat))
        logs, drawn = unravel(jnp.asarray(position)), unravel(gammas)
        keys = dict(zip(logs, jax.random.split(to_accept, len(logs)), strict=True))
        for name, prior in self.coupled.items():
            weight = partial(_weight_of_pairs, prior)
            drawn[name] = one_at_a_time(keys[name], logs[name], drawn[name], weight)
        for shares in self.population.rate_map.shares:
            if (name := shares.name) in self.levelled:
                drawn[name] = self._moved(keys[name], shares, logs[name], drawn[name], shapes[name])
        return state._replace(position=ravel_pytree(drawn)[0])

    def _moved(
        self, key: Array, shares: Shares, logs: Array, offered: Array, shapes: Array
    ) -> Array:
        """Entry by entry, since a whole row of sparse entries would seldom be accepted."""

        def log_weight(flat: Array) -> Array:
            table = jax.nn.softmax(flat.reshape(logs.shape), where=shares.mask)
            parts = shares.parts(table)
            terms = (
                parameter.prior.log_prob(parts[parameter.name]).sum()
                - (JEFFREYS - 1) * jnp.log(parts[parameter.name]).sum()
                for parameter in self.population.space.only(parts).free
            )
            return jnp.array(list(terms)).sum()

        # A row's sum says nothing of its shares, but must suit the counts that were just imputed.
        for_sums, to_accept = jax.random.split(key)
        log_sum = partial(jax.nn.logsumexp, axis=-1, where=shares.mask, keepdims=True)
        logs = logs - log_sum(logs) + log_sum(log_gammas(TracedRandom(for_sums), shapes))
        return one_at_a_time(to_accept, logs.ravel(), offered.ravel(), log_weight).reshape(
            logs.shape
        )


def _weight_of_pairs(prior: CoupledCells, logs: Array) -> Array:
    return prior.log_weight(logs[:, 0] - logs[:, 1])


def as_blocks(layout: OpenLayout, population: OpenPopulation) -> ConjugateCells | None:
    """The model as conjugate cells, if its formulas, its priors and its data allow."""
    rate_map, given = population.rate_map, layout.settings.priors
    plain = rate_map.lengths is None and not (layout.described.kinds or population.space.fixed)
    if not (layout.chain.reveals and layout.chain.is_conjugate) or rate_map.recruitment:
        return None
    if not plain or not population.known or population.hidden or layout.in_periods:
        return None
    if any(name not in layout.settings.rates for name in layout.predictors):
        return None
    if any(name not in ("psi", "entry") or x.set_cells for name, x in layout.shares.items()):
        return None
    priors, coupled, from_cells, members = {}, {}, {}, {}
    for name, predictor in layout.predictors.items():
        effects = predictor.fixed_effects
        shapes = beta_priors(effects, given, population.space)
        if shapes is None:
            prior = CoupledCells.build(
                effects, rate_map.coefficients[name], given, population.space
            )
            if prior is None:
                return None
            coupled[name], shapes = prior, np.full((2, len(effects.from_cells)), JEFFREYS)
        priors[name], from_cells[name] = shapes.T, effects.from_cells
        members[name] = np.argmax(predictor.basis[:, 0] @ from_cells[name], axis=1)
    levelled = tuple(name for name, shares in layout.shares.items() if shares.is_levelled(given))
    for name, shares in layout.shares.items():
        concentrations = shares.concentrations(given)
        priors[name] = np.where(
            concentrations > 0, concentrations, JEFFREYS if name in levelled else 1.0
        )
    known, missed = population.known, population.missed
    tallies, cells = joined(known, missed) if missed else (known.tallies, known.cells)
    if missed:
        tallies.missed[:, len(known.groups) :] = 0
    return ConjugateCells(
        population, tallies, cells, priors, coupled, from_cells, members, levelled
    )


def _added(table: jax.Array, at: Array, counts: Array, axes: int) -> jax.Array:
    """`table` with `counts` added at the cells `at`. Its last `axes` are no part of the cell."""
    at = jnp.broadcast_to(at, counts.shape[:-axes])
    return table.reshape(-1, *table.shape[-axes:]).at[at].add(counts).reshape(table.shape)


def imputed_counts(key: Array, chain: MarkovChain, chances: Values, tallies: Tallies) -> Values:
    """How often each chance came true, and each complement, in the shapes of `chances`.

    The complete data's likelihood is a product of powers of the chances. Each power is then the
    slope of its log where every chance is 1, so no model has to say what its counts are.
    """
    transitions, _ = _matrices(chain, chances)
    seen = jnp.moveaxis(tallies.seen, -1, 1)
    moves = _moves(key, chain, chances, transitions, tallies, seen @ chain.revealed)
    recorded = seen[:, :, None, :] * chain.revealed.T
    unseen = moves.sum(axis=2) - recorded.sum(axis=-1)
    records = jnp.concatenate([recorded, unseen[..., None]], axis=-1)

    def log_likelihood(chances: Values) -> Array:
        pairs = zip((moves, records), _matrices(chain, chances), strict=True)
        of_moves, of_records = (jnp.sum(n * jnp.log(jnp.where(x > 0, x, 1))) for n, x in pairs)
        return of_moves + of_records

    releases = tallies.missed.shape[-1]
    ones = {name: jnp.ones((*x.shape[:-2], releases, 1)) for name, x in chances.items()}
    return jax.grad(log_likelihood)(ones)


def _matrices(chain: MarkovChain, chances: Values) -> tuple[Array, Array]:
    """The transitions and the emissions, each as (steps, releases or 1, states, columns)."""

    def of_a_step(at_step: Values) -> tuple[Array, Array]:
        transition = chain.dense(chain.transition(at_step), chain.states, jnp)
        emission = chain.dense(chain.emission(at_step), chain.outcomes, jnp)
        return jnp.moveaxis(transition[..., 0], -1, 0), jnp.moveaxis(emission[..., 0], -1, 0)

    return jax.vmap(of_a_step)(chances)


def _moves(
    key: Array,
    chain: MarkovChain,
    chances: Values,
    transitions: Array,
    tallies: Tallies,
    seen: Array,
) -> Array:
    """(steps, releases, from, to): the animals that make each move. `seen` is by state."""
    by_block = forward(chain, chances, tallies.observed).beliefs
    beliefs = jnp.concatenate([by_block[name][..., 0] for name in chain.states], axis=1)
    beliefs = jnp.moveaxis(beliefs, 1, -1)
    earlier = jnp.concatenate([jnp.zeros_like(beliefs[:1]).at[..., 0].set(1), beliefs[:-1]])
    weights = earlier[..., None] * transitions

    # The study ends for some after each step. They are then wherever the belief has them.
    going_on = jnp.pad((tallies.missed + seen.sum(axis=-1))[1:], ((0, 1), (0, 0)))
    for_ends, for_steps = jax.random.split(key)
    ending = TracedRandom(for_ends).multinomial(jnp.maximum(tallies.missed - going_on, 0), beliefs)

    def back(unseen: jax.Array, step: tuple[Array, ...]) -> tuple[jax.Array, Array]:
        key, weights, placed, followed = step
        moves = TracedRandom(key).multinomial(placed + unseen * followed, weights.swapaxes(1, 2))
        return jnp.sum(moves, axis=1), moves.swapaxes(1, 2)

    followed = tallies.missed[..., None] > 0
    steps = jax.random.split(for_steps, len(seen)), weights, seen + ending, followed
    return jax.lax.scan(back, jnp.zeros_like(seen[0]), steps, reverse=True)[1]
