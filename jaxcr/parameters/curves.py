"""How detection falls with distance: half-normal, exponential and hazard-rate."""

from functools import partial
from types import ModuleType

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxcr.parameters.arrays import Array, Scalar
from jaxcr.parameters.space import Declaration

SHAPE = Declaration("z", np.array(3.5), partial(dist.LogNormal, 1.2, 0.6), low=0)
"""The hazard-rate curve's power."""


def log_curve(
    curve: str, distances: Scalar, log_sigma: Array, z: Array | None, xp: ModuleType = jnp
) -> Array:
    """The log of a curve that is 1 at distance 0."""
    if curve == "HN":
        return -0.5 * distances**2 * xp.exp(-2 * log_sigma)
    if curve == "EX":
        return -distances * xp.exp(-log_sigma)
    log_power = xp.minimum(z * (log_sigma - xp.log(xp.maximum(distances, 1e-30))), 5)
    return log_power + log_share_once(xp.exp(log_power), xp)


def log_share_once(hazard: Array, xp: ModuleType = jnp) -> Array:
    """log((1 - exp(-h)) / h): the chance of any event, over the expected number of them."""
    hazard = xp.maximum(hazard, 1e-15)
    return xp.log(-xp.expm1(-hazard) / hazard)
