"""Rank-normalised R-hat, bulk and tail ESS (Vehtari et al. 2021), and the Monte Carlo error.

The figures are ArviZ's, and the tests hold them to that. They are computed here because ArviZ
takes longer to import, and to rank the draws, than a fit takes to make them.
"""

import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

from jaxcr.parameters.arrays import Array

MOST_R_HAT, LEAST_ESS = 1.01, 400
TAILS = 0.05, 0.95
_TELLING, _USELESS = 1_000, 100  # Draws of each chain that show how it mixes; and an ESS.
_FEW_LAGS = 24  # Up to this many, counting coincidences is quicker than a Fourier transform.


class Mixing(NamedTuple):
    """How well the chains have explored one scalar. The fields are columns of a fit's summary."""

    ess: float  # For the centre of its posterior.
    r_hat: float  # The worse of those for location and for spread.
    ess_tail: float  # For the ends of an interval: the less of those for the two `TAILS`.


Checks = dict[str, list[Mixing]]
"""For each scalar under each name."""


class Goal(NamedTuple):
    """When a run has gone on for long enough."""

    ess: int
    ess_tail: int
    most_draws: int  # Of each chain.

    def shortfall(self, found: Mixing) -> float:
        """About how many times as long the run must be. R-hat's excess falls as it lengthens."""
        excess = (found.r_hat - 1) / (MOST_R_HAT - 1)
        return max(self.ess / found.ess, self.ess_tail / found.ess_tail, excess)

    def is_hopeless(self, found: Mixing, draws: int) -> bool:
        """Whether even the longest run would be of no use, at the rate of these draws."""
        return draws >= _TELLING and found.ess * self.most_draws / draws < min(_USELESS, self.ess)

    def of(self, found: Mixing) -> str:
        """How far a run has come, for a progress bar."""
        least = min(found.ess, found.ess_tail * self.ess / self.ess_tail)
        return f"ESS {least:,.0f} of {self.ess:,}, R-hat {found.r_hat:.3f}"

    def warnings(self, found: Mixing) -> tuple[str, ...]:
        if found.ess >= self.ess:
            return ()
        return (f"The ESS reached only {found.ess:.0f} of the {self.ess:,} asked for.",)


def worst(checks: Checks) -> Mixing:
    ess, r_hat, ess_tail = np.concatenate(list(checks.values())).T
    return Mixing(ess.min(), r_hat.max(), ess_tail.min())


def check(values: Mapping[str, np.ndarray]) -> Checks:
    """From arrays that begin with the axes (chain, draw)."""
    columns = {name: x.reshape(*x.shape[:2], -1).transpose(2, 0, 1) for name, x in values.items()}
    if all(scalars[0].size < 20_000 for scalars in columns.values()):
        return {name: list(map(mixing, scalars)) for name, scalars in columns.items()}
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:  # NumPy sorts without the GIL.
        pending = {name: pool.map(mixing, scalars) for name, scalars in columns.items()}
        return {name: list(found) for name, found in pending.items()}


def mixing(values: np.ndarray) -> Mixing:
    """From the draws of one scalar, as (chain, draw)."""
    halves = split_in_halves(values)
    order, ordered = _sorted(halves.ravel())
    if ordered[0] == ordered[-1]:
        return Mixing(ess=float(values.size), r_hat=1.0, ess_tail=float(values.size))
    bulk = _normal_scores(ordered, order).reshape(halves.shape)
    spread = _normal_scores(*_folded(ordered, order)).reshape(halves.shape)
    quantiles = (ordered[int(share * (len(ordered) - 1))] for share in TAILS)
    return Mixing(
        ess=_ess(bulk),
        ess_tail=min(_ess_of_event(halves <= quantile) for quantile in quantiles),
        r_hat=float(np.fmax(r_hat(bulk), r_hat(spread))),
    )


def split_in_halves(values: Array, xp: ModuleType = np) -> Any:
    half = values.shape[1] // 2
    return xp.concatenate([values[:, :half], values[:, -half:]], dtype=float)


def mcse(values: np.ndarray) -> float:
    if not np.ptp(values):
        return 0.0
    sd = values.std(ddof=1)
    return float(sd / np.sqrt(_ess(split_in_halves((values - values.mean()) / sd))))


