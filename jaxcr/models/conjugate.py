"""What the models with Gibbs steps share."""

from collections.abc import Collection
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxcr.design.arrays import Array
from jaxcr.design.fixed_effects import FixedEffects
from jaxcr.design.parameters import Space
from jaxcr.design.randomness import Random


def log_gammas(random: Random, shapes: Array) -> Array:
    """Gamma(k) is Gamma(k + 1) times U^(1/k), which in logs does not underflow for a small k."""
    xp = random.xp
    return xp.log(random.gamma(shapes + 1)) + xp.log1p(-random.uniform(shapes.shape)) / shapes


def beta_priors(effects: FixedEffects, priors: Collection[str], space: Space) -> np.ndarray | None:
    """(2, cells): each cell's Beta prior, if the formula has cells and their priors are that."""
    if effects.cells is None or effects.has_holes or set(space.fixed) & set(effects.names):
        return None
    prior: Any = next((p.prior for p in space.free if p.name == effects.name), None)
    uniform = type(prior) is dist.Uniform and np.all((prior.low <= 0) & (prior.high >= 1))
    if type(prior) is dist.Beta:
        shapes = prior.concentration1, prior.concentration0
    elif uniform or not set(priors) & set(effects.names):
        shapes = 1.0, 1.0
    else:
        return None
    return np.array([np.broadcast_to(x, effects.shape(effects.name)).ravel() for x in shapes])
