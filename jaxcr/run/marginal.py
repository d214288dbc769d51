"""The methods on a `Marginal`: batched independence Metropolis, and NUTS."""

from dataclasses import dataclass, replace

import numpy as np

from jaxcr.contracts import Offers, offered
from jaxcr.run import weights
from jaxcr.run.accuracy import Checked, refine
from jaxcr.run.chains import Chains, Schedule, Starts, Trace, flat
from jaxcr.run.device import batched
from jaxcr.run.method import Method, Review, Setup, draws_for, warmup_or
from jaxcr.run.pilot import Pilot, improved, run_pilot
from jaxcr.samplers.independence import Independence

_MOST_FOR_NUTS = 500_000  # Work. Beyond it NUTS takes too long to be called in unasked.


@dataclass(frozen=True)
class Batched(Method):
    _name, _contract = "marginal", "marginal"

    def _setup(self, offers: Offers, schedule: Schedule) -> Setup:
        pilot = run_pilot(offered(offers.marginal), schedule)
        poor = pilot.coverage.efficiency < 0.1 or (schedule.unreviewed and not pilot.coverage.sound)
        if poor and _affords_nuts(pilot):
            return _fall_back(pilot, pilot.coverage, schedule)
        return _batched(pilot, schedule, second_chance=True)


@dataclass(frozen=True)
class NUTS(Method):
    _name, _contract = "nuts", "marginal"

    def _setup(self, offers: Offers, schedule: Schedule) -> Setup:
        return _nuts(run_pilot(offered(offers.marginal), schedule), schedule)


def _batched(pilot: Pilot, schedule: Schedule, second_chance: bool) -> Setup:
    def review(trace: Trace) -> Review:
        # The rule comes first: where it is wrong, the weights may be large through no other fault.
        checked = refine(pilot.target, flat(trace.positions))
        if checked.target is not pilot.target:
            return Review(_batched(replace(pilot, target=checked.target), schedule, second_chance))
        log_weights = flat(trace.reports["log_weight"]).astype(float)
        # A very short run says less about the weights than the pilot did.
        found = weights.coverage(log_weights) if len(log_weights) >= 1000 else pilot.coverage
        if not found.sound and second_chance:
            return Review(_batched(improved(pilot, trace, schedule), schedule, second_chance=False))
        if not found.sound and _affords_nuts(pilot):
            return Review(_fall_back(improved(pilot, trace, schedule), found, schedule))
        return Review(details=(str(found),), warnings=_rule_warnings(checked) + _uncovered(found))

    sampler = Independence(pilot.target, pilot.proposal)
    details = "batched independence Metropolis", pilot.target.rule
    warmup = warmup_or(50 if batched() else 200, schedule)
    draws = draws_for(sampler, 25_000, 10_000, 1_500)
    doubts = _uncovered(pilot.coverage) if schedule.unreviewed else ()
    return Setup(
        "marginal", sampler, pilot.starts, warmup, draws, details, doubts, review, pilot.basins
    )


def _affords_nuts(pilot: Pilot) -> bool:
    return pilot.target.work <= _MOST_FOR_NUTS


def _uncovered(found: weights.Coverage) -> tuple[str, ...]:
    if found.sound:
        return ()
    return (
        f"The proposals did not cover the posterior ({found}), so its tails may be missed. "
        "method='nuts' would, but may take hours on these data.",
    )


def _fall_back(pilot: Pilot, found: weights.Coverage, schedule: Schedule) -> Setup:
    reason = f"chosen because batched proposals did not cover the posterior ({found})"
    return _nuts(pilot, schedule, reason)


def _nuts(pilot: Pilot, schedule: Schedule, reason: str = "") -> Setup:
    """Two thirds of the warm-up learn each mode's covariance; the rest tune the step size."""
    from jaxcr.samplers.nuts import NoUTurn  # Importing BlackJAX starts the backend.

    def review(trace: Trace) -> Review:
        checked = refine(pilot.target, flat(trace.positions))
        if checked.target is not pilot.target:
            return Review(_nuts(replace(pilot, target=checked.target), schedule, reason))
        return Review(warnings=_rule_warnings(checked) + _divergence_warnings(trace))

    basins, starts = pilot.basins, pilot.starts
    warmup = warmup_or(750, schedule)
    third = warmup // 3
    if third >= 30:
        sampler = NoUTurn(pilot.target, basins.shapes, np.array(2 * third))
        early = Chains(sampler, starts, third // 2, schedule, "warm-up").run(2 * third - third // 2)
        points, warmup = flat(early.positions), warmup - 2 * third
        basins = basins.fitted(points, np.full(len(points), 1 / len(points)))
        starts = Starts(early.positions[:, -1], early.rest[:, -1])
    details = "No-U-Turn sampler", pilot.target.rule, reason
    sampler = NoUTurn(pilot.target, basins.shapes, np.array(warmup))
    return Setup("nuts", sampler, starts, warmup, 2_000, details, review=review, basins=basins)


def _rule_warnings(checked: Checked) -> tuple[str, ...]:
    if checked.discrepancy <= 1:
        return ()
    return (
        f"Integration by {checked.target.rule} still differs from a finer rule by "
        f"{checked.discrepancy:.1f} times the tolerance. Compare with another method.",
    )


def _divergence_warnings(trace: Trace) -> tuple[str, ...]:
    diverging = trace.stats["diverging"]
    if not diverging.any():
        return ()
    return (
        f"{diverging.sum():.0f} of {diverging.size:,} NUTS steps diverged, so part of the "
        "posterior may be missed. Use more informative priors or a simpler model.",
    )
