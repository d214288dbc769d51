"""A first, fast look at the posterior, from which every method takes its settings."""

from dataclasses import dataclass, replace

import numpy as np

from jaxcr.contracts.marginal import Marginal
from jaxcr.run import weights
from jaxcr.run.accuracy import refine
from jaxcr.run.chains import Schedule, Trace, flat, run_chains
from jaxcr.run.mode import find_mode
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

    def starts(self, chains: int) -> np.ndarray:
        return np.resize(self.points, (chains, len(self.centre)))


def run_pilot(target: Marginal, schedule: Schedule) -> Pilot:
    """Find the mode, settle the integration rule, and adapt a proposal by importance sampling."""
    while True:
        centre, covariance = find_mode(target)
        normals = schedule.rng.standard_normal((64, len(centre)))
        checked = refine(target, centre + normals @ np.linalg.cholesky(covariance).T, False)
        same, target = checked.target is target, checked.target
        if same or checked.first_discrepancy < 100:  # Otherwise the mode itself is in doubt.
            break
    proposal = weights.single(centre, covariance)
    while True:
        pilot = _adapt(target, proposal, centre, covariance, schedule)
        target, proposal = refine(target, pilot.points).target, pilot.proposal
        if target is pilot.target:
            return pilot


def improved(pilot: Pilot, trace: Trace) -> Pilot:
    """The pilot with its proposal fitted again, to the weights of a whole run."""
    points, log_weights = (flat(trace.extras[name]) for name in ("position", "log_weight"))
    proposal = weights.mixture(points, weights.normalised(log_weights), pilot.covariance)
    return replace(pilot, proposal=proposal)


def _adapt(
    target: Marginal,
    proposal: Proposal,
    centre: np.ndarray,
    covariance: np.ndarray,
    schedule: Schedule,
) -> Pilot:
    """Fit the proposal to its own weights until it is good enough, or stops getting better."""
    chains, pilots = schedule.chains, []
    draws = -(-_SAMPLE // chains // (4 if target.work > 50_000 else 1))
    for _ in range(_ROUNDS):
        starts = np.tile(centre, (chains, 1))
        trace = run_chains(Independence(target, proposal), starts, 0, draws, schedule, "pilot")
        points, summaries, log_weights = (
            flat(trace.extras[name]) for name in ("position", "summary", "log_weight")
        )
        shares, found = weights.normalised(log_weights), weights.coverage(log_weights)
        centre, covariance = weights.moments(points, shares, covariance)
        picks = schedule.rng.choice(len(points), _SAMPLE, p=shares)
        pilots.append(
            Pilot(target, proposal, found, centre, covariance, points[picks], summaries[picks])
        )
        earlier = max((pilot.coverage.efficiency for pilot in pilots[:-1]), default=0)
        settled = found.efficiency > 0.65 or earlier < found.efficiency < 1.15 * earlier
        if settled and found.sound and found.pareto_k < 0.5:
            break
        proposal = weights.mixture(points, shares, covariance)
    return max(pilots, key=lambda pilot: (pilot.coverage.sound, pilot.coverage.efficiency))
