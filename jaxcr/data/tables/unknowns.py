"""Codes for an unknown value among a covariate's labels or numbers."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from jaxcr.data.tables.cells import MISSING, fold, to_number
from jaxcr.data.tables.columns import SEX, read_labels
from jaxcr.data.tables.table import Table, looks_like_a_name

UNKNOWN = re.compile(
    r"(?i)\?+|-+|[\u2013\u2014]|unk(n|nown)?\.?|undet(ermined)?\.?|indet(erminate)?\.?|unsexed|"
    r"unsure|missing|n\.?[dr]\.?|n\.a\.?|no data|not (known|recorded|measured|weighed)"
)
_NINES = re.compile(r"-?9{2,}([.,](0+|9+))?|(-9|-1|0)([.,]0+)?")
_SEXES = "female", "male"
_MOST_LABELS = 12  # A column with more is remarks or names.


def with_unknowns(table: Table, columns: Iterable[str]) -> Table:
    """Empty the cells that hold the user's codes, and question other codes that look like them."""
    for column in columns:
        declared = table.declared_missing(column)
        if declared.any():
            table = _emptied(table, column, declared)
        if not table.hints.settles_codes(column):
            table = _questioned(table, column)
    return table


def _emptied(table: Table, column: str, cells: np.ndarray) -> Table:
    return table.with_column(column, np.where(cells, "", table.cells[column].to_numpy()))


def _questioned(table: Table, column: str) -> Table:
    texts = [text for text in pd.unique(table.cells[column].to_numpy()) if text not in MISSING]
    sample = [text for text in texts[:100] if not _is_unknown(text)]
    if not sample:
        return table
    if fold(column) in SEX:
        table, texts = _one_spelling(table, column, texts)
        taken, kept = [], _neither_sex(table.cells[column], texts)
    elif np.mean(np.isfinite([to_number(text) for text in sample])) > 0.5:
        short = [text for text in texts if len(text) < 16]
        words = [text for text in short if not text[-1].isdigit() and _is_unknown(text)]
        impossible, odd = _sentinels(table.cells[column], [*filter(_NINES.fullmatch, short)])
        taken, kept = words + impossible, odd
    else:
        taken, kept = [], _unknown_labels(column, texts)
        table = table.doubting(*_doubts_of_names(table, column, texts))
    if taken:
        table = _emptied(table, column, table.cells[column].isin(taken).to_numpy()).doubting(
            f"in column {column!r}, {_shown(taken)} was taken to mean unknown. Confirm it with "
            f"missing={_as_typed(taken)}, or else give missing={{{column!r}: []}}."
        )
    if kept:
        table = table.doubting(
            f"in column {column!r}, {_shown(kept)} was taken as a value like the others. If it "
            f"means unknown, give {_argument(column, kept)}; if not, missing={{{column!r}: []}}."
        )
    return table


def _doubts_of_names(table: Table, column: str, texts: list[str]) -> Iterator[str]:
    if looks_like_a_name(table.cells[column]) and not table.declared_missing(column).any():
        yield (
            f"in column {column!r}, 'NA' was taken to mean unknown. If it is a name, give "
            f"missing={{{column!r}: []}}; if not, missing={{{column!r}: ['NA']}}."
        )
    if len(texts) <= 4 * _MOST_LABELS and (twins := read_labels(table, column).twins):
        yield (
            f"in column {column!r}, {_shown(list(twins)).replace(' or ', ' and ')} were taken as "
            "two labels. If they are, give tags='exact'; if they are one, tags='loose'."
        )


def _is_unknown(text: str) -> bool:
    return text.casefold() == "u" or bool(UNKNOWN.fullmatch(text))


def _one_spelling(table: Table, column: str, texts: list[str]) -> tuple[Table, list[str]]:
    """M and male are one sex."""
    folded = {text.casefold(): text for text in texts}
    changes = {
        x: folded[x[0].lower()] for x in texts if x.casefold() in _SEXES and x[0].lower() in folded
    }
    if not changes:
        return table, texts
    table = table.with_column(column, table.cells[column].replace(changes).to_numpy(object))
    note = f"in {column}, took " + " and ".join(f"{a!r} as {b!r}" for a, b in changes.items())
    return table.noting(note), [text for text in texts if text not in changes]


def _neither_sex(cells: pd.Series, texts: list[str]) -> list[str]:
    """Any label but the two that are named as sexes, or else the two commonest."""
    counts = cells[cells.isin(texts)].str.casefold().value_counts()
    labels = [label for label in counts.index if not _is_unknown(label)]
    named = [label for label in labels if label in (*_SEXES, "f", "m")]
    sexes = named if len(named) == 2 else labels[:2]
    return [text for text in texts if text.casefold() not in sexes][:_MOST_LABELS]


def _unknown_labels(column: str, texts: list[str]) -> list[str]:
    """U may be a site's letter too: beside one other label, such as L, or after T."""
    labels = {text.casefold() for text in texts}
    if len(labels) > _MOST_LABELS or re.search("note|comment|remark", fold(column)):
        return []
    found = [text for text in texts if UNKNOWN.fullmatch(text) or re.fullmatch(r"\w+\?", text)]
    if len(labels) > 2 and "t" not in labels:
        found += [text for text in texts if text.casefold() == "u"]
    return found + [text for text in texts if re.fullmatch(r"-9+", text)]


def _sentinels(column: pd.Series, suspects: list[str]) -> tuple[list[str], list[str]]:
    """Of numbers such as -999: those that cannot be measurements, and those that stand apart."""
    if not suspects:
        return [], []
    counts = column.value_counts()
    numbers = np.array([to_number(text) for text in counts.index])
    impossible, odd = [], []
    for text in suspects:
        value = to_number(text)
        others = np.isfinite(numbers) & (numbers != value) & (np.abs(numbers) < 1e100)
        others &= ~counts.index.isin([x for x in suspects if abs(to_number(x)) >= 99])
        values = np.repeat(numbers[others], counts.to_numpy()[others])
        if others.sum() < (8 if value == 0 else 2):
            continue
        low, lower_quartile, upper_quartile, high = np.quantile(values, [0, 0.25, 0.75, 1])
        spread = high - low if others.sum() < 8 or low <= 0 else upper_quartile - lower_quartile
        far_below = value <= 0 and low - value > 1.5 * spread > 0
        far_above = value - high > high - low and (
            value >= 999 or (value >= 99 and counts[text] > 1)
        )
        if value <= -99 and (low >= 0 or low - value > 3 * (high - low)):
            impossible.append(text)
        elif far_below or far_above:
            odd.append(text)
    return impossible, odd


def _argument(column: str, texts: list[str]) -> str:
    """A small number is a real value in other columns, so the advice names this one."""
    if any(-99 < to_number(text) < 999 for text in texts):
        return f"missing={{{column!r}: {_as_typed(texts)}}}"
    return f"missing={_as_typed(texts)}"


def _as_typed(texts: list[str]) -> list[str | int]:
    return [int(text) if re.fullmatch(r"-?[0-9]+", text) else text for text in texts]


def _shown(texts: list[str]) -> str:
    return " or ".join(map(repr, texts))
