"""A method sets a sampler up, and reviews what it drew."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from jaxcr.contracts import Offers
from jaxcr.errors import ModelError
from jaxcr.inference import convergence, policy
from jaxcr.inference.chains import Chains, Ends, Schedule, Starts, Trace
from jaxcr.inference.convergence import Mixing
from jaxcr.inference.density import Surface
from jaxcr.inference.device import Calls
from jaxcr.inference.independent_chains import IndependentChains, TracedRun
from jaxcr.inference.modes.partition import Basins
from jaxcr.inference.traced_summary import Table, tabulated
from jaxcr.parameters.abundance import LOG_P_SEEN
from jaxcr.parameters.arrays import Values
from jaxcr.samplers.base import Sampler
from jaxcr.samplers.independence import Independence

Derive = Callable[[Values], Values]
"""From the sampled values to all that users see, as `Bound.derive` gives it."""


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
    ess: int | None = None  # If given, the run goes on from `draws` until it has so many.
    least_draws: int = 0  # For each of four chains, however few the ESS needs.
    is_tuning: bool = False  # Whether its `draws` serve only to set up what its review gives.
    density: Surface | None = None  # For independent proposals: what weighs them,
    run: TracedRun | None = None  # and their first draws, if a stack has made those.


Attempts = Generator[Setup | Review, Trace, None]
"""A method as a loop. It yields a setup and is sent its draws. It then yields another setup to run
instead; or else a review, and is sent the longer draws if the run goes on."""


def first_of(attempts: Attempts) -> Setup:
    """The first setup, whose review carries the loop on."""

    def reviewed(setup: Setup | Review) -> Setup:
        assert isinstance(setup, Setup)
        return replace(setup, review=review)

    def review(trace: Trace) -> Review:
        verdict = attempts.send(trace)
        return verdict if isinstance(verdict, Review) else Review(reviewed(verdict))

    return reviewed(next(attempts))


class Outcome(NamedTuple):
    name: str
    details: tuple[str, ...]
    warnings: tuple[str, ...]
    pmf: pd.Series | None
    trace: Trace
    values: Values  # With all that is derived from them.
    checks: convergence.Checks
    table: Table  # The rows of its summary that are known already.
    ceiling: np.ndarray | None
    ends: Ends
    modes: np.ndarray | None  # That of each draw, if there are several.
    is_in_the_space: bool  # Whether its positions are the marginal's


class Method(ABC):
    _name: ClassVar[str]
    _contract: ClassVar[str]  # The field of `Offers` without which it cannot run.

    @classmethod
    def _is_for(cls, offers: Offers) -> bool:
        """Whether "auto" should try it on a model that has its contract."""
        return True

    @abstractmethod
    def _setup(self, offers: Offers, schedule: Schedule) -> Setup: ...


def tune(setup: Setup, schedule: Schedule) -> Calls[Setup]:
    """The first setup whose draws may be kept."""
    while setup.is_tuning:
        chains = Chains(
            setup.sampler, setup.starts, 0, schedule, setup.name, True, schedule.is_stacked
        )
        following = setup.review((yield from chains.drawn(setup.draws))).retry
        assert following is not None
        setup = following
    return setup


def sample(
    setup: Setup, schedule: Schedule, derive: Derive = dict, ends: Ends | None = None
) -> Calls[Outcome]:
    """Run and review, again if need be. With `ends`, those chains go on."""
    outcome: Outcome | Setup = setup
    while isinstance(outcome, Setup):
        outcome = yield from _attempt((yield from tune(outcome, schedule)), schedule, derive, ends)
    return outcome


def _attempt(
    setup: Setup, schedule: Schedule, derive: Derive, ends: Ends | None
) -> Calls[Outcome | Setup]:
    if schedule.float32 and setup.starts.rest.max(initial=0) > setup.float32_most:
        schedule = replace(schedule, float32=False)
        setup = replace(setup, details=(*setup.details, "in float64: N is too large for float32"))
    chains = _chains(setup, schedule)
    words = "; ".join((setup.name, *setup.details))
    if ends is not None:
        chains.resume(ends, words)
    draws, goal = _plan(setup, schedule)
    draws, progress = chains.rounded(draws) if goal and (schedule.ess or setup.ess) else draws, ""
    while True:
        trace = yield from chains.drawn(draws, progress)
        # A review costs some evaluations of the density. Where those are dear, it can wait.
        is_reviewed = (
            not progress or setup.sampler.work <= policy.DEAR or "diverging" in trace.stats
        )
        if is_reviewed:
            retry, details, warnings = setup.review(trace)
            if retry is not None:
                return retry
        sampled, table = chains.completed(trace)
        if not any(name != LOG_P_SEEN and not name.startswith("_") for name in sampled):
            raise ModelError("Every parameter is fixed, so there is nothing to estimate.")
        values = derive({name: x for name, x in sampled.items() if name != LOG_P_SEEN})
        table = {name: rows for name, rows in table.items() if values.get(name) is sampled[name]}
        if schedule.is_stacked and not progress:
            table |= yield from tabulated({k: x for k, x in values.items() if k not in table})
        table = {name: rows for name, rows in table.items() if not np.isnan(rows).any()}
        checks = convergence.check({name: x for name, x in values.items() if name not in table})
        checks |= {k: [Mixing(*row[-3:]) for row in rows.tolist()] for k, rows in table.items()}
        if goal is None:
            break
        worst = convergence.worst(checks)
        if draws >= goal.most_draws or goal.shortfall(worst) <= 1 or goal.is_hopeless(worst, draws):
            warnings += goal.warnings(worst) if schedule.ess else ()
            break
        # A short run's shortfall is rough, so the dearer a draw is, the sooner is the next look.
        most = 1.15 if setup.sampler.work > policy.VERY_COSTLY else 8 if schedule.ess else 1.6
        longer = min(max(goal.shortfall(worst), 1.2), most)
        draws, progress = (
            chains.rounded(min(round(draws * longer), goal.most_draws)),
            goal.of(worst),
        )

    if not is_reviewed:
        retry, details, warnings = setup.review(trace)
        if retry is not None:
            return retry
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
        trace._replace(values=sampled),
        values,
        checks,
        table,
        setup.ceiling,
        chains.ends(words),
        setup.basins.labels(trace.positions) if setup.basins else None,
        setup.basins is not None,
    )


def _chains(setup: Setup, schedule: Schedule) -> Chains | IndependentChains:
    sampler, starts, warmup = setup.sampler, setup.starts, setup.warmup
    if isinstance(sampler, Independence) and setup.density is not None:
        return IndependentChains(sampler, setup.density, starts, warmup, schedule, setup.run)
    return Chains(sampler, starts, warmup, schedule, setup.name, is_stacked=schedule.is_stacked)


def _plan(setup: Setup, schedule: Schedule) -> tuple[int, convergence.Goal | None]:
    """The draws of each chain to begin with; and when to stop, unless it is after those."""
    if schedule.draws:
        return schedule.draws, None
    draws = min(setup.draws, max(4 * setup.draws // schedule.chains, policy.SHORTEST))
    ess = schedule.ess or setup.ess
    if not ess:
        return draws, convergence.Goal(
            convergence.LEAST_ESS, convergence.LEAST_ESS, policy.LONGEST * draws
        )
    least = max(round(max(1.3 * ess, 4 * setup.least_draws) / schedule.chains), 50)
    most = max(4 * draws, 10 * least, 0 if schedule.ess else 4 * policy.SHORTEST)
    if schedule.ess:
        return least, convergence.Goal(ess, convergence.LEAST_ESS, most)
    return max(draws, least), convergence.Goal(ess, ess, most)


def warmup_or(default: int, schedule: Schedule) -> int:
    return default if schedule.warmup is None else schedule.warmup
