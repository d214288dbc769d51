"""The habitat as pixels, and the tiles of any size over which it is integrated.

Each survey has pixels of its own, on one lattice. Places are measured from the lattice's corner,
so that coordinates in the millions lose no digits.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Int
from scipy.spatial import KDTree

from jaxcr.data.spatial.cells import Cells
from jaxcr.data.spatial.habitat import Habitat, is_rectangle
from jaxcr.data.tables.table import LIMITS
from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Array

_APART = 1e30
_SLACK = 1e-6  # So that rounding in the coordinates changes no count of squares.
_MOST_POLYGON_PIXELS = 1_000_000
_TOO_FINE = "Give a smaller buffer=, or a larger spacing=."


@dataclass(frozen=True)
class Raster:
    origin: np.ndarray  # In the user's coordinates.
    side: np.ndarray  # Along x and along y.
    shape: tuple[int, int, int]  # Surveys, columns and rows.
    squares: Int[np.ndarray, "pixels 3"]  # Places in that shape, in C order
    cover: np.ndarray  # The share of each pixel that is habitat.
    sources: np.ndarray  # Each pixel's row, if the habitat is a table.

    @property
    def surveys(self) -> np.ndarray:
        return self.squares[:, 0]

    @cached_property
    def areas(self) -> np.ndarray:
        return self.cover * self.side.prod()

    @cached_property
    def centres(self) -> np.ndarray:
        return (self.squares[:, 1:] + 0.5) * self.side

    @cached_property
    def keys(self) -> np.ndarray:
        return np.ravel_multi_index(tuple(self.squares.T), self.shape)

    @cached_property
    def extent(self) -> np.ndarray:
        """The lattice's width and height."""
        return self.side * self.shape[1:]

    def window(self, survey: int, columns: tuple[int, int], rows: tuple[int, int]) -> np.ndarray:
        """As `find`, for the squares from a first column and row up to an end of each."""
        found = np.full((columns[1] - columns[0], rows[1] - rows[0]), -1)
        bases = (survey * self.shape[1] + np.arange(*columns)) * self.shape[2]
        starts, ends = (np.searchsorted(self.keys, bases + row) for row in rows)
        counts = ends - starts
        pixels = np.arange(counts.sum()) + np.repeat(ends - np.cumsum(counts), counts)
        found[self.squares[pixels, 1] - columns[0], self.squares[pixels, 2] - rows[0]] = pixels
        return found

    def between(self, columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The habitat in some columns between successive heights, and its moment about row 0.

        All are measured in pixels. It is a difference of running sums, so a wide cell costs no more
        than a narrow one.

        Args:
            columns: (lattices, columns), counted through all the surveys.
            rows: (lattices, heights).
        """
        rows = rows.clip(0, self.shape[2])[:, None]
        whole = np.minimum(rows.astype(int), self.shape[2] - 1)
        keys = columns[..., None] * self.shape[2] + whole
        index, (all_keys, cover, below, moments) = np.searchsorted(self.keys, keys), self._running
        part = (all_keys[index] == keys) * cover[index] * (rows - whole)
        return (
            np.diff(below[index]) + np.diff(part),
            np.diff(moments[index]) + np.diff(part * (rows + whole) / 2),
        )

    @cached_property
    def _running(self) -> tuple[np.ndarray, ...]:
        sums = (np.r_[0, np.cumsum(self.cover * x)] for x in (1, self.squares[:, 2] + 0.5))
        return np.r_[self.keys, -1], np.r_[self.cover, 0], *sums

    def find(self, squares: np.ndarray) -> np.ndarray:
        """The pixel at each square of the lattice; -1 where there is no habitat."""
        keys = np.ravel_multi_index(tuple(squares.T), self.shape)
        index = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[index] == keys, index, -1)


class Pieces(NamedTuple):
    """The parts in which pixels and tiles overlap. Each is a whole pixel or a whole tile."""

    side: np.ndarray
    centres: np.ndarray
    areas: np.ndarray
    pixels: np.ndarray
    tiles: np.ndarray


class Tiles(NamedTuple):
    side: np.ndarray
    squares: Int[np.ndarray, "tiles 3"]  # As in a raster
    centroids: np.ndarray
    areas: np.ndarray
    pieces: Pieces

    @property
    def points(self) -> np.ndarray:
        return by_survey(self.squares[:, 0], self.centroids)


def by_survey(surveys: Array, places: Array) -> np.ndarray:
    """(rows, 3): points that are within reach of each other only within a survey."""
    return np.column_stack([surveys * _APART, places])


def nearest(
    points: np.ndarray, others: np.ndarray, reach: float = _APART / 2, count: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """(others, count) of distances to `points`, infinite beyond reach, and of which they are."""
    return KDTree(points).query(others, [*range(1, count + 1)], distance_upper_bound=reach)


def pairs_within(points: np.ndarray, others: np.ndarray, reach: float) -> tuple[np.ndarray, ...]:
    """Each point with each of the others in reach, in C order: both places, and the distance."""
    found = KDTree(points).sparse_distance_matrix(KDTree(others), reach, output_type="ndarray")
    found = found[np.argsort(found["i"] * len(others) + found["j"])]
    return found["i"], found["j"], found["v"]


def rasterise(
    habitat: Habitat | None,
    buffer: float | None,
    surveys: np.ndarray,
    places: np.ndarray,
    pixel: float,
) -> Raster:
    """The habitat within `buffer` of each survey's detectors, on pixels of about the side `pixel`.

    A table's cells are its pixels, and a rectangle is a single one.
    """
    count = int(surveys.max()) + 1
    origin, side, size = _lattice(habitat, buffer, places, pixel)
    shape = count, int(size[0]), int(size[1])
    if math.prod(shape) >= 2**31:
        raise ModelError(f"The habitat spans {shape[1]:,} x {shape[2]:,} cells. {_TOO_FINE}")
    if isinstance(habitat, Cells):
        cell_squares = np.floor((habitat.centres - origin) / side).astype(int)
        order = np.lexsort(cell_squares.T[::-1])
        sources = np.tile(order, count)
        squares = np.column_stack(
            [np.repeat(np.arange(count), len(cell_squares)), cell_squares[sources]]
        )
    else:
        squares = squares_within(
            surveys, places - origin, (buffer or np.inf) + side.max(), side, shape
        )
        sources = np.zeros(len(squares), dtype=int)
    centres, cover = (squares[:, 1:] + 0.5) * side, np.ones(len(squares))
    if buffer:
        detectors, points = by_survey(surveys, places - origin), by_survey(squares[:, 0], centres)
        depth = (buffer - nearest(detectors, points, buffer + side.max())[0][:, 0]) / side.max()
        cover *= depth > -_SLACK if isinstance(habitat, Cells) else np.clip(depth + 0.5, 0, 1)
    if isinstance(habitat, shapely.Geometry):
        cover[cover > 0] *= covered(habitat, origin, centres[cover > 0], side)
    kept = cover > _SLACK
    if len(np.unique(squares[kept, 0])) < count:
        raise ModelError("No habitat lies within buffer= of the detectors. Is it in their unit?")
    return Raster(origin, side, shape, squares[kept], cover[kept], sources[kept])


def subdivided(raster: Raster, parts: int) -> Raster:
    """A rectangle's one pixel as so many along each side."""
    shape = raster.shape[0], parts, parts
    squares = np.argwhere(np.ones(shape, dtype=bool))
    cover, sources = np.ones(len(squares)), np.zeros(len(squares), dtype=int)
    return Raster(raster.origin, raster.side / parts, shape, squares, cover, sources)


def covered(
    polygon: shapely.Geometry, origin: np.ndarray, centres: np.ndarray, side: np.ndarray
) -> np.ndarray:
    """The share of each rectangle that lies in the polygon."""
    window = shapely.box(*(centres.min(axis=0) - side), *(centres.max(axis=0) + side))
    polygon = shapely.transform(polygon, lambda points: points - origin).intersection(window)
    parts = shapely.get_parts(polygon)
    polygon = shapely.multipolygons(parts[shapely.area(parts) > 0])
    if polygon is None or polygon.is_empty:
        return np.zeros(len(centres))
    shapely.prepare(polygon)
    shares = shapely.contains_xy(polygon, *centres.T).astype(float)
    outline = shapely.get_coordinates(shapely.segmentize(polygon, side.min() / 2))
    gaps, _ = KDTree(outline / side).query(centres / side, p=np.inf, distance_upper_bound=0.8)
    edge = np.isfinite(gaps)
    boxes = shapely.box(*(centres[edge] - side / 2).T, *(centres[edge] + side / 2).T)
    shares[edge] = shapely.area(shapely.intersection(boxes, polygon)) / side.prod()
    return shares


def tile_side(raster: Raster, most: float) -> np.ndarray:
    """The largest side, up to `most`, that is a whole multiple or a whole part of a pixel's."""
    merged = np.floor(most / raster.side + _SLACK)
    return raster.side * np.where(merged >= 1, merged, 1 / np.ceil(raster.side / most - _SLACK))


def tile(raster: Raster, most: float, detectors: np.ndarray, reach: float) -> Tiles:
    """Tiles of a side up to `most`, within reach of the detectors, which are `by_survey`."""
    side = tile_side(raster, most)
    merged, split = (
        np.r_[1, np.ceil(r - _SLACK)].astype(int) for r in (side / raster.side, raster.side / side)
    )
    piece = raster.side / split[1:]
    squares, pixels = raster.squares, np.arange(len(raster.cover))
    if split.max() > 1:
        surveys = np.round(detectors[:, 0] / _APART).astype(int)
        squares = squares_within(
            surveys, detectors[:, 1:], reach, piece, tuple(split * raster.shape)
        )
        pixels = raster.find(squares // split)
        squares, pixels = squares[pixels >= 0], pixels[pixels >= 0]
    centres, areas = (squares[:, 1:] + 0.5) * piece, raster.cover[pixels] * piece.prod()
    keys = np.ravel_multi_index(tuple((squares // merged).T), tuple(split * raster.shape))
    _, first, owners = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.bincount(owners, areas)
    centroids = np.column_stack([np.bincount(owners, areas * x) / totals for x in centres.T])
    near = np.isfinite(nearest(detectors, by_survey(squares[first, 0], centroids), reach)[0][:, 0])
    is_near, index = near[owners], np.cumsum(near) - 1
    pieces = Pieces(
        piece, centres[is_near], areas[is_near], pixels[is_near], index[owners[is_near]]
    )
    return Tiles(side, (squares[first] // merged)[near], centroids[near], totals[near], pieces)


def _lattice(
    habitat: Habitat | None, buffer: float | None, places: np.ndarray, pixel: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its corner, a pixel's sides, and the columns and rows."""
    if isinstance(habitat, Cells):
        side = np.full(2, habitat.side)
        size = np.round(np.ptp(habitat.centres, axis=0) / side) + 1
        return habitat.centres.min(axis=0) - side / 2, side, size
    low, high = places.min(axis=0) - (buffer or np.inf), places.max(axis=0) + (buffer or np.inf)
    if habitat is not None:
        low, high = np.maximum(low, habitat.bounds[:2]), np.minimum(high, habitat.bounds[2:])
    if not buffer:
        if is_rectangle(habitat):
            return low, high - low, np.ones(2)
        pixel = max(pixel, math.sqrt(np.prod(high - low) / _MOST_POLYGON_PIXELS))
    size = np.maximum(np.ceil((high - low) / pixel - _SLACK), 1)
    return (low + high - size * pixel) / 2, np.full(2, pixel), size


def squares_within(
    surveys: np.ndarray, places: np.ndarray, reach: float, side: np.ndarray, shape: tuple
) -> np.ndarray:
    """In C order, all squares within reach of a place and some more, without listing the rest."""
    size = np.array(shape)
    block = np.r_[1, np.minimum(np.ceil(reach / side / 2), size[1:])].astype(int)
    blocks = np.column_stack([surveys, np.floor(places / side / block[1:])]).astype(int)
    around = np.argwhere(np.ones((1, 5, 5))) - np.array([0, 2, 2])
    blocks = np.unique(blocks.clip(0, (size - 1) // block), axis=0)
    blocks = np.unique((blocks[:, None] + around).reshape(-1, 3), axis=0)
    blocks = blocks[((blocks >= 0) & (blocks * block < size)).all(axis=1)]
    if len(blocks) * math.prod(block.tolist()) > 8 * LIMITS["habitat cells"]:
        raise ModelError(
            f"The habitat would need too many cells of side {side[0]:.3g}. {_TOO_FINE}"
        )
    squares = (blocks[:, None] * block + np.argwhere(np.ones(block))).reshape(-1, 3)
    squares = squares[(squares < size).all(axis=1)]
    return squares[np.lexsort(squares.T[::-1])]
