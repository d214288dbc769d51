"""Capture histories as the releases that the forward algorithm follows.

A release is one animal with its whole history, or else a row of the m-array: all who were released
alike, followed only until each is next caught. Either way it says which events the belief about it
takes in, and how many animals were seen and missed at each step. Where none is followed for long,
as with nests, each has only a window of the study's steps, from its own start.

Where an event shows the state, it wipes out whatever was believed before. So short releases can be
laid end to end in lanes, and the forward algorithm spends few steps on nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcr.data.histories.container import Spells, spells
from jaxcr.hmm.layout import OpenLayout
from jaxcr.hmm.secondary_occasions import ClosedHistories
from jaxcr.individuals.latent import Individuals
from jaxcr.individuals.rows import Rows, never_seen
from jaxcr.parameters.arrays import Array, Values, bucket, distinct_rows, pad, pytree, row_bucket


@dataclass(frozen=True, eq=False)
class OpenRecords(Rows):
    histories: np.ndarray
    removed: np.ndarray
    sampled: np.ndarray
    cohorts: np.ndarray  # The step of marking
    pools: np.ndarray  # The unmarked of its group; in a robust design, those of that period too.

    @property
    def counted_in(self) -> np.ndarray:
        return self.pools


class Tallies(NamedTuple):
    """What each release takes in and accounts for. Where all are alike, `sampled` has one."""

    observed: Float[Array, "steps events releases"]  # 1 where the belief takes that event in
    seen: Float[Array, "steps events releases"]
    missed: Float[Array, "steps releases"]
    sampled: Array  # As `OpenLayout.trials` gives them
    first_captures: Array  # The animals whose marking, and so covariates, it accounts for.


class Lanes(NamedTuple):
    """If releases share lanes, the tallies and the cells are by lane."""

    owners: Int[Array, "steps lanes"]  # The release in each place
    first_captures: Float[Array, " releases"]


@pytree
class Releases:
    """A row of animals has a release for each class that it could be in."""

    tallies: Tallies
    cells: Values  # `OpenLayout.index`.
    groups: Int[Array, " releases"]
    pools: Int[Array, " releases"]
    individuals: Individuals  # Its candidates are the releases.
    within_periods: ClosedHistories | None = None
    packing: Lanes | None = None

    @property
    def work(self) -> int:
        within = self.within_periods
        return 2 * self.tallies.seen.size + (2 * within.trials.size if within else 0)


def lacks_walks(records: OpenRecords) -> np.ndarray:
    """For each row, whether a value is missing from the first capture on."""
    marked = np.cumsum(records.histories, axis=1) > 0
    return (np.isnan(records.walks) & marked[:, None]).any(axis=(1, 2))


def has_ended(layout: OpenLayout, records: OpenRecords) -> np.ndarray:
    """For each row, whether it is followed no further than its last record."""
    return records.removed | layout.chain.is_final[records.histories].any(axis=1)


def whole_histories(
    layout: OpenLayout,
    records: OpenRecords,
    weights: np.ndarray,
    size: int = 0,
    in_windows: bool = True,
) -> Releases:
    """A release for each history, padded to `size` rows."""
    size = max(size, len(weights))
    at_large = _spells(layout, records)
    window = _window(
        layout, at_large, records.cohorts[at_large.rows], at_large.rows, size, in_windows
    )
    tallies = _tally(layout, at_large, at_large.rows, weights[at_large.rows], window)
    within = _within_periods(layout, records, at_large, at_large.rows, weights[at_large.rows], size)
    records = _padded(records, size)
    tallies = tallies._replace(
        sampled=window.of(layout, records.sampled), first_captures=pad(weights, size, 0)
    )
    return _releases(layout, records, tallies, window.steps, within)


def m_array_rows(layout: OpenLayout, records: OpenRecords) -> Releases:
    """For animals with no numbers and nothing unknown."""
    return _by_release(layout, records, pooled=False, size_for=int)


def fewest_rows(layout: OpenLayout, records: OpenRecords) -> Releases:
    """The same, padded. Where nothing changes with time, all releases are as good as the first."""
    is_regular = layout.settings.fieldwork.is_watched or bool(layout.sampled.all())
    return _by_release(
        layout, records, layout.timeless and is_regular, partial(row_bucket, least=4, costly=16)
    )


def _by_release(
    layout: OpenLayout, records: OpenRecords, pooled: bool, size_for: Callable[[int], int]
) -> Releases:
    at_large = _spells(layout, records)
    is_founding = at_large.starts == (
        -1 if layout.chain.has_entry else records.cohorts[at_large.rows]
    )
    is_kept = is_founding | (at_large.destinations >= 0) | (at_large.ends > at_large.starts + 1)
    at_large, is_founding = Spells(*(field[is_kept] for field in at_large)), is_founding[is_kept]
    usual, shifts = layout.sampled | pooled, at_large.starts * pooled
    usual = records.sampled if layout.in_periods else usual[records.label_index[:, 0]]
    schedules, odd_schedules = _schedules(usual, records.sampled, at_large, shifts)
    at_large = at_large._replace(starts=at_large.starts - shifts, ends=at_large.ends - shifts)
    by_cohort = layout.settings.by_age | (is_founding & layout.settings.has_pools)
    cohorts, classes = (
        records.cohorts[at_large.rows] * by_cohort,
        distinct_rows(records.label_index, *[usual] * bool(layout.in_periods))[1],
    )
    first, releases = distinct_rows(
        classes[at_large.rows], schedules, cohorts, at_large.starts, at_large.origins
    )
    size, weights = size_for(len(first)), records.counts[at_large.rows]
    window = _window(layout, at_large, at_large.starts, releases, size)
    within = _within_periods(layout, records, at_large, releases, weights, size)
    rows, schedules = pad(at_large.rows[first], size), pad(schedules[first], size)
    records, sampled = records.select(rows), usual[rows].astype(records.sampled.dtype)
    sampled[schedules >= 0] = odd_schedules[schedules[schedules >= 0]]
    tallies = _tally(layout, at_large, releases, weights, window)._replace(
        sampled=window.of(layout, sampled),
        first_captures=np.bincount(releases, weights * is_founding, size),
    )
    return _releases(layout, records, tallies, window.steps, within)


def _schedules(
    usual: np.ndarray, sampled: np.ndarray, at_large: Spells, shifts: np.ndarray
) -> tuple[Int[np.ndarray, " spells"], Bool[np.ndarray, "schedules occasions"]]:
    """When each spell was sampled: -1 if as is usual, or else its place among the other schedules.

    Args:
        usual, sampled: (rows, occasions).
        shifts: The steps by which each spell is to be brought forward.
    """
    so_far = np.pad(np.cumsum(sampled != usual, axis=1), ((0, 0), (1, 0)))
    stops = at_large.ends + (at_large.destinations >= 0)
    odd = np.flatnonzero(so_far[at_large.rows, stops] > so_far[at_large.rows, at_large.starts + 1])
    index = np.full(len(at_large.rows), -1)
    if not len(odd):
        return index, usual[:0]
    steps, rows = np.arange(usual.shape[1]) + shifts[odd, None], at_large.rows[odd]
    within = (at_large.starts[odd, None] < steps) & (steps < stops[odd, None])
    schedules = np.where(within, sampled[rows[:, None], steps * within], usual[rows])
    first, index[odd] = distinct_rows(schedules)
    return index, schedules[first]


def unseen_releases(layout: OpenLayout, records: OpenRecords, like: np.ndarray | None) -> Releases:
    """For the animals never seen: one of each pool, or one like each of these records."""
    occasions, has_pools = len(layout.occasions), layout.settings.has_pools
    some = records.select(np.unique(records.pools, return_index=True)[1] if like is None else like)
    rows = never_seen(layout.variables, occasions, None if like is None else some)
    rows = rows.select(some.label_index[:, 0]) if like is None else rows
    count = len(rows.counts)
    unseen = OpenRecords(
        **vars(rows),
        histories=np.zeros((count, occasions), dtype=int),
        removed=np.zeros(count, dtype=bool),
        sampled=layout.sampled[rows.label_index[:, 0]],
        cohorts=some.cohorts * has_pools,
        pools=some.pools,
    )
    steps = np.arange(layout.steps)[:, None]
    no_event = np.zeros((layout.steps, len(layout.chain.codes), count))
    tallies = Tallies(
        observed=no_event,
        seen=no_event,
        # A pool is followed only to the end of its own period.
        missed=np.ones(count) * (steps <= (unseen.cohorts if has_pools else layout.steps)),
        sampled=layout.trials(unseen.sampled),
        first_captures=unseen.counts,
    )
    return _releases(layout, unseen, tallies, steps)


def joined(first: Releases, second: Releases) -> tuple[Tallies, Values]:
    """The tallies and the cells of both."""

    def in_full(releases: Releases) -> tuple[Tallies, Values]:
        def each(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, (*array.shape[:-1], len(releases.groups)))

        return jax.tree.map(each, (releases.tallies, releases.cells))

    parts = in_full(first), in_full(second)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)


def _spells(layout: OpenLayout, records: OpenRecords) -> Spells:
    """If first captures are modelled, each animal also has a spell that leads to its first."""
    histories = layout.timetable.by_period(records.histories)
    at_large = spells(histories, has_ended(layout, records))
    if not layout.chain.has_entry:
        return at_large
    rows, steps = np.arange(len(records.counts)), layout.steps
    first = np.argmax(histories > 0, axis=1)
    events = histories[rows, first] - 1
    before = rows, -np.ones_like(rows), 0 * rows, np.where(events < 0, steps, first), events
    return Spells(*map(np.concatenate, zip(before, at_large, strict=True)))


class _Window(NamedTuple):
    offsets: Int[np.ndarray, " releases"]  # The study's step that is each one's first
    steps: Int[np.ndarray, "steps releases"]  # And all of them. The last stands for any beyond.

    def of(self, layout: OpenLayout, sampled: Bool[np.ndarray, "releases occasions"]) -> np.ndarray:
        trials = layout.trials(sampled)
        return trials if layout.in_periods else np.take_along_axis(trials, self.steps, axis=0)


def _window(
    layout: OpenLayout,
    at_large: Spells,
    offsets: np.ndarray,
    releases: np.ndarray,
    size: int,
    is_allowed: bool = True,
) -> _Window:
    """From each spell's release, and the step on which that begins."""
    steps, of_releases = layout.steps, np.zeros(size, dtype=int)
    width = bucket(np.max(at_large.ends + (at_large.destinations >= 0) - offsets), least=2)
    if not (is_allowed and layout.may_shift) or 4 * width > 3 * steps:
        return _Window(of_releases, np.arange(steps)[:, None])
    of_releases[releases] = offsets
    return _Window(of_releases, np.minimum(np.arange(width)[:, None] + of_releases, steps - 1))


