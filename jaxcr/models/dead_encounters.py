"""Survival from marked animals that are found dead (Seber 1970; Burnham 1993)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from jaxcr.data.histories import layouts
from jaxcr.data.histories.container import Histories
from jaxcr.data.histories.live_dead import of_another_type
from jaxcr.hmm.fates import DeadFinds, FindsByState, LiveAndDeadFinds, seem_watched, with_fates
from jaxcr.hmm.model import ByAge, ByState
from jaxcr.hmm.moves import Spans
from jaxcr.hmm.process import TRUE_SURVIVAL, UNSEEN, DerivedRate, Matrix, Process, one_each
from jaxcr.hmm.settings import OpenSettings
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.parameter import CAPTURE, Parameter

REPORTING = Parameter("r", "logit", "interval", "chance that a death is reported", "reporting")
FIDELITY = Parameter("F", "logit", "move", "chance of staying in the study area", "fidelity")


def _dies_and_is_reported(survival: Array, reporting: Array) -> Array:
    return (1 - survival) * reporting


RECOVERY = DerivedRate(
    "f", ("S", "r"), _dies_and_is_reported, "recovery", "chance of a recovery", is_per_unit=False
)


@dataclass(frozen=True)
class Recovery(Process):
    """An animal is never met alive again. Its death is reported soon, or never."""

    death: str = layouts.FATES[1]  # Its code in the histories.

    surviving = "surviving"
    final_events = ("found dead",)
    derived = (RECOVERY,)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return TRUE_SURVIVAL, REPORTING

    @property
    def states(self) -> Mapping[str, tuple[str, ...]]:
        return one_each("alive", "newly dead", "dead")

    @property
    def events(self) -> Mapping[str, tuple[str, ...]]:
        return {"caught": ("1",), "found dead": (self.death,)}

    def transition(self, chances: Values) -> Matrix:
        return {
            ("alive", "alive"): chances["S"],
            ("alive", "newly dead"): chances["1 - S"],
            ("newly dead", "dead"): 1.0,
            ("dead", "dead"): 1.0,
        }

    def emission(self, chances: Values) -> Matrix:
        return {
            ("alive", UNSEEN): 1.0,
            ("newly dead", "found dead"): chances["r"],
            ("newly dead", UNSEEN): chances["1 - r"],
            ("dead", UNSEEN): 1.0,
        }


@dataclass(frozen=True)
class RecaptureAndRecovery(Recovery):
    """It can be caught until it leaves for good, and is found dead wherever it dies."""

    derived = ()  # type: ignore[assignment]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return TRUE_SURVIVAL, CAPTURE, REPORTING, FIDELITY

    @property
    def states(self) -> Mapping[str, tuple[str, ...]]:
        return one_each("alive", "gone", "newly dead", "dead")

    def transition(self, chances: Values) -> Matrix:
        return {
            **super().transition(chances),
            ("alive", "alive"): chances["S"] * chances["F"],
            ("alive", "gone"): chances["S"] * chances["1 - F"],
            ("gone", "gone"): chances["S"],
            ("gone", "newly dead"): chances["1 - S"],
        }

    @property
    def scalable(self) -> tuple[str, ...]:
        return ("F",)

    def over(self, chances: Values, spans: Spans, xp: ModuleType) -> Values:
        staying, leaving = spans.of_two_states(chances["1 - F"], 0 * chances["F"], xp)[0]
        return {"F": staying, "1 - F": leaving}

    def emission(self, chances: Values) -> Matrix:
        return {
            **super().emission(chances),
            ("alive", "caught"): chances["p"],
            ("alive", UNSEEN): chances["1 - p"],
            ("gone", UNSEEN): 1.0,
        }


@dataclass(frozen=True, repr=False)
class DeadRecovery(ByAge):
    """Survival from rings or tags that are sent in when their animals die.

    The draws have Brownie's recovery rate `f` too, which is (1 - S) r.

    Args:
        S, r: Formulas as in `CJS`, for survival and for the chance that
            a death is reported.
        intervals, typical_interval, priors, fixed: As in `CJS`.
        covariates, independent_covariates, mixtures: Likewise.
        age_classes, age_in_occasions, initial_age: Likewise.

    Example:
        >>> data = jaxcr.read_histories("rings.inp")
        >>> jaxcr.fit(jaxcr.DeadRecovery(), data, seed=1)
    """

    S: str = "~ 1"
    r: str = "~ 1"

    _title = "a dead-recovery model"
    _source = ("Seber 1970", "Biometrika 57: 313-318")
    _fieldwork = DeadFinds()

    @property
    def _process(self) -> Process:
        return Recovery()

    def _adapted(self, data: Histories) -> tuple[OpenSettings, Histories]:
        settings, data = with_fates(self._parsed, data)
        if ((data.histories == 1).sum(axis=1) > 1).any():
            raise of_another_type(data)
        if seem_watched(data) and "r" not in (*self.fixed, *self.priors):
            raise of_another_type(data, "Or give r a prior or a fixed value.")
        return settings, replace(data, sampled=np.ones_like(data.sampled))


@dataclass(frozen=True, repr=False)
class LiveDead(ByAge, ByState):
    """True survival, apart from leaving for good, from live recaptures and dead recoveries.

    Args:
        S, p, r, F: Formulas as in `CJS`, for survival, capture, the
            chance that a death is reported, and the chance that a survivor stays in the area.
        psi, forbidden: As in `Multistate`. S and r may then differ by the `state` that an animal
            is in as the interval begins.
        intervals, typical_interval, priors, fixed: As in `CJS`.
        covariates, independent_covariates, mixtures: Likewise.
        age_classes, age_in_occasions, initial_age: Likewise.

    Example:
        >>> data = jaxcr.read_histories("swans.inp")
        >>> jaxcr.fit(jaxcr.LiveDead(), data, seed=1)
    """

    S: str = "~ 1"
    p: str = "~ 1"
    r: str = "~ 1"
    F: str = "~ 1"

    _title = "a joint model of live recaptures and dead recoveries"
    _source = (
        "Burnham 1993",
        "In Marked Individuals in the Study of Bird Population, 199-213. Birkhäuser",
    )
    _fieldwork = LiveAndDeadFinds()

    @property
    def _process(self) -> Process:
        if self.psi is None:
            return RecaptureAndRecovery()
        return self._with_states(RecaptureAndRecovery(death=layouts.DEAD))

    @property
    def _parsed(self) -> OpenSettings:
        settings = super()._parsed
        return settings.changed(fieldwork=FindsByState()) if settings.has_states else settings

    def _adapted(self, data: Histories) -> tuple[OpenSettings, Histories]:
        if self.psi is not None:
            return with_fates(self._parsed, data, FindsByState.layouts)
        settings, data = with_fates(self._parsed, data)
        is_narrower = seem_watched(data) or (data.histories == 1).sum(axis=1).max() == 1
        if is_narrower and "p" not in (*self.fixed, *self.priors) and not data._is_simulated:
            raise of_another_type(data, "Or give p a prior or a fixed value.")
        return settings, data
