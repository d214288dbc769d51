"""Band-read errors, summed out given when each animal died: `Blocks`.

On an occasion with m records among M marked animals, let a1 of those recorded and a0 of the others
be alive. The records then have the chance p^m (1 - p)^(a0 + a1 - m) K, where K is the sum over e of

    C(a1, m - e) C(a0, e) / C(M - m, e)  (1 - alpha)^e alpha^(m - e) / Z.

Only K ties the animals together, and its log is nearly linear in a1 and a0. So many deaths are
proposed at once, as if it were, and the Metropolis rule puts that right.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Num
from scipy.special import gammaln

from jaxcr.contracts.blocks import Blocks, BlocksState, Update
from jaxcr.contracts.latent import PARAMETERS, LatentMultinomial, Metric
from jaxcr.models.misidentified.captures import OpenCaptures, log_lives
from jaxcr.models.misidentified.misreads import IMPOSSIBLE, Misreads, log_choose
from jaxcr.parameters.arrays import Array, Values, pad, pytree, row_bucket
from jaxcr.parameters.metropolis import accepts, pick
from jaxcr.parameters.randomness import Random, uniforms

_SELDOM, _LEAST_SHARE = 0.2, 0.01  # How often fewer are moved, and down to what share of the usual.


class Lifespans(NamedTuple):
    last: Num[Array, " animals"]  # The last occasion on which each was alive.
    metric: Metric


class Living(NamedTuple):
    """By group and occasion, among those marked before it."""

    recorded: Array
    others: Array


@pytree
class Deaths(Blocks):
    """Its `rest` is the errors by occasion."""

    model: LatentMultinomial
    captures: OpenCaptures
    misreads: Misreads
    recorded: Num[Array, "animals occasions"]  # Without the first captures
    first: Array
    groups: Array
    log_factorials: Array
    log_spare: Array  # -log C(M - m, e)

    rule = "errors summed out; Metropolis steps for the deaths, and Hamiltonian ones for the rest"

    @classmethod
    def build(
        cls, model: LatentMultinomial, captures: OpenCaptures, misreads: Misreads
    ) -> "Deaths":
        events, groups, counts = map(np.asarray, model.observed)
        rows = np.repeat(np.arange(len(counts)), counts.astype(int))
        first, size = np.argmax(events[rows], axis=1), row_bucket(len(rows), 20, 80)
        recorded = events[rows] * (np.arange(events.shape[1]) > first[:, None])
        others, errors = (
            np.asarray(misreads.others)[..., None],
            np.arange(misreads.log_ways.shape[-1]),
        )
        return cls(
            *(model, captures, misreads),
            pad(recorded.astype(float), size, 0),
            pad(first, size, events.shape[1] - 1),  # Marked too late to count.
            pad(groups[rows], size),
            gammaln(np.arange(size + 1) + 1.0),
            -log_choose(others, np.minimum(errors, others)),
        )

    @property
    def updates(self) -> Sequence[Update]:
        return self._update_parameters, self._update_deaths

    @property
    def aims(self) -> Mapping[str, float]:
        return {PARAMETERS: 0.8, "acceptance": 0.4}

    @property
    def work(self) -> int:
        return 4 * (self.recorded.size + self.log_spare.size)

    def starts(self, random: Random, count: int) -> tuple[Array, Array]:
        return self.model.positions(random, count), np.zeros((count, self.recorded.shape[1]))

    def init(self, position: Array, rest: Array) -> BlocksState:
        last = jnp.maximum(jnp.max(self.recorded * self._occasions, axis=1).astype(int), self.first)
        return BlocksState(position, rest, Lifespans(last, self.model.metric(position)))

    def values(self, position: Array) -> Values:
        return self.model.values(position)

    def complete(self, random: Random, rest: Array) -> Values:
        return {"errors": rest}

    @property
    def _occasions(self) -> np.ndarray:
        return np.arange(self.recorded.shape[1])

    @property
    def _errors(self) -> np.ndarray:
        return np.arange(self.log_spare.shape[-1])

    def _by_group(self, by_animal: Array) -> Array:
        members = self.groups == jnp.arange(len(self.log_spare))[:, None]
        return members.astype(float) @ by_animal.astype(float)

    def _living(self, last: Array) -> Living:
        alive = (self.first[:, None] < self._occasions) & (self._occasions <= last[:, None])
        recorded = self._by_group(alive * self.recorded)
        return Living(recorded, self._by_group(alive) - recorded)

    def _log_terms(self, living: Living) -> Array:
        """(groups, occasions, e): K's terms, without alpha."""

        def log_ways(count: Array, chosen: Array) -> Array:
            count, chosen = count.astype(int)[..., None], chosen.astype(int)
            logs = jnp.asarray(self.log_factorials)
            ways = logs[count] - logs[chosen] - logs[count - chosen]
            return jnp.where((chosen >= 0) & (chosen <= count), ways, IMPOSSIBLE)

        right = self.misreads.readings[..., None] - self._errors
        terms = log_ways(living.recorded, right) + log_ways(living.others, self._errors)
        return terms + self.log_spare

    def _update_parameters(self, key: Array, state: BlocksState) -> BlocksState:
        last, readings = state.hidden.last, self.misreads.readings
        living, died = self._living(last), self._by_group(self._occasions == last[:, None] + 1)
        alive, terms = living.recorded + living.others, self._log_terms(living)
        tallies = jnp.stack([readings, alive - readings, alive, died], axis=-1)

        def log_likelihood(values: Values, logit: Array) -> Array:
            log_lives = jnp.sum(tallies * self.captures.log_steps(values))
            if not self.model.learns_alpha:
                return log_lives
            log_k = logsumexp(terms - logit * self._errors, axis=-1).sum()
            return log_lives + log_k - self.misreads.log_normaliser(logit)

        certain = readings - living.recorded
        return self.model.update_parameters(key, state, tallies, certain, log_likelihood)

    def _update_deaths(self, key: Array, state: BlocksState) -> BlocksState:
        """For a share of the animals, which the tuning sets. Each group is accepted by itself."""
        last, (values, logit, _) = state.hidden.last, self.model.linked(state.position)
        shapes = last.shape, last.shape, self.log_spare.shape[:1], self.log_spare.shape[:2], ()
        for_choice, for_deaths, for_rule, for_errors, for_share = uniforms(key, *shapes)
        ending = log_lives(self.captures.log_steps(values))[1]
        ending = jnp.where(self._occasions < self.first[:, None], IMPOSSIBLE, ending[self.groups])

        def at(last: Array) -> tuple[Array, Array, Array]:
            """log K by group, the chance of each e, and the log chance of each proposed death."""
            living = self._living(last)
            terms = self._log_terms(living) - logit * self._errors
            shares = jax.nn.softmax(terms, axis=-1)
            slopes = self._slopes(living, shares, logit)[:, self.groups]
            after = np.tril(np.ones((len(self._occasions),) * 2), -1)
            dead = jnp.where(self.recorded, *slopes) @ after
            return logsumexp(terms, axis=-1).sum(axis=1), shares, jax.nn.log_softmax(ending + dead)

        def against_life(log_proposals: Array, last: Array) -> Array:
            return jnp.sum(log_proposals - ending, axis=1, where=self._occasions == last[:, None])

        log_k, shares, forth = at(last)
        # Where nearly all are seen, some states can be left only by a few animals at a time.
        share = _LEAST_SHARE ** jnp.maximum(1 - for_share / _SELDOM, 0)
        chosen = for_choice < state.scales["acceptance"] * share
        proposed = jnp.where(chosen, pick(for_deaths, jnp.exp(forth)), last)
        new_log_k, new_shares, back = at(proposed)
        hastings = chosen * (against_life(back, last) - against_life(forth, proposed))
        accepted = accepts(for_rule, new_log_k - log_k + self._by_group(hastings))
        errors = pick(for_errors, jnp.where(accepted[:, None, None], new_shares, shares))
        hidden = state.hidden._replace(last=jnp.where(accepted[self.groups], proposed, last))
        state = state._replace(rest=errors.sum(axis=0).astype(float), hidden=hidden)
        return state.noting("acceptance", accepted.mean(dtype=float))

    def _slopes(self, living: Living, shares: Array, logit: Array) -> Array:
        """The change in log K if one more of the recorded, or of the others, were dead.

        Exactly, those are the logs of the expected shares of them that are mistaken, and that are
        not misread. An imaginary animal keeps them finite.
        """
        certain = self.misreads.readings - living.recorded
        mistaken = jnp.sum(shares * jnp.maximum(self._errors - certain[..., None], 0), axis=-1)
        spare = jnp.maximum(living.others - certain - mistaken, 0)
        log_alive = jnp.log((living.others + 0.5) / (self.misreads.others + 1))
        mistaken += jax.nn.sigmoid(log_alive - logit)
        ratios = mistaken / (living.recorded + 1), (spare + 0.5) / (living.others + 0.5)
        return jnp.log(jnp.stack(ratios))
