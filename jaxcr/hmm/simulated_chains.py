"""Simulate a Markov chain for each animal, on the host."""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate

import numpy as np

from jaxcr.hmm.chain import MarkovChain, chain_of, spans
from jaxcr.hmm.process import Matrix
from jaxcr.parameters.arrays import Array, Values


def simulated_histories(
    chain: MarkovChain,
    chances: Values,
    start: np.ndarray,
    first_event: np.ndarray,
    rng: np.random.Generator,
    after_capture: Sequence[Values] = (),
    responses: Callable[[np.ndarray], np.ndarray] = np.zeros_like,
) -> np.ndarray:
    """(animals, occasions) of 0 for unseen, or 1 + the event's place.

    Args:
        chances: As `forward` takes them, with the animals as the releases.
        start: The occasion on which each is marked, or on which it enters if the chain has entry.
        first_event: The place of the event by which each is marked, unless the chain models that.
        after_capture: The chances under each response but 0, if they are others.
        responses: As in `Timetable`.
    """
    is_marked, chain = not chain.has_entry, chain_of(chain.process, has_entry=False)
    count, steps = len(start), len(next(iter(chances.values())))
    animals, is_over = np.arange(count), np.zeros(count, dtype=bool)
    state, histories = np.zeros(count, dtype=int), np.zeros((steps, count), dtype=int)

    def by_animal(matrix: Matrix, columns: Mapping[str, int]) -> np.ndarray:
        """(states, columns, animals)."""
        table = chain.dense(matrix, columns)[..., 0]
        return np.broadcast_to(table, (*table.shape[:2], count))

    def from_each_state(matrix: Matrix, columns: Mapping[str, int]) -> np.ndarray:
        """(columns, animals), from the row of the state that each is in."""
        table = np.asarray(chain.dense(matrix, columns))[..., 0].swapaxes(0, 1)
        places = state if table.shape[-1] == 1 else state * count + animals
        return table.reshape(len(table), -1).take(places, axis=1)

    def marking(now: Values) -> tuple[np.ndarray, np.ndarray]:
        """The state and the event of each animal, if it is marked now."""
        if chain.reveals:
            return chain.revealed.argmax(axis=1)[first_event], first_event
        initial = by_animal(chain.process.initial(now), chain.events)
        if chain.marks_by_chance:
            return np.divmod(pick(initial.reshape(-1, count), rng.random(count)), len(chain.codes))
        return pick(initial[:, first_event, animals], rng.random(count)), first_event

    def entering(now: Values) -> np.ndarray | int:
        """The state of each animal, if it enters now."""
        shares = chain.process.entering(now)
        if sum(chain.states[name] for name in shares) == 1:
            return 0
        each = [
            np.broadcast_to(shares.get(name, 0.0), (size, count, 1))
            for name, size in chain.states.items()
        ]
        return pick(np.concatenate(each)[..., 0], rng.random(count))

    for t in range(steps):
        now = {name: x[t] for name, x in chances.items()}
        response = responses(histories > 0)[t, :, None] if after_capture else 0
        for place, later in enumerate(after_capture, 1):
            holds = response == place
            now = {name: np.where(holds, later[name][t], x) for name, x in now.items()}
        moves = from_each_state(chain.transition(now), chain.states)
        state = _next_state(moves, chain, rng)
        first_state, marked_by = marking(now) if is_marked else (entering(now), 0)
        state = np.where(start == t, first_state, state)
        records = from_each_state(chain.emission(now), chain.outcomes)
        event = pick(records, rng.random(count))
        event = np.where(is_marked & (start == t), marked_by, event)
        histories[t] = np.where((start <= t) & (event < len(chain.codes)) & ~is_over, event + 1, 0)
        is_over |= chain.is_final[histories[t]]
    return histories.T


def pick(shares: Array, uniform: np.ndarray) -> np.ndarray:
    """A place along the first axis for each animal."""
    return sum((total < uniform for total in accumulate(shares[:-1])), np.zeros(len(uniform), int))


def _next_state(moves: np.ndarray, chain: MarkovChain, rng: np.random.Generator) -> np.ndarray:
    """From (states, animals) of chances: first the block, such as alive, and then where in it."""
    blocks, count = spans(chain.states), len(moves.T)
    totals = np.array([moves[at].sum(axis=0) for at in blocks.values()])
    block = pick(totals, rng.random(count))
    block_of_state = np.repeat(np.arange(len(blocks)), list(chain.states.values()))
    within = moves * (block_of_state[:, None] == block)
    return pick(within, rng.random(count) * within.sum(axis=0))
