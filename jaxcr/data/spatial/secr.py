"""The text files of the R package secr, which have at most a comment for a header."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import fold
from jaxcr.data.tables.hints import Hints
from jaxcr.data.tables.sources import Text, split_rows
from jaxcr.data.tables.table import Row, Table, bad_rows, unskipped
from jaxcr.errors import DataError, listed

SECR = "secr"
"""The layout of its detectors, in which all that follows a / is covariates."""

LEADING = ["survey", "animal", "occasion"]


def without_comments(text: str) -> str:
    return re.sub(r"(?m)^[ \t\"]*#.*$", "", text)


def read_rows(text: Text, role: str, hints: Hints) -> Table:
    """Its columns go by the names in its last opening comment, where that has them all."""
    bare = re.sub(r"(?m)[ \t]+#.*$", "", without_comments(text.text))
    rows, separator = split_rows(bare, text.source)
    rows = [(line, _parted(cells) if role == "detectors" else cells) for line, cells in rows]
    rows = [(line, _trimmed(cells)) for line, cells in rows if any(cells)]
    rows, left_out = unskipped(text.source, rows, hints)
    if not rows:
        raise DataError(f"{text.source} has no rows of data.")
    _check_widths(text.source, rows, role)
    width = max(len(cells) for _, cells in rows)
    names = [f"column {k + 1}" for k in range(width)]
    comments = [line for line in text.text.split("\n", rows[0][0] - 1)[:-1] if line.strip()]
    stated = _covariate_names(comments[-1], role, rows[0][1]) if comments else []
    if 0 < len(stated) < width:
        names[-len(stated) :] = stated
    if role == "captures" and width > 3:
        names[:3] = LEADING
    cells = pd.DataFrame(
        [cells + [""] * (width - len(cells)) for _, cells in rows],
        index=[line for line, _ in rows],
        columns=names,
        dtype=object,
    )
    return Table(text.source, cells, hints, False, separator=separator, left_out=tuple(left_out))


def named(
    table: Table, leading: list[str], covariates: Sequence[str] | None, argument: str
) -> Table:
    """Give the columns their names. Unless the user names them, covariates are V1, V2, ... too."""
    further = table.names[len(leading) :]
    numbered = [f"V{k + 1}" for k in range(len(further))]
    stated = covariates is None and not any(name.startswith("column ") for name in further)
    names = further if stated else numbered if covariates is None else list(covariates)
    if len(names) != len(further) or len({*map(fold, leading + names)}) != len(table.names):
        raise DataError(
            f"{table.source} has {len(further)} covariate(s) after {listed(leading)}, "
            f"so {argument}= "
            f"takes as many different names, not {listed(names) or 'none'}."
        )
    table = replace(table, cells=table.cells.set_axis(leading + names, axis=1), has_header=True)
    for alias, name in zip(numbered, names, strict=True) if stated else ():
        if alias not in names:
            table = table.with_column(alias, table.cells[name].to_numpy())
    return table


def named_detectors(table: Table, covariates: Sequence[str] | None, last: int | None) -> Table:
    """`last` is the last occasion that is known to have been sampled."""
    if len(table.names) < 3:
        raise DataError(f"{table.where(0)}: with no header, a detector is its name, x and y.")
    slashes = (table.cells == "/").to_numpy()
    split = int(np.argmax(slashes.any(axis=0))) if slashes.any() else len(table.names)
    if slashes.any():
        table.reject(table.names[split], ~slashes[:, split], "stands where other rows have a /.")
    if split < 3:
        raise DataError(f"{table.where(0)}: a detector's name, x and y come before the /.")
    used, dropped = table.cells.iloc[:, 3:split], table.names[split : split + 1]
    efforts = [f"effort{t + 1}" for t in range(used.shape[1])]
    if efforts and _is_digit_per_occasion(used, last):
        table = table.with_column(table.names[3], used.sum(axis=1).to_numpy())
        efforts, dropped = ["usage"], [*table.names[4:split], *dropped]
    elif len(efforts) == 1:
        efforts = ["effort"]
    table = replace(table, cells=table.cells.drop(columns=dropped), layout=SECR)
    return named(table, ["detector", "x", "y", *efforts], covariates, "detector_covariates")


def _is_digit_per_occasion(used: pd.DataFrame, last: int | None) -> bool:
    """Whether 110 is three occasions or an effort of 110. secr is told; here the captures say."""
    texts = used.to_numpy(str)
    lengths = np.char.str_len(texts)
    if not np.char.isdigit(texts).all() or lengths.max() == 1:
        return False
    if (np.char.startswith(texts, "0") & (lengths > 1)).any() or lengths.max() > 4:
        return True
    binary = set("".join(texts.ravel())) <= {"0", "1"}
    if last is None or last <= used.shape[1]:
        one_block = binary and used.shape[1] == 1
        ends_in_use = np.char.endswith(texts[:, -1], "1").any() and np.ptp(lengths) == 0
        return bool(one_block and (last is None or ends_in_use or lengths.max() > 3))
    joined = used.sum(axis=1)
    if binary and (used.shape[1] > 1 or joined.nunique() > 1):
        return True
    fits = (
        joined.str.len().nunique() == 1 and (joined.str[last - 1 : last].str.match("[1-9]")).any()
    )
    return bool(fits and (binary or used.shape[1] > 1 or len(joined.iloc[0]) == last > 2))


def _covariate_names(comment: str, role: str, first: list[str]) -> list[str]:
    """From a line such as "# Session ID Occasion Detector sex" or "# Detector x y / forest"."""
    words = re.findall(r'[^\s,;"#/]+|/', comment)
    if role == "captures":
        heads = len(words) == len(first) and roles.heads(words[2:3], ["occasion"])
        names = words[4 + roles.heads(words[3:4], ["x"]) :] if heads else []
    else:
        heads = "/" in first and roles.heads(words[1:2], ["x"])
        names = words[words.index("/") + 1 if "/" in words else 3 :] if heads else []
        names = names if heads and len(names) == len(first) - first.index("/") - 1 else []
    reserved = {*LEADING, "detector", "x", "y", "usage", "effort", "count", "session"}
    return names if len({*map(fold, names)} - reserved) == len(names) else []


def _check_widths(source: str, rows: list[Row], role: str) -> None:
    """The row that marks a survey with no detections may be short."""
    full = [row for row in rows if role != "captures" or row[1][1:2] != ["NONE"]]
    width = Counter(len(cells) for _, cells in full).most_common(1)[0][0] if full else 0
    faults = {
        (source, line): f"{source}, line {line}: {len(cells)} cells, where others have {width}. "
        "Write NA for a missing value, and # before a comment."
        for line, cells in full
        if len(cells) != width
    }
    if faults:
        raise bad_rows(faults, len(rows))


def _parted(cells: list[str]) -> list[str]:
    """With the / before a detector's covariates in a cell of its own. A name may hold one too."""
    for place, cell in enumerate(cells[2:], 2):
        before, slash, after = map(str.strip, cell.partition("/"))
        if slash:
            return [*cells[:place], *filter(None, (before, slash, after)), *cells[place + 1 :]]
    return cells


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(place for place, cell in enumerate(cells, 1) if cell)]
