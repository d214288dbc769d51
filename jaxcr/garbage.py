"""A pause in Python's search for cycles, for work that makes many objects and little garbage."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_MANY = 100_000  # Objects


@contextmanager
def without_collection() -> Iterator[None]:
    """That search would double the time of a long read, and slows imports too."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            if gc.get_count()[0] > _MANY and not gc.get_freeze_count():
                gc.freeze()  # And back: what was made then joins the oldest objects unsearched.
                gc.unfreeze()
            gc.enable()
