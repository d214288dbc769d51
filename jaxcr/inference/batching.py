"""Run many fits at once, with their calls to the device stacked under `vmap`.

A task hands over the programs that do nearly all of a fit's arithmetic: usually the one of
`first_pass.py`; or a pilot, chains and a summary. Each waits until enough others have made the same
call on arrays of the same shapes, so those that need another K, M or method form their own stacks.

A stack's height depends only on the call, and is padded where tasks are too few. A task's result
therefore does not depend on which others ran beside it, or on how many devices there are.
"""

import bisect
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxcr.inference.cache import keep_programs
from jaxcr.inference.device import (
    Calls,
    Code,
    Program,
    batch_size,
    compiler_options,
    map_wanted,
    narrowed,
)
from jaxcr.inference.hardware import Hardware, Scope, entering, running_on, with_one_numpy_thread
from jaxcr.inference.transfers import Packed, Packing, pack, stacked
from jaxcr.parameters.arrays import Array

_STAGES = 8  # How many stacks' worth of tasks may be under way.
_ROOM = 2**18  # Numbers. A task that holds more counts as so many more tasks, to bound the memory.
_COMPILING = threading.Lock()

Task = tuple[Any, Callable[[], Calls[Any]]]
"""A key, and what starts the work."""


class Done(NamedTuple):
    key: Any
    result: Any  # What the task returned, or the exception that it raised.
    seconds: float  # Its own, and its share of each call's, with compilation left out.


def together(
    tasks: Iterable[Task], hardware: Hardware, batch: int | None = None, threads: int | None = None
) -> Iterator[list[Done]]:
    """Run keyed tasks in float64, and give what has finished, at least twice a second.

    Tasks are taken only as they are needed, so memory does not grow with their number.

    Args:
        batch: The most tasks in one call on one device.
        threads: The most calls at once. With 1 they are made in the caller's thread.
    """
    keep_programs()
    scheduler = _Scheduler(iter(tasks), hardware, batch, threads)
    try:
        with with_one_numpy_thread():
            while (finished := scheduler.proceed()) is not None:
                yield finished
    finally:
        scheduler.close()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Kind(NamedTuple):
    """Calls of one kind can be stacked."""

    code: Code
    packing: Packing
    height: int  # Of a stack on one device,
    abreast: int  # and how many of those are under one `vmap`.

    def apply(self, is_wanted: Array, *numbers: Array) -> Any:
        """To a stack of packed arguments."""

        def one(row: tuple[Array, ...]) -> Any:
            return self.code.apply(*self.packing.unpack(*row))

        return map_wanted(one, numbers, is_wanted, self.abreast)


class _Call(NamedTuple):
    kind: _Kind
    arguments: Packed


@dataclass
class _Started:
    key: Any
    age: int
    work: Calls[Any]
    scope: Scope
    seconds: float = 0.0
    load: int = 1  # The tasks that it counts as.
    call: Any = None


