"""Simulation-based calibration (Talts et al. 2018).

Draw a truth from the priors, simulate data from it, and fit them. If the posterior is right, the
truth is one more draw from it, so its rank among the draws is uniform.
"""

import itertools
import warnings
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander
from scipy import stats

from jaxcr.api.arguments import (
    checked_model,
    checked_schedule,
    checked_seed,
    checked_sharing,
    stream,
)
from jaxcr.api.many import Failure, fit_replicate
from jaxcr.contracts.model import Model, StudyDesign, Truth
from jaxcr.errors import DataError, FitWarning, ModelError, whole_number
from jaxcr.inference.chains import Schedule
from jaxcr.inference.choice import checked_method
from jaxcr.inference.device import Calls
from jaxcr.inference.hardware import running_on
from jaxcr.inference.method import Method
from jaxcr.inference.progress import progress_bar
from jaxcr.inference.workers import perform
from jaxcr.results.diagnostics import scalars
from jaxcr.study.truth import true_scalars

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVELS, _ORDER, _FALSE_ALARMS = 100, 4, 0.001


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """Print it for the verdict.

    Attributes:
        ranks: The truth's rank, from 0 to 99, with a row for each replicate that was fitted.
        errors: Why each of the others was not.
        seed: The seed that makes them again.

    Example:
        >>> from dataclasses import replace
        >>> model = replace(model, priors={"N": "Poisson(80)"})
        >>> result = jaxcr.calibrate(model, occasions=4, replicates=50, seed=1)
        >>> result.passed
    """

    ranks: pd.DataFrame
    errors: Mapping[int, str]
    seed: int

    def __repr__(self) -> str:
        verdict = "show no fault" if self.passed else "are NOT uniform: this posterior is wrong"
        failed = f" {len(self.errors):,} more could not be fitted." if self.errors else ""
        table = self.summary().to_string(float_format="{:.3g}".format)
        return f"The ranks of {len(self.ranks):,} replicates {verdict}.{failed}\n\n{table}"

    @property
    def passed(self) -> bool:
        """A right posterior fails this once in a thousand times."""
        p_values = self.summary()["p_value"]
        return bool(p_values.min() * len(p_values) > _FALSE_ALARMS)

    def summary(self) -> pd.DataFrame:
        """For each parameter: `bias` and `spread` as z-scores, and the `p_value` of uniformity.

        A positive bias means that the posterior lies too high, and a positive spread that it is
        too wide. The test is Neyman's smooth one, on these two and two more components.

        Returns:
            A row for each parameter.

        Example:
            >>> from dataclasses import replace
            >>> model = replace(model, priors={"N": "Poisson(80)"})
            >>> result = jaxcr.calibrate(model, occasions=4, replicates=50, seed=1)
            >>> result.summary()
        """
        terms = legvander(np.linspace(-1, 1, _LEVELS), _ORDER)
        basis, triangle = np.linalg.qr(terms)
        basis = (basis * np.sign(np.diag(triangle)))[:, 1:] * np.sqrt(_LEVELS)
        rows = {}
        for name in self.ranks:
            of_name = self.ranks[name].dropna().to_numpy(int)
            scores = basis[of_name].sum(axis=0) / np.sqrt(len(of_name))
            rows[name] = -scores[0], -scores[1], stats.chi2(_ORDER).sf(scores @ scores)
        return pd.DataFrame.from_dict(rows, orient="index", columns=["bias", "spread", "p_value"])

    def plot(self) -> "Figure":
        """A histogram of each parameter's ranks, as a Matplotlib figure.

        Returns:
            The figure.

        Example:
            >>> from dataclasses import replace
            >>> model = replace(model, priors={"N": "Poisson(80)"})
            >>> result = jaxcr.calibrate(model, occasions=4, replicates=50, seed=1)
            >>> result.plot()
        """
        from jaxcr.study.plots import plot_ranks

        return plot_ranks(self.ranks, _LEVELS)


def calibrate(
    model: Model,
    *,
    method: str | Method = "auto",
    replicates: int = 500,
    seed: int | None = None,
    dtype: str = "float64",
    device: str | None = None,
    progress: bool | None = None,
    **design: Any,
) -> Calibration:
    """Check that a method gives this model's posterior, on data simulated from its priors.

    N needs a proper prior, and so does every parameter whose default prior is scaled to the data.

    Args:
        model, method, seed, dtype, progress: As in `fit`.
        device: As in `fit_many`.
        replicates: The data sets to simulate and fit.
        design: `occasions` and the rest, as in `simulate`.

    Returns:
        A `Calibration`.

    Example:
        >>> from dataclasses import replace
        >>> model = replace(model, priors={"N": "Poisson(80)"})
        >>> result = jaxcr.calibrate(model, occasions=4, replicates=50, seed=1)
    """
    model, method, seed = (
        checked_model(model)._drawable(),
        checked_method(method),
        checked_seed(seed),
    )
    count = whole_number("replicates", replicates, 20)
    schedule = checked_schedule(seed, dtype=dtype, ess=400)
    sharing = checked_sharing(device, None, None)
    with running_on():
        truths = model._truths(design, count, np.random.default_rng(seed))
    task = partial(_ranks, model, design, method, schedule, seed)
    tasks = ((index, partial(task, index, truth)) for index, truth in enumerate(truths))
    ranks, errors = {}, {}
    with (
        progress_bar(progress, count, "calibrating", "set", smoothing=0) as bar,
        closing(perform(tasks, count, sharing)) as finished,
    ):
        for index, result, _ in itertools.chain.from_iterable(finished):
            if isinstance(result, DataError | ModelError):
                errors[index] = Failure.of(result).error
            elif isinstance(result, Exception):
                raise result
            else:
                ranks[index] = result
            bar.update()
    if not ranks or not any(ranks.values()):
        reason = errors[min(errors)] if errors else "Every parameter is fixed."
        raise ModelError(f"There is nothing to calibrate. {reason}")
    if len(errors) > count / 10:  # To drop a replicate for what its data are biases no rank.
        message = f"{len(errors)} of {count} could not be fitted. One: {errors[min(errors)]}"
        warnings.warn(message, FitWarning, stacklevel=2)
    table = pd.DataFrame.from_dict(ranks, orient="index").sort_index().rename_axis("replicate")
    return Calibration(table, dict(sorted(errors.items())), seed)


def _ranks(
    model: Model,
    design: StudyDesign,
    method: str | Method,
    schedule: Schedule,
    seed: int,
    index: int,
    truth: Truth,
) -> Calls[dict[str, int]]:
    """Among draws thinned until they are all but independent, with ties broken at random."""
    rng = stream(seed, index)
    data = model._simulator(truth, design)(rng)
    fit = yield from fit_replicate(model, data, method, schedule, seed, index, as_written=True)
    free = {name: value for name, value in truth.items() if name not in model.fixed}
    draws = fit.naming.dataset(fit.values)
    true, ranks = true_scalars(free, draws), {}
    for name, values in scalars(draws):
        if name in true:
            thinned = values.ravel()[np.linspace(0, values.size - 1, _LEVELS - 1).astype(int)]
            ties = rng.integers(np.sum(thinned == true[name]) + 1)
            ranks[name] = int(np.sum(thinned < true[name]) + ties)
    return ranks
