"""Run the chains of a model that is bound to its data: from the start, or on from a fit's ends."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxcr.contracts.model import Bound
from jaxcr.inference.chains import Schedule
from jaxcr.inference.choice import read_method, set_up
from jaxcr.inference.method import Derive, Method, Outcome, sample
from jaxcr.inference.precision import float32_fault
from jaxcr.parameters.randomness import HostRandom
from jaxcr.results.posterior import Posterior


def run_chains(bound: Bound, method: str | Method, schedule: Schedule) -> Outcome:
    """Choose and tune a sampler, and run it until its review is content."""
    schedule, fault = _precise_enough(bound, schedule)
    outcome = sample(set_up(method, bound.offers, schedule), schedule, _derive(bound, schedule.rng))
    return (
        outcome._replace(details=(*outcome.details, f"in float64: {fault}")) if fault else outcome
    )


def continue_chains(
    earlier: Posterior, bound: Bound, draws: int, progress: bool | None, rng: np.random.Generator
) -> Outcome:
    """The earlier seed sets the same sampler up again, and `rng` drives it on."""
    schedule = Schedule(
        rng=np.random.default_rng(earlier.seed),
        chains=earlier.draws.sizes["chain"],
        draws=draws,
        warmup=earlier._provenance["warmup"],
        progress=progress,
        float32=earlier._provenance.get("float32", False),
    )
    schedule, _ = _precise_enough(bound, schedule)
    requested = earlier._provenance["requested"]
    method = read_method(requested) if isinstance(requested, dict) else earlier.method
    if method == "auto" and earlier.method != "hmc":  # Or it might tune one only to discard it.
        method = earlier.method
    setup = set_up(method, bound.offers, schedule)
    if setup.name != earlier.method:  # A review had called another in.
        setup = set_up(earlier.method, bound.offers, schedule)
    return sample(setup, replace(schedule, rng=rng), _derive(bound, rng), earlier._ends)


def _derive(bound: Bound, rng: np.random.Generator) -> Derive:
    return partial(bound.derive, HostRandom(rng))


def _precise_enough(bound: Bound, schedule: Schedule) -> tuple[Schedule, str]:
    """In float64 if float32's rounding would matter, and then with the reason."""
    fault = float32_fault(bound.offers.marginal, schedule.rng) if schedule.float32 else ""
    return replace(schedule, float32=False) if fault else schedule, fault
