"""What is needed to check a model against its data, and to compare it with another."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcr.contracts.integrated import Integrated
from jaxcr.contracts.marginal import Marginal
from jaxcr.data.histories import Histories
from jaxcr.design.arrays import Array, Values
from jaxcr.design.coefficients import Coefficients, Terms
from jaxcr.models.described import Described
from jaxcr.models.tallies import Tally

CAUGHT = "the animals caught and their histories"


class Itemised(NamedTuple):
    """The posterior in a form that has a term for each animal."""

    # Its summary is each group's log chance of being seen. Its parameters are the fit's first ones.
    target: Marginal
    animals: pd.Series  # How many are in each row of the data that is used.
    places: np.ndarray  # For each of those, its place in `log_records`,
    groups: np.ndarray  # and in the summary.
    # From named draws, what is in the space but not in them.
    sources: Callable[[Values], Values] = lambda draws: {}
    log_records: Callable[[Any, Values], Array] = Integrated.log_records


@dataclass(frozen=True)
class Assessment:
    """Two likelihoods can be compared if they have the same subject, records and covariates."""

    subject: str
    records: tuple[Any, ...]
    described: tuple[Described, ...] = ()
    together: Described | None = None  # The same covariates, if the model lets them go together.
    counted: Any = None  # Equal in two models only if N means the same in both.
    itemised: Itemised | None = None
    # Data under the same design, from one draw; and the tables by which they are compared.
    replicate: Callable[[Values, np.random.Generator], Any] | None = None
    tallies: Callable[[Any], dict[str, Tally]] | None = None


def records_of(data: Histories) -> tuple[Any, ...]:
    return data.histories, data.counts, data.sampled, data.removed


def sources(formulas: Iterable[tuple[Terms, Coefficients]], fixed: Values, draws: Values) -> Values:
    count = len(next(iter(draws.values())))
    each = (terms.sources(coefficients, fixed | draws, count) for terms, coefficients in formulas)
    return {name: values for own in each for name, values in own.items()}


def removal_rates(caught: np.ndarray, removed: np.ndarray, counts: Any = 1) -> np.ndarray:
    """The share of each occasion's catch that was not released, from (rows, occasions)."""
    last = caught.shape[1] - 1 - np.argmax(caught[:, ::-1], axis=1)
    catch = np.sum(counts * caught.T, axis=1)
    return np.bincount(last, counts * removed, len(catch)) / np.maximum(catch, 1)


def removals(
    caught: np.ndarray, rates: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Where each animal has not yet been removed at these rates, and whether it ever is."""
    taken = caught & (rng.random(caught.shape) < rates)
    return np.cumsum(taken, axis=1) == taken, taken.any(axis=1)
