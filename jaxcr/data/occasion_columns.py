"""Which columns of a table with a row per animal are its occasions."""

import itertools
import re

import numpy as np

from jaxcr.data import roles
from jaxcr.data.codes import column_codes
from jaxcr.data.dates import header_dates, is_date_header
from jaxcr.data.series import decorated
from jaxcr.data.table import Table
from jaxcr.data.text import fold
from jaxcr.errors import DataError, listed

_ADVICE = "List the columns that are occasions in occasions=."
_FIRST_CAPTURE = re.compile("mark|first|initial|capt|caught|releas|tagg|ring|band|last|final")
_SAMPLED_ROWS = 5_000
_CONVINCING = 5  # So many animals, each seen in one column alone, show that it is an occasion.


def by_name(table: Table) -> list[str] | None:
    """Columns that hold codes, and are headed by dates or by one stem with rising numbers."""
    sample = _sample(table)
    dated = [
        name for name in table.names if is_date_header(name) and _hold_codes(sample, [name], 0)
    ]
    if len(dated) > 1 and _hold_codes(sample, dated):
        dates = header_dates(dated, table.hints.date_order, f"the headers of {table.source}")
        if dates is not None:
            return [dated[k] for k in np.argsort(dates.moments, kind="stable")]
    candidates = []
    for columns in decorated(table.names).values():
        names = [name for _, name in columns]
        if len(names) > 1 and _hold_codes(sample, names):
            candidates.append((columns, np.mean(np.isin(column_codes(sample, names), ["0", "1"]))))
    if not candidates:
        return None
    # Small measurements taken at capture look like codes too, but are not mostly 0 and 1.
    likely = [columns for columns, binary in candidates if binary > 0.5 or len(candidates) == 1]
    if len(likely) > 1:  # So do labels that were written at capture, but they leave no zeros.
        likely = [own for own in likely if _is_plain(sample, [name for _, name in own])] or likely
    if len(likely) != 1:
        choices = " or ".join(listed(name for _, name in columns) for columns, _ in candidates)
        raise DataError(f"{table.source}: the occasions could be {choices}. {_ADVICE}")
    names = [name for _, name in likely[0]]
    if len({number for number, _ in likely[0]}) < len(names):
        raise DataError(f"{table.source}: two of {listed(names)} share a number. {_ADVICE}")
    _refuse_misnamed(table, likely[0])
    return names


def by_content(table: Table) -> tuple[Table, list[str] | None]:
    """Three or more columns side by side that hold only caught and unseen, and miss no animal."""
    sample = _sample(table)
    free = [k for k in table.names if not roles.heads([k], ["freq", "group"]) and fold(k) != "sex"]
    runs = itertools.groupby(table.names, lambda k: k in free and _hold_codes(sample, [k], 0))
    found = [names for holds, run in runs if holds and len(names := list(run)) > 2]
    found = [names for names in found if _is_plain(sample, names)]
    if len(found) != 1 or (column_codes(sample, found[0]) == "1").any(axis=1).mean() < 0.9:
        return table, None
    return table.doubting(
        f"the columns {listed(found[0])} were taken as the occasions, in that order. Confirm or "
        f"change that with occasions={found[0]}."
    ), found[0]


def with_neighbours(table: Table, names: list[str]) -> tuple[Table, list[str]]:
    """With a column just before or after, such as "Marked", that seems to be an occasion too."""
    places = [table.names.index(name) for name in names]
    for place in (min(places) - 1, max(places) + 1):
        if not 0 <= place < len(table.names) or roles.heads(
            [table.names[place]], ["freq", "group"]
        ):
            continue
        neighbour, before = table.names[place], place < min(places)
        wider = [neighbour, *names] if before else [*names, neighbour]
        if not _hold_codes(_sample(table), [neighbour], 0):
            continue
        codes = column_codes(table, wider)
        own, rest = (codes[:, 0], codes[:, 1:]) if before else (codes[:, -1], codes[:, :-1])
        if not set(np.unique(own)) <= {"0", ".", *np.unique(rest)} - {"?"}:
            continue
        seen_here, never_seen = ~np.isin(own, ["0", "."]), np.isin(rest, ["0", "."]).all(axis=1)
        explains = never_seen.any() and seen_here[never_seen].all()
        named = bool(_FIRST_CAPTURE.search(fold(neighbour)))
        choice = f"occasions={wider} with it, or occasions={names} without"
        if explains and (named or never_seen.sum() >= _CONVINCING):
            doubt = f"column {neighbour!r} was taken as an occasion too. Give {choice}."
            table, names = table.doubting(doubt), wider
        elif explains or (named and seen_here.any()):
            doubt = f"column {neighbour!r} was taken as a covariate, but may be an occasion"
            table = table.doubting(f"{doubt}. Give {choice}.")
    return table, names


def _sample(table: Table) -> Table:
    step = max(len(table.cells) // _SAMPLED_ROWS, 1)
    return table if step == 1 else table.select(np.arange(len(table.cells)) % step == 0)


def _hold_codes(table: Table, names: list[str], least_zeros_and_ones: int = 1) -> bool:
    codes = column_codes(table, names)
    if len(names) == 1:  # Alone, nothing shows what its empty cells are.
        codes = codes[~table.cells[names].isin(["", "-"]).to_numpy()]
    plain = np.isin(codes, ["0", "1"]).sum() >= least_zeros_and_ones
    return bool(plain and (not codes.size or np.mean(codes != "?") > 0.5))


def _is_plain(table: Table, names: list[str]) -> bool:
    """Whether the columns hold caught and unseen alone, in numbers or in one mark."""
    written = set(np.unique(table.cells[names].to_numpy(str)))
    digits = any(text[:1].isdigit() for text in written)
    return set(np.unique(column_codes(table, names))) <= {"0", "1", "."} and (
        digits or len(written) <= 3
    )


def _refuse_misnamed(table: Table, columns: list[tuple[int, str]]) -> None:
    """A 0/1 column beside the occasions that carries a number may be one of them, mistyped."""
    places = [table.names.index(name) for _, name in columns]
    alone = {found[0][1] for found in decorated(table.names).values() if len(found) == 1}
    has_gap = columns[-1][0] - columns[0][0] >= len(columns)
    for place in range(max(min(places) - 1, 0), min(max(places) + 2, len(table.names))):
        name = table.names[place]
        suspect = name in alone or (min(places) < place < max(places) and has_gap)
        if place in places or not suspect:
            continue
        if _is_plain(table, [name, table.names[places[0]]]):
            every = [table.names[k] for k in sorted([*places, place])]
            raise DataError(
                f"{table.source}: column {name!r} looks like an occasion, but is not named like "
                f"{listed(name for _, name in columns)}. If it is one, give occasions={every}; if "
                "not, leave it out of that list."
            )
