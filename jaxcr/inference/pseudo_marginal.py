"""Grouped independence Metropolis-Hastings: the choice of K, and the check on signs."""

from dataclasses import dataclass

from jaxcr.contracts import Offers, offered
from jaxcr.inference import mcwm
from jaxcr.inference.chains import Schedule, Trace
from jaxcr.inference.mcwm import SIZES, named_rule, sampled
from jaxcr.inference.method import Method, Review, Setup, warmup_or
from jaxcr.inference.pilot import run_pilot
from jaxcr.inference.policy import draws_for
from jaxcr.integration import Integrals
from jaxcr.parameters.arrays import bucket
from jaxcr.samplers.gimh import PseudoMarginal

_MOST_NOISE = 0.5  # The variance of the log likelihood's estimate.


@dataclass(frozen=True)
class GIMH(Method):
    _name, _contract = "gimh", "counted"

    def _setup(self, offers: Offers, schedule: Schedule) -> Setup:
        population, pilot = (
            offered(offers.population),
            run_pilot(offered(offers.marginal), schedule),
        )
        rule = "sobol" if population.unseen.dimensions > 1 else "stratified"
        for size in SIZES:
            target = sampled(population, rule, size, pilot.centre, schedule.rng)
            if mcwm.measure(target, pilot, schedule.rng).variance <= _MOST_NOISE:
                break
        rows, dimensions = population.seen
        copies = bucket(int(population.counts.max(initial=1)), least=1)
        seen = named_rule(rule, Integrals(copies * rows, dimensions), target.seen.size)
        sampler = PseudoMarginal(
            population, pilot.target, pilot.proposal, target.unseen, seen, copies
        )
        details = "grouped independence Metropolis-Hastings", f"K = {size:,} {rule} nodes"
        warmup, draws = warmup_or(200, schedule), draws_for(sampler.work, 10_000, 10_000, 2_000)
        starts = pilot.starts_with_totals(population, schedule.rng)
        return Setup(self._name, sampler, starts, warmup, draws, details, (), _review, pilot.basins)


def _review(trace: Trace) -> Review:
    negative = trace.stats["negative"]
    if not negative.any():
        return Review(details=("exact: no estimate was negative",))
    inexact = f"{negative.mean():.3%} of the draws had a negative estimate of the likelihood"
    # Ignoring the signs misplaces twice that share of the posterior.
    if negative.mean() < 0.001:
        return Review(details=(f"nearly exact: {inexact}",))
    return Review(warnings=(f"GIMH is not exact here: {inexact}. Use method='augmentation'.",))
