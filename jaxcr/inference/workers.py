"""Share many tasks between processes, each of which batches its own.

A quick fit spends longer in Python than on the device, and one process runs Python on one core.
So it pays on a GPU too, which the processes then share.
"""

import itertools
import math
import os
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import replace
from typing import NamedTuple

import jax

from jaxcr.inference.batching import Done, Task, cores, together
from jaxcr.inference.hardware import Hardware

_WORTH_STARTING = 500  # Tasks. A process takes seconds to import JAX, and compiles for itself.
_MOST_PROCESSES = 8  # Unless the user asks for more. Each holds about 0.5 GB.
_LEAST, _MOST, _SECONDS = 16, 128, 3  # A share's tasks, and how long it should take.
_IDLE_SECONDS = 30  # For so long a process keeps its compiled programs for the next call.
_CARD_BYTES = 4 * 10**9  # What a process may need of a card: a few arrays that fill the budget.
_ON_ONE_CPU = {
    "JAX_PLATFORMS": "cpu",
    "JAX_NUM_CPU_DEVICES": "1",
    "JAX_CPU_ENABLE_ASYNC_DISPATCH": "0",
}
_SHARING_A_CARD = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


class Sharing(NamedTuple):
    """Where a batch runs. None leaves a number to be chosen."""

    hardware: Hardware
    batch: int | None = None
    processes: int | None = None


def perform(
    tasks: Iterable[Task], count: int | None, sharing: Sharing
) -> Generator[list[Done], None, None]:
    """As `together`, but in several processes where that pays.

    Args:
        count: The number of tasks, if it is known.
    """
    tasks, processes = iter(tasks), sharing.processes or _worthwhile(count, sharing.hardware)
    if processes > 1:
        tasks = itertools.chain((yield from _shared_out(tasks, count, sharing, processes)), tasks)
    yield from together(tasks, sharing.hardware, sharing.batch)


def _worthwhile(count: int | None, hardware: Hardware) -> int:
    """A process for each core, as far as the card has room."""
    if (count or 0) < _WORTH_STARTING:
        return 1
    memory = hardware.devices[0].memory_stats()  # A CPU has none.
    room = max(memory["bytes_limit"] // _CARD_BYTES, 1) if memory else _MOST_PROCESSES
    return min(cores(), _MOST_PROCESSES, room)


def _shared_out(
    tasks: Iterator[Task], count: int | None, sharing: Sharing, processes: int
) -> Generator[list[Done], None, list[Task]]:
    """Returns the tasks that were taken but not done, if one cannot be sent or a process dies."""
    import loky

    hardware, batch, _ = sharing
    if hardware.name == "cpu":
        hardware, environment, devices = replace(hardware, only=None), _ON_ONE_CPU, 1
    else:
        environment, devices = _SHARING_A_CARD, len(hardware.devices)
    pool = loky.get_reusable_executor(
        processes,
        timeout=_IDLE_SECONDS,
        initializer=_begin,
        initargs=(os.getpid(), hardware, jax.config.read("jax_cuda_visible_devices")),
        env=environment,
    )
    shares: dict[Future, list[Task]] = {}
    stack = max(batch or hardware.stack, _LEAST) * devices
    stack = min(stack, math.ceil(count / processes)) if count else stack  # So that each has work.
    size, share, left = float(stack), [], count or math.inf

    def next_share() -> list[Task]:
        """Whole stacks. Shares dwindle towards the end, so that the processes finish together."""
        most = min(size, _MOST, left / (2 * processes))
        return list(itertools.islice(tasks, stack * max(int(most / stack), 1)))

    try:
        while True:
            while len(shares) <= processes and (share := next_share()):
                future = pool.submit(_perform_share, share, hardware, batch)
                shares[future], share, left = share, [], left - len(share)
            if not shares:
                return []
            finished: list[Done] = []
            for future in itertools.islice(wait(shares, 0.5, FIRST_COMPLETED).done, 1):
                finished = future.result()
                del shares[future]
                size = _SECONDS * len(finished) / sum(done.seconds for done in finished)
            yield finished
    except (BrokenExecutor, pickle.PicklingError) as error:
        cause = "one died" if isinstance(error, BrokenExecutor) else "a fit cannot be pickled"
        message = f"The work goes on in one process and not in {processes}, because {cause}."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
        return [*itertools.chain(*shares.values()), *share]
    finally:
        if shares:
            pool.shutdown(kill_workers=True)


def _perform_share(tasks: list[Task], hardware: Hardware, batch: int | None) -> list[Done]:
    threads = 1 if hardware.name == "cpu" else None  # On a CPU the other cores are taken.
    return list(itertools.chain.from_iterable(together(tasks, hardware, batch, threads)))


def _begin(parent: int, hardware: Hardware, cards: str) -> None:
    """Take the parent's cards. Leave Ctrl-C to it, and watch it, since it may be killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    jax.config.update("jax_cuda_visible_devices", cards)
    # A card that admits only one process fails here, and not in every fit.
    jax.device_put(0, hardware.devices[0])

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
