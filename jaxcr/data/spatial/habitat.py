"""What a user may give as the habitat, read into a polygon or a table of square cells."""

import io
import json
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import shapely

from jaxcr.data.columns import read_covariates
from jaxcr.data.limits import check_limit
from jaxcr.data.sources import content_of, open_table
from jaxcr.data.spatial.detectors import read_places
from jaxcr.data.text import decode
from jaxcr.errors import DataError

_FORMS = (
    "a rectangle (xmin, ymin, xmax, ymax), a shapely polygon, a shapefile or GeoJSON path, or a "
    "table of cell centres"
)


class Cells(NamedTuple):
    """Squares on a grid. Without a covariate's value, a cell is still habitat."""

    centres: np.ndarray  # (cells, 2)
    side: float
    covariates: dict[str, np.ndarray]
    problems: dict[str, str]


Habitat: TypeAlias = shapely.Geometry | Cells


def read_habitat(given: Any) -> Habitat:
    if isinstance(given, Mapping):
        return _polygon(_from_geojson(given, "The habitat")) if "type" in given else _cells(given)
    if isinstance(given, pd.DataFrame) and not hasattr(given, "__geo_interface__"):
        return _cells(given)
    if isinstance(given, str) and re.match(r"\s*(MULTI)?POLYGON\s*\(", given):
        return _polygon(shapely.from_wkt(given, on_invalid="ignore"))
    if isinstance(given, str | os.PathLike):
        return _from_file(given)
    if isinstance(given, shapely.Geometry):
        return _polygon(given)
    if hasattr(given, "__geo_interface__"):
        return _polygon(_from_geojson(given.__geo_interface__, "The habitat"))
    return _rectangle(given)


def as_plain(habitat: Habitat) -> Any:
    """What JSON can hold, and `read_habitat` turns back into the same habitat."""
    if isinstance(habitat, Cells):
        columns = {"x": habitat.centres[:, 0], "y": habitat.centres[:, 1], **habitat.covariates}
        return {name: np.where(pd.isna(x), None, x).tolist() for name, x in columns.items()}  # type: ignore
    return list(habitat.bounds) if is_rectangle(habitat) else shapely.to_wkt(habitat, -1)


def in_words(habitat: Habitat) -> str:
    if isinstance(habitat, Cells):
        return f"<{len(habitat.centres):,} cells of side {habitat.side:g}>"
    corners = ", ".join(f"{edge:.10g}" for edge in habitat.bounds)
    return f"({corners})" if is_rectangle(habitat) else f"<polygon of area {habitat.area:.6g}>"


def is_rectangle(habitat: Habitat | None) -> bool:
    return isinstance(habitat, shapely.Geometry) and habitat.equals(habitat.envelope)


def _rectangle(given: Any) -> shapely.Geometry:
    try:
        xmin, ymin, xmax, ymax = corners = np.array(given, dtype=float).reshape(4)
    except (TypeError, ValueError):
        raise DataError(f"A habitat or region is {_FORMS}; not {given!r:.80}.") from None
    if not (xmin < xmax and ymin < ymax and np.isfinite(corners).all()):
        raise DataError(f"A rectangle is (xmin, ymin, xmax, ymax), in that order; not {given!r}.")
    return shapely.box(xmin, ymin, xmax, ymax)


def _from_file(path: str | os.PathLike[str]) -> Habitat:
    suffix = Path(path).suffix.lower()
    if suffix not in (".shp", ".geojson", ".json"):
        return _cells(path)
    content = content_of(path)
    if suffix == ".shp":
        return _polygon(_from_shapefile(content, str(path)), str(path))
    try:
        described = json.loads(decode(content, str(path))[0])
    except json.JSONDecodeError as error:
        raise DataError(f"{path} is not GeoJSON: {error}") from None
    return _polygon(_from_geojson(described, str(path)), str(path))


def _from_shapefile(content: bytes, source: str) -> shapely.Geometry:
    import shapefile

    try:
        # A truncated file is only warned of, and would give less habitat than there is.
        with warnings.catch_warnings(action="error"):
            shapes = shapefile.Reader(shp=io.BytesIO(content)).shapes()
            parts = [shape.__geo_interface__ for shape in shapes if shape.points]
    except Exception as error:  # Damage shows up in several layers.
        raise DataError(f"{source} is not a readable shapefile: {error}") from None
    return _from_geojson({"type": "GeometryCollection", "geometries": parts}, source)


def _from_geojson(described: Any, source: str) -> shapely.Geometry:
    try:
        return shapely.from_geojson(json.dumps(described))
    except (shapely.errors.ShapelyError, TypeError) as error:
        raise DataError(f"{source} is not a GeoJSON geometry: {error}") from None


def _polygon(geometry: shapely.Geometry | None, source: str = "The habitat") -> shapely.Geometry:
    """The union of its polygons."""
    parts = shapely.get_parts(shapely.get_parts(geometry))
    polygons = parts[shapely.area(parts) != 0]
    if not len(polygons):
        raise DataError(f"{source} holds no polygon: points and lines enclose no area.")
    for polygon in polygons[~shapely.is_valid(polygons)]:
        raise DataError(f"{source} is not a valid polygon: {shapely.is_valid_reason(polygon)}.")
    return shapely.force_2d(shapely.union_all(polygons))


def _cells(source: Any) -> Cells:
    try:
        source = pd.DataFrame(source) if isinstance(source, Mapping) else source
    except ValueError:
        raise DataError(f"A habitat is {_FORMS}, whose columns are equally long.") from None
    table = open_table(source)
    check_limit(table.source, "habitat cells", len(table.cells))
    x, y, centres = read_places(table)
    offsets = centres - centres.min(axis=0)
    gaps = np.concatenate([np.diff(np.unique(axis)) for axis in offsets.T])
    gaps = gaps[gaps > 1e-7 * offsets.max()]
    if not len(gaps):
        raise DataError(f"{table.source} has one cell, whose size is unknown. Give a rectangle.")
    # The least gap suffers from rounding, and the mean of those like it does not.
    side = gaps[gaps < 1.5 * gaps.min()].mean()
    steps = np.round(offsets / side)
    astray = np.abs(offsets / side - steps).max(axis=1) > 0.1
    if astray.any() or not _has_neighbours(steps):
        raise DataError(f"{table.source}: the cells' centres do not lie on one square grid.")
    table.reject(x, pd.DataFrame(steps).duplicated().to_numpy(), "and its y repeat a cell.")
    columns = read_covariates(table, (name for name in table.names if name not in (x, y)))
    problems = {name: own.problem for name, own in columns.items() if own.problem}
    return Cells(centres, float(side), {k: own.values for k, own in columns.items()}, problems)


def _has_neighbours(steps: np.ndarray) -> bool:
    """Scattered points, and oblong cells, lie on a finer grid of which they fill little."""
    keys = steps @ [1, steps[:, 0].max() + 2]
    shifts = np.array([1, steps[:, 0].max() + 2])[steps.max(axis=0) > 0]
    return all(np.isin(keys + shift, keys).mean() > 0.2 for shift in shifts)
