"""A fit as one netCDF file. docs/results.md gives the format."""

import io
import json
import os
import uuid
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd
import xarray as xr

from jaxcr.data.histories import Histories, Origin
from jaxcr.errors import DataError
from jaxcr.models.families import FAMILIES
from jaxcr.results.fit import Fit

FORMAT_VERSION = 1


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    described = {
        "model": {"family": type(fit.model).__name__, "settings": fit.model._settings()},
        "method": {"name": fit.method, "details": fit._details},
        "seed": fit.seed,
        "priors": dict(fit.priors),
        "warnings": fit._doubts,
        "provenance": dict(fit._provenance),
    }
    attrs = {"format": "jaxcr fit", "format_version": FORMAT_VERSION}
    groups = {
        "/": xr.Dataset(attrs=attrs | {name: json.dumps(x) for name, x in described.items()}),
        "posterior": _renamed(fit.draws, lambda name: quote(name, safe=":()*+,")),
        "sample_stats": fit._stats,
        "abundance": fit._abundance,
        "data": _write_histories(fit.data),
    }
    # Made in memory, so that a full disk is an ordinary OSError and not a crash inside HDF5.
    content = xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf")
    write_atomically(Path(path), bytes(content))


def write_atomically(path: Path, content: bytes) -> None:
    """Write beside `path` and then rename, so that it is never seen half written."""
    path = Path(os.path.realpath(os.path.expanduser(path)))
    if path.exists() and not path.is_file():
        raise OSError(f"Cannot write {path}: it exists, and is not a file.")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def write_figure(figure: Any, path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150)
    write_atomically(path, picture.getvalue())


def load_fit(path: str | os.PathLike[str]) -> Fit:
    file = Path(os.path.expanduser(path))
    if not file.is_file():
        raise DataError(f"There is no file {path}.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            return _read_fit(tree.load(), str(path))
    except DataError:
        raise
    except Exception as error:  # Damage shows up in HDF5, in xarray or in the JSON.
        raise DataError(f"{path} is damaged, or is not a saved fit ({error}).") from None


def _read_fit(tree: xr.DataTree, source: str) -> Fit:
    if tree.attrs.get("format") != "jaxcr fit":
        raise DataError(f"{source} is a netCDF file, but not a fit that jaxcr saved.")
    if (version := tree.attrs["format_version"]) > FORMAT_VERSION:
        raise DataError(f"{source} has format {version}, from a newer jaxcr. Upgrade to open it.")
    model, method, seed, priors, warnings, provenance = (
        json.loads(tree.attrs[name])
        for name in ("model", "method", "seed", "priors", "warnings", "provenance")
    )
    return Fit(
        model=FAMILIES[model["family"]](**model["settings"]),
        data=_read_histories(tree["data"].to_dataset()),
        draws=_renamed(tree["posterior"].to_dataset(), unquote),
        method=method["name"],
        seed=seed,
        priors=priors,
        _stats=tree["sample_stats"].to_dataset(),
        _abundance=tree["abundance"].to_dataset(),
        _details=tuple(method["details"]),
        _doubts=tuple(warnings),
        _provenance=provenance,
    )


def _renamed(dataset: xr.Dataset, rename: Any) -> xr.Dataset:
    """netCDF allows few characters in a name, and a term such as I(mass / 10) holds others."""
    names = {name: rename(str(name)) for name in dataset.variables}
    return dataset.rename({old: new for old, new in names.items() if old != new})


def _write_histories(data: Histories) -> xr.Dataset:
    origin, cells = data._origin, ("row", "occasion")
    arrays = {
        "histories": (cells, data.histories.astype(np.int8)),
        "sampled": (cells, data.sampled),
        "counts": ("row", data.counts),
        "removed": ("row", data.removed),
        "lines": ("row", origin.lines),
    }
    described: dict[str, Any] = {"states": data.states, "origin": vars(origin) | {"lines": None}}
    for field, dim in ("covariates", "row"), ("occasion_covariates", "occasion"):
        frame, described[field] = getattr(data, field), {}
        for place, name in enumerate(frame.columns):
            values, levels = frame[name].to_numpy(), None
            if values.dtype != float:
                values, levels = pd.factorize(values)
            arrays[f"{field}_{place}"] = (dim, values)
            described[field][name] = None if levels is None else list(levels)
    attrs = {name: json.dumps(value) for name, value in described.items()}
    return xr.Dataset(arrays, {"occasion": list(data.occasions)}, attrs)


def _read_histories(dataset: xr.Dataset) -> Histories:
    def frame(field: str, dim: str) -> pd.DataFrame:
        columns = {}
        for place, (name, levels) in enumerate(json.loads(dataset.attrs[field]).items()):
            values = dataset[f"{field}_{place}"].values
            values = values if levels is None else np.array([*levels, None], dtype=object)[values]
            columns[name] = pd.Series(values, dtype=values.dtype)
        return pd.DataFrame(columns, index=pd.RangeIndex(dataset.sizes[dim]))

    origin = json.loads(dataset.attrs["origin"])
    origin |= {name: tuple(origin[name]) for name in ("columns", "notes")}
    return Histories(
        histories=dataset["histories"].values.astype(np.int64),
        counts=dataset["counts"].values,
        covariates=frame("covariates", "row"),
        occasions=tuple(dataset["occasion"].values.tolist()),
        states=tuple(json.loads(dataset.attrs["states"])),
        sampled=dataset["sampled"].values,
        removed=dataset["removed"].values,
        occasion_covariates=frame("occasion_covariates", "occasion"),
        _origin=Origin(**origin | {"lines": dataset["lines"].values}),
    )
