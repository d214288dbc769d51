"""Coefficients that are normal with an sd to be learnt: a factor's effects, or a smooth's.

The last of such a term's coefficients is that sd, and its column of the design is 0. So whatever
is done with coefficients, such as a change of the unit of time, is done with it too.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Int

from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.couplings import Centring
from jaxcr.parameters.links import SLOPE_SD
from jaxcr.parameters.matrix import Monomial
from jaxcr.parameters.space import Declaration, rounded
from jaxcr.parameters.terms import Scaling, TermMap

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


MAY_BE_LARGE = "so it may be large"
_MOST_LEVELS = 2_000


@dataclass(frozen=True)
class RandomEffects(Penalised):
    """Attributes:
    factors: The levels of each factor whose combinations have the effects.
    slope: The column of the fixed effects whose coefficient they move; None for the intercept.
    occurring: For some factors, the level's place in each kind of animal. Combinations that no
        animal has get no effect.
    """

    factors: Mapping[str, list]
    slope: int | None
    occurring: Mapping[str, np.ndarray]

    prior_scale = SLOPE_SD  # A smaller one would hold a large sd down, where the levels are few.

    def __post_init__(self) -> None:
        if not 2 <= len(self.levels) <= _MOST_LEVELS:
            raise ModelError(
                f"A random effect needs from 2 to {_MOST_LEVELS:,} levels, but "
                f"{':'.join(self.factors)} has {len(self.levels):,}. For an effect of each animal, "
                "write (1 | animal)."
            )

    @cached_property
    def levels(self) -> list[str]:
        return [
            ":".join(str(labels[k]) for labels, k in zip(self.factors.values(), index, strict=True))
            for index in np.argwhere(self._table >= 0)
        ]

    @property
    def remark(self) -> str:
        slopes = "" if self.slope is None else ", and the slopes are independent of other effects"
        return f", {MAY_BE_LARGE}{slopes}"

    def level_index(self, cells: Values) -> Int[np.ndarray, "..."]:
        """Of the effect for these places of levels; -1 if there is none."""
        index = np.broadcast_arrays(*(np.asarray(cells[name], int) for name in self.factors))
        return np.where(np.min(index, axis=0) < 0, -1, self._table[tuple(index)])

    def carrier(self, fixed_basis: np.ndarray) -> Float[np.ndarray, "cells monomials"]:
        """What an effect multiplies."""
        if self.slope is not None:
            return fixed_basis[..., self.slope]
        return np.broadcast_to(np.arange(fixed_basis.shape[1]) == 0, fixed_basis.shape[:2]) * 1.0

    def columns(
        self, cells: Values, fixed_basis: np.ndarray, monomials: tuple[Monomial, ...]
    ) -> np.ndarray:
        """Where a factor is not among the cells', the effects are left out."""
        index = self.level_index(cells) if self.factors.keys() <= cells.keys() else np.array(-1)
        has_effect = index.reshape(-1, 1, 1) == np.arange(len(self.levels))
        return self.carrier(fixed_basis)[..., None] * has_effect

    def unit(self, scaling: Scaling) -> float:
        return (
            1.0 if self.slope is None else float(1 / np.linalg.norm(scaling.sample[:, self.slope]))
        )

    def centring(self, scaling: Scaling) -> Centring:
        count = len(self.levels)
        information = np.full(count, scaling.information / count / self.unit(scaling) ** 2)
        return Centring(information, {}, f"_{self.effect}", self.sd, has_mean=True)

    @cached_property
    def _table(self) -> np.ndarray:
        shape = tuple(map(len, self.factors.values()))
        if math.prod(shape) > _MOST_LEVELS**2:
            raise ModelError(f"{':'.join(self.factors)} has too many levels for a random effect.")
        occurs = np.zeros(shape, dtype=bool)
        occurs[tuple(self.occurring.get(name, slice(None)) for name in self.factors)] = True
        return np.where(occurs, occurs.cumsum().reshape(shape) - 1, -1)
