"""From the parameters to the hazard of detection.

Every model is put as a hazard h, with the chance 1 - exp(-h) of a detection under an effort of 1.
Effort multiplies h, as in Efford, Borchers and Mowat (2013).
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.design.arrays import Array, Values, pytree, static
from jaxcr.design.links import from_link
from jaxcr.design.priors import Fixed
from jaxcr.design.terms import Coefficients
from jaxcr.models.covariates import log_shares
from jaxcr.models.curves import log_curve

_CERTAIN = 1 - 1e-7


@pytree
class Rates:
    """One value of the parameters."""

    log_baseline: Float[Array, "classes b kinds"]
    log_sigma: Array
    z: Array | None
    log_shares: Float[Array, " classes"]
    density: Array  # In each kind of habitat, over the highest.
    curve: str = static()
    on_hazard: bool = static()

    def hazard(self, kinds: Array, distances: Array, xp: ModuleType = jnp) -> Array:
        """(classes, b, *distances)."""
        height = xp.exp(self._log_height(np.s_[:, :, kinds], distances, xp))
        return height if self.on_hazard else -xp.log1p(-xp.minimum(height, _CERTAIN))

    def log_hazard(self, before: Array, kinds: Array, distances: Array) -> Array:
        """(classes, *distances)."""
        log_height = self._log_height(np.s_[:, before, kinds], distances, jnp)
        if self.on_hazard:
            return log_height
        chance = jnp.clip(jnp.exp(log_height), 1e-15, _CERTAIN)
        return log_height + jnp.log(-jnp.log1p(-chance) / chance)

    def _log_height(self, at: Any, distances: Array, xp: ModuleType) -> Array:
        log_baseline, log_sigma = xp.asarray(self.log_baseline), xp.asarray(self.log_sigma)
        return log_baseline[at] + log_curve(self.curve, distances, log_sigma[at], self.z, xp)


@pytree
class SpatialPredictors:
    """Each dict has an entry for baseline and sigma, and the first two for density."""

    coefficients: dict[str, Coefficients]
    rows: Mapping[str, Array]  # The shapes in `Rates`, and then the design's columns.
    grids: Mapping[str, Array]  # The same for the values that are reported.
    curve: str = static()
    on_hazard: bool = static()
    labels: tuple[str, ...] = static()

    @property
    def conditions(self) -> int:
        return self.rows["sigma"].shape[0] * self.rows["sigma"].shape[1]

    def vectors(self, values: Values) -> Values:
        return {name: coefficients(values) for name, coefficients in self.coefficients.items()}

    def rates(self, values: Values, vectors: Values | None = None, xp: ModuleType = jnp) -> Rates:
        vectors = vectors or self.vectors(values)
        baseline, log_sigma, log_density = (
            self.rows[name] @ vectors[name] for name in ("baseline", "sigma", "density")
        )
        return Rates(
            baseline if self.on_hazard else -xp.logaddexp(0, -baseline),
            log_sigma,
            values.get("z"),
            log_shares(self.labels, values, xp),
            xp.exp(xp.maximum(log_density - log_density.max(), -60)),
            self.curve,
            self.on_hazard,
        )

    def shown(self, values: Values, fixed: Fixed) -> Values:
        vectors, shown = self.vectors(values), dict[str, Array]()
        terms = {
            k: coefficients.by_term(vectors[k]) for k, coefficients in self.coefficients.items()
        }
        for draws in terms.values():
            shown |= draws
        sources = {name for own in self.coefficients.values() for name in own.sources}
        shown |= {name: x for name, x in values.items() if name not in (*sources, *fixed)}
        for name, grid in self.grids.items():
            if terms[name]:
                link = "logit" if name == "baseline" and not self.on_hazard else "log"
                shown[name] = from_link(link, grid @ vectors[name])
        return shown
