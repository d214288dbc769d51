"""The command line's flags, from which each family chooses. Nothing here imports JAX."""

import os
import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxcr.errors import ModelError


@dataclass(frozen=True, eq=False)
class Flag:
    """A flag, and the argument of a reader or of a model that it sets.

    Attributes:
        names: Its spellings, of which the first is the usual one.
        section: Its heading in the help.
        options: For `argparse`.
        argument: That which it sets, if that is not its own name.
        convert: From what `argparse` gives to the argument's value.
        files: From the same, any files that it names. The command must not write over them.
        if_absent: The error, if it cannot be left out.
    """

    names: tuple[str, ...]
    section: str
    options: Mapping[str, Any]
    argument: str = ""
    convert: Callable[[Any], Any] = field(default=lambda given: given)
    files: Callable[[Any], Iterable[str]] = field(default=lambda given: ())
    if_absent: str = ""

    @property
    def key(self) -> str:
        """Under which `argparse` keeps it."""
        return self.names[0].removeprefix("--").replace("-", "_")


def _flag(section: str, names: str, text: str, metavar: str | None = None, **more: Any) -> Flag:
    options = {
        key: more.pop(key) for key in ("argument", "convert", "files", "if_absent") if key in more
    }
    return Flag(
        tuple(names.split()), section, {"help": text, "metavar": metavar, **more}, **options
    )


def _pairs(section: str, names: str, text: str, metavar: str, **more: Any) -> Flag:
    """A flag that is given once for each entry of a dict."""
    more = {"type": _pair, "convert": dict} | more
    return _flag(section, names, f"{text} (repeatable)", metavar, action="append", **more)


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip()


def _series(text: str) -> tuple[str, list[str]]:
    name, values = _pair(text)
    return name, values.split(",")


def _count_or_names(text: str) -> int | list[str]:
    return int(text) if text.isdecimal() else _names(text)


def _numbers(text: str) -> float | list[float]:
    try:
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers") from None


def _known_values(pairs: list[tuple[str, str]]) -> dict[str, float | list[float]]:
    values = {}
    for name, text in pairs:
        try:
            values[name] = _numbers(text)
        except ArgumentTypeError:
            raise ModelError(f"--fixed {name} takes numbers, not {text!r}.") from None
    return values


def _formula_or_none(text: str) -> str | None:
    return None if text.lower() == "none" else text


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _moves(text: str) -> list[list[str]]:
    return [[state.strip() for state in move.split(":")] for move in text.split(",")]


def _rectangle_or_file(text: str) -> str | list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return text


def _right_of_all(text: str) -> tuple[int, int]:
    right, _, read = text.partition("/")
    if not (right.isdecimal() and read.isdecimal()):
        raise ArgumentTypeError(f"{text!r} is not of the form 8/9")
    return int(right), int(read)


def _headers(pairs: list[tuple[str, str]]) -> dict[str, str | list[str] | None]:
    """A comma with a space after it is part of a header."""
    split = {role: re.split(r",(?! )", text) for role, text in pairs}
    return {role: parts if len(parts) > 1 else parts[0] or None for role, parts in split.items()}


def _codes(texts: list[str]) -> list[str] | dict[str, list[str]]:
    by_column: dict[str, list[str]] = {}
    for text in texts:
        column, _, codes = text.rpartition("=")
        by_column.setdefault(column, []).extend(codes.split(",") if codes else [])
    return by_column[""] if list(by_column) == [""] else by_column


def _survey_and_file(text: str) -> tuple[str | None, str]:
    if "=" not in text or os.path.exists(text):
        return None, text
    survey, _, file = text.partition("=")
    return survey, file


def _detector_files(pairs: list[tuple[str | None, str]]) -> dict | list[str]:
    """By their surveys' names, if all have one."""
    are_named = all(survey is not None for survey, _ in pairs)
    return dict(pairs) if are_named else [file for _, file in pairs]


