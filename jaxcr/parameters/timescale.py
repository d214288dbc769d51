"""Survival per unit of time, and over a typical interval of the study.

Users give and see `phi` per unit of time. But a prior that is uniform on daily survival is far from
uniform on monthly survival, and a straight line in the logit of one is bent in that of the other.
So that the unit changes nothing, phi's formula and its default priors are for a typical interval.
Only coefficients that the user has set, which are per unit, keep the formula on that scale. The
default priors of recruitment are for a typical interval too.
"""

from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from numpyro.distributions import constraints

from jaxcr.errors import positive_number
from jaxcr.parameters.arrays import Array, Scalar, Values, pytree
from jaxcr.parameters.fixed_effects import FixedEffects
from jaxcr.parameters.links import LOGIT, Link
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.priors import Fixed, Priors
from jaxcr.parameters.terms import Coefficients


def checked_intervals(given: Any, may_be_zero: bool = False) -> float | tuple[float, ...] | None:
    """The argument `intervals=`."""
    if given is None:
        return None
    if np.iterable(given) and not isinstance(given, str):
        return tuple(
            0.0 if may_be_zero and length == 0 else positive_number("An interval", length)
            for length in given
        )
    return positive_number("An interval", given)


def median_interval(intervals: np.ndarray) -> float:
    """Of two in the middle, the shorter, so that it is one that the study has."""
    return float(np.quantile(intervals, 0.5, method="lower"))


def rescaled_logit(logit: Scalar, power: Scalar, xp: ModuleType = jnp) -> Array:
    """The logit of surviving `power` times as long."""
    log_survival = xp.minimum(-power * xp.logaddexp(0, -logit), -1e-30)
    return log_survival - xp.log(-xp.expm1(log_survival))


