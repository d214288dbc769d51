"""The chance of each detection's distance, and of its being made at all."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfc
from jaxtyping import Float, Int

from jaxcr.individuals.covariates import JointNormal
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.curves import log_curve
from jaxcr.parameters.rate_map import RateMap


class Profiles(NamedTuple):
    """The distinct sets of covariates among the detections. Padding has a count of 0."""

    classes: Int[Array, " profiles"]  # The place among the labels' crossed levels
    numbers: Float[Array, "profiles covariates"]  # On the scale on which they would be normal
    counts: Float[Array, " profiles"]


class DistanceRecords(NamedTuple):
    """The distinct pairs of a profile and a distance or a band. Padding has a count of 0."""

    profiles: Int[Array, " records"]  # The place among the profiles
    far: Array  # The distance, or the band's far edge.
    near: Array | None  # The band's near edge, which equals `far` for an exact distance.
    counts: Array


@pytree
class Detection:
    """A detection curve whose log sigma has a formula, with the detections that it must explain."""

    rate_map: RateMap  # The cells of sigma have an axis for each label.
    log_right: Array  # Of the truncation.
    inner: Array | None  # The left truncation over the right, if there is one.
    profiles: Profiles
    records: DistanceRecords
    curve: str = static()
    power: int = static()  # 1 for lines, 2 for points.
    statics: JointNormal = static()

    @property
    def names(self) -> tuple[str, ...]:
        """Of its parameters."""
        return *self.rate_map.sources, "z"

    @property
    def classes(self) -> int:
        return math.prod(self.rate_map.bases["sigma"].shape[:-2])

    def work(self, integrals: int) -> int:
        """Roughly the array elements in the records' densities and so many chances."""
        each, records = 2 * ORDER if self.curve == "HR" else 1, len(self.records.counts)
        chances = each * integrals
        if self._interpolates(integrals):
            chances = 2 * (each * KNOTS + integrals)
        return chances + (records if self.records.near is None else each * records)

    def slopes(self, values: Values) -> Array:
        """(classes, monomials) of log sigma."""
        return self.rate_map.slopes("sigma", self.rate_map.vectors(values)).reshape(
            self.classes, -1
        )

    def chance(self, values: Values, log_sigma: Array) -> Array:
        """Of seeing an animal that lies anywhere within the truncation."""
        log_reach, z = self.log_right - log_sigma, values.get("z")
        if self._interpolates(log_reach.size):
            return interpolated(self.power, log_reach, values["z"], self.inner)
        return chance_seen(self.curve, self.power, log_reach, z, self.inner)

    def chances(self, values: Values) -> Array:
        """The same for each profile."""
        return self.chance(values, self._log_sigmas(values))

    def log_curve(self, values: Values) -> Array:
        """(records,): the log of the curve at each distance, or of its mean over each band."""
        near, far, z = self.records.near, self.records.far, values.get("z")
        log_sigma = self._log_sigmas(values)[self.records.profiles]
        exact = log_curve(self.curve, far, log_sigma, z)
        if near is None:
            return exact
        banded = near < far
        near, far = jnp.where(banded, near, 0), jnp.where(banded, far, 1)
        mean = chance_seen(self.curve, self.power, jnp.log(far) - log_sigma, z, near / far)
        # Far out in the tail the mean is held at a floor, but it cannot exceed the curve's start.
        log_mean = jnp.minimum(jnp.log(mean), log_curve(self.curve, near, log_sigma, z))
        return jnp.where(banded, log_mean, exact)

    def sigma_at(self, values: Values, numbers: Values) -> Array:
        """(*levels): sigma in each class, at one value of each number."""
        log_sigma = self.rate_map.linear("sigma", self.slopes(values), numbers)
        return jnp.exp(log_sigma).reshape(self.rate_map.bases["sigma"].shape[:-2])

    def _interpolates(self, integrals: int) -> bool:
        return self.curve == "HR" and integrals > 2 * KNOTS

    def _log_sigmas(self, values: Values) -> Array:
        slopes = self.slopes(values)[self.profiles.classes]
        return self.rate_map.linear("sigma", slopes, self.statics.named(self.profiles.numbers))


ORDER = 16  # Of the Gauss-Legendre rule, on each of a hazard rate's two stretches.
KNOTS = 32
# From the heights and the slopes at 0 and 1 to the coefficients of the cubic that has them.
_HERMITE = (1, 0, -3, 2), (0, 0, 3, -2), (0, 1, -2, 1), (0, 0, -1, 1)
_LEAST_CHANCE = 1e-35


