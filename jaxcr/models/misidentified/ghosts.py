"""The error model of Mt,alpha (Link et al. 2010): each error is recorded as a new animal."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.contracts.latent import MISREAD, MISSED, READ, LatentRows, Matrices, captured
from jaxcr.models.misidentified.moves import (
    by_name,
    every_history,
    log_pick_site,
    named,
    pick_site,
    with_event,
)
from jaxcr.parameters.arrays import Array, pytree


@pytree
class Ghosts:
    """A move holds a history that missed an occasion, the ghost of that occasion, and the two as
    one animal."""

    readings: Array

    def log_weight(self, logit: Array, errors: Array) -> Array:
        return -logit * errors.sum()

    def log_normaliser(self, logit: Array) -> Array:
        return self.readings.sum() * jax.nn.softplus(-logit)

    def propose(self, rows: LatentRows, adding: Array, uniform: Array) -> LatentRows:
        row, occasion = pick_site(_sites(rows, adding), uniform)
        history = rows.events[row]
        starts = jnp.stack([history, 0 * history, history])
        events = with_event(starts, occasion, (MISSED, READ, MISREAD))
        changes = jnp.array([-1.0, -1, 1]) * jnp.where(adding, 1, -1)
        return LatentRows(events, jnp.zeros_like(rows.groups[:3]), changes)

    def log_proposal(self, rows: LatentRows, adding: Array, move: LatentRows) -> Array:
        events = move.events[jnp.where(adding, 0, 2)]
        return log_pick_site(_sites(rows, adding), events == jnp.where(adding, MISSED, MISREAD))

    def simple_move(self, uniform: Array) -> LatentRows:
        """Any latent history, less the records that it gives (Schofield and Bonner 2015)."""
        history = (3 * uniform).astype(np.int8)
        read, wrong = history * (history == READ), history == MISREAD
        events = jnp.vstack([history, read, np.eye(len(history), dtype=np.int8)])
        changes = wrong.any() * jnp.hstack([1.0, -1.0 * read.any(), -1.0 * wrong])
        return LatentRows(events, jnp.zeros(len(events), dtype=int), changes)

    @staticmethod
    def matrices(occasions: int) -> Matrices:
        events, patterns = every_history(3, occasions), every_history(2, occasions)
        recorded = by_name(patterns[1:], events == READ)
        for ghost, caught in zip(np.eye(occasions), events.T, strict=True):
            recorded[named(ghost)] += caught == MISREAD
        return Matrices(events, recorded, by_name(patterns, captured(events)))


def with_ghosts(caught: np.ndarray, alpha: float, rng: np.random.Generator) -> np.ndarray:
    """The records of these true captures."""
    wrong = (caught > 0) & (rng.random(caught.shape) >= alpha)
    ghosts = np.eye(caught.shape[1], dtype=caught.dtype)[np.nonzero(wrong)[1]]
    records = np.vstack([caught * ~wrong, ghosts])
    return rng.permutation(records[records.any(axis=1)])


def _sites(rows: LatentRows, adding: Array) -> Array:
    return (rows.events == jnp.where(adding, MISSED, MISREAD)) & (rows.counts > 0)[:, None]
