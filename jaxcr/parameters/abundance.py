"""Priors for N, and the sum over N that each allows.

With n animals seen, each with chance p = 1 - P0, N enters the likelihood only through
N! / (N - n)! P0^(N - n). Each group of animals has its own N, on the last axis.
"""

from dataclasses import replace
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln, logsumexp
from scipy import special

from jaxcr.errors import ModelError, whole_number
from jaxcr.parameters.arrays import Array, Values, bucket, pad, pytree
from jaxcr.parameters.priors import Fixed, Priors, as_distribution, bounds_of, log_prob, write_prior
from jaxcr.parameters.randomness import Random

LARGEST = 1e15
"""Draws of N stop here, where a float64 still holds every whole number."""

LOG_P_SEEN = "log_p_seen"
"""A value that samplers may give beside the parameters. It is kept, but is not among the draws."""

COUNTS = (
    *("N", "N_group", "N_individuals", "N_t", "N_gross", "entries", "unmarked", "errors"),
    *("N_region", "N_region_individuals", "N_stratum", "N_stratum_individuals"),
)
"""The names in the draws that are numbers of animals."""

MOST_VALUES = 100_000
_NAMED = {"1/N": 0.0, "flat": 1.0}


def log_complement(log_chance: Array, xp: ModuleType = jnp) -> Array:
    """log(1 - chance), kept finite for a chance of 1, and accurate for a tiny one."""
    near_one = xp.log(-xp.expm1(xp.minimum(log_chance, -1e-30)))
    return xp.where(log_chance < -1, xp.log1p(-xp.exp(xp.minimum(log_chance, -1))), near_one)


def _log_gamma(x: Array, xp: ModuleType) -> Array:
    return special.gammaln(x) if xp is np else gammaln(x)


@pytree
class GammaPoisson:
    """N ~ Poisson(Gamma(concentration, rate)). At rate 0, concentration 0 is 1/N and 1 is flat."""

    seen: Array
    concentration: Array
    rate: Array

    work = 1
    ceiling = np.inf

    def log_prior(self, total: Array, xp: ModuleType = jnp) -> Array:
        ratio = _log_gamma(total + self.concentration, xp) - _log_gamma(total + 1, xp)
        return ratio - total * xp.log1p(self.rate)

    @property
    def log_normaliser(self) -> float:
        if not np.all(self.rate):
            return 0.0
        each = -self.concentration * np.log1p(1 / self.rate) - special.gammaln(self.concentration)
        return np.sum(each + 0 * self.seen)

    @property
    def log_omitted(self) -> float:
        ways = special.gammaln(self.seen + self.concentration)
        return np.sum(ways + self.concentration * np.log1p(self.rate)) + self.log_normaliser

    def having(self, seen: Array) -> "GammaPoisson":
        return replace(self, seen=seen)

    def log_summed(self, log_p: Array) -> Array:
        # XLA does not vectorise logaddexp, and empirical covariates give hundreds of groups.
        is_proper = self.rate > 0
        log_rate = jnp.where(is_proper, jnp.log(jnp.exp(log_p) + self.rate + ~is_proper), log_p)
        return -jnp.sum((self.seen + self.concentration) * log_rate)

    def draw(self, random: Random, log_p: Array) -> Array:
        """N - n is negative binomial: a Poisson with a gamma rate."""
        xp = random.xp
        gamma = random.gamma(xp.broadcast_to(self.seen + self.concentration, log_p.shape))
        odds = -xp.expm1(log_p) / xp.maximum(self.rate + xp.exp(log_p), 1e-30)
        return self.seen + random.poisson(xp.clip(gamma * odds, 0, LARGEST))


@pytree
class Poisson:
    seen: Array
    mean: Array

    work = 1
    ceiling = np.inf

    def log_prior(self, total: Array, xp: ModuleType = jnp) -> Array:
        return total * xp.log(self.mean) - _log_gamma(total + 1, xp)

    @property
    def log_normaliser(self) -> float:
        return -np.sum(self.mean + 0 * self.seen)

    @property
    def log_omitted(self) -> float:
        return np.sum(self.seen * np.log(self.mean))

    def having(self, seen: Array) -> "Poisson":
        return replace(self, seen=seen)

    def log_summed(self, log_p: Array) -> Array:
        return -jnp.sum(self.mean * jnp.exp(log_p))

    def draw(self, random: Random, log_p: Array) -> Array:
        return self.seen + random.poisson(self.mean * random.xp.abs(random.xp.expm1(log_p)))


