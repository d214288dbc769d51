"""The queen snake simulation of Bonner, Schofield, Noren and Price (2016), with its figure 1.

61 snakes are marked on the first of 10 occasions, and 41 on the second. The paper gives no capture
probabilities, so one is chosen that yields its 191 re-encounters on average.
"""

import argparse
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from mcwm_paper import add_flags, plt
from scipy.optimize import brentq

import jaxcr

SURVIVAL = {"first": 0.66, "second": 1.0, "summer": 0.93}
PERIODS = ["first", "second", *["summer"] * 8]
PHI, RELEASES = [SURVIVAL[period] for period in PERIODS[:-1]], [61, 41, *[0] * 8]
FORMULAS = {"phi": "~ 0 + period", "p": "~ 0 + time"}
_PANELS = {"bias": "bias of the mean", "width": "width of the 95% interval", "coverage": "coverage"}
_MARKERS, _COLOURS = "o^s", {"1": "black", "8/9": "#0072B2", "6/9": "#D55E00"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_flags(parser)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    replicates, draws, readings = (2, 300, [6]) if arguments.quick else (100, 2500, [8, 6])
    p = brentq(lambda p: expected_reencounters(p) - 191, 0, 1)
    print(f"p = {p:.3f}")
    design = {"occasions": 10, "releases": RELEASES, "occasion_covariates": {"period": PERIODS}}

    def run(model: Any, alpha: float) -> pd.DataFrame:
        """One seed gives the same true captures whatever alpha is."""
        truth, seed = {"phi": PHI, "p": p, "alpha": alpha}, arguments.seed
        source = jaxcr.BandReadError("~ time")
        datasets = jaxcr.simulate(source, truth, replicates=replicates, seed=seed, **design)
        with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
            fits = jaxcr.fit_many(model, datasets, draws=draws, seed=seed, reduce=survival)
        if fits.status["failed"].any():
            sys.exit(fits.status["message"][fits.status["failed"]].iloc[0])
        return pd.concat(list(fits))

    parts = {(1, "1"): run(jaxcr.CJS(**FORMULAS), 1)}
    for right in readings:
        corrected = jaxcr.BandReadError(**FORMULAS, fixed={"alpha": right / 9})
        parts[2, f"{right}/9"] = run(jaxcr.CJS(**FORMULAS), right / 9)
        parts[3, f"{right}/9"] = run(corrected, right / 9)
    fits = pd.concat(parts, names=["model", "alpha", "phi"])
    fits.to_csv(arguments.out / "replicates.csv")
    table = fits.groupby(level=fits.index.names)[list(_PANELS)].agg(["mean", "sem"])
    table.columns = [name + "_mcse" * (kind == "sem") for name, kind in table.columns]
    table.to_csv(arguments.out / "table.csv")
    print(table.to_string(float_format="{:.3f}".format))
    print(f"least ESS {fits['ess'].min():.0f}, largest R-hat {fits['r_hat'].max():.3f}")
    draw(table).savefig(arguments.out / "figure1.png", dpi=130)


def expected_reencounters(p: float) -> float:
    return p * sum(marked * np.cumprod(PHI[t:]).sum() for t, marked in enumerate(RELEASES))


def survival(fit: Any) -> pd.DataFrame:
    """The first three intervals have the three survivals."""
    own = fit.summary().loc[["phi[1]", "phi[2]", "phi[3]"]].set_axis([1, 2, 3])
    covered = (own["q2.5"] <= PHI[:3]) & (own["q97.5"] >= PHI[:3])
    return own.assign(
        bias=own["mean"] - PHI[:3], width=own["q97.5"] - own["q2.5"], coverage=covered
    )


def draw(table: pd.DataFrame) -> Any:
    """The second survival is 1, which no interval can cover."""
    figure, grid = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
    table = table.assign(coverage=table["coverage"].where(table.index.get_level_values("phi") != 2))
    for (column, title), axes in zip(_PANELS.items(), grid, strict=True):
        for k, ((model, alpha), rows) in enumerate(table.groupby(level=["model", "alpha"])):
            style = {"color": _COLOURS[alpha], "label": f"model {model}, alpha {alpha}"}
            axes.plot(np.arange(3) + 0.1 * k - 0.2, rows[column], _MARKERS[model - 1], **style)
        axes.set_xticks(range(3), ["first", "second", "later"])
        axes.set(xlabel="survival", ylabel=title)
        axes.spines[["top", "right"]].set_visible(False)
    for axes, level in (grid[0], 0), (grid[2], 0.95):
        axes.axhline(level, color="grey", linestyle=":")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


if __name__ == "__main__":
    main()
