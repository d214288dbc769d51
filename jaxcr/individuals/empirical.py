"""What the families share where covariates have no assumed distribution."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxcr.contracts.empirical import Empirical
from jaxcr.contracts.integrated import Integrated
from jaxcr.contracts.marginal import Marginal
from jaxcr.contracts.model import Alternative
from jaxcr.contracts.population import Population
from jaxcr.errors import ModelError
from jaxcr.individuals.covariate_defaults import as_empirical
from jaxcr.individuals.rows import Rows
from jaxcr.individuals.variables import Carried, Variables
from jaxcr.parameters.abundance import Abundance, build_abundance
from jaxcr.parameters.arrays import Array, distinct_rows, pad, row_bucket
from jaxcr.parameters.settings import Settings

AnyRows = TypeVar("AnyRows", bound=Rows)

NOTE = "the covariates are empirical: each animal seen stands for others just like it"
_MOST_TRIES = 2**22  # Animals simulated, in all, for one replicate.


class LikeAnimals(NamedTuple):
    """Animals that share a group and every covariate. Padding repeats the first, with none seen."""

    rows: np.ndarray  # A row of animals that is in each stratum.
    seen: np.ndarray
    groups: np.ndarray
    of_rows: np.ndarray  # The stratum of each row of animals.

    @classmethod
    def build(
        cls, label_index: np.ndarray, statics: np.ndarray, counts: np.ndarray, totals: Any = None
    ) -> "LikeAnimals":
        """From the arrays of `Carried`, the animals in each row, and any `Rows.counted_in`."""
        totals = label_index[:, 0] if totals is None else totals
        first, of_rows = distinct_rows(totals, label_index, statics)
        size = row_bucket(len(first), least=80 if statics.size else 4, costly=320)
        rows = pad(first, size)
        return cls(rows, np.bincount(of_rows, counts, size), totals[rows], of_rows)


def check_abundance(settings: Settings) -> None:
    for name in "N", "N_group":
        if name in settings.fixed or str(settings.priors.get(name, "1/N")) != "1/N":
            raise ModelError(
                f"With empirical covariates, {name} takes no value and no prior but '1/N'. Leave "
                "that out, or give the covariates a distribution."
            )


def unseen_animals(
    records: Rows, settings: Settings
) -> tuple[Abundance | LikeAnimals, dict[str, str]]:
    """What stands for those never seen: the prior on N, or else the animals that they are like.

    Also gives the words for that prior.
    """
    if settings.empirical:
        check_abundance(settings)
    abundance, words = build_abundance(records.seen_by_group, settings.priors, settings.fixed)
    if not settings.empirical:
        return abundance, words
    alike = LikeAnimals.build(
        records.label_index, records.statics, records.counts, records.counted_in
    )
    return alike, words


def without_distribution(
    records: AnyRows, captures: np.ndarray, build: Callable[[AnyRows, LikeAnimals], Population]
) -> Empirical:
    """A model of capture histories with its covariates made empirical, as a check on its N.

    Args:
        captures: How often the animals of each row were caught.
        build: Gives its population, from records in which nothing is missing.
    """
    label_index, statics = borrowed(records.label_index, records.statics, captures)
    alike = LikeAnimals.build(label_index, statics, records.counts, records.counted_in)
    population = build(replace(records, label_index=label_index, statics=statics), alike)
    return Empirical.build(Integrated.build(population), alike.seen, alike.groups)


def alternative(
    build: Callable[[], Marginal], settings: Settings, variables: Variables, carried: Carried
) -> Alternative:
    """For a model that takes `covariates=`."""
    revision = as_empirical(settings, variables, carried, "the usual one changed N")
    name = next(iter(variables.kinds))
    advice = f"Fit with covariates={{{name!r}: 'empirical'}}, which assumes no distribution"
    if (carried.label_index < 0).any() or np.isnan(carried.statics).any():
        advice += " but needs every value"
    for name, values in zip(variables.statics.names, carried.statics.T, strict=True):
        if variables.kinds[name] == "normal" and np.nanmin(values) > 0:
            return Alternative(
                build, f"{advice}; or, if {name} is skewed, try 'lognormal'.", revision
            )
    return Alternative(build, f"{advice}.", revision)


def borrowed(
    label_index: np.ndarray, statics: np.ndarray, captures: Array
) -> tuple[np.ndarray, np.ndarray]:
    """The arrays of `Carried` with each missing value taken from a like animal (a hot deck).

    The donor differs least in the labels that both have, then in its number of captures, and then
    in the numbers that both have. This serves only to check an assumed distribution.
    """
    labels = np.where(label_index < 0, np.nan, label_index)
    table = np.hstack([labels, statics])
    if not np.isnan(table).any():
        return label_index, statics
    weights = np.r_[np.full(labels.shape[1], 1e6), np.ones(statics.shape[1])]
    scaled = table / np.r_[np.ones(labels.shape[1]), 3 * np.nanstd(statics, axis=0)]
    rng, filled = np.random.default_rng(0), table.copy()
    for row, column in np.argwhere(np.isnan(table)):
        donors = np.flatnonzero(~np.isnan(table[:, column]))
        donors = rng.permutation(donors)[:500]  # The first of equals is then a random one.
        gaps = np.minimum(np.abs(scaled[donors] - scaled[row]), 1)
        distances = np.nan_to_num(gaps, nan=0.5) @ weights + np.abs(
            captures[donors] - captures[row]
        )
        filled[row, column] = table[donors[np.argmin(distances)], column]
    return filled[:, : labels.shape[1]].astype(int), filled[:, labels.shape[1] :]


def until_seen(count: int, draw: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A record for each of so many animals, given that it was seen.

    Args:
        draw: From places among the animals, (places, ...) of records that are all 0 if unseen.
    """
    records, tries = draw(np.arange(count)), 1
    while tries < _MOST_TRIES:
        unseen = np.flatnonzero(~records.reshape(count, -1).any(axis=1))
        if not len(unseen):
            break
        animals = np.repeat(unseen, max(tries // len(unseen), 1))
        again = draw(animals)
        seen = again.reshape(len(animals), -1).any(axis=1)
        records[animals[seen]], tries = again[seen], 2 * max(tries, len(animals))
    return records
