"""The forward algorithm: what is known of an animal after each occasion, given its record so far.

Step t leads from occasion t - 1 through the captures of occasion t. Arrays end with the axes
(releases, nodes), either of which may have length 1. A belief sums to 1 over the states, so no
number of occasions makes it underflow.
"""

import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.hmm.chain import MarkovChain, spans
from jaxcr.hmm.process import UNSEEN, Matrix
from jaxcr.parameters.arrays import Array, Values

_UNDER_HALF = 0.45  # Of the least number's exponent, so that its square is still a number.

ByBlock = dict[str, Array]
"""For each block of states or of events, (its members, releases, nodes)."""


class Filtered(NamedTuple):
    """Each begins with the step."""

    caught: Float[Array, "steps events ..."]  # The chance of each event, given the record so far
    missed: Float[Array, "steps ..."]  # And that of none
    beliefs: ByBlock  # The chance of each state, given the record of this step too.
    marking: (
        Float[Array, "steps ..."] | None
    )  # The initial chances' sum at marking, and otherwise 1


def weight_of(block: str) -> str:
    """The name, among the chances, of an optional factor on being in these states.

    The log likelihood's slope in a factor of 1 is the expected number of animals in them.
    """
    return f"weight of {block}"


def forward(chain: MarkovChain, chances: Values, observed: Array, xp: ModuleType = jnp) -> Filtered:
    """Filter each release's belief through all the steps.

    Args:
        chances: Those that a `Process` is given, each with a first axis of steps.
        observed: (steps, events, releases): 1 for each event that a belief is to take in.
    """
    observed = observed[..., None]
    is_seen = observed.sum(axis=1)
    is_marking = is_seen * (xp.cumsum(is_seen, axis=0) == 1) * (not chain.has_entry)
    shape = np.broadcast_shapes(observed.shape[-2:], *(x.shape[-2:] for x in chances.values()))
    start = first_belief(chain, shape, xp)
    scan: Any = _loop if xp is np else jax.lax.scan
    return scan(partial(_step, chain, xp), start, (chances, observed, is_marking))[1]


def first_belief(chain: MarkovChain, shape: tuple[int, ...], xp: ModuleType) -> ByBlock:
    in_first_state = np.eye(sum(chain.states.values()))[0, :, None, None]
    return {name: in_first_state[at] * xp.ones(shape) for name, at in spans(chain.states).items()}


def joint_step(
    chain: MarkovChain,
    joint: ByBlock,
    chances: Values,
    event: Array,
    is_marking: Array,
    xp: ModuleType = jnp,
) -> ByBlock:
    """A step that does not normalise: of the chance of each state and of the record so far.

    Args:
        event: Each animal's, counted from 1; or 0 if it was not met.
    """
    index = np.arange(1, len(chain.codes) + 1)[:, None, None]
    events = {name: event == index[at] for name, at in spans(chain.events).items()}
    predicted = _times(joint, chain.transition(chances), chain.states)
    fits = _given(
        events | {UNSEEN: event == np.zeros((1, 1, 1))}, chain.emission(chances), chain.states
    )
    initial = _given(events, chain.process.initial(chances), chain.states)
    return {
        name: xp.where(is_marking, initial.get(name, 0), predicted.get(name, 0) * fits.get(name, 0))
        for name in joint
    }


def total_of(belief: ByBlock) -> Array:
    return reduce(operator.add, map(_summed, belief.values()))[0]


def log_likelihood(filtered: Filtered, seen: Array, missed: Array, marked: Array) -> Array:
    """(releases, nodes).

    Args:
        seen, missed: The animals with each event at each step, and those with none.
        marked: (releases,): the animals whose marking each accounts for.
    """
    counts = jnp.concatenate([seen, missed[:, None]], axis=1)[..., None]
    chances = jnp.concatenate([filtered.caught, filtered.missed[:, None]], axis=1)
    counts, chances = (x.reshape(-1, *x.shape[2:]) for x in (counts, chances))
    if chances[0].size >= len(chances):
        total = jnp.sum(counts * safe_log(chances), axis=0)
    else:  # XLA vectorises along the last axis only, so that must be the long one.
        counts, chances = jax.lax.optimization_barrier((counts.T, chances.T))
        total = jnp.sum(counts * safe_log(chances), axis=-1).T
    if filtered.marking is None:
        return total
    return total + marked[:, None] * safe_log(filtered.marking).sum(axis=0)


