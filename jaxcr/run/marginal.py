"""The default for a `Marginal` with few parameters: batched independence Metropolis."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxcr.contracts import Offers, offered
from jaxcr.run import tails, weights
from jaxcr.run.accuracy import refine
from jaxcr.run.chains import Schedule, Trace, flat
from jaxcr.run.device import batched
from jaxcr.run.hamiltonian import HMC
from jaxcr.run.method import COSTLY, DEAR, ENOUGH, Method, Review, Setup, draws_for, warmup_or
from jaxcr.run.pilot import Pilot, improved, run_pilot
from jaxcr.samplers.independence import Independence

_MOST_FOR_HMC = 5_000_000  # Work. Beyond it HMC takes too long to be called in unasked.
_LONG = 4_000  # Draws, from which a few large weights are a sign and not noise.
_EVEN = 0.85  # The efficiency from which a short run's sds were within its own error.
_THOROUGH = 5_000  # Draws of each of four chains.
_LONGEST_STAY = 0.02  # As a share of a chain's draws.


@dataclass(frozen=True)
class Batched(Method):
    _name, _contract = "marginal", "marginal"

    def _setup(self, offers: Offers, schedule: Schedule) -> Setup:
        pilot = run_pilot(offered(offers.marginal), schedule)
        poor = pilot.coverage.efficiency < 0.1 or (schedule.unreviewed and not pilot.coverage.sound)
        if poor and _affords_gradients(pilot):
            return _fall_back(pilot, pilot.coverage, schedule)
        return _batched(pilot, schedule, True, may_have_arm=pilot.proposal.skew is None)


def _batched(
    pilot: Pilot,
    schedule: Schedule,
    second_chance: bool,
    may_have_arm: bool = False,
    is_thorough: bool = False,
) -> Setup:
    again = partial(_batched, schedule=schedule, is_thorough=is_thorough)

    def review(trace: Trace) -> Review:
        # The rule comes first: where it is wrong, the weights may be large through no other fault.
        checked = refine(pilot.target, flat(trace.positions))
        if checked.target is not pilot.target:
            refined = replace(pilot, target=checked.target)
            return Review(again(refined, second_chance=second_chance, may_have_arm=may_have_arm))
        log_weights = flat(trace.reports["log_weight"]).astype(float)
        # A very short run says less about the weights than the pilot did.
        found = weights.coverage(log_weights) if len(log_weights) >= 1000 else pilot.coverage
        # The short run of a batch shows a thin arm of the posterior only by a large weight or two.
        is_uneven = found.pareto_k is not None and found.efficiency < _EVEN
        if is_uneven and schedule.ess and not (schedule.draws or is_thorough):
            return Review(_batched(pilot, schedule, second_chance, may_have_arm, is_thorough=True))
        if found.sound and _stuck(trace) and _affords_gradients(pilot):
            reason = "chosen because batched proposals left a chain standing still"
            return Review(HMC()._after(improved(pilot, trace, schedule), schedule, reason))
        may_reach = may_have_arm and len(log_weights) >= _LONG and tails.has_an_arm(found)
        if may_reach or (not found.sound and second_chance):
            better = improved(pilot, trace, schedule)
            if may_reach and better.basins.search is pilot.basins.search:
                reaching = tails.with_arm(pilot, trace, schedule)
                return Review(again(reaching, second_chance=second_chance))
            return Review(again(better, second_chance=False))
        if not found.sound and _affords_gradients(pilot):
            return Review(_fall_back(improved(pilot, trace, schedule), found, schedule))
        return Review(details=(str(found),), warnings=checked.warnings + _uncovered(found))

    sampler = Independence(pilot.target, pilot.proposal)
    details = "batched independence Metropolis", pilot.target.rule
    is_dear = sampler.work > DEAR
    warmup = warmup_or(20 if is_dear else 50 if batched() else 200, schedule)
    draws = 1 if is_dear else draws_for(sampler, 25_000, 10_000, 1_500)
    doubts = _uncovered(pilot.coverage) if schedule.unreviewed else ()
    setup = Setup(
        "marginal", sampler, pilot.starts, warmup, draws, details, doubts, review, pilot.basins
    )
    setup = replace(setup, least_draws=min(draws, _THOROUGH) if is_thorough else 0)
    return replace(setup, ess=ENOUGH) if sampler.work > COSTLY else setup


def _stuck(trace: Trace) -> bool:
    """Whether a chain stood still for long. One heavy proposal can hide among good weights."""
    moved = trace.stats["acceptance"] > 0
    stays = (np.diff(np.flatnonzero(np.r_[True, chain, True])).max() for chain in moved)
    return bool(max(stays) > max(_LONGEST_STAY * moved.shape[1], 200))


def _affords_gradients(pilot: Pilot) -> bool:
    return pilot.target.work <= _MOST_FOR_HMC


def _uncovered(found: weights.Coverage) -> tuple[str, ...]:
    if found.sound:
        return ()
    return (
        f"The proposals did not cover the posterior ({found}), so its tails may be missed. "
        "method='hmc' would, but may take hours on these data.",
    )


def _fall_back(pilot: Pilot, found: weights.Coverage, schedule: Schedule) -> Setup:
    reason = f"chosen because batched proposals did not cover the posterior ({found})"
    return HMC()._after(pilot, schedule, reason)
