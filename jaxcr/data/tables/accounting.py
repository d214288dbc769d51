"""Around every reader: bad rows are reported together, and no line or argument goes unnoticed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias, TypeVar

from jaxcr.data.tables.describing import Shown
from jaxcr.data.tables.hints import Hints, as_texts, is_named
from jaxcr.data.tables.table import BadRows
from jaxcr.errors import DataError
from jaxcr.garbage import without_collection

Skip: TypeAlias = str | Sequence[int] | Mapping[str, Sequence[int]] | None
Data = TypeVar("Data", bound=Shown)

_SHOWN = 5
_MOST_READINGS = 100
_MUST_BE_HEEDED = "species", "period", "fates", "codes", "same_animal"


@without_collection()  # A file becomes a list for each line.
def accounted_for(read: Callable[[Hints], Data], hints: Hints, skip: Skip) -> Data:
    """A reading stops at the first check that some rows fail, so it is tried again without them."""
    skips_invalid = isinstance(skip, str) and skip == "invalid"
    asked = {} if skips_invalid else _lines(skip)
    faults: dict[tuple[str, int], str] = {}
    besides: list[str] = []
    for _ in range(_MOST_READINGS):
        attempt = replace(hints, skipped=asked | faults, heeded=set())
        try:
            data = read(attempt)
        except DataError as error:
            if isinstance(error, BadRows) and error.faults.keys() - faults.keys():
                faults = error.faults | faults
                continue
            if isinstance(error, BadRows) or not faults or skips_invalid:
                raise DataError(str(error)) from None
            besides = [f"Besides: {error}"]
            break
        if not faults or skips_invalid:
            _check_heeded(attempt, asked, data)
            return data
        break
    shown = [faults[at] for at in sorted(faults)[:_SHOWN]]
    if len(faults) == 1:
        lines = [f"{shown[0]} Correct that line, or leave it out with skip='invalid'."]
    else:
        advice = "Correct them, or leave them out with skip='invalid'."
        lines = [f"{len(faults):,} lines cannot be read. {advice}", *shown]
    raise DataError("\n  ".join([*lines, *["..."] * (len(faults) > _SHOWN), *besides]))


def _lines(skip: Skip) -> dict[tuple[str, int], str]:
    by_source = skip if isinstance(skip, Mapping) else {"": skip}
    lines = [(str(source), line) for source, rows in by_source.items() for line in as_texts(rows)]
    if not all(line.isdecimal() for _, line in lines):
        raise DataError(f"skip= is a list of lines' numbers, or 'invalid'; not {skip!r}.")
    return {(source, int(line)): "named in skip=" for source, line in lines}


def _check_heeded(hints: Hints, asked: Mapping[tuple[str, int], str], data: Shown) -> None:
    for key, line in asked:
        if not any(row[1] == line and is_named(row[0], key) for row in data._left_out):
            raise DataError(f"skip= names line {line}, which holds no row of {key or 'the data'}.")
    unused = [f"{k}=" for k in _MUST_BE_HEEDED if getattr(hints, k) and k not in hints.heeded]
    unused += [
        f"the role {role!r} in columns="
        for role, headers in hints.columns.items()
        if headers and f"role {role}" not in hints.heeded
    ]
    if unused:
        raise DataError(
            f"These data, as they were read, have no use for {unused[0]}. Leave it out."
        )
