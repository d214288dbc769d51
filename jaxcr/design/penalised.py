"""What random effects and smooths share: coefficients that are normal, with an sd to be learnt.

The last of such a term's coefficients is that sd, and its column of the design is 0. So whatever
is done with coefficients, such as a change of the unit of time, is done with it too.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxcr.design.arrays import Array, Values, pytree, static
from jaxcr.design.couplings import Centring
from jaxcr.design.matrix import Monomial
from jaxcr.design.parameters import Declaration, rounded
from jaxcr.design.terms import Scaling, TermMap
from jaxcr.errors import ModelError

_KNEE = 0.3  # Of the sd's prior scale.


@pytree
class ScaledVariates:
    name: str = static()
    start: int = static()
    size: int = static()
    known: tuple[str, ...] = static()  # Those of its two names that are fixed.

    @property
    def sources(self) -> tuple[str, ...]:
        effect = f"{self.name}_effect"
        return effect if effect in self.known else f"_{effect}", f"{self.name}_sd"

    def __call__(self, values: Values) -> Float[Array, " columns"]:
        effects, sd = (values[name] for name in self.sources)
        return jnp.append(effects if self.sources[0] in self.known else sd * effects, sd)

    def draws(self, coefficients: Float[Array, "... columns"]) -> Values:
        end = self.start + self.size
        both = {
            f"{self.name}_sd": coefficients[..., end],
            f"{self.name}_effect": coefficients[..., self.start : end],
        }
        return {name: x for name, x in both.items() if name not in self.known}


@dataclass(frozen=True)
class Penalised(ABC):
    name: str  # Such as phi_site, to which _sd and _effect are added.
    start: int  # The place of its first column.

    prior_scale: ClassVar[float] = 1.0  # Of the sd's half-normal, in `unit`s.

    @property
    @abstractmethod
    def levels(self) -> list[str]:
        """A label for each effect."""

    @property
    def monomials(self) -> tuple[Monomial, ...]:
        """Those of the animals' numbers that it needs, besides the fixed effects' own."""
        return ()

    @abstractmethod
    def columns(
        self, cells: Values, fixed_basis: np.ndarray, monomials: tuple[Monomial, ...]
    ) -> Float[np.ndarray, "cells monomials effects"]:
        """Its part of the basis, from the fixed effects' part."""

    @abstractmethod
    def centring(self, scaling: Scaling) -> Centring: ...

    def unit(self, scaling: Scaling) -> float:
        """The effect that moves a typical logit by 1."""
        return 1.0

    @property
    def remark(self) -> str:
        """Follows the default prior of the sd."""
        return ""

    @property
    def effect(self) -> str:
        return f"{self.name}_effect"

    @property
    def sd(self) -> str:
        return f"{self.name}_sd"

    @property
    def end(self) -> int:
        return self.start + len(self.levels) + 1

    @property
    def names(self) -> list[str]:
        return [self.sd, self.effect]

    @property
    def labels(self) -> Mapping[str, list[str] | None]:
        return {self.sd: None, self.effect: self.levels}

    def declare(
        self, scaling: Scaling, priors: Collection[str], fixed: Collection[str]
    ) -> tuple[list[Declaration], TermMap]:
        if self.effect in priors:
            raise ModelError(f"The prior of {self.effect} is normal. Give one for {self.sd}.")
        unit, zeros = self.unit(scaling), np.zeros(len(self.levels))
        sd = Declaration(
            self.sd,
            np.array(0.5 * unit),
            partial(dist.HalfNormal, rounded(self.prior_scale * unit, unit)),
            low=0,
            knee=_KNEE * unit,
            remark=self.remark,
            scaled=unit != 1,
        )
        standard = partial(dist.Normal, 0.0, 1.0)
        effects = Declaration(self.effect, zeros, standard)
        if self.effect not in fixed:
            effects = effects._replace(name=f"_{self.effect}", coupling=self.centring(scaling))
        known = tuple(name for name in self.names if name in fixed)
        return [sd, effects], ScaledVariates(self.name, self.start, len(zeros), known)

    def vector(
        self, values: Values, lead: tuple[int, ...], xp: ModuleType = np
    ) -> Float[Array, "... columns"]:
        effects = xp.broadcast_to(values[self.effect], (*lead, len(self.levels)))
        return xp.concatenate([effects, xp.broadcast_to(values[self.sd], lead)[..., None]], axis=-1)

    def sources(self, term_map: TermMap, values: Values, count: int) -> Values:
        vector = self.vector(values, (count,))
        return {f"_{self.effect}": vector[:, :-1] / vector[:, -1:], self.sd: vector[:, -1]}

    def drawn(self, values: Values, rng: np.random.Generator) -> Values:
        """Its effects for one simulated study, unless the truth has them."""
        if self.effect in values:
            return {}
        return {self.effect: values[self.sd] * rng.standard_normal(len(self.levels))}
