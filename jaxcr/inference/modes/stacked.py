"""The search of `lbfgs.py` as one program, for the data sets of a batch that have many parameters.

Optax gives the directions. A step that does not rise is cut and tried again in the same loop, and
all the climbs share that loop, since each copy of the gradient takes seconds to compile. A data set
that shows a second mode is searched again, alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from jaxcr.contracts.marginal import Marginal, evaluated, log_density
from jaxcr.inference import policy
from jaxcr.inference.device import Calls, Program, map_batched
from jaxcr.inference.modes import lbfgs
from jaxcr.inference.modes.multistart import Dispersal, Search, too_low
from jaxcr.inference.modes.newton import LEVEL, Mode, whitening, within_bulk
from jaxcr.parameters.arrays import Array

_MEMORY, _POLISHES = 10, 2
_SHORTEST = 1e-8  # Of a step, as a share of L-BFGS's own


def stacked_search(target: Marginal) -> Calls[Search | None]:
    """None unless it finds one mode, under a rule that does not depend on where that is."""
    dispersal = Dispersal.build(target.space, policy.STACKED_STARTS, np.random.default_rng(0))
    found = yield Program(_search, target, work=4 * target.work), (dispersal,)
    position, summary, axes, height, has_one_mode = found
    if not has_one_mode or target.focused(position + axes.T) is not target:
        return None
    return Search((Mode.at(position, summary, axes, height, converged=True),))


def _search(target: Marginal, dispersal: Dispersal) -> tuple[Array, ...]:
    """The first climbs polish the mode, and the others come from the dispersed starts."""
    size, start = target.space.size, target.space.start()

    def polished(position: Array, axes: Array) -> _Top:
        steps = jnp.vstack([0 * position, lbfgs.DIFFERENCE * axes.T])
        at = jax.value_and_grad(lambda step: evaluated(target, position + step), has_aux=True)
        (heights, summaries), gradients = map_batched(at, steps, 4 * target.work)
        hessian = (gradients[1:] - gradients[0]) @ axes / lbfgs.DIFFERENCE
        axes = axes @ whitening((hessian + hessian.T) / 2, jnp)
        return _Top(
            position, summaries[0], axes, heights[0], jnp.sum((gradients[0] @ axes) ** 2) / 2
        )

    def turn(top: _Top, place: Array) -> tuple[_Top, Array]:
        mode = Mode(top.position, top.summary, top.axes @ top.axes.T, top.height, True)
        is_first, dispersed = place < 0, dispersal.around(mode, jnp)[place]
        position, height = _climb(
            target,
            jnp.where(is_first, top.position, dispersed),
            jnp.where(is_first, top.axes, jnp.eye(size)),
            lambda position: ~is_first & within_bulk(position[None], [mode], jnp)[0],
        )
        return jax.lax.cond(is_first, polished, lambda *_: top, position, top.axes), height

    summary = jnp.zeros_like(jax.eval_shape(evaluated, target, start)[1])
    first = _Top(start, summary, jnp.eye(size), np.zeros(()), np.zeros(()))
    top, heights = jax.lax.scan(turn, first, np.arange(-_POLISHES, len(dispersal.normals)))
    is_alone = (heights[_POLISHES:] <= too_low(top.height, size)).all()
    return *top[:4], is_alone & (top.rise < LEVEL)


class _Top(NamedTuple):
    position: Any
    summary: Any
    axes: Any  # Along each column, the curvature is 1.
    height: Any
    rise: Any  # That which Newton's method foresees


class _Climb(NamedTuple):
    """Places and slopes are along the axes, from the start."""

    place: Float[Array, " size"]
    heights: Float[Array, " 4"]  # After each of the last steps that rose
    direction: Float[Array, " size"]
    length: Array | float
    memory: Any
    tries: Array


def _climb(
    target: Marginal, start: Array, axes: Array, is_known: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The top and the log density there; -inf if it leads to a place that is known."""
    directions = optax.scale_by_lbfgs(_MEMORY)

    def step(at: _Climb) -> _Climb:
        place = at.place + at.length * at.direction
        height, slope = jax.value_and_grad(lambda x: log_density(target, start + axes @ x))(place)
        fall, memory = directions.update(-slope, at.memory, place)
        # Where the density curves up, what was learnt leads downhill, and is forgotten.
        is_uphill = jnp.vdot(fall, slope) < 0  # type: ignore[arg-type]
        direction = jnp.where(is_uphill, -fall, slope / jnp.maximum(jnp.linalg.norm(slope), 1))  # type: ignore
        memory = optax.tree.where(is_uphill, memory, directions.init(place))
        higher = _Climb(place, jnp.append(at.heights[1:], height), direction, 1.0, memory, at.tries)
        rose = (height > at.heights[-1]) & jnp.isfinite(slope).all()
        after = optax.tree.where(rose, higher, at._replace(length=at.length / 4))
        return after._replace(tries=at.tries + 1)

    def has_arrived(at: _Climb) -> Array:
        return is_known(start + axes @ at.place)

    def goes_on(at: _Climb) -> Array:
        is_level = at.heights[-1] - at.heights[0] < lbfgs.LEAST_GAIN
        return (
            ~is_level & ~has_arrived(at) & (at.length > _SHORTEST) & (at.tries < lbfgs.MOST_STEPS)
        )

    here = jnp.zeros_like(start)
    first = _Climb(here, np.full(4, -np.inf), here, np.ones(()), directions.init(here), np.array(0))
    last = jax.lax.while_loop(goes_on, step, first)
    return start + axes @ last.place, jnp.where(has_arrived(last), -np.inf, last.heights[-1])
