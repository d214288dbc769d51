"""c-hat: how many times as much the data vary as the model's own replicates do."""

from collections.abc import Iterable, Mapping

import numpy as np

from jaxcr.contracts.assessment import ChiSquare

_LEAST_FREEDOM = 2  # With less, the estimate would be all noise.
_EXPLAINED = 1.5  # Times its degrees of freedom. If the replicates reach so much, they fail a test.


def from_tests(tests: Mapping[str, ChiSquare]) -> float:
    """The sum of their chi-squares over its mean in the replicates; NaN if that is too small.

    With ample data that mean is the degrees of freedom. A test is left out if the model has a term
    for what it finds, such as transience.
    """
    kept = [x.figures for x in tests.values() if x.figures[1:].mean() < _EXPLAINED * x.freedom]
    totals = np.sum(kept or [np.zeros(2)], axis=0)
    return _ratio(totals[0], totals[1:].mean())


def from_tables(tables: Iterable[np.ndarray], dispersion: float) -> float:
    """Pearson's chi-square, given the tables' totals, over what the model expects of it.

    Replicates come in pairs from one draw of the parameters. Within a pair they differ by chance
    alone, and the rest of their variance is what fitting has taken out of the data's.

    Args:
        tables: Each has the data and then the replicates, along its first axis.
        dispersion: That which widened the fit's posterior.
    """
    observed = expected = 0.0
    for every in tables:
        totals, replicates = every.sum(axis=-1, keepdims=True), every[1:].mean(axis=0)
        shares = replicates / np.maximum(replicates.sum(axis=-1, keepdims=True), 1e-9)
        gaps = ((every - totals * shares) / np.sqrt(replicates + 1)).reshape(len(every), -1)
        within = np.sum((gaps[1:-1:2] - gaps[2::2]) ** 2, axis=1).mean() / 2
        between = np.sum(gaps[1:] ** 2, axis=1).mean() - within
        observed, expected = observed + gaps[0] @ gaps[0], expected + within - between / dispersion
    return _ratio(observed, expected)


def _ratio(observed: float, expected: float) -> float:
    return float(observed / expected) if expected >= _LEAST_FREEDOM else np.nan
