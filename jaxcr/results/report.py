"""A fit as text, and as plain data for JSON."""

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.design.abundance import COUNTS
from jaxcr.results.posterior import Posterior

_WIDTH = 100
_MOST_EFFECTS, _MOST_CELLS = 10, 150


def report(fit: Posterior) -> str:
    """What was read and fitted, the estimates, and any warning."""
    summary = fit.summary()
    lines = [
        line for title, paragraphs in entries(fit).items() for line in entry(title, *paragraphs)
    ]
    found = headlines(summary)
    if found:
        lines += ["", *found]
    shown, folded = without_the_many(summary)
    lines += ["", with_units(formatted(shown), fit).to_string(col_space=7), *folded]
    for warning in fit.warnings:
        lines += ["", *entry("Warning", warning)]
    return "\n".join(lines)


def without_the_many(summary: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Without long runs of effects, nor the coefficients of smooths; and a line for each run."""
    names = pd.Series([str(row).partition("[")[0] for row in summary.index])
    counts = names.value_counts(sort=False)
    is_effect = counts.index.str.endswith("_effect")
    is_smooth = is_effect & counts.index.str.contains("_s(", regex=False)
    many = counts[is_smooth | (counts > np.where(is_effect, _MOST_EFFECTS, _MOST_CELLS))]
    lines = [
        f"{name}: {count:,} values, which are in the full summary" for name, count in many.items()
    ]
    return summary[~names.isin(many.index).to_numpy()], lines


def entries(fit: Posterior) -> dict[str, list[str]]:
    """What was done."""
    sizes = fit.draws.sizes
    run = f"{sizes['chain']} x {sizes['draw']:,} draws, seed {fit.seed}"
    if "replicate" in fit._provenance:
        run += f", data set {fit._provenance['replicate']} of many"
    stops = fit._provenance.get("extended")
    if stops:
        run += f", extended after {' and '.join(f'{stop:,}' for stop in stops)}"
    for name, rates in fit.acceptance().items():
        run += f"; {str(name).replace('_', ' ')} {rates.mean():.2f}"
    return {
        "Data": [fit.data._headline, *fit.data._notes],
        "Model": [fit.model._form(), *fit._provenance.get("notes", ())],
        "Priors": [f"{name}: {prior}" for name, prior in fit.priors.items()],
        "Method": [f"{fit.method}: {'; '.join(fit._details)}", run],
    }


def as_plain_data(fit: Posterior) -> dict[str, Any]:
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


def headlines(summary: pd.DataFrame) -> list[str]:
    forms = {
        "D_expected": "D_expected = {} per km², 95% interval {} to {}",
        "N": "N = {} (median), 95% interval {} to {}",
        "D": "D = {} per km², 95% interval {} to {}",
        "N_region": "N_region = {} in the whole region, 95% interval {} to {}",
        "D_individuals": "D_individuals = {} per km², 95% interval {} to {}",
        "N_region_individuals": "N_region_individuals = {}, 95% interval {} to {}",
    }
    by_survey = [str(row) for row in summary.index if str(row).startswith("D_expected_t[")]
    if by_survey:  # The N of all who ever lived would be no headline.
        ends = by_survey[0], by_survey[-1]
        forms = {name: forms["D_expected"].replace("D_expected", _escaped(name)) for name in ends}
    lines = []
    for name in (name for name in forms if name in summary.index):
        row = summary.loc[name]
        cells = {k: f"{x:,.0f}" for k, x in row.items()} if name in COUNTS else _row(name, row)
        lines.append(forms[name].format(*(cells[k] for k in ("median", "q2.5", "q97.5"))))
    return lines


def _escaped(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def entry(title: str, *paragraphs: str) -> list[str]:
    lines = [
        line
        for paragraph in paragraphs
        for line in textwrap.wrap(
            paragraph, _WIDTH - 9, break_long_words=False, break_on_hyphens=False
        )
    ]
    return [f"{title if place == 0 else '':<9}{line}" for place, line in enumerate(lines)]


def formatted(summary: pd.DataFrame) -> pd.DataFrame:
    rows = {str(name): _row(str(name), row) for name, row in summary.iterrows()}
    return pd.DataFrame.from_dict(rows, orient="index")


def with_units(table: pd.DataFrame, fit: Posterior) -> pd.DataFrame:
    """With a last column of units, if any row has one."""
    by_name = {name: own.attrs.get("units", "") for name, own in fit.draws.data_vars.items()}
    units = [by_name.get(row.partition("[")[0], "") for row in table.index]
    return table.assign(unit=units) if any(units) else table


def _row(name: str, row: pd.Series) -> dict[str, str]:
    """Figures to the second digit of the interval's spread, which heavy tails do not disturb."""
    spread = (row["q97.5"] - row["q2.5"]) / 4 or abs(row["median"]) or 1
    decimals = max(1 - math.floor(math.log10(spread)), 0)
    whole = name.partition("[")[0] in COUNTS
    cells = {c: f"{row[c]:.{0 if whole else decimals}f}" for c in ("median", "q2.5", "q97.5")}
    cells |= {c: f"{row[c]:.{decimals}f}" for c in ("mean", "sd")}
    checks = {"mcse": decimals + 1, "ess": 0, "ess_tail": 0, "r_hat": 3}
    return cells | {c: f"{row[c]:.{places}f}" for c, places in checks.items() if c in row}
