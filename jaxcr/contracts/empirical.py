"""A `Marginal` in which the covariates have no assumed distribution.

The population holds only the covariate values that were seen. Animals that share them form a
stratum, with an abundance of its own under the prior 1/N. The parameters then have the conditional
likelihood of Huggins (1989), and each seen animal stands for a geometric number of unseen ones.
The mean of N given the parameters is the Horvitz-Thompson estimate.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from jaxcr.contracts.marginal import Marginal
from jaxcr.contracts.population import discrepancy
from jaxcr.contracts.wrapped import Wrapped
from jaxcr.parameters.abundance import LARGEST, GammaPoisson, named_totals
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.randomness import Random

_POWERS = 1, 2, 3
_NOTHING, _LOG_MOST = 1e-35, 80.0  # Odds are kept within these, which float32 can hold.


def stratum_abundance(seen: Array) -> GammaPoisson:
    """The prior 1/N in each stratum. One that is only padding has no animals seen."""
    return GammaPoisson(seen.astype(float), np.array(0.0), np.array(0.0))


@pytree
class Empirical(Wrapped):
    """Given the parameters, a group's unseen animals are Poisson with the mean sum(odds_i E_i).

    There the odds are those against seeing animal i, and the E_i are standard exponentials. To keep
    a draw small however many animals there are, only the largest term is drawn as it is. The sum of
    the others is drawn from the shifted gamma that has its first three moments.

    The target is under `stratum_abundance`, and its summary is each stratum's log chance seen.
    """

    members: Float[Array, "groups strata"]  # The animals seen

    @classmethod
    def build(cls, strata: Marginal, seen: np.ndarray, groups: np.ndarray) -> "Empirical":
        """From the animals seen in each stratum, and its group."""
        return cls(strata, (groups == np.arange(groups.max() + 1)[:, None]) * seen.astype(float))

    @property
    def work(self) -> int:
        return self.target.work + len(_POWERS) * self.members.size

    @property
    def log_omitted(self) -> float:
        """That of a model with no covariates, with which it then agrees if they have no effect."""
        return float(gammaln(self.members.sum(axis=1)).sum())

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        """The summary is, in logs, each group's largest odds and the others' summed powers."""
        log_density, log_p = self.target.evaluate(position)
        odds = jnp.where(self.members > 0, jnp.expm1(jnp.minimum(-log_p, _LOG_MOST)), 0)
        others = self.members - jax.nn.one_hot(jnp.argmax(odds, axis=1), len(log_p))
        odds_of_others = jnp.where(others > 0, odds, 0)
        largest, second = (jnp.maximum(x.max(axis=1), _NOTHING) for x in (odds, odds_of_others))
        # Over the second largest, no power overflows, and a sum is at least 1 unless it is nothing.
        ratios = odds_of_others / second[:, None]
        log_sums = [
            jnp.log(jnp.sum(others * ratios**power, axis=1).clip(1)) + power * jnp.log(second)
            for power in _POWERS
        ]
        return log_density, jnp.concatenate([jnp.log(largest), *log_sums])

    def complete(self, random: Random, summary: Array) -> Values:
        xp = random.xp
        log_largest, log_sum, log_squares, log_cubes = xp.split(summary, 4, axis=-1)
        largest, mean, scale = (
            xp.exp(xp.minimum(log, np.log(LARGEST)))
            for log in (log_largest, log_sum, log_cubes - log_squares)
        )
        shape, exponential = (
            xp.exp(3 * log_squares - 2 * log_cubes),
            -xp.log1p(-random.uniform(mean.shape)),
        )
        rate = largest * exponential + mean + scale * (random.gamma(shape) - shape)
        unseen = random.poisson(xp.clip(rate, 0, LARGEST))
        return named_totals(self.members.sum(axis=1) + unseen)

    def discrepancy(self, errors: Array, summary: Array, finer_summary: Array) -> float:
        seen = self.members.sum(axis=1)

        def log_share_seen(summaries: Array) -> np.ndarray:
            log_largest, log_sum, *_ = np.split(summaries, 4, axis=-1)
            return -np.logaddexp(0, np.logaddexp(log_largest, log_sum) - np.log(seen))

        return discrepancy(seen, errors, log_share_seen(summary), log_share_seen(finer_summary))
