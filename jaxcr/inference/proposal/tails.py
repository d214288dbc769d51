"""A proposal that reaches a long, thin arm of a posterior.

A mixture that is fitted to the whole posterior neglects an arm that holds a few percent of it, and
the only sign is a few large weights. So further components are fitted to just the part that the
first proposal leaves uncovered. Each round's draws from them show more of that part.
"""

from dataclasses import replace

import numpy as np

from jaxcr.inference.pilot import Pilot
from jaxcr.inference.proposal import weights
from jaxcr.parameters.randomness import HostRandom
from jaxcr.samplers.proposal import Proposal

_HEAVY = 0.4  # Pareto's k
_COVERED = 2.0  # The posterior is covered where it is at most so many times the proposal.
_SHARE = 0.3
_ROUNDS, _SAMPLE = 4, 4096


def has_an_arm(found: weights.Coverage) -> bool:
    return found.pareto_k is not None and found.pareto_k > _HEAVY


def with_arm(pilot: Pilot, proposed: weights.Sample, rng: np.random.Generator) -> Pilot:
    """The sample is from the pilot's own proposal."""
    first, proposal, covariance = pilot.proposal, pilot.proposal, pilot.covariance
    for rounds_left in reversed(range(_ROUNDS + 1)):
        points, _, log_weights = proposed
        ratios = np.exp(log_weights - weights.log_mean(log_weights)[0])
        log_shares = first.log_densities(points, np) - proposal.log_densities(points, np)
        covered = _COVERED * np.exp(log_shares)
        is_beyond = ratios > covered
        if not is_beyond.any():
            break
        shares = weights.normalised(np.log((ratios - covered)[is_beyond]))
        arm = weights.mixture(points[is_beyond], shares, covariance)
        covariance = weights.moments(points[is_beyond], shares, covariance)[1]
        proposal = Proposal.joined(np.array([1 - _SHARE, _SHARE]), [first, arm])
        if rounds_left:
            proposed = weights.weighed(pilot.density, proposal, HostRandom(rng), _SAMPLE)
    return replace(pilot, proposal=proposal)
