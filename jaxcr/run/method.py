"""A method sets a sampler up, and reviews what it drew."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from jaxcr.errors import ModelError
from jaxcr.run.chains import Schedule, Starts, Trace, run_chains
from jaxcr.samplers.base import Sampler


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
    draws: int  # Unless the user says otherwise.
    details: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    review: Callable[[Trace], Review] = field(default=lambda trace: Review())
    pmf: pd.Series | None = None  # The posterior of N, if it is known exactly.


class Outcome(NamedTuple):
    name: str
    details: tuple[str, ...]
    warnings: tuple[str, ...]
    pmf: pd.Series | None
    trace: Trace


class Method(ABC):
    _name: ClassVar[str]
    _contract: ClassVar[str]  # The field of `Offers` that it samples.

    @abstractmethod
    def _setup(self, target: Any, schedule: Schedule) -> Setup: ...


def sample(setup: Setup, schedule: Schedule) -> Outcome:
    """Run and review, again if need be."""
    while True:
        draws = schedule.draws or setup.draws
        trace = run_chains(setup.sampler, setup.starts, setup.warmup, draws, schedule, setup.name)
        retry, details, warnings = setup.review(trace)
        if retry is None:
            details, warnings = setup.details + details, setup.warnings + warnings
            return Outcome(setup.name, details, warnings, setup.pmf, trace)
        setup = retry


def warmup_or(default: int, schedule: Schedule) -> int:
    return default if schedule.warmup is None else schedule.warmup


def draws_for(sampler: Sampler, cheap: int, usual: int, costly: int) -> int:
    """Many draws where they take a moment, and enough where they do not."""
    return cheap if sampler.work <= 500 else usual if sampler.work <= 10_000 else costly
