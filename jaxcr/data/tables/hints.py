"""What the user has said of a file, through the arguments that the readers share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from jaxcr.data.tables.cells import cell_text, fold
from jaxcr.errors import DataError, listed

Columns: TypeAlias = Mapping[str, str | Sequence[str] | None] | None
Codes: TypeAlias = str | float | Sequence[str | float]
Missing: TypeAlias = Codes | Mapping[str, Codes] | None
Period: TypeAlias = str | int | None

DATE_ORDERS = ("dmy", "mdy", "ymd")
PERIODS = ("day", "night", "week", "month", "year", "burst")


@dataclass(frozen=True)
class Hints:
    """Most are the readers' arguments of the same names.

    Attributes:
        columns: Each role's headers. An empty tuple says that no column plays it.
        missing, missing_by_column: The codes for any column, and for some.
        same_animal: For each tag that was replaced, the one name that its animal goes by.
        skipped: The reason for each line that is to be left out, by its source and its number.
            The source "" is the reader's first.
        heeded: The arguments, and the roles, that the reading has turned to so far.
    """

    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    missing: tuple[str, ...] | None = None
    missing_by_column: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    date_order: str | None = None
    tags: str | None = None
    species: tuple[str, ...] = ()
    period: Period = None
    fates: Mapping[str, str] = field(default_factory=dict)
    codes: Mapping[str, str] | None = None
    same_animal: Mapping[str, str] = field(default_factory=dict)
    keep_state: str | None = None
    skipped: Mapping[tuple[str, int], str] = field(default_factory=dict)
    heeded: set[str] = field(default_factory=set)

    def heed(self, argument: str) -> Any:
        self.heeded.add(argument)
        return getattr(self, argument)

    def codes_for(self, column: str) -> tuple[str, ...]:
        """The user's codes for an unknown value there."""
        return (*(self.missing or ()), *self.missing_by_column.get(fold(column), ()))

    def settles_codes(self, column: str) -> bool:
        """Whether the user has said that the column has no such codes but those."""
        return self.missing == () or fold(column) in self.missing_by_column

    def lines_skipped(self, source: str) -> dict[int, str]:
        return {line: why for (key, line), why in self.skipped.items() if is_named(source, key)}

    @property
    def for_other_tables(self) -> "Hints":
        return replace(self, skipped={at: why for at, why in self.skipped.items() if at[0]})

    def with_role(self, role: str, *headers: str) -> "Hints":
        return replace(self, columns={**self.columns, role: headers})


def is_named(source: str, key: str) -> bool:
    """Whether a key of `skip=` is that of a file, or of a sheet."""
    return key in ("", source) or source.endswith((f"/{key}", f"\\{key}", f"sheet {key!r}"))


def checked_hints(
    columns: Mapping[str, tuple[str, ...]],
    missing: Missing,
    species: str | Sequence[str] | None,
    period: object = None,
    date_order: str | None = None,
    tags: str | None = None,
) -> Hints:
    check_choice("date_order", date_order, DATE_ORDERS)
    check_choice("tags", tags, ("exact", "loose"))
    given = missing if isinstance(missing, Mapping) else {} if missing is None else {"": missing}
    by_column = {fold(str(name)): as_texts(codes) for name, codes in given.items()}
    anywhere = by_column.pop("", None)
    return Hints(
        columns, anywhere, by_column, date_order, tags, as_texts(species), _checked_period(period)
    )


def check_choice(argument: str, value: object, choices: Sequence[str]) -> None:
    if value is not None and (not isinstance(value, str) or value not in choices):
        raise DataError(f"{argument}= is one of {listed(map(repr, choices))}, not {value!r}.")


def as_texts(given: object) -> tuple[str, ...]:
    """One value or several, as they would stand in a file."""
    if given is None:
        return ()
    several = np.iterable(given) and not isinstance(given, str)
    return tuple(map(cell_text, given if several else [given]))  # type: ignore


def _checked_period(period: object) -> Period:
    if period is None or (isinstance(period, str) and period in PERIODS):
        return period
    if (days := cell_text(period)).isdecimal() and 1 <= int(days) < 1e5:
        return int(days)
    raise DataError(
        f"period= is {listed(map(repr, PERIODS))} or a whole number of days, not {period!r}."
    )
