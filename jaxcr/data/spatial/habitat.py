"""What a user may give as the habitat, read into a polygon or a table of square cells."""

import io
import json
import os
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import shapely

from jaxcr.data.spatial import projection
from jaxcr.data.spatial.cells import Cells, repeated, square_side, squared
from jaxcr.data.spatial.geotiff import read_geotiff
from jaxcr.data.spatial.places import read_places
from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import fold, to_flag
from jaxcr.data.tables.columns import read_covariates
from jaxcr.data.tables.hints import Columns, Hints
from jaxcr.data.tables.sources import content_of, decode, open_table
from jaxcr.data.tables.table import Table, check_limit
from jaxcr.data.tables.unknowns import with_unknowns
from jaxcr.errors import DataError

_FORMS = (
    "a rectangle (xmin, ymin, xmax, ymax), a shapely polygon, the path of a shapefile, GeoJSON or "
    "GeoTIFF, or a table of cell centres or of a polygon's corners"
)
_ROLES = ("x", "y", "longitude", "latitude", "habitat")

Habitat: TypeAlias = shapely.Geometry | Cells


class Ground(NamedTuple):
    """A habitat in its source's own coordinates."""

    habitat: Habitat
    crs: str | None = None  # If the source says.
    doubts: tuple[str, ...] = ()


def read_habitat(given: Any, columns: Columns = None, covariates: Collection[str] = ()) -> Ground:
    """`covariates` are the names in a formula. Such a column never says which cells are habitat."""
    hints = Hints(roles.checked_columns(columns, _ROLES))
    if isinstance(given, Mapping) and "type" in given:
        return _from_geojson(given, "The habitat")
    if isinstance(given, Mapping):
        try:
            frame = pd.DataFrame(given)
        except ValueError:
            raise DataError(f"A habitat is {_FORMS}, whose columns are equally long.") from None
        # As a model keeps its cells. Their codes were questioned when they were first read.
        return _from_table(open_table(frame, hints), replace(hints, missing=()), covariates)
    if isinstance(given, pd.DataFrame) and not hasattr(given, "__geo_interface__"):
        return _from_table(open_table(given, hints), hints, covariates)
    if isinstance(given, str) and re.match(r"\s*(MULTI)?POLYGON\s*\(", given):
        return Ground(_polygon(shapely.from_wkt(given, on_invalid="ignore")))
    if isinstance(given, str | os.PathLike):
        return _from_file(Path(given), hints, covariates)
    if isinstance(given, shapely.Geometry):
        return Ground(_polygon(given))
    if hasattr(given, "__geo_interface__"):
        ground = _from_geojson(given.__geo_interface__, "The habitat")
        return ground._replace(crs=_known_crs(getattr(given, "crs", None)) or ground.crs)
    return Ground(_rectangle(given))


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


def _from_file(path: Path, hints: Hints, covariates: Collection[str]) -> Ground:
    suffix = path.suffix.lower()
    if suffix in (".tif", ".tiff"):
        return _from_raster(path, hints, covariates)
    if suffix not in (".shp", ".geojson", ".json"):
        return _from_table(open_table(path, hints), hints, covariates)
    content = content_of(path)
    if suffix == ".shp":
        beside = (path.expanduser().with_suffix(suffix) for suffix in (".prj", ".PRJ"))
        texts = [file.read_text(errors="replace") for file in beside if file.is_file()]
        return _from_shapefile(content, str(path))._replace(crs=_known_crs(next(iter(texts), None)))
    try:
        described = json.loads(decode(content, str(path)))
    except json.JSONDecodeError as error:
        raise DataError(f"{path} is not GeoJSON: {error}") from None
    return _from_geojson(described, str(path))


def _known_crs(stated: object) -> str | None:
    """Files often state a local system, which says nothing of where they are."""
    if stated is None or str(stated).lstrip().startswith("LOCAL_CS"):
        return None
    try:
        return projection.checked_crs(stated, "The habitat's system")
    except DataError:
        return None


def _from_shapefile(content: bytes, source: str) -> Ground:
    import shapefile

    try:
        # A truncated file is only warned of, and would give less habitat than there is.
        with warnings.catch_warnings(action="error"):
            shapes = shapefile.Reader(shp=io.BytesIO(content)).shapes()
            parts = [shape.__geo_interface__ for shape in shapes if shape.points]
    except Exception as error:  # Damage shows up in several layers.
        raise DataError(f"{source} is not a readable shapefile: {error}") from None
    return _from_geojson({"type": "GeometryCollection", "geometries": parts}, source)


