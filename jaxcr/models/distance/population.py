"""The densities of distance sampling: contract 2.

An unseen animal's latent part is its numeric covariates. Its distance, whose density is
proportional to 1 beside a line and to the distance around a point, is integrated out here.
Where the covariates are empirical, each detection is a stratum whose unseen animals share its own.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf

from jaxcr.design.abundance import Abundance
from jaxcr.design.arrays import Array, Values, pytree, static
from jaxcr.design.coefficients import Coefficients
from jaxcr.design.matrix import Monomial, predictor
from jaxcr.design.parameters import Space
from jaxcr.integrate.nodes import Integrals
from jaxcr.models.covariates import JointNormal, condition, log_shares
from jaxcr.models.curves import log_curve

_ORDER = 16


@pytree
class DistancePopulation:
    space: Space
    abundance: Abundance
    coefficients: Coefficients
    basis: Array  # (*levels, monomials, columns)
    log_width: Array
    # A row for each detection.
    distances: Array
    classes: Array
    numbers: Array  # (rows, covariates), on the normal scale
    weights: Array  # 0 in padding
    sizes: Array | None  # Of the groups.
    curve: str = static()
    power: int = static()
    monomials: tuple[Monomial, ...] = static()
    statics: JointNormal = static()
    labels: tuple[str, ...] = static()
    empirical: bool = static()

    @property
    def unseen(self) -> Integrals:
        if self.empirical:
            return Integrals(len(self.distances), 0)
        return Integrals(1, len(self.statics.names))

    @property
    def seen(self) -> Integrals:
        return Integrals(0, 0)

    @property
    def counts(self) -> Array:
        return np.zeros(0)

    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        return self.space.blocks([(*self.coefficients.sources, "z")])

    def work(self, unseen_nodes: int, seen_nodes: int) -> int:
        rows, each = len(self.distances), 2 * _ORDER if self.curve == "HR" else 1
        integrals = rows if self.empirical else unseen_nodes * math.prod(self.basis.shape[:-2])
        return rows + each * (integrals + rows * (self.sizes is not None and self._varies))

    def log_missed(self, values: Values, variates: Array) -> Array:
        if self.empirical:
            seen = self._chance(values, self._log_sigmas(values))[:, None]
        else:
            seen = self._mean_chance(values, variates)
        log_missed = jnp.log(jnp.maximum(1 - seen, 1e-30))
        log_missed = jnp.where(seen < 0.5, jnp.log1p(-jnp.minimum(seen, 0.5)), log_missed)
        return jnp.broadcast_to(log_missed, (self.unseen.rows, variates.shape[-1]))

    def log_seen(self, values: Values, variates: Array) -> Array:
        return jnp.zeros((0, variates.shape[-1]))

    def log_known(self, values: Values) -> Array:
        log_jacobians = -jnp.sum(self.numbers * np.array(self.statics.logged), axis=1)
        log_jacobians *= not self.empirical
        return jnp.sum(self.weights * (self.log_records(values) + log_jacobians))

    def log_records(self, values: Values) -> Array:
        terms = log_curve(self.curve, self.distances, self._log_sigmas(values), values.get("z"))
        if self.empirical:
            return terms
        terms += log_shares(self.labels, values)[self.classes]
        if self.statics.names:
            moments = self.statics.moments(values, self.classes)
            terms += condition(*moments, self.numbers, jnp.ones(self.numbers.shape))[0]
        return terms

    def values(self, position: Array) -> Values:
        values, _ = self.space.constrain(position)
        vector = self.coefficients(values)
        own = [p.name for p in self.space.free if p.name not in self.coefficients.sources]
        shown = self.coefficients.by_term(vector) | {name: values[name] for name in own}
        if "sigma" not in self.space.fixed:
            if self.empirical:
                medians = self.statics.named(
                    (self.weights @ self.numbers / self.weights.sum())[None]
                )
            else:
                medians = self.statics.medians(values, jnp.zeros(1, int))
            log_sigma = predictor(self._slopes(values), self.monomials, medians, jnp)
            shown["sigma"] = jnp.exp(log_sigma).reshape(self.basis.shape[:-2])
        return shown if self.sizes is None else shown | self._unseen_sizes(values)

    @property
    def _varies(self) -> bool:
        return bool(self.labels or self.statics.names)

    def _mean_chance(self, values: Values, variates: Array) -> Array:
        """(nodes,): the chance of being seen, over the classes."""
        slopes, normal = self._slopes(values), variates
        if self.statics.names:
            mean, factor = self.statics.moments(values, jnp.arange(len(slopes)))
            normal = mean[..., None] + factor @ variates
        log_sigma = predictor(slopes[:, None], self.monomials, self.statics.named(normal), jnp)
        return jnp.exp(log_shares(self.labels, values)) @ self._chance(values, log_sigma)

    def _unseen_sizes(self, values: Values) -> Values:
        """Each seen group stands for as many unseen ones as its odds of being missed."""
        odds = self.weights
        if self._varies:
            odds *= 1 / self._chance(values, self._log_sigmas(values)) - 1 + 1e-6
        shares = odds / odds.sum()
        mean = shares @ self.sizes
        squares = (self.sizes - mean) ** 2
        return {"_size": jnp.stack([mean, shares @ squares, shares**2 @ squares])}

    def _slopes(self, values: Values) -> Array:
        """(classes, monomials)."""
        return (self.basis @ self.coefficients(values)).reshape(-1, len(self.monomials))

    def _log_sigmas(self, values: Values) -> Array:
        slopes = self._slopes(values)
        slopes = slopes[self.classes] if self.labels else slopes
        return predictor(slopes, self.monomials, self.statics.named(self.numbers), jnp)

    def _chance(self, values: Values, log_sigma: Array) -> Array:
        return chance_seen(self.curve, self.power, self.log_width - log_sigma, values.get("z"))


def chance_seen(curve: str, power: int, log_reach: Array, z: Array) -> Array:
    """The mean of the curve over the covered area, whose width is exp(log_reach) sigmas."""
    log_reach = jnp.clip(log_reach, -15, 35)
    if curve == "HN":
        reach = jnp.exp(log_reach) / math.sqrt(2)
        if power == 1:
            return math.sqrt(math.pi) / 2 * erf(reach) / reach
        return -jnp.expm1(-(reach**2)) / reach**2
    # In s = log(width / distance) the curve is 1 - exp(-exp(z (s - log_reach))). Gauss-Legendre
    # serves for its tail and for its shoulder, beyond which it is 1 to within rounding.
    # Under a small z the shoulder is so long that the area runs out first.
    edges = (
        log_reach - 2 / z,
        jnp.minimum(log_reach + 3.5 / z, jnp.maximum(log_reach, 0) + 14 / power),
    )
    knee, top = (jnp.maximum(edge, 0)[..., None] for edge in edges)
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
    total = jnp.exp(-power * top[..., 0])
    for low, high in (0, knee), (knee, top):
        s = low + (high - low) * (nodes + 1) / 2
        seen = -jnp.expm1(-jnp.exp(jnp.minimum(z * (s - log_reach[..., None]), 5)))
        total += jnp.sum((high - low) / 2 * weights * power * jnp.exp(-power * s) * seen, axis=-1)
    return jnp.minimum(total, 1)
