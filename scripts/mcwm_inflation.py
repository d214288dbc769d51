"""How much Monte Carlo within MCMC widens the posterior of N, rule by rule.

The model and the algorithm are those of Bonner and Schofield (2014), section 3: logit p = x, with
x ~ Normal(mean, 1). The data are a file with the columns y1..y5 and x, or else are simulated under
their first scenario.
"""

import argparse
import warnings

import jaxcr

MODEL = jaxcr.Closed(
    "~ x", priors={"x_mean": "Normal(0, 10)"}, fixed={"p_Intercept": 0, "p_x": 1, "x_sd": 1}
)
REPORTED = {
    ("iid", 100): "1.7",
    ("iid", 1000): "1.1",
    ("antithetic", 100): "1.1",
    ("antithetic", 1000): "almost 1",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--draws", type=int, default=50_000)
    arguments = parser.parse_args()
    if arguments.file:
        data = jaxcr.read_histories(arguments.file)
    else:
        data = jaxcr.simulate(MODEL, {"N": 1000, "x_mean": -1}, occasions=5, seed=1)
    warnings.simplefilter("ignore", jaxcr.FitWarning)  # K is too small on purpose.

    def sd(method: str | jaxcr.MCWM, draws: int) -> float:
        return jaxcr.fit(MODEL, data, method=method, draws=draws, seed=1).summary().loc["N", "sd"]

    exact = sd("marginal", 10 * arguments.draws)
    print(
        f"The exact sd of N is {exact:.2f}.\n\n| Rule | K | sd / exact | Paper |\n|---|---|---|---|"
    )
    for (rule, size), reported in REPORTED.items():
        ratio = sd(jaxcr.MCWM(size, rule, collapse=False), arguments.draws) / exact
        print(f"| {rule} | {size} | {ratio:.3f} | {reported} |", flush=True)
    print(f"| default MCWM | chosen | {sd('mcwm', arguments.draws) / exact:.3f} | |")


if __name__ == "__main__":
    main()
