"""What the models of several occasions in each primary period share: where the periods lie."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from jaxcr.contracts.model import StudyDesign
from jaxcr.data.histories.container import Histories, with_origin
from jaxcr.data.histories.secondary import checked_secondary, for_each_occasion, from_intervals
from jaxcr.errors import DataError, ModelError
from jaxcr.hmm.model import Open
from jaxcr.hmm.process import Process
from jaxcr.hmm.settings import OpenSettings
from jaxcr.hmm.timescale import checked_intervals
from jaxcr.individuals.reading_variables import check_histories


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
            return self._parsed._replace(secondary=secondary or ())
        stated, gaps = from_intervals(intervals.tolist()), tuple(intervals[intervals > 0].tolist())
        if secondary not in (None, stated):
            raise ModelError(
                f"The zeros in intervals= give periods of {list(stated)}, not "
                f"{list(secondary or ())}."
            )
        return self._parsed._replace(secondary=stated, intervals=gaps or None)


def in_one_period(settings: OpenSettings, process: Process) -> OpenSettings:
    """With a process that lacks the rates which need a second period."""
    kept = [rate.name for rate in process.rates]
    others = tuple(name for name in settings.rates if name not in kept)
    return settings._replace(
        process=process,
        formulas={name: settings.formulas[name] for name in kept},
        effects=tuple(name for name in settings.effects if name in kept),
        priors={name: x for name, x in settings.priors.items() if not name.startswith(others)},
        fixed={name: x for name, x in settings.fixed.items() if not name.startswith(others)},
    )
