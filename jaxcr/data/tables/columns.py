"""From text cells to numbers, labels and counts."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from jaxcr.data.tables.cells import fold, to_number
from jaxcr.data.tables.table import Table

SEX = "sex", "gender"

_THOUSANDS = {mark: re.compile(rf"-?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}") for mark in ".,"}
# By the mark between thousands: numbers that have it, and those in which it can be nothing else.
_GROUPED = {
    mark: re.compile(rf"-?[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+([{decimal}][0-9]+)?")
    for mark, decimal in ((",", "."), (".", ","), (" ", ".,"))
}

# What was surely meant as a number, such as 1 241,5 or 37g: it must not pass as a label.
_MEASUREMENT = re.compile(r"[+-]?\d[\d.,'\s\uff0e]*([kmc]?[gm]|%)?")


class Covariate(NamedTuple):
    """A typed column.

    A `problem` is raised only if a formula uses the column: tags and remarks may hold anything.
    """

    values: np.ndarray
    problem: str | None = None
    note: str | None = None
    twins: tuple[str, ...] = ()  # Two labels that differ only in case, and were kept apart.


def read_covariate(table: Table, name: str) -> Covariate:
    """Floats with NaN where a column holds numbers, and otherwise labels with None."""
    codes, texts = pd.factorize(table.cells[name].to_numpy())
    blanks = table.blanks(name)
    present = np.array([text not in blanks for text in texts])
    numbers, doubtful = _numbers(list(texts), table.separator)
    is_number = np.isfinite(numbers)
    meant = is_number | [bool(_MEASUREMENT.fullmatch(text)) for text in texts]
    tags = any(text[:1] == "0" and re.fullmatch(r"0[0-9]+", text) for text in texts)

    def first(wrong: np.ndarray, reason: str) -> str:
        row = int(np.argmax(wrong[codes]))
        return f"{table.where(row, name)}: {texts[codes[row]][:60]!r} {reason}"

    if (is_number == present).all() and not tags:
        if not doubtful.any():
            return Covariate(numbers[codes])
        problem = first(doubtful, "may be a decimal or thousands. Write it without the mark.")
    elif meant[codes].sum() >= present[codes].sum() / 2 and not tags:
        problem = first(present & ~is_number, "is not a number in plain form, as its column needs.")
    else:
        problem = None
    return _labels(table, name, codes, texts)._replace(problem=problem)


def read_labels(table: Table, name: str) -> Covariate:
    """A column as labels, even if they are written as numbers."""
    return _labels(table, name, *pd.factorize(table.cells[name].to_numpy()))


def read_whole_numbers(table: Table, name: str, meaning: str) -> np.ndarray:
    """A column in which every cell must be a whole number."""
    codes, texts = pd.factorize(table.cells[name].to_numpy())
    numbers = np.array([to_number(text) for text in texts])
    # "1,000" is not to be read as the whole number 1.
    grouped = np.array([any(p.fullmatch(text) for p in _THOUSANDS.values()) for text in texts])
    wrong = ~(np.abs(numbers) < 1e15) | (numbers != np.round(numbers)) | grouped
    table.reject(name, wrong[codes], f"is not {meaning}. Write a plain whole number.")
    return numbers.astype(np.int64)[codes]


def read_numbers(table: Table, name: str, meaning: str) -> np.ndarray:
    """A column in which every cell must be a number."""
    codes, texts = pd.factorize(table.cells[name].to_numpy())
    numbers, doubtful = _numbers(list(texts), table.separator)
    table.reject(name, ~(np.abs(numbers) < 1e15)[codes], f"is not {meaning}. Write a plain number.")
    table.reject(name, doubtful[codes], "may be a decimal or thousands. Write it without the mark.")
    return numbers[codes]


def read_covariates(table: Table, names: Iterable[str]) -> dict[str, Covariate]:
    return {name: read_covariate(table, name) for name in names}


def one_for_each(
    table: Table, name: str, column: Covariate, owners: np.ndarray, owner: str
) -> Covariate:
    """Each animal's or detector's one value, which may be missing from some of its rows."""
    values = pd.Series(column.values, dtype=column.values.dtype)
    first = values.groupby(owners).first().to_numpy(column.values.dtype)
    differs = values.notna().to_numpy() & (column.values != first[owners])
    if not differs.any():
        return column._replace(values=first)
    where = table.where(int(np.argmax(differs)), name)
    problem = f"{where}: this {owner} had another value before."
    return column._replace(values=first, problem=column.problem or problem)


def frame_of(columns: Mapping[str, np.ndarray], rows: int) -> pd.DataFrame:
    """Labels stay Python objects, whatever pandas would prefer."""
    series = {name: pd.Series(values, dtype=values.dtype) for name, values in columns.items()}
    return pd.DataFrame(series, index=pd.RangeIndex(rows))


def _numbers(texts: list[str], separator: str | None) -> tuple[np.ndarray, np.ndarray]:
    """NaN for what is no number; and which may be a thousand times what they were taken for."""
    numbers = np.array([to_number(text) for text in texts], dtype=float)
    unread = [texts[k] for k in np.flatnonzero(np.isnan(numbers)) if not texts[k][:1].isalpha()]
    for mark, grouped in _GROUPED.items():
        # One such as 1,500.5 or 1,200,000 shows what the mark is in the whole column.
        if any(map(grouped.fullmatch, unread)):
            plain = (
                x.replace(mark, "") if grouped.fullmatch(x) else "" if mark in x else x
                for x in texts
            )
            return np.array([to_number(text) for text in plain]), np.zeros(len(texts), dtype=bool)
    return numbers, _may_be_thousands(texts, np.isfinite(numbers), separator)


def _may_be_thousands(texts: list[str], present: np.ndarray, separator: str | None) -> np.ndarray:
    """Cells like 1,234 in a column where nothing shows the mark to be a decimal one."""
    # Semicolons come from places that write 1.234,5; everything else suggests 1,234.5.
    mark = "." if separator == ";" else ","
    grouped = np.array([bool(_THOUSANDS[mark].fullmatch(text)) for text in texts], dtype=bool)
    marked = np.array([mark in text for text in texts], dtype=bool) & present
    return grouped & ~(marked & ~grouped).any()


def _labels(table: Table, name: str, codes: np.ndarray, texts: np.ndarray) -> Covariate:
    """Spellings of one label take the first one's. Case may be all that tells Aa from AA."""
    blanks, tags = table.blanks(name), table.hints.tags
    labels = np.where(pd.Index(texts, dtype=object).isin(blanks), None, texts)  # type: ignore
    keys = pd.factorize(np.array([_plain(text).casefold() for text in texts], dtype=object))[0]
    shared = np.flatnonzero((np.bincount(keys)[keys] > 1) & pd.notna(labels))
    spellings: dict[int, list[int]] = {}
    for place in shared.tolist():
        spellings.setdefault(keys[place], []).append(place)
    rows = np.bincount(codes)
    odd_rows = sum(rows[variants].sum() - rows[variants].max() for variants in spellings.values())
    are_slips = odd_rows <= max(len(codes) / 10, 1)
    twins: tuple[str, ...] = ()
    for variants in spellings.values():
        written = [_plain(texts[place]) for place in variants]
        is_one = len(set(written)) == 1 or tags == "loose" or fold(name) in SEX
        if is_one or (tags != "exact" and _are_one_word(written, are_slips)):
            labels[variants] = texts[variants[0]]
        elif tags != "exact":
            twins = twins or tuple(written[:2])
    merged = [(texts[k], labels[k]) for k in shared if texts[k] != labels[k]]
    note = f"in {name}, took {merged[0][0]!r} as {merged[0][1]!r}" if merged else None
    if len(merged) > 1:
        note = f"{note}, and likewise {len(merged) - 1} more"
    return Covariate(labels[codes], note=note, twins=twins)


def _plain(text: str) -> str:
    """In letters of the usual width, with single spaces."""
    is_plain = text.isascii() and " " not in text
    return text if is_plain else " ".join(normalize("NFKC", text).split())


def _are_one_word(spellings: list[str], are_slips: bool) -> bool:
    """Words are written small, large or with a capital; and codes so, by a rare slip.

    A few letters with no number, or in mixed case, may be a genotype or coloured rings.
    """
    if not all(x in (x.lower(), x.upper(), x.capitalize(), x.title()) for x in spellings):
        return False
    text = spellings[0].casefold()
    if len(text) == 1 or re.search(r"\d", text):
        return are_slips
    letters = re.findall(r"[^\W\d_]", text)
    is_doubled = len(letters) % 2 == 0 and letters[::2] == letters[1::2]
    is_code = len(letters) < 3 or is_doubled or (text.isascii() and not re.search("[aeiou]", text))
    return not is_code
