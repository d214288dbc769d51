"""Run any sampler: chains under `vmap`, steps under `scan`, in chunks that fit in memory."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxcr.inference.accuracy import Probed
from jaxcr.inference.device import Calls, Program, alone, batch_size, checked_work
from jaxcr.inference.hardware import CPU, hardware
from jaxcr.inference.modes.multistart import Search
from jaxcr.inference.progress import Progress
from jaxcr.inference.proposal.weights import Sample
from jaxcr.inference.traced_summary import Table
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.randomness import HostRandom, as_key, random_keys, uniforms
from jaxcr.samplers.base import Record, Sampler


@dataclass(frozen=True)
class Schedule:
    """What the user asked of a run. None leaves the choice to the method."""

    rng: np.random.Generator
    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    progress: Progress = field(default_factory=Progress)
    float32: bool = False
    ess: int | None = None  # Without `draws`, run only until every parameter has this many.
    is_stacked: bool = False  # Whether it is one of many, whose calls are made together.
    first_pass: Any = None  # If so, what its stack's one program has found;
    search: Search | None = None  # or only the mode, where the parameters are many.
    dispersion: float = 1.0  # By which the log likelihood is divided
    is_of_a_set: bool = False  # Whether other models are fitted too, which may share its programs.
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
    proposed: Sample | None = None  # All that was proposed, if that needed no state.
    probed: Probed | None = None  # The density under two rules, if the same program gave it.


class Ends(NamedTuple):
    """Where chains stopped, a row for each."""

    setup: str  # The sampler, in words.
    positions: np.ndarray
    states: np.ndarray  # Flattened. The fits of a batch keep none.


class Chains:
    """A sampler's chains, which can be run on. No length is part of a compiled program.

    A scan keeps only one core of a CPU busy, so there a lone fit shares its chains between threads.
    `bare` chains leave out the values that would be drawn afterwards, such as N.
    """

    def __init__(
        self,
        sampler: Sampler,
        starts: Starts,
        warmup: int,
        schedule: Schedule,
        label: str,
        bare: bool = False,
        is_stacked: bool = False,
    ) -> None:
        sizes = hardware()
        lanes = 1 if is_stacked else math.gcd(schedule.chains, sizes.lanes)
        each = schedule.chains // lanes
        most = CPU.chunk // 2 if schedule.is_stacked else sizes.chunk  # A batch's runs are short.
        steps = batch_size(
            checked_work(each * sampler.work), np.clip(most // each, 1, sampler.most_steps)
        )
        runs = max(sizes.stacked_steps // steps, 1) if is_stacked else 1
        self._steps = runs * steps
        self._sampler, self._warmup, self._schedule, self._label = sampler, warmup, schedule, label
        work, float32 = each * sampler.work * steps, schedule.float32
        self._init = Program(_init, sampler, work=work, float32=float32)
        self._advance = Program(_advance, sampler, runs, steps, work=work, float32=float32)
        rows = np.arange(schedule.chains).reshape(lanes, -1) % len(starts.positions)
        self._lanes = [
            _Lane(Starts(*(array[chains] for array in starts)), rng)
            for chains, rng in zip(rows, schedule.rng.spawn(lanes), strict=True)
        ]
        self._bare, self._is_stacked, self._stop = bare, is_stacked, threading.Event()

    def rounded(self, draws: int) -> int:
        """The most draws that take no longer than these."""
        return draws + -(self._warmup + draws) % self._steps

    def compile(self) -> None:
        """Have the programs ready for any chains like these."""
        state = self._init(self._lanes[0].starts)
        self._advance.compile(random_keys(self._lanes[0].rng), state)

    def drawn(self, draws: int, progress: str = "") -> Calls[Trace]:
        """As `run`; but if they are stacked, their calls are handed over."""
        if not self._is_stacked:
            return self.run(draws, progress)
        return jax.tree.map(
            np.ascontiguousarray, (yield from self._run_lane(self._lanes[0], draws))
        )

    def run(self, draws: int, progress: str = "") -> Trace:
        """The first `draws` after the warm-up, of which those not yet made are made now.

        Args:
            progress: Words for the end of the bar.
        """
        schedule = self._schedule
        total, done = (schedule.chains * x for x in (self._warmup + draws, self._lanes[0].done))
        pool = ThreadPoolExecutor(len(self._lanes))
        try:
            with schedule.progress.steps(self._label, total, done, progress) as bar:
                traces = list(
                    pool.map(lambda lane: alone(self._run_lane(lane, draws, bar)), self._lanes)
                )
        except BaseException:
            self._stop.set()
            raise
        finally:
            pool.shutdown(wait=False)  # After Ctrl-C, a thread may be in a long compilation.
        return jax.tree.map(_stack_chains, *traces)

    def completed(self, trace: Trace) -> tuple[Values, Table]:
        """Its values, and any of their rows in a summary that are known already."""
        return trace.values, {}

    def ends(self, setup: str) -> Ends:
        positions = np.concatenate([lane.chunks[-1][0].position[-1] for lane in self._lanes])
        if self._is_stacked:
            return Ends(setup, positions, positions[:, :0])
        return Ends(
            setup, positions, np.concatenate([_raveled(lane.state) for lane in self._lanes])
        )

    def resume(self, ends: Ends, setup: str) -> None:
        """Go on from their very states if the sampler is the same, or else warm up from there."""
        if ends.positions.shape[1] != self._lanes[0].starts.positions.shape[1]:
            return
        shares = (np.split(array, len(self._lanes)) for array in ends[1:])
        float32, restored = self._schedule.float32, []
        for lane, positions, states in zip(self._lanes, *shares, strict=True):
            lane.starts = lane.starts._replace(positions=positions)
            fresh = self._init(lane.starts)
            if setup == ends.setup and _raveled(fresh).shape == states.shape:
                state = _unraveled(states, fresh)
                found = Program(_positions, self._sampler, work=1, float32=float32)(state)
                if np.allclose(found, positions, rtol=1e-4, atol=1e-6):
                    restored.append(state)
        if len(restored) == len(self._lanes):
            self._warmup = 1  # For the running totals to start from.
            for lane, state in zip(self._lanes, restored, strict=True):
                lane.state = state

    def _run_lane(self, lane: "_Lane", draws: int, bar: tqdm | None = None) -> Calls[Trace | None]:
        steps, warmup = self._steps, self._warmup
        if lane.state is None:
            lane.state = yield self._init, (lane.starts,)
        while lane.done < warmup + draws:
            if self._stop.is_set():
                return None
            lane.state, output = yield self._advance, (random_keys(lane.rng), lane.state)
            record, values = jax.tree.map(np.asarray, output)
            if lane.done + steps >= warmup:  # The warm-up's last chunk holds its running totals.
                record = jax.tree.map(lambda array: np.asarray(array, float), record)
                if not self._bare:
                    values |= self._sampler.complete(lane.random, record.rest)
                lane.chunks.append((record, values))
            if bar is not None:
                bar.update(len(lane.starts.positions) * min(steps, warmup + draws - lane.done))
            lane.done += steps
        record, values = jax.tree.map(lambda *parts: np.concatenate(parts), *lane.chunks)
        stats = {name: np.diff(count, axis=0, prepend=0) for name, count in record.counts.items()}
        stats |= record.stats or {}
        first = warmup - max(warmup - 1, 0) // steps * steps
        trace = Trace(values, record.position, record.rest, stats)
        return jax.tree.map(lambda array: array[first:][:draws].swapaxes(0, 1), trace)


class _Lane:
    """The chains that one thread runs."""

    def __init__(self, starts: Starts, rng: np.random.Generator) -> None:
        self.starts, self.rng, self.random = starts, rng, HostRandom(rng.spawn(1)[0])
        self.done = 0
        self.state: Any = None
        self.chunks: list[tuple[Record, Values]] = []


def _raveled(state: Any) -> np.ndarray:
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(state)]
    return np.hstack([leaf.reshape(len(leaf), leaf[0].size) for leaf in leaves])


def _unraveled(rows: np.ndarray, like: Any) -> Any:
    leaves, tree = jax.tree.flatten(like)
    parts = np.split(rows, np.cumsum([leaf.size // len(rows) for leaf in leaves])[:-1], axis=1)
    pairs = zip(parts, leaves, strict=True)
    return jax.tree.unflatten(tree, [x.reshape(leaf.shape).astype(leaf.dtype) for x, leaf in pairs])


def _stack_chains(*parts: np.ndarray) -> np.ndarray:
    """Into C order, in one copy."""
    shape = sum(map(len, parts)), *parts[0].shape[1:]
    return np.concatenate(parts, out=np.empty(shape, parts[0].dtype))


def flat(array: np.ndarray) -> np.ndarray:
    """Pool the chains."""
    return array.reshape(len(array) * array.shape[1], *array.shape[2:])


def strongly_typed(state: Any) -> Any:
    """A weakly typed leaf would come back from a step strongly typed, and compile it twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)


def _init(sampler: Sampler, starts: Starts) -> Any:
    return strongly_typed(jax.vmap(sampler.init)(*starts))


def _positions(sampler: Sampler, state: Any) -> Array:
    return jax.vmap(sampler.record)(state).position


def _advance(
    sampler: Sampler, runs: int, steps: int, key: Array, state: Any
) -> tuple[Any, tuple[Record, Values]]:
    """The last state; and the records and values, as (runs * steps, chains, ...)."""
    keys = key + np.arange(runs, dtype=np.uint32)[:, None]
    state, made = jax.lax.scan(partial(_run, sampler, steps), state, keys)
    return state, jax.tree.map(lambda x: x.reshape(runs * steps, *x.shape[2:]), made)


def _run(sampler: Sampler, steps: int, state: Any, key: Array) -> tuple[Any, tuple[Record, Values]]:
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
    positions = record.position.reshape(steps * chains, -1)
    return sampler.pooled(state), (record, by_step(jax.vmap(sampler.values)(positions)))
