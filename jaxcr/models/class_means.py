"""How the mean of a numeric covariate differs between the classes of a population.

A class is a group together with a level of each label. `x_mean` is the mean over a whole group.
Each level of a label moves it by `x_by_<label>` from the first level's, and the moves add up.
"""

import math
from dataclasses import dataclass
from functools import partial
from types import ModuleType

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxcr.design.arrays import Array, Values
from jaxcr.design.parameters import Declaration, rounded


@dataclass(frozen=True)
class ClassMeans:
    sizes: tuple[int, ...] = (1,)  # The number of groups, and of each label's levels.
    labels: tuple[str, ...] = ()  # Those labels; or none, if the numbers are independent of them.
    hidden: str = ""  # One among them that is never seen, and that they do not depend on.

    def declare(self, name: str, sd: float) -> list[Declaration]:
        """The differences between levels, for a covariate with this sd among the animals seen."""
        prior = partial(dist.Normal, 0.0, rounded(2.5 * sd, sd))
        return [
            Declaration(f"{name}_by_{label}", np.zeros(levels - 1), prior, scaled=True, usually=0.0)
            for label, levels in zip(self.labels, self.sizes[1:], strict=False)
            if label != self.hidden
        ]

    def overall(self, name: str, values: Values, classes: Array, xp: ModuleType = jnp) -> Array:
        """The mean of the whole group that each of these classes is in."""
        mean = values[f"{name}_mean"]
        if not xp.ndim(mean):
            return xp.broadcast_to(mean, classes.shape)
        return xp.asarray(mean)[classes // math.prod(self.sizes[1:])]

    def within(self, name: str, values: Values, classes: Array, xp: ModuleType = jnp) -> Array:
        """The mean of each of these classes."""
        if not self.labels:
            return self.overall(name, values, classes, xp)
        table = xp.broadcast_to(values[f"{name}_mean"], self.sizes[:1])[:, None]
        for label, levels in zip(self.labels, self.sizes[1:], strict=False):
            if label == self.hidden:
                table = xp.repeat(table, levels, axis=1)
                continue
            moves = xp.concatenate([xp.zeros(1), values[f"{name}_by_{label}"]])
            centred = moves - xp.atleast_2d(values[f"{label}_prob"]) @ moves[:, None]
            table = (table[:, :, None] + centred[:, None]).reshape(len(table), -1)
        return table.ravel()[classes]
