"""The animals within the truncation, as a `Population`, under each view of their covariates.

An animal's distance, whose density is proportional to 1 beside a line and to the distance around a
point, is integrated out. What is left of an unseen animal is its covariates.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxcr.individuals.covariates import condition, log_shares
from jaxcr.integration import Integrals
from jaxcr.models.distance.detection import Detection
from jaxcr.models.distance.horvitz_thompson import Composition, StratumTotals
from jaxcr.parameters.abundance import Abundance
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.space import Declaration, Space

BOOTSTRAP = Declaration("_bootstrap", np.zeros(()), dist.Normal)
"""The standard normal variate that stands for all the weights of a Bayesian bootstrap."""


@pytree
class Covered:
    """What the populations share. Only the unseen have latent parts."""

    space: Space
    abundance: Abundance
    detection: Detection
    totals: StratumTotals | None  # If anything follows from the fit but N.

    @property
    def seen(self) -> Integrals:
        return Integrals(0, 0)

    @property
    def counts(self) -> Array:
        return np.zeros(0)

    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        return self.space.blocks([self.detection.names])

    def work(self, unseen_nodes: int, seen_nodes: int) -> int:
        return self.detection.work(len(self.detection.profiles.counts))

    def log_seen(self, values: Values, variates: Array) -> Array:
        return jnp.zeros((0, variates.shape[-1]))

    def log_records(self, values: Values) -> Array:
        """(records,), up to a constant."""
        return self.detection.log_curve(values)

    def log_known(self, values: Values) -> Array:
        return self.detection.records.counts @ self.log_records(values)

    def values(self, position: Array) -> Values:
        values, _ = self.space.constrain(position)
        rate_map = self.detection.rate_map
        shown = rate_map.shown(rate_map.resolve(values), self.space.fixed)
        shown.pop(BOOTSTRAP.name, None)
        if "sigma" not in self.space.fixed:
            shown["sigma"] = self.detection.sigma_at(values, self._typical_numbers(values))
        if self.totals is not None:
            shown |= self.totals.weighted(self.detection.chances(values))
        return shown

    def _typical_numbers(self, values: Values) -> Values:
        """The means among the detections."""
        profiles = self.detection.profiles
        means = profiles.counts @ profiles.numbers / profiles.counts.sum()
        return self.detection.statics.named(means[None])


@pytree
class Parametric(Covered):
    """The covariates, if there are any, have a distribution with parameters."""

    labels: tuple[str, ...] = static()

    @property
    def unseen(self) -> Integrals:
        return Integrals(1, len(self.detection.statics.names))

    def work(self, unseen_nodes: int, seen_nodes: int) -> int:
        profiles = 0 if self.totals is None else len(self.detection.profiles.counts)
        return self.detection.work(unseen_nodes * self.detection.classes + profiles)

    def log_missed(self, values: Values, variates: Array) -> Array:
        detection, statics = self.detection, self.detection.statics
        slopes, normal = detection.slopes(values), variates
        if statics.names:
            mean, factor = statics.moments(values, jnp.arange(len(slopes)))
            normal = mean[..., None] + factor @ variates
        log_sigma = detection.rate_map.linear("sigma", slopes[:, None], statics.named(normal))
        chance = jnp.exp(log_shares(self.labels, values)) @ detection.chance(values, log_sigma)
        return jnp.broadcast_to(_log_complement(chance), (1, variates.shape[-1]))

    def log_records(self, values: Values) -> Array:
        profiles, statics = self.detection.profiles, self.detection.statics
        log_covariates = log_shares(self.labels, values)[profiles.classes]
        if statics.names:
            moments, known = statics.moments(values, profiles.classes), jnp.ones_like
            log_covariates += condition(*moments, profiles.numbers, known(profiles.numbers))[0]
        return self.detection.log_curve(values) + log_covariates[self.detection.records.profiles]

    def log_known(self, values: Values) -> Array:
        profiles, logged = self.detection.profiles, np.array(self.detection.statics.logged, float)
        return super().log_known(values) - profiles.counts @ profiles.numbers @ logged

    def _typical_numbers(self, values: Values) -> Values:
        return self.detection.statics.medians(values, jnp.zeros(1, int))


@pytree
class Bootstrapped(Covered):
    """The covariates are empirical: the population holds only the profiles that were seen.

    Their shares among the seen have the Bayesian bootstrap's posterior (Rubin 1981). These matter
    only through the mean odds against being seen, so one variate stands for them all. Under the
    prior 1/N, detection has the conditional likelihood of Marques and Buckland (2003), and N's mean
    given it is the Horvitz-Thompson estimate.
    """

    composition: Composition = static()

    @property
    def unseen(self) -> Integrals:
        return Integrals(1, 0)

    def log_missed(self, values: Values, variates: Array) -> Array:
        odds = self._mean_odds(values, self.detection.chances(values))
        return jnp.broadcast_to(-jnp.log1p(1 / odds), (1, variates.shape[-1]))

    def log_known(self, values: Values) -> Array:
        """A profile's share of the population is its share of the seen, over its own chance."""
        chances = self.detection.chances(values)
        log_mean_chance = -jnp.log1p(self._mean_odds(values, chances))
        log_weights = log_mean_chance - jnp.log(chances)
        return super().log_known(values) + self.detection.profiles.counts @ log_weights

    def values(self, position: Array) -> Values:
        chances = self.detection.chances(self.space.constrain(position)[0])
        return super().values(position) | self.composition.weighted(self.detection, chances)

    def _mean_odds(self, values: Values, chances: Array) -> Array:
        """Wilson and Hilferty's (1931) cube gives it a Dirichlet mean's first three moments."""
        counts = self.detection.profiles.counts
        seen, odds = counts.sum(), jnp.maximum(1 / chances - 1, 1e-12)
        mean = counts @ odds / seen
        gaps = odds / mean - 1
        variance = counts @ gaps**2 / (seen * (seen + 1)) + 1e-12
        skew = 2 * counts @ gaps**3 / (seen * (seen + 1) * (seen + 2)) / variance**1.5
        shifted = values[BOOTSTRAP.name] - skew / 6
        standard = shifted + skew * shifted**2 / 6 + skew**2 * shifted**3 / 108
        return mean * jnp.maximum(1 + jnp.sqrt(variance) * standard, 1e-3)


@pytree
class ByProfile(Covered):
    """Each profile is a group with its own N. This gives each record's conditional likelihood."""

    @property
    def unseen(self) -> Integrals:
        return Integrals(len(self.detection.profiles.counts), 0)

    def log_missed(self, values: Values, variates: Array) -> Array:
        log_missed = _log_complement(self.detection.chances(values))
        return jnp.broadcast_to(log_missed[:, None], (self.unseen.rows, variates.shape[-1]))


def _log_complement(chance: Array) -> Array:
    near_one = jnp.log(jnp.maximum(1 - chance, 1e-30))
    return jnp.where(chance < 0.5, jnp.log1p(-jnp.minimum(chance, 0.5)), near_one)
