"""Columns that share a stem and differ in a number, such as y1, y2, y3."""

import re
from collections import defaultdict
from collections.abc import Iterable

from jaxcr.data.text import fold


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
