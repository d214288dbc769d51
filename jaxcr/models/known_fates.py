"""Survival of animals or nests whose every death is noticed."""

from collections.abc import Mapping
from dataclasses import dataclass

from jaxcr.data.histories import layouts
from jaxcr.data.histories.container import Histories, individual
from jaxcr.data.histories.nests import AGE_FOUND
from jaxcr.data.tables.periods import days_in
from jaxcr.errors import ModelError, whole_number
from jaxcr.hmm.fates import as_known_fates
from jaxcr.hmm.model import ByAge
from jaxcr.hmm.process import TRUE_SURVIVAL, UNSEEN, Matrix, Process, one_each
from jaxcr.hmm.settings import OpenSettings
from jaxcr.hmm.study_design import NestVisits, Tracking
from jaxcr.individuals.reading_variables import check_histories
from jaxcr.individuals.variables import matching
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.parameter import Parameter


@dataclass(frozen=True)
class Visited(Process):
    """Each visit shows whether it is alive. A death may have been at any time since the last."""

    surviving = "surviving"
    final_events = ("found dead",)
    needs_sampled = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (TRUE_SURVIVAL,)

    @property
    def states(self) -> Mapping[str, tuple[str, ...]]:
        return one_each("alive", "dead")

    @property
    def events(self) -> Mapping[str, tuple[str, ...]]:
        return {"found alive": ("1",), "found dead": ("2",)}

    def transition(self, chances: Values) -> Matrix:
        return {
            ("alive", "alive"): chances["S"],
            ("alive", "dead"): chances["1 - S"],
            ("dead", "dead"): 1.0,
        }

    def emission(self, chances: Values) -> Matrix:
        return {
            ("alive", "found alive"): chances["sampled"],
            ("alive", UNSEEN): chances["1 - sampled"],
            ("dead", "found dead"): chances["sampled"],
            ("dead", UNSEEN): chances["1 - sampled"],
        }


@dataclass(frozen=True)
class Watched(Visited):
    """An interval that was not watched counts for nothing: a death in it would be unknown."""

    def transition(self, chances: Values) -> Matrix:
        return {
            ("alive", "alive"): chances["sampled"] * chances["S"] + chances["1 - sampled"],
            ("alive", "dead"): chances["sampled"] * chances["1 - S"],
            ("dead", "dead"): 1.0,
        }


@dataclass(frozen=True)
class Timed(Visited):
    """Dates show the share of each interval that was watched, up to the very `day` of a death.

    The likelihood is that of a constant hazard within the interval. A death on an earlier day is
    an event too, which only a replicate of the data can have.
    """

    day: float  # In intervals

    final_events = ("found dead", "died sooner")  # type: ignore[assignment]

    @property
    def events(self) -> Mapping[str, tuple[str, ...]]:
        return {**super().events, "died sooner": ("3",)}

    def transition(self, chances: Values) -> Matrix:
        survives = chances["S"] ** chances["sampled"]
        return {
            ("alive", "alive"): survives,
            ("alive", "dead"): 1 - survives,
            ("dead", "dead"): 1.0,
        }

    def emission(self, chances: Values) -> Matrix:
        share = chances["sampled"]
        survives = chances["S"] ** share
        to_the_last_day = chances["S"] ** ((share - self.day) * (share > self.day))
        unwatched = (share == 0) + 1e-12
        dies = 1 - survives + unwatched
        return {
            ("alive", "found alive"): 1.0 * (share > 0),
            ("alive", UNSEEN): 1.0 * (share == 0),
            ("dead", "found dead"): (to_the_last_day - survives) / dies,
            ("dead", "died sooner"): (1 - to_the_last_day) / dies,
            ("dead", UNSEEN): unwatched / dies,
        }


@dataclass(frozen=True, repr=False)
class KnownFate(ByAge):
    """Survival of animals that are followed, as by radio. They may enter late, or be censored.

    The draws have `S_overall` too: survival from the first occasion to the last.

    Args:
        S: The formula for survival, as in `CJS`.
        intervals, typical_interval, priors, fixed: As in `CJS`.
        covariates, independent_covariates, mixtures: Likewise.
        age_classes, age_in_occasions, initial_age: Likewise.

    Example:
        >>> data = jaxcr.read_histories("collars.csv", period="month")
        >>> jaxcr.fit(jaxcr.KnownFate("~ Time"), data, seed=1)
    """

    S: str = "~ 1"

    _title = "a known-fate model with staggered entry"
    _source = ("Pollock et al. 1989", "Journal of Wildlife Management 53: 7-15")
    _fieldwork = Tracking()

    @property
    def _process(self) -> Process:
        return Watched()

    @property
    def _parsed(self) -> OpenSettings:
        return super()._parsed.changed(overall=0)

    def _adapted(self, data: Histories) -> tuple[OpenSettings, Histories]:
        settings, data = as_known_fates(self._parsed, data)
        if data.sampled.dtype == bool:
            return settings, data
        return settings.changed(process=Timed(1 / days_in(data._origin.interval_unit))), data


@dataclass(frozen=True, repr=False)
class NestSurvival(ByAge):
    """The daily survival of nests, from visits on any days (Dinsmore, White and Knopf 2002).

    Args:
        S: The formula for it, as in `CJS`. `Time` is the days since the
            first of the study, and `Age` the nest's age.
        nesting_days: From the first egg to success. The draws then have `S_overall`, the chance
            that a nest lasts so long.
        initial_age: The column of ages when found. By default it is AgeFound, or follows from
            MARK's AgeDay1.
        intervals, typical_interval, priors, fixed: As in `CJS`.
        covariates, independent_covariates, mixtures: Likewise.
        age_classes, age_in_occasions: Likewise.

    Example:
        >>> data = jaxcr.read_histories("nests.csv")
        >>> jaxcr.fit(jaxcr.NestSurvival(nesting_days=24), data, seed=1)
    """

    S: str = "~ 1"
    nesting_days: int | None = None

    _title = "a model of daily nest survival"
    _source = ("Dinsmore et al. 2002", "Ecology 83: 3476-3488")
    _fieldwork = NestVisits()

    @property
    def _process(self) -> Process:
        return Visited()

    @property
    def _parsed(self) -> OpenSettings:
        if self.nesting_days is None:
            return super()._parsed.changed(notes=("nesting_days= would give nest success too",))
        days = whole_number("nesting_days", self.nesting_days, 1, 400)
        return super()._parsed.changed(
            overall=days, notes=(f"S_overall is nest success: survival from age 0 to {days} days",)
        )

    def _adapted(self, data: Histories) -> tuple[OpenSettings, Histories]:
        check_histories(data, one_state=False, layouts=[layouts.NEST])
        settings = self._parsed
        needs_ages = {"age", "Age"} & set(settings.names) and self.initial_age is None
        if not needs_ages or data._is_simulated:
            return settings, data
        if not matching(AGE_FOUND, individual(data)):
            raise ModelError(
                f"{self.S!r} needs each nest's age on the day that it was found. Name that column "
                "in initial_age=."
            )
        return settings.changed(initial_age=AGE_FOUND), data