_FILE = "reading (only where the file does not say)"
OCCASIONS = _flag(
    _FILE, "--occasions", "how many occasions, or their columns", "N|A,B", type=_count_or_names
)
GROUPS = _flag(
    _FILE, "--groups", "the column of groups; .inp: their names", "N|A,B", type=_count_or_names
)
COVARIATES = _flag(
    _FILE, "--covariates", "the covariates to keep, or their names", "A,B", type=_count_or_names
)
SHEET = _flag(
    _FILE,
    "--sheet",
    "the sheet of a workbook (repeatable, for the tables of one study)",
    action="append",
    convert=lambda sheets: sheets if len(sheets) > 1 else sheets[0],
)
SKIP = _flag(
    _FILE,
    "--skip",
    "lines to leave out, or all that cannot be read",
    "12,40|invalid",
    convert=lambda text: text if text == "invalid" else _names(text),
)
SAME_ANIMAL = _flag(
    _FILE, "--same-animal", "a table of tags that were replaced", "FILE", files=lambda file: [file]
)
CODE = _pairs(
    _FILE,
    "--code --codes",
    "what a code in the histories stands for; = if each is as written",
    "CODE=MEANT",
    argument="codes",
    convert=lambda pairs: {code: meant for code, meant in pairs if code or meant},
)
KEEP_STATE = _flag(_FILE, "--keep-state", "of two in one occasion", choices=["first", "last"])
COLUMN = _pairs(
    _FILE,
    "--column --columns",
    'such as "animal=Tag No."; with no header, none does',
    "ROLE=HEADER",
    argument="columns",
    convert=_headers,
)
MISSING = _flag(
    _FILE,
    "--missing",
    "further codes for an unknown value, in one column or all (repeatable)",
    "[HEADER=]A,B",
    action="append",
    convert=_codes,
)
PERIOD = _flag(
    _FILE, "--period", "groups dates: day, night, week, month, year, burst or so many days"
)
DATE_ORDER = _flag(_FILE, "--date-order", "of day, month and year", choices=["dmy", "mdy", "ymd"])
SPECIES = _flag(_FILE, "--species", "the one to keep")
TAGS = _flag(
    _FILE, "--tags", "whether 007 and 7, or bR and BR, are two", choices=["exact", "loose"]
)
LAYOUT = _flag(_FILE, "--layout", "live, live-dead, m-array, recovery-matrix, nest or occupancy")
SECONDARY = _flag(
    _FILE,
    "--secondary",
    "the occasions in each period of a robust design",
    "5,4,5|burst",
    type=lambda text: text if text == "burst" else _numbers(text),
)
FATE = _pairs(
    _FILE,
    "--fate --fates",
    "what a code means: alive, dead, censored or removed",
    "CODE=FATE",
    argument="fates",
)
OCCASION_COVARIATE = _pairs(
    _FILE,
    "--occasion-covariate",
    "a value for each occasion",
    "NAME=V1,V2",
    type=_series,
    argument="occasion_covariates",
)

