"""When cameras were set, failed and taken down, as effort on each day."""

import re
from typing import NamedTuple

import numpy as np

from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import NUMBER, fold
from jaxcr.data.tables.dates import DAY, Dates, is_date
from jaxcr.data.tables.hints import Period
from jaxcr.data.tables.table import Table, check_limit
from jaxcr.errors import DataError, listed

_FAILURE = re.compile(
    r"((?:problem|fail(?:ure)?|malfunction|down|off|gap)\d*)(from|start|to|end)(?:date)?(\d*)"
)


class Deployments(NamedTuple):
    """A row of the detectors' table for each."""

    owners: np.ndarray  # The detector of each.
    columns: list[str]  # In pairs, from and to: the deployment, and then each problem.

    def texts(self, table: Table) -> np.ndarray:
        """Column after column."""
        return table.cells[self.columns].to_numpy(object).T.ravel()


def find_deployments(table: Table, owners: np.ndarray) -> tuple[Table, Deployments | None]:
    """By their names; or else the first two columns that hold dates."""
    if [] in (roles.given(table, "setup"), roles.given(table, "retrieval")):
        return table, None
    problems = _problems(table)
    dated = [k for k in table.names if k not in problems and _has_dates(table, k)]
    named = [roles.find(table, role) for role in ("setup", "retrieval")]
    others = iter([name for name in dated if name not in named])
    setup, retrieval = (name or next(others, None) for name in named)
    if not (setup and retrieval):
        if any(named):
            table = table.doubting(
                f"the dates in column {setup or retrieval!r} were left unused, since effort needs "
                "both a set-up and a retrieval. Name those with columns={'setup': 'its header', "
                f"'retrieval': 'its header'}}, or give {roles.advice('setup', None)}."
            )
        return table, None
    confirmed = roles.given(table, "setup") and roles.given(table, "retrieval")
    unused = list(others)
    if not all(named) or (unused and not confirmed):
        also = f" Those in {listed(map(repr, unused))} were not used: head the days on which a "
        also += "camera failed Problem1_from and Problem1_to."
        table = table.doubting(
            f"each detector was taken to work from {setup!r} to {retrieval!r}. Confirm it with "
            f"columns={{'setup': {setup!r}, 'retrieval': {retrieval!r}}}, or give "
            f"{roles.advice('setup', None)}.{also if unused else ''}"
        )
    return table, Deployments(owners, [setup, retrieval, *problems])


def _has_dates(table: Table, column: str) -> bool:
    """A bare number may be a spreadsheet's date, but also a height or a camera's serial."""
    texts = table.cells[column][~table.blank(column)].iloc[:20]
    written = len(texts) and not any(NUMBER.fullmatch(text) for text in texts)
    return bool(written and all(map(is_date, texts)))


def _problems(table: Table) -> list[str]:
    """The columns that begin and end each spell of failure, in pairs."""
    spells: dict[str, dict[bool, str]] = {}
    for name in table.names:
        found = _FAILURE.fullmatch(fold(name))
        if found:
            spells.setdefault(found[1] + found[3], {})[found[2] in ("to", "end")] = name
    for ends in spells.values():
        if len(ends) == 1:
            raise DataError(f"{table.source}: {min(ends.values())!r} needs its other end too.")
    return [ends[is_end] for ends in spells.values() for is_end in (False, True)]


def daily_effort(
    table: Table, deployments: Deployments, dates: Dates, period: Period
) -> tuple[np.datetime64, np.ndarray]:
    """The first day, and (detectors, days) of the share of each day on which a detector worked.

    A date with no time counts whole, at either end; but under camtrapR's headers, set-up and
    retrieval are at noon, as they are there. By night, a camera runs from the evening of its set-up
    to the morning of its retrieval. Cameras at one station count as one.
    """
    shape = len(deployments.columns), len(deployments.owners)
    moments, timed = dates.moments.reshape(shape), np.array(dates.timed.reshape(shape).any(axis=1))
    for place, (name, moment_list) in enumerate(zip(deployments.columns, moments, strict=True)):
        excused = table.blank(name) & (place > 1)
        table.reject(name, np.isnat(moment_list) & ~excused, "is not a date such as 2024-06-30.")
    zero = moments[0].min().astype("datetime64[D]")
    times = (moments - zero) / DAY - 0.5 * (period == "night") * timed[:, None]
    starts, ends = times[::2], times[1::2] + ~timed[1::2, None]
    if period == "night" and not timed[1]:
        ends[0] -= 1
    elif list(map(fold, deployments.columns[:2])) == ["setupdate", "retrievaldate"]:
        starts[0] += 0.5 * ~timed[0]
        ends[0] -= 0.5 * ~timed[1]
    for name, start, end in zip(deployments.columns[1::2], starts, ends, strict=True):
        table.reject(name, end < start, "is before the date at which it began.")
        table.reject(name, np.isnan(start) & ~np.isnan(end), "ends a problem that never began.")
    days = np.arange(np.floor(starts[0].min()), max(np.ceil(ends[0].max()), 1))
    check_limit(table.source, "cells", len(days) * shape[1])
    # A problem with no end lasted until the camera was taken down.
    starts, ends = np.nan_to_num(starts, nan=days[-1] + 1), np.nan_to_num(ends, nan=days[-1] + 1)

    def shares(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return (np.minimum(end[:, None], days + 1) - np.maximum(start[:, None], days)).clip(0)

    working = shares(starts[0], ends[0])
    for start, end in zip(starts[1:], ends[1:], strict=True):
        working -= shares(np.maximum(start, starts[0]), np.minimum(end, ends[0]))
    # The cameras that were set on a day work together, and after those that were there before.
    is_new = starts[0][:, None] > days
    effort = np.zeros((2, deployments.owners.max() + 1, len(days)))
    for moment_list, counts in zip(effort, (is_new, ~is_new), strict=True):
        np.maximum.at(moment_list, deployments.owners, working * counts)
    return zero + int(days[0]) * DAY, np.minimum(effort.sum(axis=0), 1).round(9)
