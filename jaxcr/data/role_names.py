"""The roles that a column can play: the usual names of each, and what it holds."""

import re
from collections.abc import Callable
from typing import NamedTuple

from jaxcr.data.dates import is_clock, is_date
from jaxcr.data.text import NUMBER, to_flag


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
        "tag ring band animal individual chip mark marking collar rfid uid clip genotype id name "
        "code",
    ),
    "history": Role(
        "ch history capturehistory encounterhistory",
        "history histories caphist enchist hist eh",
        _is_history,
    ),
    "freq": Role(
        "freq frequency count", f"n no nb num number counts freqs ind {_ANIMALS}", _is_whole
    ),
    "group": Role("group"),
    "state": Role("state"),
    "caught": Role("caught captured detected seen y", holds=_is_flag),
    "fate": Role(
        "fate nestfate finalfate status neststatus outcome event eventtype encounter encountertype "
        "condition dead died death mortality failed"
    ),
    "entry": Role(
        "entrydate entry start enter entered collared collar capture captured release released "
        "deploy deployed deployment marked tagged first",
        holds=is_date,
    ),
    "exit": Role("exitdate exit end stop last lastknown fate final", holds=is_date),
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
        "effort days nights trapdays trapnights active operational length visits",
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
    "stratum": Role("regionlabel stratum strata region"),
    "area": Role(
        "area regionarea stratumarea strataarea areakm2 areakm\u00b2 areaha aream2 aream\u00b2 "
        "areasqkm",
        holds=_is_number,
    ),
    "object": Role("object"),
    "observer": Role("observer obs platform"),
    "detected": Role("detected caught captured seen", holds=_is_flag),
}
