"""A habitat as square cells, from centres that may lie on a turned or oblong grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxcr.data.spatial import projection
from jaxcr.data.tables.table import check_limit
from jaxcr.errors import DataError

_FEW_CELLS = 2500  # Fewer are halved when they are laid anew, so that their edge moves less.
_NEIGHBOURS = 12


class Cells(NamedTuple):
    """Squares on a grid. Without a covariate's value, a cell is still habitat."""

    centres: Float[np.ndarray, "cells 2"]
    side: float
    covariates: dict[str, np.ndarray]
    problems: dict[str, str]

    def select(self, rows: np.ndarray) -> "Cells":
        covariates = {name: values[rows] for name, values in self.covariates.items()}
        return self._replace(centres=self.centres[rows], covariates=covariates)


def square_side(centres: np.ndarray) -> float | None:
    """None unless the centres lie on one square grid along the axes."""
    offsets = centres - centres.min(axis=0)
    gaps = np.concatenate([np.diff(np.unique(axis)) for axis in offsets.T])
    gaps = gaps[gaps > 1e-7 * offsets.max()]
    if not len(gaps):
        return None
    # The least gap suffers from rounding, and the mean of those like it does not.
    side = gaps[gaps < 1.5 * gaps.min()].mean()
    steps = np.round(offsets / side)
    astray = np.abs(offsets / side - steps).max() > 0.1
    return None if astray or not _has_neighbours(steps) else float(side)


def repeated(centres: np.ndarray, side: float) -> np.ndarray:
    return pd.DataFrame(np.round((centres - centres.min(axis=0)) / side)).duplicated().to_numpy()


def squared(cells: Cells, source: str) -> Cells | None:
    """Cells on any regular grid, laid anew on a square one. None if they are on no grid."""
    basis = _basis(cells.centres)
    if basis is None:
        return None
    to_steps = np.linalg.inv(basis)
    tree = KDTree(cells.centres @ to_steps)

    def owners(points: np.ndarray) -> np.ndarray:
        # A little over half a step, since a grid that was reprojected is not quite regular.
        gaps, nearest = tree.query(points @ to_steps, p=np.inf, distance_upper_bound=0.52)
        return np.where(np.isfinite(gaps), nearest, -1)

    return _laid_anew(cells, cells.centres, np.sqrt(abs(np.linalg.det(basis))), owners, source)


def reprojected(cells: Cells, source: str, target: str, metres: float) -> Cells:
    """From one coordinate reference system to another, whose unit is so many `metres`."""
    tree = KDTree(cells.centres)

    def owners(points: np.ndarray) -> np.ndarray:
        there = np.nan_to_num(projection.transformed(points * metres, target, source), posinf=1e30)
        gaps, nearest = tree.query(there, p=np.inf, distance_upper_bound=0.5001 * cells.side)
        return np.where(np.isfinite(gaps), nearest, -1)

    centres = projection.transformed(cells.centres, source, target) / metres
    if not np.isfinite(centres).all():
        raise DataError(f"The habitat's cells are not on the Earth in {source:.60}.")
    corner = np.median(cells.centres, axis=0) + cells.side * np.array([[0, 0], [1, 0], [0, 1]])
    corner = projection.transformed(corner, source, target) / metres
    side = np.sqrt(abs(np.linalg.det(corner[1:] - corner[0])))
    return _laid_anew(cells, centres, side, owners, "The habitat")


def _laid_anew(
    cells: Cells,
    centres: np.ndarray,
    side: float,
    owners: Callable[[np.ndarray], np.ndarray],
    source: str,
) -> Cells:
    """Each new square takes the values of the old cell that holds its centre, by `owners`."""
    low, high = centres.min(axis=0) - side, centres.max(axis=0) + side
    side /= 1 if len(centres) > _FEW_CELLS else 2 if len(centres) > _FEW_CELLS / 10 else 6
    shape = np.ceil((high - low) / side).astype(int)
    check_limit(source, "habitat cells", max(len(centres), int(shape.prod()) // 10))
    # Off the old centres and edges, where a square would belong to two cells.
    points = low + (np.argwhere(np.ones(shape, dtype=bool)) + 0.23) * side
    found = owners(points)
    check_limit(source, "habitat cells", int(np.sum(found >= 0)))
    return cells.select(found[found >= 0])._replace(centres=points[found >= 0], side=float(side))


def _basis(centres: np.ndarray) -> np.ndarray | None:
    """The two steps from a cell to its neighbours, as rows, if most cells have such neighbours."""
    if len(centres) <= _NEIGHBOURS:
        return None
    tree, sample = KDTree(centres), centres[:: max(len(centres) // 500, 1)]
    offsets = centres[tree.query(sample, _NEIGHBOURS + 1)[1][:, 1:]] - sample[:, None]
    lengths = np.linalg.norm(offsets, axis=2)
    if not lengths.all():
        return None
    around = offsets[np.argmin(lengths.sum(axis=1))]  # Of a cell that is well inside.
    cosines = (
        np.abs(around @ around[0]) / np.linalg.norm(around, axis=1) / np.linalg.norm(around[0])
    )
    if not (cosines < 0.3).any():
        return None
    basis = []
    for step in around[0], around[np.argmax(cosines < 0.3)]:
        gaps, nearest = tree.query(sample + step)
        fits = gaps < 0.1 * np.linalg.norm(step)
        if fits.mean() < 0.5:
            return None
        basis.append(np.mean((centres[nearest] - sample)[fits], axis=0))
    return np.array(basis)


def _has_neighbours(steps: np.ndarray) -> bool:
    """Scattered points, and oblong cells, lie on a finer grid of which they fill little."""
    keys = steps @ [1, steps[:, 0].max() + 2]
    shifts = np.array([1, steps[:, 0].max() + 2])[steps.max(axis=0) > 0]
    return all(np.isin(keys + shift, keys).mean() > 0.2 for shift in shifts)
