"""A normal effect for each level of a factor, on the intercept or on a slope."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxcr.design.arrays import Values
from jaxcr.design.couplings import Centring
from jaxcr.design.links import SLOPE_SD
from jaxcr.design.matrix import Monomial
from jaxcr.design.penalised import Penalised
from jaxcr.design.terms import Scaling
from jaxcr.errors import ModelError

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
            ":".join(str(own[k]) for own, k in zip(self.factors.values(), places, strict=True))
            for places in np.argwhere(self._table >= 0)
        ]

    @property
    def remark(self) -> str:
        slopes = "" if self.slope is None else ", and the slopes are independent of other effects"
        return f", {MAY_BE_LARGE}{slopes}"

    def places(self, cells: Values) -> Int[np.ndarray, "..."]:
        """Of the effect for these places of levels; -1 if there is none."""
        places = np.broadcast_arrays(*(np.asarray(cells[name], int) for name in self.factors))
        return np.where(np.min(places, axis=0) < 0, -1, self._table[tuple(places)])

    def carrier(self, fixed_basis: np.ndarray) -> Float[np.ndarray, "cells monomials"]:
        """What an effect multiplies."""
        if self.slope is not None:
            return fixed_basis[..., self.slope]
        return np.broadcast_to(np.arange(fixed_basis.shape[1]) == 0, fixed_basis.shape[:2]) * 1.0

    def columns(
        self, cells: Values, fixed_basis: np.ndarray, monomials: tuple[Monomial, ...]
    ) -> np.ndarray:
        """Where a factor is not among the cells', the effects are left out."""
        places = self.places(cells) if self.factors.keys() <= cells.keys() else np.array(-1)
        has_effect = places.reshape(-1, 1, 1) == np.arange(len(self.levels))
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
