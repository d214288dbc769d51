"""Closed models with one chance of capture to a cell, such as M0, Mt and Mb: `Blocks` and `Finite`.

Given N, a cell's captures are binomial. Under a Beta prior its probability is Beta, and integrates
out; under a normal prior its logit has a log-concave density; and under the default prior of
several cells a Beta draw is a proposal.
"""

from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from scipy.special import betaln

from jaxcr.contracts.blocks import Blocks, BlocksState, Update
from jaxcr.models.closed.layout import ClosedLayout, ClosedRecords
from jaxcr.models.closed.population import ClosedPopulation
from jaxcr.parameters.abundance import LOG_P_SEEN, Abundance, named_totals
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.conjugate import (
    JEFFREYS,
    CoupledCells,
    beta_priors,
    log_gammas,
    one_at_a_time,
)
from jaxcr.parameters.randomness import Random, TracedRandom
from jaxcr.parameters.rejection import adaptive_rejection
from jaxcr.parameters.space import Space
from jaxcr.parameters.terms import Coefficients

BETA_PRIORS = (
    "It needs a Beta prior on each cell, such as priors={'p': 'Beta(1, 1)'}. Over many sparse "
    "cells that one pulls N down, which the default prior does not."
)


@pytree
class BetaCells:
    a: Array
    b: Array

    rule = "Beta"

    def draw(self, random: Random, successes: Array, failures: Array) -> Array:
        """Logits, as the log of a ratio of gammas."""
        shapes = random.xp.broadcast_arrays(self.a + successes, self.b + failures)
        logs = log_gammas(random, random.xp.stack(shapes))
        return logs[0] - logs[1]


@pytree
class NormalLogits:
    mean: Array
    sd: Array

    rule = "adaptive rejection"

    def draw(self, random: Random, successes: Array, failures: Array) -> Array:
        assert isinstance(random, TracedRandom)  # No method on the host has such cells.
        keys = jax.random.split(random.key, len(successes))
        return jax.vmap(_draw_logit)(keys, self.mean, self.sd, successes, failures)


def _draw_logit(key: Array, mean: Array, sd: Array, successes: Array, failures: Array) -> Array:
    def log_density(x: Array) -> Array:
        likelihood = successes * jax.nn.log_sigmoid(x) + failures * jax.nn.log_sigmoid(-x)
        return likelihood - 0.5 * ((x - mean) / sd) ** 2

    precision = 1 / (1 / (successes + 0.5) + 1 / (failures + 0.5))
    total = precision + sd**-2
    centre = (precision * jnp.log((successes + 0.5) / (failures + 0.5)) + mean / sd**2) / total
    # The likelihood's slope lies between -failures and successes, which brackets the mode.
    ends = mean - sd * (1 + sd * failures), mean + sd * (1 + sd * successes)
    near = centre + jnp.array([-3, -1, 1, 3]) / jnp.sqrt(total)
    return adaptive_rejection(key, log_density, jnp.hstack([*ends, near]))


