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


def barker(text, S, p, r, R, R_dead, F, F_return):
    """Over every life of being here (h), outside (o) or dead (d) on each occasion."""
    live, heard, first, total = text[::2], text[1::2], text.index("1") // 2, 0
    for later in itertools.product("hod", repeat=len(live) - first):
        chance = 1.0
        for t, (now, then) in enumerate(itertools.pairwise(("h", *later)), first):
            if t > first:
                caught = p[t] if now == "h" else 0
                chance *= caught if live[t] == "1" else 1 - caught
            if now == "d":
                chance *= then == "d" and heard[t] == "0"
            elif then == "d":
                unfound = {"0": 1 - R_dead[t], "2": R_dead[t]}
                chance *= (1 - S[t]) * (r[t] if heard[t] == "1" else (1 - r[t]) * unfound[heard[t]])
            else:
                inside = F[t] if now == "h" else F_return[t]
                chance *= S[t] * (inside if then == "h" else 1 - inside)
                chance *= {"0": 1 - R[t], "1": 0, "2": R[t]}[heard[t]]
        total += chance
    return total


def live_dead_states(text, S, p, r, F, psi):
    """States are letters from A, and S, p and r are by state. It may leave at any time."""
    live, dead = text[::2], text[1::2]
    first, count, total = next(t for t, x in enumerate(live) if x != "0"), len(live), 0
    for length in range(1, count - first + 2):  # The longest outlives the study.
        for path in itertools.product(range(len(S)), repeat=length):
            end = first + length - 1
            chance = math.prod(S[a] * psi[a][b] for a, b in itertools.pairwise(path))
            if end < count:
                chance *= (1 - S[path[-1]]) * (r[path[-1]] if dead[end] == "1" else 1 - r[path[-1]])
            chance *= path[0] == ord(live[first]) - 65 and dead.find("1") in (-1, end)
            for last in range(first, end + 1):
                here = F ** (last - first) * (1 - F if last < end else 1)
                for t in range(first + 1, count):
                    chances = {"0": 1}
                    if t <= last:
                        state = path[t - first]
                        chances = {"0": 1 - p[state], chr(65 + state): p[state]}
                    here *= chances.get(live[t], 0)
                total += chance * here
    return total


def occupancy(text, secondary, first, colonisation, extinction, p):
    """`p` is by visit, and the changes are by interval. A dot is a visit that was not made."""
    seasons, total = np.repeat(np.arange(len(secondary)), secondary), 0
    for path in itertools.product([0, 1], repeat=len(secondary)):
        chance = float(first if path[0] else 1 - first)
        for t, (now, then) in enumerate(itertools.pairwise(path)):
            change = extinction[t] if now else colonisation[t]
            chance *= change if now != then else 1 - change
        for visit, code in enumerate(text):
            found = p[visit] * path[seasons[visit]]
            chance *= {".": 1, "0": 1 - found, "1": found}[code]
        total += chance
    return total


def lives_in_periods(history, secondary, entry, initial, phi, psi, p, leave=0.0, stay_away=0.0):
    """Each life, as (state, is here) or None for each period, with its and the history's chance.

    `entry` and `initial` are by period, and phi and p by state. A newcomer is away as often as
    animals are in the long run.
    """
    periods, count = np.split(np.array(history), np.cumsum(secondary)[:-1]), len(secondary)
    away = leave / (leave + 1 - stay_away)
    places = list(itertools.product(range(len(p)), [True, False] if leave else [True]))
    for start, end in itertools.combinations(range(count + 1), 2):
        for path in itertools.product(places, repeat=end - start):
            chance = entry[start] * initial[start][path[0][0]] * (1 - away if path[0][1] else away)
            for (state, is_here), (to, stays) in itertools.pairwise(path):
                goes = leave if is_here else stay_away
                chance *= phi[state] * psi[state][to] * (1 - goes if stays else goes)
            chance *= 1 - phi[path[-1][0]] if end < count else 1
            life = [None] * start + [*path] + [None] * (count - end)
            for place, codes in zip(life, periods, strict=True):
                chances = {0: 1}
                if place and place[1]:
                    chances = {0: 1 - p[place[0]], place[0] + 1: p[place[0]]}
                chance *= math.prod(chances.get(code, 0) for code in codes)
            yield life, chance
