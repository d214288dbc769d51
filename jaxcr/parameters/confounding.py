"""Directions in which the parameters can move while no chance of any record does.

Those lie along the null space of the chances' derivatives, at any point that is not special
(Catchpole and Morgan 1997). Each family says what its chances are; the rest is here.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxcr.errors import listed
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.fixed_effects import FixedEffects

_STEP = 1e-4
_FLAT = 1e-6  # A singular value of the derivatives, each of which is of the order of 1.
_MOVED = 1e-3
_AVERAGED = 5  # Draws, whose mean is within the posterior and yet no special point.


def ordinary_point(draws: Values) -> Values:
    """Where to look for ridges, from draws along one leading axis."""
    return {name: x[:: max(len(x) // _AVERAGED, 1)].mean(axis=0) for name, x in draws.items()}


def free_axes(effects: FixedEffects, design: Array, fixed: Values) -> np.ndarray:
    """(coefficients, axes): changes that each move the design's rows by about 1, and span them.

    Args:
        design: A row for each cell, for an animal with typical numbers. Its slopes are then no
            axes of their own: nothing counts as identified by the shape of a curve alone.
    """
    is_free = {name: not {name, effects.name} & set(fixed) for name in effects.term_columns}
    free = [
        column
        for name, columns in effects.term_columns.items()
        if is_free[name]
        for column in columns
    ]
    if not free:
        return np.zeros((design.shape[1], 0))
    scales = np.linalg.norm(design[:, free], axis=0) + 1e-300
    _, lengths, turn = np.linalg.svd(design[:, free] / scales, full_matrices=False)
    kept = lengths > 1e-9
    axes = turn[kept].T / scales[:, None] / lengths[kept]
    return np.eye(design.shape[1])[:, free] @ axes * np.sqrt(len(design) / max(kept.sum(), 1))


def steps(size: int) -> np.ndarray:
    """A row for a small step up each of so many axes, and then for one down each."""
    return _STEP * np.vstack([np.eye(size), -np.eye(size)])


def derivatives(values: np.ndarray) -> np.ndarray:
    """From values at `steps`, along the last axis."""
    up, down = np.split(values, 2, axis=-1)
    return (up - down) / (2 * _STEP)


def flat_directions(slopes: np.ndarray, flat: float = _FLAT) -> np.ndarray:
    """(directions, axes): the null space of derivatives that have a row for each chance."""
    size = slopes.shape[1]
    square = np.linalg.qr(np.vstack([slopes, np.zeros((size, size))]), mode="r")
    _, lengths, directions = np.linalg.svd(square)
    return directions[lengths < flat]


def cell_names(name: str, axes: Mapping[str, Sequence]) -> list[str]:
    """As in a fit's summary."""
    cells = itertools.product(*axes.values())
    return [f"{name}[{', '.join(map(str, cell))}]" if cell else name for cell in cells]


def ridge_warnings(
    names: Sequence[str], moves: np.ndarray, also: str = "", least: float = _MOVED
) -> tuple[str, ...]:
    """Name the values that move along the flat directions, in sets that move together.

    Args:
        moves: (names, directions), each on a scale of about 1.
        also: A sentence to add about each set.
    """
    sizes = np.linalg.norm(moves, axis=1)
    if not (sizes > least).any():
        return ()
    moved, headings = np.array(names)[sizes > least], (moves.T / (sizes + 1e-300)).T[sizes > least]
    sets = connected_components(np.abs(headings @ headings.T) > least)[1]
    alone = np.bincount(sets)[sets] == 1
    doubts = [
        f"The data cannot separate {listed(moved[sets == place], 40)}: only combinations of these "
        f"are estimated, and each alone rests on its prior.{also}{_of_totals(moved[sets == place])}"
        for place in np.unique(sets[~alone])
    ]
    if alone.any():
        doubts.append(
            f"The data say nothing of {listed(moved[alone])}: what is shown is the prior."
        )
    return tuple(doubts)


def _of_totals(names: np.ndarray) -> str:
    if not any(name.partition("[")[0] in ("N", "N_group", "N_t") for name in names):
        return ""
    return " N is not identified, however narrow its interval looks: fit a simpler model."
