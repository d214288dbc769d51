"""The default sampler for a `Marginal`: pilot, sample, judge, and what is tried next.

Independent proposals come first, since a whole run of them is one batch. If they fail, Hamiltonian
paths take over from all that was learnt. A posterior of many parameters goes straight to those.
The numbers, and the reasons for them, are in `policy.py`.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxcr.contracts import Offers, offered
from jaxcr.contracts.marginal import Marginal
from jaxcr.inference import policy
from jaxcr.inference.accuracy import refine
from jaxcr.inference.chains import Schedule, Trace, flat
from jaxcr.inference.density import Density
from jaxcr.inference.hmc.method import HMC
from jaxcr.inference.independent_chains import TracedRun
from jaxcr.inference.interpolant import Interpolant, surface_for
from jaxcr.inference.method import Attempts, Method, Review, Setup, first_of, warmup_or
from jaxcr.inference.pilot import Pilot, improved, run_pilot
from jaxcr.inference.proposal import tails, weights
from jaxcr.samplers.independence import Independence

_UNCOVERED = "chosen because batched proposals did not cover the posterior ({})"
_STUCK = "chosen because batched proposals left a chain standing still"


@dataclass(frozen=True)
class Batched(Method):
    _name, _contract = "marginal", "marginal"

    def _setup(self, offers: Offers, schedule: Schedule) -> Setup:
        return first_of(attempts(offered(offers.marginal), schedule))


def attempts(target: Marginal, schedule: Schedule) -> Attempts:
    pilot = run_pilot(target, schedule)
    found = pilot.coverage
    is_hopeless = found.efficiency < policy.HOPELESS or (schedule.unreviewed and not found.sound)
    if is_hopeless and _affords_gradients(pilot):
        yield from HMC()._after(pilot, schedule, _UNCOVERED.format(found))

    may_refit, may_have_arm, is_thorough = True, target.space.size < weights.MANY_TO_SKEW, False
    trace = yield _proposals(pilot, schedule, is_thorough, pilot.run)
    checked = None  # The rule is checked once for each run, however long that goes on.
    while True:
        proposed = trace.proposed
        assert proposed is not None
        checked = checked or refine(pilot.target, flat(trace.positions), probed=trace.probed)
        log_weights = np.asarray(proposed.log_weights)
        found = (
            weights.coverage(log_weights) if len(log_weights) >= policy.TELLING else pilot.coverage
        )
        is_uneven = found.pareto_k is not None and found.efficiency < policy.EVEN
        has_arm = may_have_arm and len(log_weights) >= policy.LONG and tails.has_an_arm(found)

        if checked.target is not pilot.target:
            # The rule comes first: where it is wrong, weights may be large through no other fault.
            density = surface_for(checked.target, pilot.basins, pilot.coarse)
            pilot = replace(pilot, target=checked.target, density=density)
        elif is_uneven and schedule.ess and not (schedule.draws or is_thorough):
            # The short run of a batch shows a thin arm only by a large weight or two.
            is_thorough = True
        elif found.sound and _has_stuck(trace) and _affords_gradients(pilot):
            yield from HMC()._after(improved(pilot, proposed, schedule), schedule, _STUCK)
        elif has_arm or (may_refit and not found.sound):
            # Once, reach along the arm; and once, fit the proposal to the whole run's weights.
            refitted, may_have_arm = improved(pilot, proposed, schedule), False
            if has_arm and refitted.basins.search is pilot.basins.search:
                pilot = tails.with_arm(pilot, proposed, schedule.rng)
            else:
                pilot, may_refit = refitted, False
        elif not found.sound and _affords_gradients(pilot):
            reason = _UNCOVERED.format(found)
            yield from HMC()._after(improved(pilot, proposed, schedule), schedule, reason)
        else:
            trace = yield Review(None, (str(found),), checked.warnings + _doubts(found))
            continue
        checked, trace = None, (yield _proposals(pilot, schedule, is_thorough))


def _proposals(
    pilot: Pilot, schedule: Schedule, is_thorough: bool, run: TracedRun | None = None
) -> Setup:
    sampler = Independence(pilot.target, pilot.proposal)
    if sampler.work > policy.DEAR:
        warmup, draws = 20, 1
    else:
        warmup = policy.STACKED_WARMUP if schedule.is_stacked else 200
        draws = policy.draws_for(sampler.work, 25_000, 10_000, 1_500)
    density = Density(pilot.target, float32=True) if schedule.float32 else pilot.density
    interpolated = "interpolated near the peak" if isinstance(density, Interpolant) else ""
    return Setup(
        "marginal",
        sampler,
        pilot.starts,
        warmup_or(warmup, schedule),
        draws,
        details=("batched independence Metropolis", pilot.target.rule, interpolated),
        warnings=_doubts(pilot.coverage) if schedule.unreviewed else (),
        basins=pilot.basins,
        ess=policy.ENOUGH if sampler.work > policy.COSTLY else None,
        density=density,
        run=run,
        least_draws=min(draws, policy.THOROUGH) if is_thorough else 0,
    )


def _has_stuck(trace: Trace) -> bool:
    """Whether a chain stood still for long. One heavy proposal can hide among good weights."""
    moved = trace.stats["acceptance"] > 0
    stays = (np.diff(np.flatnonzero(np.r_[True, chain, True])).max() for chain in moved)
    return bool(max(stays) > max(policy.LONGEST_STAY * moved.shape[1], policy.LEAST_STAY))


def _affords_gradients(pilot: Pilot) -> bool:
    return pilot.target.work <= policy.MOST_FOR_HMC


def _doubts(found: weights.Coverage) -> tuple[str, ...]:
    if found.sound:
        return ()
    return (
        f"The proposals did not cover the posterior ({found}), so its tails may be missed. "
        "method='hmc' would, but may take hours on these data.",
    )
