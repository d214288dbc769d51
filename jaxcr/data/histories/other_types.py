"""Histories that look like live recaptures, but are another type of data.

A model of live recaptures gives such data an answer that is simply wrong. What their form proves
is read as that type, and what it only suggests is warned of.
"""

import re
from dataclasses import replace

import numpy as np

from jaxcr.data.histories import layouts
from jaxcr.data.histories.codes import Captures
from jaxcr.data.histories.live_dead import type_of_pairs
from jaxcr.data.tables.cells import to_number
from jaxcr.data.tables.table import Table
from jaxcr.errors import DataError

_IF_LIVE = "If they are live recaptures after all, give layout='live'."
_ROBUST = (
    "a robust design, with several occasions in each primary period. For RobustDesign, give their "
    "numbers in secondary="
)
_PAIRS = "in MARK's LDLD pairs, for which give layout='live-dead'"
_SITES = "occupancy data, whose rows are sites, for which give layout='occupancy'"
_IN_COMMENTS = {
    r"robust[ -]design|primary (period|session|occasion)|etype\s*=\s*r(obust|d)|"
    r"time intervals?[\s=]*([0-9.]+[ ,]+)*0[ ,]+[0-9]": _ROBUST,
    r"occupancy": _SITES,
    r"known[ -]fate|radio[ -]?(track|tag|collar)|telemetry|etype\s*=\s*known": (
        f"known fates, {_PAIRS}"
    ),
    r"dead[ -]recover|live[ /-](and )?dead|etype\s*=\s*(dead|both|barker)": f"deaths, {_PAIRS}",
    r"mark[ -]resight|logit-?normal|chick survival": "resightings or counts",
}
MARK_RESIGHT = "these seem to be counts for mark-resight, which has no model here"
_THIRD_TIMES_DUE = 7  # That none came is then a chance of 1 in 1,000.
_SUGGESTIVE, _CONCLUSIVE = 6, 20  # Animals whose histories need not have fitted LDLD pairs.


def stated_intervals(remarks: str) -> tuple[float, ...]:
    stated = re.search(r"(?i)time intervals?[\s=]*((?:[0-9.]+[ ,]+)+[0-9.]+)", remarks)
    gaps = tuple(map(to_number, re.findall(r"[0-9.]+", stated[1].rstrip(".")))) if stated else ()
    return gaps if np.isfinite(gaps).all() else ()


def doubt_from_comments(remarks: str) -> str:
    for pattern, kind in _IN_COMMENTS.items():
        if re.search(pattern, remarks, flags=re.IGNORECASE):
            return _doubt(f"by its comments, this may be {kind}")
    gaps = list(stated_intervals(remarks))
    if len(set(gaps)) > 1:
        return (
            f"it states uneven times between its occasions. Give them to an open model, as "
            f"intervals={gaps}, and give layout='live' here."
        )
    return ""


def refuse_other_tables(table: Table) -> None:
    """Tables that hold no histories at all, but could be taken for some."""
    rows, columns = table.cells.shape
    if 3 <= rows <= 200 and 0 <= columns - rows <= 3:
        numbers = table.cells.map(to_number).to_numpy(float)
        for first in range(columns - rows + 1):
            counts = numbers[:, first:]
            below = np.nan_to_num(counts[np.tril_indices(rows, -1)])
            if not below.any() and (np.diagonal(counts) > 1).mean() > 0.5:
                raise DataError(
                    f"{table.source} seems to hold an m-array or a recovery matrix. For an m-array "
                    "of live recaptures, give layout='m-array'; for dead recoveries, "
                    f"layout='recovery-matrix'. {_IF_LIVE.replace('live recaptures', 'histories')}"
                )


