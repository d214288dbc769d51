"""The words in which field records say that an animal, or a nest, lived or died.

A fate is known only as a whole phrase. By its parts, "survived harvest" would be a death.
"""

import re
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import pandas as pd

from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import MISSING, cell_text, to_flag
from jaxcr.data.tables.date_columns import date_columns
from jaxcr.data.tables.table import Table
from jaxcr.errors import DataError, listed

ALIVE, DEAD, CENSORED, REMOVED = MEANINGS = "alive", "dead", "censored", "removed"

_DEVICE = r"(radio |gps )?(collar|tag|transmitter|signal|battery|radio|gps|contact|equipment)"
_DEVICE_ENDED = (
    r"(fail(ed|ure)?|malfunction(ed)?|drop(ped)?( off)?|f[ae]ll off|los[ts]|shed|slip(ped)?|cast|"
    r"remov(ed|al)|dead|died|off|expired)"
)
_DEATH = (
    r"(dead|died|death|deceased|mort(ality)?|carcass|kill(ed)?|road ?kill|shot|harvest(ed)?|"
    r"hunted|poach(ed|ing)|(de)?predat(ed|ion)|starv(ed|ation)|drown(ed|ing)|poison(ed|ing)|"
    r"electrocut(ed|ion)|collision)"
)
_IN_HAND = r"(trap(ping)?|net|handling|capture|processing|arrival|hand)"
_OF_ANY = {
    CENSORED: rf"{_DEVICE} {_DEVICE_ENDED}|{_DEVICE_ENDED} {_DEVICE}|cens(or(ed)?)?|survived|"
    r"(study |analysis |transmission )?end(ed)?( of study)?|emigrated|dispersed|removal|"
    r"scheduled detachment|fall off|drop ?off|hatch(ed)?|fledged?|success(ful)?",
    REMOVED: rf"(died|dead|death|mortality|killed) (in|during|on|at) (the )?{_IN_HAND}|doa|"
    rf"{_IN_HAND} (death|mortality)|euthani[sz]ed|removed|collected|sacrificed|not released",
    DEAD: rf"((found|recovered|natural|legal|illegal|hunter|predator|vehicle) )?{_DEATH}|"
    rf"(?!no |not )\w+ (kill|predation)|{_DEATH} (by|of|from) .+|(dead )?recover(y|ed)|"
    r"vehicle|disease",
    ALIVE: r"((found|seen|released) )?a?live|living|ok|active|new|mark(ed|ing)?|tagged|"
    r"ring(ed|ing)|band(ed|ing)|(re)?collared|(re)?captured?|caught|recap|retrap(ped)?|"
    r"released?|(re)?sight(ed|ing)|seen|(re)?located|deploy(ed|ment)?",
}
_OF_ANIMALS = {CENSORED: "lost|missing"}
_OF_NESTS = {
    DEAD: r"fail(ed|ure)?|unsuccessful|abandon(ed|ment)|desert(ed|ion)|destroyed|flooded|trampled",
    ALIVE: r"found|eggs?|laying|incubat(ing|ion)|nestlings?|chicks?|brooding",
}
_HEDGE = re.compile(r"\?|\b(not?|never|or|un(certain|sure|confirmed)|(pos|prob|presum|susp).*)\b")


def checked_fates(given: object) -> dict[str, str]:
    """The argument `fates=`."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(meaning in MEANINGS for meaning in given.values()):
        raise DataError(
            f"In fates=, choose one of {listed(map(repr, MEANINGS))} for each code; not {given!r}."
        )
    return {cell_text(code).casefold(): meaning for code, meaning in given.items()}


@lru_cache(maxsize=4096)
def meaning_of(text: str, of_nests: bool = False) -> str | None:
    """None if it is not sure. Details may follow a plain death, as in "dead, collar recovered"."""
    parts = re.split(r"[,;:()]|\s-\s", text.casefold())
    clauses = [" ".join(re.findall(r"[^\s_.-]+", part)) for part in parts if part.strip()]
    phrases = *_OF_ANY.items(), *(_OF_NESTS if of_nests else _OF_ANIMALS).items()
    found = [next((phrase for phrase, x in phrases if re.fullmatch(x, k)), None) for k in clauses]
    if not found or any(
        phrase is None and _HEDGE.search(k) for phrase, k in zip(found, clauses, strict=True)
    ):
        return None
    if found[0] == DEAD and ALIVE not in found:
        is_in_hand = REMOVED in found or any(re.search(rf"\b{_IN_HAND}\b", k) for k in clauses[1:])
        return REMOVED if is_in_hand else DEAD
    if len(set(found)) == 1 or found[0] == REMOVED:
        return found[0]
    return CENSORED if set(found) == {ALIVE, CENSORED} else None


def meanings_in(table: Table, column: str, of_nests: bool = False) -> np.ndarray:
    """Each row's; "" where it is not known. A row that says nothing is of the living."""

    def meaning(text: str) -> str:
        given = table.hints.fates.get(text.casefold())
        if given:
            table.hints.heed("fates")
        return given or (ALIVE if text in MISSING else meaning_of(text, of_nests) or "")

    return table.each(column, meaning, object)


