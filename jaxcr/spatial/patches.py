"""The habitat in each cell of some lattices, and the mass of the density there."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcr.data.spatial.cells import Cells
from jaxcr.parameters.arrays import Array, pad, pytree, row_bucket
from jaxcr.spatial.design_data import COORDINATES
from jaxcr.spatial.detection import Rates
from jaxcr.spatial.lattices import AT_ONCE, Lattice, Ticks
from jaxcr.spatial.layout import SpatialLayout
from jaxcr.spatial.raster import Raster

_SLIVER = 1e-9  # A share of a cell that is only rounding.


class Patch(NamedTuple):
    """A lattice on the habitat. Its cells are in C order, without the spare ones."""

    lattice: Lattice
    nodes: Float[np.ndarray, "cells 2"]
    areas: Float[np.ndarray, " cells"]  # Of habitat, as the nodes' weights

    @property
    def boxes(self) -> Float[np.ndarray, "cells 4"]:
        """The least x and y of each cell, and the greatest."""
        x, y = (axis.edges[1:-1] for axis in (self.lattice.x, self.lattice.y))
        corners = (np.meshgrid(x[at], y[at], indexing="ij") for at in (np.s_[:-1], np.s_[1:]))
        return np.column_stack([part.ravel() for corner in corners for part in corner])


def lay(raster: Raster, lattices: Lattice, is_plain: bool) -> list[Patch]:
    starts = range(0, len(lattices.ground), AT_ONCE)
    parts = (_laid(raster, lattices.of(slice(k, k + AT_ONCE)), is_plain) for k in starts)
    each = itertools.chain.from_iterable(zip(*part, strict=True) for part in parts)
    return [Patch(lattices.of(k), *cells) for k, cells in enumerate(each)]


def _laid(raster: Raster, lattices: Lattice, is_plain: bool) -> tuple[np.ndarray, np.ndarray]:
    """Their nodes and weights. A cell that is partly habitat has its node moved to that part.

    Where the habitat ends, the midpoint rule errs by side^2 / 24 times the slope across the edge.
    Unless the rule is to be plain, the nodes beside it move by side / 24 to make up for that.
    """
    areas, *moments = habitat_in(raster, lattices)
    widths = np.diff(lattices.x.edges)[:, :, None], np.diff(lattices.y.edges)[:, None]
    shares = areas / (widths[0] * widths[1])
    is_habitat = shares > _SLIVER
    centres, nodes = (lattices.x.nodes[:, :, None], lattices.y.nodes[:, None]), []
    for axis, (centre, width, moment) in enumerate(zip(centres, widths, moments, strict=True), 1):
        shifts = np.clip(moment / np.where(is_habitat, areas, np.inf), -width / 2, width / 2)
        if not is_plain:
            in_line, shift, side = (np.moveaxis(x, axis, 0) for x in (shares, shifts, width))
            falls = (in_line[:-1] - in_line[1:]) / (in_line[:-1] + in_line[1:] + _SLIVER)
            shift[1:-1] += (falls[:-1] + falls[1:]) * side[1:-1] / 24
        nodes.append((centre + shifts)[:, 1:-1, 1:-1].reshape(len(areas), -1))
    weights = (areas * is_habitat)[:, 1:-1, 1:-1].reshape(len(areas), -1)
    return np.stack(nodes, axis=-1), weights * (lattices.x.scale * lattices.y.scale)[:, None]


def habitat_in(raster: Raster, lattices: Lattice) -> tuple[Float[np.ndarray, "lattices x y"], ...]:
    """Its area in each cell, spare or not; and its moments along x and y, about the middle."""
    (width, height), x, y = raster.side, lattices.x.edges, lattices.y.edges
    first, last = np.clip(x[:, [0, -1]].T // width, 0, raster.shape[1] - 1).astype(int)
    count = (last - first).max() + 1
    columns = np.minimum(first, raster.shape[1] - count)[:, None] + np.arange(count + 1)
    across = _overlaps(lattices.x, width * columns)
    columns = lattices.ground[:, None] * raster.shape[1] + columns[:, :-1]
    lengths, moments = raster.between(columns, y / height)
    lengths, middles = lengths * height, (y[:, None, :-1] + y[:, None, 1:]) / 2
    moments = moments * height**2 - lengths * middles
    return across.lengths @ lengths, across.moments @ lengths, across.lengths @ moments


def shared_out(raster: Raster, patch: Patch, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some pixels, and their part of an amount at each node, by the habitat that they share."""
    pixels, overlaps = _window(raster, patch.lattice)
    across, along = (overlap.lengths[1:-1] for overlap in overlaps)
    cover = np.where(pixels >= 0, raster.cover[pixels], 0)
    areas = across @ cover @ along.T
    parts = cover * (across.T @ (amounts.reshape(areas.shape) / (areas + 1e-300)) @ along)
    return pixels[pixels >= 0], parts[pixels >= 0]


@pytree
class EvenMasses:
    """Where the density is the same throughout a survey."""

    kinds: Int[Array, "patches 1"]
    log_areas: Float[Array, "patches nodes"]

    @property
    def work(self) -> int:
        return 0

    def __call__(self, rates: Rates) -> Float[Array, "patches nodes"]:
        """In logs."""
        return self.log_areas + rates.log_density[self.kinds]


