"""A first, fast look at the posterior, from which every method takes its settings."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.contracts.marginal import Marginal
from jaxcr.contracts.population import Population
from jaxcr.inference import policy
from jaxcr.inference.accuracy import refine
from jaxcr.inference.chains import Chains, Schedule, Starts, Trace, flat
from jaxcr.inference.density import TracedDensity
from jaxcr.inference.device import Calls, Program
from jaxcr.inference.modes.bfgs import ByDifferences, climb_from
from jaxcr.inference.modes.multistart import (
    Climber,
    Dispersal,
    Search,
    climbed_again,
    find_modes,
    search_from,
    too_low,
)
from jaxcr.inference.modes.newton import LEVEL, Ascent, Mode, ascend
from jaxcr.inference.modes.partition import MANY_TO_SKEW, Basins
from jaxcr.inference.proposal import weights
from jaxcr.parameters.arrays import Array
from jaxcr.parameters.randomness import HostRandom, as_key, random_keys, uniforms
from jaxcr.samplers.independence import Independence
from jaxcr.samplers.proposal import Proposal, Skew

_FOCUSINGS = 3
_SUSPECTS = 2  # The proposals of greatest weight, from which to climb if the weights are poor.


@dataclass(frozen=True)
class Pilot:
    target: Marginal  # Under a rule that is accurate where the posterior lies.
    proposal: Proposal
    coverage: weights.Coverage
    basins: Basins
    points: np.ndarray  # A rough posterior sample, in random order,
    summaries: np.ndarray  # and the summary of each point.

    @property
    def centre(self) -> np.ndarray:
        """Of the heaviest mode's basin, like `covariance`."""
        return self.basins.centres[np.argmax(self.basins.shares)]

    @property
    def covariance(self) -> np.ndarray:
        return self.basins.covariances[np.argmax(self.basins.shares)]

    @property
    def starts(self) -> Starts:
        """The first chains start in different modes, so that R-hat shows if they stay there."""
        modes = self.basins.search.modes
        if len(modes) == 1:
            return Starts(self.points, self.summaries)
        return Starts(
            np.vstack([*(mode.position for mode in modes), self.points]),
            np.vstack([*(mode.summary for mode in modes), self.summaries]),
        )

    def starts_with_totals(self, population: Population, rng: np.random.Generator) -> Starts:
        """For samplers that keep N in the chain."""
        positions, summaries = self.starts
        return Starts(positions, np.asarray(population.abundance.draw(HostRandom(rng), summaries)))


def is_large(target: Marginal) -> bool:
    """Whether to go by gradients from the start."""
    return target.space.size >= (
        policy.MANY_IF_DEAR if target.work > policy.DEAR else policy.MANY_PARAMETERS
    )


def climber_for(target: Marginal) -> Climber:
    if not is_large(target):
        return ByDifferences(target)
    from jaxcr.inference.modes.lbfgs import ByGradients

    return ByGradients(target)


class FirstLook(NamedTuple):
    """The first steps of `run_pilot`, as one program that a stack of data sets runs together."""

    top: Ascent
    other_heights: Float[Array, " climbs"]  # -inf for a climb that has led back to that top
    proposal: Proposal  # The t there,
    sample: tuple[Array, Array, Array]  # its points with their summaries and log weights,
    fitted: Proposal | None  # and the mixture for those, unless that is to be skewed.

    @property
    def search(self) -> Search:
        return Search((self.top.mode(),))

    def is_plain(self, target: Marginal) -> bool:
        """Whether it has found one mode, under a rule that does not depend on where that is."""
        is_alone = (self.other_heights <= too_low(self.top.height, target.space.size)).all()
        is_found = self.top.rise < LEVEL and np.isfinite(self.sample[2].max())
        return bool(is_alone and is_found) and target.focused(np.asarray(self.sample[0])) is target


def look(target: Marginal, schedule: Schedule) -> Calls[FirstLook | None]:
    """None for a density so costly that Python's share of its pilot is small."""
    if is_large(target) or target.work > policy.MOST_TO_TRACE:
        return None
    count = policy.pilot_points(target.work, target.space.size, is_in_a_batch=True)
    dispersal = Dispersal.build(target.space, policy.STACKED_STARTS, np.random.default_rng(0))
    program = Program(_first_look, target, count, work=count * target.work)
    return (yield program, (dispersal, random_keys(schedule.rng)))


def _first_look(target: Marginal, count: int, dispersal: Dispersal, key: Array) -> FirstLook:
    density = TracedDensity(target)
    top = ascend(density, None)
    mode = Mode(top.position, top.summary, top.axes @ top.axes.T, top.height, True)
    heights = climb_from(density, dispersal.around(mode, jnp), [mode])[1]
    proposal = weights.single(mode.position, mode.covariance, jnp)
    points = jax.vmap(proposal.draw)(uniforms(as_key(key), (count, *proposal.needs))[0])
    log_densities, summaries = density(points)
    log_weights = log_densities - jax.vmap(proposal.log_density)(points)
    sample, size = (points, summaries, log_weights), target.space.size
    if size >= MANY_TO_SKEW:
        return FirstLook(top, heights, replace(proposal, skew=Skew.none(size)), sample, None)
    fitted = weights.mixture(points, weights.normalised(log_weights, jnp), mode.covariance, jnp)
    return FirstLook(top, heights, proposal, sample, fitted)


