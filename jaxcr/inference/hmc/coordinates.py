"""The coordinates in which a Hamiltonian sampler moves, on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcr.samplers.bend import Bend


class Coordinates(NamedTuple):
    """A position is `centre + factor @ bend(coordinates)`."""

    centre: Float[np.ndarray, " size"]
    factor: Float[np.ndarray, "size size"]
    bend: Bend

    @classmethod
    def of_normal(cls, centre: np.ndarray, covariance: np.ndarray) -> "Coordinates":
        return cls(centre, np.linalg.cholesky(covariance), Bend.none(len(centre)))

    @property
    def covariance(self) -> np.ndarray:
        return self.factor @ self.factor.T

    @property
    def is_bent(self) -> bool:
        return bool(self.bend.shifts.any())


class Slopes(NamedTuple):
    """Draws, a row for each in the order of their chains, and the log density's gradient there."""

    points: Float[np.ndarray, "draws size"]
    gradients: Float[np.ndarray, "draws size"]

    def as_positions(self, metric: Coordinates) -> "Slopes":
        """From the coordinates of a metric."""
        bend = metric.bend
        gradients = self.gradients - bend.drag(self.points, self.gradients)
        return Slopes(
            metric.centre + bend(self.points, np) @ metric.factor.T,
            np.linalg.solve(metric.factor.T, gradients.T).T,
        )

    def in_coordinates(self, metric: Coordinates) -> "Slopes":
        """The inverse of `as_positions`."""
        bent = np.linalg.solve(metric.factor, (self.points - metric.centre).T).T
        gradients = self.gradients @ metric.factor
        return Slopes(
            np.asarray(metric.bend.straightened(bent, np)),
            gradients + metric.bend.drag(bent, gradients),
        )

    def joined(self, other: "Slopes") -> "Slopes":
        return Slopes(*map(np.vstack, zip(self, other, strict=True)))
