"""Constant survival, capture and movement, on the m-array, under NumPyro's NUTS."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bench.peers import nuts


def model(found: np.ndarray, lost: np.ndarray) -> None:
    """Releases next seen, by (lag, from, to); and those never seen, by (occasions left, from)."""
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
    steps, states = histories.shape[1] - 1, histories.max()
    found, lost = np.zeros((steps, states, states)), np.zeros((steps, states))
    for history in histories:
        times = np.flatnonzero(history)
        places = history[times] - 1
        np.add.at(found, (np.diff(times) - 1, places[:-1], places[1:]), 1)
        if times[-1] < steps:
            lost[steps - times[-1] - 1, places[-1]] += 1
    return nuts.compiled(partial(model, found, lost), 500, draws)
