"""From flags to the data and the model of a family. Reading imports no JAX."""

import warnings
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import jaxcr
from jaxcr.errors import DataError, DataWarning, ModelError
from jaxcr.families import FAMILIES, Family, named
from jaxcr.flags import Flag


def chosen(arguments: Namespace) -> Family:
    """A flag that belongs to another family is refused, since it would have no effect."""
    implied = (name for name, own in FAMILIES.items() if _given(arguments, own.reader.implied_by))
    family = named(arguments.model or next(implied, None))
    for other in FAMILIES.values():
        for flag in _given(arguments, other.flags):
            if flag not in family.flags:
                raise ModelError(
                    f"{flag.names[0]} is not for the {family.name.lower()} model, but for --model "
                    f"{other.name.lower()}."
                )
    return family


def read(arguments: Namespace) -> Any:
    reader = chosen(arguments).reader
    given = _given(arguments, reader.flags)
    for flag in reader.flags:
        if flag.if_absent and flag not in given:
            raise DataError(flag.if_absent)
    source = arguments.file if len(arguments.file) > 1 else arguments.file[0]
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The data keep them.
        return getattr(jaxcr, reader.name)(source, **_as_arguments(given))


def model(arguments: Namespace) -> Any:
    family = chosen(arguments)
    return family.model_class(**_as_arguments(_given(arguments, family.model_flags)))


def input_files(arguments: Namespace) -> list[str]:
    """Those that the family's flags name."""
    every_flag = (flag for family in FAMILIES.values() for flag in family.flags)
    return [file for flag, x in _given(arguments, every_flag).items() for file in flag.files(x)]


def tables(arguments: Namespace) -> dict[str, str]:
    """The file in which to save each table, by the name of the fit's method that gives it."""
    every_flag = (flag for family in FAMILIES.values() for flag in family.tables)
    return {flag.key: file for flag, file in _given(arguments, every_flag).items() if file}


def _given(arguments: Namespace, flags: Iterable[Flag]) -> dict[Flag, Any]:
    found = {flag: getattr(arguments, flag.key, None) for flag in flags}
    return {flag: value for flag, value in found.items() if value is not None}


def _as_arguments(given: dict[Flag, Any]) -> dict[str, Any]:
    return {flag.argument or flag.key: flag.convert(value) for flag, value in given.items()}
