"""Units of length."""

from jaxcr.errors import DataError

KILOMETRES = {"m": 0.001, "km": 1.0}


def checked_unit(unit: object, argument: str = "unit") -> str:
    if not isinstance(unit, str) or unit not in KILOMETRES:
        raise DataError(f"{argument}= is 'm' or 'km', not {unit!r}.")
    return unit
