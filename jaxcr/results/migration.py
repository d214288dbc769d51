"""Models that were saved in an earlier format, with the defaults of that format made explicit."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcr.data import roles
from jaxcr.design.formula import parse_formula
from jaxcr.models.families import FAMILIES
from jaxcr.models.open.timescale import median_interval

_FORMULAS = "p", "phi", "psi", "entry", "sigma"
_BUILT_IN = {"time", "Time", "b", "age", "Age", "state", "group"}


def implied_by(version: int, family: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments to add to the settings of a model from a fit in this format."""
    steps = implied_by_format_1, implied_by_format_2, implied_by_format_3
    return {k: x for step in steps[version - 1 :] for k, x in step(family, settings).items()}


def implied_by_format_1(family: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Each argument is added only where it could matter.

    In format 1, numbers are independent of labels, phi's formula and the default priors are per
    unit of time, and `Age` counts occasions.
    """
    texts = (settings[name] for name in _FORMULAS if settings.get(name))
    variables = {name for text in texts for name in parse_formula(text).variables}
    intervals = np.atleast_1d(settings.get("intervals") or 1)
    implied: dict[str, Any] = {}
    if len(variables - _BUILT_IN) > 1:
        implied["independent_covariates"] = True
    if median_interval(intervals) != 1:
        implied["typical_interval"] = 1.0
    if "Age" in variables and (intervals != 1).any():
        implied["age_in_occasions"] = True
    arguments = {field.name for field in dataclasses.fields(FAMILIES[family])}
    return {name: value for name, value in implied.items() if name in arguments}


def implied_by_format_2(family: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Up to format 2, every cell in a table is habitat, whatever a column of 0 and 1 says."""
    cells = settings.get("habitat")
    if family == "SCR" and isinstance(cells, Mapping) and roles.heads(cells, ["habitat"]):
        return {"habitat_columns": {"habitat": None}}
    return {}


def implied_by_format_3(family: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Up to format 3, `Distance` gives covariates a distribution, and lets z be below 1."""
    if family != "Distance":
        return {}
    implied = {}
    is_empirical = "empirical" in (settings.get("covariates") or {}).values()
    if parse_formula(settings.get("sigma", "~ 1")).variables and not is_empirical:
        implied["normal_covariates"] = True
    if settings.get("detection") == "HR":
        implied["shoulderless"] = True
    return implied
