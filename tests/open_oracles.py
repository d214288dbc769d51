"""Open populations by listing every life that an animal could have led. Nothing imports jaxcr."""

import itertools

import numpy as np
import pandas as pd

WAITING, DEAD = -1, -2


def lives(occasions, states, first=None):
    """Each sequence of waiting, states from 0 and dead. A marked animal appears at `first`."""
    for start in range(occasions) if first is None else [first]:
        for length in range(1, occasions - start + 1):
            for path in itertools.product(range(states), repeat=length):
                yield [WAITING] * start + [*path] + [DEAD] * (occasions - start - length)


def life_chances(history, phi, p, psi=None, entry=None, states=1, sampled=None, removed=False):
    """Each life with its joint chance with the history, whose 0 is unseen.

    `phi(t, state)` and `psi(t)` lead on from occasion t, and `p(t, state)` is on it; they may give
    arrays. With no `entry`, the first capture is given.
    """
    captures = np.flatnonzero(history)
    end = captures[-1] + 1 if removed else len(history)
    first = captures[0] if entry is None else None
    for life in lives(end, states, first):
        if any(life[t] != history[t] - 1 for t in captures):
            continue
        start = life.count(WAITING)
        chance = 1.0 if entry is None else entry[start]
        for t in range(start, end):
            if t > start and life[t - 1] != DEAD:
                survival = phi(t - 1, life[t - 1])
                move = psi(t - 1)[life[t - 1], life[t]] if psi and life[t] != DEAD else 1
                chance = chance * (1 - survival if life[t] == DEAD else survival * move)
            if life[t] >= 0 and t != first and (sampled is None or sampled[t]):
                chance = chance * (p(t, life[t]) if history[t] else 1 - p(t, life[t]))
        yield life, chance


def history_chance(*arguments, **named):
    return sum(chance for _, chance in life_chances(*arguments, **named))


def every_history(occasions, states):
    return np.array(list(itertools.product(range(states + 1), repeat=occasions))[1:])


def frame(histories, **columns):
    named = {f"y{t + 1}": column for t, column in enumerate(np.transpose(histories))}
    return pd.DataFrame(named | columns)


def midpoints(count):
    return (np.arange(count) + 0.5) / count
