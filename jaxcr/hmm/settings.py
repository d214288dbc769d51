"""What any open model can say, in one form."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcr.errors import ModelError, listed
from jaxcr.hmm.process import Process, Rate, sole_survival
from jaxcr.hmm.study_design import RECAPTURES, Fieldwork
from jaxcr.individuals.variables import Request
from jaxcr.parameters.formula import Formula
from jaxcr.parameters.predictor import MIXTURE
from jaxcr.parameters.priors import Fixed, Priors

_FROM_MARKING = "cohort", "Cohort", "transient"


class OpenSettings(NamedTuple):
    process: Process
    formulas: dict[str, Formula]  # Each rate's; and those of any choices, psi and entry.
    kinds: Mapping[str, str]
    intervals: float | tuple[float, ...] | None
    priors: Priors
    fixed: Fixed
    fieldwork: Fieldwork = RECAPTURES
    counted: bool = False  # Whether first captures are modelled too, which gives abundance.
    secondary: tuple[int, ...] = ()  # The occasions in each period of a robust design.
    effects: tuple[str, ...] = ()  # The parameters with a random effect.
    age_classes: int | None = None
    forbidden: tuple[tuple[str, str], ...] = ()
    independent: bool = False
    typical_interval: float | None = None
    age_in_occasions: bool = False
    interval_unit: str = ""  # Such as "year", if the data's dates gave the intervals.
    mixtures: int = 2
    initial_age: str | None = None
    overall: int | None = None  # The intervals over which survival is reported too; 0 for all.
    notes: tuple[str, ...] = ()

    @property
    def rates(self) -> dict[str, Rate]:
        return {rate.name: rate for rate in self.process.rates}

    @property
    def survival(self) -> str:
        return sole_survival(self.process.rates)

    @property
    def choices(self) -> list[str]:
        return [own.name for own in self.process.choices if own.name in self.formulas]

    @property
    def has_states(self) -> bool:
        return "psi" in self.formulas

    @property
    def has_entries(self) -> bool:
        """Whether it models when the unmarked enter, and so has an N for the whole study."""
        has_recruits = any(rate.kind == "recruitment" for rate in self.process.rates)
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
    def request(self) -> Request:
        built_in = ["time", "Time", "age", "Age"] if self.has_ages else ["time", "Time"]
        optional = ["B", MIXTURE, *(_FROM_MARKING if self.has_ages else [])]
        if self.has_states:
            built_in, optional = [*built_in, "state"], [*optional, "move", "to"]
        if self.secondary:
            optional = [*optional, "period", "Period", "b"]
        formulas = list(self.formulas.values())
        return Request(
            formulas,
            self.kinds,
            built_in,
            self.independent,
            optional,
            self.mixtures,
            self.initial_age,
        )

    @property
    def by_age(self) -> bool:
        """Whether it may matter when an animal was marked."""
        names = {"age", "Age", *_FROM_MARKING} & set(self.request.names)
        return self.has_ages and bool(names)

    @property
    def has_two_ages(self) -> bool:
        """Whether all are adults after one interval, so that a release needs only its own age."""
        by_marking = {"Age", *_FROM_MARKING} & set(self.request.names)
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
