"""The table that `compare` returns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxcr import markup
from jaxcr.inference.evidence import Evidence
from jaxcr.results import abundance
from jaxcr.results.answers import estimate, unit_of
from jaxcr.results.report import entry
from jaxcr.results.review.comparability import Entrants
from jaxcr.results.review.criteria import Predictive


class Comparison(pd.DataFrame):
    """A DataFrame with a row for each model, in the order given.

    Attributes:
        average: The posterior of N and of density, averaged over the models by their `weight`.
            It has only what means the same in all of them.
        notes, warnings: What was done to compare them, and why the result may be wrong.

    Example:
        >>> jaxcr.compare({"constant": fit}).average
    """

    _metadata = ["average", "notes", "warnings"]  # noqa: RUF012

    def __repr__(self) -> str:
        return "\n".join([self.to_string(float_format=_number), *self._remarks()])

    def _repr_html_(self) -> str:
        remarks = [("Model-averaged", self._averaged()), *(("Note", [x]) for x in self.notes)]
        remarks += [("Warning", [x]) for x in self.warnings]
        return markup.for_a_notebook(self.to_html(float_format=_number), markup.facts(remarks))

    def _averaged(self) -> list[str]:
        return [estimate(name, row, unit_of(name)) for name, row in self.average.iterrows()]

    def _remarks(self) -> list[str]:
        averaged = [f"Model-averaged {line}" for line in self._averaged()]
        parts = [averaged, *(entry("Note", note) for note in self.notes)]
        parts += [entry("Warning", warning) for warning in self.warnings]
        return [line for part in parts if part for line in ("", *part)]


class Ranking(NamedTuple):
    """By one criterion."""

    columns: dict[str, Any]
    weights: np.ndarray
    warnings: list[str]


def by_evidence(found: Mapping[Any, Evidence], prior: np.ndarray) -> Ranking:
    logs, errors, estimators, _ = zip(*found.values(), strict=True)
    chances = softmax(np.log(prior) + logs)
    columns = {
        "log_evidence": logs,
        "log_evidence_error": errors,
        "log_bayes_factor": np.array(logs) - max(logs),
        "probability": chances,
        "estimator": estimators,
    }
    warnings = [f"The evidence of {k!r}: {x}" for k, part in found.items() for x in part.warnings]
    warnings += [
        f"The log evidence of {name!r} is known only to within {part.error:.2f}."
        for name, part in found.items()
        if not part.error < 0.25
    ]
    return Ranking(columns, chances, warnings)


def by_prediction(found: Mapping[Any, Predictive], animals: np.ndarray) -> Ranking:
    """The weights are as exp(elpd), like Akaike's (Yao et al. 2018)."""

    def total(each: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = each @ animals
        return sums, np.sqrt((each - sums[:, None] / animals.sum()) ** 2 @ animals)

    each = np.array([part.elpd for part in found.values()])
    elpd, error = total(each)
    difference, difference_error = total(each - each[np.argmax(elpd)])
    columns = {
        "elpd": elpd,
        "elpd_se": error,
        "difference": difference,
        "difference_se": difference_error,
        "parameters": [part.penalty @ animals for part in found.values()],
    }
    warnings = [
        f"The elpd of {name!r} is unreliable: {part.doubtful @ animals:,} of the animals have "
        f"{part.reason}."
        for name, part in found.items()
        if part.doubtful.any()
    ]
    return Ranking(columns, softmax(elpd), warnings)


def tabulated(entrants: Entrants, rankings: list[Ranking], notes: list[str]) -> Comparison:
    """The last ranking gives the weights."""
    weights = rankings[-1].weights
    columns = {"weight": weights} | {
        k: x for ranking in rankings for k, x in ranking.columns.items()
    }
    warnings = [warning for ranking in rankings for warning in ranking.warnings]
    average = _average(entrants, weights, notes)
    table = Comparison(columns, pd.Index(list(entrants), name="model", tupleize_cols=False))
    for name, entrant in entrants.items():
        warnings += [
            f"The fit {name!r} had a warning: {warning}" for warning in entrant.fit.warnings[:1]
        ]
    table.average, table.notes, table.warnings = average, tuple(notes), tuple(warnings)
    return table


def _average(entrants: Entrants, chances: np.ndarray, notes: list[str]) -> pd.DataFrame:
    fits, counted = zip(
        *((entrant.fit, entrant.counted) for entrant in entrants.values()), strict=True
    )
    rows = {}
    for name in "D_expected", "N", "D":
        if not all(name in fit.draws for fit in fits):
            continue
        if name == "N" and any(entrant != counted[0] for entrant in counted):
            notes.append("N counts different areas in these models, so it is not averaged.")
            continue
        each = (fit.pmf() if name == "N" else _shares(fit.draws[name].values) for fit in fits)
        mixed = pd.concat([pmf * chance for pmf, chance in zip(each, chances, strict=True)])
        rows[name] = abundance.describe(mixed.groupby(level=0).sum())
    return pd.DataFrame.from_dict(rows, orient="index", dtype=float)


def _shares(draws: np.ndarray) -> pd.Series:
    return abundance.frequencies(draws).pmf


def _number(value: float) -> str:
    return f"{value:.3f}"
