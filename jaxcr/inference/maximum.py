"""The greatest likelihood that a model reaches, on the same density that is sampled.

The priors serve only to find where to start, and as bounds. With them the surface has a peak, whose
curvature gives the axes for the climb without them, which may end on a ridge or at a boundary.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma
from jaxtyping import Float

from jaxcr.contracts.likelihood import log_unseen
from jaxcr.contracts.marginal import Marginal
from jaxcr.contracts.population import finite_or_impossible
from jaxcr.contracts.wrapped import Wrapped
from jaxcr.inference import policy
from jaxcr.inference.accuracy import settle
from jaxcr.inference.chains import Schedule
from jaxcr.inference.density import Density, Gradient
from jaxcr.inference.modes.bfgs import ByDifferences
from jaxcr.inference.modes.lbfgs import climb
from jaxcr.inference.pilot import climber_for, is_large, survey
from jaxcr.inference.sharing import shared
from jaxcr.parameters.abundance import log_complement
from jaxcr.parameters.arrays import Array, pytree, static

_LEAST_GAIN = 1e-6
_RESTARTS, _SPREAD = 3, 2  # For a cheap density: further starts, so many posterior sd away.
_SLOPE_STEP, _BEND_STEP = 1e-4, 1e-2  # In posterior sd
_INFORMED = (
    0.05  # The likelihood's share of the posterior's curvature, in a direction that it fixes
)

Slope = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Totals(NamedTuple):
    """For a likelihood that has N in it. By default it is given the animals seen."""

    seen: Float[Array, " groups"]
    known: Float[Array, " groups"] | None  # Or else N is at its best, which need not be whole.


@pytree
class Profiled(Wrapped):
    """Its target is a `Likelihood` too."""

    totals: Totals | None
    prior_weight: Array
    has_summary: bool = static()  # N needs it, and so does the check of a rule.

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        target: Any = self.target
        values, log_prior = self.space.constrain(position)
        log_p = target.evaluate(position)[1] if self.has_summary else jnp.zeros(0)
        height = target.log_likelihood(values) + self.prior_weight * log_prior
        if self.totals is not None:
            seen, known = self.totals
            totals = _best_totals(seen, log_p) if known is None else known
            height += seen @ log_p + log_unseen({"N_group": totals}, seen, log_p)
        return finite_or_impossible(height), log_p


def _best_totals(seen: Array, log_p: Array) -> Array:
    """By Newton's method, from where it would be if digamma(x) were log(x - 1/2)."""
    log_p = jax.lax.stop_gradient(log_p)
    unseen = jnp.maximum(seen * jnp.expm1(-log_p) - 0.5, 0)
    for _ in range(2):
        slope = digamma(seen + unseen + 1) - digamma(unseen + 1) + log_complement(log_p)
        bend = (seen + 1e-9) / (seen + unseen + 0.5) / (unseen + 0.5)
        unseen = jnp.maximum(unseen + slope / bend, 0)
    return seen + unseen


class Maximum(NamedTuple):
    log_likelihood: float
    is_a_peak: bool  # Whether it falls in every direction, so that every parameter is estimated.
    centre: Float[np.ndarray, " size"]  # The posterior's mode, which is at no boundary,
    sds: Float[np.ndarray, " size"]  # and its spread.


def maximise(own: Marginal, totals: Totals | None = None) -> Maximum:
    form, rng = shared(own), np.random.default_rng(0)
    is_cheap = form.target.work <= policy.COSTLY
    by_gradients = is_large(form.target) and not is_cheap
    posterior: Any = Profiled(form.target, totals, np.ones(()), bool(totals or own.rule))
    climber = climber_for if by_gradients else ByDifferences
    posterior, search = survey(posterior, climber, Schedule(rng))
    centre, axes = search.modes[0].position, np.linalg.cholesky(search.modes[0].covariance)
    around = centre + rng.standard_normal((64, len(centre))) @ axes.T
    target = replace(settle(posterior, around).target, prior_weight=np.zeros(()))  # type: ignore
    sds = np.linalg.norm(axes, axis=1)
    at = Gradient(target) if by_gradients else _by_differences(target, _SLOPE_STEP * sds)

    def highest(starts: Iterable[np.ndarray]) -> tuple[np.ndarray, float]:
        tops = (climb(at, start, axes, least_gain=_LEAST_GAIN) for start in starts)
        return max(tops, key=lambda top: top[1])

    position, height = highest(mode.position for mode in search.modes)
    slopes = np.array([at(position + step)[1] for step in _BEND_STEP * axes.T]) - at(position)[1]
    bends = np.nan_to_num(slopes @ axes / _BEND_STEP)
    informed = int(np.sum(np.linalg.eigvalsh(-(bends + bends.T) / 2) > _INFORMED))
    is_a_peak = informed >= len(form.places)
    # Another boundary may be higher. But far from the posterior, a rule may raise a false peak.
    if is_cheap and not (is_a_peak or target.rule):
        height = max(height, highest(centre + _SPREAD * (around[:_RESTARTS] - centre))[1])
    return Maximum(height, is_a_peak, centre[form.places], sds[form.places])


def _by_differences(target: Marginal, steps: Float[np.ndarray, " size"]) -> Slope:
    density, offsets = Density(target), np.vstack([0 * steps, np.diag(steps), -np.diag(steps)])

    def at(position: np.ndarray) -> tuple[float, np.ndarray]:
        heights = density(position + offsets)[0]
        with np.errstate(invalid="ignore"):
            return heights[0], np.subtract(*heights[1:].reshape(2, -1)) / (2 * steps)

    return at
