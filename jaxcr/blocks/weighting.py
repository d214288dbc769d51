"""Importance sampling, with its weights checked as those of a fit are."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.api.arguments import checked_seed
from jaxcr.errors import ModelError, warn, whole_number
from jaxcr.inference.hardware import running_on
from jaxcr.inference.proposal import weights
from jaxcr.parameters.arrays import Array
from jaxcr.parameters.priors import as_distribution
from jaxcr.parameters.randomness import as_key, random_keys


@dataclass(frozen=True, eq=False)
class Weighted:
    """The result of `importance`. The weights sum to 1, and `ess` is their effective number.

    Example:
        >>> from numpyro.distributions import Cauchy
        >>> weighted = jaxcr.blocks.importance(lambda x: -x**2 / 2, Cauchy(), seed=1)
        >>> weighted.log_integral
    """

    draws: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)
    log_integral: float
    log_integral_error: float
    ess: float

    def mean(self, function: Callable[[np.ndarray], Any] = np.asarray) -> np.ndarray:
        """The posterior mean of a function, which takes all the draws at once.

        Args:
            function: By default, the draws themselves.

        Returns:
            That mean.

        Example:
            >>> from numpyro.distributions import Cauchy
            >>> weighted = jaxcr.blocks.importance(lambda x: -x**2 / 2, Cauchy(), seed=1)
            >>> weighted.mean(lambda x: x**2)
        """
        return np.tensordot(self.weights, np.asarray(function(self.draws), float), 1)


def importance(
    log_density: Callable[[Array], Array],
    proposal: Any,
    draws: int = 10_000,
    seed: int | None = None,
) -> Weighted:
    """Weighted draws from a density that is known up to a constant, and that constant.

    Args:
        log_density: Of one draw, in JAX. It may be -inf or NaN outside the support.
        proposal: A NumPyro distribution whose tails are at least as heavy. A mixture with the
            prior is a sure defence.
        draws: How many.
        seed: The same seed gives the same draws.

    Returns:
        A `Weighted` sample.

    Warns:
        FitWarning: A few draws have most of the weight.

    Example:
        >>> from numpyro.distributions import Cauchy
        >>> weighted = jaxcr.blocks.importance(lambda x: -x**2 / 2, Cauchy(), seed=1)
    """
    count, rng = whole_number("draws", draws, 100, 10**8), np.random.default_rng(checked_seed(seed))
    with running_on():
        proposal = as_distribution("the proposal", proposal)

        def log_weight(x: Array) -> Array:
            return jnp.sum(log_density(x)) - jnp.sum(proposal.log_prob(x))

        points = proposal.sample(as_key(random_keys(rng)), (count,))
        logs = np.asarray(jax.lax.map(log_weight, points, batch_size=1024))
    logs = np.where(np.isnan(logs), -np.inf, logs)
    if not np.isfinite(logs.max()):
        raise ModelError("The density is 0 at every proposal, or infinite at one.")
    shares = np.exp(logs - logs.max())
    ess, found = shares.sum() ** 2 / (shares @ shares), weights.coverage(logs)
    if ess < 400 or (found.pareto_k or 0) >= 0.7:
        warn([f"The proposal does not cover the density ({found}). Move it, or widen it."])
    return Weighted(np.asarray(points), shares / shares.sum(), *weights.log_mean(logs), float(ess))
