"""Studies of survival, and their likelihood, written out with nothing of jaxcr's."""

import numpy as np
import pandas as pd
from scipy import optimize, special


def frame(histories, **columns):
    return pd.DataFrame({"ch": ["".join(map(str, row)) for row in histories], **columns})


def recaptures(rng, phi, p, releases, occasions=6):
    """The rates broadcast to (animals, intervals)."""
    first = np.repeat(np.arange(occasions - 1), releases)
    since = np.arange(occasions) - first[:, None]
    lived, caught = (rng.random((len(first), occasions - 1)) < rate for rate in (phi, p))
    is_alive = np.cumprod(lived | (since[:, 1:] <= 0), axis=1) > 0
    return 1 * ((since == 0) | np.pad(is_alive & caught & (since[:, 1:] > 0), ((0, 0), (1, 0))))


def moves(rng, if_stayed, if_moved, releases=120, occasions=6):
    """Between two sites. The chance of staying depends on what the animal did last time."""
    caught = recaptures(rng, 0.85, 0.7, releases, occasions)
    site, stayed = rng.integers(2, size=len(caught)), rng.random(len(caught)) < 0.5
    sites = []
    for _ in range(occasions):
        sites.append(1 + site)
        stayed = rng.random(len(caught)) < np.where(stayed, if_stayed, if_moved)
        site = np.where(stayed, site, 1 - site)
    return caught * np.transpose(sites)


def log_likelihood(histories, phi, p):
    phi, p = (np.broadcast_to(x, (len(histories), histories.shape[1] - 1)) for x in (phi, p))
    steps = np.arange(histories.shape[1] - 1)
    first, last = histories.argmax(axis=1), steps[-1] + 1 - histories[:, ::-1].argmax(axis=1)
    never = np.ones(histories.shape)
    for t in steps[::-1]:
        never[:, t] = 1 - phi[:, t] + phi[:, t] * (1 - p[:, t]) * never[:, t + 1]
    between = (first[:, None] <= steps) & (steps < last[:, None])
    known = np.log(phi * np.where(histories[:, 1:], p, 1 - p)) * between
    return known.sum() + np.log(never[np.arange(len(last)), last]).sum()


def least_deviance(log_likelihood, size):
    """Of a function of so many chances."""
    found = optimize.minimize(lambda x: -2 * log_likelihood(special.expit(x)), np.zeros(size))
    return found.fun
