"""Compare a fit's N with that of the same model when it assumes nothing of the covariates.

The second posterior need only be rough, and is near the first unless something is wrong. So it is
an importance sample of a few hundred points, from a t that is fitted to the first one's draws.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcr.contracts import Offers
from jaxcr.contracts.marginal import Marginal
from jaxcr.inference.density import Density, stacked_densities
from jaxcr.inference.device import Calls
from jaxcr.inference.modes.newton import find_mode
from jaxcr.inference.proposal import weights
from jaxcr.parameters.abundance import Abundance
from jaxcr.parameters.randomness import HostRandom

_POINTS = 384
_TOTALS = 2000  # Draws of N.
_EFFICIENT = 0.3
_ROUNDS = 3
# Gaps between the medians, in the fit's posterior sd. A bias of 0.65 sd brings a 95% interval's
# coverage down to 90%. The two share most of their error, so a true model seldom gives so much;
# but they share less of it where the chances of capture are all but known.
_FAR, _FAR_IF_KNOWN, _AS_IF_KNOWN = 0.65, 1.3, 0.75


class Verdict(NamedTuple):
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def check_assumptions(
    offers: Offers,
    empirical: Marginal,
    advice: str,
    positions: np.ndarray,
    totals: np.ndarray,
    name: str,
    is_stacked: bool,
) -> Calls[Verdict]:
    """A note of what N would be with no distribution assumed, or a warning if that is far off.

    Args:
        offers: The fit's.
        empirical: The model without the distribution, whose parameters are some of the fit's.
        advice: What to do about a warning.
        positions, totals: The fit's draws of its parameters and of N, along one leading axis.
        name: What users know that N by.
    """
    assert offers.marginal is not None
    assert offers.abundance is not None
    rng = np.random.default_rng(0)  # The check takes no random numbers from the fit.
    shared = offers.marginal.space.indices_of(
        [parameter.name for parameter in empirical.space.free]
    )
    guesses = _thinned(positions)[:, shared]
    summaries = yield from _summaries(empirical.focused(guesses), guesses, rng, is_stacked)
    drawn = empirical.complete(HostRandom(rng), summaries)
    others = _under_prior(offers.abundance, drawn, rng)
    if others is None:
        return Verdict()

    low, median, high = np.quantile(others, [0.025, 0.5, 0.975])
    figure = f"about {median:,.0f} ({low:,.0f} to {high:,.0f})"
    below, assumed, above = np.quantile(_thinned(totals), [0.16, 0.5, 0.84])
    gap, sd = abs(np.log(assumed / median)), np.log(above / below) / 2

    def is_all_but_known() -> bool:
        """By the share of log N's variance that would be left if the parameters were known."""
        again = empirical.complete(HostRandom(rng), summaries)
        logs, logs_again = np.log(drawn["N"]), np.log(again["N"])
        return np.var(logs - logs_again) / (2 * np.var(logs) + 1e-300) >= _AS_IF_KNOWN

    is_near = gap <= sd * _FAR or abs(assumed - median) < 2
    if is_near or (gap <= sd * _FAR_IF_KNOWN and is_all_but_known()):
        return Verdict(
            notes=(f"with no distribution assumed for the covariates, {name} is {figure}",)
        )
    warning = (
        f"The distribution that is assumed for the covariates decides the answer: with it "
        f"{name} is {np.median(totals):,.0f}, and without it {figure}. {advice}"
    )
    return Verdict(warnings=(warning,))


def _thinned(draws: np.ndarray) -> np.ndarray:
    return draws[:: max(len(draws) // _TOTALS, 1)]


def _summaries(
    target: Marginal, guesses: np.ndarray, rng: np.random.Generator, is_stacked: bool
) -> Calls[np.ndarray]:
    """Those of a rough posterior sample, from positions that may be near to one."""
    density, random = Density(target), HostRandom(rng)
    if not target.space.free:
        return np.repeat(density(np.zeros((1, 1)))[1], _TOTALS, axis=0)
    equal = np.full(len(guesses), 1 / len(guesses))
    centre, covariance = weights.moments(guesses, equal, 1e-12 * np.eye(guesses.shape[1]))
    for attempt in range(_ROUNDS):
        proposal = weights.single(centre, covariance)
        points: Any = proposal.draws(random.uniform((_POINTS, *proposal.needs)).T, np)
        found = (
            (yield from stacked_densities((target,), points)) if is_stacked else [density(points)]
        )
        ((log_densities, summaries),) = found
        log_weights = log_densities - proposal.log_densities(points, np)
        shares = weights.normalised(log_weights)
        if 1 / (shares @ shares) > _EFFICIENT * _POINTS:
            break
        if attempt == 0:
            centre, _, covariance, *_ = find_mode(target, points[np.argmax(log_weights)])
        else:
            centre, covariance = weights.moments(points, shares, covariance)
    return summaries[rng.choice(_POINTS, _TOTALS, p=shares)]


def _under_prior(
    abundance: Abundance, drawn: dict[str, np.ndarray], rng: np.random.Generator
) -> np.ndarray | None:
    """Draws of N under the fit's prior instead of 1/N; None if it is that prior that decides N."""
    by_group = drawn["N_group"] if "N_group" in drawn else drawn["N"][:, None]
    log_ratios = np.sum(abundance.log_prior(by_group, np) + np.log(by_group), axis=1)
    if np.ptp(log_ratios) < 1e-6:
        return drawn["N"]
    if weights.coverage(log_ratios).efficiency < 0.05:
        return None
    return rng.choice(drawn["N"], len(by_group), p=weights.normalised(log_ratios))
