"""Spatial data, and their likelihood by brute force. Nothing here imports jaxcr."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

from tests import oracles


def detectors(side=4, gap=1.0):
    x, y = np.indices((side, side)).reshape(2, -1) * gap
    return pd.DataFrame({"detector": [f"d{k}" for k in range(len(x))], "x": x, "y": y})


def lattice(box, step):
    axes = (np.arange(box[k] + step / 2, box[k + 2], step) for k in range(2))
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def distances(points, traps):
    return np.linalg.norm(points[:, None] - traps[["x", "y"]].to_numpy(), axis=-1)


def chance(detection, baseline, sigma, z, distance):
    """Of a detection under an effort of 1. `baseline` is on the link scale."""
    if detection.endswith("HN"):
        shape = np.exp(-(distance**2) / (2 * sigma**2))
    elif detection.endswith("EX"):
        shape = np.exp(-distance / sigma)
    else:
        shape = -np.expm1(-((distance / sigma) ** -z))
    if len(detection) == 3:
        return -np.expm1(-np.exp(baseline) * shape)
    return special.expit(baseline) * shape


def occasion_chance(detector, y, chances, effort):
    """Of one animal's counts y at the detectors on one occasion, for each centre."""
    hazards = -effort * np.log1p(-chances)
    if detector == "count":
        return stats.poisson.pmf(y, hazards).prod(axis=1)
    if detector == "proximity":
        return np.where(y, -np.expm1(-hazards), np.exp(-hazards)).prod(axis=1)
    total = hazards.sum(axis=1) + 1e-300
    return -np.expm1(-total) * (hazards @ y) / total if y.any() else np.exp(-total)


def history_chance(detector, y, chances, effort, end=None):
    """y and effort are (occasions, detectors); `chances(t, b)` is (centres, detectors)."""
    terms = (
        occasion_chance(detector, y[t], chances(t, int(y[:t].any())), effort[t])
        for t in range(end or len(y))
    )
    return np.prod(list(terms), axis=0)


def draw_captures(detector, hazards, rng):
    """(animals, occasions, detectors) of counts, for those seen."""
    if detector == "multi":
        times = rng.exponential(size=hazards.shape) / (hazards + 1e-300)
        y = (times == times.min(axis=2, keepdims=True)) & (times < 1)
    else:
        y = rng.poisson(hazards)
    y = (y if detector == "count" else y > 0).astype(int)
    return y[y.any(axis=(1, 2))]


def table(y, traps, **covariates):
    animal, occasion, place = np.nonzero(y)
    columns = {"animal": animal, "occasion": occasion + 1, "count": y[animal, occasion, place]}
    columns |= {name: np.asarray(values)[animal] for name, values in covariates.items()}
    return pd.DataFrame(columns | {"detector": traps["detector"].to_numpy()[place]})


BOX, OCCASIONS = (-2.5, -2.5, 5.5, 5.5), 4


@cache
def plain_study():
    """Proximity detectors and HHN: the captures, the detectors, and each animal's totals."""
    rng, traps = np.random.default_rng(0), detectors()
    centres = rng.uniform(BOX[:2], BOX[2:], (60, 2))
    hazards = 0.4 * np.exp(-(distances(centres, traps) ** 2) / (2 * 0.6**2))
    y = draw_captures("proximity", np.repeat(hazards[:, None], OCCASIONS, axis=1), rng)
    return table(y, traps), traps, y.sum(axis=1)


@cache
def plain_posterior(region=(0.5, -2.5, 2.0, 1.5)):
    """Under flat priors on baseline and sigma, and 1/N. Also N in a region, and the centres."""
    _, traps, y = plain_study()
    points, seen = lattice(BOX, 0.125), len(y)
    inside = ((region[:2] < points) & (points < region[2:])).all(axis=1)
    squares, rows = distances(points, traps) ** 2, []
    grid = np.stack(np.meshgrid(np.linspace(0.08, 1.3, 41), np.linspace(0.35, 1.05, 41)))
    for baseline, sigma in grid.reshape(2, -1).T:
        hazards = baseline * np.exp(-squares / (2 * sigma**2)) + 1e-300
        each = np.exp(y @ np.log(-np.expm1(-hazards)).T - (OCCASIONS - y) @ hazards.T)
        missed = np.exp(-OCCASIONS * hazards.sum(axis=1))
        p, posterior = 1 - missed.mean(), each / each.sum(axis=1, keepdims=True)
        log_density = np.log(each.mean(axis=1) / p).sum()
        chances, share = posterior @ inside, missed @ inside / missed.sum()
        rows.append((log_density, p, chances, share, posterior @ points))
    log_density, p, chances, share, centres = map(np.array, zip(*rows, strict=True))
    weights = oracles.normalise(log_density)
    assert 1 - weights.reshape(41, 41)[1:-1, 1:-1].sum() < 1e-4, "the grid is too narrow"

    def mixed(mean, variance):
        centre, between = oracles.moments(mean, weights)
        return centre, np.sqrt(between**2 + weights @ variance)

    unseen, variance = seen * (1 - p) / p, seen * (1 - p) / p**2
    exact = {"N": mixed(seen + unseen, variance)}
    for name, values in zip(("baseline", "sigma"), grid, strict=True):
        exact[name] = oracles.moments(values.ravel(), weights)
    noise = np.sum(chances * (1 - chances), axis=1) + unseen * share * (1 - share)
    within = mixed(chances.sum(axis=1) + unseen * share, noise + variance * share**2)
    return exact, (region, within), np.tensordot(weights, centres, 1)
