"""Monte Carlo within MCMC: what a rule's error does to the posterior, and so the choice of K."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr import integration
from jaxcr.contracts import Offers, offered
from jaxcr.contracts.population import Population, Sampled, estimate_summed, spread_of_log_total
from jaxcr.errors import ModelError, suggest, whole_number
from jaxcr.inference.chains import Schedule
from jaxcr.inference.density import Density
from jaxcr.inference.device import Program, map_batched
from jaxcr.inference.method import Method, Setup, warmup_or
from jaxcr.inference.pilot import Pilot, run_pilot
from jaxcr.inference.policy import draws_for
from jaxcr.integration import Integrals
from jaxcr.parameters.arrays import Array
from jaxcr.parameters.randomness import as_key, random_keys, uniforms
from jaxcr.samplers.base import Sampler
from jaxcr.samplers.mcmh import KeepingNodes
from jaxcr.samplers.mcwm import BlockwiseMCWM
from jaxcr.samplers.mcwm_collapsed import CollapsedMCWM

_RULES: dict[str, Callable[[Integrals, int], integration.Rule]] = {
    "iid": integration.Independent,
    "antithetic": integration.Antithetic,
    "stratified": integration.stratified,
    "sobol": integration.Sobol.build,
    "importance": integration.Sobol.build,
}
SIZES = (64, 256, 1024, 4096, 16384, 65536)
_AIM, _TOLERATED = (0.01, 0.04), (0.03, 0.1)  # The inflation of an sd, and the shift of a mean.


_POINTS, _REPLICATES = 16, 64


class Distortion(NamedTuple):
    inflation: float  # The share by which a posterior sd may come out too large.
    shift: float  # How far a posterior mean may move, in posterior sd.
    variance: float  # Of the estimated log density itself.

    def within(self, inflation: float, shift: float) -> bool:
        return self.inflation <= inflation and self.shift <= shift


def measure(target: Sampled, pilot: Pilot, rng: np.random.Generator) -> Distortion:
    """Compare replicate estimates with a deterministic rule, at posterior points.

    With one set of nodes, a step samples a posterior that is tilted by the error in the log
    density. That error's sd over the posterior bounds how far the tilt moves it, in posterior sd.
    The part that varies between sets widens the posterior, and the part that they share shifts it.
    An error in log p does the same to log N.
    """
    points = pilot.points[:_POINTS]
    program = Program(_estimates, target, work=_POINTS * _REPLICATES * target.work)
    estimates = jax.device_get(program(points, random_keys(rng)))
    # The pilot's own rule may err by as much as is looked for here.
    reference = Density(pilot.target.refined() or pilot.target)(points)
    with np.errstate(invalid="ignore"):
        errors, log_p_errors = map(np.subtract, estimates, reference)
    if not np.isfinite(errors).all():
        return Distortion(np.inf, np.inf, np.inf)
    noise = errors.var(axis=0, ddof=1).mean()
    errors = errors - errors.mean(axis=1, keepdims=True)
    log_p_errors = log_p_errors / spread_of_log_total(
        pilot.summaries, target.population.abundance.seen
    )
    both = np.concatenate([errors[..., None], log_p_errors], axis=-1)
    variance = both.var(axis=0, ddof=1).mean(axis=0)
    bias = np.maximum(np.mean(both.mean(axis=0) ** 2, axis=0) - 3 * variance / _REPLICATES, 0)
    inflation = np.sqrt(1 + variance[0] + variance[1:].max(initial=0)) - 1
    return Distortion(float(inflation), float(np.sqrt(bias.max())), float(noise))


def seen_centre(target: Sampled, position: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(groups, dimensions, 1): the mean variates of the animals that get seen."""
    centre = np.zeros((*target.population.unseen, 1))
    program = Program(_chances, target, work=target.population.work(4096, 0))
    for _ in range(3):  # Each round samples around the last one's mean, to reach a far one.
        normals = rng.standard_normal((*target.population.unseen, 4096))
        chances = np.asarray(program(position, centre + normals))
        weights = chances * np.exp(-np.sum(centre * normals, axis=1)) + 1e-300
        centre += (
            np.sum(weights[:, None] * normals, -1, keepdims=True) / weights.sum(-1)[:, None, None]
        )
    return centre


def _estimates(target: Sampled, points: Array, key: Array) -> tuple[Array, Array]:
    def replicate(place: Array) -> tuple[Array, Array]:
        grid = target.grid(uniforms(jax.random.fold_in(as_key(key), place), *target.needs))
        return map_batched(
            partial(estimate_summed, target.population, grid=grid), points, target.work
        )

    return jax.lax.map(replicate, jnp.arange(_REPLICATES))


def _chances(target: Sampled, position: Array, variates: Array) -> Array:
    values, _ = target.population.space.constrain(position)
    return -jnp.expm1(target.population.log_missed(values, variates))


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
            distortion = measure(target, pilot, schedule.rng)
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

    def _too_few(self, size: int, distortion: Distortion) -> str:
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
    shift = seen_centre(target, centre, rng)
    return Sampled(
        population, integration.Importance(build(population.unseen, size // 2), shift), seen
    )


def named_rule(rule: str, integrals: Integrals, size: int) -> integration.Rule:
    if not integrals.dimensions:
        return integration.Independent(integrals, 1)  # One node is then the whole integral.
    return _RULES[rule](integrals, size)


def _blockwise(target: Sampled, pilot: Pilot, warmup: int) -> Sampler:
    """Each block steps in the shape of its covariance given the other blocks."""
    blocks, precision = target.population.blocks, np.linalg.inv(pilot.covariance)
    factors = np.zeros((len(blocks), *precision.shape))
    for factor, block in zip(factors, blocks, strict=True):
        within = np.ix_(block, block)
        factor[within] = np.linalg.cholesky(np.linalg.inv(precision[within]))
    return BlockwiseMCWM(target, factors, np.array(warmup))
