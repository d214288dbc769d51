"""A GeoTIFF as a table of cell centres, with a column for each band."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcr.data.limits import check_limit
from jaxcr.data.sources import content_of
from jaxcr.errors import DataError


def read_geotiff(path: Path) -> tuple[pd.DataFrame, str | None]:
    """The cells that have a value in every band, and the file's coordinate reference system."""
    try:
        import rasterio
    except ImportError:
        raise DataError(f"To read {path}, install rasterio: pip install 'jaxcr[raster]'.") from None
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
