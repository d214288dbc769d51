"""When the occasions of an open study fell. Step t leads to occasion t."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcr.hmm.design_data import EARLIER, JUST_CAUGHT
from jaxcr.hmm.settings import OpenSettings
from jaxcr.hmm.timescale import median_interval


@dataclass(frozen=True)
class Timetable:
    """Time passes only between primary periods. Outside a robust design, each occasion is one."""

    labels: tuple[int, ...]  # Of the periods
    gaps: Float[np.ndarray, " intervals"]
    periods: Int[np.ndarray, " steps"]
    is_robust: bool

    @classmethod
    def build(cls, settings: OpenSettings, occasions: tuple[int, ...]) -> "Timetable":
        secondary = settings.secondary
        labels = tuple(range(1, len(secondary) + 1)) or occasions
        periods = np.repeat(np.arange(len(labels)), secondary or 1)
        return cls(labels, settings.gaps(labels), periods, bool(secondary))

    @cached_property
    def first_steps(self) -> Int[np.ndarray, " periods"]:
        return np.searchsorted(self.periods, np.arange(len(self.labels)))

    @property
    def last_steps(self) -> Int[np.ndarray, " periods"]:
        return np.r_[self.first_steps[1:], len(self.periods)] - 1

    @property
    def clock(self) -> Float[np.ndarray, " periods"]:
        """The time of each since the first."""
        return np.r_[0, np.cumsum(self.gaps)]

    @property
    def is_even(self) -> bool:
        return len(set(self.gaps)) <= 1

    @property
    def typical_gap(self) -> float:
        return median_interval(self.gaps) if len(self.gaps) else 1.0

    def lengths(self, unit: float) -> Float[np.ndarray, " steps"]:
        """The first step has a stand-in."""
        lengths = np.zeros(len(self.periods))
        lengths[self.first_steps] = np.r_[1, self.gaps / unit]
        return lengths

    def responses(self, caught: Bool[np.ndarray, "steps ..."]) -> Int[np.ndarray, "steps ..."]:
        """0, `EARLIER` or `JUST_CAUGHT`. In a robust design, each period begins afresh."""
        just = np.concatenate([np.zeros_like(caught[:1]), caught[:-1]])
        if not self.is_robust:
            return JUST_CAUGHT * just
        just[self.first_steps] = False
        before = np.cumsum(caught, axis=0) - caught
        earlier = before > before[self.first_steps[self.periods]]
        return np.where(just, JUST_CAUGHT, EARLIER * earlier)
