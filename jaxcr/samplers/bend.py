"""Coordinates that follow a posterior's curved ridges.

Where only a product such as phi p is known, the posterior is a long, thin, bent ridge, and a path
along it needs tiny steps. So the first few coordinates say how far along the ridges a point lies,
and the others are measured from the crest at that place. That is a shear, which keeps volume, so
the density needs no Jacobian (the additive coupling of Dinh, Krueger and Bengio 2015).
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.parameters.arrays import Array, pytree

_MOST_ALONG = 8
HINGES = 48


@pytree
class Bend:
    """The crest is a sum of rounded hinges: on the logit scale a ridge ends in straight arms."""

    normals: Float[Array, "hinges along"]
    offsets: Float[Array, " hinges"]
    shifts: Float[Array, "size hinges"]  # Its first rows, those along the ridges, are 0.

    @classmethod
    def none(cls, size: int) -> "Bend":
        along = min(max(size // 2, 1), _MOST_ALONG)
        return cls(np.zeros((HINGES, along)), np.zeros(HINGES), np.zeros((size, HINGES)))

    @property
    def along(self) -> int:
        return self.normals.shape[1]

    def __call__(self, coordinates: Array, xp: ModuleType = jnp) -> Array:
        """From straightened coordinates, on the last axis, to the bent ones."""
        return coordinates + self.hinges(coordinates, xp) @ self.shifts.T

    def straightened(self, bent: Array, xp: ModuleType = jnp) -> Array:
        return bent - self.hinges(bent, xp) @ self.shifts.T

    def hinges(self, coordinates: Array, xp: ModuleType = jnp) -> Array:
        distances = coordinates[..., : self.along] @ self.normals.T + self.offsets
        return xp.sqrt(1 + distances**2)

    def drag(self, coordinates: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """What straightening adds to gradients in the bent coordinates, a row for each."""
        distances = coordinates[:, : self.along] @ self.normals.T + self.offsets
        added = np.zeros_like(gradients)
        slopes = distances / np.sqrt(1 + distances**2)
        added[:, : self.along] = (gradients @ self.shifts * slopes) @ self.normals
        return added
