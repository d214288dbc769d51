"""Misidentification by listing everything that could have happened. Nothing imports jaxcr.

A configuration is a sorted tuple of latent histories, one for each animal that was ever caught.
"""

import itertools
from collections import Counter
from math import comb, factorial, prod

import numpy as np
from scipy import special

from tests import open_oracles


def with_ghosts(configuration):
    """The records that it leaves under Mt,alpha."""
    records = [history.replace("2", "0") for history in configuration]
    for history in configuration:
        blank = "0" * len(history)
        records += [f"{blank[:t]}1{blank[t + 1 :]}" for t, e in enumerate(history) if e == "2"]
    return sorted(record for record in records if "1" in record)


def ghost_fibre(records):
    """Every configuration that leaves these records."""
    histories = list(map("".join, itertools.product("012", repeat=len(records[0]))))[1:]

    def completions(left, start):
        if not left:
            yield ()
        for place in range(start, len(histories)):
            if (own := Counter(with_ghosts([histories[place]]))) <= left:
                yield from ((histories[place], *rest) for rest in completions(left - own, place))

    return list(completions(Counter(records), 0))


def log_ghost_ways(configuration, totals):
    """The multinomial coefficient, for each N."""
    repeats = prod(map(factorial, Counter(configuration).values()))
    with np.errstate(divide="ignore"):
        return np.log(special.perm(totals, len(configuration)) / repeats)


def misread_worlds(records):
    """Each way that the marks could have been misread: its latent histories, animal by animal."""
    records = np.array([list(map(int, record)) for record in records])
    marked, columns = np.cumsum(records, axis=1) > records, []
    for column, watched in zip(records.T, marked.T, strict=True):
        recorded, others = (np.flatnonzero(watched & (column == event)) for event in (1, 0))
        columns.append([])
        for errors in range(min(len(recorded), len(others)) + 1):
            sides = (itertools.combinations(side, errors) for side in (others, recorded))
            for caught, taken_for in itertools.product(*sides):
                columns[-1].append(own := column.copy())
                own[list(caught)], own[list(taken_for)] = 2, 3
    return [np.transpose(world) for world in itertools.product(*columns)]


def misread_chance(world, phi, p, alpha):
    """Of one of those ways. The parameters may be arrays."""
    caught, chance = np.isin(world, (1, 2)).astype(int), 1.0
    for history in caught:
        chance = chance * open_oracles.history_chance(history, lambda *_: phi, lambda *_: p)
    marked = np.cumsum(world == 1, axis=1) > (world == 1)
    for pool, read, wrong in zip(
        marked.sum(axis=0), (caught * marked).sum(axis=0), (world == 2).sum(axis=0), strict=True
    ):
        possible = range(min(read, pool - read) + 1)
        binomial = [comb(read, e) * (1 - alpha) ** e * alpha ** (read - e) for e in possible]
        ways = comb(read, wrong) * comb(pool - read, wrong)
        chance = chance * binomial[wrong] / sum(binomial) / ways
    return chance


def named(world):
    return tuple(sorted("".join(map(str, history)) for history in world))
