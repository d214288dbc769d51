"""From flags to each family's data and model. Reading imports no JAX."""

import os
import re
import warnings
from argparse import Namespace
from typing import Any, NamedTuple

import jaxcr
from jaxcr.errors import DataError, DataWarning, ModelError


class Family(NamedTuple):
    """Each flag has the name of the argument that it sets, but for those in `_ARGUMENTS`."""

    model: str
    reader: str
    reading: tuple[str, ...]
    settings: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()


_ANY_TABLE = "column", "missing", "species"
_DATED = *_ANY_TABLE, "occasions", "covariates", "period", "date_order", "tags"
_HISTORIES = *_DATED, "groups", "occasion_covariate", "sheet", "layout"
_HABITAT = "habitat", "habitat_crs", "habitat_column", "buffer", "spacing"
_CURVE = "detection", "sigma", "distribution"
_OPEN = "phi", "p", "intervals", "typical_interval", "distribution"
FAMILIES = {
    "closed": Family(
        "Closed", "read_histories", _HISTORIES, ("p", "heterogeneity", "distribution")
    ),
    "hypergeometric": Family("Hypergeometric", "read_histories", _HISTORIES),
    "cjs": Family("CJS", "read_histories", _HISTORIES, (*_OPEN, "heterogeneity", "age_classes")),
    "multistate": Family(
        "Multistate", "read_histories", _HISTORIES, (*_OPEN, "psi", "forbidden", "age_classes")
    ),
    "jollyseber": Family(
        "JollySeber", "read_histories", _HISTORIES, (*_OPEN, "entry", "heterogeneity")
    ),
    "mtalpha": Family("MtAlpha", "read_histories", _HISTORIES, ("p", "validation")),
    "bandreaderror": Family(
        "BandReadError",
        "read_histories",
        _HISTORIES,
        ("phi", "p", "intervals", "typical_interval", "validation"),
    ),
    "scr": Family(
        "SCR",
        "read_spatial",
        (*_DATED, "detectors", "detector", "unit", "crs", "detector_covariates", "form"),
        (*_CURVE, "baseline", "density", *_HABITAT),
        ("surface", "centres"),
    ),
    "distance": Family(
        "Distance",
        "read_distances",
        (*_ANY_TABLE, "unit", "effort", "effort_unit", "area_unit", "bands", "sheet"),
        (*_CURVE, "truncation", "transect"),
    ),
}
_ARGUMENTS = {
    "occasion_covariate": "occasion_covariates",
    "distribution": "covariates",
    "column": "columns",
    "habitat_column": "habitat_columns",
}


def read(arguments: Namespace) -> Any:
    family = _family(arguments)
    given = _given(arguments, family.reading)
    if "detector" in family.reading and "detector" not in given:
        raise DataError("Say what the detectors are: --detector proximity, count, multi or single.")
    if "columns" in given:
        given["columns"] = {role: _headers(text) for role, text in given["columns"].items()}
    if "missing" in given:
        given["missing"] = _codes(given["missing"])
    if "detectors" in given:
        files = detector_files(arguments)
        given["detectors"] = (
            files if all(map(_has_survey, given["detectors"])) else [*files.values()]
        )
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The data keep them.
        return getattr(jaxcr, family.reader)(arguments.file, **given)


def detector_files(arguments: Namespace) -> dict[str, str]:
    """By their surveys' names, or else by their places."""
    texts = getattr(arguments, "detectors", None) or []
    return dict(
        text.partition("=")[::2] if _has_survey(text) else (str(place), text)
        for place, text in enumerate(texts)
    )


def _has_survey(text: str) -> bool:
    return "=" in text and not os.path.exists(text)


def _headers(text: str) -> str | list[str] | None:
    """A comma with a space after it is part of a header."""
    parts = re.split(r",(?! )", text)
    return parts if len(parts) > 1 else text or None


def _codes(texts: list[str]) -> list[str] | dict[str, list[str]]:
    pairs = [text.rpartition("=")[::2] for text in texts]
    by_column: dict[str, list[str]] = {}
    for column, codes in pairs:
        by_column.setdefault(column, []).extend(codes.split(",") if codes else [])
    return by_column[""] if list(by_column) == [""] else by_column


def model(arguments: Namespace) -> Any:
    family = _family(arguments)
    fixed = {name: _numbers(name, text) for name, text in arguments.fixed}
    settings = _given(arguments, family.settings)
    if "habitat_columns" in settings:
        settings["habitat_columns"] = {k: x or None for k, x in settings["habitat_columns"].items()}
    if settings.get("entry", "").lower() == "none":
        settings["entry"] = None
    return getattr(jaxcr, family.model)(**settings, priors=dict(arguments.prior), fixed=fixed)


def _family(arguments: Namespace) -> Family:
    """A flag that belongs to another family is refused, since it would have no effect."""
    name = arguments.model or ("scr" if arguments.detector or arguments.detectors else "closed")
    flags = {key: sum(family[2:], ()) for key, family in FAMILIES.items()}
    for other, own in flags.items():
        for flag in own:
            if flag not in flags[name] and _given(arguments, (flag,)):
                shown = flag.replace("_", "-")
                raise ModelError(f"--{shown} is not for the {name} model, but for --model {other}.")
    return FAMILIES[name]


def _given(arguments: Namespace, flags: tuple[str, ...]) -> dict[str, Any]:
    found = {_ARGUMENTS.get(flag, flag): getattr(arguments, flag, None) for flag in flags}
    given: dict[str, Any] = {name: x for name, x in found.items() if x not in (None, [])}
    return given | {name: dict(given[name]) for k in flags if (name := _ARGUMENTS.get(k)) in given}


def _numbers(name: str, text: str) -> float | list[float]:
    try:
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise ModelError(f"--fixed {name} takes numbers, not {text!r}.") from None
