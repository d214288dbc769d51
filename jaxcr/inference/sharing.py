"""The densities of a set of models, as far as can be in forms that share compiled programs."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol, cast, runtime_checkable

import numpy as np
from jaxtyping import Float, Int

from jaxcr.contracts.integrated import Integrated
from jaxcr.contracts.marginal import Marginal
from jaxcr.contracts.wrapped import Wrapped
from jaxcr.inference import policy
from jaxcr.inference.density import Pointwise, values_at
from jaxcr.parameters.arrays import Array, Values, pytree

_POSITION = "position"


@runtime_checkable
class HasCommonForm(Protocol):
    def in_common_form(self) -> tuple[Any, np.ndarray] | None:
        """A population with the same density, and where its numbers are in the new positions."""


class Shared(NamedTuple):
    target: Any  # Of the same kind as the model's own, with the same density
    places: Int[np.ndarray, " size"]  # Of the model's own numbers in its positions

    def lifted(
        self, positions: Float[np.ndarray, "... size"], rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """From the first numbers of these. The idle ones are 0, or are drawn from their prior."""
        shape = *positions.shape[:-1], self.target.space.size
        found = np.zeros(shape) if rng is None else rng.standard_normal(shape)
        found[..., self.places] = positions[..., : len(self.places)]
        return found


def shared(target: Marginal) -> Shared:
    """The target itself, unless it is so cheap that its compilation is most of its cost."""
    population = target.population if isinstance(target, Integrated) else None
    is_cheap = not target.rule and target.work <= policy.COSTLY
    if (
        is_cheap
        and isinstance(population, HasCommonForm)
        and (found := population.in_common_form())
    ):
        return Shared(replace(cast(Integrated, target), population=found[0]), found[1])
    return Shared(target, np.arange(target.space.size))


@pytree
class Unnamed(Wrapped):
    """For a sampler of a shared form, which cannot say what users are to see."""

    def values(self, position: Array) -> Values:
        return {_POSITION: position}


def named(own: Marginal, places: np.ndarray, sampled: Values) -> Values:
    """What a sampler of the model's own form would have given."""
    rest = dict(sampled)
    positions = rest.pop(_POSITION)[..., places]
    values = Pointwise(values_at, own, in_turns=False)(positions.reshape(-1, len(places)))
    return {k: x.reshape(*positions.shape[:2], *x.shape[1:]) for k, x in values.items()} | rest
