"""The robust design: closed periods of several occasions, with time passing between them.

It is Kendall, Nichols and Hines's (1997), given the period in which each animal was first caught.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from jaxcr.contracts.assessment import Tally
from jaxcr.contracts.model import Bound, StudyDesign
from jaxcr.data.histories import layouts
from jaxcr.data.histories.container import Histories, with_origin
from jaxcr.data.histories.secondary import checked_secondary, for_each_occasion, from_intervals
from jaxcr.design.arrays import Values
from jaxcr.design.formula import parse_formula
from jaxcr.errors import DataError, ModelError
from jaxcr.models import tallies
from jaxcr.models.open import directed
from jaxcr.models.open.fieldwork import Fieldwork
from jaxcr.models.open.model import Open
from jaxcr.models.open.process import UNSEEN, Matrix, Process, Rate, one_each
from jaxcr.models.open.settings import OpenSettings
from jaxcr.models.open.spans import Spans
from jaxcr.models.open.survival import CAPTURE, SURVIVAL, Survival
from jaxcr.models.open.timescale import checked_intervals
from jaxcr.models.reading_variables import check_histories

LEAVING = Rate("leave", "move", plot="leaving", meaning="chance of going away for a period")
STAYING_AWAY = Rate("stay_away", "move", "staying away", "chance of staying away", first=1)


@dataclass(frozen=True)
class Stay(Survival):
    """One period alone, in which nothing happens but captures."""

    @property
    def rates(self) -> tuple[Rate, ...]:
        return (CAPTURE,)

    def transition(self, chances: Values) -> Matrix:
        return {("alive", "alive"): 1.0, ("dead", "dead"): 1.0}


@dataclass(frozen=True)
class Emigration(Survival):
    """A survivor may be away for a period. If that is random, those away are like those here."""

    is_random: bool = False

    needs = ("elapsed",)
    surviving = "surviving and not leaving for good"

    @property
    def rates(self) -> tuple[Rate, ...]:
        return SURVIVAL, CAPTURE, LEAVING, *([] if self.is_random else [STAYING_AWAY])

    @property
    def states(self) -> Mapping[str, tuple[str, ...]]:
        return one_each("alive", "away", "dead")

    def transition(self, chances: Values) -> Matrix:
        again = "leave" if self.is_random else "stay_away"
        survives, no_time_passes = chances["elapsed"] * chances["phi"], chances["1 - elapsed"]
        return {
            ("alive", "alive"): survives * chances["1 - leave"] + no_time_passes,
            ("alive", "away"): survives * chances["leave"],
            ("alive", "dead"): chances["elapsed"] * chances["1 - phi"],
            ("away", "alive"): survives * chances[f"1 - {again}"],
            ("away", "away"): survives * chances[again] + no_time_passes,
            ("away", "dead"): chances["elapsed"] * chances["1 - phi"],
            ("dead", "dead"): 1.0,
        }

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


class Periods(Fieldwork):
    """Captures within the periods are checked as a closed model's, and between them as CJS's."""

    layouts = layouts.LIVE, layouts.ROBUST
    advice: ClassVar[Mapping[str, str]] = {
        **Fieldwork.advice,
        directed.TRANSIENCE: "Try transient in the formula for phi.",
        directed.TRAP_DEPENDENCE: "Give leave and stay_away a formula each; or try mixture in p.",
        "m-array": "Try time in the formulas for phi and leave.",
        "catch by occasion": "Try period * time or (1 | period:time) in the formula for p.",
        "first captures in a period": "Try b in the formula for p.",
    }

    def tallies(self, data: Histories) -> tallies.Tallies:
        secondary = data.secondary or ()
        firsts, most = np.cumsum([0, *secondary[:-1]]), max(secondary)
        periods = np.split(data.histories > 0, firsts[1:], axis=1)
        caught = np.stack([np.pad(own, ((0, 0), (0, most - own.shape[1]))) for own in periods])
        times = np.bincount(caught.sum(axis=2).ravel(), np.tile(data.counts, len(caught)), most + 1)
        is_first = caught & (caught.cumsum(axis=2) == 1)
        found = {
            "capture frequencies": Tally(
                times[1:], "animals", "times caught in a period", range(1, most + 1), times=True
            ),
            "catch by occasion": Tally(data.counts @ caught, "animals"),
            "first captures in a period": Tally(data.counts @ is_first, "animals"),
        }
        pooled = replace(data, histories=caught.max(axis=2).T.astype(int), occasions=tuple(firsts))
        between = tallies.m_array, directed.transience, directed.trap_dependence
        return found | tallies.together(*between)(pooled) if len(caught) > 1 else found


@dataclass(frozen=True, repr=False)
class RobustDesign(Open):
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
        return Survival() if self.leave is None else Emigration(is_random=self.stay_away is None)

    def _bind(self, data: Histories) -> Bound:
        bound = super()._bind(data)
        is_open = [
            own for own in bound.revisions if "entry" not in own.arguments or self.entry is None
        ]
        return replace(bound, revisions=is_open)

    def _checked_intervals(self) -> float | tuple[float, ...] | None:
        return checked_intervals(self.intervals, may_be_zero=True)

    def _adapted(self, data: Histories) -> tuple[OpenSettings, Histories]:
        check_histories(data, layouts=self._fieldwork.layouts)
        settings = self._in_periods(data.secondary, "read_histories")
        if sum(settings.secondary) != len(data.occasions):
            raise DataError(
                f"intervals= makes {sum(settings.secondary)} occasions, but {data._origin.source} "
                f"has {len(data.occasions)}."
            )
        gaps = tuple(filter(None, data.intervals or ())) if data.secondary else ()
        return settings, with_origin(data, secondary=settings.secondary, intervals=gaps or None)

    def _designed(self, design: StudyDesign) -> tuple[OpenSettings, StudyDesign]:
        settings = self._in_periods(checked_secondary(design.get("secondary")), "the design")
        rest = {name: given for name, given in design.items() if name != "secondary"}
        if rest.setdefault("occasions", sum(settings.secondary)) != sum(settings.secondary):
            raise ModelError("The design's occasions= is not the sum of its secondary=.")
        by_occasion = for_each_occasion(design.get("occasion_covariates"), settings.secondary)
        return settings, rest | {"occasion_covariates": by_occasion}

    def _in_periods(self, secondary: tuple[int, ...] | None, source: str) -> OpenSettings:
        settings, intervals = (
            self._parsed._replace(counted=True),
            np.atleast_1d(self.intervals or 1),
        )
        if not intervals.all():
            stated, gaps = (
                from_intervals(intervals.tolist()),
                tuple(intervals[intervals > 0].tolist()),
            )
            if secondary not in (None, stated):
                raise ModelError(
                    f"The zeros in intervals= give periods of {list(stated)}, not "
                    f"{list(secondary or ())}."
                )
            secondary, settings = stated, settings._replace(intervals=gaps or None)
        if secondary is None:
            raise ModelError(
                "RobustDesign needs the number of occasions in each period. Give them to "
                f"{source}, as in secondary=[5, 4, 5]. With one occasion in each, use CJS."
            )
        entry = {"entry": parse_formula("~ 0 + time")} if self.entry else {}
        settings = settings._replace(secondary=secondary, formulas=settings.formulas | entry)
        return settings if len(secondary) > 1 else _in_one_period(settings)

    def _settings(self) -> dict[str, Any]:
        """None is not their default, so it must be kept."""
        entry = {} if self.entry is None else {"entry": self.entry}
        return super()._settings() | {"leave": self.leave, "stay_away": self.stay_away} | entry


def _in_one_period(settings: OpenSettings) -> OpenSettings:
    """Without the rates that need a second."""
    others = tuple(name for name in settings.rates if name != "p")

    def of_capture(given: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in given.items() if not name.startswith(others)}

    return settings._replace(
        process=Stay(),
        formulas={"p": settings.formulas["p"]},
        effects=tuple(name for name in settings.effects if name == "p"),
        priors=of_capture(settings.priors),
        fixed=of_capture(settings.fixed),
        notes=("with one period, there is only p to estimate beside abundance",),
    )