def fate_column(table: Table, animal: str | None) -> str | None:
    """By the user's codes; by its name; or as the one whose deaths end their animals' records."""
    named = roles.sure(table, "fate")
    if roles.given(table, "fate") is not None:
        return next(iter(named), None)
    taken = {header for headers in table.hints.columns.values() for header in headers}
    others = [name for name in table.names if name not in (animal, *named, *taken)]
    texts = {name: pd.unique(table.cells[name].to_numpy()) for name in named + others}
    codes = table.hints.fates.keys()
    is_word = any(not code.isdigit() for code in codes)
    coded = [k for k in named + others * is_word if codes & {x.casefold() for x in texts[k][:500]}]
    if len(coded) > 1 and coded[0] not in named:
        raise roles.absent(table, "fate", coded)
    for name in [*coded[:1], *(k for k in named + others if len(texts[k]) <= 500)]:
        deaths = [x for x in texts[name] if x[:1].isalpha() and meaning_of(x) in (DEAD, REMOVED)]
        if name in coded or (deaths and name in named):
            return name
        if any(re.search(_DEATH, x.casefold()) or x.casefold() == "doa" for x in deaths):
            died = table.cells[animal][table.cells[name].isin(deaths)] if animal else pd.Series()
            if died.duplicated().sum() <= len(died) / 10:  # A dead tree may be visited again.
                return name
    return next(iter(named), None)


def read_fates(
    table: Table, column: str, survived: np.ndarray, of_nests: bool = False
) -> tuple[Table, np.ndarray]:
    """Each row's meaning, which must be known. `survived` has the rows that cannot be deaths."""
    texts = table.cells[column]
    if table.blank(column).all():
        raise DataError(f"{table.source}: column {column!r} is empty, so no fate is known.")
    meanings = meanings_in(table, column, of_nests)
    is_given = texts.str.casefold().isin(table.hints.fates).to_numpy()
    flags = table.each(column, to_flag, object)
    if (meanings == "").any() and (pd.notna(flags) | table.blank(column)).all():
        said = [
            (x, meaning == DEAD)
            for x, meaning in zip(flags[is_given], meanings[is_given], strict=True)
        ]
        death = _flag_of_death(column, flags, survived, said, of_nests)
        if death is not None:
            meanings = np.where(meanings == "", np.where(flags == death, DEAD, ALIVE), meanings)
    # Whether one that died in the hand counts as a death is for the user to say.
    unknown = (meanings == "") | ((meanings == REMOVED) & ~is_given)
    _ask(table, column, unknown, "'alive', 'dead' or 'censored'")
    meanings = np.where(meanings == REMOVED, CENSORED, meanings)
    words = {
        meaning: [repr(x) for x in texts[meanings == meaning].unique() if x] for meaning in MEANINGS
    }
    said_of = "; ".join(f"{listed(each, 8)} {meaning}" for meaning, each in words.items() if each)
    return table.noting(f"in column {column!r}: {said_of}"), meanings


def _flag_of_death(
    column: str,
    flags: np.ndarray,
    survived: np.ndarray,
    said: list[tuple[bool, bool]],
    of_nests: bool,
) -> bool | None:
    """Whether that is 1 or 0: as the user or the header says, or as the survivors show."""
    if said:
        return said[0][0] == said[0][1]
    if header := meaning_of(column.strip("?"), of_nests):
        return header == DEAD
    zeros, ones = (survived[flags == k].sum() / max(np.sum(flags == k), 1) for k in (False, True))
    if min(zeros, ones) > max(zeros, ones) / 3 or not max(zeros, ones):
        return None
    return bool(ones < zeros)


def _ask(table: Table, column: str, unknown: np.ndarray, choices: str, more: str = "") -> None:
    """The advice does not run until the user has chosen."""
    codes = ", ".join(f"{text!r}: ..." for text in table.cells[column][unknown].unique()[:12])
    reason = f"is a fate that could be {choices}. Choose for each code, in fates={{{codes}}}.{more}"
    table.refuse(column, unknown, reason)


def are_found_between(table: Table, is_dead: np.ndarray) -> bool:
    """Whether most deaths are dated on days with no other record, and so were not in traps."""
    dated = date_columns(table) if is_dead.any() else None
    return bool(dated and np.isin(dated.texts[is_dead], dated.texts[~is_dead]).mean() < 0.5)


def losses_on_capture(table: Table, animal: str | None) -> tuple[Table, str | None, np.ndarray]:
    """For live captures: the table without any carcasses; its fates' column; and who was removed.

    One that died in the trap was caught. A carcass was not, and a plain "dead" may be either.
    """
    column = fate_column(table, animal)
    if column is None:
        return table, None, np.zeros(len(table.cells), dtype=bool)
    meanings, texts = meanings_in(table, column), table.cells[column].str.casefold()
    is_given = texts.isin(table.hints.fates).to_numpy()
    is_flag = meaning_of(column.strip("?")) == DEAD
    meanings = np.where(
        ~is_given & is_flag & (table.each(column, to_flag, object) == 1), DEAD, meanings
    )
    mentions = table.each(column, lambda text: re.search(rf"\b{_DEATH}\b", text.casefold()))
    unsure = (meanings == "") & (mentions | bool(roles.given(table, "fate") and not is_given.any()))
    if animal is None or not are_found_between(table, meanings == DEAD):
        unsure |= (meanings == DEAD) & ~is_given
    choices = "'removed' (caught, and not released), 'dead' (found so, and not caught) or 'alive'"
    _ask(table, column, unsure, choices, f" If it is no fate, give {roles.advice('fate', None)}.")
    is_carcass, is_lost = (
        meanings == DEAD,
        (meanings == REMOVED) | ((meanings == CENSORED) & is_given),
    )
    if not (is_carcass.any() or is_lost.any()):
        return table, None, is_lost
    if animal is None:  # With a row for each animal, a later death leaves its captures standing.
        return table, column, is_lost
    return table.without(is_carcass, "found dead"), column, is_lost[~is_carcass]