@pytree
class CaptureCells(Blocks):
    prior: BetaCells | NormalLogits
    coupled: CoupledCells | None  # The true prior, if `prior` serves only to propose.
    abundance: Abundance
    successes: Float[Array, " cells"]
    failures: Float[Array, " cells"]  # Among the animals seen
    trials: Float[Array, "groups cells"]  # Of one animal never seen
    coefficients: Coefficients
    from_cells: Float[Array, "columns cells"]  # From the cells' logits to the coefficients.
    cell_index: Array  # The cell behind each entry of p.
    rule: str = static()

    @property
    def work(self) -> int:
        return 50 * len(self.successes) + self.abundance.work

    @property
    def updates(self) -> Sequence[Update]:
        return self._update_logits, self._update_totals

    def starts(self, random: Random, count: int) -> tuple[Array, Array]:
        """From the chance of capture among the seen, which is too high, down to a third of it."""
        odds = (self.successes + 0.5) / (self.failures + 0.5)
        logits = np.log(odds) - random.uniform((count, 1))
        return logits, self.abundance.draw(random, self._log_p(logits, np))

    def values(self, position: Array, xp: ModuleType = jnp) -> Values:
        p = xp.exp(-xp.logaddexp(0, -position))[..., self.cell_index]
        terms = self.coefficients.by_term(position @ self.from_cells.T)
        return terms | {"p": p, LOG_P_SEEN: self._log_p(position, xp)}

    def complete(self, random: Random, rest: Array) -> Values:
        return named_totals(rest)

    def log_likelihood(self, totals: np.ndarray) -> np.ndarray:
        assert isinstance(self.prior, BetaCells)
        unseen, total = totals - self.abundance.seen[0], np.zeros(len(totals))
        a, b = self.prior.a + self.successes, self.prior.b + self.failures
        for cell, trials in enumerate(self.trials[0]):
            total += betaln(a[cell], b[cell] + trials * unseen)
        return total

    def given(self, random: Random, totals: Array) -> Values:
        return self.values(self._draw_logits(random, totals[..., None]), random.xp)

    def _update_logits(self, key: Array, state: BlocksState) -> BlocksState:
        if self.coupled is None:
            return state._replace(position=self._draw_logits(TracedRandom(key), state.rest))
        to_propose, to_accept = jax.random.split(key)
        offered = self._draw_logits(TracedRandom(to_propose), state.rest)
        logits = one_at_a_time(to_accept, state.position, offered, self.coupled.log_weight)
        return state._replace(position=logits)

    def _update_totals(self, key: Array, state: BlocksState) -> BlocksState:
        log_p = self._log_p(state.position, jnp)
        return state._replace(rest=self.abundance.draw(TracedRandom(key), log_p))

    def _draw_logits(self, random: Random, totals: Array) -> Array:
        failures = self.failures + (totals - self.abundance.seen) @ self.trials
        return self.prior.draw(random, self.successes, failures)

    def _log_p(self, logits: Array, xp: ModuleType) -> Array:
        return xp.log(-xp.expm1(-xp.logaddexp(0, logits) @ self.trials.T))


def as_cells(
    layout: ClosedLayout, records: ClosedRecords, population: ClosedPopulation
) -> CaptureCells | None:
    """The model as cells, if its formula and its priors allow."""
    effects = layout.predictor.fixed_effects
    if effects.cells is None or layout.variables.kinds or layout.settings.effects:
        return None
    if effects.has_holes:
        return None
    prior, coupled = _cell_prior(layout, population.space), None
    if prior is None:
        given = layout.settings.priors
        coupled = CoupledCells.build(
            effects, population.rate_map.coefficients["p"], given, population.space
        )
        if coupled is None or population.space.fixed:
            return None
        prior = BetaCells(*np.full((2, len(effects.from_cells)), JEFFREYS))
    members = np.round(layout.basis[:, :, 0] @ effects.from_cells)  # (groups, conditions, cells)

    def pooled(tallies: np.ndarray) -> np.ndarray:
        by_group = np.zeros(members.shape[:2])
        np.add.at(by_group, records.label_index[:, 0], records.counts[:, None] * tallies)
        return np.einsum("gk,gkc->c", by_group, members)

    return CaptureCells(
        prior,
        coupled,
        population.abundance,
        pooled(records.successes),
        pooled(records.trials - records.successes),
        np.einsum("gk,gkc->gc", population.missed.trials, members),
        population.rate_map.coefficients["p"],
        effects.from_cells,
        members.argmax(axis=-1).reshape(-1, *population.structure.p_shape)[0],
        f"{prior.rule} {'proposals' if coupled else 'steps'} for p, and N given p",
    )


def _cell_prior(layout: ClosedLayout, space: Space) -> BetaCells | NormalLogits | None:
    effects, priors = layout.predictor.fixed_effects, layout.settings.priors
    if space.fixed:
        return None
    shapes = beta_priors(effects, priors, space)
    if shapes is not None:
        return BetaCells(*shapes)
    prior = space.free[0].prior
    if (
        len(effects.term_columns) == 1
        and set(effects.term_columns) <= set(priors)
        and type(prior) is dist.Normal
    ):
        # With one term, each coefficient is a cell's logit, though maybe in another order.
        order = effects.from_cells.argmax(axis=0)
        mean, sd = (np.broadcast_to(x, order.shape)[order] for x in (prior.loc, prior.scale))
        return NormalLogits(mean, sd)
    return None