@pytree
class SmoothMasses:
    """Where it is a function of x and y."""

    rows: Float[Array, "patches nodes columns"]
    log_areas: Float[Array, "patches nodes"]

    @property
    def work(self) -> int:
        return self.rows.size // 16

    def __call__(self, rates: Rates) -> Float[Array, "patches nodes"]:
        return self.log_areas + rates.log_density_at(self.rows)


@pytree
class PiecedMasses:
    """Where it follows a table's cells. A piece is all of one kind of habitat in a node's cell."""

    nodes: Int[Array, " pieces"]
    kinds: Int[Array, " pieces"]
    shares: Float[Array, " pieces"]
    log_areas: Float[Array, "patches nodes"]

    @property
    def work(self) -> int:
        return self.nodes.size

    def __call__(self, rates: Rates) -> Float[Array, "patches nodes"]:
        parts = self.shares * jnp.exp(rates.log_density)[self.kinds]
        means = jax.ops.segment_sum(parts, self.nodes, self.log_areas.size, indices_are_sorted=True)
        return self.log_areas + jnp.log(means.reshape(self.log_areas.shape) + 1e-30)


Masses = EvenMasses | SmoothMasses | PiecedMasses


def build_masses(layout: SpatialLayout, patches: Sequence[Patch], size: int) -> Masses:
    """Padded to `size` patches, whose masses mean nothing."""
    raster, habitats = layout.raster, layout.habitats
    with np.errstate(divide="ignore"):
        log_areas = pad(np.log([patch.areas for patch in patches]), size)
    first_pixels = np.searchsorted(raster.surveys, np.arange(raster.shape[0]))
    kinds = habitats.row_index[first_pixels]
    grounds = np.array([patch.lattice.ground for patch in patches])
    if (habitats.row_index == kinds[raster.surveys]).all():
        return EvenMasses(pad(kinds[grounds, None], size), log_areas)
    if isinstance(layout.settings.habitat, Cells):
        each = [_pieces(layout, patch, place) for place, patch in enumerate(patches)]
        nodes, own_kinds, shares = map(np.concatenate, zip(*each, strict=True))
        count = row_bucket(len(nodes), least=1024, costly=1024)
        nodes = pad(nodes, count, fill=log_areas.size - 1)
        return PiecedMasses(nodes, pad(own_kinds, count), pad(shares, count, fill=0), log_areas)
    places = np.vstack([patch.nodes for patch in patches]).clip(0, raster.extent) + raster.origin
    of_nodes = np.repeat(kinds[grounds], log_areas.shape[1])
    columns = {name: values[of_nodes] for name, values in habitats.columns.items()}
    columns |= dict(zip(COORDINATES, places.T, strict=True))
    rows = layout.predictors["density"].rows(columns, len(places))
    return SmoothMasses(pad(rows.reshape(len(patches), -1, rows.shape[1]), size), log_areas)


class _Overlaps(NamedTuple):
    """Of cells with pixels, along one axis."""

    lengths: Float[np.ndarray, "*lattices cells pixels"]
    moments: Float[np.ndarray, "*lattices cells pixels"]  # About each cell's middle


def _window(raster: Raster, lattice: Lattice) -> tuple[np.ndarray, list[_Overlaps]]:
    """The pixels under a lattice, as (columns, rows) with -1 for none; and how they overlap."""
    ranges, overlaps = [], []
    for ticks, side, size in zip(
        (lattice.x, lattice.y), raster.side, raster.shape[1:], strict=True
    ):
        first, end = np.clip([ticks.edges[0] // side, ticks.edges[-1] // side + 1], 0, size)
        ranges.append((int(first), int(end)))
        overlaps.append(_overlaps(ticks, side * np.arange(first, end + 1)))
    return raster.window(int(lattice.ground), *ranges), overlaps


def _overlaps(ticks: Ticks, pixel_edges: np.ndarray) -> _Overlaps:
    starts, ends = ticks.edges[..., :-1, None], ticks.edges[..., 1:, None]
    low = np.maximum(starts, pixel_edges[..., None, :-1])
    high = np.minimum(ends, pixel_edges[..., None, 1:])
    lengths, middles = np.maximum(high - low, 0), (starts + ends) / 2
    return _Overlaps(lengths, lengths * ((low + high) / 2 - middles))


def _pieces(layout: SpatialLayout, patch: Patch, place: int) -> tuple[np.ndarray, ...]:
    """The node of each, among those of all patches; its kind; and its share of that node's area."""
    raster, count = layout.raster, len(layout.habitats.weights)
    window, overlaps = _window(raster, patch.lattice)
    across, along = (overlap.lengths[1:-1] for overlap in overlaps)
    (x, columns), (y, rows) = np.nonzero(across), np.nonzero(along)
    pixels = window[columns[:, None], rows]
    areas = np.outer(across[x, columns], along[y, rows])[pixels >= 0]
    nodes, pixels = (x[:, None] * len(along) + y)[pixels >= 0], pixels[pixels >= 0]
    keys, pieces = np.unique(nodes * count + layout.habitats.row_index[pixels], return_inverse=True)
    areas, nodes = np.bincount(pieces, areas * raster.cover[pixels]), keys // count
    return place * len(patch.areas) + nodes, keys % count, areas / np.bincount(nodes, areas)[nodes]
