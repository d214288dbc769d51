"""`Marginal`: a density with everything latent integrated or summed out."""

from typing import Protocol

import jax
import numpy as np

from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.randomness import Random
from jaxcr.parameters.space import Space


class Marginal(Protocol):
    """A pytree whose leaves are the data. All that takes a position is pure."""

    @property
    def space(self) -> Space: ...

    @property
    def work(self) -> int:
        """Roughly the array elements in one evaluation, by which batches are cut."""

    @property
    def rule(self) -> str:
        """How the integrals are done, in words; empty if there are none."""

    @property
    def tolerance(self) -> float:
        """The `discrepancy` from a finer rule that is to be accepted."""

    @property
    def log_omitted(self) -> float:
        """The constant that `evaluate` leaves out of the log of the prior times the likelihood.

        That likelihood has the factor N! / (N - n)!, and may lack any that all models share.
        """

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        """The log posterior density up to a constant, and the summary that `complete` needs."""

    def values(self, position: Array) -> Values:
        """What users see of a position."""

    def complete(self, random: Random, summary: Array) -> Values:
        """Draw what was summed out, such as N. `summary` may have leading axes."""

    def focused(self, positions: np.ndarray) -> "Marginal":
        """The same density by a rule as fine, whose nodes suit this sample of the posterior.

        It is the very same object if they do already, or do not depend on the parameters.
        """

    def refined(self, positions: np.ndarray | None = None) -> "Marginal | None":
        """The same density by a finer rule, focused on any positions; None if there is none."""

    def discrepancy(self, errors: Array, summary: Array, finer_summary: Array) -> float:
        """How far this rule's posterior may be from a finer one's, in posterior sd.

        The arguments are on the host, over a sample of posterior positions; `errors` is the
        difference of the two log densities.
        """


@jax.jit
def evaluated(target: Marginal, position: Array) -> tuple[Array, Array]:
    """All programs that use it share the work of tracing it, and of tracing its gradient."""
    return target.evaluate(position)


def log_density(target: Marginal, position: Array) -> Array:
    """Without the summary."""
    return evaluated(target, position)[0]
