"""Run any sampler: chains under `vmap`, steps under `scan`, in chunks that fit in memory."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from jaxcr.design.arrays import Array, Values
from jaxcr.design.randomness import HostRandom
from jaxcr.samplers.base import Record, Sampler

BUDGET = 2**21
"""Array elements in one batch. Far more would fit in memory, but these stay in a CPU's cache."""

_MOST_STEPS = 4096


@dataclass(frozen=True)
class Schedule:
    """What the user asked of a run. None leaves the choice to the method."""

    rng: np.random.Generator
    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    progress: bool | None = False
    unreviewed: bool = False  # The user runs the chains, so a doubtful setup gets no second chance.


class Trace(NamedTuple):
    """The kept steps, on the host. Every array begins with the axes (chain, draw)."""

    values: Values
    positions: np.ndarray
    rest: np.ndarray
    stats: Values
    extras: Values


def run_chains(
    sampler: Sampler, starts: np.ndarray, warmup: int, draws: int, schedule: Schedule, label: str
) -> Trace:
    """Run a chain from each row of `starts`. No length is part of a compiled program."""
    chains, total, rng = len(starts), warmup + draws, schedule.rng
    steps = batch_size(chains * sampler.work, max(_MOST_STEPS // chains, 1))
    on_device = jax.device_put(sampler)
    state = _init(on_device, random_keys(rng, chains), starts)
    chunks = []
    with _progress(schedule.progress, total, label) as bar:
        for done in range(0, total, steps):
            state, output = _advance(on_device, random_keys(rng, steps, chains), state)
            record, values = jax.device_get(output)
            # The chunk that ends the warm-up is kept too, for its running totals.
            if done + steps >= warmup:
                values |= sampler.complete(HostRandom(rng), record.rest)
                chunks.append((record, values))
            bar.update(min(steps, total - done))
    record, values = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
    stats = {name: np.diff(count, axis=0, prepend=0) for name, count in record.counts.items()}
    first = warmup - max(warmup - 1, 0) // steps * steps
    trace = Trace(values, record.position, record.rest, stats, record.extras)
    return jax.tree.map(lambda a: np.ascontiguousarray(a[first:][:draws].swapaxes(0, 1)), trace)


def batch_size(work: int, most: int) -> int:
    """The largest power of two, up to `most`, of such pieces of work that fit in the budget."""
    return 1 << (int(np.clip(BUDGET // max(work, 1), 1, most)).bit_length() - 1)


def map_batched(function: Callable[[Any], Any], inputs: Array, work: int) -> Any:
    """`vmap`, but a budget's worth at a time."""
    return jax.lax.map(function, inputs, batch_size=batch_size(work, len(inputs)))


def random_keys(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """The data of JAX keys. Drawing them here spares compiling a second generator."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def as_key(data: Array) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def flat(array: np.ndarray) -> np.ndarray:
    """Pool the chains."""
    return array.reshape(-1, *array.shape[2:])


@jax.jit
def _init(sampler: Sampler, keys: Array, starts: Array) -> Any:
    state = jax.vmap(sampler.init)(as_key(keys), starts)
    # A weakly typed leaf would come back strongly typed, and compile `_advance` twice.
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)


@partial(jax.jit, donate_argnums=2)
def _advance(sampler: Sampler, keys: Array, state: Any) -> tuple[Any, tuple[Record, Values]]:
    """(steps, chains) of keys in; the last state, and as many records and values, out."""

    def step(state: Any, prepared: Any) -> tuple[Any, Record]:
        state = jax.vmap(sampler.move)(prepared, state)
        return state, jax.vmap(sampler.record)(state)

    state, record = jax.lax.scan(step, state, _over_steps(sampler.prepare, as_key(keys)))
    return state, (record, _over_steps(sampler.values, record.position))


def _over_steps(function: Callable[[Array], Any], inputs: Array) -> Any:
    """Map over (steps, chains) as one axis, which XLA vectorises better than two."""
    outputs = jax.vmap(function)(inputs.reshape(-1, *inputs.shape[2:]))
    return jax.tree.map(lambda a: a.reshape(*inputs.shape[:2], *a.shape[1:]), outputs)


def _progress(wanted: bool | None, total: int, label: str) -> tqdm:
    """By default a bar appears only once a run has taken a few seconds."""
    return tqdm(
        total=total,
        desc=label,
        unit="step",
        file=sys.stderr,
        disable=wanted is False,
        delay=0 if wanted else 4,
        mininterval=0.2 if sys.stderr.isatty() else 2,
        leave=False,
    )
