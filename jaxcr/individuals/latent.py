"""The covariates, classes and random effects of animals, whether known or latent.

Whatever is unknown of an animal is a function of standard normal variates, but for its labels: it
then has a candidate for each class that it could be in, and those are summed over. The animals
never seen are no different, except that nothing at all is known of them.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float

from jaxcr.individuals.covariates import JointNormal, RandomWalk, condition, log_shares_by_group
from jaxcr.individuals.rows import Rows
from jaxcr.individuals.variables import Variables
from jaxcr.parameters.arrays import Array, Values, pytree, static


class Variation(NamedTuple):
    """How a model lets animals differ.

    Attributes:
        statics: The numbers that are constant within an animal.
        describes_statics: Whether their distribution is part of the model.
        walks: The numbers that change with time.
        labels: Those whose shares are part of the model.
        groups: How many there are.
        effects: The parameters on whose logit each animal has a normal random effect.
        measured: Numbers that change with time, but are always known, and have no distribution.
    """

    statics: JointNormal
    describes_statics: bool
    walks: tuple[RandomWalk, ...]
    labels: tuple[str, ...]
    groups: int
    effects: tuple[str, ...]
    measured: tuple[str, ...]

    @classmethod
    def build(
        cls, variables: Variables, described: Variables, effects: tuple[str, ...]
    ) -> "Variation":
        """`described` has only the covariates whose distributions are part of the model."""
        return cls(
            statics=replace(variables.statics, means=described.means),
            describes_statics=bool(described.statics.names),
            walks=described.random_walks,
            labels=tuple(described.labels),
            groups=described.sizes[0],
            effects=effects,
            measured=() if described.walks else variables.walks,
        )

    def log_jacobian(self, rows: Rows) -> np.ndarray:
        """Of taking the logs of the lognormal covariates that are known."""
        logs = rows.counts @ np.nan_to_num(rows.statics)
        return -np.sum(logs * self.statics.logged) * self.describes_statics

    def correlations(self, values: Values, fixed: Collection[str]) -> Values:
        return self.statics.correlations(values, fixed) if self.describes_statics else {}


class Conditioned(NamedTuple):
    """The static numbers given the known ones, which are mean + factor @ variates."""

    log_density: Float[Array, " candidates"]  # Of the known ones
    mean: Float[Array, "candidates covariates"]
    factor: Float[Array, "#candidates covariates covariates"] | None


@pytree
class Individuals:
    """Rows of animals. But for `possible`, each array has a first axis of all their candidates."""

    possible: Bool[Array, "rows each"]  # Whether it fits the labels that are known
    classes: Array
    statics: Float[Array, "candidates covariates"]  # On the normal scale, and 0 where not known
    statics_known: Array
    walks: Float[Array, "candidates covariates occasions"]
    walks_known: Array
    ages: Float[Array, "#candidates occasions"]  # The time since each walk began
    knows_statics: bool = static()  # Whether any is known,
    lacks_statics: bool = static()  # and whether any is not.
    lacks_walks: bool = static()

    @classmethod
    def build(
        cls,
        candidates: Rows,
        possible: np.ndarray,
        classes: np.ndarray,
        ages: np.ndarray,
        lacks_walks: bool,
    ) -> "Individuals":
        """From what `Rows.candidates` gives."""
        is_known = ~np.isnan(candidates.statics)
        return cls(
            possible=possible,
            classes=classes,
            statics=np.nan_to_num(candidates.statics),
            statics_known=is_known,
            walks=np.nan_to_num(candidates.walks),
            walks_known=~np.isnan(candidates.walks) & (ages >= 0)[:, None],
            ages=ages,
            knows_statics=bool(is_known.any()),
            lacks_statics=not is_known.all(),
            lacks_walks=lacks_walks,
        )

    def dimensions(self, variation: Variation) -> int:
        """The variates of one animal: its static numbers, its walks, and last its effects."""
        statics = len(variation.statics.names) if self.lacks_statics else 0
        walks = len(variation.walks) * self.ages.shape[1] if self.lacks_walks else 0
        return statics + walks + len(variation.effects)

    def for_candidates(self, variates: Array) -> Array:
        """From (rows or 1, dimensions, nodes): a row's candidates share its variates."""
        each = self.possible.shape[1]
        return jnp.repeat(variates, each, axis=0) if len(variates) > 1 else variates

    def conditioned(self, variation: Variation, values: Values) -> Conditioned:
        nothing = jnp.zeros(len(self.classes))
        if not variation.describes_statics:
            return Conditioned(nothing, self.statics, None)
        mean, factor = variation.statics.moments(values, self.classes)
        if not self.knows_statics:
            return Conditioned(nothing, mean, factor[None])
        log_density, mean, factor = condition(mean, factor, self.statics, self.statics_known)
        return Conditioned(log_density, mean if self.lacks_statics else self.statics, factor)

    def numbers(
        self, variation: Variation, values: Values, variates: Array
    ) -> tuple[Values, Array]:
        """Every number in the user's units, and the log density of the known ones, (candidates,).

        A static number is (candidates, nodes or 1), and a walk (candidates, occasions, nodes or 1).
        """
        log_density, mean, factor = self.conditioned(variation, values)
        normal, used = mean[..., None], 0
        if self.lacks_statics and factor is not None:
            used = len(variation.statics.names)
            for k in range(used):
                normal = normal + factor[..., k, None] * variates[:, None, k]
        numbers, occasions = variation.statics.named(normal), self.ages.shape[1]
        numbers |= {name: self.walks[:, k, :, None] for k, name in enumerate(variation.measured)}
        for k, walk in enumerate(variation.walks):
            steps: Array = jnp.zeros((1, occasions, 1))
            if self.lacks_walks:
                steps, used = variates[:, used : used + occasions], used + occasions
            log_walk, numbers[walk.name] = walk.paths(
                values, self.classes, self.ages, self.walks[:, k], self.walks_known[:, k], steps
            )
            log_density = log_density + log_walk
        return numbers, log_density

    def effects(self, variation: Variation, values: Values, variates: Array) -> Values:
        """(candidates or 1, nodes) on the logit of each parameter that has one."""
        index = enumerate(variation.effects, start=1)
        return {name: values[f"{name}_sd"] * variates[:, -place] for place, name in index}

    def log_shares(self, variation: Variation, values: Values) -> Array:
        """(candidates,): of each one's class, within its group."""
        return log_shares_by_group(variation.labels, values, variation.groups)[self.classes]

    def by_row(self, terms: Array) -> Array:
        """(rows, candidates for each, nodes) from (candidates, nodes), with -inf for the unfit."""
        terms = terms.reshape(*self.possible.shape, -1)
        return jnp.where(self.possible[..., None], terms, -jnp.inf)

    def summed(self, log_terms: Array) -> Array:
        """(rows, nodes): over each row's candidates."""
        return (
            log_terms if self.possible.shape[1] == 1 else logsumexp(self.by_row(log_terms), axis=1)
        )
