"""`Likelihood`: the chance of the data at given rates, with no prior in it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxcr.parameters.abundance import log_complement
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.predictor import Predictor


class Likelihood(Protocol):
    """A pytree whose leaves are the data."""

    def log_likelihood(self, values: Values) -> Array:
        """With the latent parts summed out. Without N among the values, it is given those seen."""


class Parameters(NamedTuple):
    """How the names in a fit's draws lead to the values that its `Likelihood` takes.

    Attributes:
        predictors: One for each formula that has coefficients.
        shares: The parameters that sum to 1, and are given as they are shown.
        as_modelled: From the user's unit of time to that of the formulas.
        target: The likelihood, unless it is the model's `Marginal`.
        layout, rate_map: Those of its formulas, by which a joint model shares them.
    """

    predictors: Sequence[Predictor] = ()
    shares: Sequence[str] = ()
    as_modelled: Callable[[Values], Values] = dict
    target: Likelihood | None = None
    layout: Any = None
    rate_map: Any = None


def log_unseen(
    values: Values, seen: Float[Array, " groups"], log_p: Float[Array, " groups"]
) -> Array:
    """What the animals never seen add, where each is seen with the chance p.

    That is N! / (N - n)! (1 - p)^(N - n); or, if N is not given, 1 / p^n.
    """
    totals = values.get("N_group", values.get("N"))
    if totals is None:
        return -jnp.sum(seen * log_p)
    terms = log_orders(totals, seen) + (totals - seen) * log_complement(log_p)
    return jnp.sum(terms)


def log_orders(total: Array, seen: Array) -> Array:
    """Of N! / (N - n)!, which is 0 for fewer animals than were seen."""
    ways = gammaln(total + 1) - gammaln(jnp.maximum(total - seen, -0.5) + 1)
    return jnp.where(total >= seen, ways, -jnp.inf)