def _tally(
    layout: OpenLayout, at_large: Spells, releases: np.ndarray, weights: np.ndarray, window: _Window
) -> Tallies:
    """With `sampled` and `first_captures` still to be set."""
    steps, size = len(window.steps), len(window.offsets)
    starts, ends = (x - window.offsets[releases] for x in (at_large.starts, at_large.ends))
    observed, seen = np.zeros((2, steps, len(layout.chain.codes), size))
    released, found = starts >= 0, at_large.destinations >= 0
    observed[starts[released], at_large.origins[released], releases[released]] = 1
    np.add.at(seen, (ends[found], at_large.destinations[found], releases[found]), weights[found])
    changes = np.zeros((steps + 1, size))
    np.add.at(changes, (starts + 1, releases), weights)
    np.add.at(changes, (ends, releases), -weights)
    return Tallies(observed, seen, changes.cumsum(axis=0)[:-1], np.ones(0), np.ones(0))


def _within_periods(
    layout: OpenLayout,
    records: OpenRecords,
    at_large: Spells,
    releases: np.ndarray,
    weights: np.ndarray,
    size: int,
) -> ClosedHistories | None:
    """Each spell accounts for the period in which it ends with a capture."""
    in_periods, caught = layout.in_periods, records.histories > 0
    if in_periods is None:
        return None
    is_free = (caught[:, ::-1].cumsum(axis=1)[:, ::-1] > 0) | ~records.removed[:, None]
    responses, found = layout.timetable.responses(caught.T).T, at_large.destinations >= 0
    each = len(in_periods.occasions) // layout.steps
    kinds = at_large.ends[found, None] * each + np.arange(each)
    by_state = "state" in layout.grids["p"].axes
    at = kinds, at_large.destinations[found, None] * by_state, releases[found, None]
    tables = np.zeros((2, layout.steps * each, len(layout.states) if by_state else 1, size))
    for table, flags in zip(tables, (caught, records.sampled * is_free), strict=True):
        tallies = in_periods.tally(flags, responses)[at_large.rows[found, None], kinds]
        np.add.at(table, at, weights[found, None] * tallies)
    return ClosedHistories(*tables)