def chance_seen(
    curve: str, power: int, log_reach: Array, z: Array | None, inner: Array | None = None
) -> Array:
    """The mean of the detection curve over the area of a band.

    Args:
        curve: "HN" or "HR".
        power: 1 for lines and 2 for points.
        log_reach: The log of the band's far edge, in units of sigma.
        z: The hazard rate's power.
        inner: The band's near edge over its far one. By default it begins at distance 0.
    """
    log_reach = jnp.clip(log_reach, -15, 35)
    if curve == "HN":
        integral = _half_normal(power, jnp.exp(log_reach) / math.sqrt(2), inner)
    else:
        assert z is not None
        integral = _hazard_rate(power, log_reach, z, inner)
    share_of_area = 1 if inner is None else 1 - inner**power
    return jnp.clip(integral / share_of_area, _LEAST_CHANCE, 1)


def interpolated(power: int, log_reach: Array, z: Array, inner: Array | None = None) -> Array:
    """A hazard rate's `chance_seen` at many reaches, from cubics through its logs at a few knots.

    The knots begin where the curve is 1 throughout, or at the least reach if that is farther.
    """
    least = jax.lax.stop_gradient(jnp.maximum(log_reach.min(), -3.5 / z))
    step = jax.lax.stop_gradient(jnp.maximum(log_reach.max() - least, 1e-3) / (KNOTS - 1))
    knots = least + step * np.arange(KNOTS)
    chances = chance_seen("HR", power, knots, z, inner)

    # A band that moves outwards gains area at its far edge, and loses some at its near one.
    gain = jnp.exp(log_curve("HR", 1.0, -knots, z))
    if inner is not None:
        gain -= inner**power * jnp.exp(log_curve("HR", inner, -knots, z))
        gain /= 1 - inner**power
    heights, slopes = jnp.log(chances), step * power * (gain / chances - 1)

    # As a product of matrices, each cubic is worked out once, and not again for every reach.
    ends = jnp.stack([heights[:-1], heights[1:], slopes[:-1], slopes[1:]], axis=-1)
    cubics = ends @ np.array(_HERMITE, dtype=float)
    places = jnp.maximum(log_reach - least, 0) / step
    below = jnp.clip(places.astype(int), 0, KNOTS - 2)
    constant, linear, square, cube = jnp.moveaxis(cubics[below], -1, 0)
    part = places - below
    return jnp.exp(jnp.minimum(constant + part * (linear + part * (square + part * cube)), 0))


def _half_normal(power: int, far: Array, inner: Array | None) -> Array:
    """The integral of exp(-x²) over the band, as a share of all the area within `far`."""
    near = 0 if inner is None else inner * far
    if power == 2:
        return -jnp.exp(-(near**2)) * jnp.expm1(near**2 - far**2) / far**2
    if inner is None:
        return math.sqrt(math.pi) / 2 * erf(far) / far
    between = jnp.where(near > 1, erfc(near) - erfc(far), erf(far) - erf(near))
    return math.sqrt(math.pi) / 2 * between / far


def _hazard_rate(power: int, log_reach: Array, z: Array, inner: Array | None) -> Array:
    """The same for the hazard rate, which is 1 - exp(-exp(z (s - log_reach))) at s = log(far / x).

    Gauss-Legendre serves for its tail and for its shoulder, beyond which it is 1 to within
    rounding. Under a small z the shoulder is so long that the area runs out first.
    """
    end_of_area = jnp.maximum(log_reach, 0) + 14 / power
    end_of_band = jnp.inf if inner is None else -jnp.log(jnp.maximum(inner, 1e-30))
    end_of_tail = jnp.clip(log_reach - 2 / z, 0, end_of_band)
    end_of_shoulder = jnp.clip(jnp.minimum(log_reach + 3.5 / z, end_of_area), 0, end_of_band)
    integral = jnp.exp(-power * end_of_shoulder) - jnp.exp(-power * end_of_band)
    nodes, weights = np.polynomial.legendre.leggauss(ORDER)
    for low, high in (0 * end_of_tail, end_of_tail), (end_of_tail, end_of_shoulder):
        half = (high - low)[..., None] / 2
        s = low[..., None] + half * (nodes + 1)
        seen = -jnp.expm1(-jnp.exp(jnp.minimum(z * (s - log_reach[..., None]), 5)))
        integral += jnp.sum(half * weights * power * jnp.exp(-power * s) * seen, axis=-1)
    return integral
