"""How a study gets its records: the data that it gives, when it looks, and how a fit is checked."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Int

from jaxcr.contracts.assessment import Tally
from jaxcr.contracts.model import StudyDesign
from jaxcr.data.histories import layouts
from jaxcr.data.histories.container import Histories, Spells, spells
from jaxcr.errors import whole_number
from jaxcr.hmm import directed
from jaxcr.individuals import tallies
from jaxcr.individuals.tallies import Tallies


class Fieldwork:
    """By default, marked animals are sought alive on each occasion.

    Attributes:
        layouts: Those of the data that it takes. A simulation gives the first.
        advice: As in `Assessment`.
        design: Further arguments of `simulate`, which `schedule` reads.
        has_fates: Whether deaths are recorded, so that one more occasion ends the last interval.
        is_watched: Whether each animal has a schedule of its own, whose end is no loss on capture.
        has_sites: Whether the rows are sites that were chosen beforehand. One with no record then
            counts, and what was measured at a visit is known whether or not anything was found.
        without_repeats: A warning, if no row has two records.
    """

    layouts: ClassVar[tuple[str, ...]] = layouts.LIVE, layouts.M_ARRAY
    advice: ClassVar[Mapping[str, str]] = {
        directed.TRANSIENCE: (
            "Try transient in the formula for phi, or age with initial_age=; JollySeber takes "
            "mixture."
        ),
        directed.TRAP_DEPENDENCE: "Try B in the formula for p; or mixture, if animals may differ.",
        "m-array": "Try time or (1 | time) in the formulas for phi and p.",
        "capture frequencies": "Try mixture or (1 | animal) in the formula for p.",
    }
    design: ClassVar[tuple[str, ...]] = ()
    has_fates: ClassVar[bool] = False
    is_watched: ClassVar[bool] = False
    has_sites: ClassVar[bool] = False
    without_repeats: ClassVar[str] = (
        "There are no recaptures, so nothing tells death from a low chance of capture."
    )

    def tallies(self, data: Histories) -> tallies.Tallies:
        if data._layout == layouts.M_ARRAY:
            return tallies.m_array(data) | directed.trap_dependence(data)
        parts = tallies.m_array, tallies.frequencies, directed.transience, directed.trap_dependence
        return tallies.together(*parts)(data)

    def sample_size(self, data: Histories) -> float:
        """For AICc: the releases that could have led to a record, as in MARK."""
        at_large = spells(data.histories, data.removed)
        is_followed = (at_large.destinations >= 0) | (at_large.ends > at_large.starts + 1)
        return data.counts[at_large.rows] @ is_followed

    def sampled(self, occasions: int) -> Bool[np.ndarray, " occasions"]:
        """The occasions of a simulated study on which the living are sought."""
        return np.ones(occasions, dtype=bool)

    def schedule(
        self,
        design: StudyDesign,
        since_marking: Int[np.ndarray, "animals occasions"],
        left: np.ndarray,
    ) -> Bool[np.ndarray, "#animals occasions"]:
        """The same for each animal. `left` is the intervals for which it is to be followed."""
        return self.sampled(since_marking.shape[1])[None]


class Censuses(Fieldwork):
    """The unmarked are caught as the marked are, and tell of abundance."""

    layouts = (layouts.LIVE,)
    advice: ClassVar[Mapping[str, str]] = {
        **Fieldwork.advice,
        "catch by occasion": "Try time in the formula for p.",
        "first captures": "Try entry='~ 0 + time'; or in Pradel, f='~ time'.",
    }

    def tallies(self, data: Histories) -> tallies.Tallies:
        parts = tallies.m_array, tallies.frequencies, tallies.by_occasion
        return tallies.together(*parts, directed.transience, directed.trap_dependence)(data)


RECAPTURES = Fieldwork()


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
        at_large = Spells(*(field[every.destinations >= 0] for field in every))
        lengths = self._lengths(at_large)
        spell = np.repeat(np.arange(len(lengths)), lengths)
        left = np.cumsum(lengths)[spell] - np.arange(len(spell))  # Intervals, with this one
        died, rows = (at_large.destinations >= 1)[spell], at_large.rows[spell]
        deaths, survived = died / lengths[spell], np.where(died, (left - 1) / lengths[spell], 1)
        dates = at_large.ends[spell] - left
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

    def sample_size(self, data: Histories) -> float:
        """The intervals known to be survived, and one for each death (Rotella et al. 2004)."""
        at_large = spells(data.histories, data.removed)
        trials = np.where(at_large.destinations == 0, self._lengths(at_large), 1)
        return data.counts[at_large.rows] @ (trials * (at_large.destinations >= 0))

    def _lengths(self, at_large: Spells) -> np.ndarray:
        """The intervals for which each spell was at risk."""
        return np.ones(len(at_large.rows), dtype=int)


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

    def _lengths(self, at_large: Spells) -> np.ndarray:
        return at_large.ends - at_large.starts
