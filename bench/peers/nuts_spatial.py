"""The bears' model, with centres summed over a grid by hand, under NumPyro's NUTS.

As a script: `python -m bench.peers.nuts_spatial`.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bench.cases import Bears
from bench.peers import nuts

SPACING = 1.5  # km: three quarters of sigma, and no finer than jaxcr's own cells.


def model(caught: np.ndarray, squares: np.ndarray, occasions: int) -> None:
    baseline = numpyro.sample("baseline", dist.Uniform(0, 1))
    sigma = numpyro.sample("sigma", dist.Uniform(0, 50))
    hazards = baseline * jnp.exp(-squares / (2 * sigma**2)) + 1e-100
    missed = -occasions * hazards.sum(axis=0)
    records = caught @ jnp.log(jnp.expm1(hazards)) + missed
    p_seen = numpyro.deterministic("p_seen", jnp.mean(-jnp.expm1(missed)))
    flat_prior = -(len(caught) + 1) * jnp.log(p_seen)
    numpyro.factor("all", jax.nn.logsumexp(records, axis=1).sum() + flat_prior)


def sampler(draws: int) -> Callable[[int], np.ndarray]:
    bears = Bears.read()
    axes = (
        np.linspace(low, high, 2 * round((high - low) / SPACING) + 1)[1::2]
        for low, high in np.reshape(bears.box, (2, 2)).T
    )
    cells = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    squares = np.sum((bears.places[:, None] - cells) ** 2, axis=-1)
    bound, seen = partial(model, bears.caught, squares, bears.occasions), len(bears.caught)
    start = {"baseline": 0.1, "sigma": 2.0}
    chains = nuts.compiled(bound, 500, draws, start)
    return lambda seed: nuts.totals(seed, seen + 1, chains(seed)) - 1


if __name__ == "__main__":
    numpyro.diagnostics.print_summary({"N": sampler(2000)(1)})
