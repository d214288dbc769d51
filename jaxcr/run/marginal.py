"""The default for a `Marginal` with few parameters: batched independence Metropolis."""

from dataclasses import dataclass, replace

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
_LONGEST_STAY = 0.02  # As a share of a chain's draws.


@dataclass(frozen=True)
class Batched(Method):
    _name, _contract = "marginal", "marginal"

    def _setup(self, offers: Offers, schedule: Schedule) -> Setup:
        pilot = run_pilot(offered(offers.marginal), schedule)
        poor = pilot.coverage.efficiency < 0.1 or (schedule.unreviewed and not pilot.coverage.sound)
        if poor and _affords_gradients(pilot):
            return _fall_back(pilot, pilot.coverage, schedule)
        may_have_arm = not batched() and pilot.proposal.skew is None
        return _batched(pilot, schedule, True, may_have_arm)


def _batched(
    pilot: Pilot, schedule: Schedule, second_chance: bool, may_have_arm: bool = False
) -> Setup:
    def review(trace: Trace) -> Review:
        # The rule comes first: where it is wrong, the weights may be large through no other fault.
        checked = refine(pilot.target, flat(trace.positions))
        if checked.target is not pilot.target:
            refined = replace(pilot, target=checked.target)
            return Review(_batched(refined, schedule, second_chance, may_have_arm))
        log_weights = flat(trace.reports["log_weight"]).astype(float)
        # A very short run says less about the weights than the pilot did.
        found = weights.coverage(log_weights) if len(log_weights) >= 1000 else pilot.coverage
        if found.sound and _stuck(trace) and _affords_gradients(pilot):
            reason = "chosen because batched proposals left a chain standing still"
            return Review(HMC()._after(improved(pilot, trace, schedule), schedule, reason))
        may_reach = may_have_arm and len(log_weights) >= _LONG and tails.has_an_arm(found)
        if may_reach or (not found.sound and second_chance):
            better = improved(pilot, trace, schedule)
            if may_reach and better.basins.search is pilot.basins.search:
                reaching = tails.with_arm(pilot, trace, schedule)
                return Review(_batched(reaching, schedule, second_chance))
            return Review(_batched(better, schedule, second_chance=False))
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
