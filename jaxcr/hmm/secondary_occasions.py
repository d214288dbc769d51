"""A process in primary periods, within each of which the population is closed (Pollock 1982).

The chain then takes one step for each period, and its emission is a closed history. An animal that
is there is missed with the product of the chances of missing it. If it is caught its state is
known, so the chance of its history in that period is a factor apart from the chain's sum.

Occasions on which p is the same need only be counted. Each set of those is a *kind*.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import expit

from jaxcr.hmm.timetable import JUST_CAUGHT, Timetable
from jaxcr.parameters.arrays import Array
from jaxcr.parameters.links import CERTAIN, softplus


class ClosedHistories(NamedTuple):
    """Of the animals that were caught in each period, by the state in which they were."""

    captures: Float[Array, "kinds states releases"]
    trials: Float[Array, "kinds states releases"]

    def log_likelihood(
        self, logits: Float[Array, "kinds states releases nodes"]
    ) -> Float[Array, "releases nodes"]:
        logits = jnp.clip(logits, -CERTAIN, CERTAIN)
        terms = self.captures[..., None] * logits - self.trials[..., None] * softplus(logits)
        return terms.sum(axis=(0, 1))


def log_missed_in_periods(
    logits: Float[Array, "kinds states releases nodes"],
    trials: Float[Array, "kinds releases"],
    periods: int,
    xp: ModuleType,
) -> Float[Array, "periods states releases nodes"]:
    logits = xp.clip(logits, -CERTAIN, CERTAIN)
    terms = -trials[:, None, :, None] * (np.logaddexp(0, logits) if xp is np else softplus(logits))
    return terms.reshape(periods, -1, *terms.shape[1:]).sum(axis=1)


@dataclass(frozen=True)
class InPeriods:
    """Every period has equally many kinds, of which some may never occur."""

    timetable: Timetable
    varies: bool  # Whether p differs between the occasions of a period,
    responds: bool  # and whether it changes after a capture.

    @property
    def occasions(self) -> Int[np.ndarray, " kinds"]:
        """One that is of each kind."""
        timetable = self.timetable
        each = timetable.first_occasions[:, None] + np.arange(self._width)
        return np.minimum(each, timetable.last_occasions[:, None]).repeat(self._responses)

    @property
    def responses(self) -> Int[np.ndarray, " kinds"]:
        return np.arange(len(self.occasions)) % self._responses

    def kinds(self, responses: Int[np.ndarray, "... occasions"] | int = 0) -> np.ndarray:
        """Of each occasion."""
        timetable = self.timetable
        within = np.arange(len(timetable.periods)) - timetable.first_occasions[timetable.periods]
        times = timetable.periods * self._width + within * self.varies
        return times * self._responses + responses * self.responds

    def tally(
        self, flags: Bool[np.ndarray, "rows occasions"], responses: np.ndarray | int = 0
    ) -> Float[np.ndarray, "rows kinds"]:
        rows, count = len(flags), len(self.occasions)
        index = self.kinds(responses) + count * np.arange(rows)[:, None]
        return np.bincount(index[flags > 0], minlength=rows * count).reshape(rows, -1) * 1.0

    def in_one_order(self, histories: Int[np.ndarray, "rows occasions"]) -> np.ndarray:
        """With each period's captures last, if that changes no chance. More are then alike."""
        if self.varies or self.responds:
            return histories
        offsets = self.timetable.periods * (histories.max() + 1)
        return np.sort(histories + offsets, axis=1) - offsets

    def first_captures(
        self, logits: Float[np.ndarray, "kinds ..."], sampled: Bool[np.ndarray, "occasions ..."]
    ) -> Float[np.ndarray, "occasions ..."]:
        """The chance of capture for one not yet caught in its period, given that it will be."""
        logits, timetable = logits[self.kinds()], self.timetable
        later = np.triu(timetable.periods[:, None] == timetable.periods)
        log_missed = np.tensordot(later, -np.logaddexp(0, logits) * sampled, 1)
        return expit(logits) * sampled / np.maximum(-np.expm1(log_missed), 1e-300)

    def simulated(
        self,
        events: Int[np.ndarray, "animals periods"],
        logits: Float[np.ndarray, "kinds states animals"],
        sampled: Bool[np.ndarray, "#animals occasions"],
        rng: np.random.Generator,
    ) -> Int[np.ndarray, "animals occasions"]:
        """Histories, given the state in which each animal was caught in each period, or 0."""
        periods, animals = self.timetable.periods, np.arange(len(events))
        states = (events.T[periods[self.occasions]] - 1).clip(0, logits.shape[1] - 1)
        logits = np.broadcast_to(logits, (*logits.shape[:2], len(events)))
        logits = np.take_along_axis(logits, states[:, None], axis=1)[:, 0]
        first, unmarked = self.first_captures(logits, sampled.T), self.kinds()
        caught = np.zeros(first.shape, dtype=bool)
        for t, uniform in enumerate(rng.random(first.shape)):
            response = self.timetable.responses(caught)[t]
            again = expit(logits[unmarked[t] + response * self.responds, animals]) * sampled[:, t]
            caught[t] = uniform < np.where(response > 0, again, first[t])
        return caught.T * events[:, periods]

    @cached_property
    def _width(self) -> int:
        return int(np.bincount(self.timetable.periods).max()) if self.varies else 1

    @property
    def _responses(self) -> int:
        return JUST_CAUGHT + 1 if self.responds else 1
