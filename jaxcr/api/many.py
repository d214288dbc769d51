"""One model fitted to many data sets, in batches."""

import itertools
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence, Sized
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcr.api.arguments import (
    checked_model,
    checked_schedule,
    checked_seed,
    checked_sharing,
    stream,
)
from jaxcr.api.fit import Fit, as_fit
from jaxcr.api.sampling import sample_settled, settle
from jaxcr.contracts.model import Model
from jaxcr.data.together import as_one
from jaxcr.errors import DataError, FitWarning, ModelError
from jaxcr.inference.batching import Done, Task
from jaxcr.inference.chains import Schedule
from jaxcr.inference.choice import checked_method
from jaxcr.inference.device import Calls
from jaxcr.inference.hardware import CPU
from jaxcr.inference.method import Method
from jaxcr.inference.placement import placed
from jaxcr.inference.progress import progress_bar
from jaxcr.inference.workers import Sharing, perform
from jaxcr.results.diagnostics import Rows
from jaxcr.results.review.summarising import Reviewed

_MOST_BYTES = 2**28  # Of the draws that a batch keeps. Of later fits it keeps only the summary.


class Summarised(NamedTuple):
    """A fit without its draws, which its seed and its place can make again."""

    rows: Rows
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Failure:
    """What stands in the place of a fit that could not be made. It is false in a condition."""

    error: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        foreseen = isinstance(error, DataError | ModelError)
        return cls(str(error) if foreseen else f"{type(error).__name__}: {error}")

    @property
    def warnings(self) -> tuple[str, ...]:
        return (f"The fit failed. {self.error}",)

    def __bool__(self) -> bool:
        return False

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"This fit failed, so it has no {name}. {vars(self).get('error')}")


@dataclass(frozen=True)
class _Batch:
    model: Model
    schedule: Schedule
    seed: int
    sharing: Sharing
    # By place, the data and the method of each fit whose draws have not come back
    given: dict[int, tuple[Any, str | Method]] = field(default_factory=dict)

    def task(self, place: int, with_draws: bool = True) -> Task:
        arguments = self.model, *self.given[place], self.schedule, self.seed, place
        return place, partial(_to_return, with_draws, *arguments)

    def finished(self, tasks: Iterable[Task], count: int | None) -> Generator[Done, None, None]:
        with closing(perform(tasks, count, self.sharing)) as batches:
            for done in itertools.chain.from_iterable(batches):
                if isinstance(done.result, Reviewed):
                    facts, data = done.result.facts, as_one(self.given.pop(done.key)[0])
                    facts.update(model=facts["model"] or self.model, data=data)
                yield done


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Sequence):
    """A fit for each data set, in order, or whatever `reduce` made of it.

    Attributes:
        status: A row for each data set: `failed`; `flagged`, if its fit has a warning; the
            `message` of either; and the `seconds` spent on it, compilation aside.
        seed: The seed that makes them all again.

    Example:
        >>> truth = {"N": 80, "p": 0.3}
        >>> sets = jaxcr.simulate(jaxcr.Closed(), truth, occasions=4, replicates=3)
        >>> fits = jaxcr.fit_many(jaxcr.Closed(), sets, seed=1)
        >>> fits.status
    """

    status: pd.DataFrame
    seed: int
    _results: list[Any]
    _batch: _Batch

    def __len__(self) -> int:
        return len(self._results)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return [self[k] for k in range(len(self))[place]]
        if isinstance(self._results[place], Summarised):  # The next are likely to be wanted too.
            near = range(len(self))[place:][: CPU.stack]
            tasks = [self._batch.task(k) for k in near if isinstance(self._results[k], Summarised)]
            for done in self._batch.finished(tasks, len(tasks)):
                if isinstance(done.result, Exception):
                    raise done.result
                self._results[done.key] = done.result
        if isinstance(self._results[place], Reviewed):
            self._results[place] = as_fit(self._results[place].posterior())
        return self._results[place]

    def __repr__(self) -> str:
        failed, flagged = self.status[["failed", "flagged"]].sum()
        return f"Fits of {len(self):,} data sets: {failed:,} failed, {flagged:,} flagged"

    def summary(self) -> pd.DataFrame:
        """Every fit's summary, by data set and parameter, with the column `flagged`.

        Returns:
            A DataFrame.

        Example:
            >>> truth = {"N": 80, "p": 0.3}
            >>> sets = jaxcr.simulate(jaxcr.Closed(), truth, occasions=4, replicates=3)
            >>> fits = jaxcr.fit_many(jaxcr.Closed(), sets, seed=1)
            >>> fits.summary()
        """
        made = {k: self._results[k] for k in np.flatnonzero(~self.status["failed"]).tolist()}
        if not all(isinstance(fit, Fit | Reviewed | Summarised) for fit in made.values()):
            raise ModelError("These fits were reduced, so they have no summary.")
        is_flagged = self.status["flagged"].tolist()
        rows = {
            (place, name): row | {"flagged": is_flagged[place]}
            for place, fit in made.items()
            for name, row in (fit._rows() if isinstance(fit, Fit) else fit.rows).items()
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=["dataset", "parameter"])
        return pd.DataFrame(list(rows.values()), index)


