"""The ghosts of Mt,alpha, summed out.

On occasion t, let u be the histories with only that capture, r the real animals among them, and d
the other captures. With s other histories, and R the sum of the r, the records' chance is

    N! / (N - s - R)!  prod_t C(N - d - r, u - r) / r!  alpha^(D + R) (1 - alpha)^(U - R)

times prod_t p^(u + d) (1 - p)^(N - u - d), where D and U are the sums of d and u. The first line is
free of p, so its sum over r and alpha is a mere weight on N. That sum is a convolution in R.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln, logsumexp

from jaxcr.models.misidentified.alpha import AlphaPrior
from jaxcr.models.misidentified.misreads import log_choose
from jaxcr.parameters.arrays import Array, Scalar, Values
from jaxcr.parameters.metropolis import pick
from jaxcr.parameters.randomness import Random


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
        for own, singles in zip(factors, self.singles.tolist(), strict=True):
            partial.append(xp.convolve(partial[-1], own[: singles + 1]))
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
    drawn = np.concatenate([draw(x, own, np) for x, own in zip(distinct, shares, strict=True)])
    return drawn[np.argsort(order)].reshape(*given.shape, -1)
