"""What the families share where covariates have no assumed distribution."""

from collections.abc import Callable, Mapping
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
from jaxcr.individuals.variables import Carried, Request, Variables
from jaxcr.parameters.abundance import Abundance, build_abundance
from jaxcr.parameters.arrays import Array, distinct_rows, pad, row_bucket
from jaxcr.parameters.priors import Fixed, Priors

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
        cls, places: np.ndarray, statics: np.ndarray, counts: np.ndarray, totals: Any = None
    ) -> "LikeAnimals":
        """From the arrays of `Carried`, the animals in each row, and any `Rows.counted_in`."""
        totals = places[:, 0] if totals is None else totals
        first, of_rows = distinct_rows(totals, places, statics)
        size = row_bucket(len(first), least=80 if statics.size else 4, costly=320)
        rows = pad(first, size)
        return cls(rows, np.bincount(of_rows, counts, size), totals[rows], of_rows)


def check_abundance(priors: Mapping[str, object], fixed: Mapping[str, object]) -> None:
    for name in "N", "N_group":
        if name in fixed or str(priors.get(name, "1/N")) != "1/N":
            raise ModelError(
                f"With empirical covariates, {name} takes no value and no prior but '1/N'. Leave "
                "that out, or give the covariates a distribution."
            )


def unseen_animals(
    records: Rows, is_empirical: bool, priors: Priors, fixed: Fixed
) -> tuple[Abundance | LikeAnimals, dict[str, str]]:
    """What stands for those never seen: the prior on N, or else the animals that they are like.

    Also gives the words for that prior.
    """
    if is_empirical:
        check_abundance(priors, fixed)
    abundance, words = build_abundance(records.seen_by_group, priors, fixed)
    if not is_empirical:
        return abundance, words
    alike = LikeAnimals.build(records.places, records.statics, records.counts, records.counted_in)
    return alike, words


def without_distribution(
    records: AnyRows, captures: np.ndarray, build: Callable[[AnyRows, LikeAnimals], Population]
) -> Empirical:
    """A model of capture histories with its covariates made empirical, as a check on its N.

    Args:
        captures: How often the animals of each row were caught.
        build: Gives its population, from records in which nothing is missing.
    """
    places, statics = borrowed(records.places, records.statics, captures)
    alike = LikeAnimals.build(places, statics, records.counts, records.counted_in)
    population = build(replace(records, places=places, statics=statics), alike)
    return Empirical.build(Integrated.build(population), alike.seen, alike.groups)


def alternative(
    build: Callable[[], Marginal],
    request: Request,
    variables: Variables,
    carried: Carried,
    priors: Priors,
    fixed: Fixed,
) -> Alternative:
    """For a model that takes `covariates=`."""
    revision = as_empirical(request, variables, carried, priors, fixed, "the usual one changed N")
    name = next(iter(variables.kinds))
    advice = f"Fit with covariates={{{name!r}: 'empirical'}}, which assumes no distribution"
    if (carried.places < 0).any() or np.isnan(carried.statics).any():
        advice += " but needs every value"
    for name, values in zip(variables.statics.names, carried.statics.T, strict=True):
        if variables.kinds[name] == "normal" and np.nanmin(values) > 0:
            return Alternative(
                build, f"{advice}; or, if {name} is skewed, try 'lognormal'.", revision
            )
    return Alternative(build, f"{advice}.", revision)


def borrowed(
    places: np.ndarray, statics: np.ndarray, captures: Array
) -> tuple[np.ndarray, np.ndarray]:
    """The arrays of `Carried` with each missing value taken from a like animal (a hot deck).

    The donor differs least in the labels that both have, then in its number of captures, and then
    in the numbers that both have. This serves only to check an assumed distribution.
    """
    labels = np.where(places < 0, np.nan, places)
    table = np.hstack([labels, statics])
    if not np.isnan(table).any():
        return places, statics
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
