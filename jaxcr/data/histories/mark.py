"""Program MARK's .inp files, rewritten as a table with the columns ch, freq and group.

Some hold no histories, but a block of numbers for each group, after a statement such as
`recovery matrix group=1;`.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.histories import layouts
from jaxcr.data.histories.fates import CENSORED, DEAD
from jaxcr.data.histories.matrices import Cohort, as_pairs
from jaxcr.data.histories.nests import NEST_COLUMNS
from jaxcr.data.histories.other_types import MARK_RESIGHT, doubt_from_comments, stated_intervals
from jaxcr.data.tables.cells import fold, to_number
from jaxcr.data.tables.columns import read_whole_numbers
from jaxcr.data.tables.framing import from_rows
from jaxcr.data.tables.hints import Hints
from jaxcr.data.tables.table import Row, Table, bad_rows, check_limit, unskipped
from jaxcr.errors import DataError

Names = int | Sequence[str] | None

_LABEL = re.compile(r"(?i)\bglabel\s*\(\s*([0-9]{1,3})\s*\)\s*=([^;]*);")
_STATEMENT = re.compile(r"(?i)\b(proc\s|glabel|time\s+interval|icovariates\s*=|strata\s*=)[^;]*;")


def looks_like_mark(text: str) -> bool:
    """Whether text opens with a comment, a statement, or a history, numbers and a semicolon."""
    statement = r"(?i:glabel\s*\(|proc \w+ |nest survival|recovery matrix|known fate)"
    record = r"[0-9A-Z.]{2,}[ \t]+-?[0-9][-0-9. \t]*;\s*(\n|/\*|$)"
    return bool(re.match(rf"\s*(/\*|{statement}|{record})", text)) and not is_headed(text)


def is_headed(text: str) -> bool:
    """Whether it is in the headed form of E-SURGE and U-CARE."""
    return bool(re.match(r"\s*(\S+[ \t]+)*H:", _without_comments(text[:5000] + "/**/", "")))


def read_headed(text: str, source: str, hints: Hints) -> Table:
    """H: heads the histories or each of their occasions, S: the frequencies, and COV: the rest.

    RC: is 0 unless the animals were not released after their last capture.
    """
    lines = enumerate(_without_comments(text, source).split("\n"), 1)
    (line, header), *body = ((k, cells) for k, line in lines if (cells := line.split()))
    kinds, labels = zip(*(cell.lstrip("$").partition(":")[::2] for cell in header), strict=True)
    names = {"H": "ch", "S": "freq", "RC": "RC"}
    header = [names.get(kind, label or kind) for kind, label in zip(kinds, labels, strict=True)]
    occasions = (f"y{k + 1}" for k in range(len(header)))
    header = [next(occasions) if k == "ch" and kinds.count("H") > 1 else k for k in header]
    table = from_rows(source, [(line, header), *body], hints).noting("read as a headed file")
    if "freq" not in header:
        table = table.with_column("freq", np.full(len(table.cells), "1", dtype=object))
    if "RC" in header:
        counts, censored = (read_whole_numbers(table, k, "a number") for k in ("freq", "RC"))
        table = table.with_column("freq", np.where(censored, -abs(counts), counts).astype(str))
        table = replace(table, cells=table.cells.drop(columns="RC"))
    return replace(table, hints=hints.with_role("freq", "freq"))


def read_mark(
    text: str, source: str, hints: Hints, groups: Names, covariates: Names, layout: str | None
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
    if re.search(r"(?i)(unmarked\s+seen|marked\s+unidentified|known\s+marks)", bare[-20_000:]):
        raise DataError(f"{source}: {MARK_RESIGHT}.")
    records, left_out = unskipped(source, _records(bare, source), hints)
    if not records:
        raise DataError(f"{source} has no records.")
    notes, hints = ("read as a MARK .inp file",), hints.with_role("freq", "freq")
    table = Table(source, pd.DataFrame(), hints, notes=notes, left_out=tuple(left_out))
    kind = _kind_of_blocks(records, layout)
    if kind is not None:
        count = max(_usual_width(records) - len(NEST_COLUMNS), 0) * (kind == _NESTS)
        names = _named(groups or [], ""), _named(count if covariates is None else covariates, "x")
        return _read_blocks(kind, records, table, *names)
    _check_widths(records, source, _usual_width(records))
    numbers = len(records[0][1]) - 1
    group_names, covariate_names = _layout(source, numbers, groups, covariates)
    frequencies = [f"frequency {place}" for place in range(1, len(group_names) + 1)]
    cells = pd.DataFrame(
        [cells for _, cells in records],
        columns=["ch", *frequencies, *covariate_names],
        index=[line for line, _ in records],
        dtype=object,
    )
    table = replace(table, cells=cells)
    counts = np.array([read_whole_numbers(table, name, "a frequency") for name in frequencies]).T
    for name in covariate_names:
        wrong = [cell not in (".", "NA") and np.isnan(to_number(cell)) for cell in cells[name]]
        table.reject(name, np.array(wrong), "is not a number.")
    # A record with no animals keeps one row, so that its history is still checked.
    kept = (counts != 0) | ((np.arange(len(group_names)) == 0) & ~counts.any(axis=1, keepdims=True))
    rows, group = np.nonzero(kept)
    cells = cells.iloc[rows][["ch", *covariate_names]].assign(freq=counts[kept].astype(str))
    if len(group_names) > 1:
        cells = cells.assign(group=np.array(group_names)[group])
        empty = np.array(group_names)[~counts.any(axis=0)]
        table = table.noting(*(f"left out group {name}, which has no animals" for name in empty))
    remarks = " ".join(
        [
            *re.findall(r"/\*.*?\*/", text[:5000], flags=re.DOTALL),
            *(x for x in statements if not _LABEL.match(x)),
        ]
    )
    table = replace(table, cells=cells.astype(object), intervals=stated_intervals(remarks))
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
    """Each ends with a semicolon. If some lack it, and each line holds a record, the lines do."""
    check_limit(source, "rows", text.count(";"))
    records, line = [], 1
    for record in text.split(";"):
        cells = record.split()
        if cells:
            records.append((line + record[: record.index(cells[0])].count("\n"), cells))
        line += record.count("\n")
    if ";" in text and len({len(cells) for _, cells in records}) == 1 < len(records):
        return records
    pieces = (
        (k, entry.split()) for k, x in enumerate(text.split("\n"), 1) for entry in x.split(";")
    )
    lines = [(line, cells) for line, cells in pieces if cells]
    widths = {len(cells) for _, cells in lines if not _HEADING.fullmatch(fold("".join(cells)))}
    return lines if ";" not in text or (len(widths) == 1 and widths != {1}) else records


def _usual_width(records: list[Row]) -> int:
    return Counter(len(cells) for _, cells in records[::-1]).most_common(1)[0][0]


def _check_widths(records: list[Row], source: str, width: int) -> None:
    faults = {
        (source, line): f"{source}, line {line}: the record {' '.join(cells)[:60]!r} has "
        f"{len(cells)} item(s). Each needs the same count, with a frequency among them, and ends "
        "with a semicolon."
        for line, cells in records
        if len(cells) != width or width == 1
    }
    if faults:
        raise bad_rows(faults, len(records))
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


_HEADING = re.compile(r"(nestsurvival|recoverymatrix|knownfate)(?:group=([0-9]{1,3}))?")
_NESTS, _RECOVERIES = "nestsurvival", "recoverymatrix"

Blocks = dict[str, list[Row]]


def _kind_of_blocks(records: list[Row], layout: str | None) -> str | None:
    """The first words of their heading; None if the records are histories."""
    heading = _HEADING.fullmatch(fold("".join(records[0][1])))
    if heading:
        return heading[1]
    if layout == layouts.NEST or (layout is None and _are_nests(records)):
        return _NESTS
    return _RECOVERIES if layout == layouts.RECOVERY_MATRIX else None


def _read_blocks(
    kind: str, records: list[Row], table: Table, groups: Sequence[str], covariates: Sequence[str]
) -> Table:
    """As a table of nests, or of LDLD pairs. `groups` may be empty, to number them."""
    source, blocks = table.source, _by_group(records, table.source, groups)
    if kind == _NESTS:
        return _nests(blocks, table, covariates)
    read = _recoveries if kind == _RECOVERIES else _known_fates
    cohorts = [cohort for group, rows in blocks.items() for cohort in read(source, group, rows)]
    return as_pairs(
        table, cohorts, max(cohort.occasion + len(cohort.recovered) for cohort in cohorts)
    )


def _by_group(records: list[Row], source: str, names: Sequence[str]) -> Blocks:
    numbered: dict[int, list[Row]] = {}
    number = 1
    for line, cells in records:
        heading = _HEADING.fullmatch(fold("".join(cells)))
        if heading:
            number = int(heading[2] or 1)
        else:
            numbered.setdefault(number, []).append((line, cells))
    if not numbered:
        raise DataError(f"{source} has no records.")
    if names and (len(names) != max(numbered) or len(set(names)) < len(names)):
        raise DataError(f"{source} has {max(numbered)} group(s), so they cannot be {list(names)}.")
    return {names[k - 1] if names else str(k): rows for k, rows in numbered.items()}


def _nests(blocks: Blocks, table: Table, covariates: Sequence[str]) -> Table:
    names = [*NEST_COLUMNS, *covariates]
    if len({*map(fold, names), "group"}) <= len(names):
        raise DataError(f"The names {names} must differ from each other, and from group.")
    rows = [(line, cells, group) for group, block in blocks.items() for line, cells in block]
    _check_widths([row[:2] for row in rows], table.source, len(names))
    lines, cells_of_rows, labels = zip(*rows, strict=True)
    frame = pd.DataFrame(list(cells_of_rows), list(lines), names, dtype=object)
    frame = frame.assign(group=labels).astype(object) if len(blocks) > 1 else frame
    fates = {"0": CENSORED, "1": DEAD, **table.hints.fates}
    hints = replace(table.hints.with_role("freq", "Freq"), fates=fates)
    return replace(table, cells=frame, hints=hints, layout=layouts.NEST)


def _recoveries(source: str, group: str, rows: list[Row]) -> list[Cohort]:
    """A row for each release, from its own year on; and last the numbers released."""
    *recovered, released = (_counts(source, row) for row in rows)
    if len(released) != len(recovered):
        raise DataError(
            f"{source}, line {rows[-1][0]}: a recovery matrix ends with the numbers released, one "
            f"for each of its {len(recovered)} rows, but this has {len(released)}."
        )
    years, cohorts = len(recovered[0]), []
    for occasion, ((line, _), counts) in enumerate(zip(rows, recovered, strict=False)):
        if len(counts) == years and not any(counts[:occasion]):  # It is written out as a square.
            counts = counts[occasion:]
        if len(counts) != years - occasion:
            raise DataError(
                f"{source}, line {line}: this row of the recovery matrix needs "
                f"{years - occasion} numbers, one fewer than the row before."
            )
        cohorts.append(Cohort(line, group, occasion, released[occasion], counts))
    return cohorts


def _known_fates(source: str, group: str, rows: list[Row]) -> list[Cohort]:
    """A row for each interval: those watched, and those of them that died."""
    cohorts = []
    for occasion, row in enumerate(rows):
        watched, *died = _counts(source, row)
        if len(died) != 1:
            raise DataError(
                f"{source}, line {row[0]}: an interval needs two numbers, the animals watched "
                "and those that died."
            )
        cohorts.append(Cohort(row[0], group, occasion, watched, died))
    return cohorts


def _counts(source: str, row: Row) -> list[int]:
    line, cells = row
    for cell in cells:
        if not re.fullmatch("[0-9]{1,9}", cell):
            raise DataError(f"{source}, line {line}: {cell[:60]!r} is not a number of animals.")
    return list(map(int, cells))


def _are_nests(records: list[Row]) -> bool:
    """Day found, last day alive, last day checked: they rise, as histories and counts do not."""
    if any(len(cells) < len(NEST_COLUMNS) or len(cells[0]) > 3 for _, cells in records):
        return False
    days = np.array([[to_number(cell) for cell in cells[:3]] for _, cells in records])
    return bool((np.diff(days) >= 0).all() and (days[:, 0] >= 1).all() and days.max() > 2)