@pytree
class Tabulated:
    """Any other prior, as (groups, values) from `least` up. The sum over N is finite."""

    seen: Array
    least: Array
    ceiling: Array
    log_masses: Array
    log_terms: Array  # The masses times N! / (N - n)!, up to a constant.

    log_normaliser = 0.0

    @property
    def work(self) -> int:
        return self.log_masses.size

    @property
    def log_omitted(self) -> float:
        totals = self.least + np.argmax(self.log_terms, axis=1)
        ways = special.gammaln(totals + 1) - special.gammaln(totals - self.seen + 1)
        return np.sum(self.log_prior(totals, np) + ways - np.max(self.log_terms, axis=1))

    def log_prior(self, total: Array, xp: ModuleType = jnp) -> Array:
        place = xp.clip(total - self.least, 0, self.log_masses.shape[1] - 1).astype(int)
        mass = xp.asarray(self.log_masses)[xp.arange(len(self.seen)), place]
        return xp.where((self.least <= total) & (total <= self.ceiling), mass, -np.inf)

    def having(self, seen: Array) -> "Tabulated":
        totals = self.least[:, None] + jnp.arange(self.log_masses.shape[1])
        ways = gammaln(totals + 1) - gammaln(jnp.maximum(totals - seen[:, None], -1) + 1)
        return replace(self, seen=seen, log_terms=self.log_masses + ways)

    def log_summed(self, log_p: Array) -> Array:
        return jnp.sum(logsumexp(self._given(log_p, jnp), axis=-1))

    def draw(self, random: Random, log_p: Array) -> Array:
        xp = random.xp
        terms = self._given(log_p, xp)
        sums = xp.cumsum(xp.exp(terms - terms.max(axis=-1, keepdims=True)), axis=-1)
        return self.least + xp.sum(sums < random.uniform((*log_p.shape, 1)) * sums[..., -1:], -1)

    def _given(self, log_p: Array, xp: ModuleType) -> Array:
        unseen = (self.least - self.seen)[:, None] + xp.arange(self.log_masses.shape[1])
        return self.log_terms + unseen * log_complement(log_p, xp)[..., None]


Abundance = GammaPoisson | Poisson | Tabulated
"""Each has, for `log_p` the log chance of being seen:

- `seen`, and `ceiling`, the largest N that it allows;
- `log_prior(total)`, less the constant `log_normaliser`, which is 0 if it is improper;
- `having(seen)`: the same prior, with another number seen;
- `log_summed(log_p)`: the sum over N of the prior times N's part of the likelihood, less the
  constant `log_omitted`;
- `draw(random, log_p)`: N from its full conditional;
- `work`: the array elements that one such sum takes.
"""


NO_ABUNDANCE = GammaPoisson(np.zeros(0), np.zeros(()), np.zeros(()))
"""For a model that takes the seen animals as given: it has no group, and so no N."""


def named_totals(totals: Array) -> Values:
    """N, and N by group if there are several."""
    if not totals.shape[-1]:
        return {}
    named = {"N": totals.sum(axis=-1)}
    return named | {"N_group": totals} if totals.shape[-1] > 1 else named


def totals_in(draw: Values) -> list[int]:
    """N in each group, from one draw."""
    return np.ravel(draw["N_group" if "N_group" in draw else "N"]).tolist()


def drawn_totals(abundance: Abundance, random: Random, log_p: Array) -> Values:
    """N from its conditional, and the chances that it was drawn with."""
    totals = named_totals(abundance.draw(random, log_p))
    return totals | {LOG_P_SEEN: log_p} if totals else {}


def expected_totals(abundance: Abundance, random: Random, totals: Array) -> Array:
    """Draw the mean of the Poisson process of which each group's N is one outcome.

    The priors 1/N, flat and negative binomial are those of a Poisson count whose mean has a gamma
    prior, which N updates. No other prior on N implies one for the mean, which then gets 1/mean.
    """
    if not isinstance(abundance, GammaPoisson):
        return random.gamma(totals)
    concentration, rate = (
        random.xp.array(x.tolist()) for x in (abundance.concentration, abundance.rate)
    )
    return random.gamma(totals + concentration) / (1 + rate)


