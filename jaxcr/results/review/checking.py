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
from scipy.special import chdtrc

from jaxcr import markup
from jaxcr.contracts.assessment import ChiSquare, Compared, Tally
from jaxcr.errors import ModelError
from jaxcr.inference.progress import progress_bar
from jaxcr.results.posterior import Posterior
from jaxcr.results.review import overdispersion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVEL = 0.05
_ROUNDS = 125, 250, 500  # The replicates after which to see whether more could change a verdict.
_CLEAR, _GROSS = 0.07, 2  # They could not above this p-value, or so many sd beyond all of them.
_MOST_ANIMALS = 2_000_000
_OF_COVARIATES = "distribution of"
_ADVICE = {_OF_COVARIATES: "Try 'lognormal' or 'empirical' for it, in covariates=."}


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """The result of `fit.check()`.

    Attributes:
        table: For each statistic, its `observed` value, its mean over the `replicates`, the
            `p_value`, and whether it is `flagged` as a misfit.
        c_hat: The overdispersion, for `dispersion=`. It is NaN if the model has so many parameters
            that the data cannot show it.
        tests: After a model of live recaptures, U-CARE's: the `chi_square`, `df` and `p_value` of
            each, and of them all.

    Example:
        >>> fit.check().table
    """

    table: pd.DataFrame
    c_hat: float
    tests: pd.DataFrame
    _compared: dict[str, Compared]
    _advice: Mapping[str, str]

    def __repr__(self) -> str:
        tables = (table.to_string() for table in self._tables)
        return "\n\n".join([*tables, self._verdict])

    def _repr_html_(self) -> str:
        tables = (table.to_html() for table in self._tables)
        verdict = markup.facts([("Verdict", self._verdict.splitlines())])
        return markup.for_a_notebook(*tables, verdict)

    @property
    def flagged(self) -> bool:
        """Whether any p-value is below its share of 0.05."""
        return bool(self.table["flagged"].any())

    @property
    def advice(self) -> dict[str, str]:
        """What to try next, for each statistic that is flagged."""
        found: dict[str, str] = {}
        for start, text in (*self._advice.items(), ("", "Try a further term in a formula.")):
            for name in self.table.index[self.table["flagged"]]:
                if name.removeprefix("variance of ").startswith(start):
                    found.setdefault(name, text)
        return found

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
    def _tables(self) -> list[pd.DataFrame]:
        """As text."""
        table = self.table.map(lambda x: x if isinstance(x, bool) else _short(x))
        tests = self.tests.map(_short).assign(
            chi_square=self.tests["chi_square"].map("{:.3f}".format)
        )
        return [table, tests] if len(tests) else [table]

    @property
    def _verdict(self) -> str:
        p_values = self.table["p_value"]
        c_hat = f" c-hat is {self.c_hat:.2f}." if np.isfinite(self.c_hat) else ""
        if not self.flagged and p_values.min() < _LEVEL:
            return f"No clear misfit was found, but look at the {p_values.idxmin()}.{c_hat}"
        if not self.flagged:
            return f"No misfit was found. That does not show that the model is right.{c_hat}"
        names = ", the ".join(self.advice)
        lines = [f"The model does not fit the {names}. Its estimates may be biased.{c_hat}"]
        lines += [f"- {name}: {text}" for name, text in self.advice.items()]
        if self.c_hat > 1:
            lines.append(f"If no term mends it, fit and compare with dispersion={self.c_hat:.2f}.")
        return "\n".join(lines)


def _short(number: float) -> str:
    return f"{number:.3g}" if abs(number) < 1000 else f"{number:.0f}"


def check(fit: Posterior, count: int | None, seed: int) -> Check:
    assessment, draws, rng = fit.model._assess(fit.data), fit._pooled, np.random.default_rng(seed)
    if assessment.replicate is None or assessment.tallies is None:
        raise ModelError(f"{type(fit.model).__name__} cannot be simulated, so it has no check.")
    total = len(next(iter(draws.values())))
    usable = np.flatnonzero(draws.get("N", np.zeros(total)) <= _MOST_ANIMALS)
    if len(usable) < total / 2:
        raise ModelError(f"The check simulates every animal, so N must be below {_MOST_ANIMALS:,}.")
    observed, replicates = assessment.tallies(fit.data), list[dict]()
    statistics = sum(map(_statistics, observed.values()))
    least = round(statistics / _LEVEL)  # With fewer, no p-value could be flagged.
    rounds = [max(size, least) for size in ((count,) if count else _ROUNDS)]
    places = np.repeat(rng.choice(usable, rounds[-1]), 2)[: rounds[-1]]  # In pairs, for c-hat
    with progress_bar(None, len(places), "check", "replicate") as bar:
        for size in rounds:
            for place in places[len(replicates) : size]:
                drawn = assessment.replicate({name: x[place] for name, x in draws.items()}, rng)
                replicates.append({k: x.counts for k, x in assessment.tallies(drawn).items()})
                bar.update()
            stacks = {
                name: np.array([tally.counts, *(counts[name] for counts in replicates)])
                for name, tally in observed.items()
            }
            rows, compared, tests = _tested(observed, stacks)
            if all(row["p_value"] > _CLEAR or row["gap"] > _GROSS for row in rows.values()):
                break
    table = pd.DataFrame.from_dict(rows, orient="index").drop(columns="gap")
    directed = [name for name, tally in observed.items() if tally.statistic is not None]
    directed += [test.title for test in tests.values()]
    table["flagged"] = table["p_value"] < _levels(table.index, directed)
    c_hat = overdispersion.from_tests(tests)
    if np.isnan(c_hat):
        of_captures = (k for k in compared if not k.startswith(_OF_COVARIATES))
        plain = (stacks[k] for k in of_captures if k not in directed)
        c_hat = overdispersion.from_tables(plain, fit.dispersion)
    return Check(table, c_hat, _tabulated(tests), compared, _ADVICE | dict(assessment.advice))


def _statistics(tally: Tally) -> int:
    """The rows that it has in the table."""
    if tally.tests is None:
        return 1 + tally.times
    return sum(bool(test.title) for test in tally.tests(0 * tally.counts[None]).values())


def _tested(
    observed: Mapping[str, Tally], stacks: Mapping[str, np.ndarray]
) -> tuple[dict[str, dict[str, float]], dict[str, Compared], dict[str, ChiSquare]]:
    """The stacks have the data's counts, and then each replicate's."""
    rows, compared, tests = {}, {}, dict[str, ChiSquare]()
    for name, tally in observed.items():
        every = stacks[name]
        if tally.tests:
            tests |= tally.tests(every)
            continue
        discrepancies, compared[name] = _discrepancies(tally, every)
        figures = discrepancies if tally.statistic is None else tally.statistic(every)
        rows[name] = _judged(figures, tally.is_two_sided)
        if tally.times:
            rows[f"variance of {name}"] = _judged(_variances(every))
    rows |= {test.title: _judged(test.figures) for test in tests.values() if test.title}
    return rows, compared, tests


def _tabulated(tests: Mapping[str, ChiSquare]) -> pd.DataFrame:
    rows = {name: [test.figures[0], test.freedom] for name, test in tests.items() if test.freedom}
    rows |= {"all": np.sum(list(rows.values()), axis=0)} if rows else {}
    table = pd.DataFrame(list(rows.values()), list(rows), ["chi_square", "df"], float)
    return table.assign(p_value=chdtrc(table["df"], table["chi_square"])).astype({"df": int})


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
