"""The registry of families. One entry is all that `fit`, files, studies and the command line know.

An entry names its classes instead of importing them, so that `--help` needs no JAX, and one
family's fit does not wait for another's libraries.
"""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, NamedTuple

from jaxcr import flags
from jaxcr.errors import ModelError, suggest
from jaxcr.flags import Flag


class Reader(NamedTuple):
    """A function that reads data, by its public name; and the flags that set its arguments."""

    name: str
    flags: tuple[Flag, ...]
    implied_by: tuple[Flag, ...] = ()  # These choose its first family, if no other is named.


_ANY_TABLE = flags.COLUMN, flags.MISSING, flags.SPECIES, flags.TAGS, flags.SKIP
_DATED = flags.OCCASIONS, flags.COVARIATES, flags.PERIOD, flags.DATE_ORDER, flags.SAME_ANIMAL
_TYPE = flags.LAYOUT, flags.SECONDARY, flags.FATE, flags.CODE, flags.KEEP_STATE
_DETECTORS = flags.DETECTORS, flags.DETECTOR
_UNITS = flags.UNIT, flags.EFFORT_UNIT, flags.AREA_UNIT
HISTORIES = Reader(
    "read_histories",
    (*_DATED, *_ANY_TABLE, flags.GROUPS, flags.OCCASION_COVARIATE, flags.SHEET, *_TYPE),
)
SPATIAL_CAPTURES = Reader(
    "read_spatial",
    (
        *_DATED,
        *_ANY_TABLE,
        *_DETECTORS,
        flags.UNIT,
        flags.CRS,
        flags.DETECTOR_COVARIATES,
        flags.FORM,
        flags.OCCASION_COVARIATE,
        flags.SURVEY_COVARIATES,
    ),
    implied_by=_DETECTORS,
)
DISTANCES = Reader(
    "read_distances",
    (*_ANY_TABLE, *_UNITS, flags.EFFORT, flags.FRACTION, flags.VISITS, flags.BANDS, flags.SHEET),
)
IN_PYTHON = Reader("", ())
"""For a family that the command line cannot describe."""


@dataclass(frozen=True)
class Family:
    """A kind of model, with all that goes with it.

    Attributes:
        model: Its class, or that class's "module:name". Files and studies hold it by that name. Its
            arguments are its saved form, and its `_earlier_defaults` are its migrations.
        fit: Likewise the class of its fits, which brings its plots and any further methods.
        reader: Of its data.
        settings: The flags that set its arguments, besides `--prior` and `--fixed`.
        tables: Flags that each save what the fit's method of that name returns.
    """

    model: type | str
    fit: type | str = "jaxcr.api.fit:Fit"
    reader: Reader = HISTORIES
    settings: tuple[Flag, ...] = ()
    tables: tuple[Flag, ...] = ()

    @property
    def name(self) -> str:
        return _address(self.model).partition(":")[2]

    @property
    def model_class(self) -> Any:
        return _resolved(self.model)

    @property
    def fit_class(self) -> Any:
        return _resolved(self.fit)

    @property
    def model_flags(self) -> tuple[Flag, ...]:
        return *self.settings, flags.PRIOR, flags.FIXED

    @property
    def flags(self) -> tuple[Flag, ...]:
        return *self.reader.flags, *self.model_flags, *self.tables


FAMILIES: dict[str, Family] = {}
"""By their names. The first is the default."""


def register(family: Family) -> Family:
    """Add a family, so that its fits can be saved, and a study or a command can name it."""
    if family.name.lower() in (name.lower() for name in FAMILIES):
        raise ModelError(f"There is already a family called {family.name}.")
    FAMILIES[family.name] = family
    return family


def named(name: str | None) -> Family:
    """In any letter case. With None, the default."""
    by_lower_case = {key.lower(): family for key, family in FAMILIES.items()}
    name = next(iter(by_lower_case)) if name is None else name.lower()
    if name not in by_lower_case:
        raise ModelError(f"There is no family {name!r}. {suggest(name, by_lower_case)}")
    return by_lower_case[name]


def family_of(model: object) -> Family | None:
    """That of its class, or else of the nearest class that it derives from."""
    by_address = {_address(family.model): family for family in FAMILIES.values()}
    lineage = map(_address, type(model).__mro__)
    return next((by_address[address] for address in lineage if address in by_address), None)


def saved_as(model: object) -> str:
    """The name of its family, for a file."""
    family = family_of(model)
    if family is None or family.model_class is not type(model):
        raise ModelError(
            "A saved fit holds no code, so it cannot hold your own model. Save its draws with "
            "fit.draws.to_netcdf(path), or a report with fit.report(path)."
        )
    return family.name


def _address(given: type | str) -> str:
    return given if isinstance(given, str) else f"{given.__module__}:{given.__name__}"


def _resolved(given: type | str) -> Any:
    return resolve_name(given) if isinstance(given, str) else given


