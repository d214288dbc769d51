"""Coordinates for the levels of a large random effect.

A dense metric costs the square of their number at every step, and the cube to learn. Given the
other parameters they are all but independent, so each needs only a centre and a scale.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcr.parameters.arrays import Array, pytree

_BALLAST = 5  # Draws, by which the last scales hold the next up.


@pytree
class Diagonal:
    others: Int[Array, " others"]  # Places in a position. Their coordinates come first.
    places: Int[Array, " levels"]
    centres: Float[Array, " levels"]
    scales: Float[Array, " levels"]

    def coordinates(self, position: Array) -> Float[Array, " levels"]:
        return (position[self.places] - self.centres) / self.scales

    def position(self, others: Array, coordinates: Array) -> Array:
        whole = jnp.zeros(len(others) + len(coordinates))
        whole = whole.at[self.others].set(others, unique_indices=True)
        levels = self.centres + self.scales * coordinates
        return whole.at[self.places].set(levels, unique_indices=True)

    def learnt(self, points: np.ndarray, gradients: np.ndarray) -> "Diagonal":
        """From rows of all the coordinates: the scales that make the two's spreads alike."""
        points, gradients = (x[:, len(self.others) :] for x in (points, gradients))
        spread, steepness = (len(x) * x.var(axis=0) + _BALLAST for x in (points, gradients))
        centres = self.centres + self.scales * points.mean(axis=0)
        return replace(self, centres=centres, scales=self.scales * (spread / steepness) ** 0.25)
