"""What is known of alpha, the chance of a right reading, before the histories are seen."""

from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.special import expit, log_expit, logsumexp, softmax

from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Array
from jaxcr.parameters.links import to_link
from jaxcr.parameters.priors import Fixed, Priors, bounds_of, log_prob
from jaxcr.parameters.space import Declaration, Space, build_space

ALPHA = Declaration("alpha", np.array(0.85), dist.Uniform, 0, 1, ends=True)
_CELLS, _REACH, _BINS = 4096, 30, 20


class AlphaPrior(NamedTuple):
    """The prior times the validation sample, on a fine grid. A fixed value is one cell."""

    space: Space
    words: dict[str, str]
    validation: np.ndarray  # Read right, and wrong.
    edges: np.ndarray
    logits: np.ndarray
    log_masses: np.ndarray

    @classmethod
    def build(
        cls,
        priors: Priors,
        fixed: Fixed,
        validation: tuple[int, int] | None,
    ) -> "AlphaPrior":
        if "alpha" not in {*priors, *fixed} and validation is None:
            raise ModelError(
                "The histories say almost nothing of alpha, the chance that an animal is "
                "identified correctly. Give a prior, such as alpha=Beta(9, 1); a fixed value; or a "
                "validation sample, such as 8 read correctly of 9."
            )
        space, words = build_space([ALPHA], priors, fixed)
        right, tried = validation or (0, 0)
        sample = np.array([right, tried - right], dtype=float)
        if space.fixed:
            value = space.fixed["alpha"]
            if not value > 0:
                raise ModelError("The fixed value of alpha must be above 0.")
            logit = to_link("logit", value, np)
            return cls(space, words, sample, np.full(2, value), np.array([logit]), np.zeros(1))
        words["alpha"] += f", and {right:,} of {tried:,} read correctly" if tried else ""
        edges, logits, log_masses = _tabulated(space.free[0].prior)
        log_masses += log_expit(np.outer(logits, [1, -1])) @ sample
        log_masses = log_masses - logsumexp(log_masses)
        if max(log_masses[[0, -1]]) > np.log(1e-6):
            raise ModelError(
                f"The prior for alpha, {words['alpha']}, has much of its mass within 1e-13 of an "
                "end of its range. Fix alpha, or give a smoother prior."
            )
        return cls(space, words, sample, edges, logits, log_masses)

    @property
    def mean(self) -> float:
        return float(np.exp(self.log_masses) @ expit(self.logits))

    def log_joint(self, right: Array, wrong: Array, xp: ModuleType = np) -> Array:
        """(..., cells): the masses times the chance of one sequence of such readings."""
        chances = log_expit(self.logits), log_expit(-self.logits)
        return (
            self.log_masses
            + xp.asarray(right)[..., None] * chances[0]
            + (xp.asarray(wrong)[..., None] * chances[1])
        )

    def quantiles(self, shares: Array, log_masses: Array, xp: ModuleType = np) -> Array:
        """Of the distribution that has these masses in the cells."""
        sums = xp.cumsum(xp.exp(log_masses - log_masses.max()))
        return xp.interp(shares, xp.append(0, sums / sums[-1]), self.edges)

    def compared(self, draws: np.ndarray) -> str:
        """How far this alone decides the posterior, as the overlap of Gimenez et al. (2009)."""
        edges = self.quantiles(np.linspace(0, 1, _BINS + 1), self.log_masses)
        shares = np.bincount(np.digitize(draws, edges[1:-1]), minlength=_BINS) / len(draws)
        sd = np.sqrt(softmax(self.log_masses) @ (expit(self.logits) - self.mean) ** 2)
        return (
            f"alpha's posterior ({draws.mean():.3f}, sd {draws.std():.2g}) overlaps its prior "
            f"({self.mean:.3f}, sd {sd:.2g}) by {np.minimum(shares, 1 / _BINS).sum():.0%}; "
            "above 35%, the prior largely decides it"
        )


def _tabulated(prior: dist.Distribution) -> tuple[np.ndarray, ...]:
    """The cells' edges, their logits and their log masses. They crowd towards the prior's ends."""
    low, high = np.clip(bounds_of(prior.support), 0, 1).ravel()
    stretched = 2.5 * np.sinh(np.linspace(-1, 1, 2 * _CELLS + 1) * np.arcsinh(_REACH / 2.5))
    points, centres = low + (high - low) * expit(stretched), stretched[1::2]
    widths = np.log(np.diff(stretched[::2])) + log_expit(centres) + log_expit(-centres)
    with jax.enable_x64(True):
        log_masses = np.asarray(log_prob(prior, points[1::2])) + widths
    return points[::2], np.asarray(to_link("logit", points[1::2], np)), log_masses
