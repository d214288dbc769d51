"""The sizes of a population's stages, summed out by a Kalman filter (Besbeas et al. 2002).

Survivors are multinomial and recruits are Poisson. From year to year the sizes' first three
cumulants are carried, and the projection gives those exactly. The third matters where there are
only tens of animals. At a count, the counted total is taken to be the cubic of a normal that has
those cumulants (Wilson and Hilferty 1931), and is updated by quadrature. The stages follow it by
regression (West, Harrison and Migon 1985).

Matrices have a row for each stage that animals are in, and a column for each that they add to.
Products are written out, since XLA then fuses them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Float

from jaxcr.parameters.arrays import Array
from jaxcr.parameters.linear_algebra import linalg
from jaxcr.parameters.randomness import Random, standard_normal

ERRORS = "normal", "lognormal", "poisson"
_FEWEST = 1e-6  # Animals. A population that has died out still has a finite log density.
_FARTHEST = 2.0  # In sd. So far only is the rest's variance taken as linear in the total.
_NODES = 8


class Sizes(NamedTuple):
    mean: Float[Array, "... stages"]
    covariance: Float[Array, "... stages stages"]
    third: Float[Array, "stages stages stages"]  # The central moments


def projected(sizes: Sizes, survival: Array, recruitment: Array) -> Sizes:
    """A year on, by the law of total cumulance."""
    matrix, unit = survival + recruitment, np.eye(len(survival))
    mean, survivors = (sizes.mean[:, None] * matrix).sum(0), sizes.mean[:, None] * survival
    with_next = (sizes.covariance[..., None] * matrix).sum(1)
    pairs = (matrix[..., None] * with_next[:, None] - survivors[..., None] * survival[:, None]).sum(
        0
    )
    third = sizes.third
    for _ in range(3):
        third = (third[..., None] * matrix[:, None, None]).sum(0)
    of_survivors = survival[:, None, :, None] * survival[:, None, None]
    added = ((2 / 3 * survivors - with_next)[..., None, None] * of_survivors).sum(0)
    added += (pairs + mean * unit / 3)[..., None] * unit
    return Sizes(mean, pairs + mean * unit, third + _in_each_place(added))


def updated(
    sizes: Sizes, counted: Array, count: Array, sd: Array, error: str
) -> tuple[Sizes, Array]:
    """Given a count; and its `log_error`, on average. `counted` is 1 for the stages that it has."""
    with_total, pairs_with_total = (
        (sizes.covariance * counted).sum(1),
        (sizes.third * counted).sum(2),
    )
    with_square = (pairs_with_total * counted).sum(1)
    mean, third = jnp.maximum((sizes.mean * counted).sum(), _FEWEST), (with_square * counted).sum()
    variance = jnp.maximum((with_total * counted).sum(), 0) + _FEWEST * (100 + mean)
    unit = jnp.sqrt(variance)

    # The total is taken in units of its sd before the count, and the nodes go where it is after.
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    bend = jnp.tanh(third / variance / unit / 2) / 3
    centre, spread = _roughly_after(mean, variance, count, sd, error)
    root = jnp.cbrt(jnp.maximum(1 + 3 * bend * (centre - mean) / unit, 0.1))
    width = jax.lax.rsqrt(1 + root**4 * jnp.maximum(variance / spread - 1, 0))
    normals = 3 * (centre - mean) / unit / (root**2 + root + 1) + width * nodes
    totals = normals + bend * normals**2 + bend**2 * normals**3 / 3
    logs = log_error(count, mean + unit * totals, sd, error) - (normals + bend) ** 2 / 2
    highest = jax.lax.stop_gradient(logs.max())
    weights = weights * jnp.exp(logs - highest + nodes**2 / 2) / math.sqrt(2 * math.pi)
    chance = weights.sum()
    move = (weights * totals).sum() / chance
    ratio, skew = ((weights * (totals - move) ** power).sum() / chance for power in (2, 3))

    # Each stage is its slope times the total, and a rest whose variance moves with the total too.
    slopes = with_total / variance
    bends = with_square - third * slopes
    squares, crossed = slopes[:, None] * slopes, slopes[:, None] * bends + bends[:, None] * slopes
    of_the_rest = pairs_with_total - crossed - third * squares
    changed = (ratio - 1) * of_the_rest + (ratio**2 - 1) / 2 * crossed
    changed += (skew * variance * unit - third) / 3 * squares
    covariance = sizes.covariance + (ratio - 1) * variance * squares
    after = Sizes(
        jnp.maximum(sizes.mean + move * unit * slopes, 0),
        covariance + _FARTHEST * jnp.tanh(move / _FARTHEST) / unit * of_the_rest,
        sizes.third + _in_each_place(slopes[:, None, None] * changed),
    )
    return after, highest + jnp.log(width * chance)


def log_error(count: Array, totals: Array, sd: Array, error: str) -> Array:
    """The log density of a count given the true total, without its `log_constant`."""
    if error == "normal":
        return -(((count - totals) / sd) ** 2) / 2
    logs = jnp.log(jnp.maximum(totals, _FEWEST) / jnp.maximum(count, _FEWEST))
    return (
        count * logs + count - jnp.maximum(totals, 0)
        if error == "poisson"
        else -((logs / sd) ** 2) / 2
    )


def log_constant(counts: Array, sd: Array, error: str) -> Array:
    if error == "poisson":
        return xlogy(counts, counts) - counts - gammaln(counts + 1)
    return -jnp.log(math.sqrt(2 * math.pi) * sd * (counts if error == "lognormal" else 1))


def _roughly_after(
    mean: Array, variance: Array, count: Array, sd: Array, error: str
) -> tuple[Array, Array]:
    """The mean and variance, after its count, of a total that was normal, lognormal or gamma."""
    if error == "lognormal":
        in_logs = jnp.log1p(variance / mean**2)
        after = mean * (count / mean) ** (in_logs / (in_logs + sd**2))
        return after, after**2 * in_logs * sd**2 / (in_logs + sd**2)
    gain = variance / (variance + (sd**2 if error == "normal" else mean))
    after = mean + gain * (count - mean)
    return after, gain * (sd**2 if error == "normal" else after + gain)


def drawn_backwards(
    means: Float[Array, "... years stages"],
    covariances: Float[Array, "... years stages stages"],
    survival: Float[Array, "... years-1 stages stages"],
    recruitment: Float[Array, "... years-1 stages stages"],
    random: Random,
) -> Float[Array, "... years stages"]:
    """The sizes given all the counts, from each year's moments given those so far, as if normal."""
    xp, unit = random.xp, np.eye(means.shape[-1])

    def drawn(mean: Array, covariance: Array) -> Array:
        """Stage by stage, since a covariance may be singular, or a little less."""
        for stage, normal in enumerate(standard_normal(random, (len(unit), *mean.shape[:-1], 1))):
            variances = xp.maximum(xp.diagonal(covariance, axis1=-2, axis2=-1), 0)
            slopes = covariance[..., stage] / xp.sqrt(variances[..., stage, None] + _FEWEST)
            slopes = xp.clip(slopes, -xp.sqrt(variances), xp.sqrt(variances))
            mean, covariance = (
                mean + normal * slopes,
                covariance - slopes[..., None] * slopes[..., None, :],
            )
        return mean

    found = [drawn(means[..., -1, :], covariances[..., -1, :, :])]
    for year in reversed(range(means.shape[-2] - 1)):
        mean, covariance, living = (
            means[..., year, :],
            covariances[..., year, :, :],
            survival[..., year, :, :],
        )
        matrix = living + recruitment[..., year, :, :]
        ahead, with_next = (mean[..., None] * matrix).sum(-2), covariance @ matrix
        spread = matrix.swapaxes(-1, -2) @ with_next + (ahead[..., None] + _FEWEST) * unit
        spread -= living.swapaxes(-1, -2) @ (mean[..., None] * living)
        slopes = linalg(xp).solve(spread, with_next.swapaxes(-1, -2))
        mean = mean + ((found[-1] - ahead)[..., None] * slopes).sum(-2)
        found.append(drawn(mean, covariance - with_next @ slopes))
    return xp.maximum(xp.stack(found[::-1], axis=-2), 0)


