"""Look for every mode of a posterior, by climbing from starts spread over the priors.

Newton's method costs the square of the number of parameters, so it finds only the first mode and
settles any other. The climbs between use BFGS on finite differences, all in one batch, and each
ends as soon as it reaches the bulk of a mode that is known. No search can prove that it has found
them all.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri, softmax

from jaxcr.contracts.marginal import Marginal
from jaxcr.run.accuracy import true_height
from jaxcr.run.density import Density
from jaxcr.run.device import batched
from jaxcr.run.mode import Mode, find_mode

_MOST_MODES = 12
_MOST_ROUNDS = 4  # Of fresh starts, for as long as each round finds another mode.
_MOST_STEPS = 60
_NEGLIGIBLE = 1e-4  # A mode's share of the posterior. Laplace's estimate may be ten times out.
_WIDER = 8  # How many times as wide as its posterior a prior of unknown width is taken to be.
_DIFFERENCE = 1e-3  # In posterior sd.
_LENGTHS = np.array([4, 1, 1 / 4, 1 / 16])  # Tried along each direction, as multiples of a step.
_LEAST_GAIN = 0.01  # In log density. A climb that gains less has reached its top.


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


def find_modes(target: Marginal) -> Search:
    """Every mode that is found to hold a share of the posterior."""
    search = Search((find_mode(target),))
    rng = np.random.default_rng(0)  # The search is the same whatever the seed of the fit.
    for _ in range(_MOST_ROUNDS):
        wider = search_from(target, search, _dispersed(target, search.modes[0], rng))
        if wider is search:
            return search
        search = wider
    return search._replace(complete=False)


def search_from(target: Marginal, search: Search, starts: np.ndarray) -> Search:
    """With any mode that a climb from these positions adds; or else the very same object."""
    density, modes = Density(target), list(search.modes)
    size = len(modes[0].position)
    tops, heights = _climb(density, starts, modes)
    for row in np.argsort(-heights)[: np.isfinite(heights).sum()]:
        # A lower mode can outweigh a higher one only by being wider, at most e times on each axis.
        too_low = max(mode.height for mode in modes) + np.log(_NEGLIGIBLE) - size - 3
        if _within_bulk(tops[row][None], modes)[0]:
            continue
        if true_height(target, tops[row], heights[row], too_low) <= too_low:
            continue
        mode = find_mode(target, tops[row])
        if not any(_coincide(mode, known) for known in modes):
            height = true_height(target, mode.position, mode.height, too_low)
            modes.append(mode._replace(height=height))
    modes.sort(key=lambda mode: -mode.log_mass)
    matter = [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(_NEGLIGIBLE)]
    if all(any(mode is known for known in search.modes) for mode in matter):
        return search
    return Search(tuple(matter[:_MOST_MODES]), search.complete and len(matter) <= _MOST_MODES)


def _dispersed(target: Marginal, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """(starts, size): a Latin hypercube over the priors, with fewer starts where each is costly."""
    size = len(mode.position)
    cost = size * target.work
    count = 4 if cost > 2_000_000 else 8 if cost > 200_000 or batched() else 12
    sds = np.sqrt(np.diag(mode.covariance))
    centres, widths = target.space.prior_extent(mode.position, _WIDER * sds)
    strata = rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return centres + widths * ndtri((strata + 0.5) / count)


def _climb(
    density: Density, starts: np.ndarray, known: list[Mode]
) -> tuple[np.ndarray, np.ndarray]:
    """Where each climb ended, and the log density there; -inf if it led to a known mode.

    Steps are measured along the first mode's axes, so the parameters' units do not matter.
    """
    axes = np.linalg.cholesky(known[0].covariance)
    count, size = starts.shape
    positions, heights = starts.copy(), np.full(count, -np.inf)
    # No step may cross more than half the way to the first mode, or it might pass over another.
    farthest = np.sqrt(known[0].squared_distances(starts)) / 2
    limits = farthest.copy()
    inverse_hessians = np.tile(np.eye(size), (count, 1, 1))
    last_steps, last_slopes = np.zeros((2, count, size))
    climbing = np.flatnonzero(~_within_bulk(starts, known))
    for _ in range(_MOST_STEPS):
        if not len(climbing):
            break
        here, slopes = _slopes(density, positions[climbing], axes)
        inverse_hessians[climbing] = _bfgs_update(
            inverse_hessians[climbing], last_steps[climbing], last_slopes[climbing] - slopes
        )
        directions = np.einsum("cij,cj->ci", inverse_hessians[climbing], slopes)
        longest = _LENGTHS[0] * np.linalg.norm(directions, axis=1) + 1e-300
        directions *= np.minimum(limits[climbing] / longest, 1)[:, None]
        steps = _LENGTHS[:, None, None] * directions
        trials = positions[climbing] + steps @ axes.T
        found = density(trials.reshape(-1, size))[0].reshape(len(_LENGTHS), -1)
        best = np.argmax(found, axis=0), np.arange(len(climbing))

        rose = found[best] > here
        positions[climbing[rose]] = trials[best][rose]
        heights[climbing] = np.maximum(found[best], here)
        last_steps[climbing], last_slopes[climbing] = steps[best] * rose[:, None], slopes
        # If even the shortest step overshot, the climb goes on with shorter ones.
        shortest = np.linalg.norm(steps[-1], axis=1)
        limits[climbing] = np.where(rose, np.minimum(4 * limits, farthest)[climbing], shortest / 2)
        promising = np.where(rose, found[best] > here + _LEAST_GAIN, shortest > 0.01)
        arrived = _within_bulk(positions[climbing], known)
        heights[climbing[arrived]] = -np.inf
        climbing = climbing[promising & ~arrived]
    return positions, heights


def _slopes(
    density: Density, positions: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log density of each row, and its slopes along the columns of `axes`; 0 if undefined."""
    offsets = np.vstack([np.zeros(len(axes)), _DIFFERENCE * axes.T])
    points = positions[:, None] + offsets
    heights = density(points.reshape(-1, len(axes)))[0].reshape(len(positions), -1)
    with np.errstate(invalid="ignore"):
        slopes = (heights[:, 1:] - heights[:, :1]) / _DIFFERENCE
    return heights[:, 0], np.where(np.abs(slopes) < 1e100, slopes, 0)


def _bfgs_update(inverses: np.ndarray, steps: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """Each inverse Hessian after a step over which the slope fell (Nocedal and Wright 2006, 6.17).

    It stays as it is where the density curved up along the step.
    """
    curvatures = np.sum(steps * falls, axis=1)
    scales = ((curvatures > 1e-10) / np.maximum(curvatures, 1e-10))[:, None, None]
    turns = np.eye(steps.shape[1]) - scales * steps[:, :, None] * falls[:, None]
    return turns @ inverses @ turns.swapaxes(1, 2) + scales * steps[:, :, None] * steps[:, None]


def _within_bulk(positions: np.ndarray, modes: list[Mode]) -> np.ndarray:
    """For each row, whether it lies in the central 99.9% of any mode's normal approximation.

    Another mode that is so near is within reach of the proposals' tails.
    """
    limit = chdtri(positions.shape[1], 0.001)
    return np.any([mode.squared_distances(positions) < limit for mode in modes], axis=0)


def _coincide(one: Mode, other: Mode) -> bool:
    """Whether each lies within one sd of the other."""
    return all(
        a.squared_distances(b.position[None])[0] < 1 for a, b in ((one, other), (other, one))
    )
