"""A proposal that reaches a long, thin arm of a posterior.

A mixture that is fitted to the whole posterior neglects an arm that holds a few percent of it, and
the only sign is a few large weights. So further components are fitted to just the part that the
first proposal leaves uncovered. Each round's draws from them show more of that part.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from jaxcr.inference.chains import Chains, Schedule, Trace
from jaxcr.inference.pilot import Pilot, reported
from jaxcr.inference.proposal import weights
from jaxcr.samplers.independence import Independence
from jaxcr.samplers.proposal import Proposal

_HEAVY = 0.4  # Pareto's k
_COVERED = 2.0  # The posterior is covered where it is at most so many times the proposal.
_SHARE = 0.3
_ROUNDS, _SAMPLE = 4, 4096


def has_an_arm(found: weights.Coverage) -> bool:
    return found.pareto_k is not None and found.pareto_k > _HEAVY


def with_arm(pilot: Pilot, trace: Trace, schedule: Schedule) -> Pilot:
    """`trace` is from the pilot's own proposal."""
    first, proposal = pilot.proposal, pilot.proposal
    covariance = pilot.covariance
    for rounds_left in reversed(range(_ROUNDS + 1)):
        points, log_weights = reported(trace, "position", "log_weight")
        ratios = np.exp(log_weights - weights.log_mean(log_weights)[0])
        covered = _COVERED * np.exp(_log_density(first, points) - _log_density(proposal, points))
        is_beyond = ratios > covered
        if not is_beyond.any():
            break
        shares = weights.normalised(np.log((ratios - covered)[is_beyond]))
        arm = weights.mixture(points[is_beyond], shares, covariance)
        covariance = weights.moments(points[is_beyond], shares, covariance)[1]
        proposal = Proposal.joined(np.array([1 - _SHARE, _SHARE]), [first, arm])
        if rounds_left:
            sampler = Independence(pilot.target, proposal)
            chains = Chains(sampler, pilot.starts, 0, schedule, "pilot", bare=True)
            trace = chains.run(-(-_SAMPLE // schedule.chains))
    return replace(pilot, proposal=proposal)


def _log_density(proposal: Proposal, points: np.ndarray) -> np.ndarray:
    offsets = points.T - np.asarray(proposal.centres)[..., None]
    distances = np.sum((np.asarray(proposal.inverses) @ offsets) ** 2, axis=1)
    return logsumexp(proposal.log_terms(distances.T, np), axis=1)
