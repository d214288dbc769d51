"""From the parameters to the hazard of detection, and to the density in the habitat.

Every model is put as a hazard h, with the chance 1 - exp(-h) of a detection under an effort of 1.
Effort multiplies h, as in Efford, Borchers and Mowat (2013).

Detection depends on an animal's profile, and on a *case*: its state of response to earlier
detections, together with all that the formulas ask of the detector and the occasion.
"""

from collections.abc import Mapping
from types import ModuleType

import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.curves import log_curve
from jaxcr.parameters.matrix import Monomial, linear_predictor
from jaxcr.parameters.priors import Fixed
from jaxcr.parameters.rate_map import RateMap, Resolved

_CERTAIN = 1 - 1e-7
_MOST_LOG_HAZARD = 15  # Beyond it, a sum of hazards has no digits left for the rest.
_LEAST_LOG_DENSITY = -60


@pytree
class SpatialForm:
    """All that is no number."""

    curve: str = static()
    on_hazard: bool = static()
    monomials: tuple[tuple[str, tuple[Monomial, ...]], ...] = static()  # For each parameter


@pytree
class Rates:
    """One value of the parameters, for some profiles. The methods' arguments broadcast."""

    slopes: Mapping[str, Float[Array, "classes cases monomials"]]
    classes: Int[Array, " profiles"]
    numbers: Values  # Those that the animals carry, by profile.
    z: Array | None
    density_coefficients: Array
    log_highest: Array  # Of the density by those coefficients,
    log_density: Array  # and of that in each kind of habitat, over the highest.
    form: SpatialForm

    def linear(self, name: str, profiles: Array, cases: Array, xp: ModuleType = jnp) -> Array:
        """A parameter on the scale of its link."""
        slopes = xp.asarray(self.slopes[name])[xp.asarray(self.classes)[profiles], cases]
        numbers = {key: xp.asarray(values)[profiles] for key, values in self.numbers.items()}
        return linear_predictor(slopes, dict(self.form.monomials)[name], numbers, xp)

    def hazard(
        self, profiles: Array, cases: Array, distances: Array, xp: ModuleType = jnp
    ) -> Array:
        height = xp.exp(self._log_height(profiles, cases, distances, xp))
        return height if self.form.on_hazard else -xp.log1p(-xp.minimum(height, _CERTAIN))

    def log_hazard(self, profiles: Array, cases: Array, distances: Array) -> Array:
        log_height = self._log_height(profiles, cases, distances, jnp)
        if self.form.on_hazard:
            return log_height
        chance = jnp.clip(jnp.exp(log_height), 1e-15, _CERTAIN)
        return log_height + jnp.log(-jnp.log1p(-chance) / chance)

    def log_density_at(self, rows: Array) -> Array:
        """As `log_density`, from any rows of its design matrix."""
        return jnp.maximum(rows @ self.density_coefficients - self.log_highest, _LEAST_LOG_DENSITY)

    def _log_height(self, profiles: Array, cases: Array, distances: Array, xp: ModuleType) -> Array:
        baseline, log_sigma = (self.linear(k, profiles, cases, xp) for k in ("baseline", "sigma"))
        if self.form.on_hazard:
            log_baseline = xp.minimum(baseline, _MOST_LOG_HAZARD)
        else:
            log_baseline = -xp.logaddexp(0, -baseline)
        return log_baseline + log_curve(self.form.curve, distances, log_sigma, self.z, xp)


@pytree
class SpatialRateMap(RateMap):
    """The cells of all but density are (classes, cases)."""

    habitats: Float[Array, "kinds columns"]  # The design matrix of density
    form: SpatialForm

    def rates(
        self,
        vectors: Values,
        z: Array | None,
        classes: Array,
        numbers: Values,
        xp: ModuleType = jnp,
    ) -> Rates:
        log_density = self.habitats @ vectors["density"]
        return Rates(
            slopes={name: self.slopes(name, vectors) for name in self.bases},
            classes=classes,
            numbers=numbers,
            z=z,
            density_coefficients=vectors["density"],
            log_highest=log_density.max(),
            log_density=xp.maximum(log_density - log_density.max(), _LEAST_LOG_DENSITY),
            form=self.form,
        )

    def shown(self, resolved: Resolved, fixed: Fixed) -> Values:
        shown = super().shown(resolved, fixed)
        if shown.keys() & {"phi", "f"}:
            shown["growth"] = sum(
                self.real_scale(name, self.reported[f"{name} in growth"] @ resolved.vectors[name])
                for name in ("phi", "f")
            )
        return shown
