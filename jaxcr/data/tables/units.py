"""Units of length and of area."""

from jaxcr.errors import DataError

KILOMETRES = {"m": 0.001, "km": 1.0}
SQUARE_KILOMETRES = {"km2": 1.0, "ha": 0.01, "m2": 1e-6}


def checked_unit(unit: object, argument: str = "unit") -> str:
    if not isinstance(unit, str) or unit not in KILOMETRES:
        raise DataError(f"{argument}= is 'm' or 'km', not {unit!r}.")
    return unit


def checked_area_unit(unit: object) -> str:
    if not isinstance(unit, str) or unit not in SQUARE_KILOMETRES:
        raise DataError(f"area_unit= is 'km2', 'ha' or 'm2', not {unit!r}.")
    return unit
