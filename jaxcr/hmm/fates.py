"""Records of deaths in the form that each model takes them; and how dead finds are checked."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from jaxcr.contracts.assessment import Tally
from jaxcr.data.histories import layouts
from jaxcr.data.histories.container import Histories, with_origin
from jaxcr.data.histories.live_dead import of_another_type, with_deaths
from jaxcr.data.tables.periods import days_in
from jaxcr.errors import DataError
from jaxcr.hmm import directed
from jaxcr.hmm.settings import OpenSettings
from jaxcr.hmm.study_design import Fieldwork
from jaxcr.individuals import tallies
from jaxcr.individuals.reading_variables import check_histories

_WITH_DEATHS = layouts.LIVE_DEAD, layouts.FATE_LOG
_TELLING_DEATHS = 10


class DeadFinds(Fieldwork):
    layouts: ClassVar[tuple[str, ...]] = _WITH_DEATHS
    has_fates = True
    advice: ClassVar[Mapping[str, str]] = {
        "recovery matrix": "Try time or (1 | time) in the formulas for S and r.",
        "recoveries by age": "Try age in the formula for S or r, with age_classes=2.",
    }

    def tallies(self, data: Histories) -> tallies.Tallies:
        count, marked = len(data.occasions), np.argmax(data.histories > 0, axis=1)
        found = np.argmax(data._is_death, axis=1)  # 0 if never
        matrix = np.bincount(marked * count + found, data.counts, count**2).reshape(count, count)
        ages = np.bincount((found - marked).clip(0), data.counts, count)[1:]
        return {
            "recovery matrix": Tally(matrix[:-1], "animals in a cell"),
            "recoveries by age": Tally(
                ages, "recoveries", "interval since marking", range(1, count)
            ),
        }

    def sampled(self, occasions: int) -> np.ndarray:
        return np.arange(occasions) < occasions - 1


class LiveAndDeadFinds(DeadFinds):
    advice: ClassVar[Mapping[str, str]] = {
        **Fieldwork.advice,
        **DeadFinds.advice,
        directed.TRANSIENCE: "Try transient in the formula for F, or age with initial_age=.",
        "m-array": "Try time or (1 | time) in the formulas for S, p and F.",
    }

    def tallies(self, data: Histories) -> tallies.Tallies:
        alive = self.captures(data)
        alive = replace(alive, histories=alive.histories[:, :-1], occasions=data.occasions[:-1])
        return super().tallies(data) | Fieldwork().tallies(alive)

    def captures(self, data: Histories) -> Histories:
        """Of the living alone. Death is the last code."""
        return replace(data, histories=data.histories * ~data._is_death, states=data.states[:-1])


class FindsByState(LiveAndDeadFinds):
    layouts = (layouts.STATES_AND_DEATHS,)


def with_fates(
    settings: OpenSettings, data: Histories, taken: Collection[str] = _WITH_DEATHS
) -> tuple[OpenSettings, Histories]:
    """A small file may not show that it has deaths. Here it is enough that it can have."""
    check_histories(data, one_state=False, layouts=(layouts.LIVE, *taken))
    if data._has_fates:
        return settings, data
    try:
        adapted = with_deaths(data)
    except DataError:
        advice = "If they are LDLD pairs, layout='live-dead' will show the fault."
        raise of_another_type(data, advice) from None
    check_histories(adapted, one_state=False, layouts=taken)
    return settings.changed(notes=(*settings.notes, adapted._notes[-1])), adapted


def as_known_fates(settings: OpenSettings, data: Histories) -> tuple[OpenSettings, Histories]:
    """In MARK's pairs, L is 1 for each interval that was watched.

    With a code for each occasion, they are those between an animal's first and its last. Dates
    give the share of each for which it was at risk, and `sampled` then holds that.
    """
    check_histories(
        data, one_state=False, layouts=(layouts.LIVE, layouts.KNOWN_FATE, *_WITH_DEATHS)
    )
    if data._layout == layouts.KNOWN_FATE:
        return settings, data
    is_by_occasion = data._layout == layouts.LIVE and data.states == layouts.FATES
    settings, data = with_fates(settings, data)
    watched, died = data.histories[:, :-1] == 1, data.histories[:, 1:] == 2
    at_risk = data._origin.at_risk
    if data._layout == layouts.FATE_LOG:
        _check_followed(data)
        watched = (watched.cumsum(axis=1) > 0) & _has_any_from(watched | died)
        watched &= True if at_risk is None else at_risk > 0
    if is_by_occasion:
        watched = (watched.cumsum(axis=1) > 0) & _has_any_from(data.histories[:, 1:] > 0)
    if (died > watched).any():
        raise of_another_type(data)
    histories = np.pad(watched * (1 + died), ((0, 0), (1, 0)))
    histories[np.arange(len(histories)), np.argmax(data.histories > 0, axis=1)] = 1
    sampled = histories > 0
    if at_risk is not None and days_in(data._origin.interval_unit) > 1:
        shares = np.pad(at_risk, ((0, 0), (1, 0)))
        sampled = np.where(shares > 0, shares, sampled)
    data = replace(data, histories=histories, sampled=sampled)
    return settings, with_origin(data, layout=layouts.KNOWN_FATE)


def seem_watched(data: Histories) -> bool:
    """Whether so many deaths all came straight after a live record, and so few animals vanished,
    that they are likely to be known fates."""
    if data._is_simulated or data._layout != layouts.LIVE_DEAD:
        return False
    live, died = data.histories[:, :-1] == 1, data.histories[:, 1:] == 2
    deaths = data.counts @ died.any(axis=1)
    vanished = data.counts @ ~(died.any(axis=1) | live[:, -1])
    is_plain = vanished < deaths or (live.sum(axis=1).max() == 1 and live[:, :-1].any())
    return bool(deaths >= _TELLING_DEATHS and (died <= live).all() and is_plain)


def _check_followed(data: Histories) -> None:
    """Without the survivors' last dates, only those that died would have been watched."""
    records, died = np.count_nonzero(data.histories, axis=1), (data.histories == 2).any(axis=1)
    unfollowed = data.counts @ (~died & (records == 1) & ~data.removed)
    if unfollowed > max(data.counts @ ~died / 2, 1):
        raise DataError(
            f"In {data._origin.source}, {unfollowed:,} animals have no record after their marking, "
            "so their fates are not known. Give the last date on which each was known to be alive; "
            "or, if only deaths get reported, use DeadRecovery."
        )


def _has_any_from(flags: np.ndarray) -> np.ndarray:
    return flags[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
