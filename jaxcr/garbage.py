"""A pause in Python's search for cycles, for work that makes many objects and little garbage."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collection() -> Iterator[None]:
    """That search would double the time of a long read, and slows imports too."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            if not gc.get_freeze_count():  # What was made joins the oldest objects unsearched.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