def _padded(records: OpenRecords, size: int) -> OpenRecords:
    return records.map(lambda array: pad(array, size))


def _releases(
    layout: OpenLayout,
    records: OpenRecords,
    tallies: Tallies,
    steps: np.ndarray,
    within: ClosedHistories | None = None,
) -> Releases:
    records, possible = records.candidates(layout.variables.sizes)
    tallies, within = jax.tree.map(lambda x: x.repeat(possible.shape[1], -1), (tallies, within))
    steps = np.repeat(steps, possible.shape[1], axis=1) if steps.shape[1] > 1 else steps
    if (
        tallies.sampled == tallies.sampled[:, :1]
    ).all():  # The chances may then be the same for all releases.
        tallies = tallies._replace(sampled=tallies.sampled[:, :1])
    ages = layout.timetable.ages(records.cohorts)
    classes = layout.described.class_of(records.label_index[:, : len(layout.described.sizes)])
    is_lacking = bool(lacks_walks(records).any())
    caught = np.sum(tallies.observed, axis=1, keepdims=True) > 0
    responses = layout.timetable.responses(caught) if caught.any() and not layout.in_periods else 0
    return Releases(
        tallies=tallies,
        cells=layout.index(records.label_index, records.cohorts, responses, steps[:, None]),
        groups=records.label_index[:, 0],
        pools=records.pools,
        individuals=Individuals.build(records, possible, classes, ages, is_lacking),
        within_periods=within,
    )


