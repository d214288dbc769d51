"""The words in which field records say that an animal, or a nest, lived or died."""

import re
from collections.abc import Mapping

import numpy as np

from jaxcr.data.table import Table
from jaxcr.data.text import cell_text, to_flag
from jaxcr.errors import DataError, listed

ALIVE, DEAD, CENSORED = MEANINGS = "alive", "dead", "censored"

_DEVICE = r"collar|tag|transmitter|signal|battery|radio|gps|contact"
_DEVICE_ENDED = r"fail\w*|drop\w*|los[ts]|shed|slip\w*|remov\w*|recovered|dead|died|off|expired"
_NEST_FAILED = (
    r"fail(ed|ure)?|unsuccessful|(de)?predat(ed|ion)|abandon\w*|desert\w*|destroyed|flooded|"
    r"trampled"
)
_NEST_ENDED = r"hatch(ed)?|fledged?|success(ful)?"
_NEST_ACTIVE = r"eggs?|laying|incubat\w*|nestlings?|chicks?|brooding"
_DIED = r"dead|died|death|mort(ality)?|kill(ed)?|roadkill|shot|harvest(ed)?|hunted|recover(y|ed)"
_ENDED = r"censor\w*|end(ed)?|survived|emigrated|dispersed|lost|missing"
_LIVED = (
    r"a?live|living|ok|active|new|mark(ed|ing)?|tagged|ring(ed|ing)|band(ed|ing)|(re)?collared|"
    r"(re)?captured?|caught|recap|retrap(ped)?|released?|(re)?sight(ed|ing)|seen|(re)?located|"
    r"deploy(ed|ment)?|found"
)
_FLAGS_A_DEATH = r"dead|died|death|mortality|fail(ed|ure)?|fate|event|status"


def checked_fates(given: object) -> dict[str, str]:
    """The argument `fates=`."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(own in MEANINGS for own in given.values()):
        raise DataError(
            f"fates= gives each code its meaning, which is {listed(map(repr, MEANINGS))}, as in "
            f"{{'M': 'dead'}}; not {given!r}."
        )
    return {cell_text(code).casefold(): meaning for code, meaning in given.items()}


def meaning_of(text: str, of_nests: bool = False) -> str | None:
    """None if it is not sure."""
    if _says(text, r"not?|never|un(known|certain|sure)|possibl\w|probabl\w|presumed|\w*partial\w*"):
        return None
    if _says(text, _DEVICE) and _says(text, _DEVICE_ENDED):
        return CENSORED
    if of_nests and _says(text, "lost|missing"):  # To a predator, or to the observer.
        return None
    for pattern, meaning in (
        (f"{_DIED}|{_NEST_FAILED}", DEAD),
        (f"{_ENDED}|{_NEST_ENDED}", CENSORED),
        (f"{_LIVED}|{_NEST_ACTIVE}", ALIVE),
    ):
        if _says(text, pattern):
            return meaning
    return None


def speak_of_nests(texts: list[str]) -> bool:
    are_known = all(meaning_of(text, of_nests=True) for text in texts)
    return are_known and any(_says(text, "hatch(ed)?|fledged?") for text in texts)


def read_fates(table: Table, column: str, of_nests: bool = False) -> tuple[Table, np.ndarray]:
    """Each row's meaning. A row that says nothing is of the living, and 1 flags a death."""
    places, texts = _distinct(table, column)
    if not any(texts):
        raise DataError(f"{table.source}: column {column!r} is empty, so no fate is known.")
    given = table.hints.fates
    is_flag = bool(re.fullmatch(_FLAGS_A_DEATH, column.casefold().strip("?")))
    are_flags = is_flag and all(to_flag(text) is not None for text in texts if text)

    def meaning(text: str) -> str:
        if text.casefold() in given or not text:
            return given.get(text.casefold(), ALIVE)
        if are_flags:
            return DEAD if to_flag(text) else ALIVE
        return meaning_of(text, of_nests) or ""

    meanings = np.array([meaning(text) for text in texts], dtype=object)
    unknown = [text for text, own in zip(texts, meanings, strict=True) if not own]
    table.reject(
        column,
        (meanings == "")[places],
        f"is no fate that jaxcr knows. Say whether each of {listed(map(repr, unknown), 8)} is "
        f"'alive', 'dead' or 'censored', as in fates={dict.fromkeys(unknown[:1], DEAD)}.",
    )
    by_meaning = {own: [repr(text) for text in texts[meanings == own] if text] for own in MEANINGS}
    said = "; ".join(f"{listed(words, 8)} {own}" for own, words in by_meaning.items() if words)
    table = table.noting(f"in column {column!r}: {said}")
    if are_flags and not given and not of_nests and not meaning_of(column):
        table = table.doubting(
            f"in column {column!r}, 1 was taken as a death. Confirm or change it with "
            "fates={'1': 'dead', '0': 'censored'}."
        )
    return table, meanings[places]


def _distinct(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    texts, places = np.unique(table.cells[column].to_numpy(object), return_inverse=True)
    return places, texts


def _says(text: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in re.findall(r"[^\W\d_]+", text.casefold()))
