"""Share many tasks between processes, each of which batches its own.

A quick fit spends longer in Python than on the device, and one process runs Python on one core.
"""

import itertools
import math
import os
import pickle
import signal
import threading
import time
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait

import jax

from jaxcr.run.batching import Done, Task, cores, together
from jaxcr.run.hardware import on_cpu

_WORTH_STARTING = 500  # Tasks. A process takes seconds to import JAX, and compiles for itself.
_MOST_PROCESSES = 8  # Unless the user asks for more. Each holds about 0.5 GB.
_LEAST, _MOST, _SECONDS = 16, 128, 3  # A share's tasks, and how long it should take.
_IDLE_SECONDS = 30  # For so long a process keeps its compiled programs for the next call.


def perform(
    tasks: Iterable[Task], count: int | None, batch: int | None, processes: int | None
) -> Generator[list[Done], None, None]:
    """As `together`, but in several processes where that pays, which is on a lone CPU device.

    Args:
        count: The number of tasks, if it is known.
    """
    tasks = iter(tasks)
    if processes is None:
        processes = min(cores(), _MOST_PROCESSES) if (count or 0) >= _WORTH_STARTING else 1
    if processes > 1 and on_cpu() and jax.device_count() == 1:
        tasks = itertools.chain((yield from _shared_out(tasks, count, batch, processes)), tasks)
    yield from together(tasks, batch)


def _shared_out(
    tasks: Iterator[Task], count: int | None, batch: int | None, processes: int
) -> Generator[list[Done], None, list[Task]]:
    """Returns the tasks that were taken but not done, if one cannot be sent or a process dies."""
    import loky

    pool = loky.get_reusable_executor(
        processes,
        timeout=_IDLE_SECONDS,
        initializer=_end_with,
        initargs=(os.getpid(),),
        env={"JAX_PLATFORMS": "cpu", "JAX_CPU_ENABLE_ASYNC_DISPATCH": "0"},
    )
    shares: dict[Future, list[Task]] = {}
    size, share, left = float(_LEAST), [], count or math.inf

    def next_share() -> list[Task]:
        """Shares dwindle towards the end, so that the processes finish together."""
        most = min(size, _MOST, left / (2 * processes))
        return list(itertools.islice(tasks, _LEAST * max(int(most / _LEAST), 1)))

    try:
        while True:
            while len(shares) <= processes and (share := next_share()):
                future = pool.submit(_perform_share, share, batch)
                shares[future], share, left = share, [], left - len(share)
            if not shares:
                return []
            finished: list[Done] = []
            for future in itertools.islice(wait(shares, 0.5, FIRST_COMPLETED).done, 1):
                finished = future.result()
                del shares[future]
                size = _SECONDS * len(finished) / sum(done.seconds for done in finished)
            yield finished
    except (BrokenExecutor, pickle.PicklingError):
        return [*itertools.chain(*shares.values()), *share]
    finally:
        if shares:
            pool.shutdown(kill_workers=True)


def _perform_share(tasks: list[Task], batch: int | None) -> list[Done]:
    return list(itertools.chain.from_iterable(together(tasks, batch, threads=1)))


def _end_with(parent: int) -> None:
    """Leave Ctrl-C to the parent, and watch it, since it may be killed without warning."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
