"""What a user sees on standard error while waiting."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from tqdm import tqdm


@dataclass
class Progress:
    """One fit's line: a bar while chains run, and a clock while it searches or compiles."""

    wanted: bool | None = False  # None shows it only after a few seconds.
    begun: float = field(default_factory=time.monotonic)
    is_counting: bool = False

    @contextmanager
    def steps(self, label: str, total: int, done: int, words: str) -> Iterator[tqdm]:
        self.is_counting = True
        try:
            with self._line(total, label, initial=done, postfix=words) as bar:
                yield bar
        finally:
            self.is_counting = False

    @contextmanager
    def ticking(self) -> Iterator[None]:
        is_over = threading.Event()

        def tick() -> None:
            with self._line(None, "fitting", bar_format="{desc} [{elapsed}]", miniters=0) as clock:
                while not is_over.wait(1):
                    if not self.is_counting:
                        clock.update(0)

        thread = threading.Thread(target=tick, daemon=True)
        thread.start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()

    def _line(self, total: int | None, label: str, **more: Any) -> tqdm:
        waited = time.monotonic() - self.begun
        return progress_bar(self.wanted, total, label, "step", waited, position=0, **more)


def progress_bar(
    wanted: bool | None, total: int | None, label: str, unit: str, waited: float = 0, **more: Any
) -> tqdm:
    """By default a bar appears only once a run has taken a few seconds, with those `waited`."""
    # A terminal wipes the bar when it ends, but a log keeps every redrawing.
    patience, interval = (3, 0.2) if sys.stderr.isatty() else (8, 2)
    return tqdm(
        total=total,
        desc=label,
        unit=unit,
        file=sys.stderr,
        disable=wanted is False,
        delay=0 if wanted else max(patience - waited, 0.01),
        mininterval=interval,
        leave=False,
        **{"smoothing": 0.1} | more,
    )
