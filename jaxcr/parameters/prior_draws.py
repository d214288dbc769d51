"""Draws from a model's priors."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcr.errors import ModelError, listed
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.couplings import Ordering
from jaxcr.parameters.priors import Fixed, Priors, read_prior
from jaxcr.parameters.randomness import as_key, random_keys
from jaxcr.parameters.space import Declaration, FreeParameter, Space, build_space

_ROUNDS = 500
_FOR_A_SHARE = 400_000


def draw_from_priors(
    declarations: Sequence[Declaration],
    priors: Priors,
    fixed: Fixed,
    count: int,
    rng: np.random.Generator,
    counted: str | None = None,
) -> Values:
    """`count` values of each parameter, and of the abundance that is called `counted`."""
    given = {*priors, *fixed}
    scaled = [d.name for d in declarations if d.scaled and d.name not in given]
    if scaled:
        raise ModelError(
            f"The default priors of {listed(scaled)} are scaled to the data, so no data can be "
            "simulated from them. Give each a prior or a fixed value."
        )
    space, _ = build_space(declarations, priors, fixed)
    drawn = draw_values(space, count, rng)
    if counted and counted in fixed:
        drawn[counted] = np.broadcast_to(fixed[counted], (count, *np.shape(fixed[counted])))
    elif counted:
        drawn[counted] = np.asarray(_proper(counted, priors).sample(_key(rng), (count,)))
    return drawn


def draw_values(space: Space, count: int, rng: np.random.Generator) -> Values:
    drawn = {name: np.broadcast_to(x, (count, *x.shape)) for name, x in space.fixed.items()}
    kept = _ordered(space, count, rng)
    while len(next(iter(kept.values()), range(count))) < count:
        kept = {k: np.concatenate([kept[k], x]) for k, x in _ordered(space, 4 * count, rng).items()}
    return drawn | {name: x[:count] for name, x in kept.items()}


def log_share_ordered(space: Space) -> float:
    """Of the priors' mass, in which the classes of a mixture are in order. It is cut to that."""
    orders = [coupling for coupling in space.couplings if isinstance(coupling, Ordering)]
    if not orders:
        return 0.0
    ordered = space.only([name for order in orders for name in order.names])
    kept = _ordered(ordered, _FOR_A_SHARE, np.random.default_rng(0))
    return float(np.log(len(next(iter(kept.values()))) / _FOR_A_SHARE))


def _ordered(space: Space, count: int, rng: np.random.Generator) -> Values:
    """Those of so many draws that have any classes in order."""
    drawn = {parameter.name: _draw(parameter, count, rng) for parameter in space.free}
    if not any(isinstance(coupling, Ordering) for coupling in space.couplings):
        return drawn
    is_kept = np.asarray(jax.vmap(space.is_ordered)(drawn))
    return {name: x[is_kept] for name, x in drawn.items()}


def shape_of(name: str, priors: Priors, fixed: Fixed) -> tuple[int, ...]:
    shape = np.shape(fixed[name]) if name in fixed else _proper(name, priors).shape()
    if not shape:
        raise ModelError(f"The prior for {name} must have an entry for each label.")
    return shape


def _proper(name: str, priors: Priors) -> Any:
    prior = priors.get(name, "")
    if isinstance(prior, str) and "(" not in prior:
        raise ModelError(
            f"{name} needs a proper prior to be drawn from, such as DiscreteUniform(100, 300)."
        )
    return read_prior(prior) if isinstance(prior, str) else prior


def _draw(parameter: FreeParameter, count: int, rng: np.random.Generator) -> np.ndarray:
    """By rejection, since a prior is cut to its parameter's range."""
    prior, declared = parameter.prior, parameter.declared
    if not parameter.is_proper:
        raise ModelError(f"The prior for {declared.name} is improper, so it cannot be drawn from.")
    shape = count, *declared.guess.shape
    prior = prior.expand(shape[: len(shape) - prior.event_dim])
    values, event = np.full(shape, np.nan), tuple(range(-prior.event_dim, 0))
    for _ in range(_ROUNDS):
        trial = np.asarray(prior.sample(_key(rng)))
        inside = ((declared.low < trial) & (trial < declared.high)).all(event, keepdims=True)
        values = np.where(np.isnan(values) & inside, trial, values)
        if not np.isnan(values).any():
            return values
    raise ModelError(f"The prior for {declared.name} lies almost wholly outside its range.")


def _key(rng: np.random.Generator) -> jax.Array:
    return as_key(random_keys(rng))
