"""The readers on 200,000 rows, beside pandas reading the same file as text."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bench import measure

_ROWS = 200_000


def reading() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = []
        for name, path, read in readers(Path(folder)):
            own, peer = _seconds(read), _seconds(partial(pd.read_csv, path, dtype=str))
            rows.append([name, f"{own:.2f}", f"{own / peer:.0f}"])
    measure.show(f"Reading {_ROWS:,} rows", ["Form", "s", "Times pandas.read_csv"], rows)


def readers(folder: Path) -> Iterator[tuple[str, Path, Callable[[], object]]]:
    """Each form's name, its file, and the call that reads it."""
    import jaxcr

    def saved(name: str, table: pd.DataFrame) -> Path:
        table.to_csv(folder / name, index=False)
        return folder / name

    rng = np.random.default_rng(0)
    caught, animals = (rng.random((_ROWS, 8)) < 0.5).astype(int), rng.integers(60_000, size=_ROWS)
    names, sexes = np.char.add("V", animals.astype(str)), np.array(["F", "M"])[animals % 2]
    masses, occasions = rng.normal(40, 5, _ROWS).round(2), rng.integers(1, 9, _ROWS)
    traits = {"id": np.char.add("V", np.arange(_ROWS).astype(str)), "sex": sexes, "mass": masses}
    histories = ["".join(map(str, row)) for row in caught]
    tables = {
        "a column per occasion": pd.DataFrame(caught).add_prefix("y").assign(**traits),
        "a ch column": pd.DataFrame({"ch": histories, **traits}),
        "a row per capture": pd.DataFrame({"tag": names, "occasion": occasions, "sex": sexes}),
        "a row per capture, by date": pd.DataFrame(
            {"tag": names, "date": np.datetime64("2024-06-12") + occasions, "sex": sexes}
        ),
    }
    for name, table in tables.items():
        path = saved(f"{name}.csv", table)
        yield name, path, partial(jaxcr.read_histories, path)
    (path := folder / "a.inp").write_text("".join(f"{history} 1;\n" for history in histories))
    yield "MARK", path, partial(jaxcr.read_histories, path)

    x, y = np.indices((40, 40)).reshape(2, -1) * 100
    traps = saved("traps.csv", pd.DataFrame({"detector": np.arange(1600), "x": x, "y": y}))
    where = rng.integers(1600, size=_ROWS)
    path = saved(
        "spatial.csv", pd.DataFrame({"animal": names, "occasion": occasions, "detector": where})
    )
    yield "spatial captures", path, partial(jaxcr.read_spatial, path, traps, detector="count")
    path = saved(
        "distances.csv", pd.DataFrame({"distance": masses, "size": occasions, "sex": sexes})
    )
    yield "distances", path, partial(jaxcr.read_distances, path)


def _seconds(call: Callable[[], object]) -> float:
    def once() -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(3))
