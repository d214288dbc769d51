"""The methods for models with closed forms: the exact sum over N, and Gibbs sampling."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcr.contracts import Offers, offered
from jaxcr.contracts.blocks import Blocks
from jaxcr.contracts.finite import Finite
from jaxcr.inference.chains import Schedule, Starts
from jaxcr.inference.method import Method, Setup, Unsuitable, warmup_or
from jaxcr.inference.modes.bfgs import ByDifferences
from jaxcr.inference.modes.multistart import find_modes
from jaxcr.inference.modes.partition import unweighed
from jaxcr.parameters.abundance import LARGEST, log_weights
from jaxcr.parameters.arrays import bucket, pad
from jaxcr.parameters.randomness import HostRandom
from jaxcr.samplers.exact import Inversion
from jaxcr.samplers.gibbs import Sweep

_MOST_VALUES = 2**20
_NEGLIGIBLE = 1e-4  # The most of the posterior that may lie beyond the sum.


@dataclass(frozen=True)
class Exact(Method):
    _name, _contract = "exact", "finite"

    def _setup(self, offers: Offers, schedule: Schedule) -> Setup:
        target: Finite = offered(offers.finite)
        totals = _support(target)
        log_masses = _log_posterior(target, totals)
        masses = np.exp(log_masses - log_masses.max())
        sums = np.cumsum(masses)
        cumulative = pad(sums / sums[-1], bucket(len(sums), 4096), 1)
        first = totals[np.searchsorted(cumulative, [[0.5]])]
        return Setup(
            self._name,
            Inversion(target, np.array(totals[0]), cumulative),
            Starts(first, first),
            warmup=0,
            draws=10_000,
            details=(
                f"a sum over N from {totals[0]:,.0f} to {totals[-1]:,.0f}; independent draws",
            ),
            pmf=pd.Series(masses / sums[-1], totals.astype(np.int64)),
        )


@dataclass(frozen=True)
class GibbsMethod(Method):
    _name, _contract = "gibbs", "blocks"

    def _setup(self, offers: Offers, schedule: Schedule) -> Setup:
        search = None if offers.marginal is None else find_modes(ByDifferences(offers.marginal))
        warnings = unweighed(search) if search else ()
        return swept(self._name, offered(offers.blocks), schedule, 10_000, warnings)


def swept(
    name: str, target: Blocks, schedule: Schedule, draws: int, warnings: tuple[str, ...] = ()
) -> Setup:
    starts = Starts(*map(np.asarray, target.starts(HostRandom(schedule.rng), 256)))
    warmup = warmup_or(1_000, schedule)
    sampler = Sweep(target, np.array(warmup))
    return Setup(name, sampler, starts, warmup, draws, (target.rule,), warnings)


def log_sum(target: Finite) -> float:
    """Of the prior times the likelihood, over N."""
    terms = _log_posterior(target, _support(target))
    return np.logaddexp.reduce(terms) + target.abundance.log_normaliser


def _log_posterior(target: Finite, totals: np.ndarray) -> np.ndarray:
    return log_weights(target.abundance, 0, totals) + target.log_likelihood(totals)


def _support(target: Finite) -> np.ndarray:
    """The values of N that hold all of the posterior but a negligible share."""
    abundance = target.abundance
    seen, ceiling = float(abundance.seen[0]), float(np.max(abundance.ceiling))
    if np.isfinite(ceiling):
        totals = np.arange(max(seen, ceiling - _MOST_VALUES), ceiling + 1)
        return totals[np.argmax(np.isfinite(log_weights(abundance, 0, totals))) :]
    # A first look on a geometric grid. Beyond its end, rounding would swamp the log gammas.
    grid = seen - 1 + np.unique(np.round(np.geomspace(1, LARGEST / 1e4, 3000)))
    log_masses = _log_posterior(target, grid) + np.log(np.gradient(grid))
    shares = np.exp(log_masses - np.logaddexp.reduce(log_masses))
    below, above = np.cumsum(shares), np.cumsum(shares[::-1])[::-1]
    least = grid[max(int(np.argmax(below > 1e-15)) - 2, 0)]
    most = min(grid[min(int(np.sum(above > 1e-13)) + 1, len(grid) - 1)], least + _MOST_VALUES - 1)
    if shares[grid > most].sum() > _NEGLIGIBLE:
        raise Unsuitable(
            f"The posterior of N spreads over more than {_MOST_VALUES:,} values, too many for the "
            "exact sum. Bound the prior on N, or fit Closed with method='marginal'."
        )
    return np.arange(least, most + 1)
