"""Fixed nodes at rising levels of accuracy: Gauss-Hermite in few dimensions, Sobol in many."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from jaxcr.integrate.nodes import Integrals, Nodes

# The order of the Gauss-Hermite rule on each axis, by dimension and level.
_ORDERS = {
    0: (1, 1, 1, 1, 1, 1),
    1: (32, 96, 288, 1152, 4608, 18432),
    2: (12, 24, 48, 96, 192, 384),
    3: (8, 14, 22, 34, 50, 72),
}
LEVELS = 6


def is_quadrature(dimensions: int) -> bool:
    return dimensions in _ORDERS


def fixed_nodes(integrals: Integrals, level: int, shared: bool) -> Nodes:
    """Nodes for `integrals`, a few times more for each `level`.

    Sobol nodes are `shared` by a few integrals that must each be accurate. Many integrals whose
    logs are summed take a short run of the sequence each, so that their errors cancel.
    """
    rows, dimensions = integrals
    if is_quadrature(dimensions):
        return gauss_hermite(_ORDERS[dimensions][level], dimensions)
    rows, size = (1, 1024 << 2 * level) if shared else (rows, 8 << level)
    variates = sobol_normals(rows * size // 2, dimensions).reshape(rows, -1, dimensions)
    variates = np.concatenate([variates, -variates], axis=1)
    return Nodes(variates.transpose(0, 2, 1), np.full((1, size), 1 / size))


@lru_cache(maxsize=32)
def gauss_hermite(order: int, dimensions: int) -> Nodes:
    """The product rule, less the nodes that are too far out to count."""
    points, masses = roots_hermitenorm(order)
    near = np.abs(points) < _REACH
    places = np.indices([near.sum()] * dimensions).reshape(dimensions, near.sum() ** dimensions)
    variates, weights = points[near][places], masses[near][places].prod(axis=0)
    kept = np.sum(variates**2, axis=0) < _REACH**2
    return Nodes(variates[None, :, kept], weights[None, kept] / weights[kept].sum())


# For rare captures the integrand peaks as many sd out as the logit's own sd, so reach far.
_REACH = 12.0
BEYOND_REACH = 1e-30  # No more of a normal lies farther out, in up to three dimensions.


@lru_cache(maxsize=8)
def sobol_points(size: int, dimensions: int) -> np.ndarray:
    """The first points of one scrambled Sobol sequence, as (size, dimensions) of 30-bit numbers."""
    from scipy.stats import qmc  # Slow to import, and seldom needed.

    points = qmc.Sobol(dimensions, bits=30, rng=0).random_base2((size - 1).bit_length())
    return (points[:size] * 2**30).astype(np.uint32)


def sobol_normals(size: int, dimensions: int) -> np.ndarray:
    return ndtri((sobol_points(size, dimensions) + 0.5) / 2**30)
