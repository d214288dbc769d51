"""Simulate a Markov chain for each animal, on the host."""

from collections.abc import Mapping

import numpy as np

from jaxcr.design.arrays import Values
from jaxcr.models.open.chain import MarkovChain, chain_of, spans
from jaxcr.models.open.process import Matrix


def simulated_histories(
    chain: MarkovChain,
    chances: Values,
    start: np.ndarray,
    first_event: np.ndarray,
    rng: np.random.Generator,
    after_capture: Values | None = None,
) -> np.ndarray:
    """(animals, occasions) of 0 for unseen, or 1 + the event's place.

    Args:
        chances: As `forward` takes them, with the animals as the releases.
        start: The occasion on which each is marked, or on which it enters if the chain is counted.
        first_event: The place of the event by which each is marked.
        after_capture: The chances for an animal that was caught on the occasion before, if others.
    """
    is_marked, chain = not chain.counted, chain_of(chain.process, counted=False)
    count, steps = len(start), len(next(iter(chances.values())))
    animals = np.arange(count)
    state, histories = np.zeros(count, dtype=int), np.zeros((steps, count), dtype=int)

    def by_animal(matrix: Matrix, columns: Mapping[str, int]) -> np.ndarray:
        """(states, columns, animals)."""
        table = chain.dense(matrix, columns)[..., 0]
        return np.broadcast_to(table, (*table.shape[:2], count))

    for t in range(steps):
        now = {name: x[t] for name, x in chances.items()}
        if after_capture is not None and t:
            was_caught = histories[t - 1, :, None] > 0
            now = {name: np.where(was_caught, after_capture[name][t], x) for name, x in now.items()}
        moves = by_animal(chain.transition(now), chain.states)[state, :, animals].T
        state = _next_state(moves, chain, rng)
        first_state = chain.revealed.argmax(axis=1)[first_event] if is_marked else 0
        if is_marked and not chain.reveals:
            initial = by_animal(chain.process.initial(now), chain.events)
            first_state = pick(initial[:, first_event, animals], rng.random(count))
        state = np.where(start == t, first_state, state)
        records = by_animal(chain.emission(now), chain.outcomes)[state, :, animals].T
        event = pick(records, rng.random(count))
        event = np.where(is_marked & (start == t), first_event, event)
        histories[t] = np.where((start <= t) & (event < len(chain.codes)), event + 1, 0)
    return histories.T


def pick(shares: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """A place along the first axis for each animal."""
    return np.sum(shares.cumsum(axis=0)[:-1] < uniform, axis=0)


def _next_state(moves: np.ndarray, chain: MarkovChain, rng: np.random.Generator) -> np.ndarray:
    """From (states, animals) of chances: first the block, such as alive, and then where in it."""
    blocks, count = spans(chain.states), len(moves.T)
    totals = np.array([moves[at].sum(axis=0) for at in blocks.values()])
    block = pick(totals, rng.random(count))
    block_of_state = np.repeat(np.arange(len(blocks)), list(chain.states.values()))
    within = moves * (block_of_state[:, None] == block)
    return pick(within, rng.random(count) * within.sum(axis=0))
