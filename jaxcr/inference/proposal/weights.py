"""Importance weights: how well a proposal covers the posterior, and a better proposal."""

from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import boxcox

from jaxcr.inference.density import Surface
from jaxcr.inference.device import repeat
from jaxcr.parameters.arrays import Array
from jaxcr.parameters.linear_algebra import linalg
from jaxcr.parameters.randomness import Random
from jaxcr.samplers.proposal import MOST_FREEDOM, Proposal, Skew

# One broad component defends the tails. The others are fitted.
_FITTED, _ROUNDS = 3, 8
_BROAD_SHARE, _BROAD_SCALE, _BROAD_FREEDOM = 0.1, 2.5, 4
MANY_TO_SKEW = 7  # Parameters. With fewer, the mixture itself follows their skew.


class Sample(NamedTuple):
    """Draws from a proposal."""

    points: Float[np.ndarray, "points size"]
    summaries: Float[np.ndarray, "points summary"]
    log_weights: Float[np.ndarray, " points"]  # The posterior's density over the proposal's


def weighed(density: Surface, proposal: Proposal, random: Random, count: int) -> Sample:
    return weighed_from(density, proposal, random.uniform((count, *proposal.needs)))


def weighed_from(density: Surface, proposal: Proposal, uniform: Array) -> Sample:
    points: Any = proposal.draws(uniform.T, density.xp)
    log_densities, summaries = density(points)
    return Sample(points, summaries, log_densities - proposal.log_densities(points, density.xp))


class Coverage(NamedTuple):
    efficiency: float  # The weights' effective sample size, as a share of their number.
    pareto_k: float | None  # None if no weight stands out, for k would describe mere ripples.

    @property
    def sound(self) -> bool:
        return self.efficiency > 0.15 and (self.pareto_k is None or self.pareto_k < 0.7)

    def __str__(self) -> str:
        tail = "none large" if self.pareto_k is None else f"Pareto k {self.pareto_k:.2f}"
        return f"weights {self.efficiency:.0%} efficient, {tail}"


def coverage(log_weights: np.ndarray) -> Coverage:
    if not np.isfinite(log_weights.max()):
        return Coverage(0.0, np.inf)
    weights = np.exp(log_weights - log_weights.max())
    is_level = weights.sum() > min(2000, len(weights) / 4)
    return Coverage(efficiency(weights), None if is_level else pareto_tail(weights).k)


def efficiency(weights: Array) -> Any:
    return weights.sum() ** 2 / (weights @ weights) / len(weights)


def log_mean(log_weights: np.ndarray) -> tuple[float, float]:
    """The log of the weights' mean, and its standard error."""
    weights = np.exp(log_weights - log_weights.max())
    error = weights.std() / weights.mean() / np.sqrt(len(weights))
    return float(np.log(weights.mean()) + log_weights.max()), float(error)


class ParetoTail(NamedTuple):
    """A generalised Pareto, fitted to the excess of the largest weights over the next."""

    size: int
    k: float
    scale: float  # 0 if they are too much alike to be fitted.


def pareto_tail(weights: np.ndarray, efficiency: float = 1) -> ParetoTail:
    """By Zhang and Stephens (2009), with the tail and the prior of PSIS (Vehtari et al. 2024).

    ArviZ has it too, but takes longer to import than a fit takes to run.

    Args:
        efficiency: Of the draws themselves. The less it is, the longer is the tail.
    """
    size = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights) / efficiency))))
    top = np.sort(np.partition(weights, -size - 1)[-size - 1 :])
    excess = top[1:] - top[0]
    quartile = excess[int(size / 4 + 0.5) - 1]
    if quartile <= 1e-100:
        return ParetoTail(size, np.inf if top[0] < 0.5 * top[-1] else 0.0, 0.0)
    points = 30 + int(np.sqrt(size))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    profile = size * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(profile - profile.max()))
    shape = np.log1p(-rate * excess).mean()
    return ParetoTail(size, float((size * shape + 5) / (size + 10)), float(-shape / rate))


def smoothed(weights: np.ndarray, tail: ParetoTail) -> np.ndarray:
    """With the tail's quantiles in place of its weights, but none above the largest."""
    if not tail.scale:
        return weights
    order, found = np.argsort(weights)[-tail.size - 1 :], weights.copy()
    beyond = 1 - (np.arange(tail.size) + 0.5) / tail.size
    excess = -tail.scale * boxcox(beyond, -tail.k)
    found[order[1:]] = np.minimum(weights[order[0]] + excess, weights.max())
    return found


