"""Draw every animal's states by forward filtering and backward sampling, and count what they did.

All the animals of a row of the m-array are drawn at once, as multinomial counts.
"""

import jax
import jax.numpy as jnp

from jaxcr.design.arrays import Array, Values
from jaxcr.design.randomness import TracedRandom
from jaxcr.models.open.chain import MarkovChain
from jaxcr.models.open.forward import forward
from jaxcr.models.open.releases import Tallies


def imputed_counts(key: Array, chain: MarkovChain, chances: Values, tallies: Tallies) -> Values:
    """How often each chance came true, and each complement, in the shapes of `chances`.

    The complete data's likelihood is a product of powers of the chances. Each power is then the
    slope of its log where every chance is 1, so no model has to say what its counts are.
    """
    transitions, _ = _matrices(chain, chances)
    seen = jnp.moveaxis(tallies.seen, -1, 1)
    moves = _moves(key, chain, chances, transitions, tallies, seen @ chain.revealed)
    recorded = seen[:, :, None, :] * chain.revealed.T
    unseen = moves.sum(axis=2) - recorded.sum(axis=-1)
    records = jnp.concatenate([recorded, unseen[..., None]], axis=-1)

    def log_likelihood(chances: Values) -> Array:
        pairs = zip((moves, records), _matrices(chain, chances), strict=True)
        of_moves, of_records = (jnp.sum(n * jnp.log(jnp.where(x > 0, x, 1))) for n, x in pairs)
        return of_moves + of_records

    releases = tallies.missed.shape[-1]
    ones = {name: jnp.ones((*x.shape[:-2], releases, 1)) for name, x in chances.items()}
    return jax.grad(log_likelihood)(ones)


def _matrices(chain: MarkovChain, chances: Values) -> tuple[Array, Array]:
    """The transitions and the emissions, each as (steps, releases or 1, states, columns)."""

    def of_a_step(own: Values) -> tuple[Array, Array]:
        transition = chain.dense(chain.transition(own), chain.states, jnp)
        emission = chain.dense(chain.emission(own), chain.outcomes, jnp)
        return jnp.moveaxis(transition[..., 0], -1, 0), jnp.moveaxis(emission[..., 0], -1, 0)

    return jax.vmap(of_a_step)(chances)


def _moves(
    key: Array,
    chain: MarkovChain,
    chances: Values,
    transitions: Array,
    tallies: Tallies,
    seen: Array,
) -> Array:
    """(steps, releases, from, to): the animals that make each move. `seen` is by state."""
    by_block = forward(chain, chances, tallies.observed).beliefs
    beliefs = jnp.concatenate([by_block[name][..., 0] for name in chain.states], axis=1)
    beliefs = jnp.moveaxis(beliefs, 1, -1)
    earlier = jnp.concatenate([jnp.zeros_like(beliefs[:1]).at[..., 0].set(1), beliefs[:-1]])
    weights = earlier[..., None] * transitions

    # The study ends for some after each step. They are then wherever the belief has them.
    going_on = jnp.pad((tallies.missed + seen.sum(axis=-1))[1:], ((0, 1), (0, 0)))
    for_ends, for_steps = jax.random.split(key)
    ending = TracedRandom(for_ends).multinomial(jnp.maximum(tallies.missed - going_on, 0), beliefs)

    def back(unseen: jax.Array, step: tuple[Array, ...]) -> tuple[jax.Array, Array]:
        key, weights, placed, followed = step
        moves = TracedRandom(key).multinomial(placed + unseen * followed, weights.swapaxes(1, 2))
        return jnp.sum(moves, axis=1), moves.swapaxes(1, 2)

    followed = tallies.missed[..., None] > 0
    steps = jax.random.split(for_steps, len(seen)), weights, seen + ending, followed
    return jax.lax.scan(back, jnp.zeros_like(seen[0]), steps, reverse=True)[1]
