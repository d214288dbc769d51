"""The densities of a closed population: contract 2.

On each occasion an animal is caught with probability expit(design row @ coefficients + effect).
The animals never seen are just rows with no captures and no known covariates, so one function
serves for them and for seen animals that have something unknown. Where covariates are empirical,
there is such a row for each stratum, and its covariates are known.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from jaxcr.design.abundance import Abundance
from jaxcr.design.arrays import Array, Values, pytree, static
from jaxcr.design.coefficients import Coefficients
from jaxcr.design.matrix import Monomial, predictor
from jaxcr.design.parameters import Space
from jaxcr.integrate.nodes import Integrals
from jaxcr.models.covariates import JointNormal, RandomWalk, condition, log_shares_by_group


class ClosedStructure(NamedTuple):
    """All that decides the program, and nothing that differs between data sets of one kind."""

    monomials: tuple[Monomial, ...]
    statics: JointNormal
    walks: tuple[RandomWalk, ...]
    labels: tuple[str, ...]  # Those whose shares are part of the model.
    empirical: bool
    heterogeneity: bool
    linear: bool  # Whether all that is latent reaches the logits through one normal term.
    occasions: int
    p_shape: tuple[int, ...]  # The grid of cells, less the group's axis if p does not vary by it.

    @property
    def ages(self) -> Array:
        return jnp.arange(self.occasions)[None]


class Known(NamedTuple):
    """Animals with nothing latent, summed over those that share a class and covariates."""

    classes: Array  # (rows,)
    statics: Array  # (rows, covariates), on the normal scale
    successes: Array  # (conditions, rows)
    trials: Array  # (conditions, rows)
    class_counts: Array  # (classes,)
    # A few weighted points with the covariates' mean and scatter in each class.
    points: Array
    point_classes: Array
    point_weights: Array


@pytree
class PartlyKnown:
    """Animals with something latent. A row has a line for each class that it could be in."""

    possible: Array  # (rows, candidates): there are several, where a label is unknown
    classes: Array  # (lines,)
    statics: Array  # (lines, covariates), on the normal scale, and 0 where not known
    statics_known: Array
    walks: Array  # (lines, covariates, occasions)
    walks_known: Array
    successes: Array  # (lines, conditions)
    trials: Array
    lacks_statics: bool = static()
    blank: bool = static()  # They were never seen, which saves work.


@pytree
class ClosedPopulation:
    space: Space
    abundance: Abundance
    coefficients: Coefficients
    basis: Array  # (classes, conditions, monomials, columns)
    condition_times: Array
    known: Known | None
    hidden: PartlyKnown | None
    counts: Array
    missed: PartlyKnown
    log_jacobian: Array  # Of taking logs of the lognormal covariates.
    seen_means: Array  # Of the static covariates, on the normal scale.
    structure: ClosedStructure = static()

    @property
    def unseen(self) -> Integrals:
        return Integrals(len(self.missed.possible), self._dimensions(self.missed))

    @property
    def seen(self) -> Integrals:
        return Integrals(len(self.counts), self._dimensions(self.hidden) if self.hidden else 0)

    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        return self.space.blocks([self.coefficients.sources])

    def work(self, unseen_nodes: int, seen_nodes: int) -> int:
        conditions = self.basis.shape[1]
        work = self.basis.size // 8 + (self.known.trials.size if self.known else 0)
        for animals, nodes in (self.missed, unseen_nodes), (self.hidden, seen_nodes):
            if animals:
                work += nodes * len(animals.classes) * (conditions + self._variates(animals) // 2)
        return work

    def log_missed(self, values: Values, variates: Array) -> Array:
        logits, _ = self._logits(values, self.missed, variates)
        log_chances = _log_chances(self.missed, logits)
        if not self.structure.labels:
            return log_chances
        shares, log_chances = self._by_candidate(values, self.missed, log_chances)
        # Each form keeps its digits where the other loses them.
        seen = jnp.sum(jnp.exp(shares) * -jnp.expm1(log_chances), axis=1)
        rare = jnp.log1p(-jnp.minimum(seen, 0.5))
        return jnp.where(seen < 0.5, rare, logsumexp(shares + log_chances, axis=1))

    def log_seen(self, values: Values, variates: Array) -> Array:
        if self.hidden is None:
            return jnp.zeros((0, variates.shape[-1]))
        logits, log_covariates = self._logits(values, self.hidden, variates)
        log_densities = _log_chances(self.hidden, logits) + log_covariates[:, None]
        if not self.structure.labels:
            return log_densities
        shares, log_densities = self._by_candidate(values, self.hidden, log_densities)
        return logsumexp(shares + log_densities, axis=1)

    def log_known(self, values: Values) -> Array:
        known, statics = self.known, self.structure.statics
        if known is None:
            return jnp.asarray(self.log_jacobian)
        slopes = self._slopes(values, known.classes).swapaxes(0, 1)
        logits = predictor(slopes, self.structure.monomials, statics.named(known.statics), jnp)
        total = jnp.sum(known.successes * logits - known.trials * softplus(logits))
        if self.structure.labels:
            total += known.class_counts @ self._log_shares(values)
        if statics.names and not self.structure.empirical:
            moments = statics.moments(values, known.point_classes)
            log_density, *_ = condition(*moments, known.points, jnp.ones(known.points.shape))
            total += jnp.sum(known.point_weights * log_density)
        return total + self.log_jacobian

    def values(self, position: Array) -> Values:
        values, _ = self.space.constrain(position)
        own = [p.name for p in self.space.free if p.name not in self.coefficients.sources]
        shown = self.coefficients.by_term(self.coefficients(values))
        shown |= {name: values[name] for name in own}
        if not self.structure.empirical:
            shown |= self.structure.statics.correlations(values, self.space.fixed)
        return shown if "p" in self.space.fixed else shown | {"p": self._typical_p(values)}

    def _typical_p(self, values: Values) -> Array:
        """The capture probability in each cell, with all that is continuous at its median."""
        structure, classes = self.structure, jnp.arange(len(self.basis))
        if structure.empirical:
            medians = structure.statics.named(self.seen_means[None])
        else:
            medians = structure.statics.medians(values, classes)
        covariates = {name: median[:, None] for name, median in medians.items()}
        for walk in structure.walks:
            by_occasion = walk.medians(values, classes, structure.ages)
            covariates[walk.name] = by_occasion[:, self.condition_times]
        slopes = self.basis @ self.coefficients(values)
        logits = predictor(slopes, structure.monomials, covariates, jnp)
        return jax.nn.sigmoid(logits.reshape(-1, *structure.p_shape)[0])

    def _by_candidate(
        self, values: Values, animals: PartlyKnown, by_line: Array
    ) -> tuple[Array, Array]:
        """Each candidate class's log share, and `by_line`, as (rows, candidates, 1 or nodes)."""
        shares = self._log_shares(values)[animals.classes].reshape(animals.possible.shape)
        shares = jnp.where(animals.possible, shares, -jnp.inf)
        return shares[..., None], by_line.reshape(*shares.shape, -1)

    def _logits(self, values: Values, animals: PartlyKnown, variates: Array) -> tuple[Array, Array]:
        """(lines, conditions, nodes), and the log density of each line's known covariates."""
        structure, statics = self.structure, self.structure.statics
        if len(variates) > 1:
            variates = jnp.repeat(variates, animals.possible.shape[1], axis=0)
        slopes = self._slopes(values, animals.classes)
        log_density, mean, factor = self._conditioned(values, animals)
        effect_sd = values["p_sd"] if structure.heterogeneity else 0.0
        normal, used = mean[..., None], 0
        if self._reduces(animals):
            # A sum of independent normal terms is one normal term.
            places = [statics.names.index(str(m.variable)) for (m,) in structure.monomials[1:]]
            loadings = jnp.sum(slopes[:, 0, 1:, None] * factor[:, places], axis=1)
            effect_sd = jnp.sqrt(jnp.sum(loadings**2, -1) + effect_sd**2 + 1e-30)[:, None, None]
        elif animals.lacks_statics:
            used = len(statics.names)
            normal += sum(factor[..., k, None] * variates[:, None, k] for k in range(used))
        covariates = statics.named(normal[:, :, None])
        for k, walk in enumerate(structure.walks):
            steps = variates[:, used : used + structure.occasions]
            given = animals.walks[:, k], animals.walks_known[:, k]
            log_walk, paths = walk.paths(values, animals.classes, structure.ages, *given, steps)
            covariates[walk.name] = paths[:, self.condition_times]
            log_density, used = log_density + log_walk, used + structure.occasions
        logits = predictor(slopes[..., None, :], structure.monomials, covariates, jnp)
        if structure.heterogeneity or self._reduces(animals):
            logits += effect_sd * variates[:, -1:]
        shape = len(animals.classes), self.basis.shape[1], variates.shape[-1]
        return jnp.broadcast_to(logits, shape), log_density

    def _conditioned(self, values: Values, animals: PartlyKnown) -> tuple[Array, Array, Array]:
        """The static covariates of each line, as mean + factor @ variates, given the known ones."""
        nothing = jnp.zeros(len(animals.classes))
        if self.structure.empirical or not self.structure.statics.names:
            return nothing, animals.statics, None
        mean, factor = self.structure.statics.moments(values, animals.classes)
        if animals.blank:
            return nothing, mean, factor[None]
        log_density, mean, factor = condition(mean, factor, animals.statics, animals.statics_known)
        return log_density, mean if animals.lacks_statics else animals.statics, factor

    def _slopes(self, values: Values, classes: Array) -> Array:
        """(classes, conditions, monomials), with a first axis of length 1 if there is one class."""
        slopes = self.basis @ self.coefficients(values)
        return slopes[classes] if len(slopes) > 1 else slopes

    def _log_shares(self, values: Values) -> Array:
        return log_shares_by_group(self.structure.labels, values, len(self.missed.possible))

    def _variates(self, animals: PartlyKnown) -> int:
        structure = self.structure
        statics = len(structure.statics.names) * animals.lacks_statics
        return statics + len(structure.walks) * structure.occasions + structure.heterogeneity

    def _reduces(self, animals: PartlyKnown) -> bool:
        return self.structure.linear and self._variates(animals) > 1

    def _dimensions(self, animals: PartlyKnown) -> int:
        return 1 if self._reduces(animals) else self._variates(animals)


def _log_chances(animals: PartlyKnown, logits: Array) -> Array:
    """(lines, nodes): the log chance of each line's captures."""
    _, conditions, nodes = logits.shape
    lead = (-1, conditions) if conditions > 1 else (-1,)
    # XLA vectorises the logs only if it can fuse them with a sum, with no reshaping between.
    logits = jax.lax.optimization_barrier(logits.reshape(*lead, nodes))
    successes, trials = (tally.reshape(*lead, 1) for tally in (animals.successes, animals.trials))
    terms = -trials * softplus(logits)
    terms = terms if animals.blank else terms + successes * logits
    return jnp.sum(terms, axis=1) if conditions > 1 else terms


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x)). XLA vectorises this form on a CPU, and not that of jax.nn.softplus."""
    return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))
