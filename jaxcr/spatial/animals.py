"""The animals that were seen, and the profiles over which what is unknown of them is summed.

A profile is a class, which is a level of each label, together with a value of each number. A number
that was not measured takes the values of Gauss-Hermite nodes, as it does in an animal never seen.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcr.errors import DataError, ModelError, listed
from jaxcr.individuals.covariates import JointNormal, condition, log_shares
from jaxcr.individuals.variables import Carried, Variables, matching, mixture_levels
from jaxcr.parameters.arrays import Array, Values, distinct_rows, pad, pytree, row_bucket, static
from jaxcr.parameters.design_data import MIXTURE
from jaxcr.parameters.labels import as_labels, levels_of, places_of
from jaxcr.spatial.design_data import SurveyDesignData, survey_places

_MOST_NUMBERS = 2  # That have a distribution. The nodes are so many to that power.


class SeenAnimals(NamedTuple):
    """In an open model one animal has a row of the data for each survey in which it was seen."""

    of_rows: Int[np.ndarray, " rows"]  # The animal in each row of the data's
    surveys: Int[np.ndarray, " rows"]
    variables: Variables
    carried: Carried

    @property
    def total(self) -> int:
        return len(self.carried.label_index)

    @property
    def first_rows(self) -> np.ndarray:
        return np.unique(self.of_rows, return_index=True)[1]


def variables_of(
    design_data: SurveyDesignData,
    kinds: dict[str, str],
    labels: dict[str, list[str]],
    observed: Values,
) -> Variables:
    """From the animals' covariates alone, to which any mixture is added."""
    settings = design_data.settings
    if design_data.has_mixture:
        kinds, labels = (
            kinds | {MIXTURE: "categorical"},
            labels | {MIXTURE: mixture_levels(settings)},
        )
    assumed = [name for name, kind in kinds.items() if kind in ("normal", "lognormal")]
    if len(assumed) > _MOST_NUMBERS:
        raise ModelError(
            f"In a spatial model at most {_MOST_NUMBERS} of the animals' numbers can have a "
            f"distribution, not {listed(assumed)}. Give covariates={{{assumed[0]!r}: 'empirical'}}."
        )
    built_in = (MIXTURE,) if design_data.has_mixture else ()
    return Variables([], kinds, labels, {}, settings.independent, built_in, observed)


def read_animals(design_data: SurveyDesignData) -> SeenAnimals:
    data, settings = design_data.data, design_data.settings
    of_rows = np.arange(len(data.animals))
    if design_data.settings.is_open:
        of_rows = pd.factorize(data.animals["animal"])[0]
    kinds, labels, numbers = {}, {}, {}
    label_index = [np.zeros(of_rows.max() + 1, dtype=int)]
    for name in design_data.of_animals:
        if name == MIXTURE and design_data.has_mixture:
            label_index.append(label_index[0] - 1)
            continue
        values = _one_for_each(design_data, name, of_rows)
        kinds[name] = settings.kind(name, "normal" if values.dtype == float else "categorical")
        _check_values(name, values, kinds[name], settings.empirical)
        if kinds[name] == "categorical":
            labels[name] = levels_of(as_labels(values))
            label_index.append(places_of(as_labels(values), labels[name]))
        else:
            numbers[name] = values
    variables = variables_of(design_data, kinds, labels, numbers)
    count = len(label_index[0])
    statics = variables.statics.to_normal(np.reshape([*numbers.values()], (-1, count)).T)
    carried = Carried(np.column_stack(label_index), statics, np.zeros((count, 0, 0)))
    return SeenAnimals(of_rows, survey_places(data, data.animals), variables, carried)


def _one_for_each(design_data: SurveyDesignData, name: str, of_rows: np.ndarray) -> np.ndarray:
    data = design_data.data
    column = matching(name, data.covariates)
    if column is None:
        raise design_data.unknown(name)
    if column in data._problems:
        raise DataError(data._problems[column])
    by_animal = data.covariates[column].groupby(of_rows)
    differs = by_animal.nunique().to_numpy() > 1
    if differs.any():
        animal = data.animals["animal"][np.argmax(differs[of_rows])]
        raise DataError(
            f"Animal {animal!r} has another {name} in a later survey, but in this model a "
            "covariate stays as it is. Give each animal one value."
        )
    return by_animal.first().to_numpy(data.covariates[column].dtype)


