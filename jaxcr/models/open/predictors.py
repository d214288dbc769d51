"""From the parameters, on the scale of their priors, to tables by cell."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcr.design.arrays import Array, Values, pytree, static
from jaxcr.design.coefficients import Coefficients, from_link
from jaxcr.design.matrix import Monomial, predictor
from jaxcr.models.open.shares import Shares
from jaxcr.models.open.timescale import Conversion


class Resolved(NamedTuple):
    """One value of the parameters."""

    vectors: Values  # The coefficients of each formula that has any.
    shares: Values  # Of psi and entry, where the model has them.
    values: Values  # The rest: the random effects' sd, and the covariates' distributions.


@pytree
class OpenPredictors:
    coefficients: dict[str, Coefficients]
    bases: dict[str, Array]  # (cells, monomials, columns), for phi and p
    typical: dict[str, Array]  # (*grid, columns): the design for an animal with typical numbers
    reported: dict[str, Array]  # The same for the cells that are shown, where those are others.
    lengths: Array | None  # Of the steps, in the time that phi's formula is for; unless all are 1.
    conversion: Conversion | None  # Unless that time is the user's unit.
    shares: tuple[Shares, ...] = static()
    monomials: tuple[tuple[Monomial, ...], ...] = static()
    steps: int = static()
    entry_by_time: bool = static()

    @property
    def sources(self) -> list[str]:
        parts: list[Coefficients | Shares] = [*self.coefficients.values(), *self.shares]
        return [name for own in parts for name in own.sources]

    def resolve(self, values: Values) -> Resolved:
        vectors = {name: coefficients(values) for name, coefficients in self.coefficients.items()}
        shares = {own.name: own(values) for own in self.shares}
        others = {name: x for name, x in values.items() if name not in self.sources}
        return self.completed(Resolved(vectors, shares, others))

    def completed(self, resolved: Resolved, xp: Any = jnp) -> Resolved:
        """With entry's shares, if they follow from coefficients.

        Those give the log of the entries in a unit of time, over the animals present at first.
        """
        if "entry" not in resolved.vectors:
            return resolved
        rates = xp.exp(xp.minimum(self.typical["entry"] @ resolved.vectors["entry"], 60))
        lengths = xp.ones(self.steps) if self.lengths is None else self.lengths
        lengths = lengths if self.conversion is None else lengths * self.conversion.interval
        later = (rates if self.entry_by_time else rates[..., None]) * lengths[1:]
        ratios = xp.concatenate([xp.ones_like(later[..., :1]), later], axis=-1)
        entry = ratios / ratios.sum(axis=-1, keepdims=True)
        return resolved._replace(shares=resolved.shares | {"entry": entry})

    def linked(
        self, resolved: Resolved, places: Values, numbers: Values | None, xp: Any = jnp
    ) -> Values:
        """What `build_chances` takes, for animals in these cells.

        `numbers` broadcast to (steps, 1, lines, nodes). With None the animals are typical.
        """
        linked = {"psi": xp.ones((self.steps, 1, 1, 1, 1))}
        for name, monomials in zip(("phi", "p"), self.monomials, strict=True):
            vector, at = resolved.vectors[name], places[name]
            if numbers is None:
                linked[name] = xp.ravel(self.typical[name] @ vector)[at][..., None]
            else:
                slopes = xp.asarray(self.bases[name] @ vector)[at][..., None, :]
                linked[name] = predictor(slopes, monomials, numbers[name], xp)
        if (psi := resolved.shares.get("psi")) is not None:
            matrices = xp.asarray(psi).reshape(-1, *psi.shape[-2:])[places["psi"][:, 0]]
            linked["psi"] = xp.moveaxis(matrices, 1, -1)[..., None]
        if (entry := resolved.shares.get("entry")) is None:
            return linked | {"entry": xp.asarray(np.eye(self.steps)[0])[:, None, None]}
        shares = xp.asarray(entry).reshape(-1, self.steps)[places["entry"][0, 0]]
        return linked | {"entry": shares.T[..., None]}

    def shown_logits(self, name: str, resolved: Resolved) -> Array:
        return self.reported.get(name, self.typical[name]) @ resolved.vectors[name]

    def chance(self, name: str, logits: Array, xp: Any = jnp) -> Array:
        """phi per unit of time, or p, from the logits of its formula."""
        chances = from_link("logit", logits, xp)
        if name != "phi" or self.conversion is None:
            return chances
        return chances ** (1 / self.conversion.interval)

    def shown(self, resolved: Resolved, fixed: Mapping[str, Any]) -> Values:
        shown, vectors = resolved.shares | resolved.values, dict(resolved.vectors)
        if self.conversion is not None:
            vectors["phi"], slope = self.conversion.per_unit(vectors["phi"])
            shown |= {"phi_sd": shown["phi_sd"] * slope} if "phi_sd" in shown else {}
        for name, coefficients in self.coefficients.items():
            shown |= coefficients.by_term(vectors[name])
            if name != "entry" and coefficients.reported:
                shown[name] = self.chance(name, self.shown_logits(name, resolved))
        return {name: x for name, x in shown.items() if name not in fixed}
