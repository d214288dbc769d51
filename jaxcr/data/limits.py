"""The largest inputs that are accepted: far above real studies, and refused at once beyond."""

from jaxcr.errors import DataError

LIMITS = {
    "bytes": 200_000_000,
    "rows": 2_000_000,
    "columns": 5_000,
    "cells": 100_000_000,
    "animals": 1_000_000_000,
    "occasions": 1_000,
    "groups": 200,
    "surveys": 200,
    "detectors": 500_000,
    "habitat cells": 2_000_000,
}


def check_limit(source: str, what: str, amount: int) -> None:
    """Refuse more than `LIMITS[what]`."""
    if amount > LIMITS[what]:
        raise DataError(f"{source} has {amount:,} {what}; the limit is {LIMITS[what]:,}.")