class SkewLogistic(dist.Distribution):
    """The logit of a chance whose `power` is uniform."""

    arg_constraints = {"power": constraints.positive}  # noqa: RUF012
    support = constraints.real

    def __init__(self, power: Scalar, *, validate_args: bool | None = None) -> None:
        self.power = power
        super().__init__(np.shape(power), validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return rescaled_logit(jax.random.logistic(key, self.shape(sample_shape)), 1 / self.power)

    def log_prob(self, value: Array) -> Array:
        log_chance, log_complement = jax.nn.log_sigmoid(value), jax.nn.log_sigmoid(-value)
        return jnp.log(self.power) + self.power * log_chance + log_complement


def _survival_link(typical_interval: float, per_unit: bool) -> Link:
    """With the default prior of a cell, whichever the scale of the formula."""
    prior = partial(SkewLogistic, typical_interval) if per_unit else LOGIT.prior
    remark = f"on each logit, so survival over {typical_interval:g} units of time is uniform"
    return Link("logit", prior, remark)


def _entry_link(typical_interval: float) -> Link:
    """For the log of the entries in a unit of time."""
    prior = partial(dist.Logistic, -np.log(typical_interval), 1.0)
    remark = (
        f"on each log, so x / (1 + x) is uniform for the rate x over {typical_interval:g} units"
    )
    return Link("log", prior, remark)


def timed(
    predictor: Predictor, level: float, interval: float, is_converted: bool, stays_per_unit: bool
) -> tuple[Predictor, float]:
    """With default priors for a typical interval; and a rough level over that, on its own scale.

    Args:
        is_converted: Whether its sources are for that interval, or else per unit of time.
        stays_per_unit: Whether survival's formula is per unit of time even so.
    """
    parameter = predictor.parameter
    if interval == 1 or not parameter.per_unit_time:
        return predictor, level
    if is_converted and (stays_per_unit or not parameter.is_survival):
        remark = f"{predictor.link.remark} over a typical interval"
        return replace(predictor, link=predictor.link._replace(remark=remark)), level
    if not parameter.is_survival:
        return replace(predictor, link=_entry_link(interval)), level - np.log(interval)
    level = level if is_converted else float(rescaled_logit(level, 1 / interval, np))
    return replace(predictor, link=_survival_link(interval, not is_converted)), level


def is_per_unit(predictor: Predictor, priors: Priors, fixed: Fixed) -> bool:
    """Whether anything that the user has said of survival holds on that scale alone.

    A slope or a contrast that is fixed at 0 is 0 on any. A formula must be free to take any level.
    """
    effects = predictor.fixed_effects
    others = list(effects.term_columns)[1:]
    names = {effects.name, f"{effects.name}_sd", *predictor.names}
    absent = {name for name in others if name in fixed and not np.any(fixed[name])}
    has_level = any(not first.numbers for first in effects.design.columns[:1])
    return not has_level or bool(names & ({*priors, *fixed} - absent))


@pytree
class Conversion:
    """Between the coefficients over a typical interval and those per unit, which users see.

    With one coefficient per cell it is exact. Otherwise the line per unit is the one that touches
    the model's curve at the average cell and animal.
    """

    interval: Array
    anchors: Float[Array, "#cells columns"]  # The design's rows at which the two agree exactly
    levels: Float[Array, "columns cells"]  # The coefficients that move each of those logits by 1

    @classmethod
    def build(
        cls, effects: FixedEffects, typical_design: np.ndarray, interval: float
    ) -> "Conversion":
        columns = typical_design.shape[-1]
        if effects.cells is not None:
            return cls(np.array(interval), effects.cells.reshape(-1, columns), effects.from_cells)
        levels = (
            np.isin(np.arange(columns), next(iter(effects.term_columns.values())))[:, None] * 1.0
        )
        average = typical_design.reshape(-1, columns).mean(axis=0, keepdims=True)
        return cls(np.array(interval), average, levels)

    def per_unit(self, coefficients: Array, log_phi: Array | None = None) -> tuple[Array, Array]:
        """Also the factor by which a slope, or a random effect's sd, is multiplied.

        They are survival's; or else recruitment's, where the log of survival per unit is given.
        """
        log_phi = None if log_phi is None else log_phi * self.interval
        return self._rescaled(coefficients, 1 / self.interval, log_phi, jnp)

    def per_interval(
        self, coefficients: Array, log_phi: Array | None = None, xp: ModuleType = np
    ) -> tuple[Array, Array]:
        """The inverse, for coefficients along the last axis."""
        return self._rescaled(coefficients, self.interval, log_phi, xp)

    def _rescaled(
        self, coefficients: Array, power: Array, log_phi: Array | None, xp: ModuleType
    ) -> tuple[Array, Array]:
        before = coefficients @ self.anchors.T
        if log_phi is None:
            after = rescaled_logit(before, power, xp)
            # The derivative of the one logit in the other is power (1 - phi) / (1 - phi^power).
            log_slopes = xp.log(power) - xp.logaddexp(0, before) + xp.logaddexp(0, after)
        else:  # The recruits are (phi + f)^power - phi^power.
            gain = xp.maximum(xp.logaddexp(0, before - log_phi), 1e-30)
            after = power * (log_phi + gain) + xp.log(-xp.expm1(-power * gain))
            log_slopes = xp.log(power) + (power - 1) * (log_phi + gain) + before - after
        slope = xp.exp(log_slopes.mean(axis=-1, keepdims=True))
        return slope * coefficients + (after - slope * before) @ self.levels.T, slope[..., 0]


@pytree
class MeanSurvival:
    """The log of survival per unit of time, in the average cell and animal."""

    coefficients: Coefficients
    row: Float[Array, " columns"]
    interval: Array  # That of its formula.

    @classmethod
    def build(
        cls, coefficients: Coefficients, design: np.ndarray, interval: float = 1.0
    ) -> "MeanSurvival":
        return cls(
            coefficients, design.reshape(-1, design.shape[-1]).mean(axis=0), np.array(interval)
        )

    def __call__(self, values: Values) -> Array:
        return jax.nn.log_sigmoid(self.row @ self.coefficients(values)) / self.interval


@pytree
class PerUnit(Coefficients):
    """The coefficients of a formula per unit of time, whose sources are for a typical interval."""

    conversion: Conversion | None = None
    survival: MeanSurvival | None = None  # If they are recruitment's.

    @classmethod
    def build(
        cls,
        coefficients: Coefficients,
        conversion: Conversion,
        survival: MeanSurvival | None = None,
    ) -> "PerUnit":
        return cls(
            coefficients.name, coefficients.maps, coefficients.levelling, conversion, survival
        )

    def from_sources(self, values: Values) -> Float[Array, " columns"]:
        assert self.conversion is not None
        log_phi = self.survival(values) if self.survival else None
        return self.conversion.per_unit(super().from_sources(values), log_phi)[0]

    def undone(self, vectors: Float[Array, "draws columns"], others: Values) -> Array:
        assert self.conversion is not None
        log_phi = None
        if self.survival:
            of_survival = {name: others[name] for name in self.survival.coefficients.sources}
            log_phi = np.asarray(jax.vmap(self.survival)(of_survival))[:, None]
        return self.conversion.per_interval(vectors, log_phi)[0]
