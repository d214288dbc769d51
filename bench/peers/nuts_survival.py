"""Constant survival, capture and movement, on the m-array, under NumPyro's NUTS."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bench.cases import m_array_by_lag
from bench.peers import nuts


def model(found: np.ndarray, lost: np.ndarray) -> None:
    """From `m_array_by_lag`."""
    states = lost.shape[1]
    phi = numpyro.sample("phi", dist.Uniform().expand([states]))
    p = numpyro.sample("p", dist.Uniform().expand([states]))
    psi = numpyro.sample("psi", dist.Dirichlet(np.ones((states, states)))) if states > 1 else 1
    reached = [moves := phi[:, None] * psi]
    for _ in found[1:]:
        reached.append((reached[-1] * (1 - p)) @ moves)
    chances = jnp.stack(reached) * p
    never = 1 - chances.sum(axis=2).cumsum(axis=0)
    numpyro.factor("m", jnp.sum(found * jnp.log(chances)) + jnp.sum(lost * jnp.log(never)))


def sampler(histories: np.ndarray, draws: int) -> Callable[[int], dict]:
    return nuts.compiled(partial(model, *m_array_by_lag(histories)), 500, draws)
