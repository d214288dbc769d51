"""A study's specification: a grid of truths, designs, models and methods."""

import dataclasses
import hashlib
import itertools
import json
import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcr import families
from jaxcr.api.arguments import checked_schedule
from jaxcr.contracts.model import Model, Simulator, Truth
from jaxcr.data.tables.sources import content_of, decode
from jaxcr.errors import DataError, ModelError, suggest, whole_number
from jaxcr.inference.chains import Schedule
from jaxcr.inference.choice import METHODS, checked_method
from jaxcr.inference.method import Method

AXES = ("truth", "design", "model", "method")
_RUN = {"chains": 4, "draws": None, "warmup": None, "ess": 1_000, "dtype": "float64"}
_TOP = ("replicates", "seed", "estimate", "occasions", *(f"{axis}s" for axis in AXES), *_RUN)
_MOST_FITS = 10_000_000


class Cell(NamedTuple):
    labels: tuple[str, ...]  # One on each axis.
    simulator: Simulator
    truth: Truth  # What the fitted model's draws can be compared with.
    model: Model
    method: str | Method
    schedule: Schedule
    as_written: bool = False  # Whether the data may settle none of the model's defaults.


@dataclass(frozen=True)
class Spec:
    """`description` is the spec as plain data, with every default filled in.

    Checkpoints hold it and are matched by it, so its form is part of their format.
    """

    description: dict[str, Any]
    cells: list[Cell]


def read_spec(
    source: str | os.PathLike[str] | Mapping[str, Any], defaults: int | None = None
) -> Spec:
    """With `defaults`, its models take those of the fits that were saved in that format."""
    if isinstance(source, Mapping):
        return _build(source, defaults)
    if not isinstance(source, str | os.PathLike):
        raise ModelError(f"A study's spec is a TOML file or a dict, not {type(source).__name__}.")
    try:
        given = tomllib.loads(decode(content_of(source), str(source)))
    except tomllib.TOMLDecodeError as error:
        raise DataError(f"{source} is not valid TOML: {error}") from None
    with _within(str(source)):
        return _build(given, defaults)


def _build(given: Mapping[str, Any], defaults: int | None) -> Spec:
    _check_keys(given, _TOP)
    replicates = whole_number("replicates", given.get("replicates"), 1, _MOST_FITS)
    seed, estimate = whole_number("seed", given.get("seed", 0), 0), given.get("estimate", "median")
    if estimate not in ("median", "mean"):
        raise ModelError(f"estimate is 'median' or 'mean', not {estimate!r}.")
    models = _each(given, "models", partial(_earlier_model, defaults) if defaults else _model)
    truths = _each(given, "truths", lambda entry: _truth(entry, models))
    designs = _each({"designs": _designs(given)}, "designs", _table)
    shared = {name: given.get(name, default) for name, default in _RUN.items()}
    methods = _each({"methods": _methods(given)}, "methods", lambda entry: _method(entry, shared))
    if replicates * len(truths) * len(designs) * len(models) * len(methods) > _MOST_FITS:
        raise ModelError(f"The study has more than {_MOST_FITS:,} fits. Split it.")
    cells = []
    for (truth, values), (design, layout) in itertools.product(truths.items(), designs.items()):
        source, values = models[values["model"]], {k: v for k, v in values.items() if k != "model"}
        with _within(f"truths.{truth} under designs.{design}"):
            simulator = source._simulator(values, layout)
        values = {**source.fixed, **values}
        values |= source._implied(values, layout)
        for (name, model), (method, run) in itertools.product(models.items(), methods.items()):
            known = comparable(values, source, model)
            schedule = checked_schedule(seed, **{key: run[key] for key in _RUN})
            labels = truth, design, name, method
            cells.append(Cell(labels, simulator, known, model, run["method"], schedule))
    designs = {name: _with_digests(design) for name, design in designs.items()}
    axes = {"truths": truths, "designs": designs, "models": models, "methods": methods}
    description = {"replicates": replicates, "seed": seed, "estimate": estimate, **axes}
    return Spec(json.loads(json.dumps(description, default=_plain)), cells)


