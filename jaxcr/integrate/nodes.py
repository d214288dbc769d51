"""What every rule produces."""

from typing import NamedTuple

from jaxtyping import Float

from jaxcr.design.arrays import Array


class Nodes(NamedTuple):
    """For each row, the sum of weights times f(variates) estimates E f(Z), with Z standard normal.

    An axis of rows has length 1 where all rows share their nodes.
    """

    variates: Float[Array, "rows dimensions size"]
    weights: Float[Array, "rows size"]


class Integrals(NamedTuple):
    """A number of integrals, all of one dimension."""

    rows: int
    dimensions: int
