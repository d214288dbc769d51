"""Mt,alpha with its ghosts summed out, which leaves a sum over N: `Marginal` and `Finite`."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float
from scipy.special import betaln, gammaln, softmax

from jaxcr.errors import ModelError
from jaxcr.models.closed.cells import CaptureCells
from jaxcr.models.misidentified.captures import ClosedCaptures
from jaxcr.models.misidentified.ghost_sums import GhostSums
from jaxcr.parameters.abundance import Abundance, Tabulated
from jaxcr.parameters.arrays import Array, Values, hosted, pytree
from jaxcr.parameters.metropolis import pick
from jaxcr.parameters.randomness import Random
from jaxcr.parameters.space import Space

_FEWEST, _MOST, _MOST_WORK = 128, 2**15, 2e11
_NEGLIGIBLE = 1e-6  # In the last eighth of the values.


class TotalsTable(NamedTuple):
    """The log of the prior on N times the ghosts' weight, for as many values as are wanted."""

    sums: GhostSums
    prior: Abundance

    @property
    def most(self) -> int:
        """How many values can be afforded."""
        return int(np.clip(_MOST_WORK / (self.sums.singles.sum() + 1.0) ** 2, 1, _MOST))

    def __call__(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        least = max(self.sums.least, np.max(getattr(self.prior, "least", 0)))
        totals = least + np.arange(size, dtype=float)
        logs = np.array(self.prior.log_prior(totals[:, None], np))[:, 0]
        possible = np.isfinite(logs)
        logs[possible] += [self.sums.log_weight(total) for total in totals[possible]]
        return totals, logs


@pytree
class Summed:
    captures: ClosedCaptures
    caught: Float[Array, " occasions"]
    totals: Array
    log_weights: Array
    table: TotalsTable = hosted()

    tolerance = 0.001

    @classmethod
    def build(cls, captures: ClosedCaptures, table: TotalsTable) -> "Summed":
        """With room for the posterior under uniform chances. `refined` makes more."""
        caught = table.sums.singles + table.sums.others

        def log_likelihood(totals: np.ndarray) -> np.ndarray:
            own = caught[captures.sampled]
            return betaln(own + 1, totals[:, None] - own + 1).sum(axis=1)

        totals, logs, _ = _widened(table, log_likelihood, min(table.most, 4096))
        return cls(captures, caught, totals, logs, table)

    @property
    def space(self) -> Space:
        return self.captures.population.space

    @property
    def work(self) -> int:
        return len(self.totals) + self.captures.design.size

    @property
    def rule(self) -> str:
        return f"a sum over the ghosts, and over N up to {self.totals[-1]:,.0f}"

    @property
    def log_omitted(self) -> float:
        return self.table.prior.log_normaliser + self.table.sums.log_omitted

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        """The summary is the log chance that an animal is never caught."""
        values, log_prior = self.space.constrain(position)
        caught, missed = self.captures.log_chances(values)[0].T
        log_least = self.caught @ (caught - missed) + self.totals[0] * missed.sum()
        summary = missed.sum(keepdims=True)
        return log_prior + log_least + logsumexp(self._given(summary)), summary

    def values(self, position: Array) -> Values:
        return self.captures.values(position)

    def complete(self, random: Random, summary: Array) -> Values:
        xp, logs = random.xp, self._given(summary)
        weights = xp.exp(logs - logs.max(axis=-1, keepdims=True))
        return {"N": self.totals[0] + pick(1 - random.uniform(logs.shape[:-1]), weights, xp)}

    def focused(self, positions: Array) -> "Summed":
        return self

    def refined(self) -> "Summed | None":
        size = 2 * len(self.totals)
        if size > 2 * self.table.most or self.totals[-1] >= np.max(self.table.prior.ceiling):
            return None
        totals, log_weights = self.table(size)
        return replace(self, totals=totals, log_weights=log_weights)

    def discrepancy(self, errors: Array, summary: Array, finer_summary: Array) -> float:
        """An error that is the same everywhere still cuts N off."""
        return float(np.sqrt(np.mean(errors**2)))

    def _given(self, log_missed: Array) -> Array:
        return self.log_weights + np.arange(len(self.totals)) * log_missed


def as_finite(cells: CaptureCells, table: TotalsTable) -> CaptureCells:
    """The cells of the same records without errors, under the ghosts' weight on N."""
    seen = table.prior.seen
    failures = cells.failures + (seen - cells.abundance.seen) @ cells.trials
    cells = replace(cells, failures=failures, abundance=table.prior)
    totals, logs, beyond = _widened(table, cells.log_likelihood, table.most)
    if beyond > 20 * _NEGLIGIBLE:
        raise ModelError(
            f"The posterior of N reaches beyond {totals[-1]:,.0f}, where the sum over ghosts must "
            "stop. Give N a prior with bounds, such as DiscreteUniform(100, 5000)."
        )
    masses = logs - gammaln(totals + 1) + gammaln(totals - seen + 1)
    ceiling = np.minimum(totals[-1:], table.prior.ceiling)
    weighted = Tabulated(seen, totals[:1], ceiling, masses[None], (logs - logs.max())[None])
    return replace(cells, abundance=weighted)


def _widened(
    table: TotalsTable, log_likelihood: Callable[[np.ndarray], np.ndarray], most: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The least table that holds the posterior, and the share that lies in its last eighth."""
    size = _FEWEST
    while True:
        totals, logs = table(size)
        bounded = totals[-1] >= np.max(table.prior.ceiling)
        beyond = softmax(logs + log_likelihood(totals))[-size // 8 :].sum() * (not bounded)
        if beyond < _NEGLIGIBLE or size >= most:
            return totals, logs, beyond
        size *= 2
