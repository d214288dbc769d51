"""The chance of each detection's distance, and of its being made at all."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxcr.individuals.covariates import JointNormal
from jaxcr.models.distance.chances import KNOTS, ORDER, chance_seen, interpolated
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.curves import log_curve
from jaxcr.parameters.matrix import Monomial, linear_predictor
from jaxcr.parameters.terms import Coefficients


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

    coefficients: Coefficients
    basis: Float[Array, "*levels monomials columns"]
    log_right: Array  # Of the truncation.
    inner: Array | None  # The left truncation over the right, if there is one.
    profiles: Profiles
    records: DistanceRecords
    curve: str = static()
    power: int = static()  # 1 for lines, 2 for points.
    monomials: tuple[Monomial, ...] = static()
    statics: JointNormal = static()

    @property
    def names(self) -> tuple[str, ...]:
        """Of its parameters."""
        return *self.coefficients.sources, "z"

    @property
    def classes(self) -> int:
        return math.prod(self.basis.shape[:-2])

    def work(self, integrals: int) -> int:
        """Roughly the array elements in the records' densities and so many chances."""
        each, records = 2 * ORDER if self.curve == "HR" else 1, len(self.records.counts)
        chances = each * integrals
        if self._interpolates(integrals):
            chances = 2 * (each * KNOTS + integrals)
        return chances + (records if self.records.near is None else each * records)

    def slopes(self, values: Values) -> Array:
        """(classes, monomials) of log sigma."""
        return (self.basis @ self.coefficients(values)).reshape(-1, len(self.monomials))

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
        log_sigma = linear_predictor(self.slopes(values), self.monomials, numbers, jnp)
        return jnp.exp(log_sigma).reshape(self.basis.shape[:-2])

    def _interpolates(self, integrals: int) -> bool:
        return self.curve == "HR" and integrals > 2 * KNOTS

    def _log_sigmas(self, values: Values) -> Array:
        slopes = self.slopes(values)[self.profiles.classes]
        return linear_predictor(
            slopes, self.monomials, self.statics.named(self.profiles.numbers), jnp
        )
