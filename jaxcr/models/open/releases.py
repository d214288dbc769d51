"""Capture histories as the releases that the forward algorithm follows.

A release is one animal with its whole history, or else a row of the m-array: all who were released
alike, followed only until each is next caught. Either way it says which events the belief about it
takes in, and how many animals were seen and missed at each step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcr.data.spells import Spells, spells
from jaxcr.design.arrays import Array, Values, distinct_rows, pad, pytree, row_bucket
from jaxcr.models.individuals import Individuals
from jaxcr.models.open.layout import OpenLayout
from jaxcr.models.rows import Rows, never_seen


@dataclass(frozen=True, eq=False)
class OpenRecords(Rows):
    histories: np.ndarray
    removed: np.ndarray
    sampled: np.ndarray

    @property
    def cohorts(self) -> np.ndarray:
        return np.argmax(self.histories > 0, axis=1)


class Tallies(NamedTuple):
    """What each release takes in and accounts for. Where all are alike, `sampled` has one."""

    observed: Float[Array, "steps events releases"]  # 1 where the belief takes that event in
    seen: Float[Array, "steps events releases"]
    missed: Float[Array, "steps releases"]
    sampled: Bool[Array, "steps releases"]
    first_captures: Array  # The animals whose marking, and so covariates, it accounts for.


@pytree
class Releases:
    """A row of animals has a release for each class that it could be in."""

    tallies: Tallies
    cells: Values  # `Grid.places` for each parameter.
    groups: Int[Array, " releases"]
    individuals: Individuals  # Its candidates are the releases.


def lacks_walks(records: OpenRecords) -> np.ndarray:
    """For each row, whether a value is missing from the first capture on."""
    marked = np.cumsum(records.histories, axis=1) > 0
    return (np.isnan(records.walks) & marked[:, None]).any(axis=(1, 2))


def whole_histories(
    layout: OpenLayout, records: OpenRecords, weights: np.ndarray, size: int = 0
) -> Releases:
    """A release for each history, padded to `size` rows."""
    size = max(size, len(weights))
    own = _spells(layout, records)
    tallies = _tally(layout, records, own, own.rows, weights[own.rows], size)
    first_captures = pad(weights, size, 0)
    return _releases(
        layout, _padded(records, size), tallies._replace(first_captures=first_captures)
    )


def m_array_rows(layout: OpenLayout, records: OpenRecords) -> Releases:
    """For animals with no numbers and nothing unknown."""
    return _by_release(layout, records, pooled=False, size_for=int)


def fewest_rows(layout: OpenLayout, records: OpenRecords) -> Releases:
    """The same, padded. Where nothing changes with time, all releases are as good as the first."""
    pooled = layout.timeless and bool(records.sampled.all())
    return _by_release(layout, records, pooled, partial(row_bucket, least=4, costly=16))


def _by_release(
    layout: OpenLayout, records: OpenRecords, pooled: bool, size_for: Callable[[int], int]
) -> Releases:
    own, cohorts = _spells(layout, records), records.cohorts
    founding = own.starts == (-1 if layout.settings.counted else cohorts[own.rows])
    if pooled:
        own = own._replace(starts=0 * own.starts, ends=own.ends - own.starts)
    kinds = distinct_rows(records.places, records.sampled, cohorts * layout.settings.by_age)[1]
    first, releases = distinct_rows(kinds[own.rows], own.starts, own.origins)
    size, weights = size_for(len(first)), records.counts[own.rows]
    tallies = _tally(layout, records, own, releases, weights, size)
    tallies = tallies._replace(first_captures=np.bincount(releases, weights * founding, size))
    return _releases(layout, _padded(records.select(own.rows[first]), size), tallies)


def unseen_releases(layout: OpenLayout, like: OpenRecords | None = None) -> Releases:
    """For the animals that `never_seen` describes."""
    steps = len(layout.occasions)
    rows = never_seen(layout.variables, steps, like)
    count = len(rows.counts)
    records = OpenRecords(
        **vars(rows),
        histories=np.zeros((count, steps), dtype=int),
        removed=np.zeros(count, dtype=bool),
        sampled=layout.sampled[rows.places[:, 0]],
    )
    no_event = np.zeros((steps, len(layout.chain.codes), count))
    tallies = Tallies(
        observed=no_event,
        seen=no_event,
        missed=np.ones((steps, count)),
        sampled=records.sampled.T,
        first_captures=records.counts,
    )
    return _releases(layout, records, tallies)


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
    own = spells(records.histories, records.removed)
    if not layout.settings.counted:
        return own
    rows = np.arange(len(records.counts))
    before = rows, -np.ones_like(rows), 0 * rows, records.cohorts, 0 * rows
    return Spells(*map(np.concatenate, zip(before, own, strict=True)))


def _tally(
    layout: OpenLayout,
    records: OpenRecords,
    own: Spells,
    releases: np.ndarray,
    weights: np.ndarray,
    size: int,
) -> Tallies:
    steps = len(layout.occasions)
    observed, seen = np.zeros((2, steps, len(layout.chain.codes), size))
    released, found = own.starts >= 0, own.destinations >= 0
    observed[own.starts[released], own.origins[released], releases[released]] = 1
    np.add.at(seen, (own.ends[found], own.destinations[found], releases[found]), weights[found])
    changes = np.zeros((steps + 1, size))
    np.add.at(changes, (own.starts + 1, releases), weights)
    np.add.at(changes, (own.ends, releases), -weights)
    sampled = np.ones((steps, size), dtype=bool)
    sampled[:, releases] = records.sampled[own.rows].T
    return Tallies(observed, seen, changes.cumsum(axis=0)[:-1], sampled, np.zeros(size))


def _padded(records: OpenRecords, size: int) -> OpenRecords:
    return records.map(lambda array: pad(array, size))


def _releases(layout: OpenLayout, records: OpenRecords, tallies: Tallies) -> Releases:
    records, possible = records.candidates(layout.variables.sizes)
    tallies = Tallies(*(np.repeat(array, possible.shape[1], axis=-1) for array in tallies))
    if tallies.sampled.all():  # The chances may then be the same for all releases.
        tallies = tallies._replace(sampled=tallies.sampled[:, :1])
    ages = layout.clock - layout.clock[records.cohorts, None]
    classes = layout.described.class_of(records.places[:, : len(layout.described.sizes)])
    is_lacking = bool(lacks_walks(records).any())
    caught_last = np.roll(tallies.observed.any(axis=1, keepdims=True), 1, axis=0)
    caught_last[0] = False
    return Releases(
        tallies=tallies,
        cells=layout.places(records.places, records.cohorts, caught_last),
        groups=records.places[:, 0],
        individuals=Individuals.build(records, possible, classes, ages, is_lacking),
    )
