"""A fit and its data as one netCDF file. docs/results.md gives the format."""

import hashlib
import inspect
import io
import json
import os
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd
import xarray as xr

from jaxcr.data.distance.read import Distances
from jaxcr.data.histories.container import Histories, Origin
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.tables.columns import frame_of
from jaxcr.data.together import Together
from jaxcr.data.yearly import Broods, YearlyCounts
from jaxcr.errors import DataError
from jaxcr.families import FAMILIES, saved_as
from jaxcr.inference.chains import Ends
from jaxcr.results.posterior import Posterior
from jaxcr.results.writing import write_atomically

FORMAT_VERSION = 5
_FIRST_SEALED = 3  # The first format that ends in a checksum.
_SEAL = b"\njaxcr sha256 "


def save(fit: Posterior, path: str | os.PathLike[str]) -> None:
    described = {
        "model": {"family": saved_as(fit.model), "settings": fit.model._every_setting()},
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
    }
    if isinstance(fit.data, Together):
        groups["data"] = xr.Dataset(attrs={"parts": json.dumps(list(fit.data))})
        groups |= {f"part{k}": write_data(data) for k, data in enumerate(fit.data.values())}
    else:
        groups["data"] = write_data(fit.data)
    if fit._ends is not None:
        setup, positions, states = fit._ends
        rows = {"ends": (("chain", "place"), np.hstack([positions, states]))}
        groups["chains"] = xr.Dataset(rows, attrs={"setup": setup, "size": positions.shape[1]})
    # Made in memory, so that a full disk is an ordinary OSError and not a crash inside HDF5.
    content = bytes(xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf"))
    write_atomically(Path(path), content + _seal(content))


def _seal(content: bytes) -> bytes:
    """A checksum of the whole file, to follow it. Readers of netCDF stop before they reach it."""
    return _SEAL + hashlib.sha256(content).hexdigest().encode()


def load_fit(path: str | os.PathLike[str]) -> Posterior:
    file = Path(os.path.expanduser(path))
    if not file.is_file():
        raise DataError(f"There is no file {path}.")
    whole = file.read_bytes()
    content, ending = whole[: -len(_seal(b""))], whole[-len(_seal(b"")) :]
    sealed = ending.startswith(_SEAL)
    if sealed and ending != _seal(content):
        raise _changed(str(path))
    try:
        with xr.open_datatree(io.BytesIO(whole), engine="h5netcdf") as tree:
            return _read_fit(tree.load(), str(path), sealed)
    except DataError:
        raise
    except Exception as error:  # Damage shows up in HDF5, in xarray or in the JSON.
        raise DataError(f"{path} is damaged, or is not a saved fit ({error}).") from None


def _changed(source: str) -> DataError:
    return DataError(
        f"{source} is damaged, or was changed after it was saved: its checksum does not match. "
        "Use another copy, or fit the model again."
    )


def _read_fit(tree: xr.DataTree, source: str, sealed: bool) -> Posterior:
    if tree.attrs.get("format") != "jaxcr fit":
        raise DataError(f"{source} is a netCDF file, but not a fit that jaxcr saved.")
    version = tree.attrs["format_version"]
    if version > FORMAT_VERSION:
        raise DataError(f"{source} has format {version}, from a newer jaxcr. Upgrade to open it.")
    if version >= _FIRST_SEALED and not sealed:
        raise _changed(source)
    model, method, seed, priors, warnings, provenance = (
        json.loads(tree.attrs[name])
        for name in ("model", "method", "seed", "priors", "warnings", "provenance")
    )
    if model["family"] not in FAMILIES:
        raise DataError(f"{source} is of the family {model['family']}, which this jaxcr lacks.")
    model_class = FAMILIES[model["family"]].model_class
    keys = enumerate(json.loads(tree["data"].attrs.get("parts", "[]")))
    parts = Together({key: read_data(tree[f"part{k}"].to_dataset()) for k, key in keys})
    return Posterior(
        model=model_class(**model_class._migrated(version, model["settings"], priors)),
        data=parts if "parts" in tree["data"].attrs else read_data(tree["data"].to_dataset()),
        draws=_renamed(tree["posterior"].to_dataset(), unquote),
        method=method["name"],
        seed=seed,
        priors=priors,
        _stats=tree["sample_stats"].to_dataset(),
        _abundance=tree["abundance"].to_dataset(),
        _details=tuple(method["details"]),
        _doubts=tuple(warnings),
        _provenance={"format": int(version)} | provenance
        if version < FORMAT_VERSION
        else provenance,
        _ends=_read_ends(tree["chains"].to_dataset()) if "chains" in tree else None,
    )


def _read_ends(chains: xr.Dataset) -> Ends:
    return Ends(chains.attrs["setup"], *np.hsplit(chains["ends"].values, [chains.attrs["size"]]))


def _renamed(dataset: xr.Dataset, rename: Any) -> xr.Dataset:
    """netCDF allows few characters in a name, and a term such as I(mass / 10) holds others."""
    names = {name: rename(str(name)) for name in dataset.variables}
    return dataset.rename({old: new for old, new in names.items() if old != new})


_KINDS = {"spatial": Spatial, "distances": Distances, "counts": YearlyCounts, "broods": Broods}


def write_data(data: Any) -> xr.Dataset:
    """Fields by name: arrays and the columns of frames as variables, and the rest as JSON."""
    if isinstance(data, Histories):
        return _write_histories(data)
    arrays: dict[str, Any] = {}
    frames, plain = {}, {}
    for name in inspect.signature(type(data)).parameters:
        value = getattr(data, name)
        if isinstance(value, pd.DataFrame):
            frames[name] = [len(value), _write_frame(value, name, f"{name}_row", arrays)]
        elif isinstance(value, np.ndarray):
            arrays[name] = [f"{name}_axis{k}" for k in range(value.ndim)], value
        else:
            plain[name] = value
    (kind,) = (name for name, container in _KINDS.items() if isinstance(data, container))
    attrs = {"kind": kind, "frames": json.dumps(frames), "plain": json.dumps(plain)}
    return xr.Dataset(arrays, attrs=attrs)


def read_data(dataset: xr.Dataset) -> Any:
    if "kind" not in dataset.attrs:
        return _read_histories(dataset)
    container = _KINDS[dataset.attrs["kind"]]
    plain, frames = (json.loads(dataset.attrs[name]) for name in ("plain", "frames"))
    fields = {name: tuple(x) if isinstance(x, list) else x for name, x in plain.items()}
    fields |= {name: _read_frame(dataset, name, *described) for name, described in frames.items()}
    fields |= {
        name: dataset[name].values
        for name in inspect.signature(container).parameters
        if name in dataset
    }
    return container(**fields)


def _write_frame(frame: pd.DataFrame, field: str, dim: str, arrays: dict[str, Any]) -> dict:
    """Add the columns to `arrays`, with labels as codes, and give each column's labels."""
    described = {}
    for place, name in enumerate(frame.columns):
        values, levels = frame[name].to_numpy(), None
        if values.dtype.kind not in "fib":
            values, levels = pd.factorize(values)
        arrays[f"{field}_{place}"] = (dim, values)
        described[name] = None if levels is None else list(levels)
    return described


def _read_frame(dataset: xr.Dataset, field: str, rows: int, described: dict) -> pd.DataFrame:
    columns = {}
    for place, (name, levels) in enumerate(described.items()):
        values = dataset[f"{field}_{place}"].values
        columns[name] = values if levels is None else np.array([*levels, None], object)[values]
    return frame_of(columns, rows)


def _write_histories(data: Histories) -> xr.Dataset:
    origin, cells = data._origin, ("row", "occasion")
    arrays = {
        "histories": (cells, data.histories.astype(np.int8)),
        "sampled": (cells, data.sampled),
        "counts": ("row", data.counts),
        "removed": ("row", data.removed),
        "lines": ("row", origin.lines),
    }
    if origin.at_risk is not None:
        arrays["at_risk"] = (("row", "interval"), origin.at_risk)
    plain = {name: x for name, x in vars(origin).items() if name not in ("lines", "at_risk")}
    described: dict[str, Any] = {"states": data.states, "origin": plain}
    for field, dim in ("covariates", "row"), ("occasion_covariates", "occasion"):
        described[field] = _write_frame(getattr(data, field), field, dim, arrays)
    attrs = {name: json.dumps(value) for name, value in described.items()}
    return xr.Dataset(arrays, {"occasion": list(data.occasions)}, attrs)


def _read_histories(dataset: xr.Dataset) -> Histories:
    def frame(field: str, dim: str) -> pd.DataFrame:
        return _read_frame(dataset, field, dataset.sizes[dim], json.loads(dataset.attrs[field]))

    origin = json.loads(dataset.attrs["origin"])
    origin |= {name: tuple(x) for name, x in origin.items() if isinstance(x, list)}
    return Histories(
        histories=dataset["histories"].values.astype(np.int64),
        counts=dataset["counts"].values,
        covariates=frame("covariates", "row"),
        occasions=tuple(dataset["occasion"].values.tolist()),
        states=tuple(json.loads(dataset.attrs["states"])),
        sampled=dataset["sampled"].values,
        removed=dataset["removed"].values,
        occasion_covariates=frame("occasion_covariates", "occasion"),
        _origin=Origin(
            **origin | {k: dataset[k].values for k in ("lines", "at_risk") if k in dataset}
        ),
    )