def _each(given: Mapping[str, Any], axis: str, read: Any) -> dict[str, Any]:
    entries, found = given.get(axis), {}
    if not isinstance(entries, Mapping) or not entries:
        raise ModelError(f"{axis} needs one or more tables by name, such as [{axis}.first].")
    for name, entry in entries.items():
        with _within(f"{axis}.{name}"):
            found[str(name)] = read(entry)
    return found


def _table(entry: Any) -> dict[str, Any]:
    if not isinstance(entry, Mapping):
        raise ModelError(f"This must be a table of settings under a name, not {entry!r}.")
    return dict(entry)


def _model(entry: Any) -> Model:
    if isinstance(entry, Model):
        return entry
    settings = _table(entry)
    name = str(settings.pop("family")) if "family" in settings else None
    model_class = families.named(name).model_class
    _check_keys(settings, ["family", *(field.name for field in dataclasses.fields(model_class))])
    return model_class(**settings)


def _earlier_model(version: int, entry: Any) -> Model:
    arguments = {} if isinstance(entry, Model) else _table(entry)
    arguments.pop("family", None)
    return _model(entry)._in_format(version, arguments)


def _truth(entry: Any, models: Mapping[str, Model]) -> dict[str, Any]:
    truth = {"model": next(iter(models))} | _table(entry)
    name = truth["model"]
    if not isinstance(name, str) or name not in models:
        raise ModelError(f"There is no model {name!r} to simulate from. {suggest(name, models)}")
    return truth


def _designs(given: Mapping[str, Any]) -> Any:
    if ("occasions" in given) == ("designs" in given):
        raise ModelError("Give either occasions, such as occasions = [3, 5], or [designs.NAME].")
    if "designs" in given:
        return given["designs"]
    counts = given["occasions"]
    counts = counts if isinstance(counts, list | tuple | range | np.ndarray) else [counts]
    return {f"{count} occasions": {"occasions": count} for count in counts}


def _with_digests(design: dict[str, Any]) -> dict[str, Any]:
    """A file that a design names is part of the spec, so a change in it must show."""
    path = design.get("detectors")
    if not isinstance(path, str | os.PathLike):
        return design
    return design | {"detectors' file": hashlib.sha256(content_of(path)).hexdigest()}


def _methods(given: Mapping[str, Any]) -> Any:
    methods = given.get("methods", "auto")
    methods = [methods] if isinstance(methods, str) else methods
    return (
        {str(method): method for method in methods}
        if isinstance(methods, list | tuple)
        else methods
    )


def _method(entry: Any, shared: Mapping[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = (
        {"method": entry} if isinstance(entry, str | Method) else _table(entry)
    )
    if "method" not in settings:
        raise ModelError('Say which method this is, as in method = "mcwm".')
    method = checked_method(settings.pop("method"))
    kind = METHODS.get(method) if isinstance(method, str) else None
    fields = [field.name for field in dataclasses.fields(kind)] if kind else []  # type: ignore
    _check_keys(settings, ["method", *_RUN, *fields])
    run: dict[str, Any] = {name: settings.pop(name, default) for name, default in shared.items()}
    checked_schedule(0, **run)
    return {"method": kind(**settings) if kind else method, **run}


def comparable(truth: Truth, source: Model, model: Model) -> Truth:
    """Under another formula, a coefficient of the same name means something else."""
    theirs, ours = source._meanings(), model._meanings()
    if theirs == ours and source._form() == model._form():
        return truth
    shared = (name for name, meaning in ours.items() if theirs.get(name, ...) == meaning)
    return {name: truth[name] for name in shared if name in truth}


def _plain(value: Any) -> Any:
    if isinstance(value, Model):
        return {"family": type(value).__name__, **value._settings()}
    if isinstance(value, Method):
        return {"name": value._name, **vars(value)}
    if isinstance(value, Mapping | pd.DataFrame):
        return dict(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, type | np.dtype):
        return np.dtype(value).name
    if isinstance(value, range) or hasattr(value, "tolist"):
        return np.asarray(value).tolist()
    raise ModelError(f"A study's spec cannot hold {value!r}.")


def _check_keys(given: Mapping[str, Any], known: Any) -> None:
    for key in given:
        if key not in known:
            raise ModelError(f"There is no setting {key!r}. {suggest(key, known)}")


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except (DataError, ModelError) as error:
        raise type(error)(f"{place}: {error}") from None
