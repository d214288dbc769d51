"""Which animal each row of a log is about: its column, its species and its name."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcr.data import roles
from jaxcr.data.columns import read_labels
from jaxcr.data.hints import as_texts
from jaxcr.data.table import Table
from jaxcr.data.text import to_number
from jaxcr.data.unknowns import UNKNOWN
from jaxcr.errors import DataError, listed, suggest

_NO_MARK = re.compile(
    r"(?i)(un|not[ _-]?)(marked|tagged|ringed|banded|id|identified|identifiable|read|readable)|"
    r"no[ _-]?(tag|mark|ring|band|id)|(tag[ _-]?)?lost([ _-]?tag)?|none|escaped?|new|empty|-9+"
)
_ROUNDED = re.compile(r"[0-9]([.,][0-9]+)?[eE]\+[0-9]+|[0-9][.,][0-9]+[eE][0-9]+")
_LOOSE = re.compile(r"(?<=[^\W\d])[\s_-]+0*(?=\d)|(?<![\d.])0+(?=\d)|(?<=\d)\.0$|^'")
_FEW_ROWS, _FEW_NAMES = 20, 10


def animal_column(table: Table) -> tuple[Table, str]:
    """Of the columns that are named like it, the first in which some name comes again."""
    named, hinted = roles.sure(table, "animal"), roles.likely(table, "animal")
    if roles.given(table, "animal"):
        return table, named[0]
    filled = [name for name in named + hinted if not table.blank(name).all()]
    if not filled:
        raise roles.absent(table, "animal") if not named else _nameless(table, named[0])
    repeating = [name for name in filled if _repeats(table, name)]
    column = next(iter(repeating), filled[0])
    rivals = [k for k in filled if k != column and (k in named or not _repeats(table, column))]
    for rival in rivals:
        if not _counts_up(table, rival) and not _same_animals(table, column, rival):
            return table.doubting(
                f"the animals were told apart by column {column!r}, but {rival!r} tells them apart "
                f"otherwise. Give {roles.advice('animal', column)} or "
                f"{roles.advice('animal', rival)}."
            ), column
    if column in hinted:
        return roles.taking(table, "animal", column), column
    if not repeating and len(table.cells) >= _FEW_ROWS and _counts_up(table, column):
        table = table.doubting(
            f"column {column!r} was taken to name the animals, but it only counts the rows. If "
            f"another does, give {roles.advice('animal', 'its header')}; if there really are no "
            f"recaptures, {roles.advice('animal', column)}."
        )
    return table, column


def of_species(
    table: Table, species: str | Sequence[str] | None, among: np.ndarray, must_choose: bool = False
) -> tuple[Table, np.ndarray]:
    """Which of the rows `among` are of the chosen species."""
    column = roles.find(table, "species")
    if column is None:
        if species is not None:
            raise roles.absent(table, "species")
        return table, among
    labels = pd.Series(read_labels(table, column).values, dtype=object)
    if species is None:
        found = list(labels[among].value_counts().index)
        if len(found) < 2:
            return table, among
        several = f"column {column!r} holds several species: {listed(found, 8)}."
        choose = f"Choose one, as with species={found[0]!r}"
        pool = f"to pool them, give {roles.advice('species', None)}"
        if must_choose:
            raise DataError(f"{table.source}: {several} {choose}; {pool}.")
        return table.doubting(f"{several} They were pooled. {choose}; {pool}."), among
    folded, wanted = labels.str.casefold(), as_texts(species)
    for name in wanted:
        if not (folded == name.casefold()).any():
            raise DataError(
                f"{table.source} has no species {name!r}. {suggest(name, labels.dropna())}"
            )
    chosen = folded.isin([name.casefold() for name in wanted]).to_numpy()
    note = f"kept the {chosen.sum():,} rows of {listed(wanted)}"
    return table.noting(note), among & chosen


def identified(
    table: Table, column: str, species: str | Sequence[str] | None, must_choose: bool = False
) -> tuple[Table, np.ndarray]:
    """The rows that are about a known animal of the chosen species."""
    cells, declared = table.cells[column], table.declared_missing(column)
    nameless = table.blank(column).copy()
    if not table.hints.settles_codes(column):
        texts = (
            text
            for text in pd.unique(cells.to_numpy())
            if not text[-1:].isdigit() or text[0] == "-"
        )
        codes = [text for text in texts if _NO_MARK.fullmatch(text) or UNKNOWN.fullmatch(text)]
        nameless |= cells.isin(codes).to_numpy()
    # A number in missing= may have been meant for a covariate, and be some animal's name too.
    numbers = [x for x in pd.unique(cells[declared]) if to_number(x) >= 0]
    unsure = nameless & ~declared
    if not table.hints.settles_codes(column):
        unsure |= cells.isin(numbers).to_numpy()
    named = ~(nameless | declared)
    if species is None:
        table, kept = of_species(table, species, named, must_choose)
    else:
        table, chosen = of_species(table, species, np.ones(len(cells), dtype=bool))
        kept, unsure, declared = chosen & named, unsure & chosen, declared & chosen
    if not kept.any() and len(cells):
        raise _nameless(table, column)
    if unsure.any():
        found = list(pd.unique(cells[unsure]))
        table = table.doubting(
            f"{unsure.sum():,} row(s) that name no animal were left out, the first on "
            f"{table.row_word} {cells.index[np.argmax(unsure)]}: column {column!r} has "
            f"{listed(map(repr, found))}. Confirm it with missing={{{column!r}: {found}}}; if they "
            f"are names, give missing={{{column!r}: []}}."
        )
    elif declared.any():
        table = table.noting(f"left out {declared.sum():,} row(s) that name no animal")
    return table.doubting(_doubt_of_odd_names(table, column, kept)), kept


def _doubt_of_odd_names(table: Table, column: str, rows: np.ndarray) -> str:
    """A word among tags, or a 0 that is caught more than any animal, may stand for many."""
    counts = table.cells[column][rows].value_counts()
    if len(counts) < _FEW_NAMES or table.hints.settles_codes(column):
        return ""
    words = counts[~counts.index.str.contains("[0-9]")]
    odd = list(words.index[words > 1]) if len(words) <= max(len(counts) / 20, 1) else []
    if re.fullmatch("0+|9{2,}", counts.index[0]) and counts.iloc[0] > counts.iloc[1] + 1:
        odd.append(counts.index[0])
    if not odd:
        return ""
    return (
        f"in column {column!r}, {listed(map(repr, odd))} is unlike the other names, but was taken "
        f"as one animal. If it stands for any animal with no mark, give missing={{{column!r}: "
        f"{odd}}}; if not, missing={{{column!r}: []}}."
    )


def read_tags(table: Table, column: str) -> tuple[Table, np.ndarray]:
    """Each row's animal, in one spelling."""
    labels = read_labels(table, column)
    places, names = pd.factorize(labels.values)
    _refuse_rounded(table, column, places, list(names))
    table = table.noting(labels.note)
    if table.hints.tags == "exact":
        return table, labels.values
    keys, _ = pd.factorize(np.array([loose_name(name) for name in names], dtype=object))
    firsts = names[np.unique(keys, return_index=True)[1]][keys]
    alike = firsts != names
    if not alike.any():
        return table, labels.values
    pair = f"{firsts[alike][0]!r} and {names[alike][0]!r}"
    pair += f", and {alike.sum() - 1:,} more such pairs," if alike.sum() > 1 else ""
    if table.hints.tags == "loose":
        return table.noting(f"took {pair} as one animal"), firsts[places]
    return table.doubting(
        f"in column {column!r}, {pair} were taken as different animals. If leading zeros or spaces "
        "were lost, so that they are one, give tags='loose'; if not, tags='exact'."
    ), labels.values


