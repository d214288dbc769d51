"""The types of data that histories can hold, and the model that each is for."""

from typing import NamedTuple

LIVE = "live"
M_ARRAY = "m-array"
"""A row is a release with its next capture, and no whole history."""
ROBUST = "robust"
"""The occasions fall in primary periods."""
LIVE_DEAD = "live-dead"
"""1 is met alive on an occasion, and 2 found dead since the one before."""
FATE_LOG = "fate-log"
"""The same from dated records, between which an animal may have been watched all the time."""
KNOWN_FATE = "known-fate"
"""An occasion is sampled if the interval before it was watched, and shows how that ended."""
NEST = "nest"
"""1 is known to be active on a day, and 2 found to have failed since the last such day."""
STATES_AND_DEATHS = "live-dead-states"
"""As `LIVE_DEAD`, where a live animal is met in one of several states. The last code is `DEAD`."""
RESIGHTINGS = "live-dead-sighted"
"""As `LIVE_DEAD`, where 3 is sighted since the occasion before, and 4 is that and then caught."""
OCCUPANCY = "occupancy"
"""A row is a site, and counts even if nothing was ever detected there."""
RECOVERY_MATRIX = "recovery-matrix"
"""A form of file, which is read as `LIVE_DEAD`."""

CHOICES = LIVE, LIVE_DEAD, M_ARRAY, RECOVERY_MATRIX, NEST, OCCUPANCY
"""Those that `layout=` takes."""

FATES = "1", "2"
"""The codes for alive and for dead."""
RESIGHTING_CODES = *FATES, "3", "4"
DEAD = "dead"


class DataType(NamedTuple):
    meaning: str
    models: str


RECAPTURES = DataType("live recaptures", "Closed, CJS, Multistate, JollySeber or Pradel")
RECOVERIES = DataType("dead recoveries", "DeadRecovery")
KNOWN_FATES = DataType("known fates, such as those of animals with radio tags", "KnownFate")
LIVE_AND_DEAD = DataType("live recaptures with dead recoveries", "LiveDead")
BY_LAYOUT = {
    LIVE: RECAPTURES,
    M_ARRAY: DataType("an m-array", "CJS"),
    ROBUST: DataType("a robust design", "RobustDesign"),
    FATE_LOG: DataType(
        "dated records of deaths",
        "KnownFate, if every death was noticed, or else LiveDead or DeadRecovery",
    ),
    KNOWN_FATE: KNOWN_FATES,
    NEST: DataType("nests", "NestSurvival"),
    STATES_AND_DEATHS: DataType("captures in several states, with deaths", "LiveDead(psi='~ 1')"),
    RESIGHTINGS: DataType("captures with sightings and dead recoveries", "Barker"),
    OCCUPANCY: DataType("detections at sites", "Occupancy"),
}