def question_type(
    table: Table, captures: Captures, counts: np.ndarray, removed: np.ndarray
) -> Table:
    """With the layout that the histories prove, or a doubt. `counts` is the animals in each row."""
    codes = captures.codes
    seen = (codes != "0") & (codes != ".")
    kind, evidence = _paired(codes, seen, counts)
    is_said = any(_PAIRS in doubt for doubt in table.doubts)
    are_recoveries = not removed.any() and _never_a_third_time(codes, counts)
    if are_recoveries or evidence >= (_SUGGESTIVE if is_said else _CONCLUSIVE):
        doubts = tuple(doubt for doubt in table.doubts if _IF_LIVE not in doubt)
        return replace(table, doubts=doubts, layout=layouts.LIVE_DEAD)
    if any(_IF_LIVE in doubt for doubt in table.doubts):
        return table
    if evidence >= _SUGGESTIVE:
        return table.doubting(_doubt(f"this may be {kind}"))
    if _are_two_digit_counts(codes, seen):
        raise DataError(f"{table.source}: {_doubt(MARK_RESIGHT)}")
    never = counts[~seen.any(axis=1)].sum()
    if never >= max(3, 0.1 * counts.sum()):
        return table.doubting(
            _doubt(
                f"{never:,} of the {counts.sum():,} histories have no capture, and were dropped. "
                f"This may be {_SITES}"
            )
        )
    if captures.timeline.intervals is None and (blocks := _numbered_in_blocks(captures.occasions)):
        return table.doubting(_doubt(f"this may be {_ROBUST}{blocks}"))
    return table


def _doubt(text: str) -> str:
    return f"{text}. {_IF_LIVE}"


def _paired(codes: np.ndarray, seen: np.ndarray, counts: np.ndarray) -> tuple[str, float]:
    """What the histories are if they fit MARK's LDLD pairs, and how many animals show that.

    In those, an animal is first seen in an L, and nothing follows a D but a resighting, coded 2.
    """
    if codes.shape[1] % 2 or codes.shape[1] < 4:
        return "", 0
    live, dead = seen[:, ::2], seen[:, 1::2] & (codes[:, 1::2] != "2")
    later = np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] - seen
    broken = (dead & (later[:, 1::2] > 0)).any(axis=1) | (seen.argmax(axis=1) % 2 == 1)
    if counts[broken].sum() > 0.005 * counts.sum():
        return "", 0
    # Live recaptures of one release that are never seen twice fit the pairs too.
    telling = live[:, 1:].any(axis=1) & (dead.any(axis=1) | ~live[:, 0] | (live.sum(axis=1) > 2))
    evidence = counts[telling].sum()
    kind = type_of_pairs(live, dead)
    if kind == layouts.RECOVERIES:
        evidence += counts[dead.any(axis=1) & ~telling].sum()
    if not dead.any():
        evidence = min(evidence, _CONCLUSIVE - 1)
    return f"{kind.meaning}, {_PAIRS}", evidence


def _are_two_digit_counts(codes: np.ndarray, seen: np.ndarray) -> bool:
    if codes.shape[1] % 2 or codes.shape[1] < 4 or seen.sum() < _CONCLUSIVE:
        return False
    tens, units = seen[:, ::2], codes[:, 1::2]
    return bool(tens.sum() < 0.05 * seen.sum() and np.isin(units, list("23456789")).any())


def _numbered_in_blocks(labels: tuple[int, ...]) -> list[int]:
    """The length of each block, if they run as in 11, 12, 13, 21, 22, 23."""
    steps = np.diff(labels)
    starts = np.array(labels)[np.r_[True, steps != 1]]
    if 1 < len(starts) <= len(labels) / 2 and starts[0] > 10 and (starts % 10 == 1).all():
        return np.bincount(np.cumsum(np.r_[0, steps != 1])).tolist()
    return []


def _never_a_third_time(codes: np.ndarray, counts: np.ndarray) -> bool:
    """Whether so many of those met twice would have been met again, that they must have died."""
    seen = codes == "1"
    times = seen.sum(axis=1)
    if (
        codes.shape[1] < _SUGGESTIVE
        or times.max() != 2
        or not np.isin(codes, ["0", "1", "."]).all()
    ):
        return False
    first, last = seen.argmax(axis=1), codes.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    marked = np.bincount(first, counts * (times > 0), codes.shape[1])
    met_again = np.bincount(first, counts * (times == 2), codes.shape[1]) / np.maximum(marked, 1)
    return bool((counts * (times == 2)) @ met_again[last] >= _THIRD_TIMES_DUE)
