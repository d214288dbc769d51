"""The models marginalised by hand, under NumPyro's NUTS, with a chain on each core.

Run as a script, this is the whole of what a user would run: `python nuts.py MODEL FILE.csv`.
"""

import os
import sys
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

CHAINS = min(os.cpu_count() or 1, 4)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def sum_out_abundance(logits: jax.Array, seen: int, occasions: int) -> None:
    p_seen = jnp.sum(WEIGHTS * (1 - jax.nn.sigmoid(-logits) ** occasions))
    numpyro.factor("unseen", -seen * jnp.log(numpyro.deterministic("p_seen", p_seen)))


def mean_only(caught: np.ndarray, x: np.ndarray, occasions: int) -> None:
    mean = numpyro.sample("x_mean", dist.Normal(0, 10))
    numpyro.factor("x", -0.5 * len(x) * (mean - x.mean()) ** 2)
    sum_out_abundance(mean + NODES, len(x), occasions)


def all_unknown(caught: np.ndarray, x: np.ndarray, occasions: int) -> None:
    padded(*by_value(caught, x), occasions)


def by_value(caught: np.ndarray, x: np.ndarray, rows: int = 0) -> tuple:
    """The distinct values of x, their animals and their captures; and its count and moments."""
    values, places, animals = np.unique(x, return_inverse=True, return_counts=True)
    columns = values, animals, np.bincount(places, caught)
    padding = 0, max(rows - len(values), 0)
    return *(np.pad(column, padding) for column in columns), (len(x), x.mean(), x.var())


def padded(
    values: np.ndarray, animals: np.ndarray, captures: np.ndarray, moments: tuple, occasions: int
) -> None:
    seen, x_bar, variance = moments
    intercept = numpyro.sample("p_Intercept", dist.StudentT(3))
    slope = numpyro.sample("p_x", dist.StudentT(3))
    mean = numpyro.sample("x_mean", dist.Normal(0, 10))
    sd = numpyro.sample("x_sd", dist.FoldedDistribution(dist.StudentT(3)))
    numpyro.factor("x", -seen * (jnp.log(sd) + (variance + (mean - x_bar) ** 2) / (2 * sd**2)))
    logits = intercept + slope * values
    terms = captures * logits - occasions * animals * jax.nn.softplus(logits)
    numpyro.factor("captures", terms.sum())
    sum_out_abundance(intercept + slope * (mean + sd * NODES), seen, occasions)


def heterogeneous(caught: np.ndarray, x: np.ndarray, occasions: int) -> None:
    mean, sd = numpyro.sample("mean", dist.Logistic()), numpyro.sample("sd", dist.HalfNormal())
    logits, times = mean + sd * NODES, np.arange(1, occasions + 1)
    chances = jnp.exp(times[:, None] * logits - occasions * jax.nn.softplus(logits)) @ WEIGHTS
    frequencies = np.bincount(caught.astype(int), minlength=occasions + 1)[1:]
    numpyro.factor("captures", frequencies @ jnp.log(chances))
    sum_out_abundance(logits, len(caught), occasions)


def sampler(model: str, table: np.ndarray, draws: int) -> Callable[[int], np.ndarray]:
    """A function from a seed to (chain, draw) of N. It compiles once, on its first call."""
    histories, x = table if model == "heterogeneous" else table[:, :-1], table[:, -1]
    bound = partial(globals()[model], histories.sum(axis=1), x, histories.shape[1])
    chains = compiled(bound, 500, draws)
    return lambda seed: totals(seed, len(x), chains(seed))


def study_sampler(occasions: int, warmup: int, draws: int) -> Callable[..., dict]:
    """From a seed and padded data sets to draws, as (chain, data set, draw), by `vmap`."""
    start = {"p_Intercept": 0.0, "p_x": 0.0, "x_mean": 0.0, "x_sd": 1.0}
    return compiled(partial(padded, occasions=occasions), warmup, draws, start, many=True)


def compiled(
    model: Callable[..., None],
    warmup: int,
    draws: int,
    start: dict | None = None,
    many: bool = False,
) -> Callable[..., dict]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", CHAINS)

    def chain(key: jax.Array, data: tuple) -> dict:
        strategy = init_to_value(values=start or {})
        kernel = NUTS(model, dense_mass=True, init_strategy=strategy)
        mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
        mcmc.run(key, *data)
        return mcmc.get_samples()

    def chain_of_each(key: jax.Array, data: tuple) -> dict:
        return jax.vmap(chain)(jax.random.split(key, len(data[0])), data)

    chains = jax.pmap(chain_of_each if many else chain, in_axes=(0, None))
    return lambda seed, *data: chains(jax.random.split(jax.random.PRNGKey(seed), CHAINS), data)


def totals(seed: int, seen: int, samples: dict) -> np.ndarray:
    return seen + np.random.default_rng(seed).negative_binomial(seen, np.asarray(samples["p_seen"]))


if __name__ == "__main__":
    draws = sampler(sys.argv[1], np.loadtxt(sys.argv[2], delimiter=",", skiprows=1), 2000)(1)
    numpyro.diagnostics.print_summary({"N": draws})
