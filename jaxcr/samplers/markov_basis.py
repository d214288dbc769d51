"""Markov-basis moves on a `LatentMultinomial`, as updates for the Gibbs sweep. Exact.

These are algorithms 1 to 3 of Bonner, Schofield, Noren and Price (2016), with several moves to each
update of the parameters. They differ only in the basis from which a move comes.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Num

from jaxcr.contracts.blocks import Blocks, BlocksState, Update
from jaxcr.contracts.latent import (
    MISREAD,
    PARAMETERS,
    ErrorModel,
    LatentMultinomial,
    LatentRows,
    Metric,
    captured,
)
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.metropolis import accepts, choose
from jaxcr.parameters.randomness import Random, TracedRandom, uniforms


class Basis(Protocol):
    def propose(self, errors: ErrorModel, rows: LatentRows, uniform: Array) -> LatentRows:
        """A move, from three uniforms and one more for each occasion."""

    def log_hastings(
        self, errors: ErrorModel, rows: LatentRows, moved: LatentRows, move: LatentRows
    ) -> Array:
        return jnp.zeros(())


@pytree
class Dynamic(Basis):
    """Add one error or remove one, among the histories that occur."""

    def propose(self, errors: ErrorModel, rows: LatentRows, uniform: Array) -> LatentRows:
        return errors.propose(rows, uniform[0] < 0.5, uniform[1:4])

    def log_hastings(
        self, errors: ErrorModel, rows: LatentRows, moved: LatentRows, move: LatentRows
    ) -> Array:
        adding = move.counts[-1] > 0
        forth = errors.log_proposal(rows, adding, move)
        return jnp.where(forth > -jnp.inf, errors.log_proposal(moved, ~adding, move) - forth, forth)


@pytree
class Simple(Basis):
    """Join recorded histories into one latent history with errors, or split it again."""

    def propose(self, errors: ErrorModel, rows: LatentRows, uniform: Array) -> LatentRows:
        assert errors.simple_move is not None
        return _signed(errors.simple_move(uniform[3:]), uniform[0])


@pytree
class ListedMoves(Basis):
    """Each move as the few histories that it changes. It is made in one group."""

    events: Num[Array, "moves width occasions"]
    changes: Num[Array, "moves width"]

    def propose(self, errors: ErrorModel, rows: LatentRows, uniform: Array) -> LatentRows:
        place = (uniform[1] * len(self.changes)).astype(int)
        group = (uniform[2] * len(errors.readings)).astype(int)
        changes = jnp.asarray(self.changes)[place]
        move = LatentRows(jnp.asarray(self.events)[place], jnp.full(len(changes), group), changes)
        return _signed(move, uniform[0])


class LatentHistories(NamedTuple):
    rows: LatentRows
    metric: Metric


@pytree
class Fibre(Blocks):
    """A walk over the configurations x with Ax = n. Its `rest` is the errors by occasion, and N."""

    model: LatentMultinomial
    basis: Basis
    moves: int = static()
    rule: str = static()

    @property
    def updates(self) -> Sequence[Update]:
        unseen = [self._update_unseen] if self._counted else []
        return self._update_parameters, *unseen, self._update_rows

    @property
    def aims(self) -> Mapping[str, float]:
        return {PARAMETERS: 0.8, "acceptance": 0.0}

    @property
    def work(self) -> int:
        return self.moves * self.model.observed.events.size

    def starts(self, random: Random, count: int) -> tuple[Array, Array]:
        """Each with a number of errors to try to add, so that R-hat can see a fibre in pieces."""
        most = 2 * self.model.error_rate * np.sum(self.model.errors.readings)
        return self.model.positions(random, count), np.floor(most * random.uniform((count, 1)))

    def init(self, position: Array, rest: Array) -> BlocksState:
        errors, tries = self.model.errors, rest[0].astype(int)

        def add_error(count: Array, rows: LatentRows) -> LatentRows:
            uniform = uniforms(jax.random.fold_in(jax.random.key(tries), count), (3,))[0]
            move = errors.propose(rows, jnp.array(True), uniform)
            moved, _ = applied(rows, move)
            possible = errors.log_proposal(rows, jnp.array(True), move) > -jnp.inf
            return choose(possible & (moved.counts.min() >= 0), moved, rows)

        rows = jax.lax.fori_loop(0, tries, add_error, self.model.observed)
        return BlocksState(
            position, self._rest(rows), LatentHistories(rows, self.model.metric(position))
        )

    def values(self, position: Array) -> Values:
        return self.model.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return {"errors": rest[..., :-1]} | ({"N": rest[..., -1]} if self._counted else {})

    @property
    def _counted(self) -> bool:
        return len(self.model.captures.abundance.seen) > 0

    def _rest(self, rows: LatentRows) -> Array:
        return jnp.append(self._errors(rows).sum(axis=0), rows.counts.sum())

    def _summed(self, rows: LatentRows, by_row: Array) -> Array:
        """By group, in place of the rows."""
        members = rows.groups == jnp.arange(len(self.model.errors.readings))[:, None]
        return jnp.tensordot(members * rows.counts, by_row.astype(float), 1)

    def _errors(self, rows: LatentRows) -> Array:
        return self._summed(rows, rows.events == MISREAD)

    def _update_parameters(self, key: Array, state: BlocksState) -> BlocksState:
        model, rows = self.model, state.hidden.rows
        tallies = self._summed(rows, model.captures.outcomes(captured(rows.events)))
        errors = self._errors(rows)

        def log_likelihood(values: Values, logit: Array) -> Array:
            log_captures = jnp.sum(tallies * model.captures.log_chances(values))
            if not model.learns_alpha:
                return log_captures
            log_errors = model.errors.log_weight(logit, errors) - model.errors.log_normaliser(logit)
            return log_captures + log_errors

        return model.update_parameters(key, state, tallies, errors, log_likelihood)

    def _update_unseen(self, key: Array, state: BlocksState) -> BlocksState:
        rows, values = state.hidden.rows, self.model.linked(state.position)[0]
        seen = rows.counts @ rows.events.any(axis=1)
        change = seen + self.model.captures.unseen(TracedRandom(key), values, seen)
        change -= rows.counts.sum()
        move = LatentRows(
            jnp.zeros_like(rows.events[:1]), jnp.zeros_like(rows.groups[:1]), change[None]
        )
        return state._replace(hidden=state.hidden._replace(rows=applied(rows, move)[0]))

    def _update_rows(self, key: Array, state: BlocksState) -> BlocksState:
        captures, error_model = self.model.captures, self.model.errors
        values, logit, _ = self.model.linked(state.position)
        log_chances = captures.log_chances(values)

        def log_whole(errors: Array, total: Array) -> Array:
            return error_model.log_weight(logit, errors) + captures.log_total(total)

        def step(current: tuple[LatentRows, Array, Array], uniform: Array) -> tuple[tuple, Array]:
            rows, errors, log_old = current
            move = self.basis.propose(error_model, rows, uniform[1:])
            moved, before = applied(rows, move)
            after, errors = before + move.counts, errors + self._errors(move)
            outcomes = captures.outcomes(captured(move.events))
            log_new = log_whole(errors, moved.counts.sum())
            log_ratio = move.counts @ jnp.sum(outcomes * log_chances[move.groups], axis=(1, 2))
            log_ratio += log_new - log_old + jnp.sum(gammaln(before + 1) - gammaln(after + 1))
            log_ratio += self.basis.log_hastings(error_model, rows, moved, move)
            accepted = (after.min() >= 0) & move.counts.any() & accepts(uniform[0], log_ratio)
            return choose(accepted, (moved, errors, log_new), current), accepted

        rows, errors = state.hidden.rows, self._errors(state.hidden.rows)
        start = rows, errors, log_whole(errors, rows.counts.sum())
        uniform = uniforms(key, (self.moves, 4 + rows.events.shape[1]))[0]
        (rows, _, _), accepted = jax.lax.scan(step, start, uniform)
        state = state._replace(rest=self._rest(rows), hidden=state.hidden._replace(rows=rows))
        return state.noting("acceptance", accepted.mean(dtype=float))


def applied(rows: LatentRows, move: LatentRows) -> tuple[LatentRows, Array]:
    """The rows after a move, and the counts that its histories had. A new one takes an empty row.

    A move that takes more of a history than there is leaves a negative count.
    """
    same = (move.events[:, None] == rows.events).all(axis=-1) & (rows.counts > 0)
    same &= move.groups[:, None] == rows.groups
    new, empty = ~same.any(axis=1) & (move.counts != 0), rows.counts == 0
    places = same | (new[:, None] & empty & (jnp.cumsum(empty) == jnp.cumsum(new)[:, None]))
    changed, source = places.any(axis=0), jnp.argmax(places, axis=0)
    events = jnp.where(changed[:, None], move.events[source], rows.events)
    groups = jnp.where(changed, move.groups[source], rows.groups)
    return LatentRows(events, groups, rows.counts + move.counts @ places), same @ rows.counts


def _signed(move: LatentRows, uniform: Array) -> LatentRows:
    return move._replace(counts=jnp.where(uniform < 0.5, move.counts, -move.counts))
