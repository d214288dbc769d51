"""Priors from what an expert can say."""

import numpy as np
import numpyro.distributions as dist
from scipy import optimize, special

from jaxcr.errors import ModelError


def beta_prior(mean: float, interval: tuple[float, float]) -> dist.Beta:
    """The Beta distribution with this mean that gives `interval` a probability of 95%.

    A Beta has only two parameters, so the two tails are in general unequal.

    Args:
        mean: Your best guess at a chance.
        interval: The least and the greatest values that you find plausible.

    Returns:
        A NumPyro distribution, for `priors=`.

    Example:
        >>> jaxcr.Closed(priors={"p": jaxcr.beta_prior(0.3, (0.1, 0.5))})
    """
    try:
        low, high = map(float, interval)
        ordered = 0 <= low < float(mean) < high <= 1 and high - low < 1
    except (TypeError, ValueError):
        ordered = False
    if not ordered:
        raise ModelError(
            "beta_prior needs a mean inside an interval that is inside 0 to 1, as in "
            f"beta_prior(0.3, (0.1, 0.5)); not {mean!r} and {interval!r}."
        )

    def surplus(log_size: np.ndarray) -> np.ndarray:
        a, b = np.exp(log_size) * mean, np.exp(log_size) * (1 - mean)
        return special.betainc(a, b, high) - special.betainc(a, b, low) - 0.95

    # A U-shaped Beta can meet the condition too, so take the last crossing.
    grid = np.linspace(-5, 30, 351)
    short = np.flatnonzero(surplus(grid) < 0)
    if not len(short) or short[-1] + 1 == len(grid):
        raise ModelError(f"No Beta with the mean {mean} gives {interval} a probability of 95%.")
    size = np.exp(optimize.brentq(surplus, *grid[short[-1] :][:2]))
    return dist.Beta(float(f"{size * mean:.5g}"), float(f"{size * (1 - mean):.5g}"))