def safe_log(chance: Array, xp: ModuleType = jnp) -> Array:
    """Finite, so that what cannot happen and did not happen adds nothing."""
    return xp.log(chance + _least(chance))


def _step(
    chain: MarkovChain, xp: ModuleType, belief: ByBlock, inputs: tuple[Values, Array, Array]
) -> tuple[ByBlock, Filtered]:
    chances, observed, is_marking = inputs
    shape = next(iter(belief.values())).shape[1:]
    events = {name: observed[at] for name, at in spans(chain.events).items()}

    def in_full(blocks: ByBlock, sizes: Mapping[str, int]) -> ByBlock:
        return {k: xp.broadcast_to(blocks.get(k, 0.0), (size, *shape)) for k, size in sizes.items()}

    def weighted(blocks: ByBlock) -> ByBlock:
        return {name: x * chances.get(weight_of(name), 1) for name, x in blocks.items()}

    moved = _times(belief, chain.transition(chances), chain.states)
    predicted = weighted(in_full(moved, chain.states))
    emission = chain.emission(chances)
    outcomes = in_full(_times(predicted, emission, chain.outcomes), chain.outcomes)
    caught = xp.concatenate([outcomes[name] for name in chain.events])
    missed, is_missed = outcomes[UNSEEN][0], 1 - _summed(observed)[0]

    if chain.reveals:  # An event says all that there is to know, whatever was believed before.
        scale, marking = is_missed * _reciprocal(missed), None
        belief = {
            name: x * emission.get((name, UNSEEN), 0) * scale for name, x in predicted.items()
        }
        for name, is_shown in _given(events, chain.revealing, chain.states).items():
            belief[name] = belief[name] + is_shown
    else:
        fits = _given(events | {UNSEEN: is_missed[None]}, emission, chain.states)
        initial = weighted(_given(events, chain.process.initial(chances), chain.states))
        joint = {
            name: (1 - is_marking) * x * fits.get(name, 0) + is_marking * initial.get(name, 0)
            for name, x in predicted.items()
        }
        total = total_of(joint)
        belief = {name: x * _reciprocal(total) for name, x in joint.items()}
        marking = xp.where(is_marking > 0, total, 1)
    belief = in_full(belief, chain.states)
    return belief, Filtered(caught, missed, belief, marking)


def _times(vector: ByBlock, matrix: Matrix, columns: Mapping[str, int]) -> ByBlock:
    """A row vector times a matrix."""
    found: ByBlock = {}
    for (row, column), entry in matrix.items():
        part: Array
        if np.ndim(entry) == 4:
            part = sum(x * entries for x, entries in zip(vector[row], entry, strict=True))  # type: ignore
        else:
            part = vector[row] * entry
            part = _summed(part) if columns[column] == 1 else part
        found[column] = found[column] + part if column in found else part
    return found


def _given(events: ByBlock, matrix: Matrix, rows: Mapping[str, int]) -> ByBlock:
    """A matrix times a column vector: from each state, the chance of the event that is 1."""
    found: ByBlock = {}
    for (row, column), entry in matrix.items():
        part = entry * events[column]
        if np.ndim(entry) == 4:
            part = part.sum(axis=1)
        elif rows[row] == 1:
            part = _summed(part)
        found[row] = found[row] + part if row in found else part
    return found


def _summed(block: Array) -> Array:
    """Over its members, as a block of one. Written out, it fuses with what surrounds it."""
    return reduce(operator.add, block)[None]


def _reciprocal(chance: Array) -> Array:
    """Finite at 0, and so is its slope: what is added has a square that does not underflow."""
    return 1 / (chance + _least(chance) ** _UNDER_HALF)


def _loop(step: Callable, belief: ByBlock, inputs: tuple) -> tuple[ByBlock, Filtered]:
    """`lax.scan` on the host."""
    chances, observed, is_marking = inputs
    outputs = []
    for t in range(len(observed)):
        now = {name: x[t] for name, x in chances.items()}
        belief, output = step(belief, (now, observed[t], is_marking[t]))
        outputs.append(output)
    return belief, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def _least(array: Array) -> float:
    return float(np.finfo(array.dtype).tiny)