def normalised(log_weights: Array, xp: ModuleType = np) -> Any:
    """Weights that sum to 1, with the very largest cut so that no few draws decide everything."""
    log_weights = xp.where(xp.isfinite(log_weights.max()), log_weights, 0)
    weights = xp.exp(log_weights - log_weights.max())
    weights = xp.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    return weights / weights.sum()


def moments(points: Array, weights: Array, prior: Array) -> tuple[Any, Any]:
    """The weighted mean and covariance. Where the weights are few, `prior` holds the latter up."""
    centre = weights @ points
    offsets = points - centre
    share = len(prior) / (len(prior) + 1 / (weights @ weights))
    return centre, (1 - share) * (weights * offsets.T) @ offsets + share * prior


def fitted(points: Array, weights: Array, prior: Array, xp: ModuleType = np) -> Proposal:
    """The proposal for a weighted sample of a posterior that has one mode."""
    if len(prior) < MANY_TO_SKEW:
        return mixture(points, weights, prior, xp)
    skew = Skew.of(points, weights, xp)
    return replace(mixture(skew.removed(points, xp), weights, prior, xp), skew=skew)


def single(centre: Array, covariance: Array, xp: ModuleType = np) -> Proposal:
    """One t, in the shape of a mixture so that either can stand for the other in a program."""
    centres, scales = xp.tile(centre, (_FITTED, 1)), xp.tile(covariance, (_FITTED, 1, 1))
    return _defended(np.ones(_FITTED), centres, scales, centre, covariance, xp)


def mixture(points: Array, weights: Array, prior: Array, xp: ModuleType = np) -> Proposal:
    """Fit t components by weighted EM (Cappé et al. 2008), to follow a skewed or bent posterior."""
    centre, covariance = moments(points, weights, prior)
    is_too_few = 1 / (weights @ weights) < 5 * len(centre) * (len(centre) + 3)
    if xp is np and is_too_few:
        return single(centre, covariance)
    found = _mixture(points.T.copy(), weights, centre, covariance, xp)
    if xp is np:
        return found
    return jax.tree.map(partial(xp.where, is_too_few), single(centre, covariance, xp), found)


class _Fitting(NamedTuple):
    members: Any  # (components, points): the chance that each point came from each component
    precisions: Any  # Of each point's scale, were it from that component
    rounds: Any
    shares: Any = None
    centres: Any = None
    scales: Any = None


def _mixture(
    columns: Float[Array, "size points"],
    weights: Array,
    centre: Array,
    whole: Array,
    xp: ModuleType,
) -> Proposal:
    size = len(centre)
    ballast = 2 * size * (weights @ weights)

    def improve(last: _Fitting) -> _Fitting:
        shares, pulls = last.members @ weights, last.members * weights * last.precisions
        centres = pulls @ columns.T / pulls.sum(axis=1, keepdims=True)
        offsets = columns - centres[..., None]
        scatter = (pulls[:, None] * offsets) @ offsets.swapaxes(1, 2)
        scales = (scatter + ballast * whole) / (shares + ballast)[:, None, None]
        parts = Proposal.build(shares, np.full(_FITTED, MOST_FREEDOM), centres, scales, xp)
        distances = parts.distances(columns.T, xp)
        terms = parts.log_terms(distances, xp)
        members = xp.exp(terms - terms.max(axis=0)) + 1e-9
        precisions = (MOST_FREEDOM + size) / (MOST_FREEDOM + distances)
        members /= members.sum(axis=0)
        return _Fitting(members, precisions, last.rounds + 1, shares, centres, scales)

    # The components begin as thirds of the points, along the direction in which they are skewed.
    white = linalg(xp).inv(linalg(xp).cholesky(whole)) @ (columns - centre[:, None])
    skew = white @ (weights * xp.sum(white**2, axis=0))
    third = xp.sum(skew @ white / xp.linalg.norm(skew) >= np.array([[-0.5], [0.7]]), axis=0)
    members = (third == np.arange(_FITTED)[:, None]) + 0.01
    first = _Fitting(members, xp.ones_like(members), 0)
    last = repeat(improve, first, lambda fitting: fitting.rounds == _ROUNDS, xp)
    return _defended(last.shares, last.centres, 1.05 * last.scales, centre, whole, xp)


def _defended(
    shares: Array, centres: Array, scales: Array, centre: Array, whole: Array, xp: ModuleType = np
) -> Proposal:
    return Proposal.build(
        xp.append((1 - _BROAD_SHARE) * shares / shares.sum(), _BROAD_SHARE),
        np.append(np.full(_FITTED, MOST_FREEDOM), _BROAD_FREEDOM),
        xp.vstack([centres, centre]),
        xp.concatenate([scales, _BROAD_SCALE * whole[None]]),
        xp,
    )
