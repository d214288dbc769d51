"""The rows of a summary inside a compiled program, for the fits of a batch.

The figures are those of `convergence.py`, and of `describe` in `results/diagnostics.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.inference.convergence import TAILS, blom_scores, r_hat, split_in_halves
from jaxcr.inference.device import Calls, Program
from jaxcr.parameters.abundance import COUNTS
from jaxcr.parameters.arrays import Array, Values

COLUMNS = "mean", "sd", "median", "q2.5", "q97.5", "mcse", "ess", "r_hat", "ess_tail"
_QUANTILES = np.array([0.5, 0.025, 0.975])
_LAGS = 64  # A chain that is correlated for longer has no row here.

Table = dict[str, Float[np.ndarray, "scalars columns"]]
"""By name. One with a NaN is to be worked out from the draws."""


def tabulated(values: Values) -> Calls[Table]:
    """Each length is compiled, so this is for a run's first, usual one."""
    if not (values and suits(next(iter(values.values())).shape[1])):
        return {}
    return (yield Program(_table, None, work=8 * sum(x.size for x in values.values())), (values,))


def suits(draws: int) -> bool:
    """Whether chains of this length have two whole halves, each long enough."""
    return draws % 2 == 0 and draws >= 2 * _LAGS


def _table(_: None, values: Values) -> Table:
    return table(values)


def table(values: Values) -> Table:
    """From arrays that begin with the axes (chain, draw)."""
    columns = {name: x.reshape(*x.shape[:2], -1) for name, x in values.items()}
    sizes = [x.shape[-1] for x in columns.values()]
    is_count = [name in COUNTS or x.dtype.kind == "i" for name, x in values.items()]
    scalars = jnp.concatenate(list(columns.values()), axis=-1, dtype=float).transpose(2, 0, 1)
    rows = jax.lax.map(lambda pair: _row(*pair), (scalars, np.repeat(is_count, sizes)))
    return dict(zip(columns, jnp.split(rows, np.cumsum(sizes)[:-1]), strict=True))  # type: ignore


def _row(values: Float[Array, "chains draws"], is_count: Array) -> Float[Array, " columns"]:
    halves, size = split_in_halves(values, jnp), values.size
    bulk, ordered = _normal_scores(halves)
    places = _QUANTILES * (size - 1)
    below, above = ordered[places.astype(int)], ordered[places.astype(int) + 1]
    between = below + places % 1 * (above - below)
    quantiles = jnp.where(is_count, ordered[np.ceil(_QUANTILES * size).astype(int) - 1], between)

    mean, sd = values.mean(), values.std(ddof=1)
    spread, _ = _normal_scores(jnp.abs(halves - (below[0] + above[0]) / 2))
    in_tails = [halves <= ordered[int(share * (size - 1))] for share in TAILS]
    ess = jax.vmap(_ess)(jnp.stack([(halves - mean) / sd, bulk, *in_tails]).astype(jnp.float32))
    mixing = sd / jnp.sqrt(ess[0]), ess[1], jnp.fmax(r_hat(bulk), r_hat(spread)), ess[2:].min()
    if_constant = np.array([0, size, 1, size])
    diagnostics = jnp.where(ordered[0] == ordered[-1], if_constant, jnp.stack(mixing))
    return jnp.hstack([mean, sd, quantiles, diagnostics])


def _normal_scores(values: Array) -> tuple[Array, Array]:
    """The normal quantile of each value's rank, with ties averaged; and the values in order.

    XLA sorts whole numbers four times as fast as it finds an order, so each place rides in its
    value's last bits. Values that differ only there, by some 1e-12 of themselves, are tied.
    """
    size, bits = values.size, values.size.bit_length()
    index, keys = jnp.arange(size), values.ravel().view(jnp.int64)
    keys = jnp.where(keys < 0, -(keys & np.iinfo(np.int64).max), keys)  # Negatives count down.
    keys = jax.lax.sort(keys >> bits << bits | index, is_stable=False)
    order, differs = keys & (1 << bits) - 1, jnp.diff(keys >> bits) != 0
    first_tied = jax.lax.cummax(jnp.where(jnp.append(True, differs), index, 0))
    last_tied = jax.lax.cummin(jnp.where(jnp.append(differs, True), index, size), reverse=True)
    scores = jnp.asarray(blom_scores(size))[first_tied + last_tied]
    in_place = jnp.zeros_like(scores).at[order].set(scores, unique_indices=True)
    return in_place.reshape(values.shape), values.ravel()[order]


def _ess(chains: Float[Array, "chains draws"]) -> Array:
    """By Geyer's initial monotone sequence of the autocorrelations, taken in pairs."""
    length, means = chains.shape[1], chains.mean(axis=1, keepdims=True)
    covariances = _lagged_products(chains - means) / chains.size
    within, total = covariances[0] * length / (length - 1), covariances[0] + means.var(ddof=1)
    correlations = (1 - (within - covariances) / total).at[0].set(1)
    pairs = jax.lax.cummin(correlations.reshape(-1, 2).sum(axis=1)).clip(0)
    effective = chains.size / jnp.maximum(2 * pairs.sum() - 1, 1 / np.log10(chains.size))
    return jnp.where(total > 0, jnp.where(pairs[-1] > 0, jnp.nan, effective), chains.size)


def _lagged_products(chains: Float[Array, "chains draws"]) -> Float[Array, " lags"]:
    """Their sum at each lag, from one product of matrices whose rows are stretches of chain."""
    stretches = jnp.pad(chains, ((0, 0), (0, -chains.shape[1] % _LAGS + _LAGS))).reshape(-1, _LAGS)
    products = stretches[:-1].T @ jnp.hstack([stretches[:-1], stretches[1:]])
    # In rows that are longer by one, each diagonal becomes a column.
    return jnp.pad(products.ravel(), (0, _LAGS)).reshape(_LAGS, -1)[:, :_LAGS].sum(axis=0)
