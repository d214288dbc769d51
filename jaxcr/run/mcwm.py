"""Monte Carlo within MCMC: the choice of K, and of the sampler."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxcr.contracts import Offers, offered
from jaxcr.contracts.population import Population
from jaxcr.contracts.sampled import Sampled
from jaxcr.errors import ModelError, suggest, whole_number
from jaxcr.integrate import montecarlo
from jaxcr.integrate.nodes import Integrals
from jaxcr.run import noise
from jaxcr.run.chains import Schedule
from jaxcr.run.method import Method, Setup, warmup_or
from jaxcr.run.pilot import Pilot, run_pilot
from jaxcr.run.policy import draws_for
from jaxcr.samplers.base import Sampler
from jaxcr.samplers.mcmh import KeepingNodes
from jaxcr.samplers.mcwm import BlockwiseMCWM
from jaxcr.samplers.mcwm_collapsed import CollapsedMCWM

_RULES: dict[str, Callable[[Integrals, int], montecarlo.Rule]] = {
    "iid": montecarlo.Independent,
    "antithetic": montecarlo.Antithetic,
    "stratified": montecarlo.stratified,
    "sobol": montecarlo.Sobol.build,
    "importance": montecarlo.Sobol.build,
}
SIZES = (64, 256, 1024, 4096, 16384, 65536)
_AIM, _TOLERATED = (0.01, 0.04), (0.03, 0.1)  # The inflation of an sd, and the shift of a mean.


@dataclass(frozen=True)
class MCWM(Method):
    """Monte Carlo within MCMC. It is approximate, and each fit measures by how much.

    Args:
        size: K, the number of nodes in each step. By default, enough for a posterior sd within 1%.
        rule: "iid", "antithetic", "stratified", "sobol" or "importance".
        collapse: Whether N is summed out. False keeps it in the chain and updates the parameters
            in blocks, as Bonner and Schofield (2014) do.

    Example:
        >>> data = jaxcr.read_histories("voles.csv")
        >>> jaxcr.fit(jaxcr.Closed("~ mass"), data, method=jaxcr.MCWM(rule="sobol"), seed=1)
    """

    _name, _contract = "mcwm", "population"
    _title = "Monte Carlo within MCMC"

    size: int | None = None
    rule: str = "stratified"
    collapse: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.rule, str) or self.rule not in _RULES:
            raise ModelError(f"There is no rule {self.rule!r}. {suggest(self.rule, _RULES)}")
        if self.size is not None:
            object.__setattr__(self, "size", whole_number("size", self.size, 1, 2**22))
            multiple = {"iid": 1, "importance": 4}.get(self.rule, 2)
            if self.size % multiple:
                raise ModelError(
                    f"With the {self.rule} rule, size must be a multiple of {multiple}."
                )

    def _setup(self, offers: Offers, schedule: Schedule) -> Setup:
        population, pilot = (
            offered(offers.population),
            run_pilot(offered(offers.marginal), schedule),
        )
        # The shift is measured roughly, so aim lower where the fixed rule is fine enough to tell.
        aim = _AIM[0], min(_AIM[1], 2 * pilot.target.tolerance)
        for size in (self.size,) if self.size else SIZES:
            target = sampled(population, self.rule, size, pilot.centre, schedule.rng)
            distortion = noise.measure(target, pilot, schedule.rng)
            if distortion.within(*aim):
                break
        counted = offers.counted is not None
        warmup = warmup_or(200 if self.collapse else 1000, schedule)
        if self.collapse:
            sampler, starts = self._collapsed(target, pilot), pilot.starts
        else:
            sampler = _blockwise(target, pilot, warmup)
            starts = pilot.starts_with_totals(population, schedule.rng)
        details = (
            self._title
            + (f", N {'summed out' if self.collapse else 'in the chain'}" if counted else ""),
            f"K = {size:,} {self.rule} nodes",
            f"approximate: sd up to {distortion.inflation:.1%} too large",
        )
        warnings = () if distortion.within(*_TOLERATED) else (self._too_few(size, distortion),)
        draws = draws_for(sampler.work, 10_000, 10_000, 2_000 if self.collapse else 5_000)
        return Setup(
            self._name, sampler, starts, warmup, draws, details, warnings, basins=pilot.basins
        )

    def _collapsed(self, target: Sampled, pilot: Pilot) -> Any:
        factor = 2.4 / np.sqrt(len(pilot.centre)) * np.linalg.cholesky(pilot.covariance)
        leap_share = np.array(0.9 if pilot.coverage.sound else 0.3)
        return CollapsedMCWM(target, pilot.proposal, factor, leap_share)

    def _too_few(self, size: int, distortion: noise.Distortion) -> str:
        advice = "Leave size unset, or raise it." if self.size else "Use method='marginal'."
        return (
            f"K = {size:,} is too small for the {self.rule} rule here: its noise may make a "
            f"posterior sd {distortion.inflation:.0%} too large, and move a mean by "
            f"{distortion.shift:.2f} sd. {advice}"
        )


class MCMH(MCWM):
    _name, _title = "mcmh", "Monte Carlo Metropolis-Hastings"

    def _collapsed(self, target: Sampled, pilot: Pilot) -> Sampler:
        return KeepingNodes(super()._collapsed(target, pilot))


def sampled(
    population: Population, rule: str, size: int, centre: np.ndarray, rng: np.random.Generator
) -> Sampled:
    """The population under a named rule, with `size` nodes for the animals never seen, if any.

    The importance rule adapts to the position `centre`.
    """
    build = partial(named_rule, rule)
    # The seen animals' errors are independent and partly cancel, so many rows need fewer each.
    share = 2 ** int(np.log2(max(4 * size / max(population.seen.rows, 1), 2)))
    fewer = population.seen.rows > 20 and population.unseen.rows
    seen = build(population.seen, min(size, share) if fewer else size)
    target = Sampled(population, build(population.unseen, size), seen)
    if rule != "importance" or not population.unseen.dimensions:
        return target
    shift = noise.seen_centre(target, centre, rng)
    return Sampled(
        population, montecarlo.Importance(build(population.unseen, size // 2), shift), seen
    )


def named_rule(rule: str, integrals: Integrals, size: int) -> montecarlo.Rule:
    if not integrals.dimensions:
        return montecarlo.Independent(integrals, 1)  # One node is then the whole integral.
    return _RULES[rule](integrals, size)


def _blockwise(target: Sampled, pilot: Pilot, warmup: int) -> Sampler:
    """Each block steps in the shape of its covariance given the other blocks."""
    blocks, precision = target.population.blocks, np.linalg.inv(pilot.covariance)
    factors = np.zeros((len(blocks), *precision.shape))
    for factor, block in zip(factors, blocks, strict=True):
        own = np.ix_(block, block)
        factor[own] = np.linalg.cholesky(np.linalg.inv(precision[own]))
    return BlockwiseMCWM(target, factors, np.array(warmup))
