"""What the families of capture histories share in making an `Assessment`."""

from typing import Any

import numpy as np

from jaxcr.data.histories.container import Histories

CAUGHT = "the animals caught and their histories"


def records_of(data: Histories) -> tuple[Any, ...]:
    return data.histories, data.counts, data.sampled, data.removed


def removal_rates(caught: np.ndarray, removed: np.ndarray, counts: Any = 1) -> np.ndarray:
    """The share of each occasion's catch that was not released, from (rows, occasions)."""
    last = caught.shape[1] - 1 - np.argmax(caught[:, ::-1], axis=1)
    catch = np.sum(counts * caught.T, axis=1)
    return np.bincount(last, counts * removed, len(catch)) / np.maximum(catch, 1)


def removals(
    caught: np.ndarray, rates: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Where each animal has not yet been removed at these rates, and whether it ever is."""
    taken = caught & (rng.random(caught.shape) < rates)
    return np.cumsum(taken, axis=1) == taken, taken.any(axis=1)
