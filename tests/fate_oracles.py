"""The chance of one history under each of MARK's other everyday models. Nothing imports jaxcr.

Each lists every life that the animal could have led, or uses the model's published formula. A rate
is a sequence with a value for each interval or occasion, from the first.
"""

import itertools
import math

import numpy as np


def pairs(count):
    """Every LDLD history in which nothing precedes the marking or follows a death."""
    for text in map("".join, itertools.product("01", repeat=2 * count)):
        death = text[1::2].find("1")
        is_marked_alive = "1" in text and text.index("1") % 2 == 0
        if is_marked_alive and (death < 0 or "1" not in text[2 * death + 2 :]):
            yield text


def live_dead(text, S, p, r, F):
    """Over the interval in which it dies, and the last occasion on which it is in the area."""
    live, dead = ([int(x) for x in text[k::2]] for k in (0, 1))
    first, count, total = live.index(1), len(live), 0
    for death in range(first, count + 1):  # With count, it outlives the study.
        fate = math.prod(S[first:death]) * (1 - S[death] if death < count else 1)
        fate *= math.prod(
            (r[t] if dead[t] else 1 - r[t]) if t == death else 1 - dead[t] for t in range(count)
        )
        end = min(death, count - 1)
        for last in range(first, end + 1):
            stay = math.prod(F[first:last]) * (1 - F[last] if last < end else 1)
            caught = math.prod(p[t] if live[t] else 1 - p[t] for t in range(first + 1, last + 1))
            total += fate * stay * caught * (not any(live[last + 1 :]))
    return total


def recovery(text, S, r):
    """Seber (1970)."""
    first, death, count = text.index("1") // 2, text[1::2].find("1"), len(text) // 2
    cells = {t: math.prod(S[first:t]) * (1 - S[t]) * r[t] for t in range(first, count)}
    return cells[death] if death >= 0 else 1 - sum(cells.values())


def known_fate(text, S):
    each = {"00": lambda s: 1, "10": lambda s: s, "11": lambda s: 1 - s}
    return math.prod(each[text[2 * t : 2 * t + 2]](s) for t, s in enumerate(S))


def nest(found, present, checked, failed, daily):
    """Dinsmore, White and Knopf (2002). `daily(t)` is survival from day t to the next."""
    alive = math.prod(map(daily, range(found, present)))
    return alive * (1 - math.prod(map(daily, range(present, checked))) if failed else 1)


def pradel(history, phi, p, f):
    """Pradel's (1996) own likelihood, by seniority, given that the animal was seen."""
    count, growth = len(history), np.add(phi, f)
    seniority, unseen_before, unseen_after = np.divide(phi, growth), [1.0], [1.0]
    for t in range(1, count):
        unseen_before.append(
            1 - seniority[t - 1] + seniority[t - 1] * (1 - p[t - 1]) * unseen_before[-1]
        )
        s = count - 1 - t
        unseen_after.insert(0, 1 - phi[s] + phi[s] * (1 - p[s + 1]) * unseen_after[0])
    new = np.cumprod([1, *growth]) * unseen_before * np.array(p)
    first, last = np.flatnonzero(history)[[0, -1]]
    between = math.prod(
        phi[t - 1] * (p[t] if history[t] else 1 - p[t]) for t in range(first + 1, last + 1)
    )
    return new[first] / new.sum() * between * unseen_after[last]


def robust_lives(history, secondary, phi, leave, stay_away, p):
    """Each life from the first period caught, with its chance and the history's.

    `p(period, time, earlier)` is given the period's captures so far. A life has h for here, a for
    away and d for dead.
    """
    periods = np.split(np.array(history), np.cumsum(secondary)[:-1])
    first = next(k for k, own in enumerate(periods) if own.any())

    def if_here(k, own):
        each = (p(k, t, own[:t]) for t in range(len(own)))
        return math.prod(x if y else 1 - x for x, y in zip(each, own, strict=True))

    for later in itertools.product("had", repeat=len(periods) - first - 1):
        life, chance = ("h", *later), if_here(first, periods[first])
        for k, (before, now) in enumerate(itertools.pairwise(life), first):
            away = leave[k] if before == "h" else stay_away[k]
            moves = {"h": phi[k] * (1 - away), "a": phi[k] * away, "d": 1 - phi[k]}
            chance = chance * ((now == "d") if before == "d" else moves[now])
            chance = chance * (
                if_here(k + 1, periods[k + 1]) if now == "h" else not periods[k + 1].any()
            )
        yield " " * first + "".join(life), chance


def robust(history, secondary, phi, leave, stay_away, p):
    """Given the period of first capture."""
    first = np.searchsorted(np.cumsum(secondary), np.argmax(history), "right")
    missed = math.prod(1 - p(first, t, np.zeros(t)) for t in range(secondary[first]))
    return sum(x for _, x in robust_lives(history, secondary, phi, leave, stay_away, p)) / (
        1 - missed
    )


def hidden(history, start, moves, records):
    """`start[state][code]` is for the marking. The others are functions of the step."""
    first, total = int(np.argmax(np.array(history) > 0)), 0
    for life in itertools.product(range(len(start)), repeat=len(history) - first):
        chance = start[life[0]][history[first]]
        for t, (before, now) in enumerate(itertools.pairwise(life), first + 1):
            chance = chance * moves(t)[before][now] * records(t)[now][history[t]]
        total += chance
    return total
