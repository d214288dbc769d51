"""The robust design: closed periods of several occasions, with time passing between them.

It is Kendall, Nichols and Hines's (1997), given the period in which each animal was first caught.
With recruitment, that period is modelled too, as by Pradel (1996).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np

from jaxcr.contracts.model import Bound
from jaxcr.data.histories.container import Histories
from jaxcr.errors import DataError, ModelError
from jaxcr.hmm.combinators import WithRecruits
from jaxcr.hmm.model import ByState
from jaxcr.hmm.moves import Spans
from jaxcr.hmm.periods import ByPeriod, Periods, in_one_period
from jaxcr.hmm.process import UNSEEN, Matrix, Process, Survival, one_each
from jaxcr.hmm.settings import OpenSettings
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.formula import parse_formula
from jaxcr.parameters.parameter import CAPTURE, SURVIVAL, Parameter

LEAVING = Parameter("leave", "logit", "move", "chance of going away for a period", "leaving")
STAYING_AWAY = Parameter(
    "stay_away", "logit", "move", "chance of staying away", "staying away", first=1
)


@dataclass(frozen=True)
class Stay(Survival):
    """One period alone, in which nothing happens but captures."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (CAPTURE,)

    def transition(self, chances: Values) -> Matrix:
        return {("alive", "alive"): 1.0, ("dead", "dead"): 1.0}


@dataclass(frozen=True)
class Emigration(Survival):
    """A survivor may be away for a period. If that is random, those away are like those here."""

    is_random: bool = False
    enters_away: bool = False  # Whether a newcomer is as likely as any other to be away.

    surviving = "surviving and not leaving for good"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return SURVIVAL, CAPTURE, LEAVING, *([] if self.is_random else [STAYING_AWAY])

    @property
    def states(self) -> Mapping[str, tuple[str, ...]]:
        return one_each("alive", "away", "dead")

    def transition(self, chances: Values) -> Matrix:
        return {
            ("alive", "alive"): chances["phi"] * chances["1 - leave"],
            ("alive", "away"): chances["phi"] * chances["leave"],
            ("alive", "dead"): chances["1 - phi"],
            ("away", "alive"): chances["phi"] * chances[f"1 - {self._again}"],
            ("away", "away"): chances["phi"] * chances[self._again],
            ("away", "dead"): chances["1 - phi"],
            ("dead", "dead"): 1.0,
        }

    def entering(self, chances: Values) -> Values:
        if not self.enters_away:
            return super().entering(chances)
        leaves, returns = chances["leave"], chances[f"1 - {self._again}"] + 1e-15
        return {"alive": returns / (leaves + returns), "away": leaves / (leaves + returns)}

    @property
    def _again(self) -> str:
        return "leave" if self.is_random else "stay_away"

    @property
    def scalable(self) -> tuple[str, ...]:
        return ("leave",) if self.is_random else ("leave", "stay_away")

    def over(self, chances: Values, spans: Spans, xp: ModuleType) -> Values:
        if self.is_random:  # Any number of such steps is like one.
            return {}
        here, away = spans.of_two_states(chances["leave"], chances["1 - stay_away"], xp)
        names = "1 - leave", "leave", "1 - stay_away", "stay_away"
        return dict(zip(names, (*here, *away), strict=True))

    def emission(self, chances: Values) -> Matrix:
        return {**super().emission(chances), ("away", UNSEEN): 1.0}


