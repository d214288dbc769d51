"""The band-read error model (Bonner et al. 2016): one marked animal is taken for another.

On an occasion with m records among M marked animals, the number of errors e is binomial, cut at
min(m, M - m). Any e of the animals caught are taken for any e of the others.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Float
from scipy import special

from jaxcr.contracts.latent import MISREAD, MISSED, MISTAKEN, READ, LatentRows, Matrices, captured
from jaxcr.models.misidentified.moves import (
    by_name,
    every_history,
    log_one_of,
    log_pick_site,
    pick_site,
    with_event,
)
from jaxcr.parameters.arrays import Array, bucket, pytree
from jaxcr.parameters.metropolis import pick

IMPOSSIBLE = -1e30  # A log that sums and differences leave finite.


@pytree
class Misreads:
    """A move holds the two histories without an error, and then with it: missed, read, misread and
    mistaken."""

    readings: Array  # m, by group and occasion
    others: Array  # M - m
    log_ways: Float[Array, "groups occasions errors"]  # Of choosing the captures that are misread.

    simple_move = None

    @classmethod
    def build(cls, readings: np.ndarray, others: np.ndarray) -> "Misreads":
        most = np.minimum(readings, others)[..., None]
        errors = np.arange(bucket(most.max() + 1, 8))
        ways = log_choose(readings[..., None], np.minimum(errors, most))
        return cls(readings, others, np.where(errors <= most, ways, IMPOSSIBLE))

    def log_weight(self, logit: Array, errors: Array) -> Array:
        return jnp.sum(gammaln(errors + 1) + gammaln(self.others - errors + 1) - logit * errors)

    def log_normaliser(self, logit: Array) -> Array:
        errors = jnp.arange(self.log_ways.shape[-1])
        return logsumexp(self.log_ways - logit * errors, axis=-1).sum()

    def propose(self, rows: LatentRows, adding: Array, uniform: Array) -> LatentRows:
        row, occasion = pick_site(_sites(rows, adding), uniform)
        other = pick(uniform[2], _partners(rows, adding, occasion, rows.groups[row]))
        caught, recorded = jnp.where(adding, other, row), jnp.where(adding, row, other)
        starts = rows.events[jnp.stack([caught, recorded, caught, recorded])]
        events = with_event(starts, occasion, (MISSED, READ, MISREAD, MISTAKEN))
        changes = jnp.array([-1.0, -1, 1, 1]) * jnp.where(adding, 1, -1)
        return LatentRows(events, jnp.full(4, rows.groups[row]), changes)

    def log_proposal(self, rows: LatentRows, adding: Array, move: LatentRows) -> Array:
        site = _sites(move._replace(counts=jnp.ones(4)), adding)[jnp.where(adding, 1, 2)]
        occasion = jnp.argmax(move.events[0] != move.events[2])
        partners = _partners(rows, adding, occasion, move.groups[0])
        return log_pick_site(_sites(rows, adding), site) + log_one_of(partners.sum())

    @staticmethod
    def matrices(occasions: int) -> Matrices:
        """Without the animals first marked on the last occasion, who count for nothing."""
        events, patterns = every_history(4, occasions), every_history(2, occasions)[2:]
        first = np.argmax(events != MISSED, axis=1)
        events = events[(events[np.arange(len(events)), first] == READ) & (first < occasions - 1)]
        balances = (events == MISTAKEN).astype(np.int8) - (events == MISREAD)
        recorded = by_name(patterns, (events == READ) | (events == MISTAKEN))
        recorded |= {f"balance {t + 1}": balances[:, t] for t in range(1, occasions)}
        return Matrices(events, recorded, by_name(patterns, captured(events)))


def misread(
    caught: np.ndarray, groups: np.ndarray, alpha: float, rng: np.random.Generator
) -> np.ndarray:
    """The records of these true captures."""
    records, marked = caught.copy(), np.cumsum(caught, axis=1) > caught
    for group in np.unique(groups):
        for t in range(1, caught.shape[1]):
            pool = marked[:, t] & (groups == group)
            sides = [np.flatnonzero(pool & (caught[:, t] == event)) for event in (1, 0)]
            possible = np.arange(min(map(len, sides)) + 1)
            ways = log_choose(len(sides[0]), possible) + special.xlog1py(possible, -alpha)
            chances = special.softmax(ways + special.xlogy(len(sides[0]) - possible, alpha))
            errors = rng.choice(possible, p=chances)
            for event, side in enumerate(sides):
                records[rng.choice(side, errors, replace=False), t] = event
    return records


def log_choose(count: np.ndarray | int, chosen: np.ndarray) -> np.ndarray:
    return -np.log1p(count) - special.betaln(count - chosen + 1, chosen + 1)


def _marked(rows: LatentRows) -> Array:
    """(rows, occasions): whether the history occurs, and was marked before then."""
    first = jnp.argmax(rows.events == READ, axis=1)
    return (first[:, None] < jnp.arange(rows.events.shape[1])) & (rows.counts > 0)[:, None]


def _sites(rows: LatentRows, adding: Array) -> Array:
    return _marked(rows) & (rows.events == jnp.where(adding, READ, MISREAD))


def _partners(rows: LatentRows, adding: Array, occasion: Array, group: Array) -> Array:
    wanted = rows.events[:, occasion] == jnp.where(adding, MISSED, MISTAKEN)
    return wanted & _marked(rows)[:, occasion] & (rows.groups == group)
