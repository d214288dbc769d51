"""When cameras were set, failed and taken down, as effort on each day."""

import re
from typing import NamedTuple

import numpy as np

from jaxcr.data import roles
from jaxcr.data.dates import DAY, Dates
from jaxcr.data.limits import check_limit
from jaxcr.data.periods import Period
from jaxcr.data.table import Table
from jaxcr.data.text import fold
from jaxcr.errors import DataError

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


def find_deployments(table: Table, owners: np.ndarray) -> Deployments | None:
    setup, retrieval = (roles.find(table, role) for role in ("setup", "retrieval"))
    if not (setup or retrieval):
        return None
    if not (setup and retrieval):
        lacking, own = ("retrieval", "setup") if setup else ("setup", "retrieval")
        if roles.given(table, lacking) is not None:
            return None
        raise DataError(
            f"{table.source} has dates of {own}, but none of {lacking}. Name that column with "
            f"{roles.advice(lacking, 'its header')}; or, to leave the dates unused, give "
            f"{roles.advice(own, None)}."
        )
    problems: dict[str, dict[bool, str]] = {}
    for name in table.names:
        if found := _FAILURE.fullmatch(fold(name)):
            problems.setdefault(found[1] + found[3], {})[found[2] in ("to", "end")] = name
    columns = [setup, retrieval]
    for pair in problems.values():
        if len(pair) == 1:
            raise DataError(
                f"{table.source}: {next(iter(pair.values()))!r} needs its other end too."
            )
        columns += [pair[False], pair[True]]
    return Deployments(owners, columns)


def daily_effort(
    table: Table, deployments: Deployments, dates: Dates, period: Period
) -> tuple[np.datetime64, np.ndarray]:
    """The first day, and (detectors, days) of the share of each day on which a detector worked.

    A date with no time counts whole, at either end. By night, a camera runs from the evening of
    its set-up to the morning of its retrieval. Cameras at one station count as one.
    """
    shape = len(deployments.columns), len(deployments.owners)
    moments, timed = dates.moments.reshape(shape), np.array(dates.timed.reshape(shape).any(axis=1))
    for place, (name, own) in enumerate(zip(deployments.columns, moments, strict=True)):
        excused = table.blank(name) & (place > 1)
        table.reject(name, np.isnat(own) & ~excused, "is not a date such as 2024-06-30.")
    zero = moments[0].min().astype("datetime64[D]")
    times = (moments - zero) / DAY - 0.5 * (period == "night") * timed[:, None]
    starts, ends = times[::2], times[1::2] + ~timed[1::2, None]
    if period == "night" and not timed[1]:
        ends[0] -= 1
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
    effort = np.zeros((deployments.owners.max() + 1, len(days)))
    np.add.at(effort, deployments.owners, working.clip(0))
    return zero + int(days[0]) * DAY, np.minimum(effort, 1).round(9)
