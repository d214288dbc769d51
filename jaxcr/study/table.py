"""A study's tables. The Monte Carlo errors are those of means over independent replicates."""

import itertools

import numpy as np
import pandas as pd

from jaxcr.study.checkpoints import Records
from jaxcr.study.spec import AXES

MEASURES = ("bias", "mse", "posterior_sd", "coverage", "width", "ess_per_second")
_SUMMARY = ("true", "mean", "sd", "median", "q2.5", "q97.5", "mcse", "ess", "r_hat", "ess_tail")
_CELL = list(AXES)


def by_replicate(description: dict, records: Records) -> pd.DataFrame:
    """A row for each parameter of each fit, and one with no parameter for each that failed."""
    cells = itertools.product(*(description[f"{axis}s"] for axis in AXES))
    places = {cell: place for place, cell in enumerate(cells)}
    rows = []
    for cell, index in sorted(records, key=lambda key: (places[key[0]], key[1])):
        record = records[cell, index]
        message = record["error"] or " ".join(record["warnings"])
        status = record["seconds"], bool(record["error"]), bool(record["warnings"]), message
        for name, row in (record["parameters"] or {"": {}}).items():
            rows.append((*cell, index, name, *map(row.get, _SUMMARY), *status))
    columns = [
        *AXES,
        "replicate",
        "parameter",
        *_SUMMARY,
        "seconds",
        "failed",
        "flagged",
        "message",
    ]
    kinds = dict.fromkeys([*_SUMMARY, "seconds"], float) | {"failed": bool, "flagged": bool}
    return pd.DataFrame(rows, columns=columns).astype(kinds)


def by_cell(fits: pd.DataFrame, estimate: str) -> pd.DataFrame:
    """Flagged fits count like any other: to leave them out would flatter the method."""
    error, true = fits[estimate] - fits["true"], fits["true"]
    terms = fits[[*AXES, "parameter", "true", "failed", "flagged"]].assign(
        bias=error,
        mse=error**2,
        posterior_sd=fits["sd"],
        coverage=(1.0 * true.between(fits["q2.5"], fits["q97.5"])).where(true.notna()),
        width=fits["q97.5"] - fits["q2.5"],
        ess_per_second=fits["ess"] / fits["seconds"],
    )
    terms["failed"] = terms.groupby(_CELL, sort=False)["failed"].transform("sum")
    # A cell in which every fit failed keeps its one row.
    shown = ~fits["failed"] | fits.groupby(_CELL, sort=False)["failed"].transform("all")
    groups = terms[shown].groupby([*AXES, "parameter"], sort=False)
    columns = {
        "true": groups["true"].first(),
        "replicates": groups["width"].count(),
        "failed": groups["failed"].first(),
        "flagged": groups["flagged"].sum(),
    }
    for name in MEASURES:
        columns |= {name: groups[name].mean(), f"{name}_mcse": groups[name].sem()}
    # The binomial error at Agresti and Coull's estimate, which is not zero when all are covered.
    count = groups["coverage"].count()
    share = (columns["coverage"] * count + 2) / (count + 4)
    columns["coverage_mcse"] = np.sqrt(share * (1 - share) / (count + 4))
    return pd.DataFrame(columns).reset_index()
