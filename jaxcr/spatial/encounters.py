"""The captures in the form that the likelihood takes, wherever the centres lie.

With H the total hazard of an occasion, an animal's log likelihood is -H for each occasion, and for
each detection with the hazard h: log h at a count detector, and log(exp(h) - 1) at a proximity or
a binomial one. In a trap, an occasion with a capture gives log h + log((1 - exp(-H)) / H) instead.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcr.errors import DataError
from jaxcr.parameters.arrays import bucket, pad
from jaxcr.spatial.animals import SeenAnimals
from jaxcr.spatial.layout import SpatialLayout
from jaxcr.spatial.sums import Addends


class Catches(NamedTuple):
    """The occasions on which animals were in a trap. An animal's that are alike share a row."""

    animals: Int[np.ndarray, " catches"]
    faced: Int[np.ndarray, " catches"]  # The exposure of one such occasion
    counts: Float[np.ndarray, " catches"]


class Encounters(NamedTuple):
    """An animal's *visits* are the surveys through which it is followed: its own, or all.

    An *exposure* is a sum of hazards. That of a visit is over the occasions which give -H.
    """

    exposures: list[Addends]  # Those that differ. The first are of none seen, survey by survey.
    faced: Int[np.ndarray, "animals visits"]  # Which of those
    was_seen: Bool[np.ndarray, "animals visits"]
    is_gone: Bool[np.ndarray, "animals visits"]  # Whether it had been removed
    catches: Catches
    detections: list[Addends]  # For each animal. Their cases are places among the next two.
    cases: np.ndarray
    log_efforts: np.ndarray
    grounds: Int[np.ndarray, " animals"]  # Its layer of the raster


class _Record(NamedTuple):
    """One animal's detections in one survey, in the order of their occasions."""

    survey: int
    occasions: np.ndarray
    detectors: np.ndarray
    is_removed: bool


def read_encounters(layout: SpatialLayout, seen: SeenAnimals) -> Encounters:
    data = layout.data
    captures = data.captures.sort_values(["animal", "occasion"], kind="stable")
    rows, occasions, detectors, counts = (
        captures[name].to_numpy(int) for name in ("animal", "occasion", "detector", "count")
    )
    removed, starts = data.animals["removed"].to_numpy(), np.flatnonzero(np.diff(rows)) + 1
    by_row = (np.split(array, starts) for array in (occasions - 1, detectors))
    records = list(map(_Record, seen.surveys, *by_row, removed))
    nothing = np.zeros(0, dtype=int)
    unseen = [_Record(survey, nothing, nothing, False) for survey in range(len(data.surveys))]
    exposures, of_records, in_traps = _distinct_exposures(layout, [*unseen, *records])
    caught = [
        (a, *record)
        for a, each in zip(seen.of_rows, in_traps[len(unseen) :], strict=True)
        for record in each
    ]
    owners, in_trap, repeats = np.array(sorted(caught), dtype=int).reshape(-1, 3).T

    faced = of_records[len(unseen) :, None]
    was_seen, is_gone = np.ones(faced.shape, dtype=bool), np.zeros(faced.shape, dtype=bool)
    if layout.settings.is_open:
        faced = np.tile(np.arange(len(unseen)), (seen.total, 1))
        was_seen, is_gone = np.zeros((2, *faced.shape), dtype=bool)
        faced[seen.of_rows, seen.surveys] = of_records[len(unseen) :]
        was_seen[seen.of_rows, seen.surveys] = True
        is_gone[seen.of_rows, seen.surveys] = removed
        is_gone = np.cumsum(is_gone, axis=1) > is_gone
        _check_removals(layout, seen, was_seen & is_gone)

    cases = np.concatenate([_cases_of_detections(layout, record) for record in records])
    # Only at a proximity detector is effort more than a constant factor of a detection's chance.
    efforts = data.effort[detectors, occasions - 1] ** (data.detector == "proximity")
    distinct, slots = np.unique(np.column_stack([cases, efforts]), axis=0, return_inverse=True)
    distinct = pad(distinct, bucket(len(distinct), 1))
    terms = pd.DataFrame(
        {"animal": seen.of_rows[rows], "detector": detectors, "slot": slots.ravel()}
    )
    totals = pd.Series(counts * 1.0).groupby([terms[name] for name in terms]).sum()
    animals, places, slots = (totals.index.get_level_values(k).to_numpy() for k in range(3))
    starts = np.flatnonzero(np.diff(animals)) + 1
    parts = (np.split(array, starts) for array in (places, slots, totals.to_numpy()))
    return Encounters(
        exposures=exposures,
        faced=faced,
        was_seen=was_seen,
        is_gone=is_gone,
        catches=Catches(owners, in_trap, repeats * 1.0),
        detections=list(map(Addends, *parts)),
        cases=distinct[:, 0].astype(int),
        log_efforts=np.log(distinct[:, 1]),
        grounds=seen.surveys[seen.first_rows] * (not layout.settings.is_open),
    )


