"""Which column plays which role, by its name and by what it holds. All readers share this.

A header is compared without its letter case, punctuation, unit and fillers such as "No." or "ID".
The user's `columns=` overrules everything here.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

from jaxcr.data.dates import is_date
from jaxcr.data.hints import Columns, Hints, as_texts
from jaxcr.data.role_names import ROLES
from jaxcr.data.table import Table
from jaxcr.data.text import MISSING, fold
from jaxcr.errors import DataError, listed, suggest

_FILLER = r"(id|no|num|number|nr|code|name|label|coords?|coordinates?)"
_UNITS = {"m": "m", "km": "km", "metres": "m", "meters": "m"}
_UNITS |= {"kilometres": "km", "kilometers": "km"}
_OTHER_UNITS = ("cm", "mm", "ft", "feet", "yd", "yards", "mi", "miles", "nm", "nmi")
# What an ID or a name may be of, besides an animal or a detector.
_OTHER_THINGS = re.compile(
    "record|row|obs|event|sample|photo|image|media|file|capture|project|study|plot|grid|nest|"
    "family|mother|father|parent|mate|partner|brood|litter|deployment|ringer|bander|^old|^prev"
)
_OF_FATES = "entry", "exit"  # These share names such as "collar" with what names an animal.
_SAMPLED_CELLS = 200


def checked_columns(columns: Columns, roles: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """The argument `columns=`. A role may go by any of its usual names, such as "session"."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise DataError(f"columns= maps roles to headers, like {advice(roles[0], 'Header')}.")
    checked = {}
    for key, headers in columns.items():
        name = fold(str(key))
        meant = [name] if name in roles else [r for r in roles if name in ROLES[r].names.split()]
        if not meant:
            raise DataError(f"columns= has no role {key!r}. {suggest(key, roles)}")
        checked[meant[0]] = as_texts(headers)
    return checked


def check_hints(*tables: Table) -> None:
    """Every header that the user named must be in one of the tables."""
    hints, names = tables[0].hints, [name for table in tables for name in table.names]
    known = {*map(fold, names), *(fold(re.sub(r"[0-9]+$", "", name)) for name in names)}
    named = [("columns", header) for headers in hints.columns.values() for header in headers]
    for argument, header in [*named, *(("missing", name) for name in hints.missing_by_column)]:
        if fold(header) not in known:
            sources = " or ".join(dict.fromkeys(table.source for table in tables))
            hint = suggest(header, names)
            raise DataError(f"{argument}= names {header!r}, which is not in {sources}. {hint}")


def advice(role: str, header: str | Sequence[str] | None) -> str:
    """The argument that gives a role to a column, or to none."""
    return f"columns={{{role!r}: {header!r}}}"


def given(table: Table, role: str) -> list[str] | None:
    """The columns that the user gave this role; None if nothing said concerns this table."""
    headers = table.hints.columns.get(role)
    found = [column for header in headers or () if (column := table.find(header))]
    return found if found or headers == () else None


def find(table: Table, role: str) -> str | None:
    """The column that surely plays the role."""
    return next(iter(sure(table, role)), None)


def sure(table: Table, role: str) -> list[str]:
    """The columns that have one of the role's names and suitable contents, the surest first."""
    chosen = given(table, role)
    if chosen is not None:
        return chosen
    ranks = {name: _rank(name, role) for name in _free(table)}
    named = sorted((rank, name) for name, rank in ranks.items() if rank is not None)
    return [name for rank, name in named if rank == (0, 0) or _suits(table, name, role)]


def likely(table: Table, role: str) -> list[str]:
    """Further columns, whose names only hint at the role."""
    if given(table, role) is not None:
        return []
    hinted = [(place, n) for n in _free(table) if (place := _hint(n, role)) is not None]
    return [name for _, name in sorted(hinted) if _suits(table, name, role)]


def required(table: Table, role: str) -> tuple[Table, str]:
    """A column that the table must have. It gains a doubt if the column is only likely."""
    found = find(table, role)
    if found:
        return table, found
    guesses = likely(table, role)
    if len(guesses) != 1:
        raise absent(table, role, guesses)
    return taking(table, role, guesses[0]), guesses[0]


