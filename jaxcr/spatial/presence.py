"""Whether an animal is there to be detected: throughout its survey, or from entry until death.

Given its centre, an animal of an open population follows a Jolly-Seber chain over the surveys,
whose emission is the closed spatial likelihood.
"""

from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcr.hmm.abundance import FLOWS
from jaxcr.hmm.chain import MarkovChain, chain_of
from jaxcr.hmm.combinators import entry_shares, waiting_chances
from jaxcr.hmm.forward import ByBlock, first_belief, joint_step, safe_log, total_of
from jaxcr.hmm.process import Survival
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.spatial.detection import Rates

_MANY_NODES = 200_000

ALIVE = "_alive"
"""The chance that an animal of the superpopulation is alive at each survey."""

Hazards = Float[Array, "rows visits nodes"]
"""Each survey's total, for the occasions on which the animal was not in a trap."""


def life_chain() -> MarkovChain:
    return chain_of(Survival(), has_entry=True)


@pytree
class Resident:
    """In a closed population."""

    lost: ClassVar[None] = None  # As in `Turnover`. Here nothing follows from it.

    def log_records(
        self, rates: Rates, profiles: Array, hazards: Hazards, was_seen: Array, is_gone: Array
    ) -> Float[Array, "rows nodes"]:
        """What an animal's record adds to the terms of its detections."""
        return -hazards[:, 0]

    def chance_seen(
        self, rates: Rates, profiles: Array, hazards: Hazards, xp: ModuleType = jnp
    ) -> Float[Array, "rows nodes"]:
        return -xp.expm1(-hazards[:, 0])

    def census(self, rates: Rates, shares: Callable[..., Array], integrals: Callable) -> Values:
        return {}

    def depleted(
        self, rates: Rates, profiles: Array, hazards: Hazards, masses: Array
    ) -> "Resident":
        return self