_OPEN_FIT = "jaxcr.hmm.fit:OpenFit"
_TIMES = flags.INTERVALS, flags.TYPICAL_INTERVAL
_SURVIVAL = flags.PHI, flags.P, *_TIMES
_MOVES = flags.PSI, flags.FORBIDDEN
_STATES = *_MOVES, flags.UNKNOWN, flags.DELTA, flags.UNSEEN
_EMIGRATION = flags.LEAVE, flags.STAY_AWAY
_ANIMALS, _AGES = (flags.DISTRIBUTION, flags.MIXTURES), (flags.AGE_CLASSES, flags.INITIAL_AGE)
_FATES = flags.S, *_TIMES, *_ANIMALS, *_AGES
_CURVE = flags.DETECTION, flags.SIGMA, flags.DISTRIBUTION
_HABITAT = flags.HABITAT, flags.HABITAT_CRS, flags.HABITAT_COLUMN, flags.BUFFER, flags.SPACING
_SPATIAL = *_CURVE, flags.BASELINE, flags.DENSITY, flags.MIXTURES, *_HABITAT
_BUILT_IN = (
    Family(
        "jaxcr.models.closed.model:Closed",
        settings=(flags.P, flags.HETEROGENEITY, *_ANIMALS),
    ),
    Family("jaxcr.models.hypergeometric:Hypergeometric"),
    Family(
        "jaxcr.models.cjs:CJS",
        _OPEN_FIT,
        settings=(*_SURVIVAL, *_ANIMALS, flags.HETEROGENEITY, *_AGES),
    ),
    Family(
        "jaxcr.models.multistate:Multistate",
        _OPEN_FIT,
        settings=(*_SURVIVAL, *_ANIMALS, *_STATES, *_AGES),
    ),
    Family(
        "jaxcr.models.jolly_seber:JollySeber",
        _OPEN_FIT,
        settings=(*_SURVIVAL, *_ANIMALS, *_MOVES, flags.ENTRY, flags.HETEROGENEITY),
    ),
    Family(
        "jaxcr.models.jolly_seber:Pradel",
        _OPEN_FIT,
        settings=(*_SURVIVAL, *_ANIMALS, flags.F, flags.HETEROGENEITY),
    ),
    Family(
        "jaxcr.models.robust_design:RobustDesign",
        _OPEN_FIT,
        settings=(
            *_SURVIVAL,
            *_ANIMALS,
            *_EMIGRATION,
            *_MOVES,
            flags.F,
            flags.HETEROGENEITY,
            flags.AGE_CLASSES,
        ),
    ),
    Family(
        "jaxcr.models.hidden_markov:HiddenMarkov",
        _OPEN_FIT,
        settings=(*flags.HIDDEN_MARKOV, *_TIMES, *_ANIMALS, *_AGES),
    ),
    Family("jaxcr.models.known_fates:KnownFate", _OPEN_FIT, settings=_FATES),
    Family(
        "jaxcr.models.known_fates:NestSurvival",
        _OPEN_FIT,
        settings=(*_FATES, flags.NESTING_DAYS),
    ),
    Family("jaxcr.models.dead_encounters:DeadRecovery", _OPEN_FIT, settings=(*_FATES, flags.R)),
    Family(
        "jaxcr.models.dead_encounters:LiveDead",
        _OPEN_FIT,
        settings=(*_FATES, flags.P, flags.R, flags.FIDELITY, *_MOVES),
    ),
    Family(
        "jaxcr.models.barker:Barker",
        _OPEN_FIT,
        settings=(*_FATES, flags.P, flags.R, flags.FIDELITY, *flags.SIGHTINGS),
    ),
    Family(
        "jaxcr.models.occupancy:Occupancy",
        _OPEN_FIT,
        settings=(*flags.OCCUPANCY, flags.P, *_TIMES, *_ANIMALS),
    ),
    Family(
        "jaxcr.models.misidentified.model:MtAlpha",
        "jaxcr.models.misidentified.model:MisidentifiedFit",
        settings=(flags.P, flags.VALIDATION),
    ),
    Family(
        "jaxcr.models.misidentified.model:BandReadError",
        "jaxcr.models.misidentified.model:BandReadFit",
        settings=(*_SURVIVAL, flags.VALIDATION),
    ),
    Family(
        "jaxcr.models.scr:SCR",
        "jaxcr.models.scr_fit:SpatialFit",
        SPATIAL_CAPTURES,
        settings=_SPATIAL,
        tables=(flags.SURFACE, flags.CENTRES),
    ),
    Family(
        "jaxcr.models.scr:OpenSCR",
        "jaxcr.models.scr_fit:OpenSpatialFit",
        SPATIAL_CAPTURES,
        settings=(flags.PHI, flags.F, flags.INTERVALS, *_SPATIAL),
        tables=(flags.SURFACE, flags.CENTRES),
    ),
    Family(
        "jaxcr.models.distance.model:Distance",
        "jaxcr.models.distance.model:DistanceFit",
        DISTANCES,
        settings=(*_CURVE, flags.TRUNCATION, flags.TRANSECT),
    ),
    Family("jaxcr.models.joint.model:Joint", "jaxcr.models.joint.fit:JointFit", IN_PYTHON),
    Family("jaxcr.models.joint.productivity:Productivity", reader=IN_PYTHON),
    Family("jaxcr.models.joint.counts:Counts", reader=IN_PYTHON),
)
FAMILIES.update({family.name: family for family in _BUILT_IN})
