"""What the user has said of a file, through the arguments that all readers share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from jaxcr.data.text import cell_text, fold
from jaxcr.errors import DataError, listed

Columns: TypeAlias = Mapping[str, str | Sequence[str] | None] | None
Codes: TypeAlias = str | float | Sequence[str | float]
Missing: TypeAlias = Codes | Mapping[str, Codes] | None

DATE_ORDERS = ("dmy", "mdy", "ymd")
TAG_RULES = ("exact", "loose")


@dataclass(frozen=True)
class Hints:
    # Each role's headers. An empty tuple says that no column plays it.
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    missing: tuple[str, ...] | None = None  # In any column.
    missing_by_column: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    date_order: str | None = None
    tags: str | None = None
    fates: Mapping[str, str] = field(default_factory=dict)  # The meanings of their codes.

    def codes_for(self, column: str) -> tuple[str, ...]:
        """The user's codes for an unknown value there."""
        return (*(self.missing or ()), *self.missing_by_column.get(fold(column), ()))

    def settles_codes(self, column: str) -> bool:
        """Whether the user has said that the column has no such codes but those."""
        return self.missing == () or fold(column) in self.missing_by_column


def checked_hints(
    columns: Mapping[str, tuple[str, ...]],
    missing: Missing,
    date_order: str | None = None,
    tags: str | None = None,
) -> Hints:
    check_choice("date_order", date_order, DATE_ORDERS)
    check_choice("tags", tags, TAG_RULES)
    if isinstance(missing, Mapping):  # The header "" stands for every column.
        by_column = {fold(str(name)): as_texts(codes) for name, codes in missing.items()}
        return Hints(columns, by_column.pop("", None), by_column, date_order, tags)
    return Hints(columns, None if missing is None else as_texts(missing), {}, date_order, tags)


def check_choice(argument: str, value: object, choices: Sequence[str]) -> None:
    if value is not None and (not isinstance(value, str) or value not in choices):
        raise DataError(f"{argument}= is one of {listed(map(repr, choices))}, not {value!r}.")


def as_texts(given: object) -> tuple[str, ...]:
    """One value or several, as they would stand in a file."""
    if given is None:
        return ()
    several = np.iterable(given) and not isinstance(given, str)
    return tuple(map(cell_text, given if several else [given]))  # type: ignore