def taking(table: Table, role: str, column: str) -> Table:
    return table.doubting(
        f"column {column!r} was taken to give the {role}. Confirm it with {advice(role, column)}, "
        "or name another."
    )


def absent(table: Table, role: str, guesses: Sequence[str] = ()) -> DataError:
    return DataError(
        f"{table.source} needs a column {role}. It has: {listed(table.names)}. Say which it is, "
        f"with {advice(role, guesses[0] if guesses else 'its header')}."
    )


def heads(cells: Iterable[str], roles: Iterable[str], hints: Hints | None = None) -> bool:
    """Whether any of these cells is a header for any of these roles."""
    cells, roles = list(cells), list(roles)
    named = {fold(h) for role in roles for h in (hints.columns.get(role, ()) if hints else ())}
    return any(
        fold(cell) in named or any(_rank(cell, role) is not None for role in roles)
        for cell in cells
    )


def is_length(unit: str) -> bool:
    return unit.casefold() in (*_UNITS, *_OTHER_UNITS)


def unit_of(table: Table, column: str) -> str | None:
    """The unit of length that a header gives, as in "Easting (km)" or "distance_m"."""
    last = [*_words(column)[1:][-1:], ""][0]
    if last in _OTHER_UNITS:
        raise DataError(
            f"{table.source}: column {column!r} is in {last}. Convert it to m or km, and say "
            "so in its header."
        )
    return _UNITS.get(last)


def _free(table: Table) -> list[str]:
    taken = {fold(header) for headers in table.hints.columns.values() for header in headers}
    return [name for name in table.names if fold(name) not in taken]


def _suits(table: Table, column: str, role: str) -> bool:
    holds = ROLES[role].holds
    if holds is None:
        return True
    cells = table.cells[column].to_numpy()
    sample = [x for x in cells[:: max(len(cells) // _SAMPLED_CELLS, 1)] if x not in MISSING]
    return sum(map(holds, sample)) > len(sample) / 2


def _words(header: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold())


def _core(header: str) -> list[str]:
    """The words of a header, without a remark in brackets or a unit."""
    words = _words(re.sub(r"(?<=\S)\s*[(\[].*[)\]]$", "", header))
    return words[:-1] if words[1:] and words[-1] in (*_UNITS, *_OTHER_UNITS) else words


@lru_cache(maxsize=65_536)
def _rank(header: str, role: str) -> tuple[int, int] | None:
    """How far a header is from one of the role's names, and which name that is."""
    plain = "".join(_core(header))
    spellings = [
        fold(header),
        plain,
        re.sub(rf"(?<=.){_FILLER}$|^{_FILLER}(?=[xy]$|animal|ind|trap|tag)", "", plain),
        "".join(_core(re.sub(r"^X\.+", "", header))),  # R's spelling of "# Session".
    ]
    if ROLES[role].holds is is_date:
        spellings.append(re.sub(r"date|time", "", plain))
    names = ROLES[role].names.split()
    found = [(min(k, 1), names.index(word)) for k, word in enumerate(spellings) if word in names]
    return min(found, default=None)


@lru_cache(maxsize=65_536)
def _hint(header: str, role: str) -> int | None:
    """The place, among the role's hints, of the word that ends a header or else begins it."""
    words, hints = _core(header), ROLES[role].hints.split()
    if not words or _rank(header, role) is not None:
        return None
    bare = [word for word in words if not re.fullmatch(_FILLER, word)] or words
    if role in ("animal", "detector"):  # "Left tag" is a tag, but "Tag colour" is not.
        others = (other for other in ROLES if other not in (role, "object", *_OF_FATES))
        if heads([header], others) or _OTHER_THINGS.search("".join(words)):
            return None
        ends = [bare[-1].rstrip("0123456789"), words[-1]]
    else:
        may_lead = role in ("date", "x", "y", "longitude", "latitude", "distance", "effort")
        ends = [bare[-1], bare[0]] if may_lead else [bare[-1]]
    return min((hints.index(word) for word in ends if word in hints), default=None)
