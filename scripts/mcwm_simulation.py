"""The simulation study of Bonner and Schofield (2014), section 3, with its figures 1 and 2.

There are 1,000 animals and 5 occasions, and logit p = x ~ Normal(mean, 1), with a mean of -1 or -3.
The paper keeps 50,000 draws for each data set. Far fewer are kept here, since averaging over 100
data sets leaves little Monte Carlo error: the table gives it. jaxcr's default is the yardstick.
"""

import argparse

import pandas as pd
from mcwm_paper import add_flags, contest, draw, draw_efficiency, ranges

import jaxcr

MODEL = jaxcr.Closed(
    "~ x", priors={"x_mean": "Normal(0, 10)"}, fixed={"p_Intercept": 0, "p_x": 1, "x_sd": 1}
)
SCENARIOS = {"scenario 1": -1, "scenario 2": -3}
FULL = (1, 2, 4), (100, 500, 1000), {"RJMCMC": 2_500, "DA": 2_500, "MCWM": 4_000}
QUICK = (2,), (100,), {"RJMCMC": 200, "DA": 200, "MCWM": 200}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_flags(parser)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    total, replicates, grid = (60, 2, QUICK) if arguments.quick else (1000, 100, FULL)
    parts = []
    for name, mean in SCENARIOS.items():
        truth, seed = {"N": total, "x_mean": mean}, arguments.seed
        datasets = jaxcr.simulate(MODEL, truth, occasions=5, replicates=replicates, seed=seed)
        parts.append(contest(MODEL, datasets, *grid, chains=1, seed=seed).assign(scenario=name))
        pd.concat(parts).to_csv(arguments.out / "replicates.csv", index=False)
    fits = pd.concat(parts, ignore_index=True)
    fits["error"] = fits["mean"] - total
    table = summarise(fits)
    table.to_csv(arguments.out / "table.csv")
    print(table.to_string(float_format="{:.4g}".format))
    panels = {"error of N's posterior mean": "error", "N's posterior sd": "sd"}
    accuracy = {title: ranges(fits, "scenario", column) for title, column in panels.items()}
    draw(accuracy, arguments.out / "figure1.png")
    draw_efficiency(fits, "scenario", arguments.out / "figure2.png")


def summarise(fits: pd.DataFrame) -> pd.DataFrame:
    """Means over the data sets. `shift` and `inflation` are against the default on each."""
    exact = fits[fits["sampler"] == "default"].set_index(["scenario", "dataset"])
    exact = fits[["scenario", "dataset"]].join(exact[["mean", "sd"]], on=["scenario", "dataset"])
    terms = fits.assign(
        bias=fits["error"],
        mse=fits["error"] ** 2,
        shift=fits["mean"] - exact["mean"],
        inflation=fits["sd"] / exact["sd"],
    )
    groups = terms.groupby(["scenario", "sampler"], sort=False)
    table = groups[["bias", "mse", "shift", "inflation"]].agg(["mean", "sem"])
    table.columns = [name + "_mcse" * (kind == "sem") for name, kind in table.columns]
    return table.join(groups[["sd", "ess", "seconds", "ess_per_second"]].mean())


if __name__ == "__main__":
    main()
