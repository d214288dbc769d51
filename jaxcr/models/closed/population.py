"""The densities of a closed population, as a `Population`.

On each occasion an animal is caught with probability expit(design row @ coefficients + effect).
The animals never seen are just rows with no captures and no known covariates, so one function
serves for them and for seen animals that have something unknown. Where covariates are empirical,
there is such a row for each stratum, and its covariates are known.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from jaxcr.individuals.covariates import condition, log_shares_by_group
from jaxcr.individuals.latent import Individuals, Variation
from jaxcr.integration import Integrals
from jaxcr.parameters.abundance import Abundance
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.links import softplus
from jaxcr.parameters.rate_map import RateMap
from jaxcr.parameters.space import Space


class ClosedStructure(NamedTuple):
    """All that decides the program, and nothing that differs between data sets of one kind."""

    variation: Variation
    linear: bool  # Whether all that is latent reaches the logits through one normal term.
    occasions: int
    p_shape: tuple[int, ...]  # The grid of cells, less the group's axis if p does not vary by it.

    @property
    def ages(self) -> Array:
        return jnp.arange(self.occasions)[None]


class Known(NamedTuple):
    """Animals with nothing latent, summed over those that share a class and covariates."""

    classes: Int[Array, " rows"]
    statics: Float[Array, "rows covariates"]  # On the normal scale
    successes: Float[Array, "conditions rows"]
    trials: Float[Array, "conditions rows"]
    class_counts: Float[Array, " classes"]
    # A few weighted points with the covariates' mean and scatter in each class.
    points: Array
    point_classes: Array
    point_weights: Array


@pytree
class PartlyKnown:
    """Animals with something latent."""

    individuals: Individuals
    successes: Float[Array, "candidates conditions"]
    trials: Array
    blank: bool = static()  # They were never seen, which saves work.


@pytree
class ClosedPopulation:
    space: Space
    abundance: Abundance
    rate_map: RateMap  # The cells of p are (classes, conditions).
    condition_times: Array
    known: Known | None
    hidden: PartlyKnown | None
    counts: Array
    missed: PartlyKnown
    log_jacobian: Array  # Of taking logs of the lognormal covariates.
    seen_means: Array  # Of the static covariates, on the normal scale.
    structure: ClosedStructure = static()

    @property
    def basis(self) -> Float[Array, "classes conditions monomials columns"]:
        return self.rate_map.bases["p"]

    @property
    def unseen(self) -> Integrals:
        return self._integrals(self.missed.individuals)

    @property
    def seen(self) -> Integrals:
        return self._integrals(self.hidden.individuals) if self.hidden else Integrals(0, 0)

    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        return self.space.blocks([self.rate_map.sources])

    def work(self, unseen_nodes: int, seen_nodes: int) -> int:
        conditions = self.basis.shape[1]
        work = self.basis.size // 8 + (self.known.trials.size if self.known else 0)
        for animals, nodes in (self.missed, unseen_nodes), (self.hidden, seen_nodes):
            if animals:
                variates = animals.individuals.dimensions(self.structure.variation)
                work += nodes * len(animals.trials) * (conditions + variates // 2)
        return work

    def log_missed(self, values: Values, variates: Array) -> Array:
        animals, variation = self.missed.individuals, self.structure.variation
        log_chances = _log_chances(self.missed, self._logits(values, animals, variates)[0])
        if not variation.labels:
            return log_chances
        log_shares = animals.by_row(animals.log_shares(variation, values))
        log_chances = log_chances.reshape(*animals.possible.shape, -1)
        # Each form keeps its digits where the other loses them.
        seen = jnp.sum(jnp.exp(log_shares) * -jnp.expm1(log_chances), axis=1)
        rare = jnp.log1p(-jnp.minimum(seen, 0.5))
        return jnp.where(seen < 0.5, rare, logsumexp(log_shares + log_chances, axis=1))

    def log_seen(self, values: Values, variates: Array) -> Array:
        if self.hidden is None:
            return jnp.zeros((0, variates.shape[-1]))
        animals, variation = self.hidden.individuals, self.structure.variation
        logits, log_covariates = self._logits(values, animals, variates)
        if variation.labels:
            log_covariates += animals.log_shares(variation, values)
        return animals.summed(_log_chances(self.hidden, logits) + log_covariates[:, None])

    def log_known(self, values: Values) -> Array:
        known, variation = self.known, self.structure.variation
        if known is None:
            return jnp.asarray(self.log_jacobian)
        slopes = self._slopes(values, known.classes).swapaxes(0, 1)
        numbers = variation.statics.named(known.statics)
        logits = self.rate_map.linear("p", slopes, numbers)
        total = jnp.sum(known.successes * logits - known.trials * softplus(logits))
        if variation.labels:
            total += known.class_counts @ log_shares_by_group(
                variation.labels, values, variation.groups
            )
        if variation.describes_statics:
            moments = variation.statics.moments(values, known.point_classes)
            log_density, *_ = condition(*moments, known.points, jnp.ones(known.points.shape))
            total += jnp.sum(known.point_weights * log_density)
        return total + self.log_jacobian

    def values(self, position: Array) -> Values:
        values, _ = self.space.constrain(position)
        shown = self.rate_map.shown(self.rate_map.resolve(values), self.space.fixed)
        shown |= self.structure.variation.correlations(values, self.space.fixed)
        return shown if "p" in self.space.fixed else shown | {"p": self._typical_p(values)}

    def _typical_p(self, values: Values) -> Array:
        """The capture probability in each cell, with all that is continuous at its median."""
        structure, classes = self.structure, jnp.arange(len(self.basis))
        variation = structure.variation
        if variation.describes_statics:
            medians = variation.statics.medians(values, classes)
        else:
            medians = variation.statics.named(self.seen_means[None])
        covariates = {name: median[:, None] for name, median in medians.items()}
        for walk in variation.walks:
            by_occasion = walk.medians(values, classes, structure.ages)
            covariates[walk.name] = by_occasion[:, self.condition_times]
        slopes = self.rate_map.slopes("p", self.rate_map.vectors(values))
        logits = self.rate_map.linear("p", slopes, covariates)
        return jax.nn.sigmoid(logits.reshape(-1, *structure.p_shape)[0])

    def _logits(self, values: Values, animals: Individuals, variates: Array) -> tuple[Array, Array]:
        """(candidates, conditions, nodes), and the log density of each one's known numbers."""
        variation = self.structure.variation
        variates, slopes = animals.for_candidates(variates), self._slopes(values, animals.classes)
        effect: Array | None
        if self._reduces(animals):
            log_density, mean, factor = animals.conditioned(variation, values)
            assert factor is not None
            numbers = variation.statics.named(mean[..., None])
            effect = self._combined_sd(values, slopes, factor)[:, None] * variates[:, -1]
        else:
            numbers, log_density = animals.numbers(variation, values, variates)
            effect = animals.effects(variation, values, variates).get("p")
        by_condition = {
            name: x[:, self.condition_times] if x.ndim == 3 else x[:, None]
            for name, x in numbers.items()
        }
        logits = self.rate_map.linear("p", slopes[..., None, :], by_condition)
        logits = logits if effect is None else logits + effect[:, None]
        shape = len(animals.classes), self.basis.shape[1], variates.shape[-1]
        return jnp.broadcast_to(logits, shape), log_density

    def _combined_sd(self, values: Values, slopes: Array, factor: Array) -> Array:
        """Of all that is latent in a logit, since a sum of independent normal terms is normal."""
        variation = self.structure.variation
        names = [str(number.variable) for (number,) in dict(self.rate_map.monomials)["p"][1:]]
        index = [variation.statics.names.index(name) for name in names]
        loadings = jnp.sum(slopes[:, 0, 1:, None] * factor[:, index], axis=1)
        effect_sd = values["p_sd"] if variation.effects else 0.0
        return jnp.sqrt(jnp.sum(loadings**2, axis=-1) + effect_sd**2 + 1e-30)

    def _slopes(self, values: Values, classes: Array) -> Array:
        """(classes, conditions, monomials), with a first axis of length 1 if there is one class."""
        slopes = self.rate_map.slopes("p", self.rate_map.vectors(values))
        return slopes[classes] if len(slopes) > 1 else slopes

    def _reduces(self, animals: Individuals) -> bool:
        return self.structure.linear and animals.dimensions(self.structure.variation) > 1

    def _integrals(self, animals: Individuals) -> Integrals:
        dimensions = 1 if self._reduces(animals) else animals.dimensions(self.structure.variation)
        return Integrals(len(animals.possible), dimensions)


def _log_chances(animals: PartlyKnown, logits: Array) -> Array:
    """(candidates, nodes): the log chance of each one's captures."""
    _, conditions, nodes = logits.shape
    lead = (-1, conditions) if conditions > 1 else (-1,)
    # XLA vectorises the logs only if it can fuse them with a sum, with no reshaping between.
    logits = jax.lax.optimization_barrier(logits.reshape(*lead, nodes))
    successes, trials = (tally.reshape(*lead, 1) for tally in (animals.successes, animals.trials))
    terms = -trials * softplus(logits)
    terms = terms if animals.blank else terms + successes * logits
    return jnp.sum(terms, axis=1) if conditions > 1 else terms