@dataclass(frozen=True, repr=False)
class RobustDesign(ByPeriod, ByState):
    """Survival, temporary emigration, and abundance in each period.

    The draws have `N_t`, the animals present in each period, and the `unmarked` among them.

    Args:
        phi: As in `CJS`, with periods in place of occasions.
        p: As in `Closed`, and over `period`. `time` is the occasion within a period, and `b` and
            `B` begin afresh in each.
        leave: The formula for the chance that an animal that is here is away in the next period
            (MARK's gamma''). With None, no animal is ever away.
        stay_away: Likewise for one that is away (gamma'). With None it is the same as `leave`,
            which is random emigration.
        entry: Whether to follow the unmarked from when they enter. If animals differ, those still
            unmarked grow shyer with each period, and only this allows for it. By default it is
            done where needed. The draws then have `entry`, the share that enters by each period.
        f: As in `Pradel`. The draws then have `f`, `growth`, `entries` and `N`, and no `unmarked`.
        psi, forbidden: As in `Multistate`, between periods. `N_t` is then by state, and the draws
            have `initial`, the states' shares among the unmarked of each period.
        intervals: The time between the periods; or, as in MARK, between all the occasions, with 0
            within a period.
        heterogeneity, age_classes, typical_interval, priors, fixed: As in `CJS`.
        covariates, independent_covariates, mixtures: Likewise.

    Example:
        >>> data = jaxcr.read_histories("dolphins.csv", secondary=[4, 4, 4, 4])
        >>> jaxcr.fit(jaxcr.RobustDesign(leave=None), data, seed=1)
    """

    phi: str = "~ 1"
    p: str = "~ 1"
    leave: str | None = "~ 1"
    stay_away: str | None = "~ 1"
    heterogeneity: bool | str = False
    age_classes: int | None = None
    entry: bool | None = field(default=None, kw_only=True)
    f: str | None = field(default=None, kw_only=True)

    _title = "a robust-design model"
    _source = ("Kendall et al. 1997", "Ecology 78: 563-578")
    _fieldwork = Periods()
    _instead_of_total = "It has N_t, for each period, in its summary."

    @property
    def _process(self) -> Process:
        if self.entry not in (None, True, False):
            raise ModelError(f"entry is True or False, not {self.entry!r}.")
        if self.leave is None and self.stay_away not in (None, "~ 1"):
            raise ModelError("With leave=None no animal is away, so stay_away takes no formula.")
        if self.entry is not None and self.f is not None:
            raise ModelError("With f, entry follows from recruitment. Leave entry= out.")
        away = Emigration(is_random=self.stay_away is None, enters_away=self.f is not None)
        process = self._with_states(Survival() if self.leave is None else away)
        return process if self.f is None else WithRecruits(process)

    @property
    def _parsed(self) -> OpenSettings:
        settings = super()._parsed
        wanted = {"entry": self.entry, "initial": settings.has_states}
        shares = {name: parse_formula("~ 0 + time") for name in wanted if wanted[name]}
        for name in ("phi", "f") if self.f is not None and settings.has_states else ():
            if "state" in settings.formulas[name].variables:
                raise ModelError(f"With f, all states grow as one, so {name} cannot use state.")
        return settings.changed(formulas=settings.formulas | shares, counted=True)

    def _bind(self, data: Histories) -> Bound:
        bound = super()._bind(data)
        is_open = [
            revision
            for revision in bound.revisions
            if "entry" not in revision.arguments or self.entry is None
        ]
        return replace(bound, revisions=is_open)

    def _adapted(self, data: Histories) -> tuple[OpenSettings, Histories]:
        settings, data = super()._adapted(data)
        firsts = np.cumsum([0, *settings.secondary[:-1]])
        highest = np.maximum.reduceat(data.histories, firsts, axis=1)
        differs = data.histories != np.repeat(highest, settings.secondary, axis=1)
        for row, occasion in np.argwhere(differs & (data.histories > 0)):
            raise DataError(
                f"{data._origin.where(row, data._origin.columns[occasion])}: this animal has two "
                "states in one period, but moves only between periods. Give it one of them."
            )
        return settings, data

    def _in_periods(self, settings: OpenSettings, occasions: int, source: str) -> OpenSettings:
        if not settings.secondary:
            raise ModelError(
                "RobustDesign needs the number of occasions in each period. Give them to "
                f"{source}, as in secondary=[5, 4, 5]. With one occasion in each, use CJS."
            )
        if len(settings.secondary) > 1:
            return settings
        if settings.has_states:
            raise ModelError("psi needs two or more periods. For one, use Closed with groups.")
        note = "with one period, there is only p to estimate beside abundance"
        return in_one_period(settings, Stay()).changed(notes=(note,))

    def _settings(self) -> dict[str, Any]:
        """None is not their default, so it must be kept."""
        entry = {} if self.entry is None else {"entry": self.entry}
        return super()._settings() | {"leave": self.leave, "stay_away": self.stay_away} | entry