def run_pilot(
    target: Marginal, schedule: Schedule, climber: Callable[[Marginal], Climber] = ByDifferences
) -> Pilot:
    """Find the modes, settle the integration rule, and adapt a proposal by importance sampling."""
    if schedule.first_look is not None and schedule.first_look.is_plain(target):
        return _adapt(target, None, Basins.around(schedule.first_look.search), schedule)
    target, search = survey(target, climber, schedule.rng)
    basins = Basins.around(search)
    proposal = basins.first_proposal
    while True:
        pilot = _adapt(target, proposal, basins, schedule)
        if schedule.is_stacked:  # Its short run is as cheap to repeat, if the rule proves wanting.
            return pilot
        target, proposal = refine(target, pilot.points).target, pilot.proposal
        basins = Basins.around(pilot.basins.search)
        if target is pilot.target:
            return pilot


def survey(
    target: Marginal, climber: Callable[[Marginal], Climber], rng: np.random.Generator
) -> tuple[Marginal, Search]:
    """The target under a rule that is accurate around its modes, and those modes."""
    while True:
        target, search = _focused_search(target, climber)
        checked = refine(target, _around(search, rng), extremes=False)
        same, target = checked.target is target, checked.target
        # A coarse rule can move a mode, or make one that the posterior does not have.
        if same or (checked.first_discrepancy < 100 and len(search.modes) == 1):
            return target, search


def _focused_search(
    target: Marginal, climber: Callable[[Marginal], Climber]
) -> tuple[Marginal, Search]:
    """The search comes first, since nodes that are laid out for one mode can hide another."""
    search = find_modes(climber(target))
    for _ in range(_FOCUSINGS):
        focused = target.focused(_around(search, np.random.default_rng(0)))
        if focused is target:
            break
        target, search = focused, climbed_again(climber(focused), search)
    return target, search


def improved(pilot: Pilot, trace: Trace, schedule: Schedule) -> Pilot:
    """The pilot with all that a whole run's weights have shown, another mode included."""
    points, log_weights = reported(trace, "position", "log_weight")
    basins = _with_missed_modes(pilot.target, pilot.basins, points, log_weights)
    if basins:
        return _adapt(pilot.target, basins.first_proposal, basins, schedule)
    shares = weights.normalised(log_weights)
    basins = pilot.basins.fitted(points, shares)
    return replace(pilot, proposal=basins.proposal(points, shares), basins=basins)


def _around(search: Search, rng: np.random.Generator) -> np.ndarray:
    """Draws from the normal approximations, equally many at each mode."""
    normals = rng.standard_normal((64, len(search.modes[0].position)))
    parts = zip(search.modes, np.array_split(normals, len(search.modes)), strict=True)
    return np.vstack(
        [mode.position + part @ np.linalg.cholesky(mode.covariance).T for mode, part in parts]
    )


def _adapt(
    target: Marginal, proposal: Proposal | None, basins: Basins, schedule: Schedule
) -> Pilot:
    """Fit the proposal to its own weights until it is good enough, or stops getting better.

    With no proposal, the first round is that of the schedule's `FirstLook`.
    """
    first, pilots = basins.search.modes[0], list[Pilot]()
    count = policy.pilot_points(target.work, len(first.position), schedule.is_stacked)
    starts = Starts(first.position[None], first.summary[None])
    for _ in range(policy.PILOT_ROUNDS):
        if proposal is None:
            proposal, (points, summaries, log_weights), fitted = schedule.first_look[-3:]
        else:
            chains = Chains(Independence(target, proposal), starts, 0, schedule, "pilot", bare=True)
            trace, fitted = chains.run(math.ceil(count / schedule.chains)), None
            points, summaries, log_weights = reported(trace, "position", "summary", "log_weight")
        shares, found = weights.normalised(log_weights), weights.coverage(log_weights)
        more = None if found.sound else _with_missed_modes(target, basins, points, log_weights)
        if more is not None:
            return _adapt(target, more.first_proposal, more, schedule)
        basins = basins.fitted(points, shares)
        picks = schedule.rng.choice(len(points), len(points), p=shares)
        pilot = Pilot(target, proposal, found, basins, points[picks], summaries[picks])
        # A fit to the sample loses about so much efficiency by its own error.
        is_too_few = found.efficiency > max(0.9 - points.shape[1] ** 2 / len(points), policy.USABLE)
        if found.sound and (
            found.efficiency > policy.AMPLE or (target.work > policy.DEAR and is_too_few)
        ):
            return pilot
        proposal = fitted or basins.proposal(points, shares)
        if found.sound and found.efficiency > policy.USABLE:
            return replace(pilot, proposal=proposal)
        earlier = max((pilot.coverage.efficiency for pilot in pilots), default=0)
        pilots.append(pilot)
        if found.sound and earlier < found.efficiency < 1.1 * earlier:
            break
    return max(pilots, key=lambda pilot: (pilot.coverage.sound, pilot.coverage.efficiency))


def _with_missed_modes(
    target: Marginal, basins: Basins, points: np.ndarray, log_weights: np.ndarray
) -> Basins | None:
    """The heaviest proposals may have landed in a mode that the search missed."""
    if not basins.search.complete:
        return None
    heaviest = points[np.argsort(log_weights)[-_SUSPECTS:]]
    search = search_from(ByDifferences(target), basins.search, heaviest)
    return None if search is basins.search else Basins.around(search)


def reported(trace: Trace, *names: str) -> list[np.ndarray]:
    return [np.asarray(flat(trace.reports[name]), float) for name in names]
