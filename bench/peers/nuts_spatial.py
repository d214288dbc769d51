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

from bench.cases import Bears, Grid
from bench.peers import nuts


def model(grid: Grid, occasions: int) -> None:
    """A half-normal is a product of one in x and one in y, so the hazards are a matrix product."""
    baseline = numpyro.sample("baseline", dist.Uniform(0, 1))
    rate = -1 / (2 * numpyro.sample("sigma", dist.Uniform(0, 50)) ** 2)
    totals = occasions * baseline * jnp.exp(rate * grid.across) @ jnp.exp(rate * grid.along).T
    p_seen = numpyro.deterministic("p_seen", jnp.sum(-jnp.expm1(-totals)) / grid.cells)
    log_odds = jnp.log(jnp.expm1(baseline * jnp.exp(rate * grid.squares) + 1e-100))
    members = (grid.owners == np.arange(len(grid.rows))[:, None]) * grid.counts
    records = members @ log_odds - totals[grid.columns, grid.rows]
    flat_prior = -(len(records) + 1) * jnp.log(p_seen)
    numpyro.factor("all", jax.nn.logsumexp(records, axis=1).sum() + flat_prior)


def sampler(draws: int) -> Callable[[int], np.ndarray]:
    bears = Bears.read()
    bound, seen = partial(model, bears.grid(), bears.occasions), len(bears.caught)
    start = {"baseline": 0.1, "sigma": 2.0}
    chains = nuts.compiled(bound, 500, draws, start)
    return lambda seed: nuts.totals(seed, seen + 1, chains(seed)) - 1


if __name__ == "__main__":
    numpyro.diagnostics.print_summary({"N": sampler(2000)(1)})