_PLACES = "reading spatial captures and distances"
DETECTORS = _flag(
    _PLACES,
    "--detectors",
    "where the detectors stood (repeatable, for a file to each survey)",
    "[SURVEY=]FILE",
    action="append",
    type=_survey_and_file,
    convert=_detector_files,
    files=lambda pairs: [file for _, file in pairs],
)
CRS = _flag(_PLACES, "--crs", "the coordinate reference system of x and y", "EPSG:N")
DETECTOR = _flag(
    _PLACES,
    "--detector",
    "proximity, count, binomial, multi or single",
    "KIND",
    if_absent="Say what the detectors are: --detector proximity, count, multi or single.",
)
DETECTOR_COVARIATES = _flag(
    _PLACES, "--detector-covariates", "their names, in secr's file", "A,B", type=_count_or_names
)
SURVEY_COVARIATES = _flag(
    _PLACES,
    "--survey-covariates",
    "a table with a column survey",
    "FILE",
    files=lambda file: [file],
)
FORM = _flag(_PLACES, "--form", "of secr's captures, if in doubt", choices=["detector", "xy"])
UNIT = _flag(_PLACES, "--unit", "of coordinates or distances (default: m)", choices=["m", "km"])
EFFORT = _flag(_PLACES, "--effort", "the lines' total length, or the visits to points", type=float)
EFFORT_UNIT = _flag(_PLACES, "--effort-unit", "of lines (default: --unit)", choices=["m", "km"])
AREA_UNIT = _flag(_PLACES, "--area-unit", "of strata (default: km2)", choices=["km2", "ha", "m2"])
FRACTION = _flag(_PLACES, "--fraction", "of the circle or strip that was watched", type=float)
VISITS = _flag(_PLACES, "--visits", "to each transect, if its effort is for one", type=int)
BANDS = _flag(
    _PLACES, "--bands", "put distances into bands with these edges", "0,10,25", type=_numbers
)

_MODEL = "model"
P = _flag(_MODEL, "--p", 'for capture probability, such as "~ mass"', "FORMULA")
HETEROGENEITY = _flag(
    _MODEL,
    "--heterogeneity",
    "give each animal a random effect; in open models, say on what",
    nargs="?",
    const=True,
    choices=["p", "phi", "both"],
)
MIXTURES = _flag(_MODEL, "--mixtures", "how many classes mixture has", "N", type=int)
DISTRIBUTION = _pairs(
    _MODEL,
    "--distribution",
    "of a covariate, such as mass=lognormal",
    "NAME=KIND",
    argument="covariates",
)
PRIOR = _pairs(
    _MODEL, "--prior", 'such as "p_mass=Normal(0, 1)" or N=flat', "NAME=PRIOR", argument="priors"
)
FIXED = _pairs(
    _MODEL, "--fixed", "a known value, such as p_Intercept=0", "NAME=VALUE", convert=_known_values
)

_OPEN = "open populations"
PHI = _flag(_OPEN, "--phi", 'for survival, such as "~ time"', "FORMULA")
F = _flag(_OPEN, "--f", "for the recruits per animal", "FORMULA")
PSI = _flag(_OPEN, "--psi", "for the moves between states", "FORMULA")
ENTRY = _flag(
    _OPEN,
    "--entry",
    "for recruitment, or none",
    "FORMULA",
    convert=_formula_or_none,
)
INTERVALS = _flag(_OPEN, "--intervals", "the time between occasions", "T1,T2", type=_numbers)
TYPICAL_INTERVAL = _flag(
    _OPEN, "--typical-interval", "that phi's formula and priors are for", "T", type=float
)
AGE_CLASSES = _flag(_OPEN, "--age-classes", "how many levels age has", "N", type=int)
INITIAL_AGE = _flag(_OPEN, "--initial-age", "the column of ages at marking", "COLUMN")
FORBIDDEN = _flag(_OPEN, "--forbidden", "moves that no animal makes", "A:C,C:A", type=_moves)
UNKNOWN = _flag(_OPEN, "--unknown", "the code of a capture whose state was not told", "CODE")
DELTA = _flag(_OPEN, "--delta", "for the chance that it is told", "FORMULA")
UNSEEN = _flag(_OPEN, "--unseen", "states in which no animal is caught", "A,B", type=_names)
LEAVE = _flag(
    _OPEN, "--leave", "for temporary emigration, or none", "FORMULA", convert=_formula_or_none
)
STAY_AWAY = _flag(
    _OPEN,
    "--stay-away",
    "for staying away; none if that is random",
    "FORMULA",
    convert=_formula_or_none,
)