def _from_geojson(described: Any, source: str) -> Ground:
    try:
        geometry = shapely.from_geojson(json.dumps(described))
    except (shapely.errors.ShapelyError, TypeError) as error:
        raise DataError(f"{source} is not a GeoJSON geometry: {error}") from None
    named = re.search(r'"name": "([^"]+)"', json.dumps(described.get("crs")))
    return Ground(_polygon(geometry, source), _known_crs(named and named[1]))


def _polygon(geometry: shapely.Geometry | None, source: str = "The habitat") -> shapely.Geometry:
    """The union of its polygons."""
    parts = shapely.get_parts(shapely.get_parts(geometry))
    polygons = parts[shapely.area(parts) != 0]
    if not len(polygons):
        raise DataError(f"{source} holds no polygon: points and lines enclose no area.")
    for polygon in polygons[~shapely.is_valid(polygons)]:
        raise DataError(f"{source} is not a valid polygon: {shapely.is_valid_reason(polygon)}.")
    return shapely.force_2d(shapely.union_all(polygons))


def _from_raster(path: Path, hints: Hints, covariates: Collection[str]) -> Ground:
    """A single band of 0 and 1 says which cells are habitat, whatever it is called."""
    frame, crs = read_geotiff(path)
    table, band = open_table(frame, hints, name=str(path)), frame.columns[2]
    binary = frame.shape[1] == 3 and frame[band].isin([0, 1]).all()
    if binary and "habitat" not in hints.columns and fold(band) not in map(fold, covariates):
        hints = replace(hints, columns={**hints.columns, "habitat": (band,)})
    return _from_table(table, hints, covariates)._replace(crs=_known_crs(crs))


def _from_table(table: Table, hints: Hints, covariates: Collection[str]) -> Ground:
    check_limit(table.source, "habitat cells", len(table.cells))
    if not table.has_header and len(table.names) == 2:
        table = replace(table, cells=table.cells.set_axis(["x", "y"], axis=1))
    table = replace(table, hints=hints)
    roles.check_hints(table)
    table, axes, centres, in_degrees, _ = read_places(table)
    crs = projection.DEGREES if in_degrees else None
    others = [name for name in table.names if name not in axes]
    if not np.ptp(centres, axis=0).any():
        raise DataError(f"{table.source} has one cell, whose size is unknown. Give a rectangle.")
    side = square_side(centres)
    closed = len(centres) > 3 and (centres[0] == centres[-1]).all()
    outline = shapely.Polygon(centres) if len(centres) > 2 else shapely.Polygon()
    if (closed or (len(centres) == 4 and not others)) and outline.is_valid:
        return Ground(_polygon(outline, table.source), crs)

    flag = roles.find(table, "habitat")
    if not roles.given(table, "habitat") and (
        not flag or fold(flag) in map(fold, covariates) or not _is_flag(table, flag)
    ):
        flag = None
    table = with_unknowns(table, [name for name in others if name != flag])
    read = read_covariates(table, (name for name in others if name != flag))
    problems = {name: column.problem for name, column in read.items() if column.problem}
    values = {name: column.values for name, column in read.items()}
    cells = Cells(centres, side or 0, values | {"": _habitable(table, flag)}, problems)
    if side is not None:
        table.reject(axes[0], repeated(centres, side), "and its y repeat a cell.")
    elif (regular := squared(cells, table.source)) is not None:
        cells = regular
    elif outline.is_valid and not outline.is_empty:
        return Ground(_polygon(outline, table.source), crs)
    else:
        raise DataError(
            f"{table.source}: its rows are not the centres of cells on one square grid, nor the "
            f"corners of a polygon in order ({shapely.is_valid_reason(outline)})."
        )
    return Ground(cells.select(cells.covariates.pop("")), crs, table.doubts)


def _is_flag(table: Table, column: str) -> bool:
    flags = set(map(to_flag, set(table.cells[column][~table.blank(column)])))
    return None not in flags


def _habitable(table: Table, flag: str | None) -> np.ndarray:
    """An empty cell is no habitat."""
    if flag is None:
        return np.ones(len(table.cells), dtype=bool)
    flags = table.cells[flag].map({text: to_flag(text) for text in set(table.cells[flag])})
    table.reject(
        flag, flags.isna().to_numpy() & ~table.blank(flag), "is neither 1 for habitat nor 0."
    )
    habitable = flags.eq(True).to_numpy()
    if not habitable.any():
        raise DataError(
            f"{table.source}: column {flag!r} calls no cell habitat. If it means something else, "
            f"give habitat_{roles.advice('habitat', None)}."
        )
    return habitable