class _InPlace(Executor):
    """Where every core is busy, a second thread only fights the first for the GIL."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future:
        future: Future = Future()
        try:
            future.set_result(function(*arguments, **named))
        except Exception as error:
            future.set_exception(error)
        return future


class _Scheduler:
    """The tasks all run in the caller's thread. Other threads only wait on the device.

    Two threads of Python are slower than one, because NumPy hands the GIL over at every call.
    """

    def __init__(
        self, tasks: Iterator[Task], hardware: Hardware, batch: int | None, threads: int | None
    ) -> None:
        self.hardware, self.batch = hardware, batch or hardware.stack
        # A scan fills only one core of a CPU. A GPU needs one call in hand and one on its way.
        self.threads = threads or (cores() if hardware.name == "cpu" else 2)
        self.pool = _InPlace() if threads == 1 else ThreadPoolExecutor(self.threads)
        self.devices, self.fresh = hardware.devices, enumerate(tasks)
        self.waiting: dict[_Kind, list[_Started]] = {}
        self.calling: dict[Future, list[_Started]] = {}

    def proceed(self) -> list[Done] | None:
        """Do the most pressing thing, and give the tasks that it finished; None if all have."""
        groups, spare = self.waiting.values(), self.threads - len(self.calling)
        full = [group for group in groups if len(group) >= self._height(group)]
        if full and spare >= 0:  # One call more than there are threads keeps them from idling.
            return self._submit(full)
        answered = next((call for call in self.calling if call.done()), None)
        if answered:
            return self._answer(answered)
        loads = [task.load for group in (*groups, *self.calling.values()) for task in group]
        most = max(_STAGES, 2 * self.threads) * len(self.devices) * self.batch
        room = sum(loads) < most or len(loads) <= self.threads * len(self.devices)
        if not full and room and (fresh := next(self.fresh, None)):
            age, (key, start) = fresh
            return self._resume(_Started(key, age, start(), Scope(self.hardware)), None)
        if groups and spare > 0:
            return self._submit(groups)
        if self.calling:
            wait(self.calling, 0.5, FIRST_COMPLETED)
            return []
        return None

    def close(self) -> None:
        self.pool.shutdown(cancel_futures=True)
        for group in (*self.waiting.values(), *self.calling.values()):
            for task in group:
                task.work.close()

    def _height(self, group: list[_Started]) -> int:
        return group[0].call.kind.height * len(self.devices)

    def _submit(self, groups: Iterable[list[_Started]]) -> list[Done]:
        """Start the call of the oldest task among these."""
        group = min(groups, key=lambda group: group[0].age)
        height = self._height(group)
        tasks, group[:] = group[:height], group[height:]
        calls = [task.call for task in tasks + tasks[:1] * (height - len(tasks))]
        with jax.default_device(self.devices[0]):
            kind, numbers = calls[0].kind, stacked([call.arguments for call in calls])
        if not group:
            del self.waiting[kind]
        call = self.pool.submit(
            _call, kind, (np.arange(height) < len(tasks), *numbers), self.hardware
        )
        self.calling[call] = tasks
        return []

    def _answer(self, call: Future) -> list[Done]:
        tasks, finished = self.calling.pop(call), []
        error = call.exception()
        if error:
            return [Done(task.key, error, task.seconds) for task in tasks]
        outputs, tree, seconds = call.result()
        for task, row in zip(tasks, zip(*outputs, strict=True), strict=False):
            task.seconds += seconds / len(tasks)
            finished += self._resume(task, tree.unflatten(row))
        return finished

    def _resume(self, task: _Started, answer: Any) -> list[Done]:
        start = time.perf_counter()
        try:
            with entering(task.scope):
                task.call = self._packed(*task.work.send(answer))
        except Exception as end:  # Whatever befalls one task must not end the others.
            result = end.value if isinstance(end, StopIteration) else end
            return [Done(task.key, result, task.seconds + time.perf_counter() - start)]
        task.seconds += time.perf_counter() - start
        task.load = max(task.load, task.call.arguments.size // _ROOM)
        group = self.waiting.setdefault(task.call.kind, [])
        bisect.insort(group, task, key=lambda task: task.age)
        return []

    def _packed(self, program: Program, arguments: tuple) -> _Call:
        with jax.default_device(self.devices[0]):
            packed = pack((program.subject, arguments))
        work, turns = program.work + packed.size, self.hardware.turns
        height = batch_size(packed.size + work // turns, self.batch)
        widest = max(self.batch, self.hardware.stack, turns) // turns
        abreast = batch_size(work * turns, min(height, widest))
        # Bulky arrays must be copied to be stacked, which pays only for those that run abreast.
        kind = _Kind(program.code, packed.packing, abreast if packed.bulky else height, abreast)
        return _Call(kind, packed)


def _call(kind: _Kind, numbers: tuple[Array, ...], hardware: Hardware) -> tuple:
    """The stacked outputs, their tree, and the seconds that they took."""
    if kind.code.float32:
        numbers = tuple(map(narrowed, numbers))
    with running_on(hardware), jax.enable_x64(not kind.code.float32):
        with _COMPILING:
            shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in numbers)
            program = _compiled(kind, shapes, hardware)
        start = time.perf_counter()
        outputs, made = jax.tree.flatten(program(*numbers))
        return list(map(np.asarray, outputs)), made, time.perf_counter() - start


@lru_cache(maxsize=256)
def _compiled(kind: _Kind, shapes: tuple, hardware: Hardware) -> Callable[..., Any]:
    function: Callable[..., Any] = kind.apply
    devices = hardware.devices
    if len(devices) > 1:
        mesh, rows = Mesh(np.array(devices), ("data",)), PartitionSpec("data")
        function = jax.shard_map(
            function, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False
        )
    with jax.default_device(devices[0]):
        return jax.jit(function).lower(*shapes).compile(compiler_options(hardware.name))
