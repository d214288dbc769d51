"""Link functions, each with the default prior of a parameter on its scale."""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxcr.parameters.arrays import Array, Scalar

SLOPE_SD = 2.5
CERTAIN = 36.0  # The logit of the largest float64 below 1, nearly.


class Link(NamedTuple):
    """A link function, and the default prior of a cell on its scale."""

    name: str
    prior: Callable[..., dist.Distribution]
    remark: str  # With {0} for the parameter's name.
    scaled: bool = False  # Whether the prior depends on the data.


_LOGISTIC = partial(dist.Logistic, 0.0, 1.0)
LOGIT = Link("logit", _LOGISTIC, "on each logit, so {0} is uniform")
LOG_RATE = Link("log", _LOGISTIC, "on each log, so {0} / (1 + {0}) is uniform")


def log_scale(typical: float) -> Link:
    """For a length that is of the order of `typical`."""
    prior = partial(dist.Normal, math.log(typical), 1.5)
    return Link("log", prior, "on each log of {0}", scaled=True)


def to_link(link: str, value: Array, xp: ModuleType = jnp) -> Array:
    """The logit or the log of a value. `xp` is NumPy on the host."""
    if link != "logit":
        return xp.log(value)
    with np.errstate(divide="ignore"):  # A probability may be fixed at 0 or 1.
        return xp.clip(xp.log(value) - xp.log1p(-value), -CERTAIN, CERTAIN)


def from_link(link: str, linear: Scalar, xp: ModuleType = jnp) -> Array:
    """The inverse of `to_link`."""
    if link != "logit":
        return xp.exp(linear)
    return xp.where(xp.abs(linear) == CERTAIN, linear > 0, xp.exp(-xp.logaddexp(0, -linear)))


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x)). XLA vectorises this form on a CPU, and not that of jax.nn.softplus."""
    return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))