_LEAST_SAVING = 2.5  # Short of this factor, shapes that differ less between data sets are better.


def packed(layout: OpenLayout, releases: Releases) -> Releases:
    """Of animals with nothing latent. They are left as they are if that would save little."""
    if not (layout.chain.reveals and layout.may_shift):
        return releases
    tallies = releases.tallies
    is_counted = (tallies.seen.sum(axis=1) + tallies.missed) > 0
    starts = np.argmax(tallies.observed.sum(axis=1), axis=0)
    spans = (len(is_counted) - np.argmax(is_counted[::-1], axis=0) - starts) * is_counted.any(
        axis=0
    )
    width = min(8 * -(-spans.max() // 8), len(is_counted))
    if not width or _LEAST_SAVING * max(spans.sum(), 4 * width) > is_counted.size:
        return releases

    owners = np.repeat(np.arange(len(spans)), spans)
    into = np.arange(len(owners)) - np.repeat(np.cumsum(spans) - spans, spans)
    index = _first_places(spans, width)[owners] + into
    lanes = row_bucket(index.max() // width + 1, least=4, costly=16)

    def by_lane(values: np.ndarray) -> np.ndarray:
        """(steps, ..., lanes) from a value for each place that is used. The rest hold 0."""
        table = np.zeros((lanes * width, *values.shape[1:]), values.dtype)
        table[index] = values
        return np.moveaxis(table.reshape(lanes, width, *values.shape[1:]), 0, -1)

    def moved(array: Array) -> np.ndarray:
        in_full = np.broadcast_to(array, (len(is_counted), *array.shape[1:-1], len(spans)))
        return by_lane(np.moveaxis(in_full, -1, 1)[starts[owners] + into, owners])

    by_step = map(moved, (tallies.observed, tallies.seen, tallies.missed, tallies.sampled))
    return replace(
        releases,
        tallies=Tallies(*by_step, np.zeros(lanes)),  # type: ignore[call-arg]
        cells=jax.tree.map(moved, releases.cells),
        packing=Lanes(by_lane(owners), tallies.first_captures),
    )


def _first_places(spans: Int[np.ndarray, " releases"], width: int) -> Int[np.ndarray, " releases"]:
    """Counted along all the lanes. The longest go first, each into the first lane that has room."""
    used, index = np.zeros(2 * spans.sum() // width + 1, dtype=int), np.zeros_like(spans)
    for release in np.argsort(-spans, kind="stable")[: np.count_nonzero(spans)]:
        lane = np.argmax(used <= width - spans[release])
        index[release] = lane * width + used[lane]
        used[lane] += spans[release]
    return index
