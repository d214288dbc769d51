"""What is needed to check a model against its data, and to compare it with another."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxcr.contracts.integrated import Integrated
from jaxcr.contracts.marginal import Marginal
from jaxcr.parameters.arrays import Array, Values


class Tally(NamedTuple):
    """A table of counts, by which data are compared with a model's replicates of them."""

    counts: np.ndarray  # The total along the last axis is taken as given.
    unit: str  # What is counted.
    axis: str = ""  # What the cells are, if they lie in a row,
    places: Any = None  # and where.
    times: bool = False  # Whether those are numbers of captures, which vary more if animals differ.
    # From such tables, along leading axes, a figure that rises with one kind of misfit.
    statistic: Callable[[np.ndarray], np.ndarray] | None = None
    is_two_sided: bool = False  # Whether it falls with another.
    # Or else several tests, from such tables along one axis, of which the first are the data's.
    tests: "Callable[[np.ndarray], dict[str, ChiSquare]] | None" = None


class ChiSquare(NamedTuple):
    """A classical test, which holds whatever the parameters are."""

    figures: np.ndarray  # For the data, and then for each replicate
    freedom: int  # For the data
    title: str = ""  # In a check's table, if it shows one kind of misfit.


class Compared(NamedTuple):
    """The data's table, and the replicates' mean and 95% range on the same totals."""

    tally: Tally
    expected: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Itemised(NamedTuple):
    """The posterior in a form that has a term for each animal.

    Attributes:
        target: Its summary is each group's log chance of being seen. Its parameters are the first
            of the fit's.
        animals: How many are in each row of the data that is used.
        record_index: For each of those rows, its place in what `log_records` gives.
        groups: Likewise its place in the summary.
        sources: From named draws, the parameters that are in the space but not among them.
        log_records: From the target and the parameters' values, each record's log density.
        held: Parameters of which the data need say nothing.
    """

    target: Marginal
    animals: pd.Series
    record_index: np.ndarray
    groups: np.ndarray
    sources: Callable[[Values], Values] = lambda draws: {}
    log_records: Callable[[Any, Values], Array] = Integrated.log_records
    held: tuple[str, ...] = ()


class CovariateModel(Marginal, Protocol):
    """The distribution of some covariates, as a model of its own."""

    @property
    def kinds(self) -> dict[str, str]:
        """Each covariate's distribution, such as "normal"."""

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """Each covariate's values, as they were measured."""

    @property
    def log_jacobians(self) -> Array:
        """(rows,): for taking the logs of lognormal covariates."""

    @property
    def form(self) -> tuple:
        """Equal for two that are the same model."""

    def log_records(self, values: Values) -> Array:
        """(rows,): the log density of each row's covariates, without `log_jacobians`."""


@dataclass(frozen=True)
class Assessment:
    """Two likelihoods can be compared if they have the same subject and records.

    Attributes:
        subject: What the likelihood is of, in words.
        records: The arrays of the data that it explains.
        described: The covariates that it explains too, in parts that are independent.
        together: The same covariates as one, if the model lets them go together.
        meanings: For some names in the draws, what is equal in two models only if it means the
            same in both.
        itemised: The likelihood animal by animal, if their records are independent.
        replicate: From one draw, new data under the same design.
        tallies: From the data or a replicate, the tables by which they are compared.
        advice: What to try if one of those does not fit, by how its name begins.
        sample_size: For AICc. By default it is the number of animals.
        surveys: If the number seen is taken as Poisson, the survey in which each animal counts.
        ridges: At most so many combinations of the parameters leave every chance as it is; and
            whether it is just so many.
        conditioned: If it explains more than other models of the same records do, their subject,
            and its own likelihood of that.
    """

    subject: str
    records: tuple[Any, ...]
    described: tuple[CovariateModel, ...] = ()
    together: CovariateModel | None = None
    meanings: Mapping[str, Any] = field(default_factory=dict)
    itemised: Itemised | None = None
    replicate: Callable[[Values, np.random.Generator], Any] | None = None
    tallies: Callable[[Any], dict[str, Tally]] | None = None
    advice: Mapping[str, str] = field(default_factory=dict)
    sample_size: float | None = None
    surveys: np.ndarray | None = None
    ridges: Callable[[], tuple[int, bool]] | None = None
    conditioned: tuple[str, Itemised] | None = None
