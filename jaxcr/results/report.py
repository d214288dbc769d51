"""A fit as text, and as plain data for JSON."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcr.design.abundance import COUNTS

if TYPE_CHECKING:
    from jaxcr.results.fit import Fit

_WIDTH = 100


def report(fit: "Fit") -> str:
    """What was read and fitted, the estimates, and any warning."""
    summary, sizes = fit.summary(), fit.draws.sizes
    run = f"{sizes['chain']} x {sizes['draw']:,} draws, seed {fit.seed}"
    if "replicate" in fit._provenance:
        run += f", data set {fit._provenance['replicate']} of many"
    lines = [
        *_entry("Data", fit.data._headline, *fit.data._notes),
        *_entry("Model", fit.model._form(), *fit._provenance.get("notes", ())),
        *_entry("Priors", *(f"{name}: {prior}" for name, prior in fit.priors.items())),
        *_entry("Method", f"{fit.method}: {'; '.join(fit._details)}", run),
        *_total(summary),
        *_density(summary),
        "",
        _table(summary),
    ]
    for warning in fit.warnings:
        lines += ["", *_entry("Warning", warning)]
    return "\n".join(lines)


def as_plain_data(fit: "Fit") -> dict[str, Any]:
    summary = fit.summary().to_dict(orient="index")
    return {
        "data": fit.data._headline,
        "notes": [*fit.data._notes, *fit._provenance.get("notes", ())],
        "model": {"family": type(fit.model).__name__, **fit.model._settings()},
        "priors": dict(fit.priors),
        "method": fit.method,
        "details": list(fit._details),
        "chains": fit.draws.sizes["chain"],
        "draws": fit.draws.sizes["draw"],
        "seed": fit.seed,
        "summary": {
            name: {column: x if math.isfinite(x) else None for column, x in row.items()}
            for name, row in summary.items()
        },
        "warnings": list(fit.warnings),
    }


def _total(summary: pd.DataFrame) -> list[str]:
    if "N" not in summary.index:
        return []
    median, low, high = summary.loc["N", ["median", "q2.5", "q97.5"]]
    return ["", f"N = {median:,.0f} (median), 95% interval {low:,.0f} to {high:,.0f}"]


def _density(summary: pd.DataFrame) -> list[str]:
    if "D" not in summary.index:
        return []
    cells = _row("D", summary.loc["D"])
    return [f"D = {cells['median']} per km², 95% interval {cells['q2.5']} to {cells['q97.5']}"]


def _entry(title: str, *paragraphs: str) -> list[str]:
    lines = [
        line
        for paragraph in paragraphs
        for line in textwrap.wrap(
            paragraph, _WIDTH - 9, break_long_words=False, break_on_hyphens=False
        )
    ]
    return [f"{title if place == 0 else '':<9}{line}" for place, line in enumerate(lines)]


def _table(summary: pd.DataFrame) -> str:
    rows = {str(name): _row(str(name), row) for name, row in summary.iterrows()}
    return pd.DataFrame.from_dict(rows, orient="index").to_string(col_space=7)


def _row(name: str, row: pd.Series) -> dict[str, str]:
    """Figures to the second digit of the interval's spread, which heavy tails do not disturb."""
    spread = (row["q97.5"] - row["q2.5"]) / 4 or abs(row["median"]) or 1
    decimals = max(1 - math.floor(math.log10(spread)), 0)
    whole = name.partition("[")[0] in COUNTS
    cells = {c: f"{row[c]:.{decimals * (not whole)}f}" for c in ("median", "q2.5", "q97.5")}
    cells |= {c: f"{row[c]:.{decimals}f}" for c in ("mean", "sd")}
    checks = {"mcse": f"{row['mcse']:.{decimals + 1}f}", "ess": f"{row['ess']:.0f}"}
    return cells | checks | {"r_hat": f"{row['r_hat']:.3f}"}
