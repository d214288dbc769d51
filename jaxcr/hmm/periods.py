"""What models with several occasions in each primary period share: the periods, and the checks."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from jaxcr.contracts.assessment import Tally
from jaxcr.contracts.model import StudyDesign
from jaxcr.data.histories import layouts
from jaxcr.data.histories.container import Histories, with_origin
from jaxcr.data.histories.secondary import checked_secondary, for_each_occasion, from_intervals
from jaxcr.errors import DataError, ModelError
from jaxcr.hmm import directed
from jaxcr.hmm.model import Open
from jaxcr.hmm.process import Process
from jaxcr.hmm.settings import OpenSettings
from jaxcr.hmm.study_design import Fieldwork
from jaxcr.individuals import tallies
from jaxcr.individuals.reading_variables import check_histories
from jaxcr.parameters.timescale import checked_intervals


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
        caught = np.stack(
            [np.pad(period, ((0, 0), (0, most - period.shape[1]))) for period in periods]
        )
        times = np.bincount(caught.sum(axis=2).ravel(), np.tile(data.counts, len(caught)), most + 1)
        is_first = caught & (caught.cumsum(axis=2) == 1)
        found = {
            "capture frequencies": Tally(
                times[1:], "animals", "times caught in a period", range(1, most + 1), times=True
            ),
            "catch by occasion": Tally(data.counts @ caught, "animals"),
            "first captures in a period": Tally(data.counts @ is_first, "animals"),
        }
        states = np.maximum.reduceat(data.histories, firsts, axis=1)
        pooled = replace(data, histories=states, occasions=tuple(firsts))
        between = tallies.m_array, directed.transience, directed.trap_dependence
        return found | tallies.together(*between)(pooled) if len(caught) > 1 else found


@dataclass(frozen=True, kw_only=True, repr=False)
class ByPeriod(Open):
    """The periods come from the data's `secondary`, or from zeros in `intervals` as in MARK."""

    @abstractmethod
    def _in_periods(self, settings: OpenSettings, occasions: int, source: str) -> OpenSettings:
        """The settings as the periods complete them. They have none if `source` gave none."""

    def _checked_intervals(self) -> float | tuple[float, ...] | None:
        return checked_intervals(self.intervals, may_be_zero=True)

    def _adapted(self, data: Histories) -> tuple[OpenSettings, Histories]:
        check_histories(data, self._process.has_one_code, layouts=self._fieldwork.layouts)
        occasions = len(data.occasions)
        settings = self._in_periods(self._timed(data.secondary), occasions, "read_histories")
        if sum(settings.secondary) != occasions:
            raise DataError(
                f"intervals= makes {sum(settings.secondary)} occasions, but {data._origin.source} "
                f"has {occasions}."
            )
        gaps = tuple(filter(None, data.intervals or ())) if data.secondary else ()
        return settings, with_origin(data, secondary=settings.secondary, intervals=gaps or None)

    def _designed(self, design: StudyDesign) -> tuple[OpenSettings, StudyDesign]:
        timed = self._timed(checked_secondary(design.get("secondary")))
        settings = self._in_periods(timed, design.get("occasions", 0), "the design")
        rest = {name: given for name, given in design.items() if name != "secondary"}
        if rest.setdefault("occasions", sum(settings.secondary)) != sum(settings.secondary):
            raise ModelError("The design's occasions= is not the sum of its secondary=.")
        by_occasion = for_each_occasion(design.get("occasion_covariates"), settings.secondary)
        return settings, rest | {"occasion_covariates": by_occasion}

    def _timed(self, secondary: tuple[int, ...] | None) -> OpenSettings:
        intervals = np.atleast_1d(self.intervals or 1)
        if intervals.all():
            return self._parsed.changed(secondary=secondary or ())
        stated, gaps = from_intervals(intervals.tolist()), tuple(intervals[intervals > 0].tolist())
        if secondary not in (None, stated):
            raise ModelError(
                f"The zeros in intervals= give periods of {list(stated)}, not "
                f"{list(secondary or ())}."
            )
        return self._parsed.changed(secondary=stated, intervals=gaps or None)


def in_one_period(settings: OpenSettings, process: Process) -> OpenSettings:
    """With a process that lacks the rates which need a second period."""
    kept = [rate.name for rate in process.rates]
    others = tuple(name for name in settings.rates if name not in kept)
    return settings.changed(
        process=process,
        formulas={name: settings.formulas[name] for name in kept},
        effects=tuple(name for name in settings.effects if name in kept),
        priors={name: x for name, x in settings.priors.items() if not name.startswith(others)},
        fixed={name: x for name, x in settings.fixed.items() if not name.startswith(others)},
    )
