"""What any open model can say, in one form."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcr.design.formula import Formula
from jaxcr.design.predictor import MIXTURE
from jaxcr.design.priors import Fixed, Priors
from jaxcr.errors import ModelError, listed
from jaxcr.models.open.process import Process, Rate
from jaxcr.models.variables import Request

_FROM_MARKING = "cohort", "Cohort", "transient"


class OpenSettings(NamedTuple):
    process: type[Process]
    formulas: dict[str, Formula]  # Each rate's; psi's if there are moves; entry's if animals enter.
    kinds: Mapping[str, str]
    intervals: float | tuple[float, ...] | None
    priors: Priors
    fixed: Fixed
    counted: bool = False  # Whether first captures are modelled too, which gives N.
    effects: tuple[str, ...] = ()  # The parameters with a random effect.
    age_classes: int | None = None
    forbidden: tuple[tuple[str, str], ...] = ()
    independent: bool = False
    typical_interval: float | None = None
    age_in_occasions: bool = False
    interval_unit: str = ""  # Such as "year", if the data's dates gave the intervals.
    mixtures: int = 2
    initial_age: str | None = None

    @property
    def rates(self) -> dict[str, Rate]:
        return {rate.name: rate for rate in self.process.rates}

    @property
    def survival(self) -> str:
        """The name of the rate that is per unit of time."""
        (name,) = (rate.name for rate in self.process.rates if rate.kind == "survival")
        return name

    @property
    def has_states(self) -> bool:
        return "psi" in self.formulas

    @property
    def request(self) -> Request:
        # The age of an animal that is not yet marked is unknown.
        built_in = ["time", "Time"] if self.counted else ["time", "Time", "age", "Age"]
        optional = ["B", MIXTURE, *([] if self.counted else _FROM_MARKING)]
        if self.has_states:
            built_in, optional = [*built_in, "state"], [*optional, "move", "to"]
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
        return not self.counted and bool({"age", "Age", *_FROM_MARKING} & set(self.request.names))

    def lengths(self, occasions: tuple[int, ...]) -> np.ndarray:
        """Of each step. The first leads to the first occasion, and is a stand-in."""
        gaps, given = np.diff(occasions), np.asarray(self.intervals or 1.0)
        if self.intervals is None and np.ptp(gaps):
            raise ModelError(
                f"The occasions {listed(occasions)} are unevenly spaced. Give the time between "
                f"them, as intervals=[{listed(gaps)}], or intervals=1 if it is always the same."
            )
        if given.shape not in ((), gaps.shape):
            raise ModelError(
                f"{len(occasions)} occasions have {len(gaps)} intervals, but intervals= gives "
                f"{given.size}."
            )
        return np.r_[1.0, np.broadcast_to(given, gaps.shape)]
