"""What the two reproductions of Bonner and Schofield (2014) share: the contest, and its figures."""

import argparse
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd

import jaxcr

matplotlib.use("agg")
import matplotlib.pyplot as plt

_STYLES = ("#0072B2", "o"), ("#D55E00", "s")


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, help="for the tables and figures")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="a tiny run, to see that it works")


def contest(
    model: Any,
    datasets: list,
    ratios: Sequence[int],
    sizes: Sequence[int],
    draws: dict[str, int],
    **settings: Any,
) -> pd.DataFrame:
    """N's summary under each sampler, a row for each data set.

    Args:
        ratios: Augmentation's M is each of these times the largest N that reversible jump drew.
        sizes: MCWM's values of K. Antithetic nodes come in pairs, so there an odd K gains one.
        draws: For "RJMCMC", "DA" and "MCWM". A fifth as many again are warm-up.
    """

    def run(name: str, method: Any, kept: int) -> pd.DataFrame:
        print(name, file=sys.stderr)
        with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
            fits = jaxcr.fit_many(
                model,
                datasets,
                method=method,
                draws=kept,
                warmup=kept // 5,
                reduce=_row,
                **settings,
            )
        if fits.status["failed"].any():
            sys.exit(fits.status["message"][fits.status["failed"]].iloc[0])
        return pd.DataFrame(list(fits)).join(fits.status).assign(sampler=name)

    def others(largest: pd.Series) -> Iterator[tuple[str, Any, int]]:
        for ratio in ratios:
            sized = [jaxcr.Augmentation(ratio * top) for top in largest]
            yield f"DA r={ratio}", sized, draws["DA"]
        for name, rule in ("MCWM", "iid"), ("MCWM/AS", "antithetic"):
            for size in sizes:
                size += size % 2 * (rule == "antithetic")
                yield f"{name} K={size}", jaxcr.MCWM(size, rule, collapse=False), draws["MCWM"]
        yield "default", "auto", 25_000

    jumps = run("RJMCMC", jaxcr.RJMCMC(jump="uniform"), draws["RJMCMC"])
    table = pd.concat([jumps, *(run(*entry) for entry in others(jumps["largest"]))])
    table["ess_per_second"] = table["ess"] / table["seconds"]
    return table.rename_axis("dataset").reset_index()


def _row(fit: Any) -> dict[str, float]:
    return {**fit.summary().loc["N"], "largest": int(fit.draws["N"].max())}


def draw(panels: dict[str, pd.DataFrame], path: Path) -> None:
    """A panel under each title. Each frame is indexed by (series, sampler), and has the columns
    `point`, `low`, `high` and `note`. Rates and times go on a log scale.
    """
    figure, grid = plt.subplots(
        len(panels), figsize=(11, 0.8 + 3.4 * len(panels)), layout="constrained", squeeze=False
    )
    for (title, frame), axes in zip(panels.items(), grid.flat, strict=True):
        for k, (name, rows) in enumerate(frame.groupby(level=0, sort=False)):
            (colour, marker), places = _STYLES[k], np.arange(len(rows)) + 0.4 * k - 0.2
            axes.vlines(places, rows["low"], rows["high"], color=colour)
            axes.plot(places, rows["point"], marker, color=colour, label=name)
            for place, top, note in zip(places, rows["high"], rows["note"], strict=True):
                text = f"{note:,.0f}" if abs(note) >= 100 else f"{note:.3g}"
                style = {"ha": "center", "fontsize": 7, "color": colour}
                axes.annotate(text, (place, top), (0, 3), textcoords="offset points", **style)
        axes.set_xticks(range(len(rows)), [name.replace(" ", "\n") for _, name in rows.index])
        axes.set(ylabel=title, yscale="log" if "second" in title else "linear")
        axes.margins(y=0.1)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=130)
    plt.close(figure)


def ranges(table: pd.DataFrame, series: str, column: str) -> pd.DataFrame:
    """For `draw`: a column's mean and extremes over the data sets."""
    groups = table.groupby([series, "sampler"], sort=False)[column]
    return groups.agg(point="mean", low="min", high="max", note="mean")


def draw_efficiency(table: pd.DataFrame, series: str, path: Path) -> None:
    panels = {"run time (seconds)": "seconds", "effective draws of N a second": "ess_per_second"}
    draw({title: ranges(table, series, column) for title, column in panels.items()}, path)
