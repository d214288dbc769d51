"""Which animal each row is about: its column, its species and its name."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import MISSING, cell_text, fold, to_number
from jaxcr.data.tables.columns import read_labels
from jaxcr.data.tables.hints import Hints
from jaxcr.data.tables.sources import Source, open_table
from jaxcr.data.tables.table import Table
from jaxcr.data.tables.unknowns import UNKNOWN
from jaxcr.errors import DataError, listed, suggest

SameAnimal: TypeAlias = Source | Mapping[Any, Any] | None

_NO_MARK = re.compile(
    r"(?i)(un|not[ _-]?)(marked|tagged|ringed|banded|id|identified|identifiable|read|readable)|"
    r"no[ _-]?(tag|mark|ring|band|id)|(tag[ _-]?)?lost([ _-]?tag)?|none|escaped?|new|empty|-9+"
)
_ROUNDED = re.compile(r"[0-9]([.,][0-9]+)?[eE]\+[0-9]+|[0-9][.,][0-9]+[eE][0-9]+")
_LOOSE = re.compile(r"(?<=[^\W\d])[\s_-]+0*(?=\d)|(?<![\d.])0+(?=\d)|(?<=\d)\.0$|^'")
_NO_ONES_OWN = re.compile(r"(?i)(id|name)\W*$")  # Such a header may be of anything.
_PLACE = re.compile("site|plot|grid|area|colony|loc|wood|pond|island|transect|year|season")
_NO_PLACE = re.compile("trap|net|obs|note|comment|remark|time|fate|status|event|recap")
_FEW_ROWS, _FEW_NAMES, _FEW_PLACES = 20, 10, 30


def animal_column(table: Table) -> tuple[Table, str]:
    """Of a log. Where two columns would tell the animals apart differently, the user must say."""
    named, hinted = roles.sure(table, "animal"), roles.likely(table, "animal")
    if roles.given(table, "animal"):
        return table, named[0]
    filled = [name for name in named + hinted if not table.blank(name).all()]
    if not filled:
        raise roles.absent(table, "animal") if not named else _nameless(table, named[0])
    # A bare ID that only counts the rows is the record's. A tag gives way to the animal's name.
    rivals = [k for k in filled if not (fold(k) == "id" and _counts_up(table, k))] or filled
    rivals = [k for k in rivals if re.match("animal|indiv", fold(k)) and k in named] or rivals
    if any(name in named and fold(name) != "id" for name in rivals):
        rivals = [name for name in rivals if name in named]
    elif rivals[0] in named and _repeats(table, rivals[0]):
        rivals = rivals[:1]
    column = min(rivals, key=lambda name: table.blank(name).sum())
    different = [k for k in rivals if k == column or not _same_animals(table, column, k)]
    if len(different) > 1:
        raise table.unsure(
            f"the columns {listed(map(repr, different))} tell the animals apart differently",
            {f"{name!r} names them": roles.advice("animal", name) for name in different},
        )
    if column in hinted:
        has_few_values = table.cells[column].nunique() ** 2 < len(table.cells)
        if _NO_ONES_OWN.search(column) and (has_few_values or table.blank(column).mean() > 0.25):
            raise roles.absent(table, "animal")
        return roles.taking(table, "animal", column), column
    if fold(column) == "id" and len(table.cells) >= _FEW_ROWS and _counts_up(table, column):
        table = table.doubting(
            f"column {column!r} was taken to name the animals, but it only counts the rows. If "
            f"another does, give {roles.advice('animal', 'its header')}; if there really are no "
            f"recaptures, {roles.advice('animal', column)}."
        )
    return table, column


def refuse_shared_names(table: Table, column: str, who: np.ndarray, when: np.ndarray) -> None:
    """Stop if one name is in two places at once, as it is where each plot numbers its own."""
    keys = pd.factorize(who * (when.max() + 1) + when)[0]
    if roles.given(table, "animal") or keys.max() + 1 == len(keys):
        return
    for other in table.names:
        if other == column or _NO_PLACE.search(fold(other)) or other in roles.sure(table, "state"):
            continue
        values, texts = pd.factorize(table.cells[other].to_numpy())
        is_a_place = _PLACE.search(fold(other)) or not re.search("[0-9]", "".join(texts[:50]))
        if not is_a_place or len(texts) > _FEW_PLACES or MISSING & {*texts}:
            continue
        is_shared = np.bincount(np.unique(who * len(texts) + values) // len(texts)) > 1
        if is_shared.mean() >= 1 / 3 and len(np.unique(keys * len(texts) + values)) == len(keys):
            raise table.unsure(
                f"names in column {column!r} come again under another {other!r}, on one occasion",
                {
                    f"each {other!r} has its own": roles.advice("animal", [other, column]),
                    "a name is one animal": roles.advice("animal", column),
                },
            )


def of_species(table: Table, among: np.ndarray) -> np.ndarray:
    """Which rows are of the chosen species. With none chosen, those `among` must be of one."""
    column, wanted = roles.find(table, "species"), table.hints.heed("species")
    if column is None:
        if wanted:
            raise roles.absent(table, "species")
        return np.ones(len(table.cells), dtype=bool)
    labels = pd.Series(read_labels(table, column).values, dtype=object)
    found, folded = list(labels[among].value_counts().index), labels.str.casefold()
    if not wanted and len(found) > 1:
        readings = {f"you want {name}": f"species={name!r}" for name in found[:3]}
        readings["they are to be pooled"] = roles.advice("species", None)
        raise table.unsure(f"column {column!r} holds the species {listed(found, 8)}", readings)
    for name in (name for name in wanted if not (folded == name.casefold()).any()):
        raise DataError(f"{table.source} has no species {name!r}. {suggest(name, labels.dropna())}")
    return folded.isin([name.casefold() for name in wanted]).to_numpy() | (not wanted)


def identified(table: Table, column: str) -> tuple[Table, np.ndarray]:
    """Only the rows that are about a known animal of the chosen species; and which those were."""
    cells, declared = table.cells[column], table.declared_missing(column)
    nameless = table.blank(column) | declared
    if not table.hints.settles_codes(column):
        nameless = nameless | cells.isin(_words_for_no_mark(table, column)).to_numpy()
        # A number in missing= may have been meant for a covariate, and be some animal's name too.
        for code in (x for x in pd.unique(cells[declared]) if to_number(x) >= 0):
            raise _name_or_none(table, column, [code], "is in missing=, but may be a name")
    chosen = of_species(table, ~nameless)
    kept, unsaid = chosen & ~nameless, chosen & nameless & ~declared
    if not kept.any() and len(cells):
        raise _nameless(table, column)
    if unsaid.any() and not table.hints.settles_codes(column):
        found = list(pd.unique(cells[unsaid]))
        table = table.doubting(
            f"{unsaid.sum():,} row(s) that name no animal were left out, the first on "
            f"{table.row_word} {table.line_of(int(np.argmax(unsaid)))[1]}: column {column!r} has "
            f"{listed(map(repr, found))}. Confirm it with missing={{{column!r}: {found}}}."
        )
    table = table.without(~chosen, "another species").without(nameless[chosen], "names no animal")
    return table.doubting(_doubt_of_odd_names(table, column)), kept


def _words_for_no_mark(table: Table, column: str) -> list[str]:
    """Where all the tags have numbers, a word is none of them. Among names, it may be one."""
    texts = set(table.cells[column].to_numpy()) - MISSING
    words = [text for text in texts if not text[-1].isdigit() or text[0] == "-"]
    found = sorted(x for x in words if _NO_MARK.fullmatch(x) or UNKNOWN.fullmatch(x))
    names = [text for text in words if text not in found and not re.search("[0-9]", text)]
    doubtful = [x for x in found if x[0].isalpha()]
    for blank, is_alike in ("NA", str.isupper), ("na", str.islower):
        doubtful += [blank] * bool(
            all(map(is_alike, names)) and (table.cells[column] == blank).any()
        )
    if doubtful and len(names) > len(texts) / 20:
        raise _name_or_none(table, column, doubtful, "may be a name like the others")
    return found


def _name_or_none(table: Table, column: str, texts: list[str], doubt: str) -> DataError:
    readings = {"it is": [], "it stands for any animal with no mark": texts}
    return table.unsure(
        f"in column {column!r}, {listed(map(repr, texts))} {doubt}",
        {case: f"missing={{{column!r}: {codes}}}" for case, codes in readings.items()},
    )


def _doubt_of_odd_names(table: Table, column: str) -> str:
    """A word among tags, or a 0 that is caught more than any animal, may stand for many."""
    counts = table.cells[column].value_counts()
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
    """Each row's animal, by one name; None where it has none."""
    labels, rule = read_labels(table, column), table.hints.tags
    index, names = pd.factorize(labels.values)
    _refuse_rounded(table, column, index, list(names))
    table, spelling = table.noting(labels.note), loose_name if rule == "loose" else str
    firsts = names
    if rule != "exact":
        keys, _ = pd.factorize(np.array([loose_name(name) for name in names], dtype=object))
        firsts = names[np.unique(keys, return_index=True)[1]][keys]
    if (alike := firsts != names).any():
        pair = f"{firsts[alike][0]!r} and {names[alike][0]!r}"
        pair += f", and {alike.sum() - 1:,} more such pairs," if alike.sum() > 1 else ""
        if rule is None:
            raise table.unsure(
                f"in column {column!r}, {pair} differ only in case, zeros or spaces",
                {"they are one animal": "tags='loose'", "they are two": "tags='exact'"},
            )
        table = table.noting(f"took {pair} as one animal")
    if replaced := {spelling(k): x for k, x in table.hints.heed("same_animal").items()}:
        if not replaced.keys() & set(map(spelling, firsts)):
            raise DataError(f"None of the tags in same_animal= is in {table.source}.")
        firsts = np.array([replaced.get(spelling(name), name) for name in firsts], dtype=object)
    return table, np.array([*firsts, None], dtype=object)[index]


