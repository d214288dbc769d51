"""The spatial model with an abundance for each class, to check that labels are independent."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Num

from jaxcr.contracts.empirical import Empirical
from jaxcr.contracts.population import finite_or_impossible
from jaxcr.design.arrays import Array, pad, pytree
from jaxcr.design.parameters import Space
from jaxcr.models.empirical import borrowed
from jaxcr.models.spatial.gridded import CellSums, Gridded
from jaxcr.models.spatial.population import Core
from jaxcr.models.variables import Variables


@pytree
class ByClass:
    """The part of a `Marginal` that `Empirical` evaluates. A stratum is a class within a group."""

    core: Core
    grid: CellSums
    seen: Num[Array, " strata"]

    @property
    def space(self) -> Space:
        return self.core.space

    @property
    def work(self) -> int:
        return self.grid.work(self.core)

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        core, grid = self.core, self.grid
        values, log_prior = self.space.constrain(position)
        rates = core.predictors.rates(values)
        log_masses = jnp.log(core.areas @ rates.density)
        log_animals = logsumexp(grid.terms(core, rates)[0], axis=(0, 2))
        log_animals -= log_masses[core.animals.groups]

        def log_chance_seen(log_shares: Array) -> Array:
            chances = grid.terms(core, replace(rates, log_shares=log_shares))[1]
            return jnp.log(grid.members @ (grid.masses(rates) * chances)) - log_masses

        each_class = jnp.log(jnp.eye(len(rates.log_shares)))
        log_p = jnp.minimum(jax.vmap(log_chance_seen, out_axes=1)(each_class).ravel(), 0)
        log_density = log_prior + core.animals.weights @ log_animals - self.seen @ log_p
        return finite_or_impossible(log_density), log_p


def as_empirical(model: Gridded, variables: Variables, places: np.ndarray) -> Empirical:
    """The same model of detection, without the labels' shares. `places` is as in `Carried`."""
    core, count, size = model.core, len(places), len(model.core.animals.log_allowed)
    captures = core.animals.counts.sum(axis=0)[:count]
    classes = variables.class_of(borrowed(places, np.zeros((count, 0)), captures)[0])
    log_allowed = np.where(classes[:, None] == np.arange(size), 0, -np.inf)
    animals = replace(core.animals, log_allowed=pad(log_allowed, len(core.animals.weights)).T)
    # Shares that are all 1 drop out of the likelihood.
    shares = {f"{name}_prob": np.ones(len(levels)) for name, levels in variables.labels.items()}
    free = tuple(parameter for parameter in core.space.free if parameter.name not in shares)
    core = replace(
        core, space=Space(free, core.space.fixed | shares, core.space.couplings), animals=animals
    )
    groups = np.repeat(np.arange(len(core.areas)), size)
    seen = np.bincount(core.animals.groups[:count] * size + classes, minlength=len(groups))
    return Empirical.build(ByClass(core, model.grid, seen * 1.0), seen, groups)  # type: ignore[arg-type]
