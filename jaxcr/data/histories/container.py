"""The container for capture histories."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcr.data.histories import layouts
from jaxcr.data.histories.layouts import M_ARRAY
from jaxcr.data.tables.cells import numbered
from jaxcr.data.tables.describing import Shown, describe_column, headline, remarks
from jaxcr.data.tables.table import LeftOut, located
from jaxcr.errors import listed

SIMULATED = "Simulated data"


@dataclass(frozen=True)
class Origin:
    """Where the rows came from, so that a model can point at a cell that it cannot use."""

    source: str
    lines: np.ndarray
    columns: tuple[str, ...]
    row_word: str = "line"
    notes: tuple[str, ...] = ()
    problems: dict[str, str] = field(default_factory=dict)  # Why a column is not numbers.
    conflicts: dict[str, str] = field(default_factory=dict)  # Why one cannot be used at all.
    doubts: tuple[str, ...] = ()
    intervals: tuple[float, ...] | None = None  # Between the occasions, if dates gave them.
    interval_unit: str = ""
    layout: str = layouts.LIVE
    secondary: tuple[int, ...] | None = None
    left_out: tuple[LeftOut, ...] = ()
    parts: tuple[str, ...] = ()  # As in `Table`.
    at_risk: Float[np.ndarray, "rows intervals"] | None = None  # The share of each, by the dates

    def where(self, row: int, column: str | None = None) -> str:
        source, line = located(self.parts or [self.source], self.lines[row])
        place = f"{source}, {self.row_word} {line}"
        return place if column is None else f"{place}, column {column!r}"


@dataclass(frozen=True, eq=False, repr=False)
class Histories(Shown):
    """Capture histories. Print one to see how its file was understood.

    Attributes:
        histories: (rows, occasions). 0 is unseen; 1, 2, ... are the `states`. Where deaths or
            failures are recorded, 1 is alive, and 2 is found dead since the occasion before.
        counts: (rows,). The animals that share each row.
        covariates: A row for each history. Groups are its column `group`. A time-varying
            covariate has a column for each occasion, such as `mass1` to `mass5`.
        occasions: The number that labels each occasion.
        states: The code of each state, as the file wrote it.
        sampled: (rows, occasions). False where the file says that no sampling took place.
        removed: (rows,). True for animals not released after their last capture.
        occasion_covariates: A row for each occasion.

    Example:
        >>> jaxcr.read_histories("voles.csv").covariates
    """

    histories: np.ndarray
    counts: np.ndarray
    covariates: pd.DataFrame
    occasions: tuple[int, ...]
    states: tuple[str, ...]
    sampled: np.ndarray
    removed: np.ndarray
    occasion_covariates: pd.DataFrame
    _origin: Origin

    def _facts(self) -> list[tuple[str, str]]:
        caught = self.histories > 0
        times = np.bincount(caught.sum(axis=1), self.counts, minlength=2).astype(int)
        facts = {
            "caught by occasion": listed(self.counts @ caught),
            "times caught": listed(f"{k}x {n:,}" for k, n in enumerate(times) if n),
            "occasions": listed(dict.fromkeys(self._origin.columns)),
            "intervals": self._intervals(),
            "states": self._states(),
            "removed": f"{self.counts[self.removed].sum():,}" if self.removed.any() else "",
            "not sampled": listed(np.array(self.occasions)[~self.sampled.all(axis=0)]),
        }
        if self._origin.layout == M_ARRAY:
            facts = {
                "released": listed(np.bincount(caught.argmax(axis=1), self.counts).astype(int)),
                "occasions": facts["occasions"],
            }
        elif self._layout == layouts.OCCUPANCY:
            facts = {
                "found at": f"{times[1:].sum():,} sites",
                "detections by visit": facts["caught by occasion"],
                "visits": facts["occasions"],
                "visits not made": f"{self.counts @ (~self.sampled).sum(axis=1):,}",
            }
        elif self._has_fates:
            marked = np.bincount(caught.argmax(axis=1), self.counts, caught.shape[1]).astype(int)
            facts = {
                "first met": listed(marked[:-1]),
                "dead since": listed(self.counts @ self._is_death[:, 1:]),
                "censored": facts["removed"],
            }
        said = remarks(self.left_out, self._origin.notes, self.warnings)
        return [*facts.items(), *self._covariates(), *said]

    @property
    def intervals(self) -> tuple[float, ...] | None:
        """The time between occasions, if the source's dates gave it. Open models use it."""
        return self._origin.intervals

    @property
    def secondary(self) -> tuple[int, ...] | None:
        """The occasions in each primary period, if the study is a robust design."""
        return self._origin.secondary

    @property
    def warnings(self) -> tuple[str, ...]:
        """The readings that may not be what was meant."""
        return self._origin.doubts

    def m_array(self) -> pd.DataFrame:
        """For each release, by group and state: when and where the animals were next caught.

        Returns:
            A row for each release, and a column for each later occasion.

        Example:
            >>> data = jaxcr.read_histories("dipper.inp", groups=2)
            >>> data.m_array()
        """
        return _m_array(self)

    @property
    def _headline(self) -> str:
        captures = self.counts @ (self.histories > 0).sum(axis=1)
        sizes = {"animal": self.counts.sum(), "occasion": len(self.occasions), "capture": captures}
        if self._origin.layout == M_ARRAY:
            sizes = {
                "release": self.counts.sum(),
                "occasion": len(self.occasions),
                "recapture": self.counts @ self.removed,
            }
        elif self._layout == layouts.OCCUPANCY:
            sizes = dict(zip(("site", "visit", "detection"), sizes.values(), strict=True))
        elif self._has_fates:
            words = ("nest", "day", "failure")
            words = words if self._layout == layouts.NEST else ("animal", "interval", "death")
            deaths = self.counts @ self._is_death.sum(axis=1)
            numbers = self.counts.sum(), len(self.occasions) - 1, deaths
            sizes = dict(zip(words, numbers, strict=True))
        return headline(self._origin.source, sizes)

    @property
    def _layout(self) -> str:
        is_robust = len(self.secondary or ()) > 1 and self._origin.layout != layouts.OCCUPANCY
        return layouts.ROBUST if is_robust else self._origin.layout

    @property
    def _is_simulated(self) -> bool:
        return self._origin.source == SIMULATED

    @property
    def _has_fates(self) -> bool:
        return self._layout not in (layouts.LIVE, M_ARRAY, layouts.ROBUST, layouts.OCCUPANCY)

    @property
    def _is_death(self) -> Bool[np.ndarray, "rows occasions"]:
        return self._has_code(layouts.DEAD if layouts.DEAD in self.states else layouts.FATES[1])

    def _has_code(self, *codes: str) -> Bool[np.ndarray, "rows occasions"]:
        return np.isin(["0", *self.states], codes)[self.histories]

    @property
    def _notes(self) -> tuple[str, ...]:
        return self._origin.notes

    @property
    def _left_out(self) -> tuple[LeftOut, ...]:  # type: ignore[override]
        return self._origin.left_out

    def _intervals(self) -> str:
        if self.intervals is None:
            return ""
        unit = self._origin.interval_unit
        return f"{listed(f'{gap:.3g}' for gap in self.intervals)} (unit: {unit})"

    def _states(self) -> str:
        if self.states == ("1",):
            return ""
        totals = [self.counts @ (self.histories == k + 1) for k in range(len(self.states))]
        return listed(f"{s} ({n.sum():,})" for s, n in zip(self.states, totals, strict=True))

    def _covariates(self) -> Iterable[tuple[str, str]]:
        varying = time_varying(self)
        for name in individual(self):
            kind = "groups" if name == "group" else "covariate"
            yield kind, f"{name}: {describe_column(self.covariates[name], self.counts)}"
        for name, columns in varying.items():
            values = self.covariates[columns].to_numpy()[self.histories > 0]
            counts = np.repeat(self.counts, (self.histories > 0).sum(axis=1))
            yield "time-varying", f"{name}: {describe_column(pd.Series(values), counts)}"
        for name, column in self.occasion_covariates.items():
            yield "by occasion", f"{name}: {listed(column)}"
        for problem in (self._origin.problems | self._origin.conflicts).values():
            yield "unusable", problem