def fit_many(
    model: Model,
    datasets: Iterable[Any],
    *,
    method: str | Method | Sequence[str | Method] = "auto",
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    ess: int = 1_000,
    dispersion: float = 1.0,
    seed: int | None = None,
    dtype: str = "float64",
    device: str | None = None,
    reduce: Callable[[Fit], Any] | None = None,
    batch: int | None = None,
    processes: int | None = None,
    progress: bool | None = None,
) -> Fits:
    """Fit each data set as `fit` would, but with many in each call to the device.

    A data set's draws depend only on the seed, its place and the kind of device. One that cannot
    be fitted leaves a `Failure` in its place. Beyond a quarter of a gigabyte of draws, only the
    summaries are kept, and a fit is made again when it is first looked at.

    Args:
        model, chains, draws, warmup, dispersion, seed, dtype, progress: As in `fit`.
        datasets: Any iterable. It is read only as fast as the fits are made.
        method: One for all, or a list with one for each data set.
        ess: Unless `draws` is given, each fit runs until every parameter has this ESS.
        device: "cpu" or "gpu". By default, the GPU if there is one.
        reduce: What to keep of each fit, such as `lambda fit: fit.summary().loc["N"]`.
        batch: The most data sets in one call to a device.
        processes: How many share the work, and the GPU if it is used. By default one for each
            core, up to 8, if there are 500 data sets or more.

    Returns:
        The `Fits`, in order.

    Raises:
        DataError, ModelError: A setting cannot be used, or no data set can be fitted.

    Warns:
        FitWarning: Once, if any fit failed or has a warning. `status` says which.

    Example:
        >>> truth = {"N": 80, "p": 0.3}
        >>> sets = jaxcr.simulate(jaxcr.Closed(), truth, occasions=4, replicates=3)
        >>> fits = jaxcr.fit_many(jaxcr.Closed(), sets, seed=1)
    """
    model, seed = checked_model(model), checked_seed(seed)
    sharing = checked_sharing(device, batch, processes)
    schedule = checked_schedule(seed, chains, draws, warmup, dtype, ess, dispersion=dispersion)
    if isinstance(datasets, str | pd.DataFrame) or not isinstance(datasets, Iterable):
        raise DataError(f"fit_many takes a list of data sets, not a {type(datasets).__name__}.")
    if reduce is not None and not callable(reduce):
        raise ModelError(f"reduce is a function of a fit, not {reduce!r}.")
    batched, held = _Batch(model, schedule, seed, sharing), 0
    results, status, first_error = {}, {}, None

    def tasks() -> Iterator[Task]:
        for index, batched.given[index] in enumerate(_paired(datasets, method)):
            yield batched.task(index, with_draws=held < _MOST_BYTES)

    total = len(datasets) if isinstance(datasets, Sized) else None
    with (
        progress_bar(progress, total, "fitting", "set", smoothing=0) as bar,
        closing(batched.finished(tasks(), total)) as each,
    ):
        for index, result, seconds in each:
            failed = isinstance(result, Exception)
            if failed:
                first_error, result = first_error or result, Failure.of(result)
            message = " ".join(result.warnings)
            status[index] = failed, bool(message) and not failed, message, seconds
            if isinstance(result, Reviewed) and reduce is not None:
                result = reduce(as_fit(result.posterior()))
            elif isinstance(result, Reviewed):
                held += sum(x.nbytes for x in (*result.values.values(), *result.stats[1].values()))
            results[index] = result
            bar.update()
    order, columns = sorted(results), ["failed", "flagged", "message", "seconds"]
    table = pd.DataFrame([status[k] for k in order], columns=columns).rename_axis("dataset")
    if first_error and table["failed"].all():
        raise first_error
    _warn(table)
    return Fits(table, seed, [results[k] for k in order], batched)


def fit_replicate(
    model: Model,
    data: Any,
    method: str | Method,
    schedule: Schedule,
    seed: int,
    index: int,
    as_written: bool = False,
) -> Calls[Reviewed]:
    """What `fit` does, with the random numbers of this place among many data sets."""
    schedule = replace(schedule, rng=stream(seed, index, use=1), is_stacked=True)
    settled, provenance = settle(model, data, method, as_written), placed() | {"replicate": index}
    return (yield from sample_settled(settled, data, method, schedule, seed, provenance))


def _to_return(with_draws: bool, model: Model, *arguments: Any) -> Calls[Reviewed | Summarised]:
    """Another process works out the summary, and sends back no copy of what the caller has."""
    made = yield from fit_replicate(model, *arguments)
    summarised = Summarised(made.rows, made.warnings)
    if not with_draws:
        return summarised
    made.facts.update(
        model=None if made.facts["model"] is model else made.facts["model"], data=None
    )
    return made


def _paired(datasets: Iterable[Any], method: Any) -> Iterator[tuple[Any, str | Method]]:
    if not isinstance(method, list | tuple):
        return zip(datasets, itertools.repeat(checked_method(method)))
    if not isinstance(datasets, Sized) or len(datasets) != len(method):
        raise ModelError(f"With a list of {len(method)} methods, give a list of as many data sets.")
    return zip(datasets, [checked_method(each) for each in method], strict=True)


def _warn(status: pd.DataFrame) -> None:
    doubtful = status[status["message"] != ""]
    if len(doubtful):
        warnings.warn(
            f"Of {len(status):,} data sets, {status['failed'].sum():,} failed and "
            f"{status['flagged'].sum():,} have warnings; see the result's status. Data set "
            f"{doubtful.index[0]}: {doubtful['message'].iloc[0]}",
            FitWarning,
            stacklevel=3,
        )
