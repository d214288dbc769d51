"""The integral of a marginal density, by importance sampling or by bridge sampling."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxcr.contracts import Offers
from jaxcr.contracts.marginal import Marginal
from jaxcr.inference import convergence
from jaxcr.inference.accuracy import settle
from jaxcr.inference.chains import Schedule, flat
from jaxcr.inference.choice import set_up
from jaxcr.inference.device import alone
from jaxcr.inference.interpolant import Interpolant
from jaxcr.inference.method import sample
from jaxcr.inference.pilot import Pilot, climber_for, run_pilot
from jaxcr.inference.policy import draws_for
from jaxcr.inference.proposal import weights
from jaxcr.parameters.prior_draws import log_share_ordered
from jaxcr.parameters.randomness import HostRandom

ESTIMATORS = ("auto", "importance", "bridge")
_BRIDGED = 2000  # Draws of each chain.


class Evidence(NamedTuple):
    log: float
    error: float
    estimator: str
    warnings: tuple[str, ...] = ()


def estimate(target: Marginal, estimator: str, schedule: Schedule) -> Evidence:
    """The error takes in that of the integration rule."""
    pilot = run_pilot(target, schedule, climber_for)
    found = _by_importance(pilot, schedule) if estimator != "bridge" else None
    if found is None or (found.warnings and estimator == "auto"):
        found = _by_bridge(pilot, schedule)
    _, shift, error = settle(pilot.target, pilot.points)
    if isinstance(pilot.density, Interpolant):
        error = np.hypot(error, pilot.density.error)
    warnings = tuple(dict.fromkeys([*found.warnings, *pilot.basins.search.warnings]))
    log_mass = sum(parameter.log_mass() for parameter in target.space.free)
    log_mass += log_share_ordered(target.space)
    return found._replace(
        log=found.log + shift + target.log_omitted - log_mass,
        error=np.hypot(found.error, error),
        warnings=warnings,
    )


def _by_importance(pilot: Pilot, schedule: Schedule) -> Evidence:
    """The proposal's broad component is the defence of Hesterberg (1995)."""
    log_weights = _proposed(pilot, schedule)
    found, doubt = weights.coverage(log_weights), "The proposal does not cover the posterior ({})."
    warnings = () if found.sound else (doubt.format(found) + " Use estimator='bridge'.",)
    return Evidence(*weights.log_mean(log_weights), "importance", warnings)


def _by_bridge(pilot: Pilot, schedule: Schedule) -> Evidence:
    """Meng and Wong (1996), with the error of Frühwirth-Schnatter (2004).

    The first half of each chain shapes the proposal, and the second is bridged to it.
    """
    setup = alone(set_up("auto", Offers(marginal=pilot.target), schedule))
    outcome = alone(sample(setup, replace(schedule, draws=2 * _BRIDGED)))
    early, late = map(flat, np.split(outcome.trace.positions, 2, axis=1))
    equal = np.full(len(early), 1 / len(early))
    proposal = pilot.basins.fitted(early, equal).proposal(early, equal)
    proposed = _proposed(replace(pilot, proposal=proposal), schedule)
    drawn = np.asarray(pilot.density(late)[0] - proposal.log_densities(late, np))
    drawn = drawn.reshape(schedule.chains, -1)
    log_odds = np.log(convergence.mixing(drawn).ess / len(proposed))
    log = float(np.median(drawn))
    for _ in range(200):
        above, below = expit(proposed - log + log_odds), expit(log - log_odds - drawn)
        step = np.log(above.mean() / below.mean()) - log_odds
        log += step
        if abs(step) < 1e-8:
            break
    errors = (
        above.std() / np.sqrt(above.size) / above.mean(),
        convergence.mcse(below) / below.mean(),
    )
    checks = convergence.check({"position": outcome.trace.positions})
    r_hat = max(scalar.r_hat for scalar in checks["position"])
    apart = (f"The chains behind it disagree: R-hat is {r_hat:.2f}.",) if r_hat > 1.05 else ()
    return Evidence(log, np.hypot(*errors), "bridge", (*outcome.warnings, *apart))


def _proposed(pilot: Pilot, schedule: Schedule) -> np.ndarray:
    """The log weights of fresh proposals."""
    count = schedule.chains * draws_for(pilot.target.work, 25_000, 10_000, 1_500)
    random = HostRandom(schedule.rng)
    return np.asarray(weights.weighed(pilot.density, pilot.proposal, random, count).log_weights)