def log_weights(abundance: Abundance, group: int, totals: np.ndarray) -> np.ndarray:
    """One group's log prior times N! / (N - n)!, on the host."""
    each = np.broadcast_to(totals[:, None], (len(totals), len(abundance.seen)))
    ways = special.gammaln(totals + 1) - special.gammaln(totals - abundance.seen[group] + 1)
    return abundance.log_prior(each, np)[:, group] + ways


def build_abundance(
    seen: np.ndarray, priors: Priors, fixed: Fixed
) -> tuple[Abundance, dict[str, str]]:
    """The prior that the user set for N, or the default, and the words for it."""
    name = "N" if len(seen) == 1 else "N_group"
    prior = priors.get(name, priors.get("N", "1/N"))
    is_named = isinstance(prior, str) and prior in _NAMED
    if name != "N" and ("N" in fixed or ("N" in priors and (name in priors or not is_named))):
        raise ModelError("Each group has its own N: set a distribution or values for N_group.")
    if name in fixed:
        return _known(name, seen, fixed[name]), {name: f"fixed at {fixed[name]}"}
    if is_named:
        concentration = np.array(_NAMED[prior])
        if not seen.all():  # Under 1/N such a group would surely be empty. Jeffreys' prior is next.
            concentration = np.maximum(concentration, 0.5 * (seen == 0))
        return GammaPoisson(seen, concentration, np.array(0.0)), {name: prior}
    if isinstance(prior, str) and "(" not in prior:
        raise ModelError(f"The prior for N is '1/N', 'flat' or a distribution, not {prior!r}.")
    prior = as_distribution(name, prior)
    words = {name: write_prior(prior)}
    if not prior.support.is_discrete or prior.shape() not in ((), (1,), seen.shape):
        raise ModelError(
            f"The prior for {name} must be one discrete distribution, such as Poisson(100) or "
            f"DiscreteUniform(50, 500), or '1/N' or 'flat'; not {words[name]}."
        )
    if isinstance(prior, dist.Poisson):
        return Poisson(seen, prior.rate), words
    if isinstance(prior, dist.GammaPoisson):
        return GammaPoisson(seen, prior.concentration, prior.rate), words
    return _tabulate(seen, prior), words


def _known(name: str, seen: np.ndarray, value: Any) -> Tabulated:
    values = np.atleast_1d(np.asarray(value, dtype=object))
    if values.shape != seen.shape:
        raise ModelError(f"The fixed value of {name} must be {len(seen)} number(s), not {value!r}.")
    label = f"With the animals that were caught, the fixed value of {name}"
    known = np.array([whole_number(label, v, int(n)) for v, n in zip(values, seen, strict=True)])
    zeros = np.zeros((len(seen), 1))
    return Tabulated(seen, known.astype(float), known.astype(float), zeros, zeros)


def _tabulate(seen: np.ndarray, prior: dist.Distribution) -> Tabulated:
    low, high = bounds_of(prior.support)
    least = np.maximum(seen, low)
    complaint = f"The prior for N, {write_prior(prior)},"
    if (least > high).any():
        raise ModelError(f"{complaint} allows fewer animals than the {seen.max():.0f} caught.")
    span = int(min(np.max(high - least), MOST_VALUES)) + 1
    totals = least + np.arange(bucket(span))[:, None]
    masses = log_prob(prior, np.minimum(totals, high).astype(int))
    masses = np.where(totals <= high, masses, -np.inf)
    if not np.isfinite(masses.max(axis=0)).all():
        raise ModelError(f"{complaint} gives no chance to as many animals as were caught.")
    # An unbounded prior is cut where it has fallen by a factor of e^100.
    floor = masses.max(axis=0) - np.where(np.isfinite(high) & (span <= MOST_VALUES), np.inf, 100)
    used = len(masses) - np.argmax((masses > floor)[::-1], axis=0)
    if used.max() > MOST_VALUES:
        raise ModelError(f"{complaint} spans over {MOST_VALUES:,} values. Use 'flat' or '1/N'.")
    weights = masses + special.gammaln(totals + 1) - special.gammaln(totals - seen + 1)
    masses, weights = (
        pad(table[: used.max()], bucket(used.max()), -np.inf).T
        for table in (masses, weights - weights[: used.max()].max(axis=0))
    )
    return Tabulated(seen, least, least + used - 1, masses, weights)