def r_hat(chains: Array) -> Any:
    means = chains.mean(axis=1, keepdims=True)
    within, between = (
        ((chains - means) ** 2).sum() / (chains.size - len(chains)),
        means.var(ddof=1),
    )
    with np.errstate(all="ignore"):
        return (1 - 1 / chains.shape[1] + between / within) ** 0.5


def _ess(chains: np.ndarray) -> float:
    """By Geyer's initial monotone sequence of the autocorrelations, taken in pairs."""
    length, means = chains.shape[1], chains.mean(axis=1, keepdims=True)
    for lags in (min(length, 256), length):  # Fewer lags need less padding, and mostly suffice.
        size = fft.next_fast_len(length + lags, real=True)
        power = np.mean(np.abs(fft.rfft(chains - means, size)) ** 2, axis=0)
        covariances = fft.irfft(power.astype(float), size)[: lags // 2 * 2] / length
        within, total = covariances[0] * length / (length - 1), covariances[0] + means.var(ddof=1)
        correlations = 1 - (within - covariances) / max(total, 1e-300)
        correlations[0] = 1
        pairs = np.minimum.accumulate(correlations.reshape(-1, 2).sum(axis=1)).clip(0)
        if pairs[-1] == 0:
            break
    return _effective(chains.size, pairs.sum())


def _ess_of_event(happens: np.ndarray) -> float:
    """`_ess` for (chain, draw) of True and False, by counting how often it recurs after a lag."""
    length, shares = happens.shape[1], happens.mean(axis=1)
    if happens.all():
        return float(happens.size)
    if length <= 2 * _FEW_LAGS:
        return _ess(happens.astype(float))
    if shares.mean() > 0.5:  # An event mixes as its complement does, and the rarer keeps digits.
        happens, shares = ~happens, 1 - shares
    squared_share = np.mean(shares**2)
    variance = shares.mean() - squared_share
    within, total = variance * length / (length - 1), variance + shares.var(ddof=1)

    def correlation(lag: int) -> float:
        recurrences = np.count_nonzero(happens[:, lag:] & happens[:, :-lag])
        at_the_ends = shares @ (happens[:, :lag].sum(axis=1) + happens[:, -lag:].sum(axis=1))
        covariance = (recurrences + at_the_ends) / happens.size - squared_share * (1 + lag / length)
        return 1 - (within - covariance) / total

    pairs = [1 + correlation(1)]
    for lag in range(2, _FEW_LAGS, 2):
        pair = correlation(lag) + correlation(lag + 1)
        if pair <= 0:
            return _effective(happens.size, sum(pairs))
        pairs.append(min(pair, pairs[-1]))
    return _ess(happens.astype(np.float32))


def _effective(draws: int, summed_correlations: float) -> float:
    """The sum begins at lag 0. The floor is Stan's, for chains that anticorrelate."""
    return float(draws / max(2 * summed_correlations - 1, 1 / np.log10(draws)))


def _sorted(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of the values, and the values in it.

    NumPy sorts five times as fast as it finds an order, so each place rides in its value's last
    bits. Values too close for the other bits to tell apart are put right afterwards.
    """
    mask = (1 << len(values).bit_length()) - 1
    keys = values.view(np.int64) & ~mask | np.arange(len(values))
    keys ^= keys >> 63 & ~mask & np.iinfo(np.int64).max  # Negative floats count the other way.
    keys.sort()
    order = keys & mask
    ordered = values[order]
    if (ordered[1:] < ordered[:-1]).any():
        repair = np.argsort(ordered, kind="stable")
        return order[repair], ordered[repair]
    return order, ordered


def _folded(ordered: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The draws' distances from their median, in rising order, and that order."""
    half = len(order) // 2
    median = (ordered[half - 1] + ordered[half]) / 2
    # Outwards from the median on each side: two rising runs, which a stable sort only merges.
    distances = np.concatenate([median - ordered[:half][::-1], ordered[half:] - median])
    outwards = np.concatenate([order[:half][::-1], order[half:]])
    merged = np.argsort(distances, kind="stable")
    return distances[merged], outwards[merged]


def _normal_scores(ordered: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The normal quantile of each draw's rank, with ties averaged, in the draws' own order."""
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    scores = np.empty(len(order), dtype=np.float32)
    scores[order] = np.repeat(blom_scores(len(order))[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores


@lru_cache(maxsize=8)
def blom_scores(size: int) -> np.ndarray:
    """Blom's scores for the ranks 1, 1.5, 2, ..., size."""
    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4)).astype(np.float32)
