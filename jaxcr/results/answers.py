"""The estimates that a user came for, in the field's words."""

import math
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcr.parameters.abundance import COUNTS

_MOST_LINES = 6  # For the cells of one parameter. More are summed up by their range.


def answers(summary: pd.DataFrame, words: Mapping[str, str], units: Mapping[str, str]) -> list[str]:
    """For each name in `words` that the summary has, a heading and then a line for each cell."""
    names, lines = pd.Index([str(row).partition("[")[0] for row in summary.index]), []
    for name, meaning in words.items():
        rows, unit = summary[names == name], units.get(name, "")
        rows = rows[rows["q97.5"] > 0]  # A move that is forbidden is no estimate.
        if len(rows) > _MOST_LINES:
            meaning += f" (the lowest and the highest of {len(rows):,})"
            rows = rows.iloc[np.argsort(rows["median"].to_numpy())[[0, -1]]]
        if len(rows):
            lines += [f"{meaning}:", *(estimate(k, row, unit) for k, row in rows.iterrows())]
    return lines


def estimate(name: str, row: pd.Series, unit: str = "") -> str:
    is_count = name.partition("[")[0] in COUNTS
    cells = {k: f"{x:,.0f}" for k, x in row.items()} if is_count else rounded(name, row)
    unit = "(median)" if name == "N" else unit
    median = f"{cells['median']} {unit}".strip()
    return f"{name} = {median}, 95% interval {cells['q2.5']} to {cells['q97.5']}"


def unit_of(name: str) -> str:
    """If the name alone shows it."""
    is_density = re.fullmatch("D(_expected|_covered)?(_group|_stratum|_t)?(_individuals)?", name)
    return "per km²" if is_density else ""


def rounded(name: str, row: pd.Series) -> dict[str, str]:
    """Figures to the second digit of the interval's spread, which heavy tails do not disturb."""
    spread = (row["q97.5"] - row["q2.5"]) / 4 or abs(row["median"]) or 1
    decimals = max(1 - math.floor(math.log10(spread)), 0)
    whole = name.partition("[")[0] in COUNTS
    cells = {c: f"{row[c]:.{0 if whole else decimals}f}" for c in ("median", "q2.5", "q97.5")}
    cells |= {c: f"{row[c]:.{decimals}f}" for c in ("mean", "sd")}
    checks = {"mcse": decimals + 1, "ess": 0, "ess_tail": 0, "r_hat": 3}
    return cells | {c: f"{row[c]:.{places}f}" for c, places in checks.items() if c in row}
