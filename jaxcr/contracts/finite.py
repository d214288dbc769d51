"""`Finite`: every parameter but N integrates out in closed form, which leaves a sum over N."""

from typing import Protocol

import numpy as np

from jaxcr.parameters.abundance import Abundance
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.randomness import Random


class Finite(Protocol):
    """A pytree whose leaves are the data."""

    @property
    def abundance(self) -> Abundance:
        """For a single group."""

    def log_likelihood(self, totals: np.ndarray) -> np.ndarray:
        """For each N, without the factor N! / (N - n)!. On the host.

        It may lack a constant, unless the model offers no marginal.
        """

    def given(self, random: Random, totals: Array) -> Values:
        """Draw the other parameters given N, which may have any shape."""
