"""The text of a cell or a header: numbers, flags, and series such as y1, y2, y3."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
MISSING = frozenset({"", ".", "NA", "na", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"})

_FULL_WIDTH = {code: code - 0xFEE0 for code in (0xFF0E, *range(0xFF10, 0xFF1A))}  # . and digits
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")


def tidy(text: str) -> str:
    """One spelling for characters that look alike on a screen."""
    if text.isascii():
        return text
    text = _INVISIBLE.sub("", text).replace("\xa0", " ").replace("\u2212", "-")
    return unicodedata.normalize("NFC", text).translate(_FULL_WIDTH)


def fold(name: str) -> str:
    """A header without its letter case, spaces and punctuation between words."""
    return re.sub(r"[\s_.-]+", "", name.casefold())


def cell_text(value: object) -> str:
    """A value from a frame or a workbook, as someone would have typed it."""
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return tidy(str(value)).strip()


def to_number(text: str) -> float:
    """A number with a decimal point or a decimal comma; NaN for anything else."""
    return float(text.replace(",", ".")) if NUMBER.fullmatch(text) else np.nan


def to_flag(text: str) -> bool | None:
    """Yes or no, in any usual spelling."""
    word = re.sub(r"[.,]0+$", "", text.casefold())
    if word in ("1", "y", "yes", "t", "true"):
        return True
    return False if word in ("0", "n", "no", "f", "false") else None


def numbered(names: Iterable[str]) -> dict[str, list[tuple[int, str]]]:
    """Columns such as y1, y2, ... by their stem: (number, name) pairs in rising order."""
    stems: dict[str, str] = {}
    series = defaultdict(list)
    for name in names:
        match = re.fullmatch(r"(.*?)[\s_.-]*([0-9]{1,9})", name, flags=re.DOTALL)
        if match:
            series[stems.setdefault(fold(match[1]), match[1])].append((int(match[2]), name))
    return {stem: sorted(columns) for stem, columns in series.items()}


def season_start(text: str) -> int | None:
    """The first year of a winter such as 2015/16."""
    found = re.fullmatch(r"((?:19|20)[0-9]{2})[-/]((?:19|20)?[0-9]{2})", text)
    return int(found[1]) if found and (int(found[2]) - int(found[1])) % 100 == 1 else None


def decorated(names: Iterable[str]) -> dict[str, list[tuple[int, str]]]:
    """As `numbered`, where a number may have a footnote's mark or a remark in brackets after it."""
    remark = r"(?<=[0-9])\s*([*\u2020\u2021?#']+|\(.*\))$"
    plain = {re.sub(remark, "", name): name for name in names}
    if sum(season_start(name) is not None for name in plain) > 1:
        plain = {str(season_start(name) or name): header for name, header in plain.items()}
    return {
        stem: [(number, plain[name]) for number, name in columns]
        for stem, columns in numbered(plain).items()
    }
