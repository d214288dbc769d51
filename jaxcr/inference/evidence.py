"""The integral of a marginal density, by importance sampling or by bridge sampling."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jaxcr.contracts import Offers
from jaxcr.contracts.marginal import Marginal
from jaxcr.inference import convergence
from jaxcr.inference.accuracy import settle
from jaxcr.inference.chains import Schedule, flat
from jaxcr.inference.choice import set_up
from jaxcr.inference.density import Density, Surface
from jaxcr.inference.device import alone
from jaxcr.inference.interpolant import Interpolant
from jaxcr.inference.method import sample
from jaxcr.inference.modes.partition import Basins
from jaxcr.inference.pilot import climber_for, run_pilot
from jaxcr.inference.policy import draws_for
from jaxcr.inference.proposal import weights
from jaxcr.parameters.prior_draws import log_share_ordered
from jaxcr.parameters.randomness import HostRandom
from jaxcr.samplers.proposal import Proposal

ESTIMATORS = ("auto", "importance", "bridge")
_BRIDGED = 2000  # Draws of each chain.
_BESIDE_DRAWS = 8192  # Proposals

Positions = Float[np.ndarray, "chains draws size"]


class Evidence(NamedTuple):
    log: float
    error: float
    estimator: str
    warnings: tuple[str, ...] = ()


def estimate(
    target: Marginal, estimator: str, schedule: Schedule, draws: Positions | None = None
) -> Evidence:
    """The error takes in that of the integration rule.

    Args:
        draws: Of the posterior, if they are known to be sound. They spare a pilot and its chains.
    """
    if draws is None:
        pilot = run_pilot(target, schedule, climber_for)
        target, density, proposal = pilot.target, pilot.density, pilot.proposal
        points, doubts = pilot.points, pilot.basins.search.warnings
        count = schedule.chains * draws_for(target.work, 25_000, 10_000, 1_500)
    else:
        density, proposal, points, doubts = Density(target), _fitted(draws), flat(draws), ()
        count = _BESIDE_DRAWS

    def log_weights(proposal: Proposal) -> np.ndarray:
        return weights.weighed(density, proposal, HostRandom(schedule.rng), count).log_weights

    proposed = log_weights(proposal)
    found = _by_importance(proposed)
    if estimator == "bridge" or (found.warnings and estimator == "auto"):
        if draws is None:
            setup = alone(set_up("auto", Offers(marginal=target), schedule))
            outcome = alone(sample(setup, replace(schedule, draws=2 * _BRIDGED)))
            draws, doubts = outcome.trace.positions, (*outcome.warnings, *doubts)
            proposed = log_weights(proposal := _fitted(draws, pilot.basins))
        found = _by_bridge(density, proposal, proposed, draws)
    _, shift, error = settle(target, points)
    if isinstance(density, Interpolant):
        error = np.hypot(error, density.error)
    log_mass = sum(parameter.log_mass() for parameter in target.space.free)
    log_mass += log_share_ordered(target.space)
    return found._replace(
        log=found.log + shift + target.log_omitted - log_mass,
        error=np.hypot(found.error, error),
        warnings=tuple(dict.fromkeys([*found.warnings, *doubts])),
    )


def _fitted(draws: Positions, basins: Basins | None = None) -> Proposal:
    """To the first half of each chain. The second is left for the bridge."""
    early = flat(draws[:, : draws.shape[1] // 2])
    equal = np.full(len(early), 1 / len(early))
    if basins is None:
        return weights.fitted(early, equal, np.diag(early.var(axis=0)))
    return basins.fitted(early, equal).proposal(early, equal)


def _by_importance(log_weights: np.ndarray) -> Evidence:
    """The proposal's broad component is the defence of Hesterberg (1995)."""
    found, doubt = weights.coverage(log_weights), "The proposal does not cover the posterior ({})."
    warnings = () if found.sound else (doubt.format(found) + " Use estimator='bridge'.",)
    return Evidence(*weights.log_mean(log_weights), "importance", warnings)


def _by_bridge(
    density: Surface, proposal: Proposal, proposed: np.ndarray, draws: Positions
) -> Evidence:
    """Meng and Wong (1996), with the error of Frühwirth-Schnatter (2004).

    Args:
        proposed: The log weights of draws from the proposal.
    """
    late = flat(draws[:, draws.shape[1] // 2 :])
    drawn = np.reshape(density(late)[0] - proposal.log_densities(late, np), (len(draws), -1))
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
    r_hat = max(scalar.r_hat for scalar in convergence.check({"position": draws})["position"])
    apart = (f"The chains behind it disagree: R-hat is {r_hat:.2f}.",) if r_hat > 1.05 else ()
    return Evidence(log, np.hypot(*errors), "bridge", apart)
