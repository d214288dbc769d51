"""The ghosts of Mt,alpha, summed out.

On occasion t, let u be the histories with only that capture, r the real animals among them, and d
the other captures. With s other histories, and R the sum of the r, the records' chance is

    N! / (N - s - R)!  prod_t C(N - d - r, u - r) / r!  alpha^(D + R) (1 - alpha)^(U - R)

times prod_t p^(u + d) (1 - p)^(N - u - d), where D and U are the sums of d and u. The first line is
free of p, so its sum over r and alpha is a mere weight on N. That sum is a convolution in R.
"""

from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import betaln, gammaln, logsumexp, softmax

from jaxcr.errors import ModelError
from jaxcr.models.closed.cells import CaptureCells
from jaxcr.models.misidentified.alpha import AlphaPrior
from jaxcr.models.misidentified.captures import ClosedCaptures
from jaxcr.models.misidentified.misreads import log_choose
from jaxcr.parameters.abundance import Abundance, Tabulated
from jaxcr.parameters.arrays import Array, Scalar, Values, hosted, pytree
from jaxcr.parameters.metropolis import pick
from jaxcr.parameters.randomness import Random
from jaxcr.parameters.space import Space


class Convolved(NamedTuple):
    factors: Float[Array, "occasions genuine"]
    partial: list[Array]  # The convolution of those before each occasion.
    log_weights: Array  # By R, over the term in which every r is 0.


class GhostSums:
    def __init__(self, caught: np.ndarray, counts: np.ndarray, belief: AlphaPrior) -> None:
        single = caught.sum(axis=1) == 1
        self.singles, self.others = (counts * single) @ caught, (counts * ~single) @ caught
        self.multiple, self.belief = counts @ ~single, belief
        self.least = int(max(self.multiple, np.max(self.singles + self.others)))
        real = np.arange(self.singles.sum() + 1)
        parts = np.array_split(real, len(real) // 256 + 1)
        self._log_readings = np.concatenate([logsumexp(self._alpha(R), axis=1) for R in parts])
        self._known: dict[float, float] = {}

    @property
    def log_omitted(self) -> float:
        """From `log_weight`, which also counts the records with one capture without their order."""
        return self._log_readings.max() + gammaln(self.singles + 1).sum()

    def log_weight(self, total: float) -> float:
        if total not in self._known:
            logs = self._convolved(total, np).log_weights
            first = gammaln(total + 1) - gammaln(total - self.multiple + 1)
            first += log_choose(total - self.others, self.singles).sum()
            self._known[total] = first + np.logaddexp.reduce(logs)
        return self._known[total]

    def draw(self, random: Random, values: Values) -> Values:
        """`values` with the errors and alpha, given N, unless the sampler has drawn them."""
        if "errors" in values:
            return values
        errors = _by_value(random, self._draw_errors, values["N"], len(self.singles) + 1)
        if self.belief.space.fixed:
            return values | {"errors": errors}
        real = self.singles.sum() - errors.sum(axis=-1)
        alpha = _by_value(random, self._draw_alpha, real, 1)[..., 0]
        return values | {"errors": errors, "alpha": alpha}

    def _alpha(self, real: Array, xp: ModuleType = np) -> Array:
        return self.belief.log_joint(self.others.sum() + real, self.singles.sum() - real, xp)

    def _draw_alpha(self, real: Array, uniform: Array, xp: ModuleType) -> Array:
        return self.belief.quantiles(uniform, self._alpha(real, xp), xp)

    def _draw_errors(self, total: Array, uniform: Array, xp: ModuleType) -> Array:
        """R, and then its parts from the last occasion back."""
        factors, partial, logs = self._convolved(total, xp)
        left = pick(uniform[..., -1], xp.exp(logs - logs.max()), xp)
        errors: list[Array] = []
        for t, singles in reversed(list(enumerate(self.singles.tolist()))):
            before = xp.pad(partial[t], singles)[left[..., None] + singles - np.arange(singles + 1)]
            real = pick(uniform[..., t], factors[t, : singles + 1] * before, xp)
            left, errors = left - real, [singles - real, *errors]
        return xp.stack(errors, axis=-1).astype(float)

    @np.errstate(divide="ignore")
    def _convolved(self, total: Scalar, xp: ModuleType) -> Convolved:
        """The terms span thousands of powers of ten, so each is first tilted by exp(-tilt r).

        They are log-concave in r. Their slopes in sorted order are therefore nearly those of the
        convolution, and show where in R the weight lies, and which tilt puts the peak there.
        """
        size, r = int(self.singles.sum()), np.arange(self.singles.max() + 1)
        slopes = xp.log(np.maximum(self.singles[:, None] - r, 0) / (r + 1))
        slopes -= xp.log(xp.maximum(total - self.others[:, None] - r, 1))
        outer = _running(xp.log(xp.maximum(total - self.multiple - np.arange(size), 0)), xp)
        outer += self._log_readings - self._log_readings.max()
        ordered = xp.sort(slopes.ravel())[::-1]
        rough = _running(ordered[:size], xp) + outer
        rough = xp.exp(rough - rough.max())
        tilt = ordered[xp.minimum(rough @ np.arange(size + 1) / rough.sum(), size - 1).astype(int)]
        tilt = xp.where(size, tilt, 0)
        logs = _running(slopes - tilt, xp)
        peaks = logs.max(axis=1, keepdims=True)
        factors = xp.exp(logs - peaks)
        sums = factors.sum(axis=1, keepdims=True)
        factors, partial = factors / sums, [xp.ones(1)]
        for factor, singles in zip(factors, self.singles.tolist(), strict=True):
            partial.append(xp.convolve(partial[-1], factor[: singles + 1]))
        untilted = xp.log(partial[-1]) + tilt * np.arange(size + 1) + xp.sum(peaks + xp.log(sums))
        return Convolved(factors, partial, untilted + outer)


def _running(steps: Array, xp: ModuleType) -> Array:
    """The sums along the last axis, from the empty one."""
    return xp.concatenate([xp.zeros((*steps.shape[:-1], 1)), xp.cumsum(steps, axis=-1)], axis=-1)


def _by_value(random: Random, draw: Callable[..., Array], given: Array, needs: int) -> Array:
    """`draw(value, uniforms, xp)` for each value. On the host, equal values share one call."""
    uniform = random.uniform((*given.shape, needs))
    if not given.ndim:
        return draw(given, uniform, random.xp)
    order = np.argsort(given, axis=None, kind="stable")
    distinct, starts = np.unique(given.ravel()[order], return_index=True)
    shares = np.split(1 - uniform.reshape(-1, needs), starts[1:])
    drawn = np.concatenate([draw(x, share, np) for x, share in zip(distinct, shares, strict=True)])
    return drawn[np.argsort(order)].reshape(*given.shape, -1)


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
            on_occasions = caught[captures.sampled]
            return betaln(on_occasions + 1, totals[:, None] - on_occasions + 1).sum(axis=1)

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
        return log_prior + log_least + jax.nn.logsumexp(self._given(summary)), summary

    def values(self, position: Array) -> Values:
        return self.captures.values(position)

    def complete(self, random: Random, summary: Array) -> Values:
        xp, logs = random.xp, self._given(summary)
        weights = xp.exp(logs - logs.max(axis=-1, keepdims=True))
        return {"N": self.totals[0] + pick(1 - random.uniform(logs.shape[:-1]), weights, xp)}

    def focused(self, positions: Array) -> "Summed":
        return self

    def refined(self, positions: Array | None = None) -> "Summed | None":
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
