"""When the occasions of an open study fell.

Time passes only between primary periods, and step t leads to period t. Outside a robust design,
each occasion is one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcr.hmm.settings import OpenSettings
from jaxcr.parameters.timescale import median_interval

EARLIER, JUST_CAUGHT = 1, 2
"""The responses besides 0: to a capture earlier in the period, or on the occasion before."""


@dataclass(frozen=True)
class Timetable:
    labels: tuple[int, ...]  # Of the periods
    gaps: Float[np.ndarray, " intervals"]
    periods: Int[np.ndarray, " occasions"]
    is_robust: bool

    @classmethod
    def build(cls, settings: OpenSettings, occasions: tuple[int, ...]) -> "Timetable":
        secondary = settings.secondary
        labels = tuple(range(1, len(secondary) + 1)) or occasions
        periods = np.repeat(np.arange(len(labels)), secondary or 1)
        return cls(labels, settings.gaps(labels), periods, bool(secondary))

    @cached_property
    def first_occasions(self) -> Int[np.ndarray, " periods"]:
        return np.searchsorted(self.periods, np.arange(len(self.labels)))

    @property
    def last_occasions(self) -> Int[np.ndarray, " periods"]:
        return np.r_[self.first_occasions[1:], len(self.periods)] - 1

    @cached_property
    def clock(self) -> Float[np.ndarray, " periods"]:
        """The time of each since the first."""
        return np.r_[0, np.cumsum(self.gaps)]

    @property
    def is_even(self) -> bool:
        return len(set(self.gaps)) <= 1

    @cached_property
    def typical_gap(self) -> float:
        return median_interval(self.gaps) if len(self.gaps) else 1.0

    def lengths(self, unit: float) -> Float[np.ndarray, " steps"]:
        """The first step has a stand-in."""
        return np.r_[1, self.gaps / unit]

    def ages(self, cohorts: Int[np.ndarray, " rows"]) -> Float[np.ndarray, "rows occasions"]:
        """The time since these periods."""
        return self.clock[self.periods] - self.clock[cohorts, None]

    def by_period(self, histories: Int[np.ndarray, "rows occasions"]) -> np.ndarray:
        if not self.is_robust:
            return histories
        return np.maximum.reduceat(histories, self.first_occasions, axis=1)

    def responses(self, caught: Bool[np.ndarray, "occasions ..."]) -> np.ndarray:
        """0, `EARLIER` or `JUST_CAUGHT`. In a robust design, each period begins afresh."""
        just = np.concatenate([np.zeros_like(caught[:1]), caught[:-1]])
        if not self.is_robust:
            return JUST_CAUGHT * just
        just[self.first_occasions] = False
        before = np.cumsum(caught, axis=0) - caught
        earlier = before > before[self.first_occasions[self.periods]]
        return np.where(just, JUST_CAUGHT, EARLIER * earlier)