def checked_same_animal(given: SameAnimal) -> dict[str, str]:
    """From pairs of tags, or a table with a row of tags for each animal, to one name for each."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        rows = [[cell_text(old), cell_text(new)] for old, new in given.items()]
    else:
        table = open_table(given, Hints(), name="The table of same_animal=")
        naming = [name for name in table.names if re.search("(?i)old|new|prev|repl", name)]
        if len(table.names) > 2 and len(naming) != 2:
            raise DataError(f"{table.source} needs just two columns of tags, headed old and new.")
        rows = table.cells[naming if len(naming) == 2 else table.names].to_numpy().tolist()
        if any(re.search("[0-9]{2}", name) for name in table.names) and table.has_header:
            rows.append(table.names)  # Tags with letters in them pass for a header.
    tags_of: dict[str, set[str]] = {}
    for row in rows:
        tags = set().union(*(tags_of.get(tag, {tag}) for tag in row if tag not in MISSING))
        tags_of |= dict.fromkeys(tags, tags)
    return {tag: min(tags) for tag, tags in tags_of.items()}


def loose_name(name: str) -> str:
    """Without letter case, leading zeros, a final .0, or the space or dash before a number."""
    return _LOOSE.sub("", name.casefold())


def _refuse_rounded(table: Table, column: str, index: np.ndarray, names: list[str]) -> None:
    """A spreadsheet shows 6 digits of a long number, and keeps 15."""
    rounded = np.array([len(name) > 4 and bool(_ROUNDED.fullmatch(name)) for name in names])
    long = [name for name in names if len(name) >= 12 and name.isdigit()]
    if len(long) > 2 and (
        all(name.endswith("00000") for name in long)
        or all(len(name) > 15 and not name[15:].strip("0") for name in long)
    ):
        rounded |= np.isin(names, long)
    table.refuse(
        column,
        np.append(rounded, False)[index],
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
    """Whether a column could be a record number: different in every row, with hardly a gap."""
    if _repeats(table, column):
        return False
    ends = [re.search(r"[0-9]{1,9}$", text) for text in table.cells[column].to_numpy()]
    numbers = [int(end[0]) for end in ends if end]
    return len(numbers) == len(ends) and max(numbers) - min(numbers) < 1.5 * len(numbers)


def _same_animals(table: Table, one: str, other: str) -> bool:
    both = table.cells[[one, other]][~(table.blank(one) | table.blank(other))].drop_duplicates()
    return both[one].is_unique and both[other].is_unique
