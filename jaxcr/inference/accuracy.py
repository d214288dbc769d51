"""Check a deterministic rule against a finer one, where the posterior lies."""

from collections.abc import Iterator
from itertools import takewhile
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxcr.contracts.marginal import Marginal
from jaxcr.inference.density import Density
from jaxcr.parameters.arrays import Array

_TYPICAL, _EXTREME = 48, 16
_MOST_WORK = 2**25
_LEVEL = 0.02
_AGREED = 0.5  # In log density, between two rules, for a peak to be believed.


class Checked(NamedTuple):
    target: Marginal
    discrepancy: float  # Above 1 if even the finest rule that could be checked falls short.
    first_discrepancy: float

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.discrepancy <= 1:
            return ()
        return (
            f"Integration by {self.target.rule} still differs from a finer rule by "
            f"{self.discrepancy:.1f} times the tolerance. Compare with another method.",
        )


class Probed(NamedTuple):
    """At the `probes`: the log densities and the summaries, under a rule and under the next."""

    coarse: tuple[Array, Array]
    fine: tuple[Array, Array]


def refine(
    target: Marginal, points: np.ndarray, extremes: bool = True, probed: Probed | None = None
) -> Checked:
    """The coarsest rule, from `target`'s on, that agrees with the next on a posterior sample.

    Args:
        probed: The first two rules at the probes of these points, if that is known.
    """
    if not target.rule:
        return Checked(target, 0.0, 0.0)
    if probed is not None and (known := discrepancy_of(target, probed, extremes)) <= 1:
        return Checked(target, known, known)
    chosen = probes(points)
    found: list[float] = []
    for finer in _finer_rules(target, chosen[:_TYPICAL]):
        probed = Probed(Density(target)(chosen), Density(finer)(chosen))
        found.append(discrepancy_of(target, probed, extremes))
        next_after = finer.refined() if found[-1] > 1 else None
        if next_after is None or not _is_affordable(next_after):
            break
        target = finer
    return Checked(target, *(found[k] if found else 0.0 for k in (-1, 0)))


def discrepancy_of(target: Marginal, probed: Probed, extremes: bool = True) -> float:
    """From the next rule, as a multiple of the tolerance."""
    (coarse, summary), (fine, finer_summary) = probed
    usable = np.isfinite(coarse) & np.isfinite(fine)
    typical = usable & (np.arange(len(usable)) < _TYPICAL)
    # The extremes are rare, and may be thirty times as wrong.
    trials = [(typical, 1), (usable, 30)] if extremes else [(typical, 1)]
    errors = [
        target.discrepancy(coarse[rows] - fine[rows], summary[rows], finer_summary[rows])
        / (slack * target.tolerance)
        for rows, slack in trials
        if rows.any()
    ]
    return max(errors, default=0.0)


class Settled(NamedTuple):
    target: Marginal
    shift: float  # Of the log of its integral, from that of the first rule.
    error: float


def settle(target: Marginal, points: np.ndarray) -> Settled:
    """Refine until the density's level is right too, which a posterior does not need."""
    if not target.rule:
        return Settled(target, 0.0, 0.0)
    chosen = probes(points)[:_TYPICAL]
    first = last = Density(target)(chosen)[0]
    error = 0.0
    for finer in takewhile(_is_affordable, _finer_rules(target, chosen)):
        found = Density(finer)(chosen)[0]
        error = float(np.sqrt(np.mean((found - last) ** 2)))
        if error < _LEVEL:
            break
        target, last = finer, found
    return Settled(target, float(np.mean(last - first)), error)


def true_height(target: Marginal, position: np.ndarray, height: float, least: float) -> float:
    """A log density that is `height` under this rule, under finer ones; or any under `least`.

    Far from the posterior a coarse rule can be wildly wrong, and raise a peak that is not there.
    """
    if height <= least:
        return float(height)
    for finer in takewhile(_is_affordable, _finer_rules(target)):
        coarse, height = height, Density(finer)(position[None])[0][0]
        if abs(height - coarse) < _AGREED or height <= least:
            break
    return float(height)


def _finer_rules(target: Marginal, positions: np.ndarray | None = None) -> Iterator[Marginal]:
    """Each is built only when it is asked for."""
    finer = target.refined(positions)
    while finer is not None:
        yield finer
        finer = finer.refined()


def _is_affordable(target: Marginal) -> bool:
    return target.work <= _MOST_WORK


def probes(points: Array, xp: ModuleType = np) -> Any:
    """Points from all through the sample, and then the farthest out along the axes."""
    typical = points[np.linspace(0, len(points) - 1, _TYPICAL).astype(int)]
    ends = points[xp.concatenate([points.argmin(axis=0), points.argmax(axis=0)])]
    scores = xp.abs(ends - typical.mean(axis=0)) / (typical.std(axis=0) + 1e-30)
    farthest_first = xp.argsort(-scores.max(axis=1), stable=True)
    return xp.vstack([typical, ends[farthest_first[np.arange(_EXTREME) % len(ends)]]])
