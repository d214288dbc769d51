"""The figures of `convergence.py` inside a compiled program, for the fits of a batch."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxcr.inference import convergence
from jaxcr.inference.convergence import TAILS, Checks, Mixing, blom_scores, r_hat, split_in_halves
from jaxcr.inference.device import Calls, Program
from jaxcr.parameters.arrays import Array, Values

_SHORTEST = 100


def check(values: Values) -> Calls[Checks]:
    """As `convergence.check`. Each length is compiled, so this is for a run's first, usual one."""
    if not values or next(iter(values.values())).shape[1] < _SHORTEST:
        return convergence.check(values)
    columns = [x.reshape(*x.shape[:2], -1).transpose(2, 0, 1) for x in values.values()]
    scalars = np.concatenate(columns, dtype=float)
    program = Program(_mixing_of_each, None, work=8 * scalars.size, has_fft=True)
    rows = iter((yield program, (scalars,)).tolist())
    return {
        name: [Mixing(*next(rows)) for _ in scalars]
        for name, scalars in zip(values, columns, strict=True)
    }


def _mixing_of_each(_: None, scalars: Float[Array, "scalars chains draws"]) -> Array:
    """For each, the fields of `Mixing`."""
    return jax.lax.map(_mixing, scalars)


def _mixing(values: Float[Array, "chains draws"]) -> Array:
    halves = split_in_halves(values, jnp)
    bulk, ordered = _normal_scores(halves)
    middle = len(ordered) // 2
    spread, _ = _normal_scores(jnp.abs(halves - (ordered[middle - 1] + ordered[middle]) / 2))
    in_tails = [halves <= ordered[int(share * (len(ordered) - 1))] for share in TAILS]
    ess = jax.vmap(_ess)(jnp.stack([bulk, *in_tails]).astype(jnp.float32))
    found = jnp.stack([ess[0], jnp.fmax(r_hat(bulk), r_hat(spread)), ess[1:].min()])
    return jnp.where(ordered[0] == ordered[-1], np.array([values.size, 1, values.size]), found)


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
    size = fft.next_fast_len(2 * length, real=True)
    transform = jnp.fft.rfft(chains - means, size)
    power = jnp.mean(transform.real**2 + transform.imag**2, axis=0)
    covariances = jnp.fft.irfft(power.astype(float), size)[: length // 2 * 2] / length
    within, total = covariances[0] * length / (length - 1), covariances[0] + means.var(ddof=1)
    correlations = (1 - (within - covariances) / total).at[0].set(1)
    pairs = jax.lax.cummin(correlations.reshape(-1, 2).sum(axis=1)).clip(0)
    effective = chains.size / jnp.maximum(2 * pairs.sum() - 1, 1 / np.log10(chains.size))
    return jnp.where(total > 0, effective, chains.size)
