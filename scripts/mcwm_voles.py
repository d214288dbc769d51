"""The vole analysis of Bonner and Schofield (2014), section 4, with its figures 3 and 4.

The file holds capture histories and a mass for each animal. It is analysed as it is, and again
with each animal copied five times and each capture kept with chance 0.2. The paper's priors are
put on standardised mass. It keeps 450,000 draws; 2 x 40,000 are kept here.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from mcwm_paper import add_flags, contest, draw, draw_efficiency

import jaxcr

MODEL = jaxcr.Closed(
    "~ x",
    priors={
        "x_mean": "Normal(0, 10)",
        **dict.fromkeys(["p_Intercept", "p_x", "x_sd"], "StudentT(3)"),
    },
)
FULL = (1, 2, 4), (25, 100, 500, 1000), dict.fromkeys(["RJMCMC", "DA", "MCWM"], 40_000)
QUICK = (2,), (25,), dict.fromkeys(["RJMCMC", "DA", "MCWM"], 200)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--covariate", default="mass", help="its column")
    add_flags(parser)
    arguments = parser.parse_args()
    try:
        voles = jaxcr.read_histories(arguments.file, covariates=[arguments.covariate])
        versions = original_and_thinned(voles, np.random.default_rng(arguments.seed))
    except jaxcr.DataError as error:
        parser.error(str(error))
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, data in versions.items():
        once = data.counts @ (data.histories.sum(axis=1) == 1)
        print(f"{name}: {data.counts.sum()} animals, {once} caught once")
    grid = QUICK if arguments.quick else FULL
    fits = contest(MODEL, list(versions.values()), *grid, chains=2, seed=arguments.seed)
    fits["data"] = np.array(list(versions))[fits["dataset"]]
    table = fits.sort_values("dataset", kind="stable").set_index(["data", "sampler"])
    table.to_csv(arguments.out / "table.csv")
    shown = ["mean", "mcse", "sd", "q2.5", "q97.5", "ess", "seconds", "ess_per_second"]
    print(table[shown].to_string(float_format="{:.5g}".format))
    names = {"mean": "point", "q2.5": "low", "q97.5": "high", "sd": "note"}
    panel = {"N: mean, 95% interval, and sd above": table.rename(columns=names)}
    draw(panel, arguments.out / "figure3.png")
    draw_efficiency(fits, "data", arguments.out / "figure4.png")


def original_and_thinned(voles: Any, rng: np.random.Generator) -> dict[str, Any]:
    caught = np.repeat(voles.histories > 0, voles.counts, axis=0)
    mass = np.repeat(voles.covariates.iloc[:, 0].to_numpy(), voles.counts)
    if mass.dtype != float or not np.nanstd(mass) > 0 or voles.removed.any():
        raise jaxcr.DataError("The covariate must be numbers that vary, and no animal removed.")
    x = (mass - np.nanmean(mass)) / np.nanstd(mass)

    def read(caught: np.ndarray, x: np.ndarray) -> Any:
        frame = pd.DataFrame(caught.astype(int)).add_prefix("y").assign(x=x)
        return jaxcr.read_histories(frame[caught.any(axis=1)])

    copies = np.tile(caught, (5, 1))
    thinned = copies & (rng.random(copies.shape) < 0.2)
    return {"original": read(caught, x), "thinned": read(thinned, np.tile(x, 5))}


if __name__ == "__main__":
    main()
