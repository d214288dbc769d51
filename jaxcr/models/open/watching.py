"""Fieldwork in which each animal or nest is looked at on a schedule, and is always found."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from jaxcr.contracts.assessment import Tally
from jaxcr.contracts.model import StudyDesign
from jaxcr.data.histories import layouts
from jaxcr.data.histories.container import Histories, Spells, spells
from jaxcr.errors import whole_number
from jaxcr.models.open.fieldwork import Fieldwork
from jaxcr.models.tallies import Tallies

_MOST_BINS = 10


class Tracking(Fieldwork):
    """A replicate watches each one for as long as the study did, so deaths are set against that."""

    layouts = (layouts.KNOWN_FATE,)
    has_fates = is_watched = True
    advice: ClassVar[Mapping[str, str]] = {
        "deaths by date": "Try Time, s(Time) or (1 | time) in the formula for S.",
        "deaths by time since marking": "Try Age or s(Age) in the formula for S.",
    }

    def tallies(self, data: Histories) -> Tallies:
        """A death is shared evenly among the intervals in which it may have happened."""
        every = spells(data.histories, data.removed)
        own = Spells(*(field[every.destinations >= 0] for field in every))
        lengths = self._lengths(own)
        spell = np.repeat(np.arange(len(lengths)), lengths)
        left = np.cumsum(lengths)[spell] - np.arange(len(spell))  # Intervals, with this one
        died, rows = (own.destinations >= 1)[spell], own.rows[spell]
        deaths, survived = died / lengths[spell], np.where(died, (left - 1) / lengths[spell], 1)
        dates = own.ends[spell] - left
        since_marking = dates - np.argmax(data.histories > 0, axis=1)[rows]

        def by_bin(bins: np.ndarray) -> Tally:
            each = (data.counts[rows] * x for x in (deaths, survived))
            counts = [np.bincount(bins.clip(max=_MOST_BINS - 1), x, _MOST_BINS) for x in each]
            return Tally(np.transpose(counts), "deaths, and intervals survived")

        intervals = max(len(data.occasions) - 1, _MOST_BINS)
        return {
            "deaths by date": by_bin(dates * _MOST_BINS // intervals),
            "deaths by time since marking": by_bin(np.log2(since_marking + 1).astype(int)),
        }

    def _lengths(self, own: Spells) -> np.ndarray:
        """The intervals for which each spell was at risk."""
        return np.ones(len(own.rows), dtype=int)


class NestVisits(Tracking):
    """A simulation visits each nest every `visits` days, and on the day that it is due."""

    layouts = (layouts.NEST,)
    design = ("visits",)

    def schedule(
        self, design: StudyDesign, since_marking: np.ndarray, left: np.ndarray
    ) -> np.ndarray:
        every, due = whole_number("visits", design.get("visits", 1), 1), left[:, None]
        is_visit = (since_marking % every == 0) | (since_marking == due)
        return is_visit & (since_marking >= 0) & (since_marking <= due)

    def _lengths(self, own: Spells) -> np.ndarray:
        return own.ends - own.starts
