"""MARK's files that hold no histories, but a block of numbers for each group.

Each block begins with a statement such as `recovery matrix group=1;`.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcr.data import layouts
from jaxcr.data.nests import NEST_COLUMNS
from jaxcr.data.recoveries import Cohort, as_pairs
from jaxcr.data.table import Row, Table
from jaxcr.data.text import fold, to_number
from jaxcr.errors import DataError

_HEADING = re.compile(r"(nestsurvival|recoverymatrix|knownfate)(?:group=([0-9]{1,3}))?")
_NESTS, _RECOVERIES = "nestsurvival", "recoverymatrix"

Blocks = dict[str, list[Row]]


def kind_of_blocks(records: list[Row], layout: str | None) -> str | None:
    """The first words of their heading; None if the records are histories."""
    heading = _HEADING.fullmatch(fold("".join(records[0][1])))
    if heading:
        return heading[1]
    if layout == layouts.NEST or (layout is None and _are_nests(records)):
        return _NESTS
    return _RECOVERIES if layout == layouts.RECOVERY_MATRIX else None


def covariate_count(kind: str, records: list[Row]) -> int:
    return max(len(records[-1][1]) - len(NEST_COLUMNS), 0) if kind == _NESTS else 0


def read_blocks(
    kind: str, records: list[Row], source: str, groups: Sequence[str], covariates: Sequence[str]
) -> Table:
    """As a table of nests, or of LDLD pairs. `groups` may be empty, to number them."""
    blocks = _by_group(records, source, groups)
    if kind == _NESTS:
        return _nests(blocks, source, covariates)
    table = Table(source, pd.DataFrame(), notes=("read as a MARK .inp file",))
    read = _recoveries if kind == _RECOVERIES else _known_fates
    cohorts = [own for group, rows in blocks.items() for own in read(source, group, rows)]
    return as_pairs(table, cohorts, max(own.occasion + len(own.recovered) for own in cohorts))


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


def _nests(blocks: Blocks, source: str, covariates: Sequence[str]) -> Table:
    names = [*NEST_COLUMNS, *covariates]
    if len({*map(fold, names), "group"}) <= len(names):
        raise DataError(f"The names {names} must differ from each other, and from group.")
    rows = [(line, cells, group) for group, own in blocks.items() for line, cells in own]
    for line, cells, _ in rows:
        if len(cells) != len(names):
            raise DataError(
                f"{source}, line {line}: this nest has {len(cells)} numbers, but needs one for "
                f"each of {', '.join(names)}, and then a semicolon."
            )
    lines, cells_of_rows, labels = zip(*rows, strict=True)
    frame = pd.DataFrame(list(cells_of_rows), list(lines), names, dtype=object)
    frame = frame.assign(group=labels).astype(object) if len(blocks) > 1 else frame
    return Table(source, frame, notes=("read as a MARK .inp file",), layout=layouts.NEST)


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
