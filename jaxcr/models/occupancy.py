"""Whether a species occupies each site, from visits on which it may be missed.

One season is the model of MacKenzie and others (2002), and several are theirs of 2003.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.contracts.assessment import Tally
from jaxcr.data.histories import layouts
from jaxcr.data.histories.container import Histories
from jaxcr.errors import ModelError
from jaxcr.hmm.moves import Spans
from jaxcr.hmm.periods import ByPeriod, in_one_period
from jaxcr.hmm.process import UNSEEN, DerivedRate, Matrix, Process, one_each
from jaxcr.hmm.settings import OpenSettings
from jaxcr.hmm.study_design import Fieldwork
from jaxcr.hmm.visit_covariates import with_visit_covariates
from jaxcr.individuals.tallies import Tallies
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.parameter import Parameter

OCCUPANCY = Parameter("occupancy", "logit", "start", "chance that a site is occupied", "occupancy")
DETECTION = Parameter("p", "logit", "capture", "chance of detection on a visit", "detection")
COLONISATION = Parameter(
    "colonisation", "logit", "move", "chance that an empty site is taken", "colonisation"
)
EXTINCTION = Parameter(
    "extinction", "logit", "move", "chance that an occupied site is left", "extinction"
)


def _by_season(
    first: Array, colonisation: Array, extinction: Array, moves: Array
) -> Float[Array, "... seasons"]:
    """Each move takes occupancy the same share of the way to its equilibrium."""
    turnover, whole = colonisation + extinction, jnp.floor(moves + 1e-9).astype(int)
    left, equilibrium = (1 - turnover) ** whole, colonisation / (turnover + 1e-30)
    left, seasons = left * (1 - (moves - whole) * turnover), [first[..., 0]]
    for t in range(len(moves)):
        seasons.append(equilibrium[..., t] + left[..., t] * (seasons[-1] - equilibrium[..., t]))
    return jnp.stack(seasons, axis=-1)


@dataclass(frozen=True)
class Season(Process):
    """A site is occupied or empty throughout, and the species is never found where it is not."""

    has_one_code = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return OCCUPANCY, DETECTION

    @property
    def states(self) -> Mapping[str, tuple[str, ...]]:
        return one_each("occupied", "empty")

    @property
    def events(self) -> Mapping[str, tuple[str, ...]]:
        return {"detected": ("1",)}

    def entering(self, chances: Values) -> Values:
        return {"occupied": chances["occupancy"], "empty": chances["1 - occupancy"]}

    def transition(self, chances: Values) -> Matrix:
        return {("occupied", "occupied"): 1.0, ("empty", "empty"): 1.0}

    def emission(self, chances: Values) -> Matrix:
        return {
            ("occupied", "detected"): chances["p"],
            ("occupied", UNSEEN): chances["1 - p"],
            ("empty", UNSEEN): 1.0,
        }


@dataclass(frozen=True)
class Seasons(Season):
    """Between seasons, sites are colonised and left."""

    scalable = "colonisation", "extinction"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return OCCUPANCY, DETECTION, COLONISATION, EXTINCTION

    @property
    def derived(self) -> tuple[DerivedRate, ...]:
        rates, meaning = ("occupancy", *self.scalable), "occupancy in each season"
        return (DerivedRate("occupancy_t", rates, _by_season, "seasons", meaning, is_running=True),)

    def transition(self, chances: Values) -> Matrix:
        return {
            ("occupied", "occupied"): chances["1 - extinction"],
            ("occupied", "empty"): chances["extinction"],
            ("empty", "occupied"): chances["colonisation"],
            ("empty", "empty"): chances["1 - colonisation"],
        }

    def over(self, chances: Values, spans: Spans, xp: ModuleType) -> Values:
        occupied, empty = spans.of_two_states(chances["extinction"], chances["colonisation"], xp)
        names = "1 - extinction", "extinction", "colonisation", "1 - colonisation"
        return dict(zip(names, (*occupied, *empty), strict=True))


class Visits(Fieldwork):
    layouts = (layouts.OCCUPANCY,)
    has_sites = True
    without_repeats = "No site has two detections, so little tells an empty site from a missed one."
    advice: ClassVar[Mapping[str, str]] = {
        "detections at a site": "Try mixture or a covariate of the sites in the formula for p.",
        "detections by visit": "Try time or period in the formula for p.",
        "changes between seasons": "Try time in the formulas for colonisation and extinction.",
    }

    def sample_size(self, data: Histories) -> float:
        return data.counts.sum() * len(data.secondary or [1])

    def tallies(self, data: Histories) -> Tallies:
        secondary = data.secondary or (len(data.occasions),)
        times = np.add.reduceat(data.histories, np.cumsum([0, *secondary[:-1]]), axis=1)
        sites = np.einsum("r,rsk->k", data.counts, times[..., None] == range(max(secondary) + 1))
        found = {
            "detections at a site": Tally(sites, "sites", "in a season", range(len(sites)), True),
            "detections by visit": Tally(
                data.counts @ data.histories, "sites", "visit", data.occasions
            ),
        }
        pairs = 2 * (times[:, :-1] > 0) + (times[:, 1:] > 0)
        changes = Tally(np.einsum("r,rsk->sk", data.counts, pairs[..., None] == range(4)), "sites")
        return found | {"changes between seasons": changes} if len(secondary) > 1 else found


@dataclass(frozen=True, repr=False)
class Occupancy(ByPeriod):
    """The share of sites that a species occupies, and how that changes between seasons.

    With several seasons the draws have `occupancy_t`, for each of them.

    Args:
        occupancy: The formula for its logit in the first season, over the sites' columns.
        p: For detection on a visit to an occupied site. It may also use columns with a value for
            each visit, `time` (the visit within a season), `period` (the season) and `mixture`.
        colonisation, extinction: For the changes between seasons. `time` is then the season.
        intervals: The time between the seasons.
        covariates, independent_covariates, mixtures: As in `CJS`.
        typical_interval, priors, fixed: Likewise.

    Example:
        >>> data = jaxcr.read_histories("ponds.csv", layout="occupancy", secondary=[3, 3, 3])
        >>> jaxcr.fit(jaxcr.Occupancy("~ depth"), data, seed=1)
    """

    occupancy: str = "~ 1"
    p: str = "~ 1"
    colonisation: str = "~ 1"
    extinction: str = "~ 1"

    _title = "an occupancy model"
    _source = ("MacKenzie et al. 2003", "Ecology 84: 2200-2207")
    _fieldwork = Visits()
    _instead_of_total = "It has occupancy in its summary."

    @property
    def _process(self) -> Process:
        return Seasons()

    def _adapted(self, data: Histories) -> tuple[OpenSettings, Histories]:
        settings, data = super()._adapted(data)
        return settings, with_visit_covariates(settings, replace(data, states=("1",)))

    def _in_periods(self, settings: OpenSettings, occasions: int, source: str) -> OpenSettings:
        if len(settings.secondary) > 1:
            return settings
        if (self.colonisation, self.extinction) != ("~ 1", "~ 1") or not (
            occasions or settings.secondary
        ):
            raise ModelError(
                f"Give {source} the visits in each season, as in secondary=[3, 3, 3]. "
                "Colonisation and extinction need two seasons or more."
            )
        secondary = settings.secondary or (occasions,)
        return in_one_period(settings.changed(secondary=secondary), Season())

    def _answers(self, data: Histories) -> dict[str, str]:
        return {"occupancy": "", "occupancy_t": "Occupancy by season"} | super()._answers(data)