_DEATHS = "known fates, nests and dead recoveries"
S = _flag(_DEATHS, "--S", 'for survival, such as "~ time"', "FORMULA")
R = _flag(_DEATHS, "--r", "for the chance that a death is reported", "FORMULA")
FIDELITY = _flag(_DEATHS, "--F", "for the chance of staying in the area", "FORMULA")
SIGHTINGS = (
    _flag(_DEATHS, "--R", "for the chance that a survivor is sighted", "FORMULA"),
    _flag(_DEATHS, "--R-dead", "for that of one that then dies", "FORMULA"),
    _flag(_DEATHS, "--F-return", "for the chance of returning to the area", "FORMULA"),
)
NESTING_DAYS = _flag(_DEATHS, "--nesting-days", "from the first egg to success", "N", type=int)

_SITES = "occupancy of sites"
OCCUPANCY = (
    _flag(_SITES, "--occupancy", "for the chance that a site is occupied at first", "FORMULA"),
    _flag(_SITES, "--colonisation", "for the chance that an empty site is taken", "FORMULA"),
    _flag(_SITES, "--extinction", "for the chance that an occupied site is left", "FORMULA"),
)

_OWN = "your own hidden Markov model"
HIDDEN_MARKOV = (
    _flag(_OWN, "--states", "their names", "A,B", type=_names),
    _flag(_OWN, "--events", "the codes in the histories", "0,1,2", type=_names),
    _pairs(_OWN, "--parameter", 'such as "p=~ time"', "NAME=FORMULA", argument="parameters"),
    _pairs(_OWN, "--shares", "chances that sum to 1", "NAME=A,B,C", type=_series),
    _flag(_OWN, "--initial", "each state's share at marking", "1,0", type=_names),
    *(
        _flag(_OWN, name, "the next row (repeatable)", "ROW", type=_names, action="append")
        for name in ("--transition", "--emission")
    ),
    _flag(_OWN, "--survival", "the parameters that are per unit of time", "A,B", type=_names),
)

VALIDATION = _flag(
    "misidentification",
    "--validation",
    "known animals read correctly, of all",
    "8/9",
    type=_right_of_all,
)

_CURVE = "spatial and distance models"
DETECTION = _flag(
    _CURVE, "--detection", "HN, HR; scr: EX, HHN, HEX, HHR too", "CURVE", type=str.upper
)
BASELINE = _flag(_CURVE, "--baseline", 'for the curve\'s height, such as "~ b"', "FORMULA")
SIGMA = _flag(_CURVE, "--sigma", 'for its scale, such as "~ sex"', "FORMULA")
DENSITY = _flag(_CURVE, "--density", "over survey, Survey, x, y and covariates", "FORMULA")
HABITAT = _flag(
    _CURVE,
    "--habitat",
    "polygons, cells or a rectangle",
    "FILE|X0,Y0,X1,Y1",
    type=_rectangle_or_file,
    files=lambda given: [given] if isinstance(given, str) else [],
)
HABITAT_CRS = _flag(_CURVE, "--habitat-crs", "if it differs, and its file does not say", "EPSG:N")
HABITAT_COLUMN = _pairs(
    _CURVE,
    "--habitat-column --habitat-columns",
    "x, y or habitat, in its table",
    "ROLE=HEADER",
    argument="habitat_columns",
    convert=lambda pairs: {role: header or None for role, header in pairs},
)
BUFFER = _flag(
    _CURVE, "--buffer", "keep the habitat within this distance of a detector", type=float
)
SPACING = _flag(_CURVE, "--spacing", "the side of the habitat's cells", type=float)
TRUNCATION = _flag(_CURVE, "--truncation", "the distances used", "[LEFT,]RIGHT", type=_numbers)
TRANSECT = _flag(_CURVE, "--transect", "default: line", choices=["line", "point"])
SURFACE = _flag(
    _CURVE, "--surface", "save the density in each cell of the habitat", "FILE.csv|.tif"
)
CENTRES = _flag(_CURVE, "--centres", "save each animal's activity centre", "FILE.csv")