def loose_name(name: str) -> str:
    """Without letter case, leading zeros, a final .0, or the space or dash before a number."""
    return _LOOSE.sub("", name.casefold())


def _refuse_rounded(table: Table, column: str, places: np.ndarray, names: list[str]) -> None:
    """A spreadsheet shows 6 digits of a long number, and keeps 15."""
    rounded = np.array([len(name) > 4 and bool(_ROUNDED.fullmatch(name)) for name in names])
    long = [name for name in names if len(name) >= 12 and name.isdigit()]
    if len(long) > 2 and (
        all(name.endswith("00000") for name in long)
        or all(len(name) > 15 and not name[15:].strip("0") for name in long)
    ):
        rounded |= np.isin(names, long)
    table.reject(
        column,
        rounded[places],
        "is a tag that a spreadsheet has rounded, so different animals may now share it. Enter "
        "the tags again from the original, in a column formatted as text.",
    )


def _nameless(table: Table, column: str) -> DataError:
    return DataError(
        f"{table.source}: column {column!r} names no animal, so there are no recaptures to fit. "
        f"If another column identifies them, give {roles.advice('animal', 'its header')}."
    )


def _repeats(table: Table, column: str) -> bool:
    return not table.cells[column][~table.blank(column)].is_unique


def _counts_up(table: Table, column: str) -> bool:
    """Whether a column is a record number: different in every row, with hardly a gap."""
    if _repeats(table, column):
        return False
    ends = [re.search(r"[0-9]{1,9}$", text) for text in table.cells[column].to_numpy()]
    numbers = [int(end[0]) for end in ends if end]
    return len(numbers) == len(ends) and max(numbers) - min(numbers) < 1.5 * len(numbers)


def _same_animals(table: Table, one: str, other: str) -> bool:
    both = table.cells[[one, other]][~(table.blank(one) | table.blank(other))].drop_duplicates()
    return both[one].is_unique and both[other].is_unique
