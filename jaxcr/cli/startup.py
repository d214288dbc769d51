"""What shortens the wait of a process that makes one fit and ends."""

import gc
import os
import platform
import sys
import warnings
from contextlib import suppress
from typing import NoReturn

import platformdirs


def hurry() -> None:
    """Call it first, for it may start the process again."""
    if os.name == "posix" and "PYTHONHASHSEED" not in os.environ:
        # NumPyro orders a prior's arrays by their names' hashes, so no program would be seen twice.
        command = [sys.executable, *sys.orig_argv[1:]]
        with suppress(OSError):
            os.execve(sys.executable, command, os.environ | {"PYTHONHASHSEED": "0"})
    gc.set_threshold(200_000)  # Imports make many objects, and little garbage.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # A program is compiled for one processor, and the hosts of a cluster share a home.
        folder = platformdirs.user_cache_path("jaxcr", appauthor=False) / platform.node()
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # A cache that is damaged, or cannot be written, only means compiling again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def leave(status: int) -> NoReturn:
    """End without taking JAX apart, or waiting for a thread that Ctrl-C left compiling."""
    for stream in sys.stdout, sys.stderr:
        with suppress(OSError):
            stream.flush()
    os._exit(status)
