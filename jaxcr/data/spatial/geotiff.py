"""GeoTIFFs, to and from tables of cell centres with a column for each band."""

import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.data.spatial.container import Spatial
from jaxcr.data.tables.sources import content_of
from jaxcr.data.tables.table import check_limit
from jaxcr.data.tables.units import KILOMETRES
from jaxcr.errors import DataError


def read_geotiff(path: Path) -> tuple[pd.DataFrame, str | None]:
    """The cells that have a value in every band, and the file's coordinate reference system."""
    rasterio = _rasterio(f"read {path}")
    content = content_of(path)
    try:
        # A file with no place on the map is only warned of.
        with (
            warnings.catch_warnings(
                action="error", category=rasterio.errors.NotGeoreferencedWarning
            ),
            rasterio.MemoryFile(content) as memory,
            memory.open(driver="GTiff") as raster,
        ):
            check_limit(str(path), "cells", raster.count * raster.width * raster.height)
            bands, transform = (
                raster.read(masked=True).astype(float).filled(np.nan),
                raster.transform,
            )
            described, crs = raster.descriptions, raster.crs.to_wkt() if raster.crs else None
            bands = bands * np.reshape(raster.scales, (-1, 1, 1)) + np.reshape(
                raster.offsets, (-1, 1, 1)
            )
    except DataError:
        raise
    except Exception as error:  # Damage shows up in GDAL, or in rasterio.
        raise DataError(f"{path} is not a readable GeoTIFF: {error}") from None
    rows, columns = np.nonzero(np.isfinite(bands).all(axis=0))
    check_limit(str(path), "habitat cells", len(rows))
    if not len(rows):
        raise DataError(f"{path} has no cell with a value.")
    x, y, _ = np.reshape(transform, (3, 3)) @ [columns + 0.5, rows + 0.5, np.ones(len(rows))]
    names = [
        name or (path.stem if len(bands) == 1 else f"band{k}")
        for k, name in enumerate(described, 1)
    ]
    values = {name: band[rows, columns] for name, band in zip(names, bands, strict=True)}
    if len({*values} - {"x", "y"}) < len(bands):
        raise DataError(f"{path}: its bands need names that differ from each other, x and y.")
    return pd.DataFrame({"x": x, "y": y, **values}), crs


def as_geotiff(surface: pd.DataFrame, data: Spatial) -> bytes:
    """A fit's surface, with a band for each density and survey, in the detectors' coordinates."""
    rasterio = _rasterio("write a GeoTIFF")
    side, west, north = np.array(surface.attrs["side"]), surface["x"].min(), surface["y"].max()
    columns = np.round((surface["x"].to_numpy() - west) / side[0]).astype(int)
    rows = np.round((north - surface["y"].to_numpy()) / side[1]).astype(int)
    height, width = rows.max() + 1, columns.max() + 1
    check_limit("The surface", "cells", int(height) * int(width))
    names, surveys = surface.columns.drop(["survey", "x", "y", "area"]), surface["survey"].unique()
    unit = 1000 * KILOMETRES[data.unit] if data.crs else 1  # Its system is in metres.
    corner = unit * (west - side[0] / 2), unit * (north + side[1] / 2)
    transform = rasterio.Affine(unit * side[0], 0, corner[0], 0, -unit * side[1], corner[1])
    profile = {"height": height, "width": width, "count": len(surveys) * len(names)}
    profile |= {"crs": data.crs, "transform": transform, "dtype": "float32", "nodata": np.nan}
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", compress="deflate", **profile) as raster:
            for band, (survey, name) in enumerate(itertools.product(surveys, names), 1):
                in_survey, values = (
                    surface["survey"] == survey,
                    np.full((height, width), np.nan, "float32"),
                )
                values[rows[in_survey], columns[in_survey]] = surface[name][in_survey]
                raster.write(values, band)
                raster.set_band_description(band, f"{name}[{survey}]" if surveys[1:].size else name)
                raster.set_band_unit(band, "per km2")
        return bytes(memory.read())


def _rasterio(purpose: str) -> Any:
    try:
        import rasterio
    except ImportError:
        raise DataError(f"To {purpose}, install rasterio: pip install 'jaxcr[raster]'.") from None
    return rasterio
