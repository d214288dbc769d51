"""Each kind of data as a Dataset, for the saved fit."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxcr.data.distance.read import Distances
from jaxcr.data.histories.container import Histories, Origin
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.tables.columns import frame_of

_KINDS = {"spatial": Spatial, "distances": Distances}


def write_data(data: Any) -> xr.Dataset:
    """Fields by name: arrays and the columns of frames as variables, and the rest as JSON."""
    if isinstance(data, Histories):
        return _write_histories(data)
    arrays: dict[str, Any] = {}
    frames, plain = {}, {}
    for name, value in vars(data).items():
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
    fields |= {name: dataset[name].values for name in container.__annotations__ if name in dataset}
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
