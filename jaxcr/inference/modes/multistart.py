"""Look for every mode of a posterior, by climbing from starts spread over the priors.

No search can prove that it has found them all.
"""

from types import ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, softmax

from jaxcr.contracts.marginal import Marginal
from jaxcr.inference.accuracy import true_height
from jaxcr.inference.modes.newton import Mode, within_bulk
from jaxcr.parameters.arrays import Array
from jaxcr.parameters.space import Space

_MOST_MODES = 12
_MOST_ROUNDS = 4  # Of fresh starts, for as long as each round finds another mode.
_NEGLIGIBLE = 1e-4  # A mode's share of the posterior. Laplace's estimate may be ten times out.
_FAR = 3  # In posterior sd.
_WIDER = 8  # How many times as wide as its posterior a prior of unknown width is taken to be.


class Climber(Protocol):
    """A way uphill."""

    @property
    def target(self) -> Marginal: ...

    def mode(self, start: np.ndarray | None = None) -> Mode:
        """The mode that lies uphill from a position; by default, from the model's guesses."""

    def tops(self, starts: np.ndarray, known: list[Mode]) -> tuple[np.ndarray, np.ndarray]:
        """Where each climb ended, and the log density there; -inf if it led to a known mode."""


class Search(NamedTuple):
    modes: tuple[Mode, ...]  # Those that matter, the heaviest first.
    complete: bool = True  # False if modes were still turning up when the search had to end.

    @property
    def shares(self) -> np.ndarray:
        """Of the posterior, by Laplace's approximation."""
        return softmax([mode.log_mass for mode in self.modes])

    @property
    def warnings(self) -> tuple[str, ...]:
        advice = "Use more informative priors or a simpler model."
        if not self.complete:
            return (
                f"The posterior has {len(self.modes)} modes or more, too many to find and weigh, "
                f"so part of it may be missed. {advice}",
            )
        if not all(mode.converged for mode in self.modes):
            return (
                "The search for the posterior's peak did not converge, so part of the posterior "
                f"may be missed. {advice}",
            )
        return ()


def find_modes(climber: Climber, known: Search | None = None) -> Search:
    """Every mode that is found to hold a share of the posterior, beside any that are known."""
    search = known or Search((climber.mode(),))
    rng = np.random.default_rng(0)  # The search is the same whatever the seed of the fit.
    cost = climber.target.space.size * climber.target.work
    count = 4 if cost > 2_000_000 else 8 if cost > 200_000 else 12
    for _ in range(_MOST_ROUNDS):
        starts = Dispersal.build(climber.target.space, count, rng).around(search.modes[0])
        wider = search_from(climber, search, starts)
        if wider is search:
            return search
        search = wider
    return search._replace(complete=False)


def climbed_again(climber: Climber, search: Search) -> Search:
    """The same modes under another rule. If that moves them far, it may also show new ones."""
    modes: list[Mode] = []
    for mode in (climber.mode(earlier.position) for earlier in search.modes):
        if not any(_coincide(mode, known) for known in modes):
            modes.append(mode)
    again = Search(tuple(_weighty(modes)), search.complete)
    is_near = search.modes[0].squared_distances(again.modes[0].position[None])[0] < _FAR**2
    return again if is_near else find_modes(climber, again)


def search_from(climber: Climber, search: Search, starts: np.ndarray) -> Search:
    """With any mode that a climb from these positions adds; or else the very same object."""
    target, modes = climber.target, list(search.modes)
    size = len(modes[0].position)
    tops, heights = climber.tops(starts, modes)
    for row in np.argsort(-heights)[: np.isfinite(heights).sum()]:
        least = too_low(max(mode.height for mode in modes), size)
        if within_bulk(tops[row][None], modes)[0]:
            continue
        if true_height(target, tops[row], heights[row], least) <= least:
            continue
        mode = climber.mode(tops[row])
        if not any(_coincide(mode, known) for known in modes):
            height = true_height(target, mode.position, mode.height, least)
            modes.append(mode._replace(height=height))
    matter = _weighty(modes)
    if all(any(mode is known for known in search.modes) for mode in matter):
        return search
    return Search(tuple(matter[:_MOST_MODES]), search.complete and len(matter) <= _MOST_MODES)


def too_low(height: float, size: int) -> float:
    """A lower mode can outweigh a higher one only by being wider, at most e times on each axis."""
    return height + np.log(_NEGLIGIBLE) - size - 3


def _weighty(modes: list[Mode]) -> list[Mode]:
    """Those that matter, the heaviest first."""
    modes = sorted(modes, key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(_NEGLIGIBLE)]


class Dispersal(NamedTuple):
    """A Latin hypercube over the priors."""

    centres: Float[Array, " size"]  # NaN where a prior does not show it,
    widths: Float[Array, " size"]  # and likewise.
    normals: Float[Array, "starts size"]

    @classmethod
    def build(cls, space: Space, count: int, rng: np.random.Generator) -> "Dispersal":
        unknown = np.full(space.size, np.nan)
        strata = rng.permuted(np.tile(np.arange(count), (space.size, 1)), axis=1).T
        return cls(*space.prior_extent(unknown, unknown), ndtri((strata + 0.5) / count))

    def around(self, mode: Mode, xp: ModuleType = np) -> Any:
        """(starts, size)."""
        centres = xp.where(xp.isnan(self.centres), mode.position, self.centres)
        sds = xp.sqrt(xp.diag(mode.covariance))
        return centres + xp.where(xp.isnan(self.widths), _WIDER * sds, self.widths) * self.normals


def _coincide(one: Mode, other: Mode) -> bool:
    """Whether each lies within one sd of the other."""
    return all(
        a.squared_distances(b.position[None])[0] < 1 for a, b in ((one, other), (other, one))
    )