def _check_values(name: str, values: np.ndarray, kind: str, is_empirical: bool) -> None:
    known = values[~pd.isna(values)]
    if kind != "categorical" and values.dtype != float:
        raise ModelError(f"{name} holds labels, so it cannot be {kind}.")
    if len(set(known)) < 2:
        raise ModelError(f"{name} is constant, or unknown, among these animals. Remove it.")
    if kind == "lognormal" and known.min() <= 0:
        raise DataError(f"{name} is lognormal, but has a value of {known.min():g}.")
    if is_empirical and len(known) < len(values):
        raise DataError(
            f"{name} is missing for {len(values) - len(known):,} animal(s), but empirical "
            "covariates must be known for all. Give them distributions."
        )


@pytree
class AnimalProfiles:
    """Numbers are on the scale on which they are normal."""

    classes: Int[Array, " profiles"]
    given: Float[Array, "profiles numbers"]
    is_known: Bool[Array, "profiles numbers"]
    variates: Float[Array, "profiles numbers"]  # Standard normal, for those that are not
    log_weights: Float[Array, " profiles"]  # Of those nodes
    statics: JointNormal = static()
    labels: tuple[str, ...] = static()
    is_empirical: bool = static()

    def resolve(self, values: Values) -> tuple[Values, Array]:
        """Each one's numbers; and the log density of its class and of those that are known."""
        if self.is_empirical:
            return self.statics.named(self.given), jnp.zeros(len(self.classes))
        log_density = log_shares(self.labels, values)[self.classes] + self.log_weights
        if not self.statics.names:
            return {}, log_density
        moments = self.statics.moments(values, self.classes)
        log_known, means, factors = condition(*moments, self.given, self.is_known)
        normals = means + jnp.sum(factors * self.variates[:, None], axis=-1)
        return self.statics.named(normals), log_density + log_known


class Candidates(NamedTuple):
    """A row for each profile that each seen animal may have."""

    profiles: AnimalProfiles
    animals: Int[np.ndarray, " rows"]  # In rising order
    profile_index: Int[np.ndarray, " rows"]  # Among the profiles
    unseen: np.ndarray  # The places of those that an animal never seen may have.


def candidates_of(seen: SeenAnimals, nodes: int, is_empirical: bool) -> Candidates:
    """With so many nodes for each number."""
    variables, (label_index, statics, _) = seen.variables, seen.carried
    if not is_empirical:  # An animal never seen is one more, of which nothing is known.
        label_index = np.vstack(
            [label_index, np.r_[0, np.full(label_index.shape[1] - 1, -1)]]
        ).astype(int)
        statics = np.vstack([statics, np.full(statics.shape[1], np.nan)])
    levels = np.indices(variables.sizes).reshape(len(variables.sizes), -1).T
    may_be = ((label_index[:, None] < 0) | (label_index[:, None] == levels)).all(axis=-1)
    variates, log_weights = _hermite(nodes, 0 if is_empirical else statics.shape[1])
    is_measured = ~np.isnan(statics).any(axis=1)
    needs_node = ~is_measured[:, None] | (np.arange(len(log_weights)) == 0)
    animals, classes, node = np.nonzero(may_be[:, :, None] & needs_node[:, None])

    first, profile_index = distinct_rows(classes * 1.0, node * 1.0, statics[animals])
    first = pad(first, row_bucket(len(first), least=80, costly=320) if statics.size else len(first))
    numbers, is_node = statics[animals[first]], ~is_measured[animals[first]]
    profiles = AnimalProfiles(
        classes=classes[first],
        given=np.nan_to_num(numbers),
        is_known=~np.isnan(numbers),
        variates=0 * np.nan_to_num(numbers) if is_empirical else variates[node[first]],
        log_weights=log_weights[node[first]] * is_node,
        statics=variables.statics,
        labels=tuple(variables.labels),
        is_empirical=is_empirical,
    )
    was_seen = animals < seen.total
    unseen = np.unique(profile_index if is_empirical else profile_index[~was_seen])
    return Candidates(profiles, animals[was_seen], profile_index[was_seen], unseen)


def _hermite(nodes: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """The product rule's nodes, as (nodes, dimensions), and their log weights."""
    variates, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.indices((nodes,) * dimensions).reshape(dimensions, nodes**dimensions).T
    return variates[index], np.log(weights[index] / math.sqrt(2 * math.pi)).sum(axis=1)
