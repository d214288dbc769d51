"""Run any sampler: chains under `vmap`, steps under `scan`, in chunks that fit in memory."""

import math
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxcr.design.arrays import Array, Values
from jaxcr.design.randomness import HostRandom, as_key, random_keys, uniforms
from jaxcr.samplers.base import Record, Sampler

BUDGET = 2**21
"""Array elements in one batch. Far more would fit in memory, but large batches run slower."""

_MOST_DRAWS = 2048  # In one chunk, over its chains.
_LANES = 2


@dataclass(frozen=True)
class Schedule:
    """What the user asked of a run. None leaves the choice to the method."""

    rng: np.random.Generator
    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    progress: bool | None = False
    unreviewed: bool = False  # The user runs the chains, so a doubtful setup gets no second chance.


class Starts(NamedTuple):
    """Records from which chains may start, a row for each."""

    positions: np.ndarray
    rest: np.ndarray


class Trace(NamedTuple):
    """The kept steps, on the host. Every array begins with the axes (chain, draw)."""

    values: Values
    positions: np.ndarray
    rest: np.ndarray
    stats: Values
    reports: Values


def run_chains(
    sampler: Sampler, starts: Starts, warmup: int, draws: int, schedule: Schedule, label: str
) -> Trace:
    """Run the schedule's chains. No length is part of a compiled program.

    A scan keeps only one core of a CPU busy, so there the chains are shared between threads.
    """
    # Until glibc has freed one large block, it returns every array's pages to the system, and
    # faulting them in again takes a tenth of a quick fit. These pages are never touched.
    np.empty(30_000_000, dtype=np.uint8)
    lanes = math.gcd(schedule.chains, _LANES) if jax.default_backend() == "cpu" else 1
    rows = np.arange(schedule.chains).reshape(lanes, -1) % len(starts.positions)
    with _progress(schedule.progress, schedule.chains * (warmup + draws), label) as bar:
        run = _Run(sampler, warmup, draws, bar)
        own_starts = [Starts(*(array[own] for array in starts)) for own in rows]
        with ThreadPoolExecutor(lanes) as pool:
            try:
                traces = list(pool.map(run.lane, own_starts, schedule.rng.spawn(lanes)))
            finally:
                run.stop.set()
    return jax.tree.map(_stack_chains, *traces)


def _stack_chains(*parts: np.ndarray) -> np.ndarray:
    """Into C order, in one copy."""
    shape = sum(map(len, parts)), *parts[0].shape[1:]
    return np.concatenate(parts, out=np.empty(shape, parts[0].dtype))


class _Run:
    """What the threads of one run share."""

    def __init__(self, sampler: Sampler, warmup: int, draws: int, bar: tqdm) -> None:
        self.sampler, self.warmup, self.draws, self.bar = sampler, warmup, draws, bar
        self.tree, self.leaves = arguments(sampler)
        self.x64 = in_float64()
        self.stop = threading.Event()

    def lane(self, starts: Starts, rng: np.random.Generator) -> Trace | None:
        with jax.enable_x64(self.x64):  # The setting belongs to a thread.
            return self._lane(starts, rng)

    def _lane(self, starts: Starts, rng: np.random.Generator) -> Trace | None:
        chains, total = len(starts.positions), self.warmup + self.draws
        steps = batch_size(chains * self.sampler.work, max(_MOST_DRAWS // chains, 1))
        state, chunks = _init(self.tree, self.leaves, starts), []
        random = HostRandom(rng.spawn(1)[0])
        for done in range(0, total, steps):
            if self.stop.is_set():
                return None
            state, output = _advance(self.tree, steps, self.leaves, random_keys(rng), state)
            record, values, reports = jax.tree.map(np.asarray, output)
            if done + steps >= self.warmup:  # The warm-up's last chunk holds its running totals.
                values |= self.sampler.complete(random, record.rest)
                chunks.append((record, values, reports))
            self.bar.update(chains * min(steps, total - done))
        record, values, reports = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
        stats = {name: np.diff(count, axis=0, prepend=0) for name, count in record.counts.items()}
        first = self.warmup - max(self.warmup - 1, 0) // steps * steps
        trace = Trace(values, record.position, record.rest, stats, reports)
        return jax.tree.map(lambda array: array[first:][: self.draws].swapaxes(0, 1), trace)


def arguments(pytree: Any) -> tuple[Any, list[Array]]:
    """A pytree ready for many calls: flat, since NumPyro flattens slowly, and on the device."""
    leaves, tree = jax.tree.flatten(pytree)
    return tree, leaves if jax.default_backend() == "cpu" else jax.device_put(leaves)


def batch_size(work: int, most: int) -> int:
    """The largest power of two, up to `most`, of such pieces of work that fit in the budget."""
    return 1 << (int(np.clip(BUDGET // max(work, 1), 1, most)).bit_length() - 1)


def map_batched(function: Callable[[Any], Any], inputs: Array, work: int) -> Any:
    """`vmap`, but a budget's worth at a time."""
    size = batch_size(work, len(inputs))
    if size == len(inputs):
        return jax.vmap(function)(inputs)
    return jax.lax.map(function, inputs, batch_size=size)


def flat(array: np.ndarray) -> np.ndarray:
    """Pool the chains."""
    return array.reshape(-1, *array.shape[2:])


def in_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def strongly_typed(state: Any) -> Any:
    """A weakly typed leaf would come back from a step strongly typed, and compile it twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)


@partial(jax.jit, static_argnums=0)
def _init(tree: Any, leaves: list[Array], starts: Starts) -> Any:
    return strongly_typed(jax.vmap(tree.unflatten(leaves).init)(*starts))


@partial(jax.jit, static_argnums=(0, 1))
def _advance(
    tree: Any, steps: int, leaves: list[Array], key: Array, state: Any
) -> tuple[Any, tuple[Record, Values, Values]]:
    """The last state; and the records, values and reports, as (steps, chains, ...)."""
    sampler: Sampler = tree.unflatten(leaves)
    chains = len(jax.tree.leaves(state)[0])

    def step(state: Any, prepared: Any) -> tuple[Any, Record]:
        state = jax.vmap(sampler.move)(prepared, state)
        return state, jax.vmap(sampler.record)(state)

    def by_step(arrays: Any) -> Any:
        return jax.tree.map(lambda a: a.reshape(steps, chains, *a.shape[1:]), arrays)

    # Steps and chains are batched as one axis, which XLA vectorises better than two.
    uniform = uniforms(as_key(key), *((steps * chains, *shape) for shape in sampler.needs))
    prepared = jax.vmap(sampler.prepare)(uniform)
    state, record = jax.lax.scan(step, state, by_step(prepared))
    values = jax.vmap(sampler.values)(record.position.reshape(steps * chains, -1))
    return state, (record, by_step(values), by_step(jax.vmap(sampler.report)(prepared)))


def _progress(wanted: bool | None, total: int, label: str) -> tqdm:
    """By default a bar appears only once a run has taken a few seconds."""
    return tqdm(
        total=total,
        desc=label,
        unit="step",
        file=sys.stderr,
        disable=wanted is False,
        delay=0 if wanted else 8,
        mininterval=0.2 if sys.stderr.isatty() else 2,
        smoothing=0.1,
        leave=False,
    )