def _check_removals(layout: SpatialLayout, seen: SeenAnimals, is_wrong: np.ndarray) -> None:
    if is_wrong.any():
        animal, survey = np.argwhere(is_wrong)[0]
        name = layout.data.animals["animal"][seen.first_rows[animal]]
        raise DataError(
            f"Animal {name!r} is detected in survey {layout.data.surveys[survey]!r}, after it was "
            "removed. In an open model a name must mean one animal in all the surveys."
        )


def _distinct_exposures(
    layout: SpatialLayout, records: list[_Record]
) -> tuple[list[Addends], np.ndarray, list[list[tuple[int, int]]]]:
    """Also the place of each record's; and for its catches that are alike, theirs and how many."""
    responses, in_traps = set(layout.design_data.responses), _in_traps(layout)
    exposures, known, index = list[Addends](), dict[tuple, tuple](), dict[bytes, int]()

    def place_of(addends: Addends) -> int:
        key = b"".join(array.tobytes() for array in addends)
        if key not in index or len(exposures) < len(layout.data.surveys):
            index[key] = len(exposures)
            exposures.append(addends)
        return index[key]

    def of(record: _Record) -> tuple[int, list[tuple[int, int]]]:
        key: tuple = (record.survey, record.is_removed and record.occasions[-1] + 1)
        if responses or in_traps:
            is_first_enough = responses == {"b"} and not in_traps
            key += (record.occasions[: 1 if is_first_enough else None].tobytes(),)
        if responses & {"bk", "Bk"}:
            key += (record.detectors.tobytes(),)
        if key not in known:
            whole, *catches = map(place_of, _exposures(layout, record))
            known[key] = whole, list(Counter(catches).items())
        return known[key]

    wholes, catches = zip(*map(of, records), strict=True)
    return exposures, np.array(wholes), list(catches)


def _exposures(layout: SpatialLayout, record: _Record) -> Iterator[Addends]:
    """That of its visit; and then, in traps, that of each occasion on which it was caught."""
    detectors = np.flatnonzero(layout.design_data.surveys == record.survey)
    end = record.occasions[-1] + 1 if record.is_removed else None
    effort, cases = layout.data.effort[detectors, :end], _cases(layout, record, detectors)[:, :end]
    in_a_trap = record.occasions if _in_traps(layout) else record.occasions[:0]
    rows, times = np.nonzero(effort * ~np.isin(np.arange(effort.shape[1]), in_a_trap))
    keys, terms = np.unique(rows * layout.case_count + cases[rows, times], return_inverse=True)
    weights = np.bincount(terms, effort[rows, times], len(keys)) * 1.0
    yield Addends(detectors[keys // layout.case_count], keys % layout.case_count, weights)
    for time in in_a_trap:
        yield Addends(detectors, cases[:, time], effort[:, time]).select(effort[:, time] > 0)


def _cases(
    layout: SpatialLayout, record: _Record, detectors: np.ndarray
) -> Int[np.ndarray, "detectors occasions"]:
    """The animal's, at these detectors, which are in rising order and include its own."""
    kinds = layout.kinds[detectors]
    if not layout.design_data.responses:
        return kinds
    just_met = np.zeros((len(detectors), kinds.shape[1] + 1), dtype=bool)
    just_met[np.searchsorted(detectors, record.detectors), record.occasions + 1] = True
    just_met = just_met[:, :-1]
    ever_met = np.logical_or.accumulate(just_met, axis=1)
    responses = {
        "b": ever_met.any(axis=0),
        "B": just_met.any(axis=0),
        "bk": ever_met,
        "Bk": just_met,
    }
    return layout.cases(kinds, responses)


def _cases_of_detections(layout: SpatialLayout, record: _Record) -> np.ndarray:
    detectors, index = np.unique(record.detectors, return_inverse=True)
    return _cases(layout, record, detectors)[index, record.occasions]


def _in_traps(layout: SpatialLayout) -> bool:
    return layout.data.detector in ("multi", "single")
