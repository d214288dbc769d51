"""Posterior predictive checks: the data beside replicates from the fitted model.

Each table is compared by the Freeman-Tukey discrepancy (Brooks, Catchpole and Morgan 2000) from the
replicates' mean shares. Its totals are taken as given, so the uncertainty in N hides no misfit.
The variance of the times caught is a sharper test of one misfit, that animals differ.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcr import markup
from jaxcr.contracts.assessment import Compared, Tally
from jaxcr.errors import ModelError
from jaxcr.inference.progress import progress_bar
from jaxcr.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVEL = 0.05
_ROUNDS = 125, 250, 500  # The replicates after which to see whether more could change a verdict.
_CLEAR, _GROSS = 0.07, 2  # They could not above this p-value, or so many sd beyond all of them.
_MOST_ANIMALS = 2_000_000
_ADVICE = {"distribution of": "Try 'lognormal' or 'empirical' for it, in covariates=."}


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """The result of `fit.check()`.

    Attributes:
        table: For each statistic, its `observed` value, its mean over the `replicates`, the
            `p_value`, and whether it is `flagged` as a misfit.

    Example:
        >>> fit.check().table
    """

    table: pd.DataFrame
    _compared: dict[str, Compared]
    _advice: Mapping[str, str]

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.3g}'.format)}\n\n{self._verdict}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.3g}".format)
        return markup.for_a_notebook(table, markup.facts([("Verdict", self._verdict.splitlines())]))

    @property
    def flagged(self) -> bool:
        """Whether any p-value is below its share of 0.05."""
        return bool(self.table["flagged"].any())

    @property
    def advice(self) -> dict[str, str]:
        """What to try next, for each statistic that is flagged."""

        def advice(name: str) -> str:
            found = (text for start, text in self._advice.items() if name.startswith(start))
            return next(found, "Try a further term in a formula.")

        flagged = self.table.index[self.table["flagged"]]
        return {name: advice(name.removeprefix("variance of ")) for name in flagged}

    def plot(self) -> "Figure":
        """The observed counts against the replicates' mean and 95% range.

        Returns:
            A Matplotlib figure.

        Example:
            >>> fit.check().plot()
        """
        from jaxcr.results.plots.checks import plot_check

        return plot_check(self.table["p_value"], self._compared)

    @property
    def _verdict(self) -> str:
        p_values = self.table["p_value"]
        if not self.flagged and p_values.min() < _LEVEL:
            return f"No clear misfit was found, but look at the {p_values.idxmin()}."
        if not self.flagged:
            return "No misfit was found. That does not show that the model is right."
        names = ", the ".join(self.table.index[self.table["flagged"]])
        lines = [f"The model does not fit the {names}. Its estimates may be biased."]
        return "\n".join([*lines, *(f"- {name}: {text}" for name, text in self.advice.items())])


def check(fit: Posterior, count: int | None, seed: int) -> Check:
    assessment, draws, rng = fit.model._assess(fit.data), fit._pooled, np.random.default_rng(seed)
    if assessment.replicate is None or assessment.tallies is None:
        raise ModelError(f"{type(fit.model).__name__} cannot be simulated, so it has no check.")
    total = len(next(iter(draws.values())))
    usable = np.flatnonzero(draws.get("N", np.zeros(total)) <= _MOST_ANIMALS)
    if len(usable) < total / 2:
        raise ModelError(f"The check simulates every animal, so N must be below {_MOST_ANIMALS:,}.")
    observed, replicates = assessment.tallies(fit.data), list[dict]()
    statistics = len(observed) + sum(tally.times for tally in observed.values())
    least = round(statistics / _LEVEL)  # With fewer, no p-value could be flagged.
    rounds = [max(size, least) for size in ((count,) if count else _ROUNDS)]
    places = rng.choice(usable, rounds[-1], replace=rounds[-1] > len(usable))
    with progress_bar(None, len(places), "check", "replicate") as bar:
        for size in rounds:
            for place in places[len(replicates) : size]:
                drawn = assessment.replicate({name: x[place] for name, x in draws.items()}, rng)
                replicates.append({k: x.counts for k, x in assessment.tallies(drawn).items()})
                bar.update()
            rows, compared = _tested(observed, replicates)
            if all(row["p_value"] > _CLEAR or row["gap"] > _GROSS for row in rows.values()):
                break
    table = pd.DataFrame.from_dict(rows, orient="index").drop(columns="gap")
    directed = [name for name, tally in observed.items() if tally.statistic is not None]
    flagged = table["p_value"] < _levels(table.index, directed)
    return Check(table.assign(flagged=flagged), compared, _ADVICE | dict(assessment.advice))


def _tested(
    observed: Mapping[str, Tally], replicates: list[dict[str, np.ndarray]]
) -> tuple[dict[str, dict[str, float]], dict[str, Compared]]:
    rows, compared = {}, {}
    for name, tally in observed.items():
        every = np.array([tally.counts, *(counts[name] for counts in replicates)])
        discrepancies, compared[name] = _discrepancies(tally, every)
        figures = discrepancies if tally.statistic is None else tally.statistic(every)
        rows[name] = _judged(figures, tally.is_two_sided)
        if tally.times:
            rows[f"variance of {name}"] = _judged(_variances(every))
    return rows, compared


def _levels(names: pd.Index, directed: list[str]) -> np.ndarray:
    """A test that is directed at one misfit shares the level only with others of its kind."""
    is_directed = names.isin(directed)
    return _LEVEL / np.where(is_directed, is_directed.sum(), len(names))


def _judged(statistics: np.ndarray, is_two_sided: bool = False) -> dict[str, float]:
    """The data come first. They count as a replicate, so a p-value is never too small."""
    misfits = np.abs(statistics - statistics.mean()) if is_two_sided else statistics
    return {
        "observed": statistics[0],
        "replicates": statistics[1:].mean(),
        "p_value": np.mean(misfits >= misfits[0] - 1e-9),
        "gap": (misfits[0] - misfits[1:].max()) / (statistics[1:].std() + 1e-12),
    }


def _discrepancies(tally: Tally, every: np.ndarray) -> tuple[np.ndarray, Compared]:
    totals = every.sum(axis=-1, keepdims=True)
    shares = every.sum(axis=0) / np.maximum(totals.sum(axis=0), 1)
    gaps = np.sqrt(every) - np.sqrt(totals * shares)
    scaled = every[1:] * totals[0] / np.maximum(totals[1:], 1)
    compared = Compared(tally, totals[0] * shares, *np.quantile(scaled, [0.025, 0.975], axis=0))
    return np.sum(gaps.reshape(len(every), -1) ** 2, axis=1), compared


def _variances(every: np.ndarray) -> np.ndarray:
    """Of the times that an animal was caught, each moved along their trend to the data's mean."""
    shares = every / np.maximum(every.sum(axis=1, keepdims=True), 1)
    times = np.arange(every.shape[1])
    means = shares @ times
    variances, offsets = shares @ times**2 - means**2, means - means[0]
    trend = np.vander(offsets, 3)
    return variances - trend[:, :2] @ np.linalg.lstsq(trend, variances)[0][:2]
