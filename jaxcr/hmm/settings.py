"""What any open model can say, in one form."""

from dataclasses import dataclass

import numpy as np

from jaxcr.errors import ModelError, listed
from jaxcr.hmm.process import Process
from jaxcr.hmm.study_design import RECAPTURES, Fieldwork
from jaxcr.parameters.design_data import MIXTURE
from jaxcr.parameters.parameter import Parameter, sole_survival
from jaxcr.parameters.settings import Settings

_FROM_MARKING = "cohort", "Cohort", "transient"


@dataclass(frozen=True, kw_only=True)
class OpenSettings(Settings):
    process: Process
    intervals: float | tuple[float, ...] | None
    fieldwork: Fieldwork = RECAPTURES
    counted: bool = False  # Whether first captures are modelled too, which gives abundance.
    secondary: tuple[int, ...] = ()  # The occasions in each primary period, if there are any.
    age_classes: int | None = None
    forbidden: tuple[tuple[str, str], ...] = ()
    typical_interval: float | None = None
    age_in_occasions: bool = False
    interval_unit: str = ""  # Such as "year", if the data's dates gave the intervals.
    overall: int | None = None  # The intervals over which survival is reported too; 0 for all.
    notes: tuple[str, ...] = ()

    @property
    def rates(self) -> dict[str, Parameter]:
        return {rate.name: rate for rate in self.process.rates}

    @property
    def mixed(self) -> list[str]:
        """The classes are put in order by their chance of capture, if they differ in that."""
        rates = [name for name in reversed(super().mixed) if name in self.rates]
        return sorted(rates, key=lambda name: self.rates[name].acts != "capture")

    @property
    def survival(self) -> str:
        return sole_survival(self.process.rates)

    @property
    def has_states(self) -> bool:
        return "psi" in self.formulas

    @property
    def has_entries(self) -> bool:
        """Whether it models when the unmarked enter, and so has an N for the whole study."""
        has_recruits = any(rate.is_recruitment for rate in self.process.rates)
        return self.counted and (has_recruits or not self.secondary)

    @property
    def has_pools(self) -> bool:
        """Whether it counts the unmarked of each period apart, given who was first caught then."""
        return self.counted and not self.has_entries

    @property
    def models_first_records(self) -> bool:
        return self.counted or self.fieldwork.has_sites

    @property
    def has_ages(self) -> bool:
        """Not if the unmarked are followed, whose age is unknown."""
        return not (self.has_entries or self.fieldwork.has_sites)

    @property
    def built_in(self) -> tuple[str, ...]:
        return ("time", "Time") + ("age", "Age") * self.has_ages + ("state",) * self.has_states

    @property
    def optional(self) -> tuple[str, ...]:
        of_periods = ("period", "Period", "b") if self.secondary else ()
        of_moves = ("move", "to") if self.has_states else ()
        return "B", MIXTURE, *_FROM_MARKING * self.has_ages, *of_moves, *of_periods

    @property
    def by_age(self) -> bool:
        """Whether it may matter when an animal was marked."""
        names = {"age", "Age", *_FROM_MARKING} & set(self.names)
        return self.has_ages and bool(names)

    @property
    def has_two_ages(self) -> bool:
        """Whether all are adults after one interval, so that a release needs only its own age."""
        by_marking = {"Age", *_FROM_MARKING} & set(self.names)
        return self.age_classes == 2 and self.initial_age is not None and not by_marking

    def gaps(self, occasions: tuple[int, ...]) -> np.ndarray:
        """The length of each interval between these occasions, or primary periods."""
        gaps, given = np.diff(occasions), np.asarray(self.intervals or 1.0)
        if self.intervals is None and len(set(gaps)) > 1:
            raise ModelError(
                f"The occasions {listed(occasions)} are unevenly spaced. Give the time between "
                f"them, as intervals=[{listed(gaps)}], or intervals=1 if it is always the same."
            )
        if given.shape not in ((), gaps.shape):
            raise ModelError(
                f"{len(occasions)} {'periods' if self.secondary else 'occasions'} have "
                f"{len(gaps)} intervals, but intervals= gives {given.size}."
            )
        return np.broadcast_to(given, gaps.shape).astype(float)
