"""What the models with Gibbs steps share."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxcr.parameters.arrays import Array, pytree
from jaxcr.parameters.fixed_effects import FixedEffects, LinearMap
from jaxcr.parameters.randomness import Random
from jaxcr.parameters.space import Space
from jaxcr.parameters.terms import Coefficients

JEFFREYS = 0.5  # The shape of the Beta and Dirichlet priors under which proposals are drawn.


def log_gammas(random: Random, shapes: Array) -> Array:
    """Gamma(k) is Gamma(k + 1) times U^(1/k), which in logs does not underflow for a small k."""
    xp = random.xp
    return xp.log(random.gamma(shapes + 1)) + xp.log1p(-random.uniform(shapes.shape)) / shapes


def beta_priors(effects: FixedEffects, priors: Collection[str], space: Space) -> np.ndarray | None:
    """(2, cells): each cell's Beta prior, if the formula has cells and their priors are that."""
    if not _has_free_cells(effects, space):
        return None
    prior: Any = next((p.prior for p in space.free if p.name == effects.name), None)
    uniform = type(prior) is dist.Uniform and np.all((prior.low <= 0) & (prior.high >= 1))
    is_lone_default = len(effects.from_cells) == 1 and not set(priors) & set(effects.names)
    if type(prior) is dist.Beta:
        shapes = prior.concentration1, prior.concentration0
    elif uniform or is_lone_default:
        shapes = 1.0, 1.0
    else:
        return None
    return np.array([np.broadcast_to(x, effects.shape(effects.name)).ravel() for x in shapes])


def one_at_a_time(
    key: Array, current: Array, offered: Array, log_weight: Callable[[Array], Array]
) -> Array:
    """Metropolis steps under a prior that is not conjugate, for each row in turn.

    Each row is offered a draw from its posterior under a conjugate prior. The likelihood then
    cancels from the ratio, which leaves `log_weight`: the true prior over the conjugate one.
    """

    def consider(state: tuple[jax.Array, Array], row: tuple[Array, ...]) -> tuple[Any, None]:
        (rows, weight), (place, new, uniform) = state, row
        trial = rows.at[place].set(new)
        proposed = trial, log_weight(trial)
        is_accepted = jnp.log(uniform) < proposed[1] - weight
        return jax.tree.map(partial(jnp.where, is_accepted), proposed, state), None

    each = jnp.arange(len(current)), offered, jax.random.uniform(key, (len(current),))
    return jax.lax.scan(consider, (jnp.asarray(current), log_weight(current)), each)[0][0]


@pytree
class CoupledCells:
    """The default prior of several cells, which share a level."""

    space: Space
    to_sources: Float[Array, "sources cells"]  # From the cells' logits

    @classmethod
    def build(
        cls, effects: FixedEffects, terms: Coefficients, priors: Collection[str], space: Space
    ) -> "CoupledCells | None":
        """None unless the formula has cells, under their default prior."""
        if not _has_free_cells(effects, space) or set(priors) & set(effects.names):
            return None
        (linear,) = terms.maps
        assert isinstance(linear, LinearMap)
        return cls(
            space.only(effects.term_columns), np.linalg.solve(linear.matrix, effects.from_cells)
        )

    def log_weight(self, logits: Float[Array, " cells"]) -> Array:
        """Of this prior over Jeffreys's."""
        jeffreys = JEFFREYS * jnp.sum(jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits))
        return self.space.constrain(self.to_sources @ logits)[1] - jeffreys


def _has_free_cells(effects: FixedEffects, space: Space) -> bool:
    is_fixed = bool(set(space.fixed) & set(effects.names))
    return effects.cells is not None and not (effects.has_holes or is_fixed)