def simulated(caught: np.ndarray, covariates: dict, by_occasion: pd.DataFrame) -> Histories:
    """Histories with a row for each animal, from (animals, occasions) of states."""
    rows, occasions = len(caught), tuple(range(1, caught.shape[1] + 1))
    return Histories(
        histories=caught.astype(np.int64),
        counts=np.ones(rows, dtype=np.int64),
        covariates=pd.DataFrame(covariates, index=pd.RangeIndex(rows)),
        occasions=occasions,
        states=("1",),
        sampled=np.ones(caught.shape, dtype=bool),
        removed=np.zeros(rows, dtype=bool),
        occasion_covariates=by_occasion,
        _origin=Origin(SIMULATED, np.arange(1, rows + 1), tuple(map(str, occasions)), "row"),
    )


def with_origin(data: Histories, **changes: Any) -> Histories:
    return replace(data, _origin=replace(data._origin, **changes))


def pooled(data: Histories) -> Histories:
    """Without groups or individual covariates."""
    return replace(data, covariates=data.covariates[[]])


def by_occasion(names: Iterable[str], occasions: tuple[int, ...]) -> dict[str, list[str]]:
    """The stems that have one column for each occasion."""
    counted = tuple(range(1, len(occasions) + 1))
    return {
        stem: [name for _, name in columns]
        for stem, columns in numbered(names).items()
        if stem and len(columns) > 1 and tuple(n for n, _ in columns) in (occasions, counted)
    }


