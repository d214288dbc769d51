"""Which column plays which role, by its name and by what it holds. All readers share this.

A header is compared without its letter case, punctuation, unit and fillers such as "No." or "ID".
The user's `columns=` overrules everything here.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxcr.data.tables.cells import MISSING, NUMBER, fold, to_flag
from jaxcr.data.tables.dates import is_clock, is_date
from jaxcr.data.tables.hints import Columns, Hints, as_texts
from jaxcr.data.tables.table import Table
from jaxcr.errors import DataError, listed, suggest


def _is_number(text: str) -> bool:
    return bool(NUMBER.fullmatch(text) or re.fullmatch(r"[+-]?[0-9][0-9,. ]*", text))


def _is_distance(text: str) -> bool:
    """A number, or a band such as 10-25 or >50."""
    return _is_number(text) or bool(re.fullmatch(r"\W*[\d.,]+(\W|to|k?m|\d)*", text))


def _is_whole(text: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[0-9]+([.,]0+)?", text))


def _is_flag(text: str) -> bool:
    return to_flag(text) is not None


def _is_no_clock(text: str) -> bool:
    return not is_clock(text)


def _is_history(text: str) -> bool:
    return bool(re.fullmatch(r"'?[0-9A-Z., ]+", text))


class Role(NamedTuple):
    names: str  # Those that leave no doubt, the surest first.
    hints: str = ""  # Words that make the role likely, in a header that is no other role's.
    holds: Callable[[str], bool] | None = None  # True of most cells, unless it has the first name.


_ANIMALS = "animals individuals birds fish"
ROLES = {
    "animal": Role(
        "animal animalid individual individualid ind id tag ring band indiv pittag pit eartag "
        "microchip chip transponder identity bird fish metalring metalband",
        "tag ring band animal individual chip mark marking collar rfid uid clip genotype id name",
    ),
    "history": Role(
        "ch history capturehistory encounterhistory",
        "history histories caphist enchist hist eh",
        _is_history,
    ),
    "freq": Role(
        "freq frequency", f"count n no nb num number counts freqs ind {_ANIMALS}", _is_whole
    ),
    "group": Role("group"),
    "state": Role("state"),
    "caught": Role("caught captured detected seen y", holds=_is_flag),
    "fate": Role(
        "fate nestfate finalfate status neststatus outcome event eventtype encounter encountertype "
        "condition dead died death mortality failed deploymentendtype survived success censored"
    ),
    "entry": Role(
        "entrydate entry start enter entered collared collar capture captured release released "
        "deploy deployed deployment marked tagged first deployon ringing ringed banding banded "
        "marking tagging",
        holds=is_date,
    ),
    "exit": Role("exitdate exit end stop last lastknown fate final deployoff", holds=is_date),
    "recovered": Role(
        "recoverydate recovery recovered death died dead founddead finding", holds=is_date
    ),
    "found": Role("firstfound found datefound dayfound founddate firstvisit"),
    "present": Role("lastpresent lastactive lastalive lastactivedate datelastactive"),
    "checked": Role("lastchecked lastcheck lastvisit lastcheckdate datelastchecked"),
    "species": Role("species scientificname spp sp taxon commonname"),
    "occasion": Role(
        "occasion occ so occasions samplingoccasion captureoccasion trappingoccasion trapoccasion",
        "day night year time visit check round sample replicate rep event week month trip "
        "session survey season period occasion",
        _is_no_clock,
    ),
    "date": Role(
        "date capturedate datetimeoriginal datetime eventstart timestamp eventdate datecaught "
        "datecaptured dateofcapture trapdate samplingdate surveydate observationdate",
        "date datetime datum fecha",
        is_date,
    ),
    "time": Role("timeofday time capturetime timecaught clock hour", holds=is_clock),
    "survey": Role("survey session sess", "year season period primary session survey"),
    "detector": Role(
        "detector detectorid trap trapid station site loc location camera det cam snare net "
        "trapstation camerastation trapsite trapname",
        "detector trap station site location camera point id name",
    ),
    "x": Role("x easting utmx xutm eastings east utme utmeast", "x easting east e", _is_number),
    "y": Role(
        "y northing utmy yutm northings north utmn utmnorth", "y northing north n", _is_number
    ),
    "longitude": Role("longitude lon long lng decimallongitude", "longitude lon long", _is_number),
    "latitude": Role("latitude lat decimallatitude", "latitude lat", _is_number),
    "count": Role("count counts detections ndetections", "n freq frequency", _is_whole),
    "usage": Role("usage"),
    "effort": Role(
        "effort transectlength linelength",
        "effort days nights trapdays trapnights active operational length",
        _is_number,
    ),
    "setup": Role(
        "setupdate deploymentstart setup start deployed deploy set installed install deployment "
        "installation from first",
        holds=is_date,
    ),
    "retrieval": Role(
        "retrievaldate deploymentend retrieval end retrieved removed removal pulled stop collected "
        "pickup pull collection to last",
        holds=is_date,
    ),
    "habitat": Role("habitat ishabitat suitable suitablehabitat hab mask", holds=_is_flag),
    "distance": Role(
        "distance dist perpendiculardistance perpdistance perpdist radialdistance",
        "distance dist",
        _is_distance,
    ),
    "distbegin": Role(
        "distbegin distancebegin diststart distancestart distfrom distancefrom distmin distancemin "
        "mindist mindistance distlower distancelower lowerdistance bandbegin bandstart bandfrom "
        "binstart"
    ),
    "distend": Role(
        "distend distanceend distto distanceto distmax distancemax maxdist maxdistance distupper "
        "distanceupper upperdistance bandend bandto binend"
    ),
    "size": Role(
        "size groupsize clustersize flocksize herdsize schoolsize podsize",
        f"size count n number {_ANIMALS}",
        _is_number,
    ),
    "transect": Role(
        "transect samplelabel line point linetransect pointtransect",
        "transect line point station sample route track plot site",
    ),
    "fraction": Role("fraction samplingfraction samplefraction multiplier", holds=_is_number),
    "visits": Role("visits repeats nvisits numvisits numberofvisits reps", holds=_is_whole),
    "stratum": Role("regionlabel stratum strata region"),
    "area": Role(
        "area regionarea stratumarea strataarea areakm2 areakm\u00b2 areaha aream2 aream\u00b2 "
        "areasqkm",
        holds=_is_number,
    ),
    "object": Role("object"),
    "observer": Role("observer obs platform"),
    "detected": Role("detected caught captured seen", holds=_is_flag),
    "year": Role("year yr years season jahr annee", "year yr season time occasion winter"),
    "population": Role(
        "count counts population populationsize breedingpairs pairs abundance",
        f"count counts pairs total n number index size territories nests {_ANIMALS}",
    ),
    "young": Role(
        "young fledglings fledged offspring broodsize littersize",
        "young fledglings fledged offspring chicks nestlings juveniles pups cubs calves kits",
    ),
    "broods": Role("broods nbroods nnests npairs", holds=_is_whole),
}


_FILLER = r"(id|no|num|number|nr|code|name|label|coords?|coordinates?)"
_UNITS = {"m": "m", "km": "km", "metres": "m", "meters": "m"}
_UNITS |= {"kilometres": "km", "kilometers": "km"}
_OTHER_UNITS = ("cm", "mm", "ft", "feet", "yd", "yards", "mi", "miles", "nm", "nmi")
# What an ID or a name may be of, besides an animal or a detector.
_OTHER_THINGS = re.compile(
    "record|row|obs|event|sample|photo|image|media|file|capture|project|study|plot|grid|nest|"
    "family|mother|father|parent|mate|partner|brood|litter|deployment|ringer|bander|^old|^prev"
)
_OF_FATES = (
    "entry",
    "exit",
    "recovered",
)  # These share names such as "collar" with what names an animal.
_NAMING = "animal", "detector", "transect", "stratum", "survey", "object"
_OF_SEVERAL_COLUMNS = *_NAMING, "occasion", "date", "effort", "group"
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
        if len(checked[meant[0]]) > 1 and meant[0] not in _OF_SEVERAL_COLUMNS:
            raise DataError(f"In columns=, the role {key!r} takes one header, not {headers!r}.")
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


def with_joined_names(table: Table) -> Table:
    """With one column for each name that the user says is made of several."""
    for role in _NAMING:
        headers = table.hints.columns.get(role, ())
        if len(headers) < 2 or not any(map(table.find, headers)):
            continue
        parts = [table.require(header) for header in headers]
        nameless = np.all([table.blank(part) for part in parts], axis=0)
        for part in parts:
            table.select(~nameless).require_names(part, f"part of the {role}'s name")
        names = table.cells[parts[0]].str.cat(table.cells[parts[1:]], sep=" | ").to_numpy(object)
        table = table.with_column(" | ".join(parts), np.where(nameless, "", names))
        table = replace(table, hints=table.hints.with_role(role, " | ".join(parts)))
    return table


def advice(role: str, header: str | Sequence[str] | None) -> str:
    """The argument that gives a role to a column, or to none."""
    return f"columns={{{role!r}: {header!r}}}"


def given(table: Table, role: str) -> list[str] | None:
    """The columns that the user gave this role; None if nothing said concerns this table."""
    headers = table.hints.columns.get(role)
    table.hints.heeded.add(f"role {role}")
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
    """A column that the table must have: one that is named so, or the only one that could be."""
    found = find(table, role)
    if found:
        return table, found
    guesses = likely(table, role)
    if len(guesses) != 1:
        raise absent(table, role, guesses)
    return taking(table, role, guesses[0]), guesses[0]


def taking(table: Table, role: str, column: str) -> Table:
    return table.noting(f"column {column!r} gives the {role}")


def either(table: Table, role: str, column: str, meaning: str) -> DataError:
    """For a column that may play a role, or may be a covariate."""
    readings = {"it does": advice(role, column), "it is a covariate": advice(role, None)}
    return table.unsure(f"column {column!r} may {meaning}", readings)


def absent(table: Table, role: str, guesses: Sequence[str] = ()) -> DataError:
    choices = " or ".join(advice(role, guess) for guess in guesses or ["its header"])
    return DataError(
        f"{table.source} needs a column {role}. It has: {listed(table.names)}. Say which it is, "
        f"with {choices}."
    )


def hint_at(header: str, role: str) -> bool:
    return _rank(header, role) is not None or _hint(header, role) is not None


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
        spellings.append(re.sub(r"date|time(stamp)?", "", plain))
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
