"""Data augmentation and reversible jump: how much room to give N, and whether it was enough."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxcr.contracts import Offers, offered
from jaxcr.contracts.population import Population
from jaxcr.errors import ModelError, listed, whole_number
from jaxcr.inference.chains import Schedule, Starts, Trace, flat
from jaxcr.inference.method import Method, Review, Setup, warmup_or
from jaxcr.inference.pilot import run_pilot
from jaxcr.parameters.arrays import Array, Scalar, bucket, row_bucket
from jaxcr.samplers.augmentation import DataAugmentation
from jaxcr.samplers.base import Sampler
from jaxcr.samplers.imputed import Imputation
from jaxcr.samplers.rjmcmc import ReversibleJump

_MOST_CHOSEN, _MOST_GIVEN = 2**16, 2**23
_MOST_IN_FLOAT32 = 20_000  # Beyond this, rounding in log N! would disturb the ratios.


@dataclass(frozen=True)
class Augmentation(Method):
    """Data augmentation.

    Args:
        size: M, the most animals that the population (or each group) can hold. By default it is
            chosen, and enlarged if N presses on it.

    Example:
        >>> data = jaxcr.read_histories("voles.csv")
        >>> jaxcr.fit(jaxcr.Closed(), data, method=jaxcr.Augmentation(400), seed=1)
    """

    _name, _contract = "augmentation", "counted"

    size: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", whole_number("size", self.size, 1, _MOST_GIVEN))

    def _setup(self, offers: Offers, schedule: Schedule) -> Setup:
        family = _Family(self._name, "data augmentation", "M", DataAugmentation, 2_000, 15_000)
        return family.setup(offers, self.size, schedule)


@dataclass(frozen=True)
class RJMCMC(Method):
    """Reversible jump on a fixed-size masked array.

    Args:
        capacity: The largest N (in each group) that the array holds. By default it is chosen, and
            enlarged if N presses on it.
        jump: The distribution of a jump's length, whose scale adapts: "heavy"-tailed, or "uniform"
            as in Bonner and Schofield (2014).

    Example:
        >>> data = jaxcr.read_histories("voles.csv")
        >>> jaxcr.fit(jaxcr.Closed(), data, method=jaxcr.RJMCMC(), seed=1)
    """

    _name, _contract = "rjmcmc", "counted"

    capacity: int | None = None
    jump: str = "heavy"

    def __post_init__(self) -> None:
        if self.jump not in ("heavy", "uniform"):
            raise ModelError(f"jump is 'heavy' or 'uniform', not {self.jump!r}.")
        if self.capacity is not None:
            capacity = whole_number("capacity", self.capacity, 1, _MOST_GIVEN)
            object.__setattr__(self, "capacity", capacity)

    def _setup(self, offers: Offers, schedule: Schedule) -> Setup:
        build = partial(ReversibleJump, heavy=self.jump == "heavy")
        family = _Family(self._name, "reversible jump", "capacity", build, 1_000, 10_000)
        return family.setup(offers, self.capacity, schedule)


@dataclass(frozen=True)
class _Family:
    name: str
    title: str
    limit_name: str
    build: Callable[[Imputation, np.ndarray], Sampler]
    warmup: int
    draws: int

    def setup(self, offers: Offers, given: int | None, schedule: Schedule) -> Setup:
        population: Population = offered(offers.population)
        seen, limit = np.asarray(population.abundance.seen), self.limit_name
        if given is not None and given <= seen.max():
            raise ModelError(f"{limit} = {given} leaves no room: {seen.max():.0f} were caught.")
        pilot = run_pilot(offered(offers.marginal), schedule)
        positions, totals = pilot.starts_with_totals(population, schedule.rng)
        factor, warmup = np.linalg.cholesky(pilot.covariance), warmup_or(self.warmup, schedule)
        copies = bucket(int(population.counts.max(initial=1)), least=1)

        def with_room(room: int) -> Setup:
            limits = seen + room if given is None else np.full(seen.shape, float(given))
            starts = Starts(positions, np.minimum(totals, limits))
            if not np.isfinite(population.abundance.log_prior(starts.rest[0], np)).all():
                raise ModelError(f"{limit} = {given} is below what the prior on N allows.")
            slots = row_bucket(room, least=64, costly=1024)
            imputation = Imputation(population, factor, np.array(warmup), slots, copies)
            sampler = self.build(imputation, limits)
            details = self.title, f"{limit} = {listed(f'{size:.0f}' for size in limits)}"
            review = partial(check, room, limits)
            setup = Setup(self.name, sampler, starts, warmup, self.draws, details, (), review)
            return replace(
                setup, basins=pilot.basins, float32_most=_MOST_IN_FLOAT32, ceiling=limits
            )

        def check(room: int, limits: np.ndarray, trace: Trace) -> Review:
            below_prior = limits < population.abundance.ceiling
            if not (presses(flat(trace.rest), seen, limits) & below_prior).any():
                return Review()
            if given is None and room < _MOST_CHOSEN:
                return Review(with_room(2 * room))
            return Review(
                warnings=(
                    f"N presses on its ceiling, {limit} = {limits.max():.0f}, so the estimate is "
                    f"too low. Raise {limit}, or use the default method, which has no ceiling.",
                )
            )

        if given is not None:
            return with_room(int(given - seen.min()))
        wanted = _room(totals, seen)
        if wanted > _MOST_CHOSEN:
            raise ModelError(
                f"N may be as large as {wanted:,.0f}, and {self.title} carries every animal. Use "
                "the default method or 'mcwm', which do not; or set the size yourself."
            )
        return with_room(bucket(wanted, 64))


def _room(totals: np.ndarray, seen: np.ndarray) -> int:
    """Slots for the unseen, from the pilot's draws of N."""
    return int(1.25 * np.max(np.quantile(totals, 0.999, axis=0) - seen)) + 16


def presses(totals: np.ndarray, seen: Array, ceiling: Scalar) -> np.ndarray:
    """For each group, whether over 1 in 1,000 draws of N lie in the top twentieth of its range."""
    return np.mean(totals - seen >= 0.95 * (ceiling - seen), axis=0) > 0.001
