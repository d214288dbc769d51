"""Survival from recaptures, dead recoveries, and sightings of the living at any time (Barker 1997).

A step's event is what was heard in the interval, together with the capture that ends it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import ClassVar

import numpy as np

from jaxcr.contracts.assessment import Tally
from jaxcr.data.histories import layouts
from jaxcr.data.histories.container import Histories
from jaxcr.hmm.fates import LiveAndDeadFinds, with_fates
from jaxcr.hmm.model import ByAge
from jaxcr.hmm.moves import Spans
from jaxcr.hmm.process import TRUE_SURVIVAL, UNSEEN, Matrix, Process
from jaxcr.hmm.settings import OpenSettings
from jaxcr.individuals.tallies import Tallies
from jaxcr.models.dead_encounters import FIDELITY, REPORTING, RecaptureAndRecovery
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.parameter import CAPTURE, Parameter

SIGHTING = Parameter("R", "logit", "interval", "chance that a survivor is sighted", "sighting")
LAST_SIGHTING = Parameter(
    "R_dead",
    "logit",
    "interval",
    "chance of a sighting before an unreported death",
    "last sighting",
)
RETURN = Parameter(
    "F_return", "logit", "move", "chance of returning to the study area", "return", first=1
)
_CAUGHT, _DEAD, _SIGHTED, _BOTH = layouts.RESIGHTING_CODES


@dataclass(frozen=True)
class Resighting(RecaptureAndRecovery):
    """An animal is caught only in the study area, but is sighted and found dead anywhere."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return TRUE_SURVIVAL, CAPTURE, REPORTING, SIGHTING, LAST_SIGHTING, FIDELITY, RETURN

    @property
    def events(self) -> Mapping[str, tuple[str, ...]]:
        names = "caught", "found dead", "sighted", "sighted and caught"
        return {name: (code,) for name, code in zip(names, layouts.RESIGHTING_CODES, strict=True)}

    def transition(self, chances: Values) -> Matrix:
        return {
            **super().transition(chances),
            ("gone", "alive"): chances["S"] * chances["F_return"],
            ("gone", "gone"): chances["S"] * chances["1 - F_return"],
        }

    @property
    def scalable(self) -> tuple[str, ...]:
        return "F", "F_return"

    def over(self, chances: Values, spans: Spans, xp: ModuleType) -> Values:
        here, gone = spans.of_two_states(chances["1 - F"], chances["F_return"], xp)
        return dict(zip(("F", "1 - F", "F_return", "1 - F_return"), (*here, *gone), strict=True))

    def emission(self, chances: Values) -> Matrix:
        return {
            ("alive", "caught"): chances["1 - R"] * chances["p"],
            ("alive", "sighted"): chances["R"] * chances["1 - p"],
            ("alive", "sighted and caught"): chances["R"] * chances["p"],
            ("alive", UNSEEN): chances["1 - R"] * chances["1 - p"],
            ("gone", "sighted"): chances["R"],
            ("gone", UNSEEN): chances["1 - R"],
            ("newly dead", "found dead"): chances["r"],
            ("newly dead", "sighted"): chances["1 - r"] * chances["R_dead"],
            ("newly dead", UNSEEN): chances["1 - r"] * chances["1 - R_dead"],
            ("dead", UNSEEN): 1.0,
        }


class Sightings(LiveAndDeadFinds):
    layouts = layouts.RESIGHTINGS, layouts.LIVE_DEAD
    advice: ClassVar[Mapping[str, str]] = {
        **LiveAndDeadFinds.advice,
        "sightings by interval": "Try time or (1 | time) in the formula for R.",
        "times sighted": "Try mixture or (1 | animal) in the formula for R.",
    }

    def tallies(self, data: Histories) -> Tallies:
        is_sighted, intervals = data._has_code(_SIGHTED, _BOTH)[:, 1:], data.occasions[:-1]
        times = np.bincount(is_sighted.sum(axis=1), data.counts, len(data.occasions))
        return super().tallies(data) | {
            "sightings by interval": Tally(data.counts @ is_sighted, "animals", "from", intervals),
            "times sighted": Tally(times, "animals", "intervals", range(len(times)), times=True),
        }

    def captures(self, data: Histories) -> Histories:
        return replace(data, histories=1 * data._has_code(_CAUGHT, _BOTH), states=(_CAUGHT,))


@dataclass(frozen=True, repr=False)
class Barker(ByAge):
    """True survival, from recaptures, dead recoveries and sightings between the occasions.

    Args:
        S, p, r, F: As in `LiveDead`.
        R: The formula for the chance that an animal which survives an interval is sighted in it.
        R_dead: For one that dies in it, and is not found (MARK's R').
        F_return: For the chance that a survivor outside the study area returns (MARK's F').
        intervals, typical_interval, priors, fixed: As in `CJS`.
        covariates, independent_covariates, mixtures: Likewise.
        age_classes, age_in_occasions, initial_age: Likewise.

    Example:
        >>> data = jaxcr.read_histories("trout.inp")
        >>> jaxcr.fit(jaxcr.Barker(), data, seed=1)
    """

    S: str = "~ 1"
    p: str = "~ 1"
    r: str = "~ 1"
    R: str = "~ 1"
    R_dead: str = "~ 1"
    F: str = "~ 1"
    F_return: str = "~ 1"

    _title = "a joint model of recaptures, sightings and dead recoveries"
    _source = ("Barker 1997", "Biometrics 53: 666-677")
    _fieldwork = Sightings()

    @property
    def _process(self) -> Process:
        return Resighting()

    def _adapted(self, data: Histories) -> tuple[OpenSettings, Histories]:
        return with_fates(self._parsed, data, self._fieldwork.layouts)
