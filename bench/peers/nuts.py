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
    from_summaries(len(x), x.mean(), occasions)


def from_summaries(seen: int, x_bar: float, occasions: int) -> None:
    mean = numpyro.sample("x_mean", dist.Normal(0, 10))
    numpyro.factor("x", -0.5 * seen * (mean - x_bar) ** 2)
    sum_out_abundance(mean + NODES, seen, occasions)


def all_unknown(caught: np.ndarray, x: np.ndarray, occasions: int) -> None:
    intercept = numpyro.sample("p_Intercept", dist.StudentT(3))
    slope = numpyro.sample("p_x", dist.StudentT(3))
    mean = numpyro.sample("x_mean", dist.Normal(0, 10))
    sd = numpyro.sample("x_sd", dist.FoldedDistribution(dist.StudentT(3)))
    numpyro.factor("x", -len(x) * (jnp.log(sd) + (x.var() + (mean - x.mean()) ** 2) / (2 * sd**2)))
    values, places, animals = np.unique(x, return_inverse=True, return_counts=True)
    logits = intercept + slope * values
    terms = np.bincount(places, caught) * logits - occasions * animals * jax.nn.softplus(logits)
    numpyro.factor("captures", terms.sum())
    sum_out_abundance(intercept + slope * (mean + sd * NODES), len(x), occasions)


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


def study_sampler(occasions: int, warmup: int, draws: int) -> Callable[[int, np.ndarray], tuple]:
    """A function from a seed and any data set's covariate to N and x_mean. It compiles once."""
    chains = compiled(partial(from_summaries, occasions=occasions), warmup, draws)

    def run(seed: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        samples = chains(seed, len(x), x.mean())
        return totals(seed, len(x), samples), np.asarray(samples["x_mean"])

    return run


def compiled(
    model: Callable[..., None], warmup: int, draws: int, start: dict | None = None
) -> Callable[..., dict]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", CHAINS)

    @partial(jax.pmap, in_axes=(0, None))
    def chain(key: jax.Array, data: tuple) -> dict:
        strategy = init_to_value(values=start or {})
        kernel = NUTS(model, dense_mass=True, init_strategy=strategy)
        mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
        mcmc.run(key, *data)
        return mcmc.get_samples()

    return lambda seed, *data: chain(jax.random.split(jax.random.PRNGKey(seed), CHAINS), data)


def totals(seed: int, seen: int, samples: dict) -> np.ndarray:
    return seen + np.random.default_rng(seed).negative_binomial(seen, np.asarray(samples["p_seen"]))


if __name__ == "__main__":
    draws = sampler(sys.argv[1], np.loadtxt(sys.argv[2], delimiter=",", skiprows=1), 2000)(1)
    numpyro.diagnostics.print_summary({"N": draws})
