"""What shortens the wait of a process that makes one fit and ends."""

import gc
import os
import sys
from contextlib import suppress
from typing import NoReturn


def hurry() -> None:
    gc.set_threshold(200_000)  # Imports make many objects, and little garbage.
    # Its every program is jaxcr's, so even the smallest are worth keeping.
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def leave(status: int) -> NoReturn:
    """End without taking JAX apart, or waiting for a thread that Ctrl-C left compiling."""
    for stream in sys.stdout, sys.stderr:
        with suppress(OSError):
            stream.flush()
    os._exit(status)
