"""A first, fast look at the posterior, from which every method takes its settings."""

from dataclasses import dataclass, replace

import numpy as np

from jaxcr.contracts.marginal import Marginal
from jaxcr.contracts.population import Population
from jaxcr.design.randomness import HostRandom
from jaxcr.run import weights
from jaxcr.run.accuracy import refine
from jaxcr.run.chains import Chains, Schedule, Starts, Trace, flat
from jaxcr.run.device import batched
from jaxcr.run.method import COSTLY
from jaxcr.run.mode import Mode, find_mode
from jaxcr.samplers.independence import Independence
from jaxcr.samplers.proposal import Proposal

_ROUNDS = 5
_SAMPLE = 4096


@dataclass(frozen=True)
class Pilot:
    target: Marginal  # Under a rule that is accurate where the posterior lies.
    proposal: Proposal
    coverage: weights.Coverage
    centre: np.ndarray
    covariance: np.ndarray
    points: np.ndarray  # A rough posterior sample, in random order,
    summaries: np.ndarray  # and the summary of each point.

    @property
    def starts(self) -> Starts:
        return Starts(self.points, self.summaries)

    def starts_with_totals(self, population: Population, rng: np.random.Generator) -> Starts:
        """For samplers that keep N in the chain."""
        return Starts(self.points, population.abundance.draw(HostRandom(rng), self.summaries))


def run_pilot(target: Marginal, schedule: Schedule) -> Pilot:
    """Find the mode, settle the integration rule, and adapt a proposal by importance sampling."""
    while True:
        centre, _, covariance = mode = find_mode(target)
        normals = schedule.rng.standard_normal((64, len(centre)))
        checked = refine(target, centre + normals @ np.linalg.cholesky(covariance).T, False)
        same, target = checked.target is target, checked.target
        if same or checked.first_discrepancy < 100:  # Otherwise the mode itself is in doubt.
            break
    proposal = weights.single(centre, covariance)
    while True:
        pilot = _adapt(target, proposal, mode, schedule)
        if batched():  # A short run is no dearer to repeat, if its review finds the rule wanting.
            return pilot
        target, proposal = refine(target, pilot.points).target, pilot.proposal
        if target is pilot.target:
            return pilot


def improved(pilot: Pilot, trace: Trace) -> Pilot:
    """The pilot with its proposal fitted again, to the weights of a whole run."""
    points, log_weights = _reported(trace, "position", "log_weight")
    proposal = weights.mixture(points, weights.normalised(log_weights), pilot.covariance)
    return replace(pilot, proposal=proposal)


def _adapt(target: Marginal, proposal: Proposal, mode: Mode, schedule: Schedule) -> Pilot:
    """Fit the proposal to its own weights until it is good enough, or stops getting better."""
    # A small sample serves where points are costly, or are to tune only a short run.
    short = batched() or target.work > COSTLY
    small = target.work > 50_000 or (short and len(mode.position) <= 4)
    draws = -(-_SAMPLE // schedule.chains // (4 if small else 1))
    starts, covariance = Starts(mode.position[None], mode.summary[None]), mode.covariance
    pilots: list[Pilot] = []
    for _ in range(_ROUNDS):
        chains = Chains(Independence(target, proposal), starts, 0, schedule, "pilot", bare=True)
        trace = chains.run(draws)
        points, summaries, log_weights = _reported(trace, "position", "summary", "log_weight")
        shares, found = weights.normalised(log_weights), weights.coverage(log_weights)
        centre, covariance = weights.moments(points, shares, covariance)
        picks = schedule.rng.choice(len(points), len(points), p=shares)
        pilot = Pilot(target, proposal, found, centre, covariance, points[picks], summaries[picks])
        if found.sound and found.efficiency > 0.92:
            return pilot
        proposal = weights.mixture(points, shares, covariance)
        if found.sound and found.efficiency > 0.6:  # A fit to such weights needs no trial.
            return replace(pilot, proposal=proposal)
        earlier = max((pilot.coverage.efficiency for pilot in pilots), default=0)
        pilots.append(pilot)
        if found.sound and earlier < found.efficiency < 1.1 * earlier:
            break
    return max(pilots, key=lambda pilot: (pilot.coverage.sound, pilot.coverage.efficiency))


def _reported(trace: Trace, *names: str) -> list[np.ndarray]:
    return [np.asarray(flat(trace.reports[name]), float) for name in names]
