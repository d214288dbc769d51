"""Measure what a Monte Carlo rule's error does to the posterior, before sampling with it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.contracts.population import estimate_summed, spread_of_log_total
from jaxcr.contracts.sampled import Sampled
from jaxcr.design.arrays import Array
from jaxcr.design.randomness import as_key, random_keys, uniforms
from jaxcr.run.density import Density
from jaxcr.run.device import Program, map_batched
from jaxcr.run.pilot import Pilot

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