@pytree
class Turnover:
    """In an open one.

    Attributes:
        lengths: Of the intervals between the surveys.
        lost: The share of each survey's animals that was not released, if any was not.
        removed: That share of the population, as `depleted` finds it.
        factors: If given, they weight the states of which `Census` needs the expected numbers.
    """

    lengths: Float[Array, " intervals"]
    lost: Float[Array, " intervals"] | None = None
    removed: Float[Array, "intervals profiles"] | None = None
    factors: Float[Array, "4 surveys"] | None = None

    def depleted(
        self,
        rates: Rates,
        profiles: Int[Array, " rows"],
        hazards: Hazards,
        masses: Float[Array, "rows nodes"],
    ) -> "Turnover":
        """Removals thin the animals near the detectors, and recruits settle anywhere.

        Args:
            masses: The share of the habitat at each node. The rest is out of reach.
        """
        if self.lost is None:
            return self
        count, intervals = len(rates.classes), np.arange(len(self.lengths))[:, None]
        logit_phi, log_f = (rates.linear(k, np.arange(count), intervals) for k in ("phi", "f"))
        phi = jax.nn.sigmoid(logit_phi)
        survivors = (phi / (phi + jnp.exp(log_f))) ** self.lengths[:, None] * jnp.ones(count)
        crowding, removed = jnp.ones_like(masses), []  # The density over its mean.
        for survey in range(len(self.lengths)):
            taken = -self.lost[survey] * jnp.expm1(-hazards[:, survey]) * crowding
            removed.append(jax.ops.segment_sum(jnp.sum(masses * taken, axis=1), profiles, count))
            left, old = 1 - removed[-1][profiles, None], survivors[survey][profiles, None]
            crowding = old * (crowding - taken) / jnp.maximum(left, 1e-6) + 1 - old
        return replace(self, removed=jnp.stack(removed))

    def chances(self, rates: Rates, profiles: Int[Array, " rows"], xp: ModuleType = jnp) -> Values:
        """Those of the chain but for p, each as (surveys, 1, rows, 1)."""
        intervals, lengths = np.arange(len(self.lengths))[:, None], self.lengths[:, None]
        logit_phi, log_f = (rates.linear(name, profiles, intervals, xp) for name in ("phi", "f"))
        log_phi = -xp.logaddexp(0, -logit_phi)
        log_survival = xp.concatenate([xp.zeros((1, len(profiles))), lengths * log_phi])
        chances = {"phi": xp.exp(log_survival), "1 - phi": -xp.expm1(log_survival)}
        removed = 0.0 if self.removed is None else self.removed[:, profiles]
        chances |= waiting_chances(entry_shares(log_phi, log_f, lengths, xp, removed), xp)
        return {name: chance[:, None, :, None] for name, chance in chances.items()}

    def log_records(
        self,
        rates: Rates,
        profiles: Array,
        hazards: Hazards,
        was_seen: Bool[Array, "rows visits"],
        is_gone: Bool[Array, "rows visits"],
    ) -> Float[Array, "rows nodes"]:
        """Where it was seen it was alive, so those surveys' factors come out of the chain's sum."""
        seen, gone = (flags.T[:, None, :, None] for flags in (was_seen, is_gone))
        missed = jnp.exp(-hazards.swapaxes(0, 1)[:, None] * ~gone)
        weights = None
        if self.factors is not None:
            unmarked, marked = self.factors[:2, :, None, None, None]
            weights = jnp.where(jnp.cumsum(seen, axis=0) > seen, marked, unmarked)
            weights = jnp.where(gone, 1, weights)
        total = _over_all_lives(self.chances(rates, profiles), missed, seen, weights, jnp)
        return safe_log(total) - jnp.sum(was_seen[..., None] * hazards, axis=1)

    def chance_seen(
        self, rates: Rates, profiles: Array, hazards: Hazards, xp: ModuleType = jnp
    ) -> Float[Array, "rows nodes"]:
        whole = (
            1 if self.factors is None else self._missed(rates, profiles, 0 * hazards[..., :1], xp)
        )
        return whole - self._missed(rates, profiles, hazards, xp)

    def census(self, rates: Rates, shares: Callable[..., Array], integrals: Callable) -> Values:
        """Expected numbers, as slopes of log likelihoods in the factors.

        Args:
            shares: Gives each profile's share of the superpopulation.
            integrals: From a presence, the seen animals' log likelihood and the chance of that.
        """
        profiles, surveys = np.arange(len(rates.classes)), len(self.lengths) + 1
        ones, out_of_reach = jnp.ones((4, surveys)), jnp.zeros((len(profiles), surveys, 1))
        by_profile = shares()

        def whole(factors: Array) -> Array:
            weighted = replace(self, factors=factors)
            return by_profile @ weighted._missed(rates, profiles, out_of_reach, jnp)[:, 0]

        def log_likelihood(factors: Array) -> Array:
            log_seen, chance_seen = integrals(replace(self, factors=factors))
            return log_seen + jnp.log(whole(factors) - chance_seen + 1e-30)

        return {FLOWS: jax.grad(log_likelihood)(ones)[..., None], ALIVE: jax.grad(whole)(ones)[2]}

    def _missed(self, rates: Rates, profiles: Array, hazards: Hazards, xp: ModuleType) -> Array:
        missed = xp.exp(-hazards.swapaxes(0, 1)[:, None])
        chances, weights = self.chances(rates, profiles, xp), None
        if self.factors is not None:
            weights, entering = self.factors[2:, :, None, None, None]
            chances["entry"] = entering * chances["entry"]
        return _over_all_lives(chances, missed, np.zeros((len(missed), 1, 1, 1)), weights, xp)


Presence = Resident | Turnover


def _over_all_lives(
    chances: Values, missed: Array, seen: Array, weights: Array | None, xp: ModuleType
) -> Float[Array, "rows nodes"]:
    """The chance of being alive in the surveys where it was seen, and missed in the others.

    The arguments are as in `forward`.
    """
    chain = life_chain()

    def step(joint: ByBlock, survey: tuple) -> tuple[ByBlock, None]:
        now, is_seen, weight = survey
        joint = joint_step(chain, joint, now | {"p": 1.0}, is_seen, np.array(False), xp)
        return joint if weight is None else joint | {"alive": weight * joint["alive"]}, None

    joint, surveys = (
        first_belief(chain, missed.shape[2:], xp),
        (chances | {"1 - p": missed}, seen, weights),
    )
    if xp is jnp and missed.size < _MANY_NODES:
        return total_of(jax.lax.scan(step, joint, surveys)[0])
    for survey in range(len(missed)):  # Written out, it is slow to compile, but is one pass.
        joint, _ = step(joint, jax.tree.map(itemgetter(survey), surveys))
    return total_of(joint)
