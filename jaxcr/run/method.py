"""A method sets a sampler up, and reviews what it drew."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from jaxcr.contracts import Offers
from jaxcr.design.abundance import LOG_P_SEEN
from jaxcr.errors import ModelError
from jaxcr.run import convergence
from jaxcr.run.basins import Basins
from jaxcr.run.chains import Chains, Ends, Schedule, Starts, Trace
from jaxcr.samplers.base import Sampler

COSTLY = 10_000  # The work of a step beyond which a run is short by default.
_SHORTEST = 2_500


class Unsuitable(ModelError):
    """A method has found that it cannot serve these data, though another may."""


class Review(NamedTuple):
    """Either a setup to run instead, or what to say about the draws."""

    retry: "Setup | None" = None
    details: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Setup:
    name: str
    sampler: Sampler
    starts: Starts
    warmup: int
    draws: int  # For each of four chains, unless the user says otherwise. More chains share them.
    details: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    review: Callable[[Trace], Review] = field(default=lambda trace: Review())
    basins: Basins | None = None  # Around the modes, if the chains' positions are the marginal's.
    pmf: pd.Series | None = None  # The posterior of N, if it is known exactly.
    # The largest N that the chain can hold in float32, with room to move.
    float32_most: int = 2**22
    ceiling: np.ndarray | None = None  # The largest N in each group that the sampler has room for.


class Outcome(NamedTuple):
    name: str
    details: tuple[str, ...]
    warnings: tuple[str, ...]
    pmf: pd.Series | None
    trace: Trace
    checks: convergence.Checks
    ceiling: np.ndarray | None
    ends: Ends


class Method(ABC):
    _name: ClassVar[str]
    _contract: ClassVar[str]  # The field of `Offers` without which it cannot run.

    @abstractmethod
    def _setup(self, offers: Offers, schedule: Schedule) -> Setup: ...


def sample(setup: Setup, schedule: Schedule, ends: Ends | None = None) -> Outcome:
    """Run and review, again if need be. With `ends`, those chains go on."""
    outcome = _attempt(setup, schedule, ends)
    while isinstance(outcome, Setup):
        outcome = _attempt(outcome, schedule, ends)
    return outcome


def _attempt(setup: Setup, schedule: Schedule, ends: Ends | None) -> Outcome | Setup:
    if schedule.float32 and setup.starts.rest.max(initial=0) > setup.float32_most:
        schedule = replace(schedule, float32=False)
        setup = replace(setup, details=(*setup.details, "in float64: N is too large for float32"))
    chains = Chains(setup.sampler, setup.starts, setup.warmup, schedule, setup.name)
    words = "; ".join((setup.name, *setup.details))
    if ends is not None:
        chains.resume(ends, words)
    wanted = 0 if schedule.draws else schedule.ess or 0
    draws = schedule.draws or min(setup.draws, max(4 * setup.draws // schedule.chains, _SHORTEST))
    most = max(4 * draws, 10 * wanted // schedule.chains)
    if wanted:
        draws = chains.rounded(max(round(1.3 * wanted / schedule.chains), 50))
    while True:
        trace = chains.run(draws)
        retry, details, warnings = setup.review(trace)
        if retry is not None:
            return retry
        shown = [k for k in trace.values if k != LOG_P_SEEN and not k.startswith("_")]
        if not shown:
            raise ModelError("Every parameter is fixed, so there is nothing to estimate.")
        checks: convergence.Checks = {}
        if wanted:  # Otherwise they wait for the derived draws, and all share the cores at once.
            checks = convergence.check({name: trace.values[name] for name in shown})
            ess, r_hat, tail = np.concatenate(list(checks.values())).T
            unmixed = r_hat.max() > convergence.MOST_R_HAT or tail.min() < convergence.LEAST_ESS
            if draws < most and (ess.min() < wanted or unmixed):
                longer = np.clip(1.1 * wanted / ess.min(), 1.25, 8)
                draws = chains.rounded(min(round(draws * longer), most))
                continue
            if ess.min() < wanted:
                warnings += (f"The ESS reached only {ess.min():.0f} of the {wanted:,} asked for.",)
        if setup.basins is not None:
            about_modes, doubts = setup.basins.review(trace.positions)
            details, warnings = details + about_modes, warnings + doubts
        details += ("in float32",) if schedule.float32 else ()
        details, warnings = setup.details + details, setup.warnings + warnings
        return Outcome(
            setup.name,
            details,
            warnings,
            setup.pmf,
            trace,
            checks,
            setup.ceiling,
            chains.ends(words),
        )


def warmup_or(default: int, schedule: Schedule) -> int:
    return default if schedule.warmup is None else schedule.warmup


def draws_for(sampler: Sampler, cheap: int, usual: int, costly: int) -> int:
    """Many draws where they take a moment, and enough where they do not."""
    return cheap if sampler.work <= 500 else usual if sampler.work <= COSTLY else costly
