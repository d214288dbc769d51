"""Whether the default models' intervals cover the truth on sparse studies.

`python -m bench.defaults ROW ...` runs some rows alone. Each is saved in build/defaults/ as it
ends, and the table has all that are there.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jaxcr
from bench import measure
from bench.sparse_studies import ROWS, Row

_REPLICATES = 50
_SAVED = Path("build/defaults")


def defaults(*names: str) -> None:
    _SAVED.mkdir(parents=True, exist_ok=True)
    for name in names or ROWS:
        start = time.perf_counter()
        intervals(ROWS[name], _REPLICATES).to_csv(_SAVED / f"{name}.csv", index=False)
        print(f"`{name}` took {time.perf_counter() - start:.0f} s.", flush=True)
    files = {row.title: _SAVED / f"{name}.csv" for name, row in ROWS.items()}
    found = {title: pd.read_csv(file) for title, file in files.items() if file.exists()}
    rows = [
        [
            title,
            *(f"{own[k].median():.3g}" for k in ("truth", "median")),
            f"{covers(own).mean():.0%}",
        ]
        for title, own in found.items()
    ]
    measure.show(
        f"Over {_REPLICATES} studies each", ["Reported", "Truth", "Estimate", "Covers"], rows
    )
    if short := [title for title, own in found.items() if not is_enough(covers(own))]:
        raise SystemExit(f"These cover too seldom: {'; '.join(short)}.")


def intervals(row: Row, replicates: int) -> pd.DataFrame:
    """For each replicate. One that could not be fitted has none, and so does not cover."""
    tables, truths = zip(
        *map(row.simulate, np.random.default_rng(0).spawn(replicates)), strict=True
    )
    with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):  # It excuses nothing.
        found = jaxcr.fit_many(
            row.model,
            [row.read(table) for table in tables],
            seed=1,
            reduce=lambda fit: np.quantile(row.reported(fit.draws), [0.5, 0.025, 0.975]).tolist(),
            batch=row.batch,
            progress=False,
        )
    ends = [own or [np.nan] * 3 for own in found]
    return pd.DataFrame(ends, columns=["median", "low", "high"]).assign(truth=truths)


def covers(found: pd.DataFrame) -> pd.Series:
    return found["truth"].between(found["low"], found["high"])


def is_enough(covered: pd.Series) -> bool:
    """For a coverage of 90%, which would fall so short only once in twenty runs."""
    return bool(stats.binom.cdf(covered.sum(), len(covered), 0.9) > 0.05)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(ROWS):
        raise SystemExit(f"There is no row {unknown.pop()!r}. The rows: {', '.join(ROWS)}.")
    defaults(*sys.argv[1:])
