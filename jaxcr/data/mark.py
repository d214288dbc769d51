"""Program MARK's .inp files, rewritten as a table with the columns ch, freq and group."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.columns import read_whole_numbers
from jaxcr.data.limits import check_limit
from jaxcr.data.mark_blocks import covariate_count, kind_of_blocks, read_blocks
from jaxcr.data.other_types import doubt_from_comments, stated_intervals
from jaxcr.data.table import Row, Table
from jaxcr.data.text import fold, to_number
from jaxcr.errors import DataError

Names = int | Sequence[str] | None

_LABEL = re.compile(r"(?i)\bglabel\s*\(\s*([0-9]{1,3})\s*\)\s*=([^;]*);")
_STATEMENT = re.compile(r"(?i)\b(proc\s|glabel|time\s+interval|icovariates\s*=|strata\s*=)[^;]*;")


def looks_like_mark(text: str) -> bool:
    """Whether text opens with a comment, a statement, or a history, numbers and a semicolon."""
    statement = r"(?i:glabel\s*\(|proc \w+ |nest survival|recovery matrix|known fate)"
    record = r"[0-9A-Z.]{2,}[ \t]+-?[0-9][-0-9. \t]*;\s*(\n|/\*|$)"
    return bool(re.match(rf"\s*(/\*|{statement}|{record})", text))


def read_mark(
    text: str, source: str, groups: Names, covariates: Names, layout: str | None
) -> Table:
    """One row for each record and group. `layout` is the user's."""
    bare, statements = _without_statements(_without_comments(text, source))
    labels = {int(found[1]): found[2] for found in map(_LABEL.match, statements) if found}
    if labels and (groups is None or groups == max(labels)):
        texts = (" ".join(labels.get(k, "").split()) for k in range(1, max(labels) + 1))
        groups = [name.strip("'\"") or str(k) for k, name in enumerate(texts, 1)]
    for statement in statements:
        if covariates is None and statement.lower().startswith("icovariates"):
            covariates = statement[:-1].partition("=")[2].split()
    records = _records(bare, source)
    kind = kind_of_blocks(records, layout)
    if kind is not None:
        count = covariate_count(kind, records)
        names = _named(groups or [], ""), _named(count if covariates is None else covariates, "x")
        return read_blocks(kind, records, source, *names)
    _check_widths(records, source)
    numbers = len(records[0][1]) - 1
    group_names, covariate_names = _layout(source, numbers, groups, covariates)
    frequencies = [f"frequency {place}" for place in range(1, len(group_names) + 1)]
    cells = pd.DataFrame(
        [cells for _, cells in records],
        columns=["ch", *frequencies, *covariate_names],
        index=[line for line, _ in records],
        dtype=object,
    )
    table = Table(source, cells)
    counts = np.array([read_whole_numbers(table, name, "a frequency") for name in frequencies]).T
    for name in covariate_names:
        wrong = [cell not in (".", "NA") and np.isnan(to_number(cell)) for cell in cells[name]]
        table.reject(name, np.array(wrong), "is not a number.")
    # A record with no animals keeps one row, so that its history is still checked.
    kept = (counts != 0) | ((np.arange(len(group_names)) == 0) & ~counts.any(axis=1, keepdims=True))
    rows, group = np.nonzero(kept)
    cells = cells.iloc[rows][["ch", *covariate_names]].assign(freq=counts[kept].astype(str))
    notes = ["read as a MARK .inp file"]
    if len(group_names) > 1:
        cells = cells.assign(group=np.array(group_names)[group])
        empty = np.array(group_names)[~counts.any(axis=0)]
        notes += [f"left out group {name}, which has no animals" for name in empty]
    table = Table(source, cells.astype(object), notes=tuple(notes))
    remarks = " ".join(
        [
            *re.findall(r"/\*.*?\*/", text[:5000], flags=re.DOTALL),
            *(x for x in statements if not _LABEL.match(x)),
        ]
    )
    table = replace(table, intervals=stated_intervals(remarks))
    return table.doubting(doubt_from_comments(remarks)) if layout is None else table


def _without_statements(text: str) -> tuple[str, list[str]]:
    """Statements become spaces, as comments do, and are given apart."""
    if not re.search(r"[=pPtT]", text):  # Each has one, and this is far quicker to look for.
        return text, []
    statements = [found[0] for found in _STATEMENT.finditer(text)]
    return _STATEMENT.sub(lambda found: " " + "\n" * found[0].count("\n"), text), statements


def _without_comments(text: str, source: str) -> str:
    """Comments become spaces; their line ends stay, to keep the lines' numbers."""

    def blank(comment: re.Match[str]) -> str:
        if not comment[1]:
            line = text.count("\n", 0, comment.start()) + 1
            raise DataError(f"{source}, line {line}: this comment is never closed with */.")
        return " " + "\n" * comment[0].count("\n")

    return re.sub(r"/\*.*?(?:(\*/)|\Z)", blank, text, flags=re.DOTALL)


def _records(text: str, source: str) -> list[Row]:
    check_limit(source, "rows", text.count(";"))
    records, line = [], 1
    for record in text.split(";"):
        cells = record.split()
        if cells:
            records.append((line + record[: record.index(cells[0])].count("\n"), cells))
        line += record.count("\n")
    if not records:
        raise DataError(f"{source} has no records.")
    return records


def _check_widths(records: list[Row], source: str) -> None:
    [(width, _)] = Counter(len(cells) for _, cells in records).most_common(1)
    for line, cells in records:
        if len(cells) != width or width == 1:
            raise DataError(
                f"{source}, line {line}: the record {' '.join(cells)[:60]!r} has "
                f"{len(cells) - 1} number(s) after its history. Every record needs the same "
                "count, starting with a frequency, and ends with a semicolon."
            )
    check_limit(source, "columns", width)


def _layout(source: str, numbers: int, groups: Names, covariates: Names) -> tuple[list, list]:
    """The names of the groups and of the covariates, which the file itself does not give."""
    if groups is None and covariates is None and numbers > 1:
        names = _named(numbers - 1, "x")
        raise DataError(
            f"{source} has {numbers} numbers after each history, and does not say what they are. "
            f"For the frequencies of {numbers} groups, give groups={numbers} or their names. "
            f"For one frequency and then covariates, give covariates={names}. Give both for a mix."
        )
    covariate_names = None if covariates is None else _named(covariates, "x")
    group_names = _named(numbers - len(covariate_names or []) if groups is None else groups, "")
    if covariate_names is None:
        covariate_names = _named(numbers - len(group_names), "x")
    if not group_names or len(group_names) + len(covariate_names) != numbers:
        raise DataError(
            f"{source} has {numbers} number(s) after each history, which cannot be "
            f"{max(len(group_names), 1)} group(s) and {len(covariate_names)} covariate(s)."
        )
    reserved = {"ch", "freq", "count", "group", *(f"frequency{k + 1}" for k in range(numbers))}
    for names, taken in (group_names, set()), (covariate_names, reserved):
        if len({fold(name) for name in names} - taken) < len(names):
            raise DataError(f"The names {names} must differ from each other, ch, freq and group.")
    return group_names, covariate_names


def _named(names: int | Sequence[str], stem: str) -> list[str]:
    if isinstance(names, int):
        # Letters, because x1, x2 would be one time-varying covariate in a two-occasion study.
        return [f"{stem}{_letters(k)}" if stem else str(k + 1) for k in range(min(names, 10_000))]
    return [str(name) for name in names]


def _letters(number: int) -> str:
    return (_letters(number // 26 - 1) if number >= 26 else "") + chr(ord("a") + number % 26)
