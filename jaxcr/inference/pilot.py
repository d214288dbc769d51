"""A first, fast look at the posterior, from which every method takes its settings."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxcr.contracts.marginal import Marginal
from jaxcr.contracts.population import Population
from jaxcr.inference import policy
from jaxcr.inference.accuracy import refine
from jaxcr.inference.chains import Schedule, Starts
from jaxcr.inference.density import Density, Surface
from jaxcr.inference.first_pass import FirstPass
from jaxcr.inference.independent_chains import TracedRun
from jaxcr.inference.interpolant import Interpolant, surface_for
from jaxcr.inference.modes.bfgs import ByDifferences
from jaxcr.inference.modes.multistart import (
    Climber,
    Search,
    climbed_again,
    find_modes,
    search_from,
)
from jaxcr.inference.modes.partition import Basins
from jaxcr.inference.proposal import weights
from jaxcr.parameters.randomness import HostRandom
from jaxcr.samplers.proposal import Proposal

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
    density: Surface  # The target's, or an interpolant that stands for it.
    coarse: Marginal  # Under the rule that it first had
    run: TracedRun | None = None  # If the program that made the pilot went on to use its proposal.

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


def run_pilot(
    target: Marginal, schedule: Schedule, climber: Callable[[Marginal], Climber] = ByDifferences
) -> Pilot:
    """Find the modes, settle the integration rule, and adapt a proposal by importance sampling."""
    if schedule.first_pass is not None:
        return _after(schedule.first_pass, target, schedule)
    coarse, (target, search) = target, survey(target, climber, schedule)
    basins = Basins.around(search)
    proposal = basins.first_proposal
    while True:
        pilot = _adapt(target, proposal, basins, schedule, coarse)
        is_cheap_to_repeat = schedule.is_stacked or isinstance(pilot.density, Interpolant)
        if is_cheap_to_repeat and not schedule.unreviewed:  # The run's review checks the rule.
            return pilot
        target, proposal = refine(target, pilot.points).target, pilot.proposal
        basins = Basins.around(pilot.basins.search)
        if target is pilot.target:
            return pilot


def _after(first: FirstPass, target: Marginal, schedule: Schedule) -> Pilot:
    """A stack's program has made the first round, which is usually enough."""
    proposal, basins, (points, summaries) = first.proposal, first.basins, first.picks
    if first.efficiency <= policy.USABLE:
        return _adapt(target, proposal, basins, schedule, target)
    found, density = weights.Coverage(float(first.efficiency), None), first.surface(Density(target))
    return Pilot(target, proposal, found, basins, points, summaries, density, target, first.run)


def survey(
    target: Marginal, climber: Callable[[Marginal], Climber], schedule: Schedule
) -> tuple[Marginal, Search]:
    """The target under a rule that is accurate around its modes, and those modes."""
    if schedule.search is not None:  # The run's review checks the rule.
        return target, schedule.search
    while True:
        target, search = _focused_search(target, climber)
        checked = refine(target, _around(search, schedule.rng), extremes=False)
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


def improved(pilot: Pilot, proposed: weights.Sample, schedule: Schedule) -> Pilot:
    """The pilot with all that a whole run's weights have shown, another mode included."""
    points, _, log_weights = proposed
    basins = _with_missed_modes(pilot.target, pilot.basins, points, log_weights)
    if basins:
        return _adapt(pilot.target, basins.first_proposal, basins, schedule, pilot.coarse)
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
    target: Marginal, proposal: Proposal, basins: Basins, schedule: Schedule, coarse: Marginal
) -> Pilot:
    """Fit the proposal to its own weights until it is good enough, or stops getting better."""
    count = policy.pilot_points(target.work, proposal.size, schedule.is_stacked)
    density, random, pilots = (
        surface_for(target, basins, coarse),
        HostRandom(schedule.rng),
        list[Pilot](),
    )
    for _ in range(policy.PILOT_ROUNDS):
        points, summaries, log_weights = weights.weighed(density, proposal, random, count)
        shares, found = weights.normalised(log_weights), weights.coverage(log_weights)
        more = None if found.sound else _with_missed_modes(target, basins, points, log_weights)
        if more is not None:
            return _adapt(target, more.first_proposal, more, schedule, coarse)
        basins = basins.fitted(points, shares)
        picks = schedule.rng.choice(len(points), len(points), p=shares)
        pilot = Pilot(
            target, proposal, found, basins, points[picks], summaries[picks], density, coarse
        )
        # A fit to the sample loses about so much efficiency by its own error.
        is_too_few = found.efficiency > max(0.9 - points.shape[1] ** 2 / len(points), policy.USABLE)
        if found.sound and (
            found.efficiency > policy.AMPLE or (target.work > policy.DEAR and is_too_few)
        ):
            return pilot
        proposal = basins.proposal(points, shares)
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
