"""Tests of contingency tables, with U-CARE's rules for sparse ones (Choquet et al. 2009).

Tables come as (data and replicates, rows, columns). The data's decides how they are all pooled.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, gammaln

from jaxcr.contracts.assessment import ChiSquare

Tables = Float[np.ndarray, "sets rows columns"]

_LEAST_EXPECTED = 2
_MOST_ROUNDS, _SETTLED = (5_000, 100), 1e-9  # Of EM, for the data and for the replicates


def independence(tables: Tables) -> ChiSquare:
    """Pearson's; or, if even a 2 x 2 table is sparse, the chi-square that has Fisher's p-value."""
    if min(tables.shape[1:]) < 2:
        return ChiSquare(np.zeros(len(tables)), 0)
    tables = _pooled(tables, bases=0)
    expected = _expected(tables)
    rows, columns = (max(int(np.sum(tables[0].any(axis))) - 1, 0) for axis in (1, 0))
    if expected[0].min() < _LEAST_EXPECTED:
        return ChiSquare(chdtri(1, _fisher(tables)), rows * columns)
    return ChiSquare(_pearson(tables, expected), rows * columns)


def mixture(tables: Tables) -> ChiSquare:
    """Whether each row of the first half is a mixture of those of the second (Pradel et al. 2003).

    They are animals that were missed, whose states are unknown; and those caught in each state.
    """
    bases = tables.shape[1] // 2
    if bases == 1:
        return independence(tables)
    if not tables[0, bases:].any(axis=1).all():
        return ChiSquare(np.zeros(len(tables)), 0)
    tables = _pooled(tables, bases)
    parts = zip(np.split(tables, [1]), _MOST_ROUNDS, strict=True)
    expected = np.concatenate([_as_mixtures(part, bases, rounds) for part, rounds in parts])
    mixed = np.count_nonzero(tables[0, :-bases].sum(axis=1))
    return ChiSquare(_pearson(tables, expected), int(mixed * (tables.shape[2] - bases)))


def _pooled(tables: Tables, bases: int) -> Tables:
    """The emptiest cell's row or column, whichever is the emptier, takes in the smallest other.

    That goes on while any count is expected to be under 2. The last `bases` rows are kept apart.
    """
    tables, least = tables.astype(float), max(bases + 1, 2)
    while max(tables.shape[1:]) > least:
        data, (rows, columns) = tables[0], tables.shape[1:]
        expected = _expected(data)[: None if columns > least else rows - bases]
        column, row = np.unravel_index(expected.T.argmin(), expected.T.shape)
        if expected[row, column] >= _LEAST_EXPECTED:
            break
        row_must_stay = rows == least or row >= rows - bases
        if columns > least and (row_must_stay or data[row].mean() > data[:, column].mean()):
            tables = _merged(tables.swapaxes(1, 2), column, columns).swapaxes(1, 2)
        else:
            tables = _merged(tables, row, rows - bases)
    return tables


def _merged(tables: Tables, row: np.intp, among: int) -> Tables:
    sizes = np.where(np.arange(among) == row, np.inf, tables[0, :among].sum(axis=1))
    tables[:, row] += tables[:, sizes.argmin()]
    return np.delete(tables, sizes.argmin(), axis=1)


def _expected(tables: np.ndarray) -> np.ndarray:
    rows, columns = tables.sum(-1, keepdims=True), tables.sum(-2, keepdims=True)
    return rows * columns / np.maximum(rows.sum(-2, keepdims=True), 1)


def _pearson(tables: Tables, expected: Tables) -> Float[np.ndarray, " sets"]:
    return np.sum((tables - expected) ** 2 / np.maximum(expected, 1e-12), axis=(1, 2))


def _fisher(tables: Tables) -> Float[np.ndarray, " sets"]:
    """The chance, given the margins, of a 2 x 2 table that is no likelier than each."""
    cells = tables.reshape(-1, 4)
    falls, rises = cells[:, [0, 3]].min(axis=1), cells[:, [1, 2]].min(axis=1)
    shifts = np.arange((falls + rises).max() + 1) - falls[:, None]
    others = cells[:, None] + shifts[..., None] * np.array([1, -1, -1, 1])
    log_ratios = gammaln(cells + 1).sum(-1)[:, None] - gammaln(others.clip(-1) + 1).sum(-1)
    chances = np.exp(log_ratios - log_ratios.max(axis=1, keepdims=True))
    return np.minimum(np.sum(chances * (log_ratios < 1e-7), axis=1) / chances.sum(axis=1), 1)


def _as_mixtures(tables: Tables, bases: int, rounds: int) -> Tables:
    """The counts that are expected at the maximum of the likelihood, which EM finds."""

    def as_shares(counts: np.ndarray) -> np.ndarray:
        return (counts + 1e-300) / (counts + 1e-300).sum(axis=-1, keepdims=True)

    mixed, pure = tables[:, :-bases], tables[:, -bases:]
    weights, shares = as_shares(np.ones((*mixed.shape[:2], bases))), as_shares(pure + 0.5)
    for _ in range(rounds):
        ratios, last = mixed / (weights @ shares + 1e-300), weights
        weights = as_shares(weights * (ratios @ shares.swapaxes(1, 2)))
        shares = as_shares(pure + shares * (last.swapaxes(1, 2) @ ratios))
        if np.abs(weights - last).max(initial=0) < _SETTLED:
            break
    return tables.sum(axis=2, keepdims=True) * np.hstack([weights @ shares, shares])
