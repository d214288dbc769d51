"""What the error models share in making moves and in listing histories."""

import jax.numpy as jnp
import numpy as np

from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Array
from jaxcr.parameters.metropolis import pick

_MOST_LISTED = 70_000


def pick_site(sites: Array, uniform: Array) -> tuple[Array, Array]:
    """One of the rows that have a site, and then one of its sites."""
    row = pick(uniform[0], jnp.any(sites, axis=1))
    return row, pick(uniform[1], sites[row])


def log_pick_site(sites: Array, events: Array) -> Array:
    """The log chance of one of the sites of `events`, which are all those of a row."""
    return log_one_of(sites.any(axis=1).sum() * events.sum())


def log_one_of(count: Array) -> Array:
    return jnp.where(count > 0, -jnp.log(count.astype(float)), -jnp.inf)


def with_event(histories: Array, occasion: Array, events: tuple[int, ...]) -> Array:
    """Each history with its own of the events on that occasion."""
    here = jnp.arange(histories.shape[1]) == occasion
    return jnp.where(here, np.array(events, dtype=np.int8)[:, None], histories)


def every_history(events: int, occasions: int) -> np.ndarray:
    """In dictionary order."""
    if events**occasions > _MOST_LISTED:
        raise ModelError(
            f"{occasions} occasions have too many latent histories to list. The dynamic basis and "
            "the default method need no list."
        )
    return np.indices((events,) * occasions, dtype=np.int8).reshape(occasions, -1).T


def by_name(patterns: np.ndarray, given: Array) -> dict[str, np.ndarray]:
    """For each pattern of 0 and 1, which of the given rows have it."""
    powers = 2 ** np.arange(patterns.shape[1])
    codes = given @ powers
    return {named(pattern): (codes == pattern @ powers).astype(np.int8) for pattern in patterns}


def named(history: np.ndarray) -> str:
    return "".join(map(str, history.astype(int)))