def next_year(
    sizes: np.ndarray,
    survival: Array,
    recruitment: Array,
    is_noisy: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """By simulation, in whole animals if there is noise."""
    if not is_noisy:
        return np.sum(sizes[..., None] * np.add(survival, recruitment), axis=-2)
    whole = np.floor(sizes.clip(max=1e15) + rng.random(sizes.shape)).astype(int)
    fates = np.concatenate([survival, 1 - survival.sum(-1, keepdims=True)], axis=-1).clip(0, 1)
    survivors = rng.multinomial(whole, fates)[..., :-1].sum(-2)
    return 1.0 * survivors + rng.poisson((whole[..., None] * recruitment).sum(-2).clip(0, 1e15))


def with_error(totals: np.ndarray, sd: Array, error: str, rng: np.random.Generator) -> np.ndarray:
    """Simulated counts."""
    if error == "poisson":
        return 1.0 * rng.poisson(totals.clip(max=1e15))
    errors = sd * rng.standard_normal(totals.shape)
    return totals + errors if error == "normal" else np.maximum(totals, _FEWEST) * np.exp(errors)


def _in_each_place(tensor: Array) -> Array:
    """The sum with its first axis in each of the three places. The other two are alike."""
    return tensor + tensor.swapaxes(0, 1) + tensor.swapaxes(0, 2)