def time_varying(data: Histories) -> dict[str, list[str]]:
    """Each time-varying covariate, with its columns."""
    return by_occasion(data.covariates.columns, data.occasions)


def individual(data: Histories) -> list[str]:
    """The covariates that have one value for each animal."""
    varying = {name for columns in time_varying(data).values() for name in columns}
    return [name for name in data.covariates.columns if name not in varying]


class Spells(NamedTuple):
    """One for each capture: what happened up to the next. States count from 0."""

    rows: np.ndarray
    starts: np.ndarray
    origins: np.ndarray
    ends: np.ndarray  # The next capture; or else one past the last occasion on which it was free.
    destinations: np.ndarray  # -1 if there was no next capture.


def spells(histories: np.ndarray, removed: np.ndarray) -> Spells:
    rows, starts = np.nonzero(histories)
    origins, last = histories[rows, starts] - 1, rows != np.r_[rows[1:], -1]
    ends = np.where(removed[rows], starts + 1, histories.shape[1])
    following = np.where(last, ends, np.roll(starts, -1)), np.where(last, -1, np.roll(origins, -1))
    return Spells(rows, starts, origins, *following)


def next_captures(data: Histories, at_large: Spells, classes: np.ndarray, count: int) -> np.ndarray:
    """An m-array for each of `count` classes of spells, one below the other."""
    states, free = len(data.states), (at_large.destinations >= 0) | ~data.removed[at_large.rows]
    size = (len(data.occasions) - 1) * states
    column = np.where(
        at_large.destinations < 0, size, (at_large.ends - 1) * states + at_large.destinations
    )
    padded = np.zeros((count, size + states, size + 1), dtype=np.int64)
    at = classes, at_large.starts * states + at_large.origins, column
    np.add.at(padded, at, data.counts[at_large.rows] * free)
    return padded[:, :size].reshape(-1, size + 1)


def _m_array(data: Histories) -> pd.DataFrame:
    at_large, states = spells(data.histories, data.removed), len(data.states)
    groups = data.covariates.get("group", np.zeros(len(data.counts)))
    positions, labels = pd.factorize(np.asarray(groups), sort=True)
    tallies = next_captures(data, at_large, positions[at_large.rows], len(labels))
    axes = {"group": labels, "occasion": data.occasions[:-1], "state": data.states}
    index = pd.MultiIndex.from_product(axes.values(), names=axes)
    index = index.droplevel([k for k in ("group", "state") if len(axes[k]) == 1])
    names = [f"{t}:{s}" if states > 1 else str(t) for t in data.occasions[1:] for s in data.states]
    table = np.column_stack([tallies.sum(axis=1), tallies])
    return pd.DataFrame(table, index, ["released", *names, "never"])
